"""A model's triggering terms, as the tasks see them: each is a rate and a kernel."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.model import numerics
from retas_gpu.model.covariates import NO_COVARIATES, Covariates
from retas_gpu.model.decay import PRODUCTIVITY, Decay
from retas_gpu.model.kernels import NO_PLACES
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.moments import MOMENTS, second_row
from retas_gpu.model.part import Pair, Parameter
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term

_LAGS, _MAGNITUDES = 2.0 ** np.arange(-34, 10)[:, None], np.array([0.0, 2.0, 4.0])


@dataclass(frozen=True)
class Aftershocks:
    """An event m above mc has exp(log_rate(lag, m)) aftershocks a day, which fall by `kernel`.
    Its `covariates` multiply that; the formulas here leave them out.

    This class is for a user's `Term`, and says what every term does.
    """

    rate: Any
    kernel: SpatialKernel
    covariates: Covariates = field(default=NO_COVARIATES, kw_only=True)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        own = self.rate.PARAMETERS + self.kernel.PARAMETERS
        return tuple(dict.fromkeys(own + self.covariates.parameters))

    @property
    def params(self) -> dict[str, float]:
        return dict(self.rate.params | self.kernel.params | self.covariates.params)

    def bounded(self, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        return (*self.rate.bounded(resolution, extent), *self.kernel.bounded(resolution, extent))

    @property
    def has_places(self) -> bool:
        return self.kernel != NO_PLACES

    @property
    def fused(self) -> bool:
        return bool(self.rate.FUSED and self.kernel.FUSED)

    @property
    def layout(self) -> tuple[Any, ...]:
        """Equal for terms that can share their set-up on a catalog."""
        return type(self), self.fused, self.covariates.columns, self.covariates.means

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for terms whose sums differ by a factor at most."""
        return self.rate.key, self.kernel.key, self.covariates.slopes

    @property
    def factor(self) -> dict[str, float]:
        """The parameter that is that factor, if there is one."""
        return {}

    @property
    def unit(self) -> "Aftershocks":
        """The term with a factor of 1."""
        return self

    def log_rate(self, xp: Namespace, lag: Array, m: Array) -> Array:
        return self.rate.log_rate(xp, lag, m)

    def log_rate_gradient(self, xp: Namespace, lag: Array, m: Array) -> dict[str, Array]:
        return dict(self.rate.gradient_of("log_rate", xp, lag, m))

    def integral(self, xp: Namespace, since: Array, length: Array, m: Array) -> Array:
        return self.rate.integral(xp, since, length, m)

    @property
    def rate_names(self) -> list[str]:
        """The parameters of the rate, but for its `factor`."""
        return [name for name in self.rate.params if name not in self.unit.factor]

    def rate_rows(self, xp: Namespace, lag: Array, m: Array, gradient: bool) -> list[Array]:
        """The rate, and if asked, its derivatives by `rate_names`."""
        rate = xp.exp(self.log_rate(xp, lag, m))
        slopes = self.log_rate_gradient(xp, lag, m) if gradient else {}
        return [rate, *(times(xp, rate, slopes[name]) for name in self.rate_names if gradient)]

    def integral_rows(
        self, xp: Namespace, since: Array, length: Array, m: Array, gradient: bool
    ) -> Array:
        """The same for `integral`, stacked."""
        value = self.integral(xp, since, length, m)
        slopes = self.rate.gradient_of("integral", xp, since, length, m) if gradient else {}
        return xp.stack(
            [value, *(slopes[name] + 0 * value for name in self.rate_names if gradient)]
        )

    def draw_waits(self, u: Host, since: Host, length: Host, m: Host) -> Host:
        return np.asarray(self.rate.draw_waits(u, since, length, m))

    @property
    def onset(self) -> float:
        """A lag up to which the rate hardly changes, as the Omori law's c."""
        with np.errstate(all="ignore"):
            logs = self.unit.log_rate(np, _LAGS, _MAGNITUDES) + 0 * _LAGS
            changed = (np.abs(logs - logs[0]) > 0.5).any(axis=1)
        return float(_LAGS[np.append(changed, True).argmax() - 1, 0])

    def branching_ratio(self, magnitudes: GutenbergRichter, days: float) -> float:
        """The mean over magnitudes of an event's direct aftershocks within `days`."""
        m, chances = magnitudes.grid()

        def integral(since: Host, length: Host) -> Host:
            return np.asarray(self.integral(np, since + 0 * m, length + 0 * m, m))

        with np.errstate(all="ignore"):
            if math.isinf(days):
                each = numerics.total_of(lambda lag: self.log_rate(np, lag, m), integral)
            else:
                each = integral(np.array(0.0), np.array(days))
        parts = chances * each
        diverges = math.isinf(magnitudes.span) and parts[-1] > 1e-6 * parts.sum()
        return math.inf if diverges else float(parts.sum())

    @property
    def ends(self) -> bool:
        """Whether an event has a finite number of aftershocks over all time."""
        return bool(
            np.isfinite(numerics.beyond(lambda lag: self.log_rate(np, lag, _MAGNITUDES), 1.0)).all()
        )

    @property
    def growth(self) -> str:
        """What makes productivity grow with magnitude, in words."""
        return f"the growth of {self.rate.NAME} with magnitude"

    def overflows(self, m: float) -> bool:
        """Whether the fused kernels cannot hold the terms of an event m above mc."""
        return False

    def report(self, catalog: Catalog) -> list[str]:
        """Its lines of a fit's report."""
        return [f"triggering term: {self.rate.NAME}"]


@dataclass(frozen=True)
class DecayingAftershocks(Aftershocks):
    """The rate is K exp(delta m) times a `Decay`."""

    kernel: Any
    LARGEST_LOG_TERM: ClassVar[float] = 550.0

    @property
    def decay(self) -> Decay:
        decay: Decay = self.rate
        return decay

    @property
    def key(self) -> tuple[Any, ...]:
        rate = (self.rate.lag_key, self.rate.delta) if self.rate.FUSED else self.unit.rate.key
        return rate, self.kernel.key, self.covariates.slopes

    @property
    def factor(self) -> dict[str, float]:
        return {"K": self.decay.K}

    @property
    def unit(self) -> "DecayingAftershocks":
        decay = self.decay.updated({"K": 1.0})
        return DecayingAftershocks(decay, self.kernel, covariates=self.covariates)

    def stacked_rate(self, values: dict[str, Host]) -> Any:
        """Of a fused term: the decay law, with arrays for its parameters."""
        return self.rate.stacked(values)

    def triggers(self, magnitude: float) -> bool:
        return True

    def boost(self, xp: Namespace, m: Array) -> Array:
        return self.decay.K * xp.exp(self.decay.delta * m)

    def log_rate(self, xp: Namespace, lag: Array, m: Array) -> Array:
        log_K = math.log(self.decay.K) if self.decay.K else -math.inf
        return self.decay.log_rate(xp, lag) + (self.decay.delta * m + log_K)

    def log_rate_gradient(self, xp: Namespace, lag: Array, m: Array) -> dict[str, Array]:
        return {"delta": m} | self.decay.gradient_of("log_rate", xp, lag, but=PRODUCTIVITY)

    def integral(self, xp: Namespace, since: Array, length: Array, m: Array) -> Array:
        return self.boost(xp, m) * self.decay.integral(xp, since, length)

    def integral_rows(
        self, xp: Namespace, since: Array, length: Array, m: Array, gradient: bool
    ) -> Array:
        if self.decay.FUSED:
            return self.rows_from(xp, self.rate.integral_moments(xp, since, length), m, gradient)
        arguments = xp, since, length
        slopes = (
            self.decay.gradient_of("integral", *arguments, but=PRODUCTIVITY) if gradient else None
        )
        return self._boosted(xp, self.decay.integral(*arguments), slopes, m)

    def rows_from(self, xp: Namespace, moments: Array, m: Array, gradient: bool) -> Array:
        """`integral_rows`, from the Omori law's `integral_moments`."""
        count, *others = (moments[k, ...] for k in range(4))
        return self._boosted(
            xp, count, self.rate.gradient_from_moments(*others) if gradient else None, m
        )

    def _boosted(
        self, xp: Namespace, value: Array, slopes: dict[str, Array] | None, m: Array
    ) -> Array:
        named = slopes is not None and slopes | {"delta": m * value}
        rows = [named[name] + 0 * value for name in self.rate_names] if named else []
        return xp.stack([value, *rows]) * self.boost(xp, m)

    def draw_waits(self, u: Host, since: Host, length: Host, m: Host) -> Host:
        return self.decay.draw_waits(u, since, length)

    @property
    def onset(self) -> float:
        return float(self.rate.c) if self.rate.FUSED else super().onset

    def mean_productivity(self, magnitudes: GutenbergRichter) -> float:
        """The mean over magnitudes of what multiplies the decay in time."""
        return self.decay.K and self.decay.K * magnitudes.mean_boost(self.decay.delta)

    def branching_ratio(self, magnitudes: GutenbergRichter, days: float) -> float:
        if not (productivity := self.mean_productivity(magnitudes)):
            return 0.0
        unit = replace(self.decay, K=1.0)
        if math.isinf(days):
            return productivity * unit.A
        return productivity * float(unit.integral(np, np.zeros(1), np.full(1, days))[0])

    @property
    def ends(self) -> bool:
        return math.isfinite(self.decay.A)

    @property
    def growth(self) -> str:
        return f"delta ({self.decay.delta:.3g})"

    def overflows(self, m: float) -> bool:
        gamma = self.kernel.profile.gamma if self.kernel.FUSED else 0.0
        at_lag_0 = self.rate.p * abs(math.log(self.rate.c)) if self.rate.FUSED else 0.0
        return bool((abs(self.decay.delta) + abs(gamma)) * m + at_lag_0 > self.LARGEST_LOG_TERM)

    def report(self, catalog: Catalog) -> list[str]:
        return [] if self.decay.FUSED else [f"decay law: {self.decay.NAME}"]

    @cached_property
    def gradient_coefficients(self) -> tuple[list[str], Host]:
        """Of a fused term: the parameters that shape it, and the matrix that takes `MOMENTS` to
        the derivatives of its log by them."""
        rows = self.rate.gradient_coefficients() | self.kernel.gradient_coefficients()
        return list(rows), np.array([[row.get(m, 0.0) for m in MOMENTS] for row in rows.values()])

    def hessian_coefficients(self) -> Host:
        """The matrix that takes `SECOND_MOMENTS` to the term's second derivatives over the term
        itself, with a row for each of those parameters and each from it on."""
        slopes = self.rate.gradient_coefficients() | self.kernel.gradient_coefficients()
        hessian = self.rate.hessian_coefficients() | self.kernel.hessian_coefficients()
        rows = []
        for first, second in combinations_with_replacement(slopes, 2):
            factors = product(slopes[first].items(), slopes[second].items())
            squared = {(a, b): u * v for (a, u), (b, v) in factors}
            rows.append(np.add(second_row(squared), second_row(hessian.get((first, second), {}))))
        return np.array(rows)


def times(xp: Namespace, value: Array, slope: Array) -> Array:
    """From a derivative of a value's log, that of the value. Where that is 0, its log has none."""
    return xp.where(value > 0, value * slope, 0.0)


def aftershocks_of(
    part: Decay | Term, kernel: SpatialKernel, covariates: Covariates
) -> Aftershocks:
    if isinstance(part, Decay):
        return DecayingAftershocks(part, kernel, covariates=covariates)
    return Aftershocks(part, part if part.has_density else kernel, covariates=covariates)
