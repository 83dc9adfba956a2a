"""A model's triggering terms, as the tasks see them: each is a rate and a kernel."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.model import numerics
from retas_gpu.model.covariates import NO_COVARIATES, Covariates
from retas_gpu.model.decay import PRODUCTIVITY, Decay
from retas_gpu.model.formula import Formula, Piece
from retas_gpu.model.kernels import NO_PLACES
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.moments import MOMENTS, second_row
from retas_gpu.model.offsets import Frames
from retas_gpu.model.parent import NO_COLUMNS, Parent, ParentColumns
from retas_gpu.model.part import Pair, Parameter, ask
from retas_gpu.model.productivity import ByMagnitude, Productivity
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term

_LAGS, _MAGNITUDES = 2.0 ** np.arange(-34, 10)[:, None], np.array([0.0, 2.0, 4.0])
# Means over parents take this many at least, and this many at each magnitude.
_FEWEST_PARENTS, _PARENTS_PER_MAGNITUDE = 2000, 64


@dataclass(frozen=True)
class Aftershocks:
    """An event has exp(log_rate(lag, parent)) aftershocks a day, which fall by `kernel`.

    Its `productivity` multiplies that; only `formula` and means over parents include it. In place
    of a `Parent`, methods take magnitudes less mc, which stand for typical events of those sizes.
    This class is for a user's `Term`, and says what every term does.
    """

    rate: Any
    kernel: SpatialKernel
    productivity: tuple[Productivity, ...] = field(default=(), kw_only=True)
    columns: ParentColumns = field(default=NO_COLUMNS, kw_only=True)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        parts = self.rate, self.kernel, *self.productivity
        return tuple(dict.fromkeys(p for part in parts for p in part.PARAMETERS))

    @property
    def params(self) -> dict[str, float]:
        values = self.rate.params | self.kernel.params
        for part in self.productivity:
            values |= part.params
        return dict(values)

    def bounded(self, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        parts = self.rate, self.kernel, *self.productivity
        return tuple(p for part in parts for p in part.bounded(resolution, extent))

    @property
    def has_places(self) -> bool:
        return self.kernel != NO_PLACES

    @cached_property
    def fused(self) -> bool:
        return all(part.FUSED for part in (self.rate, self.kernel, *self.productivity))

    @property
    def covariates(self) -> Covariates:
        """The only productivity that a fused term can have."""
        return next((p for p in self.productivity if isinstance(p, Covariates)), NO_COVARIATES)

    @property
    def layout(self) -> tuple[Any, ...]:
        """Equal for terms that can share their set-up on a catalog."""
        covariates = self.covariates.columns, self.covariates.means
        return type(self), self.fused, self.has_places, self.columns, *covariates

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for terms whose sums differ by a factor at most."""
        return self.rate.key, self.kernel.key, self.productivity_key

    @property
    def productivity_key(self) -> tuple[Any, ...]:
        return tuple(part.key for part in self.productivity)

    @property
    def factor(self) -> dict[str, float]:
        """The parameter that is that factor, if there is one."""
        return {}

    @property
    def unit(self) -> "Aftershocks":
        """The term with a factor of 1."""
        return self

    @property
    def formula(self) -> Formula:
        """Of a pair, for a `factor` of 1."""
        return self.in_time * self.in_space if self.has_places else self.in_time

    @property
    def in_time(self) -> Formula:
        return Formula((Piece(self.rate, "log_rate", ("lag", "m")),)) * self.weight

    @property
    def in_space(self) -> Formula:
        return Formula((Piece(self.kernel, "log_density", ("dx", "dy", "m")),))

    @property
    def weight(self) -> Formula:
        return Formula(tuple(Piece(part, "log_factor", ("parent",)) for part in self.productivity))

    def log_weights(self, parent: Parent, gradient: bool = False) -> Host:
        """Rows: the log of each event's `productivity`, and its derivatives by `weight.names`."""
        with np.errstate(all="ignore"):
            rows = self.weight.rows(np, parent, gradient) if self.productivity else [0.0]
        log, *slopes = (row + 0 * parent.m for row in rows)
        return np.array([log, *(np.where(log > -np.inf, row, 0.0) for row in slopes)])

    def log_rate(self, xp: Namespace, lag: Array, parent: Any) -> Array:
        parent = self._parent(parent)
        return ask(self.rate.log_rate, xp, lag, parent.m, parent=parent)

    def log_rate_gradient(self, xp: Namespace, lag: Array, parent: Any) -> dict[str, Array]:
        parent = self._parent(parent)
        return dict(self.rate.gradient_of("log_rate", xp, lag, parent.m, parent=parent))

    def integral(self, xp: Namespace, since: Array, length: Array, parent: Any) -> Array:
        parent = self._parent(parent)
        return ask(self.rate.integral, xp, since, length, parent.m, parent=parent)

    def mean_children(self, since: Host, length: Host, parent: Parent) -> Host:
        """Of each event, at the lags from `since` to `since + length`."""
        with np.errstate(all="ignore"):
            means = np.maximum(self.integral(np, since, length, parent), 0.0)
            return np.asarray(means * np.exp(self.log_weights(parent)[0]))

    def triggers(self, magnitude: Any) -> Any:
        return True

    @property
    def rate_names(self) -> list[str]:
        """The parameters of the rate, but for its `factor`."""
        return [name for name in self.rate.params if name not in self.unit.factor]

    def rate_rows(self, xp: Namespace, lag: Array, parent: Any, gradient: bool) -> list[Array]:
        """The rate, and if asked, its derivatives by `rate_names`."""
        rate = xp.exp(self.log_rate(xp, lag, parent))
        slopes = self.log_rate_gradient(xp, lag, parent) if gradient else {}
        return [rate, *(times(xp, rate, slopes[name]) for name in self.rate_names if gradient)]

    def integral_rows(
        self, xp: Namespace, since: Array, length: Array, parent: Any, gradient: bool
    ) -> Array:
        """The same for `integral`, stacked."""
        parent = self._parent(parent)
        value, arguments = self.integral(xp, since, length, parent), (xp, since, length, parent.m)
        slopes = self.rate.gradient_of("integral", *arguments, parent=parent) if gradient else {}
        return xp.stack(
            [value, *(slopes[name] + 0 * value for name in self.rate_names if gradient)]
        )

    def draw_waits(self, u: Host, since: Host, length: Host, parent: Parent) -> Host:
        return np.asarray(ask(self.rate.draw_waits, u, since, length, parent.m, parent=parent))

    def draw_offsets(self, u: Host, v: Host, lag: Host, parent: Parent) -> Host:
        """Two rows."""
        return np.array(ask(self.kernel.draw_offsets, u, v, parent.m, lag=lag, parent=parent))

    @cached_property
    def frames(self) -> Frames:
        """The kernel's, or if those differ among parents and lags, typical ones."""
        if not self.kernel._varies:
            return self.kernel.frames

        def log_density(dx: Host, dy: Host, m: Host) -> Host:
            variables = {"dx": dx, "dy": dy, "lag": np.ones(len(m))}
            return np.asarray(self.in_space.rows(np, self._parent(m), False, **variables)[0])

        return Frames(log_density)

    @property
    def onset(self) -> float:
        """A lag up to which the rate hardly changes, as the Omori law's c."""
        with np.errstate(all="ignore"):
            return onset_of(self.unit.log_rate(np, _LAGS, _MAGNITUDES))

    @property
    def regional_onset(self) -> float:
        """The same for the rate within a region, which a kernel that spreads has a part in."""
        return min(self.onset, self.kernel_onset) if self.kernel._spreads else self.onset

    @cached_property
    def kernel_onset(self) -> float:
        """That of the kernel alone, at offsets within and beyond its width."""
        radii = np.outer([0.0, 0.3, 3.0, 30.0], self.frames.widths(_MAGNITUDES)).ravel()
        parent = self._parent(np.tile(_MAGNITUDES, 4))
        with np.errstate(all="ignore"):
            logs = self.in_space.rows(np, parent, False, lag=_LAGS, dx=0.6 * radii, dy=0.8 * radii)
            return onset_of(np.maximum(logs[0], -1e3))

    def branching_ratio(self, magnitudes: MagnitudeLaw, days: float) -> float:
        """The mean over events of their direct aftershocks within `days`."""
        m, chances = magnitudes._grid()
        copies = -(-_FEWEST_PARENTS // len(m)) if self.rate._reads else 1
        parent = self._parent(np.repeat(m, copies))

        def integral(since: Host, length: Host) -> Host:
            return np.asarray(
                self.integral(np, since + 0 * parent.m, length + 0 * parent.m, parent)
            )

        with np.errstate(all="ignore"):
            if math.isinf(days):
                each = numerics.total_of(lambda lag: self.log_rate(np, lag, parent), integral)
            else:
                each = integral(np.array(0.0), np.array(days))
            each = each.reshape(len(m), copies).mean(axis=1) * self.mean_weights(m)
            return magnitudes._mean_of(np.where(self.triggers(m + magnitudes.mc), each, 0), chances)

    def mean_weights(self, m: Host) -> Host | float:
        """The mean of `productivity` over the sample's events, had they these magnitudes."""
        if not self._sized:
            return self._mean_weight
        parent = self._parent(np.repeat(m, _PARENTS_PER_MAGNITUDE))
        return np.asarray(np.exp(self.log_weights(parent)[0]).reshape(len(m), -1).mean(axis=1))

    @property
    def _sized(self) -> bool:
        return any({"m", "magnitude"} & set(part._reads) for part in self.productivity)

    @cached_property
    def _mean_weight(self) -> float:
        if not self.productivity:
            return 1.0
        rows = np.arange(sample.size if (sample := self.columns.sample) else 1)
        parent = self.columns.sampled(rows, 0.0 * rows) if sample else self._parent(0.0 * rows)
        return float(np.exp(self.log_weights(parent)[0]).mean())

    def _parent(self, given: Any) -> Parent:
        return given if isinstance(given, Parent) else self.columns.typical(given)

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
        return rate, self.kernel.key, self.productivity_key

    @property
    def factor(self) -> dict[str, float]:
        return {"K": self.decay.K}

    @property
    def unit(self) -> "DecayingAftershocks":
        shared: dict[str, Any] = {"productivity": self.productivity, "columns": self.columns}
        return DecayingAftershocks(self.decay.updated({"K": 1.0}), self.kernel, **shared)

    @property
    def in_time(self) -> Formula:
        growth = Piece(ByMagnitude(self.decay.delta), "log_factor", ("parent",))
        decay = Piece(self.decay, "log_rate", ("lag",), PRODUCTIVITY)
        return Formula((growth,)) * self.weight * Formula((decay,))

    def stacked_rate(self, values: dict[str, Host]) -> Any:
        """Of a fused term: the decay law, with arrays for its parameters."""
        return self.rate.stacked(values)

    def boost(self, xp: Namespace, m: Array) -> Array:
        return self.decay.K * xp.exp(self.decay.delta * m)

    def log_rate(self, xp: Namespace, lag: Array, parent: Any) -> Array:
        log_K, parent = math.log(self.decay.K) if self.decay.K else -math.inf, self._parent(parent)
        log_decay = ask(self.decay.log_rate, xp, lag, parent=parent)
        return log_decay + (self.decay.delta * parent.m + log_K)

    def log_rate_gradient(self, xp: Namespace, lag: Array, parent: Any) -> dict[str, Array]:
        parent = self._parent(parent)
        slopes = self.decay.gradient_of("log_rate", xp, lag, but=PRODUCTIVITY, parent=parent)
        return {"delta": parent.m} | slopes

    def integral(self, xp: Namespace, since: Array, length: Array, parent: Any) -> Array:
        parent = self._parent(parent)
        return self.boost(xp, parent.m) * ask(self.decay.integral, xp, since, length, parent=parent)

    def integral_rows(
        self, xp: Namespace, since: Array, length: Array, parent: Any, gradient: bool
    ) -> Array:
        parent, arguments = self._parent(parent), (xp, since, length)
        if self.decay.FUSED:
            return self.rows_from(xp, self.rate.integral_moments(*arguments), parent.m, gradient)
        slopes = None
        if gradient:
            slopes = self.decay.gradient_of("integral", *arguments, but=PRODUCTIVITY, parent=parent)
        value = ask(self.decay.integral, *arguments, parent=parent)
        return self._boosted(xp, value, slopes, parent.m)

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

    def draw_waits(self, u: Host, since: Host, length: Host, parent: Parent) -> Host:
        return np.asarray(ask(self.decay.draw_waits, u, since, length, parent=parent))

    @property
    def onset(self) -> float:
        return float(self.rate.c) if self.rate.FUSED else super().onset

    def mean_productivity(self, magnitudes: MagnitudeLaw) -> float:
        """The mean over events of what multiplies the decay in time."""
        if not self._sized:
            return self.decay.K and self.decay.K * self._mean_boost(magnitudes) * self._mean_weight
        m, chances = magnitudes._grid()
        each = self.boost(np, m) * self.mean_weights(m) * self.triggers(m + magnitudes.mc)
        return magnitudes._mean_of(each, chances)

    def _mean_boost(self, magnitudes: MagnitudeLaw) -> float:
        return magnitudes._mean_boost(self.decay.delta)

    def branching_ratio(self, magnitudes: MagnitudeLaw, days: float) -> float:
        if self.decay._reads:
            return super().branching_ratio(magnitudes, days)
        if not (productivity := self.mean_productivity(magnitudes)):
            return 0.0
        unit = self.decay.updated({"K": 1.0})
        if math.isinf(days):
            return productivity * unit.A
        return productivity * float(
            ask(unit.integral, np, np.zeros(1), np.full(1, days), parent=None)[0]
        )

    @property
    def ends(self) -> bool:
        return super().ends if self.decay._reads else math.isfinite(self.decay.A)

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


def onset_of(logs: Host) -> float:
    """From a row of logs for each of `_LAGS`."""
    logs = logs + 0 * _LAGS
    changed = (np.abs(logs - logs[0]) > 0.5).any(axis=1)
    return float(_LAGS[max(int(np.append(changed, True).argmax()) - 1, 0), 0])


def aftershocks_of(part: Decay | Term, kernel: SpatialKernel, **shared: Any) -> Aftershocks:
    if isinstance(part, Decay):
        return DecayingAftershocks(part, kernel, **shared)
    return Aftershocks(part, part if part.has_density else kernel, **shared)
