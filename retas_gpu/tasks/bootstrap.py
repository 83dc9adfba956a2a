"""`bootstrap`: simulate from a fit and refit."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pandas as pd

from retas_gpu.arrays import Seed
from retas_gpu.errors import EventLimitError, InputError, require_count, warn
from retas_gpu.model.magnitudes import estimate_b
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.replicates import Refit, Replicates
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.workers import map_in_order

_SIZE_RATIO = 2.0


@dataclass(frozen=True)
class _Replicate:
    """All that a worker needs."""

    catalogs: Replicates
    refit: Refit
    m_large: float | None

    def __call__(self, number: int) -> dict[str, Any]:
        try:
            catalog = self.catalogs[number]
            fit = self.refit(catalog, *self.catalogs.backend)
            large = (
                {}
                if self.m_large is None
                else {"b_large": estimate_b(fit.catalog, self.m_large)[0]}
            )
        except (InputError, EventLimitError) as error:
            return {"converged": False, "error": str(error)}
        if not fit.converged:
            return {"n_events": fit.n_events, "converged": False, "error": fit.warnings[0]}
        return fit.params | large | {"n_events": fit.n_events, "converged": True, "error": ""}


def bootstrap(
    fit: Fit,
    n: int = 200,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    refit_background: bool = False,
    m_max: float | None = None,
    max_events: int | None = None,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate catalogs from a fit, and fit each just as the catalog was, priors included.

    Replicates keep the history and an event on the origin.

    Parameters
    ----------
    fit : Fit
        It must have converged.
    n : int
        How many replicates.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    executor : concurrent.futures.Executor, optional
        Spreads the work, and does not change the result.
    refit_background : bool
        Estimate the background afresh for each, where it is otherwise held.
    m_max : float, optional
        As for `forecast`.
    max_events : int, optional
        Per replicate: by default 50 times the catalog's size.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        A row of parameters per replicate. One that failed has NaN parameters, `converged` False
        and the reason in `error`; `attrs["failed"]` counts them.

    Examples
    --------
    >>> rg.bootstrap(fit, n=3, seed=1)["converged"].tolist()
    [True, True, True]
    """
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs the result of fit, not a {type(fit).__name__}.")
    if not fit.converged:
        raise InputError("This fit did not converge, so its bootstrap would mean nothing: refit.")
    catalog, n = fit.catalog, require_count("n", n)
    if (~catalog.inside & (catalog.t >= catalog.start)).any():
        warn("Replicates have no new buffer events, as the model has none.")
    seed = checked_seed(seed)
    catalogs = Replicates(fit.model, catalog, n, seed, m_max, max_events, (backend, device))
    replicate = _Replicate(
        catalogs, Refit.like(fit, refit_background), getattr(fit.model.magnitudes, "m_large", None)
    )
    rows = map_in_order(replicate, range(n), executor, progress)
    table = pd.DataFrame(rows, columns=[*fit.params, "n_events", "converged", "error"])
    failed = int((~table["converged"]).sum())
    table.attrs = {"failed": failed, "seed": seed, "m_max": catalogs.m_max}
    size = table["n_events"].dropna().median() if table["n_events"].notna().any() else len(catalog)
    if not 1 / _SIZE_RATIO < size / len(catalog) < _SIZE_RATIO:
        warn(
            f"Replicates have about {size:,.0f} events and the catalog {len(catalog):,}, so their "
            "spread is not that of this fit. If one large event dominates, start the window on it, "
            "or make it history: replicates then keep it."
        )
    if failed:
        first = table.loc[~table["converged"], "error"].iloc[0]
        message = (
            f"{failed} of {n} bootstrap fits failed, and the rest may be biased. First: {first}"
        )
        warn(message)
    return table
