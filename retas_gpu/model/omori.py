"""The rate of aftershocks."""

import math
from dataclasses import dataclass
from typing import ClassVar

from retas_gpu.arrays import Array, Namespace
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.part import Parameter, Part

# Treating p = 1 as this far from 1 changes nothing in float64, and spares every formula a branch.
_NEARLY_ZERO = 1e-100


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

    def integral(self, xp: Namespace, since: Array, length: Array) -> Array:
        """The integral of (lag + c) ** -p from lag `since` over `length` days."""
        base = since + self.c
        return base**self.rise * xp.expm1(self.rise * xp.log1p(length / base)) / self.rise

    def integral_moments(self, xp: Namespace, since: Array, length: Array) -> list[Array]:
        """`integral`, then the same with the integrand times 1 / (lag + c) and log(lag + c)."""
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
        return [
            head * growth,
            head / base * (xp.expm1(-self.p * span) / -self.p),
            head * (log_base * growth + weighted),
        ]
