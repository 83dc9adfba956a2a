"""`simulate`: catalogs from an empty past."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host, Seed
from retas_gpu.backends.choose import SIMULATED_PER_FITTED_EVENT, use_backend
from retas_gpu.backends.contracts import Arranged
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.clock import times_from_days
from retas_gpu.catalog.completeness import NoiseLevel, is_recorded
from retas_gpu.catalog.projection import Projection, wrap_longitude
from retas_gpu.catalog.region import Region, require_region
from retas_gpu.errors import InputError, require_count, require_number, warn
from retas_gpu.likelihood.density import background_mass, background_masses
from retas_gpu.model.gap_laws import NO_MAIN_SHOCKS
from retas_gpu.model.model import Model, require_model
from retas_gpu.model.scope import is_same_area
from retas_gpu.tasks.conformance import require_conforming
from retas_gpu.tasks.planned import with_driver
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS, cascade_for, checked_seed, domain_of
from retas_gpu.tasks.simulation.offspring import Setting
from retas_gpu.tasks.simulation.paces import paces_of
from retas_gpu.tasks.simulation.parameters import Parameters

MOST_CATALOGS = 10**7


def simulate(
    model: Model,
    days: float,
    n: int = 1,
    region: Region | None = None,
    seed: Seed = None,
    *,
    driver: Any = None,
    columns_from: Catalog | None = None,
    m_max: float | None = None,
    max_events: int = MAX_EVENTS,
    backend: Any = "auto",
    device: Any = None,
) -> pd.DataFrame:
    """Catalogs from an empty past.

    Parameters
    ----------
    model : Model
        It needs a law of magnitudes.
    days : float
        The length of each catalog.
    n : int
        How many catalogs.
    region : Region, optional
        By default a fitted model uses its own, and any other the whole plane. In another, a
        fitted model has as many main-shocks as its background puts there.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    driver : pandas.Series or path, optional
        For a model with a driver, other values of it, by date or by day since the fit's origin.
        From their first time on, they replace the fit's.
    columns_from : Catalog, optional
        Where the model reads columns such as depth, a simulated event takes them from these events
        near it. A fitted model has its own catalog's.
    m_max : float, optional
        The largest magnitude, in place of the model's.
    max_events : int
        Past this many in all, `EventLimitError` is raised; nothing is truncated.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        In order of `catalog_id` and `t`, with `x`, `y`, `m`, `generation`, and `parent`: a row
        label, or -1 for a main-shock. With short-term incompleteness, `recorded` marks what a
        network would have seen; columns that the model reads are there too.
        An empty catalog has no rows, so `attrs` holds `n_catalogs`, with
        the `seed` and `backend`.

    Examples
    --------
    >>> events = rg.simulate(model, days=100.0, n=3, region=region, seed=1)
    >>> events["catalog_id"].nunique()
    3
    """
    model = with_m_max(require_model(model), m_max)
    days, n = require_number("days", days, 0), require_count("n", n, most=MOST_CATALOGS)
    seed, max_events = checked_seed(seed), require_count("max_events", max_events)
    if region is None:
        region = model.plane_region
    elif model.projection and region != model.plane_region:
        region = model.projection.project(require_region(region).on_globe())
    else:
        region = require_region(region).in_plane()
    if columns_from is not None:
        model = model._with_sample(require_catalog(columns_from), anew=True)
    model = _rescaled(with_driver(model, None, 0.0, days, driver), region)
    work = n * days / model.renewal.mean / SIMULATED_PER_FITTED_EVENT
    with use_backend(backend, device, work) as engine:
        require_conforming(model, engine, days)
        events = draw_catalogs(engine, model, region, days, range(n), seed, max_events)
    frame = events_frame(events, model)
    frame.attrs = {"n_catalogs": n, "seed": seed, "backend": engine.name}
    return frame


def _rescaled(model: Model, region: Region | None) -> Model:
    own, law = model.plane_region, model.renewal
    if own is None or is_same_area(own, region):
        return model
    if not (model.has_places and law.FUSED):
        raise InputError(
            f"The model's rate of main-shocks is that of the {model.region}, and only a built-in "
            "renewal law with a background can be rescaled to another: leave out region."
        )
    share = background_mass(model.background, region) / background_mass(model.background, own)
    exact = "" if law.memoryless else ", with gaps of the same shape"
    warn(f"This region has {share:.3g} times the main-shocks of the model's own{exact}.")
    return model.updated({"scale": min(law.params["scale"] / max(share, 1e-200), NO_MAIN_SHOCKS)})


def draw_catalogs(
    backend: Backend,
    model: Model,
    region: Region | None,
    days: float,
    catalogs: range,
    seed: int,
    max_events: int,
) -> Arranged:
    """Catalog k is the same whichever other catalogs are drawn with it."""
    if model.rate and model.rate.response:
        model.rate.response.driver.require_reaches(0.0, days)
    domain = domain_of(model, region, background_masses(backend, model, region))
    setting, parameters = Setting(domain, days, seed, region=region), Parameters.of(model)[catalogs]
    setting = setting._replace(paces=paces_of(model.rate, parameters, 0.0, setting))
    cascade = cascade_for(parameters)(backend, parameters, setting, catalogs, max_events)
    return cascade.grow(cascade.main_shocks())


def with_m_max(model: Model, m_max: float | None) -> Model:
    magnitudes = model.require_magnitudes()
    return model if m_max is None else replace(model, magnitudes=replace(magnitudes, m_max=m_max))


def plausible_m_max(model: Model, observed: Host) -> float:
    """The model's own limit, or one unit above the largest event, but not past 9.5 for that."""
    largest = float(observed.max())
    default = round(min(largest + 1, max(9.5, largest + 0.1)), 1)
    return model.require_magnitudes().m_max or default


def magnitudes_of(events: Arranged, model: Model) -> Host:
    """This overwrites the events' own magnitudes, which are above mc."""
    magnitudes = model.require_magnitudes()
    m = np.add(events.m, magnitudes.mc, out=events.m)
    return np.round(m, 9, out=m) if magnitudes.delta_m else m


def events_frame(events: Arranged, model: Model) -> pd.DataFrame:
    m = magnitudes_of(events, model)
    if not model.has_places:
        events.x[:] = events.y[:] = np.nan
    columns = {
        "catalog_id": events.catalog,
        "t": events.t,
        "x": events.x,
        "y": events.y,
        "m": m,
        "parent": events.parent,
        "generation": events.generation,
    }
    columns |= zip(model._columns.drawn, events.columns.T, strict=True)
    if model.incompleteness:
        columns["recorded"] = recorded = np.empty(len(m), dtype=bool)
        edges = np.flatnonzero(np.diff(events.catalog, prepend=-1, append=-1))
        for own in map(slice, edges[:-1], edges[1:]):
            level = NoiseLevel(events.t[own], m[own]).at(events.t[own]) - model.incompleteness.G
            recorded[own] = is_recorded(m[own], level, model.require_magnitudes().delta_m)
    return pd.DataFrame(columns, copy=False)


def on_the_globe(
    events: pd.DataFrame, origin: pd.Timestamp | None, projection: Projection | None
) -> dict[str, Any]:
    """The columns time, longitude and latitude, as far as there is a date and a map."""
    columns: dict[str, Any] = {}
    if origin is not None:
        columns["time"] = times_from_days(origin, events["t"].to_numpy())
    if projection is not None:
        longitude, latitude = projection.to_globe(events["x"].to_numpy(), events["y"].to_numpy())
        columns |= {"longitude": wrap_longitude(longitude), "latitude": latitude}
    return columns
