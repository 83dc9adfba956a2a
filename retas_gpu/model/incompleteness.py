"""Small events that a network misses, and what follows from them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.part import Part

DEFAULT_G = 4.0
_LARGEST_G = 20.0


@dataclass(frozen=True)
class MissedEvents(Part):
    """A factor on the share of events that are recorded. A fit settles it before it climbs."""

    FUSED: ClassVar[bool] = True

    def _observed(self, catalog: Catalog) -> Catalog:
        """Scoring those events that it takes as recorded."""
        return catalog.with_incompleteness(None)


@dataclass(frozen=True)
class BlindTime(MissedEvents):
    """For some `days` after each event, a network records only this `share` of aftershocks."""

    days: float
    share: float

    NAME: ClassVar[str] = "blind time"

    def report(self) -> list[str]:
        return [
            f"blind time: for {self.days * 86400:.2g} s after an event, "
            f"{self.share:.1%} of aftershocks are recorded"
        ] * bool(self.days)


@dataclass(frozen=True)
class ShortTermIncompleteness(MissedEvents):
    """Small events that are missed just after a large one. They trigger, but are not scored.

    Parameters
    ----------
    G : float
        A day after an event of magnitude M, the catalog is complete from M - G, and ten times as
        soon, from 0.75 higher.
    """

    G: float = DEFAULT_G

    NAME: ClassVar[str] = "short-term incompleteness"

    def __post_init__(self) -> None:
        object.__setattr__(self, "G", require_number("G", self.G, 0))
        if self.G > _LARGEST_G:
            raise InputError(f"G must be at most {_LARGEST_G:g}, not {self.G:g}: about 4 is usual.")

    def _observed(self, catalog: Catalog) -> Catalog:
        return catalog.with_incompleteness(self.G)

    def report(self, unscored: int) -> list[str]:
        return [
            f"short-term incompleteness: G = {self.G:g}; "
            f"{unscored:,} events below mc(t) were not scored"
        ]


@dataclass(frozen=True)
class Orphans:
    """Aftershocks of unrecorded events look like main-shocks. Where a history of mc has
    `levels[k]`, they multiply the rate of those by `factors[k]`."""

    levels: tuple[float, ...]
    factors: tuple[float, ...]

    def __post_init__(self) -> None:
        pairs = sorted(zip(self.levels, self.factors, strict=True))
        object.__setattr__(self, "levels", tuple(require_number("level", a) for a, _ in pairs))
        object.__setattr__(self, "factors", tuple(require_number("factor", b, 0) for _, b in pairs))

    def at(self, levels: Host) -> Host:
        return np.asarray(np.interp(levels, self.levels, self.factors))

    def report(self) -> list[str]:
        pairs = list(zip(self.levels, self.factors, strict=True))[1:]
        factors = ", ".join(f"{factor:.3g} at mc {level:g}" for level, factor in pairs)
        return [f"aftershocks of unrecorded events raise the main-shock rate by {factors}"]
