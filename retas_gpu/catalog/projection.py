"""The map from longitude and latitude to the plane in which the model lives."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.circle import (
    EARTH_RADIUS_KM,
    Circle,
    bearings,
    corner_azimuths,
    destinations,
)
from retas_gpu.catalog.region import Region

KM_PER_DEGREE = math.radians(EARTH_RADIUS_KM)
UNITS = ("km", "degrees")
# An edge that is straight in degrees bends on the km map; chords follow it this closely,
# as a share of the region's size.
_CHORD_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Projection:
    """Degrees as they are, or the cylindrical equal-area map true at `latitude`."""

    units: str
    longitude: float
    latitude: float

    @classmethod
    def centred_on(cls, region: Region, units: str) -> "Projection":
        if isinstance(region, Circle) and units == "km":
            return Azimuthal(units, region.longitude, region.latitude)
        west, east, south, north = region.bounds
        return cls(units, round((west + east) / 2, 9), round((south + north) / 2, 9))

    def unwrap(self, longitude: Host) -> Host:
        """The same meridians, numbered within 180° of the centre."""
        return longitude + 360 * np.round((self.longitude - longitude) / 360)

    def to_plane(self, longitude: Host, latitude: Host) -> tuple[Host, Host]:
        return self.flatten(self.unwrap(longitude), latitude)

    def flatten(self, longitude: Host, latitude: Host) -> tuple[Host, Host]:
        if self.units == "degrees":
            return longitude, latitude
        cos, sin = self._middle
        x = KM_PER_DEGREE * cos * (longitude - self.longitude)
        return x, EARTH_RADIUS_KM * (np.sin(np.radians(latitude)) - sin) / cos

    def to_globe(self, x: Host, y: Host) -> tuple[Host, Host]:
        """Longitudes come back continuous across 180°; see `wrap_longitude`."""
        if self.units == "degrees":
            return x, y
        cos, sin = self._middle
        latitude = np.degrees(np.arcsin(np.clip(y * cos / EARTH_RADIUS_KM + sin, -1, 1)))
        return self.longitude + x / (KM_PER_DEGREE * cos), latitude

    def degree_size(self) -> tuple[float, float]:
        """One degree of longitude and of latitude in map units, at the centre."""
        if self.units == "degrees":
            return 1.0, 1.0
        return KM_PER_DEGREE * self._middle[0], KM_PER_DEGREE

    def project(self, region: Region) -> Region:
        """The image of a region given in degrees."""
        ring = region.ring
        if self.units == "km" and not region.is_box:
            ring = _subdivided(region)
        west, east = region.bounds[:2]
        turns = round((self.longitude - (west + east) / 2) / 360)
        x, y = self.flatten(ring[:-1, 0] + 360 * turns, ring[:-1, 1])
        return Region(tuple(zip(x.tolist(), y.tolist(), strict=True)), region.is_box)

    def distortion(self, region: Region) -> float:
        """The largest factor by which the region's edges change a shape's aspect on this map."""
        power = 2 if self.units == "km" else 1
        ratios = [
            (max(math.cos(math.radians(latitude)), 1e-3) / self._middle[0]) ** power
            for latitude in region.bounds[2:]
        ]
        return max(max(ratio, 1 / ratio) for ratio in ratios)

    @property
    def _middle(self) -> tuple[float, float]:
        angle = math.radians(self.latitude)
        return math.cos(angle), math.sin(angle)

    def __str__(self) -> str:
        return f"{self.units} centred on {self.longitude:g}, {self.latitude:g}"


@dataclass(frozen=True)
class Azimuthal(Projection):
    """Lambert's equal-area map around a point, in km, which serves at the poles too. Meridians are
    not straight on it: `flatten` stays the cylindrical map, which has the same areas."""

    def to_plane(self, longitude: Host, latitude: Host) -> tuple[Host, Host]:
        return _on_disc(*bearings(self.longitude, self.latitude, longitude, latitude))

    def to_globe(self, x: Host, y: Host) -> tuple[Host, Host]:
        diameter = 2 * EARTH_RADIUS_KM
        km = diameter * np.arcsin(np.minimum(np.hypot(x, y) / diameter, 1.0))
        return destinations(self.longitude, self.latitude, km, np.arctan2(x, y))

    def degree_size(self) -> tuple[float, float]:
        return max(super().degree_size()[0], 1e-3), KM_PER_DEGREE

    def project(self, region: Region) -> Region:
        east, north = region.ring[:-1].T
        if isinstance(region, Circle):
            east, north = destinations(
                region.longitude, region.latitude, region.radius, corner_azimuths()
            )
        x, y = self.to_plane(east, north)
        return Region(tuple(zip(x.tolist(), y.tolist(), strict=True)))

    def distortion(self, region: Region) -> float:
        farthest = np.hypot(*self.project(region).ring.T).max()
        return float(1 / (1 - (farthest / (2 * EARTH_RADIUS_KM)) ** 2))

    def __str__(self) -> str:
        return f"azimuthal, {super().__str__()}"


def _on_disc(km: Host, azimuth: Host) -> tuple[Host, Host]:
    chord = 2 * EARTH_RADIUS_KM * np.sin(km / (2 * EARTH_RADIUS_KM))
    return chord * np.sin(azimuth), chord * np.cos(azimuth)


def wrap_longitude(longitude: Host) -> Host:
    """Longitudes in -180..180, leaving those already there untouched."""
    return longitude - 360 * np.round(longitude / 360)


def _subdivided(region: Region) -> Host:
    west, east, south, north = region.bounds
    tolerance = _CHORD_TOLERANCE * math.radians(max(east - west, north - south))
    ring = region.ring
    points = []
    for start, stop in pairwise(ring):
        steepest = math.radians(min(max(abs(start[1]), abs(stop[1])), 89))
        sag = math.tan(steepest) * math.radians(stop[1] - start[1]) ** 2 / 8
        pieces = 1 if start[0] == stop[0] else max(1, math.ceil(math.sqrt(sag / tolerance)))
        points.append(np.linspace(start, stop, pieces, endpoint=False))
    return np.concatenate([*points, ring[:1]])
