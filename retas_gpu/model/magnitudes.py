"""The law of magnitudes."""

import math
from dataclasses import dataclass

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_number

_LN10 = math.log(10)


@dataclass(frozen=True)
class GutenbergRichter:
    """Exponential magnitudes above mc, with rate b ln 10.

    With `delta_m` they fall on mc, mc + delta_m, ...; none exceeds `m_max`.
    """

    b: float
    mc: float
    delta_m: float | None = None
    m_max: float | None = None

    def __post_init__(self) -> None:
        mc = require_number("mc", self.mc)
        self.__dict__.update(
            b=require_number("b", self.b, 0),
            mc=mc,
            delta_m=require_number("delta_m", self.delta_m, 0) if self.delta_m else None,
            m_max=None
            if self.m_max in (None, math.inf)
            else require_number("m_max", self.m_max, mc),
        )

    @property
    def rate(self) -> float:
        return self.b * _LN10

    @property
    def span(self) -> float:
        """The range of the exponential variable; binning rounds it down."""
        if self.m_max is None:
            return math.inf
        if self.delta_m is None:
            return self.m_max - self.mc
        return self.delta_m * (math.floor((self.m_max - self.mc) / self.delta_m + 1e-6) + 1)

    def mean_boost(self, delta: float, least: float = -math.inf) -> float:
        """The mean of exp(delta (m - mc)), counted as 0 below magnitude `least`; infinite if delta
        reaches the rate with no m_max."""
        low = max(least - self.mc, 0.0)
        if self.delta_m:
            low = self.delta_m * math.ceil(low / self.delta_m - 1e-6)
        if low >= self.span:
            return 0.0
        return self._mass(self.rate - delta, low) / self._mass(self.rate, 0.0)

    def _mass(self, rate: float, low: float) -> float:
        """The sum or integral of exp(-rate (m - mc)) over the magnitudes from mc + low."""
        span = self.span - low
        if rate * self.span < -700 or rate == 0:
            return span / (self.delta_m or 1) if rate == 0 else math.inf
        step = -math.expm1(-rate * self.delta_m) if self.delta_m else rate
        return math.exp(-rate * low) * -math.expm1(-rate * span) / step


def estimate_b(catalog: Catalog) -> tuple[float, float]:
    """The maximum-likelihood b-value of the scored events, and its standard error."""
    excess, delta_m = float(np.mean(catalog.above_completeness)), catalog.delta_m
    if excess <= 1e-9:
        raise InputError(
            f"Every magnitude equals mc = {catalog.mc:g}, so there is no b-value: lower mc."
        )
    if delta_m is None:
        b = 1 / (excess * _LN10)
        return b, b / math.sqrt(len(catalog))
    b = math.log1p(delta_m / excess) / (delta_m * _LN10)
    return b, 1 / (_LN10 * math.sqrt(len(catalog) * excess * (excess + delta_m)))
