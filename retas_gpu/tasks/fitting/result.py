"""A fitted model, and what follows from it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError
from retas_gpu.model.magnitudes import estimate_b
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter
from retas_gpu.tasks.deferred import OnFirstUse
from retas_gpu.tasks.fitting.doubts import ShapeCheck

_Z_95 = 1.959963984540054


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`converged`, `on_bound` and `covariance_ok` are three separate verdicts; read all three.

    `cov` covers the free ground parameters. Rows of those on a bound are NaN, as is all of it
    when it is not usable. `null_loglik` is the maximum with shape = 1 and the same background.
    `generic` names those of the `fixed` that the data could not determine. `sum_error` is the error
    in the log-likelihood per event that a check of the sums found, and 0 if they took every pair.
    `sampled_hessian` is true only of fits in format 1 whose Hessian came from sampled parents.

    Where the fit rejects shape = 1, `shape_check` is the same test with the power law and the
    declustered background. That is a second fit, made when `warnings` or the report is first read.
    """

    model: Model
    catalog: Catalog
    loglik: float
    cov: pd.DataFrame
    converged: bool
    covariance_ok: bool
    sampled_hessian: bool
    on_bound: tuple[str, ...]
    fixed: dict[str, float]
    background: str
    null_loglik: float | None
    warnings: OnFirstUse[list[str]] = OnFirstUse()  # noqa: RUF009
    backend: str  # type: ignore[misc]
    evaluations: int  # type: ignore[misc]
    seconds: float  # type: ignore[misc]
    preset: str | None = None
    generic: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    tolerance: float = 0.0
    sum_error: float = 0.0
    shape_check: OnFirstUse[ShapeCheck | None] = OnFirstUse(None)  # noqa: RUF009

    @property
    def renewal(self) -> str:
        return self.model.renewal.NAME

    @property
    def n_events(self) -> int:
        return len(self.catalog)

    @property
    def n_below_completeness(self) -> int:
        """The events that were not scored, as they are below mc(t)."""
        return self.catalog.n_below_completeness

    @property
    def aic(self) -> float:
        return 2 * len(self.cov) - 2 * self.loglik

    @property
    def params(self) -> dict[str, float]:
        """The ground parameters, b, b_large if there is one, and A where it is finite."""
        omori, law = self.model.triggering, self.model.require_magnitudes()
        b_values = {"b": law.b} | ({"b_large": law.b_large} if law.b_large else {})
        productivity = {"A": omori.A} if math.isfinite(omori.A) else {}
        return self.model.params | b_values | productivity

    @cached_property
    def stderr(self) -> dict[str, float]:
        """0 for a fixed parameter, and NaN where the Hessian gives none."""
        errors = dict.fromkeys(self.params, 0.0)
        errors |= dict(zip(self.cov.index, np.sqrt(np.diag(self.cov)).tolist(), strict=True))
        if "b" not in self.fixed:
            errors["b"] = estimate_b(self.catalog)[1]
        if "b_large" in errors:
            errors["b_large"] = estimate_b(self.catalog, self.model.require_magnitudes().m_large)[1]
        if "A" in errors:
            slopes = self.model.triggering.log_A_slopes()
            free = [name for name in slopes if name in self.cov.index]
            vector = np.array([slopes[name] for name in free])
            variance = float(vector @ self.cov.loc[free, free].to_numpy() @ vector)
            errors["A"] = self.params["A"] * math.sqrt(variance)
        return errors

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals, symmetric on the search's scale so that positive values stay positive."""
        scales = {p.name: p for p in self.model.parameters}
        intervals = {}
        for name, value in self.params.items():
            scale = scales.get(name, Parameter(name, 0.0, math.inf))
            middle = scale.to_search(value)
            half = float(np.minimum(_Z_95 * self.stderr[name] / scale.slope(value), 300))
            intervals[name] = scale.from_search(middle - half), scale.from_search(middle + half)
        return intervals

    @property
    def derived(self) -> dict[str, float]:
        """The main-shock gap's mean and standard deviation, the branching ratio and the days that
        it covers, and the likelihood-ratio test of shape = 1."""
        law, catalog = self.model.renewal, self.catalog
        days = math.inf if "A" in self.params else catalog.end - catalog.start
        derived = {
            "gap_mean": law.mean,
            "gap_std": law.std,
            "branching_ratio": self.model.branching_ratio(days),
            "branching_days": days,
            "branching_ratio_over_span": self.model.branching_ratio(catalog.end - catalog.start),
        }
        if self.null_loglik is not None:
            statistic = max(2 * (self.loglik - self.null_loglik), 0.0)
            derived |= {
                "lr_statistic": statistic,
                "lr_p_value": float(special.chdtrc(1, statistic)),
            }
        return derived

    def save(self, path: str | PathLike[str]) -> None:
        """Write one self-contained file that `retas_gpu.load` reads."""
        from retas_gpu.interface.saved import save

        save(self, path)

    def plot(self, path: str | PathLike[str] | None = None, *, backend: Any = "auto") -> Any:
        """Epicentres, main-shock rate, cumulative counts and gap law, as a Matplotlib figure."""
        from retas_gpu.interface.plots.fit import plot_fit

        return plot_fit(self, path, backend)

    def __repr__(self) -> str:
        from retas_gpu.interface.report import describe_fit

        return describe_fit(self)


def compare(fits: Iterable[Fit]) -> pd.DataFrame:
    """A row per fit, best AIC first. Fits that did not converge come last."""
    fits = list(fits)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare needs a list of fits.")
    if not all(_same_data(fit, fits[0]) for fit in fits):
        raise InputError(
            "AIC compares only fits of the same events, window and units, "
            "all with or all without a spatial kernel, and with the same short-term "
            "incompleteness, which decides the events that are scored."
        )
    table = pd.DataFrame(
        {
            "renewal": fit.renewal,
            "spatial": fit.model.kernel.NAME,
            "background": fit.background,
            "n_params": len(fit.cov),
            "loglik": fit.loglik,
            "aic": fit.aic,
            "converged": fit.converged,
        }
        for fit in fits
    ).sort_values(["converged", "aic"], ascending=[False, True], kind="stable")
    table.insert(6, "delta_aic", table["aic"] - table["aic"].iloc[0])
    return table.reset_index(drop=True)


def _same_data(a: Fit, b: Fit) -> bool:
    def data(fit: Fit) -> list[Any]:
        catalog = fit.catalog
        places = [] if fit.model.spatial is None else [c[catalog.scored] for c in catalog.places]
        return [
            catalog.G or 0.0,
            catalog.long_term_mc(catalog.t[catalog.scored]) - catalog.mc,
            catalog.end - catalog.start,
            catalog.t[catalog.scored] - catalog.start,
            *places,
        ]

    return len(data(a)) == len(data(b)) and all(
        np.shape(u) == np.shape(v) and np.allclose(u, v, rtol=0, atol=1e-6)
        for u, v in zip(data(a), data(b), strict=True)
    )
