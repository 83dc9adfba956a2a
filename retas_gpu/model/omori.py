"""The rate of aftershocks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.moments import Bend
from retas_gpu.model.part import Parameter, Part

# Treating p = 1 as this far from 1 changes nothing in float64, and spares every formula a branch.
_NEARLY_ZERO = 1e-100
# A taper is integrated in log(lag + c), panel by panel, until it has fallen below rounding error.
_HORIZON_IN_TAUS, _WIDEST_PANEL, _FEWEST_PANELS = 45.0, 0.125, 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class Omori(Part):
    """K exp(delta (m - mc)) (lag + c) ** -p aftershocks a day, for any p > 0."""

    K: float
    delta: float
    c: float
    p: float
    NAME: ClassVar[str] = "omori"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        Parameter("K", 1e-30, 1e30),
        Parameter("delta", -5.0, 10.0, floor=None),
        Parameter("c", 1e-8, 1e3, unit="days"),
        Parameter("p", 0.05, 10.0),
    )

    def __post_init__(self) -> None:
        # K = 0 is a process of main-shocks alone, though no search can reach it.
        without_aftershocks = require_number("K", self.K) == 0
        if without_aftershocks:
            object.__setattr__(self, "K", 1.0)
        super().__post_init__()
        if without_aftershocks:
            object.__setattr__(self, "K", 0.0)

    @classmethod
    def normalized(cls, A: float, delta: float, c: float, p: float) -> "Omori":
        """The paper's form, in which an event of magnitude mc has A aftershocks in all."""
        c, p = require_number("c", c, 0), require_number("p", p)
        if p <= 1:
            raise InputError(f"A exists only for p > 1, not p = {p:g}: give K with Omori(K, ...).")
        if require_number("A", A) < 0:
            raise InputError(f"A must be 0 or more, not {A:g}.")
        return cls(A * (p - 1) * c ** (p - 1), delta, c, p)

    @property
    def A(self) -> float:
        return self.K * self.c ** (1 - self.p) / (self.p - 1) if self.p > 1 else math.inf

    @property
    def rise(self) -> float:
        """1 - p, the exponent of the rate's integral; never exactly 0."""
        return (1 - self.p) + (self.p == 1) * _NEARLY_ZERO

    @property
    def decay(self) -> float:
        """The rate at which a taper fades, per day."""
        return 0.0

    @property
    def lag_key(self) -> tuple[float, float, float]:
        """Equal for laws that differ in productivity at most."""
        return self.c, self.p, self.decay

    def score_coefficients(self) -> dict[str, dict[str, float]]:
        """The derivatives of the log rate, as combinations of `moments.MOMENTS`."""
        return {"delta": {"m": 1.0}, "c": {"inverse_lag": -self.p}, "p": {"log_lag": -1.0}}

    def bend_coefficients(self) -> dict[tuple[str, str], Bend]:
        """Its second derivatives, where they are not 0."""
        return {
            ("c", "c"): {("inverse_lag", "inverse_lag"): self.p},
            ("c", "p"): {("one", "inverse_lag"): -1.0},
        }

    def log_A_slopes(self) -> dict[str, float]:
        K, c, p = self.K, self.c, self.p
        return {"K": 1 / K, "c": (1 - p) / c, "p": -math.log(c) - 1 / (p - 1)}

    def log_rate(self, xp: Namespace, lag: Array) -> Array:
        """For a productivity of 1."""
        return -self.p * xp.log(lag + self.c) - self.decay * lag

    def integral(self, xp: Namespace, since: Array, length: Array) -> Array:
        """The integral of that rate from lag `since` over `length` days."""
        base = since + self.c
        return base**self.rise * xp.expm1(self.rise * xp.log1p(length / base)) / self.rise

    def integral_moments(self, xp: Namespace, since: Array, length: Array) -> Array:
        """Rows: `integral`, then the same with the integrand times 1 / (lag + c), log(lag + c) and
        the lag. Only a taper needs the last, which is 0 without one."""
        base = since + self.c
        log_base, span = xp.log(base), xp.log1p(length / base)
        head = xp.exp(self.rise * log_base)
        z = self.rise * span
        growth = xp.expm1(z) / self.rise
        if abs(self.rise) > 1e-5:
            # The integral of s exp(rise s) over 0..span.
            weighted = (span + (z - 1) * growth) / self.rise
        else:
            weighted = span * span * (1 / 2 + z * (1 / 3 + z / 8))
        inverse = xp.expm1(-self.p * span) / (-self.p * base)
        return head * xp.stack([growth, inverse, log_base * growth + weighted, 0 * growth])


@dataclass(frozen=True)
class TaperedOmori(Omori):
    """The Omori law times exp(-lag / tau), which has a finite total for any p."""

    tau: float
    NAME: ClassVar[str] = "tapered omori"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        *Omori.PARAMETERS,
        Parameter("tau", 1e-2, 1e7, unit="days"),
    )

    @classmethod
    def normalized(
        cls, A: float, delta: float, c: float, p: float, tau: float = math.nan
    ) -> "TaperedOmori":
        """An event of magnitude mc has A aftershocks in all."""
        return cls(require_number("A", A) / cls(1.0, delta, c, p, tau).A, delta, c, p, tau)

    @property
    def A(self) -> float:
        return self.K * float(self._table[0, -1])

    @property
    def decay(self) -> float:
        return 1 / self.tau

    def score_coefficients(self) -> dict[str, dict[str, float]]:
        return super().score_coefficients() | {"tau": {"gap": self.decay**2}}

    def bend_coefficients(self) -> dict[tuple[str, str], Bend]:
        return super().bend_coefficients() | {("tau", "tau"): {("one", "gap"): -2 * self.decay**3}}

    def log_A_slopes(self) -> dict[str, float]:
        _, inverse_lag, log_lag, gap = (self._table[:, -1] / self._table[0, -1]).tolist()
        return {
            "K": 1 / self.K,
            "c": -self.p * inverse_lag,
            "p": -log_lag,
            "tau": gap / self.tau**2,
        }

    def integral(self, xp: Namespace, since: Array, length: Array) -> Array:
        return self.integral_moments(xp, since, length)[0, ...]

    def integral_moments(self, xp: Namespace, since: Array, length: Array) -> Array:
        ends = np.asarray(since + length) if xp is np else since + length
        later, earlier = self._from_zero(xp, ends), self._from_zero(xp, since + xp.zeros_like(ends))
        return xp.stack([a - b for a, b in zip(later, earlier, strict=True)])

    @property
    def _panels(self) -> tuple[float, int]:
        """Their width in log(1 + lag / c), and their number."""
        span = math.log1p(_HORIZON_IN_TAUS * self.tau / self.c)
        count = max(math.ceil(span / _WIDEST_PANEL), _FEWEST_PANELS)
        return span / count, count

    @cached_property
    def _table(self) -> Host:
        """The moments from lag 0 to each panel's start, and to the last one's end."""
        width, count = self._panels
        parts = self._over(np, width * np.arange(count), width)
        return np.pad(np.cumsum(parts, axis=1), ((0, 0), (1, 0)))

    def _from_zero(self, xp: Namespace, lag: Array) -> list[Array]:
        width, count = self._panels
        position = xp.clip(xp.log1p(xp.reshape(lag, (-1,)) / self.c), 0.0, width * count)
        panel = xp.floor(position / width)
        index, table = xp.astype(panel, xp.int64), xp.asarray(self._table, device=position.device)
        rest = self._over(xp, panel * width, position - panel * width)
        return [
            xp.reshape(xp.take(table[k, :], index) + part, lag.shape) for k, part in enumerate(rest)
        ]

    def _over(self, xp: Namespace, start: Array, width: Array) -> list[Array]:
        moments = [0 * start] * 4
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            position = start + width * ((node + 1) / 2)
            lag, log_lag = self.c * xp.expm1(position), position + math.log(self.c)
            term = (width * (weight / 2)) * xp.exp(self.rise * log_lag - self.decay * lag)
            parts = term, term / (lag + self.c), term * log_lag, term * lag
            moments = [total + part for total, part in zip(moments, parts, strict=True)]
        return moments
