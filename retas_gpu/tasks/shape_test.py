"""`shape_test`: the test of shape = 1, calibrated by simulation."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.arrays import Host, Seed
from retas_gpu.errors import EventLimitError, InputError, require_count, silenced, warn
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting.ratio_test import better_model
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.stages import POISSON, with_law
from retas_gpu.tasks.replicates import Refit, Replicates
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.workers import map_in_order


@dataclass(frozen=True, eq=False)
class ShapeTest:
    """What `shape_test` returns.

    Attributes
    ----------
    statistic : float
        The fit's own likelihood ratio.
    statistics : numpy.ndarray
        Each replicate's, and NaN where its fit failed.
    null : Model
        The classical ETAS that they were simulated from.
    seed : int
        Gives the same test again.
    """

    statistic: float
    statistics: Host
    null: Model
    seed: int

    @property
    def failed(self) -> int:
        """How many replicates have no statistic."""
        return int(np.isnan(self.statistics).sum())

    @property
    def p_value(self) -> float:
        """The share of statistics, the fit's own included, that are at least as large."""
        usable = len(self.statistics) - self.failed
        return (1 + int((self.statistics >= self.statistic).sum())) / (1 + usable)

    def __repr__(self) -> str:
        return (
            f"Bootstrap test of shape = 1: statistic {self.statistic:.2f}, p-value "
            f"{self.p_value:.3g}, from {len(self.statistics):,} replicates of which "
            f"{self.failed:,} failed; seed {self.seed}"
        )


@dataclass(frozen=True)
class _Statistic:
    catalogs: Replicates
    refit: Refit

    def __call__(self, number: int) -> float:
        try:
            fit = self.refit(self.catalogs[number], *self.catalogs.backend)
        except (InputError, EventLimitError):
            return math.nan
        return fit.derived["lr_statistic"] if fit.converged else math.nan


def shape_test(
    fit: Fit,
    n: int = 199,
    seed: Seed = None,
    executor: Executor | None = None,
    *,
    m_max: float | None = None,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> ShapeTest:
    """How often classical ETAS gives a likelihood ratio as large as the fit's.

    Replicates come from ETAS with the power law and the declustered background, fitted to the same
    events. Each is then fitted just as the catalog was, so whatever bias the fit's own kernel and
    background give the ratio is in the replicates too. Priors play no part.

    Parameters
    ----------
    fit : Fit
        A converged fit with gamma or Weibull renewal.
    n : int
        How many replicates.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    executor : concurrent.futures.Executor, optional
        Spreads the work, and does not change the result.
    m_max : float, optional
        As for `forecast`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    ShapeTest

    Examples
    --------
    >>> renewal = rg.fit(catalog, "gamma", background="uniform", shape_check=False)
    >>> len(rg.shape_test(renewal, n=2, seed=1).statistics)
    2
    """
    if not isinstance(fit, Fit) or fit.null_loglik is None or not fit.converged:
        raise InputError(
            "shape_test needs a converged fit with a free shape: use gamma or Weibull renewal."
        )
    n, seed = require_count("n", n), checked_seed(seed)
    refit = Refit.like(replace(fit, priors={}), refit_background=True)
    null = Refit(refit.options | _better_etas(fit, refit.options["model"]))(
        fit.catalog, backend, device
    ).model
    with silenced():
        catalogs = Replicates(null, fit.catalog, n, seed, m_max, None, (backend, device))
    task = _Statistic(catalogs, refit)
    statistics = np.array(map_in_order(task, range(n), executor, progress))
    result = ShapeTest(fit.derived["lr_statistic"], statistics, null, seed)
    if result.failed:
        warn(f"{result.failed} of {n} replicates failed, and the p-value is from the rest.")
    return result


def _better_etas(fit: Fit, model: Model) -> dict[str, Any]:
    """The options that differ from the fit's."""
    if not model.has_places:
        return {"model": with_law(model, POISSON)}
    better, background, fixed = better_model(fit, model)
    return {"model": with_law(better, POISSON), "background": background, "fixed": fixed}
