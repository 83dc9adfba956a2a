"""The built-in laws of the decay of aftershocks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.decay import Decay
from retas_gpu.model.moments import SecondDerivative, combined
from retas_gpu.model.part import Parameter

# Treating p = 1 as this far from 1 changes nothing in float64, and spares every formula a branch.
_NEARLY_ZERO = 1e-100
# A taper is integrated in log(lag + c), panel by panel, until it has fallen below rounding error.
_HORIZON_IN_TAUS, _WIDEST_PANEL, _FEWEST_PANELS = 45.0, 0.125, 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class Omori(Decay):
    """The Omori law: K exp(delta (m - mc)) (lag + c) ** -p aftershocks a day.

    Parameters
    ----------
    K : float
        The productivity of an event of magnitude mc.
    delta : float
        How the log of the productivity grows with magnitude.
    c : float
        The lag at which the decay sets in, in days.
    p : float
        The exponent of the decay: any number above 0.

    Examples
    --------
    >>> round(rg.Omori.normalized(A=0.3, delta=1.0, c=0.01, p=1.5).K, 6)
    0.015
    """

    c: float
    p: float
    NAME: ClassVar[str] = "omori"
    FUSED: ClassVar[bool] = True
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        *Decay.PARAMETERS,
        Parameter("c", 1e-8, 1e3, unit="days"),
        Parameter("p", 0.05, 10.0),
    )

    @classmethod
    def normalized(cls, A: float, delta: float, c: float, p: float) -> "Omori":
        """The paper's form, with A in place of K.

        Parameters
        ----------
        A : float
            The mean number of aftershocks of an event of magnitude mc.
        delta, c, p : float
            As for the class, but p must exceed 1.
        """
        c, p = require_number("c", c, 0), require_number("p", p)
        if p <= 1:
            raise InputError(f"A exists only for p > 1, not p = {p:g}: give K with Omori(K, ...).")
        if require_number("A", A) < 0:
            raise InputError(f"A must be 0 or more, not {A:g}.")
        unit = (p - 1) * c ** (p - 1) if cls.FUSED else 1 / cls(1.0, delta, c, p).A
        return cls(A * unit, delta, c, p)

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

    def gradient_coefficients(self) -> dict[str, dict[str, float]]:
        """The derivatives of the log rate, as combinations of `moments.MOMENTS`."""
        return {"delta": {"m": 1.0}, "c": {"inverse_lag": -self.p}, "p": {"log_lag": -1.0}}

    def hessian_coefficients(self) -> dict[tuple[str, str], SecondDerivative]:
        """Its second derivatives, where they are not 0."""
        return {
            ("c", "c"): {("inverse_lag", "inverse_lag"): self.p},
            ("c", "p"): {("one", "inverse_lag"): -1.0},
        }

    def log_A_slopes(self) -> dict[str, float]:
        K, c, p = self.K, self.c, self.p
        return {"K": 1 / K, "c": (1 - p) / c, "p": -math.log(c) - 1 / (p - 1)}

    def log_rate(self, xp: Namespace, lag: Array) -> Array:
        log_rate = -self.p * xp.log(lag + self.c)
        return log_rate - self.decay * lag if self.decay else log_rate

    def integral(self, xp: Namespace, since: Array, length: Array, **_: Any) -> Array:
        base = since + self.c
        return base**self.rise * xp.expm1(self.rise * xp.log1p(length / base)) / self.rise

    def log_rate_gradient(self, xp: Namespace, lag: Array) -> dict[str, Array]:
        return self.gradient_from_moments(1 / (lag + self.c), xp.log(lag + self.c), lag)

    def gradient_from_moments(
        self, inverse_lag: Array, log_lag: Array, gap: Array
    ) -> dict[str, Array]:
        rows = {name: row for name, row in self.gradient_coefficients().items() if name != "delta"}
        return combined(rows, {"inverse_lag": inverse_lag, "log_lag": log_lag, "gap": gap})

    def steps_to(self, values: dict[str, Host]) -> dict[str, Host]:
        """log g is linear in p and in the taper's rate."""
        return super().steps_to(values) | {"p": values["p"] - self.p}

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
    """The Omori law times exp(-lag / tau), which has a finite total for any p.

    Parameters
    ----------
    K, delta, c, p : float
        As for `Omori`.
    tau : float
        The time in which the taper fades, in days.
    """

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
        """With A in place of K.

        Parameters
        ----------
        A : float
            The mean number of aftershocks of an event of magnitude mc.
        delta, c, p, tau : float
            As for the class.
        """
        return cls(require_number("A", A) / cls(1.0, delta, c, p, tau).A, delta, c, p, tau)

    @property
    def A(self) -> float:
        return self.K * float(self._table[0, -1])

    @property
    def decay(self) -> float:
        return 1 / self.tau

    def gradient_coefficients(self) -> dict[str, dict[str, float]]:
        return super().gradient_coefficients() | {"tau": {"gap": self.decay**2}}

    def hessian_coefficients(self) -> dict[tuple[str, str], SecondDerivative]:
        return super().hessian_coefficients() | {
            ("tau", "tau"): {("one", "gap"): -2 * self.decay**3}
        }

    def log_A_slopes(self) -> dict[str, float]:
        _, inverse_lag, log_lag, gap = (self._table[:, -1] / self._table[0, -1]).tolist()
        return {
            "K": 1 / self.K,
            "c": -self.p * inverse_lag,
            "p": -log_lag,
            "tau": gap / self.tau**2,
        }

    def steps_to(self, values: dict[str, Host]) -> dict[str, Host]:
        return super().steps_to(values) | {"tau": self.tau * (1 - self.tau / values["tau"])}

    def integral(self, xp: Namespace, since: Array, length: Array, **_: Any) -> Array:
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
