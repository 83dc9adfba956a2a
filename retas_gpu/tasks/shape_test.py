"""`shape_test`: the test of shape = 1, calibrated by simulation."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.arrays import Host, Seed
from retas_gpu.errors import EventLimitError, InputError, require_count, silenced, warn
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.replicates import Refit, Replicates
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.workers import map_in_order


@dataclass(frozen=True, eq=False)
class ShapeTest:
    """`statistics` has each replicate's likelihood ratio, and NaN where its fit failed. `null` is
    the classical ETAS that they were simulated from."""

    statistic: float
    statistics: Host
    null: Model
    seed: int

    @property
    def failed(self) -> int:
        return int(np.isnan(self.statistics).sum())

    @property
    def p_value(self) -> float:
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
    background give the ratio is in the replicates too.
    """
    if not isinstance(fit, Fit) or fit.null_loglik is None or not fit.converged:
        raise InputError(
            "shape_test needs a converged fit with a free shape: use gamma or Weibull renewal."
        )
    n, seed = require_count("n", n), checked_seed(seed)
    refit = Refit.like(fit, refit_background=True)
    better: dict[str, Any] = refit.options | {"renewal": "exponential", "initial": None}
    better["fixed"] = {k: v for k, v in better["fixed"].items() if not k.startswith("sigma")}
    if fit.model.spatial:
        better["spatial"] = "power-law"
        better["background"] = better["background"] if fit.background == "given" else "declustered"
    null = Refit(better)(fit.catalog, backend, device).model
    with silenced():
        catalogs = Replicates(null, fit.catalog, n, seed, m_max, None, (backend, device))
    task = _Statistic(catalogs, replace(refit, options=refit.options | {"initial": None}))
    statistics = np.array(map_in_order(task, range(n), executor, progress))
    result = ShapeTest(fit.derived["lr_statistic"], statistics, null, seed)
    if result.failed:
        warn(f"{result.failed} of {n} replicates failed, and the p-value is from the rest.")
    return result
