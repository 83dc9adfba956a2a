"""The second triggering term: aftershocks along the rupture of a large event."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.aftershocks import Aftershocks, DecayingAftershocks
from retas_gpu.model.kernels import NO_PLACES
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.part import Pair, Parameter, Part, within_lengths
from retas_gpu.model.profile import POWER_LAW, Profile

OUTLINE_EVENTS, OUTLINE_DAYS = 256, 7.0
REACH_IN_LENGTHS, MARGIN_IN_WIDTHS = 1.5, 3.0
PROFILE = Profile(POWER_LAW, 1.0, 1.0, q=2.0, dimensions=2)
"""f(r; S) = 1 / (π S (1 + r² / S)²) has this profile, and sharpness 1 / S."""
LENGTH_PER_MAGNITUDE = 0.59
DEFAULT_DISPERSION = 0.6
GENERIC_K_R = 0.002
SETTINGS = ("m_r", "margin", "beta", "k")
"""What a fit's `fixed` may hold beside the parameters."""


def rupture_km(m: Host) -> Host:
    """The usual length at these magnitudes (Wells and Coppersmith 1994)."""
    return np.asarray(10 ** (-2.44 + LENGTH_PER_MAGNITUDE * m))


@dataclass(frozen=True)
class Ruptures(Part):
    """More aftershocks of large events, which fall along their ruptures.

    An event of magnitude M >= m_r has Z K_r exp(beta (M - mc)) g(lag) more aftershocks a day, where
    g is the model's decay law. They fall in a disc around its epicentre, or near an event of its
    outline: the first 256 events within 7 days, and within 1.5 rupture lengths plus `margin`.

    Parameters
    ----------
    K_r : float
        The productivity.
    h : float
        How far aftershocks fall from an event of the outline, in map units.
    a : float
        The weight of the disc; each event of the outline has weight 1.
    s : float
        The radius of the disc, in rupture lengths.
    m_r : float
        The least magnitude of a rupture.
    beta : float
        How the log of the productivity grows with magnitude.
    margin : float, optional
        In map units; by default 3 h.
    k : float or None
        The sequence's own productivity Z is gamma with mean 1 and this shape, or 1 for None. The
        likelihood takes Z = 1.
    km : float
        A kilometre in map units.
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
    FUSED: ClassVar[bool] = True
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
        """In map units."""
        return self.km * rupture_km(m)

    def reach(self, m: Host) -> Host:
        """How far from the epicentre an event can join the outline."""
        return np.asarray(REACH_IN_LENGTHS * self.length(m) + (self.margin or 0.0))


@dataclass(frozen=True)
class RuptureAftershocks(DecayingAftershocks):
    """`rate` is the model's decay law with K_r and beta. Outlines take the place of `kernel`."""

    law: Ruptures
    located: bool

    @classmethod
    def of(cls, law: Ruptures, ordinary: Aftershocks) -> "RuptureAftershocks":
        decay = ordinary.rate.updated({"K": law.K_r, "delta": law.beta})
        shared: dict[str, Any] = {
            "productivity": ordinary.productivity,
            "columns": ordinary.columns,
        }
        return cls(decay, NO_PLACES, law, ordinary.has_places, **shared)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Without places, a rupture has only its productivity."""
        return self.law.PARAMETERS[: None if self.located else 1]

    @property
    def params(self) -> dict[str, float]:
        return {p.name: getattr(self.law, p.name) for p in self.parameters}

    def bounded(self, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        step = math.sqrt(resolution[0] * resolution[1])
        return tuple(within_lengths(p, step, max(extent, 2 * step)) for p in self.parameters)

    @property
    def has_places(self) -> bool:
        return self.located

    @property
    def fused(self) -> bool:
        """The outlines' kernels take any productivity as a weight."""
        return bool(self.rate.FUSED)

    @cached_property
    def bare(self) -> DecayingAftershocks:
        """The decay law alone, with no productivity of any kind."""
        return DecayingAftershocks(self.decay.updated({"K": 1.0, "delta": 0.0}), NO_PLACES)

    @property
    def layout(self) -> tuple[Any, ...]:
        law = self.law
        return super().layout, law.m_r, law.beta, law.km, law.margin, self.located

    @property
    def key(self) -> tuple[Any, ...]:
        return super().key, self.law.h, self.law.a, self.law.s

    @property
    def factor(self) -> dict[str, float]:
        return {"K_r": self.law.K_r}

    def stacked_rate(self, values: dict[str, Host]) -> Any:
        return self.rate.stacked(values | {"K": values["K_r"], "delta": np.array([self.law.beta])})

    def triggers(self, magnitude: Any) -> Any:
        return self.law.includes(np.asarray(magnitude))

    def _mean_boost(self, magnitudes: MagnitudeLaw) -> float:
        return magnitudes._mean_boost(self.law.beta, self.law.m_r)

    @property
    def growth(self) -> str:
        return f"the ruptures' beta ({self.law.beta:.3g})"

    def report(self, catalog: Catalog) -> list[str]:
        law = self.law
        own = f"each has its own productivity, of shape k = {law.k:g}" if law.k else ""
        count = f"{law.includes(catalog.m).sum():,} of M >= {law.m_r:g}"
        margin = f"margin {law.margin:.3g}" if self.located else ""
        return ["ruptures: " + "; ".join(filter(None, [count, margin, own]))]
