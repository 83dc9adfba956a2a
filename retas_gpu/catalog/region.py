"""Boxes and polygons, on the globe or in a plane."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog import geojson
from retas_gpu.catalog.limits import MAX_VERTICES
from retas_gpu.errors import InputError, require_number

# Past this width, west > east is far more often a slip than a box across 180°.
_WIDEST_WRAPPED_BOX = 270.0
_EDGE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Region:
    """The study region S. Build one with `Region.box` or `Region.polygon`.

    Attributes
    ----------
    vertices : tuple of pairs
        Its corners, in degrees or plane coordinates.
    is_box : bool
        Whether it came from `Region.box`.
    """

    vertices: tuple[tuple[float, float], ...]
    is_box: bool = False

    @classmethod
    def box(cls, west: float, east: float, south: float, north: float) -> "Region":
        """A box; across 180°, `176, 188` and `176, -172` are the same.

        Parameters
        ----------
        west, east, south, north : float
            Its edges, in degrees or plane coordinates.

        Examples
        --------
        >>> rg.Region.box(176, -172, -40, -30).bounds
        (176.0, 188.0, -40.0, -30.0)
        """
        west, east = require_number("west", west), require_number("east", east)
        south, north = require_number("south", south), require_number("north", north)
        if east < west and 0 < east + 360 - west <= _WIDEST_WRAPPED_BOX:
            east += 360
        if east <= west:
            raise InputError(
                f"The region's west edge ({west:g}) is not west of its east edge ({east:g}): "
                f"give west, east, south, north, or write {east + 360:g} to go round the globe."
            )
        if north <= south:
            raise InputError(
                f"The region's south edge ({south:g}) is not south of its north edge "
                f"({north:g}): give west, east, south, north."
            )
        return cls(((west, south), (east, south), (east, north), (west, north)), is_box=True)

    @classmethod
    def polygon(cls, vertices: Any) -> "Region":
        """A polygon that does not cross itself.

        Parameters
        ----------
        vertices : list of pairs, GeoJSON object or path
            Longitudes and latitudes, or plane coordinates; or a file that holds them.
        """
        if isinstance(vertices, str | PathLike):
            vertices = geojson.read_outline(vertices)
        vertices = getattr(vertices, "__geo_interface__", vertices)
        if isinstance(vertices, dict):
            vertices = geojson.outer_ring(vertices)
        ring = _clean_ring(vertices)
        if not _is_simple(ring):
            _require_simple(_unwrapped(ring) if _could_be_degrees(ring) else ring)
        return cls._from_ring(ring)

    @classmethod
    def _from_ring(cls, ring: Host) -> "Region":
        return cls(tuple((x, y) for x, y in ring.tolist()))

    def on_globe(self) -> "Region":
        """This region read as longitudes and latitudes, in one piece across 180°."""
        west, east, south, north = self.bounds
        if south < -90 or north > 90:
            raise InputError(
                f"The region's latitudes run from {south:g} to {north:g}, outside -90 to 90: "
                "latitude and longitude look swapped, so give longitudes first."
            )
        if east - west > 360 or west < -360 or east > 540:
            raise InputError(
                f"The region's longitudes run from {west:g} to {east:g}, "
                "more than once round the globe: give them in degrees."
            )
        if self.is_box:
            return self
        ring = _unwrapped(np.array(self.vertices))
        _require_simple(ring)
        return self._from_ring(ring)

    def in_plane(self) -> "Region":
        """This region read as plane coordinates, where nothing wraps."""
        if not self.is_box:
            _require_simple(np.array(self.vertices))
        return self

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, east, south, north."""
        x, y = zip(*self.vertices, strict=True)
        return min(x), max(x), min(y), max(y)

    @property
    def area(self) -> float:
        """In the square of its own coordinates."""
        return abs(_signed_area(np.array(self.vertices)))

    @property
    def ring(self) -> Host:
        """The vertices anticlockwise, with the first repeated at the end."""
        ring = np.array(self.vertices)
        if _signed_area(ring) < 0:
            ring = ring[::-1]
        return np.concatenate([ring, ring[:1]])

    def distance(self, x: Host, y: Host) -> Host:
        """How far each point is from the region; 0 inside."""
        if self.is_box:
            west, east, south, north = self.bounds
            return np.hypot(x - np.clip(x, west, east), y - np.clip(y, south, north))
        import shapely

        outline = shapely.Polygon(self.vertices)
        outside = ~shapely.intersects_xy(outline, x, y)
        distance = np.zeros(np.shape(x))
        distance[outside] = shapely.distance(outline, shapely.points(x[outside], y[outside]))
        return distance

    def contains(self, x: Host, y: Host) -> Host:
        """Which points are inside or on the edge, allowing for floating-point error.

        Parameters
        ----------
        x, y : numpy.ndarray
            In the region's own coordinates.
        """
        west, east, south, north = self.bounds
        margin = _EDGE_TOLERANCE * max(east - west, north - south)
        if self.is_box:
            return self.distance(x, y) <= margin
        import shapely

        outline = shapely.Polygon(self.vertices).buffer(margin, join_style="mitre")
        return np.asarray(shapely.intersects_xy(outline, x, y))

    def __str__(self) -> str:
        west, east, south, north = self.bounds
        extent = f"{west:g} to {east:g}, {south:g} to {north:g}"
        if self.is_box:
            return f"box {extent}"
        return f"polygon of {len(self.vertices)} vertices within {extent}"


def require_region(region: Any) -> Region:
    if not isinstance(region, Region):
        raise InputError(
            f"region must come from Region.box(west, east, south, north) or "
            f"Region.polygon(vertices), not be a {type(region).__name__}."
        )
    return region


def _clean_ring(vertices: Any) -> Host:
    try:
        ring = np.array(vertices, dtype=float)
    except (TypeError, ValueError):
        ring = np.empty(0)
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise InputError("A polygon needs a list of finite (longitude, latitude) or (x, y) pairs.")
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)]
    if len(ring) < 3:
        raise InputError("A polygon needs at least 3 distinct vertices.")
    if len(ring) > MAX_VERTICES:
        raise InputError(
            f"The polygon has {len(ring):,} vertices and the limit is {MAX_VERTICES:,}: "
            "simplify it."
        )
    return ring


def _signed_area(ring: Host) -> float:
    x, y = (ring - ring[0]).T
    return float(np.sum(x[:-1] * y[1:] - y[:-1] * x[1:]) / 2)


def _could_be_degrees(ring: Host) -> bool:
    return bool((np.abs(ring) <= (360, 90)).all())


def _unwrapped(ring: Host) -> Host:
    """Let every edge take the shorter way round, unless the ring spans the whole globe."""
    steps = np.diff(ring[:, 0], append=ring[0, 0])
    turns = np.where(np.abs(steps) == 360, 0, np.round(steps / 360))
    if turns.sum() != 0:
        return ring
    shift = -360 * np.concatenate([[0], np.cumsum(turns[:-1])])
    return np.column_stack([ring[:, 0] + shift - shift.min(), ring[:, 1]])


def _is_simple(ring: Host) -> bool:
    import shapely

    return bool(shapely.Polygon(ring).is_valid)


def _require_simple(ring: Host) -> None:
    import shapely

    if not _is_simple(ring):
        reason = shapely.is_valid_reason(shapely.Polygon(ring))
        raise InputError(
            f"The polygon crosses itself or has no area ({reason}): "
            "list its vertices in order along the outline."
        )
