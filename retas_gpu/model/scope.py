"""The days, magnitudes and region that a fitted model's rates belong to."""

from dataclasses import dataclass

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import US_PER_DAY, to_microseconds
from retas_gpu.catalog.region import Region
from retas_gpu.catalog.rounding import grid_step
from retas_gpu.catalog.selection import ASSUMED_REGION

_FEWEST_FOR_A_GRID = 30
_SECOND = 1 / 86_400
_SAME_AREA, _MOST_OF_AREA, _MOST_OF_EVENTS = 0.999, 0.8, 0.9


@dataclass(frozen=True)
class Fitted:
    """Of the catalog that a model was fitted to. One without dates is known by its first event."""

    origin_us: int | None
    first: tuple[float, float]
    start: float
    end: float
    threshold: float | None
    timezone: str | None = None

    @classmethod
    def to(cls, catalog: Catalog) -> "Fitted":
        return cls(
            *_identity(catalog), catalog.start, catalog.end, threshold_of(catalog), catalog.timezone
        )

    def days_seen(self, catalog: Catalog, days: float) -> float:
        """How many of the days that follow this catalog lie in the fit's window."""
        origin, first = _identity(catalog)
        if origin is not None and self.origin_us is not None:
            now = catalog.end + (origin - self.origin_us) / US_PER_DAY
        elif (origin, first) == (self.origin_us, self.first):
            now = catalog.end
        else:
            return 0.0
        seen = min(now + days, self.end) - max(now, self.start)
        return seen if seen > _SECOND else 0.0


def _identity(catalog: Catalog) -> tuple[int | None, tuple[float, float]]:
    origin = None if catalog.origin is None else to_microseconds("origin", catalog.origin)
    return origin, (float(catalog.t[0]), float(catalog.m[0]))


def threshold_of(catalog: Catalog) -> float | None:
    """The least magnitude before rounding: half a bin below mc. None if too few events show it."""
    if not catalog.delta_m and len(catalog.m) < _FEWEST_FOR_A_GRID:
        return None
    step = catalog.delta_m or grid_step(catalog.m - catalog.mc, (0.5, 0.2, 0.1, 0.05))
    return catalog.mc - (step or 0.0) / 2


def is_same_area(own: Region, other: Region | None) -> bool:
    return own == other or (other is not None and min(_shares(own, other)) >= _SAME_AREA)


def holds_most_events(region: Region, catalog: Catalog) -> bool:
    """Whether a catalog is of about this region, as far as a rate without places can tell."""
    if catalog.region is None or region == catalog.region:
        return True
    own = catalog.projection.project(region) if catalog.projection else region
    assert catalog.plane_region is not None
    inside = own.contains(*(a[catalog.inside] for a in catalog.places))
    covered = (
        ASSUMED_REGION in catalog.notes or _shares(own, catalog.plane_region)[0] >= _MOST_OF_AREA
    )
    return bool(covered and np.mean(inside) >= _MOST_OF_EVENTS)


def _shares(first: Region, second: Region) -> tuple[float, float]:
    """Of each region, that the other covers."""
    import shapely

    common = shapely.Polygon(first.vertices).intersection(shapely.Polygon(second.vertices)).area
    return common / first.area, common / second.area
