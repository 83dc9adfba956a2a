"""The second triggering term: aftershocks along the rupture of a large event."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.part import Parameter, Part
from retas_gpu.model.profile import POWER_LAW, Profile

OUTLINE_EVENTS, OUTLINE_DAYS = 256, 7.0
REACH_IN_LENGTHS, MARGIN_IN_WIDTHS = 1.5, 3.0
PROFILE = Profile(POWER_LAW, 1.0, 1.0, q=2.0, dimensions=2)
"""f(r; S) = 1 / (π S (1 + r² / S)²) has this profile, and sharpness 1 / S."""
LENGTH_PER_MAGNITUDE = 0.59
DEFAULT_DISPERSION = 0.6
GENERIC_K_R = 0.002


@dataclass(frozen=True)
class Ruptures(Part):
    """An event of magnitude M >= m_r has Z K_r exp(beta (M - mc)) (lag + c) ** -p more aftershocks
    a day, with the Omori law's c, p and taper.

    They fall in a disc of `s` rupture lengths, with weight `a`, or about `h` from an event of the
    outline, with weight 1 each. The outline is the first 256 events within 7 days and within 1.5
    lengths plus `margin` (by default 3 h). `km` is a kilometre in map units.

    The sequence's productivity Z is gamma with mean 1 and shape `k`, or 1 if `k` is None. The
    likelihood takes Z = 1.
    """

    K_r: float
    h: float
    a: float
    s: float
    m_r: float
    beta: float
    margin: float | None = None
    k: float | None = DEFAULT_DISPERSION
    km: float = 1.0
    NAME: ClassVar[str] = "ruptures"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        Parameter("K_r", 1e-12, 1e3),
        Parameter("h", 1e-24, 1e24, unit="length"),
        Parameter("a", 0.01, 1000.0),
        Parameter("s", 0.01, 100.0),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        margin = MARGIN_IN_WIDTHS * self.h if self.margin is None else self.margin
        self.__dict__.update(
            m_r=require_number("m_r", self.m_r),
            beta=require_number("beta", self.beta),
            margin=require_number("margin", margin),
            k=None if self.k in (None, math.inf) else require_number("k", self.k, 0),
            km=require_number("km", self.km, 0),
        )
        if margin < 0:
            raise InputError(f"margin must be 0 or more, not {margin:g}.")

    def includes(self, m: Host) -> Host:
        return np.asarray(m >= self.m_r - 1e-9)

    def length(self, m: Host) -> Host:
        """In map units (Wells and Coppersmith 1994)."""
        return np.asarray(self.km * 10 ** (-2.44 + LENGTH_PER_MAGNITUDE * m))

    def reach(self, m: Host) -> Host:
        """How far from the epicentre an event can join the outline."""
        return np.asarray(REACH_IN_LENGTHS * self.length(m) + (self.margin or 0.0))
