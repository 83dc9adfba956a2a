"""`score`: log-likelihood per event, split into time and place."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.backends.choose import for_one_pass
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.likelihood.intensity import intensity_at_events
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.model.model import Model, require_model
from retas_gpu.tasks.evaluate import prepared
from retas_gpu.tasks.planned import with_driver


@dataclass(frozen=True, eq=False)
class Score:
    """What `score` returns. Higher is better.

    Attributes
    ----------
    temporal : float
        The mean over the scored events, with rates per day.
    spatial : float or None
        The same, with densities per square map unit; None for a time-only model.
    events : pandas.DataFrame
        Each event's own terms.
    backend : str
        Where it was computed.
    n_below_completeness : int
        How many more events were below the completeness of their time.
    """

    temporal: float
    spatial: float | None
    events: pd.DataFrame
    backend: str
    n_below_completeness: int = 0

    def __repr__(self) -> str:
        unscored = self.n_below_completeness
        left_out = f" and {unscored:,} below the completeness of their time" if unscored else ""
        return (
            f"Score(temporal={self.temporal}, spatial={self.spatial}, "
            f"{len(self.events):,} events{left_out}, back end {self.backend})"
        )


def score(
    model: Model,
    catalog: Catalog,
    *,
    driver: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> Score:
    """The log-likelihood per event, split into time and place.

    Temporal: log λ*(t_i) minus the integral of λ* since the previous event, where λ* is the
    intensity over the region. Spatial: log λ(t_i, x_i, y_i) - log λ*(t_i); None if time only.

    Parameters
    ----------
    model : Model
        Such as `fit.model`.
    catalog : Catalog
        With the model's mc and map.
        For a held-out score, it starts where the fit's ended, and has that as history.
    driver : pandas.Series or path, optional
        For a model with a driver, its values since the fit: from their first time on, they replace
        the fit's.
    tolerance : float
        As for `fit`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    Score

    Examples
    --------
    >>> len(rg.score(fit.model, catalog).events) == len(catalog)
    True
    """
    backend = for_one_pass(backend, device, catalog)
    if driver is not None:
        model = with_driver(
            require_model(model), require_catalog(catalog), catalog.start, catalog.end, driver
        )
    with prepared(model, catalog, backend, device) as likelihood:
        phi = sums_within(likelihood, model, tolerance)[0].phi
        intensity, observed = intensity_at_events(likelihood, model, phi), likelihood.catalog
    with np.errstate(divide="ignore"):
        log_rate = np.log(intensity.main_rate + intensity.aftershock_rate)
        terms = {"temporal": log_rate + np.log(intensity.recorded) - intensity.waited}
        if model.has_places:
            terms["spatial"] = np.log(intensity.local) - log_rate
    means = {name: float(values.mean()) for name, values in terms.items()}
    events = pd.DataFrame(terms, index=np.flatnonzero(observed.scored))
    return Score(
        means["temporal"],
        means.get("spatial"),
        events,
        likelihood.backend.name,
        observed.n_below_completeness,
    )
