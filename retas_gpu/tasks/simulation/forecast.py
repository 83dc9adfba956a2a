"""`forecast`: simulated continuations of a catalog."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host, Seed
from retas_gpu.backends.choose import is_tiny, sized
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.errors import require_count, require_number, warn
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE, checked_tolerance
from retas_gpu.likelihood.recent import Recent
from retas_gpu.model.model import Model, require_model
from retas_gpu.tasks.conformance import require_conforming
from retas_gpu.tasks.evaluate import checked_backend
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.maps.rates import Carried
from retas_gpu.tasks.planned import with_driver
from retas_gpu.tasks.progress import Progress
from retas_gpu.tasks.simulation import diagnostics, simulate
from retas_gpu.tasks.simulation.cascade import checked_seed, is_sequential
from retas_gpu.tasks.simulation.continuations import Batch, Continuations
from retas_gpu.tasks.simulation.forecast_result import Forecast, Simulated
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.tally import Tally
from retas_gpu.workspace import Workspace

KEPT_EVENTS = 3_000_000
AFFORDABLE_EVENTS, _TRIALS = 400_000, 20


def forecast(
    model: Model | Fit,
    catalog: Catalog,
    days: float,
    n: int = 10_000,
    seed: Seed = None,
    *,
    parameters: pd.DataFrame | None = None,
    driver: Any = None,
    m_max: float | None = None,
    max_events: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Forecast:
    """Simulate continuations of a catalog from its end, which may be later than the fit's.

    Parameters
    ----------
    model : Fit or Model
        Given a `Fit`, each continuation has a draw of the parameters from their uncertainty; with
        parts of your own, they take turns over 100 draws. A `Model` is taken as known.
    catalog : Catalog
        The events so far, with the model's mc and map.
    days : float
        How far ahead.
    n : int
        How many continuations.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    parameters : pandas.DataFrame, optional
        Draws of the parameters, as from `posterior`, which the continuations take in turn. They
        replace a fit's normal approximation.
    driver : pandas.Series or path, optional
        For a model with a driver, its planned values: from their first time on, they replace the
        fit's. A single value holds throughout.
    m_max : float, optional
        The largest magnitude: by default the model's, or else one unit above the largest event.
    max_events : int, optional
        Per continuation: by default 20 million, and less for one whose parameters explode.
    tolerance : float
        As for `fit`. With 0, each rupture's productivity is learned from all events, where a
        catalog of over 5,000 would give only its last 500.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> week = rg.forecast(fit, catalog, days=7.0, n=1000, seed=1)
    >>> 0 < week.probability(4.0) < 1
    True
    """
    issuer = Issuer.checked(days, n, m_max, max_events, tolerance, backend, device)
    result = issuer.issue(model, catalog, checked_seed(seed), parameters, driver, progress=progress)
    for message in diagnostics.of_forecast(result):
        warn(message)
    return result


@dataclass(frozen=True)
class Issuer:
    """The arguments of `forecast` that any number of forecasts can share."""

    days: float
    n: int
    m_max: float | None
    max_events: int | None
    tolerance: float
    backend: Any
    device: Any

    @classmethod
    def checked(
        cls, days: Any, n: Any, m_max: Any, max_events: Any, tolerance: Any, *engine: Any
    ) -> "Issuer":
        days, n = (
            require_number("days", days, 0),
            require_count("n", n, most=simulate.MOST_CATALOGS),
        )
        max_events = None if max_events is None else require_count("max_events", max_events)
        return cls(days, n, m_max, max_events, checked_tolerance(tolerance), *engine)

    def issue(
        self,
        model: Model | Fit,
        catalog: Catalog,
        seed: int,
        parameters: pd.DataFrame | None,
        driver: Any,
        carried: Carried | None = None,
        progress: bool = False,
    ) -> Forecast:
        """What is `carried` was left by earlier forecasts of this model and catalog."""
        days, n, m_max = self.days, self.n, self.m_max
        fit, known = (
            (model, model.model) if isinstance(model, Fit) else (None, require_model(model))
        )
        assumed = m_max is None and known.require_magnitudes().m_max is None
        if m_max is None:
            m_max = simulate.plausible_m_max(known, require_catalog(catalog).m)
        known = simulate.with_m_max(known, m_max)._with_sample(require_catalog(catalog))
        known = with_driver(known, catalog, catalog.end, catalog.end + days, driver)
        if parameters is not None:
            drawn = Parameters.given(parameters, known, n)
        else:
            drawn = Parameters.drawn(fit, known, n, seed) if fit else Parameters.of(known)
        where = sized(self.backend, self.device, len(catalog.t)), self.device
        # Rolling forecasts and activity have the kernels anyway.
        plain = not (carried or is_sequential(known)) and is_tiny(
            self.backend, self.device, catalog
        )
        with checked_backend(known, catalog, "numpy" if plain else where[0], self.device) as engine:
            require_conforming(known, engine, catalog.end + days)
            past = Recent(engine, known, catalog, self.tolerance, carried or Workspace())
            continuations = Continuations(past, drawn, days, n, seed, self.max_events, where)
        few = continuations.if_few(engine) if plain else None
        batches, tally, capped = _gone_through(few or continuations, n, days, catalog.mc, progress)
        return Forecast(
            Simulated(batches, tally, carried),
            *(capped, continuations.max_events, float(m_max), days, known, catalog, seed),
            where[0] if plain and not few else engine.name,
            pd.DataFrame(drawn.values) if fit or parameters is not None else None,
            continuations.explosive.copy(),
            _sequences(catalog, *found) if (found := continuations.history.sequences) else None,
            assumed,
        )


def _gone_through(
    continuations: Iterable[Batch], n: int, days: float, mc: float, progress: bool
) -> tuple[Iterable[Batch], Tally, Host]:
    """The batches, kept if they are few; their tally; and which continuations were capped."""
    events, kept = 0, list[Batch]()
    tally, capped = Tally.standard(n, days, mc), np.zeros(n, dtype=bool)
    with Progress(progress, n) as display:
        for batch in continuations:
            tally.add(batch)
            capped[batch.catalogs.start : batch.catalogs.stop] = batch.capped
            events += len(batch.t)
            kept = [*kept, batch] if events <= KEPT_EVENTS else []
            display.update(
                f"{batch.catalogs.stop:,} continuations, {events:,} events", batch.catalogs.stop
            )
    return kept or continuations, tally, capped


def affordable(model: Model, catalog: Catalog, days: float, **options: Any) -> int:
    """How many continuations hold about `AFFORDABLE_EVENTS`, in thousands from 1 to 10."""
    trial = forecast(model, catalog, days, _TRIALS, 0, **options | {"progress": False})
    return 1000 * int(np.clip(AFFORDABLE_EVENTS / (trial.counts.mean() + 1) // 1000, 1, 10))


def _sequences(catalog: Catalog, rows: Host, productivity: Any) -> pd.DataFrame:
    table = pd.DataFrame({"t": catalog.t[rows], "m": catalog.m[rows]}, index=rows)
    if catalog.origin is not None:
        table.insert(0, "time", catalog.dates(catalog.t[rows]))
    return table.assign(productivity=productivity)
