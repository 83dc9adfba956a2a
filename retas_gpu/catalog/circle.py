"""A circle on the globe, as a region."""

import math
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.region import Region

EARTH_RADIUS_KM = 6371.0
_CORNERS = 48


@dataclass(frozen=True, kw_only=True)
class Circle(Region):
    """All that lies within `radius` km of a point. `vertices` only outline it, in degrees."""

    longitude: float
    latitude: float
    radius: float

    @classmethod
    def around(cls, longitude: float, latitude: float, radius: float) -> "Circle":
        east, north = destinations(longitude, latitude, radius, corner_azimuths())
        vertices = list(zip(east.tolist(), north.tolist(), strict=True))
        if math.degrees(radius / EARTH_RADIUS_KM) >= 90 - abs(latitude):
            # Around a pole it takes in every meridian.
            vertices, pole = sorted(vertices), math.copysign(90.0, latitude)
            seam = vertices[0][1]
            vertices += [(longitude + 180, seam), (longitude + 180, pole)]
            vertices += [(longitude - 180, pole), (longitude - 180, seam)]
        return cls(tuple(vertices), longitude=longitude, latitude=latitude, radius=radius)

    def on_globe(self) -> "Circle":
        return self

    def km_from_centre(self, longitude: Host, latitude: Host) -> Host:
        return bearings(self.longitude, self.latitude, longitude, latitude)[0]

    def contains(self, x: Host, y: Host) -> Host:
        return np.asarray(self.km_from_centre(x, y) <= self.radius)

    def __str__(self) -> str:
        return f"circle of {self.radius:.4g} km around {self.longitude:g}, {self.latitude:g}"


def corner_azimuths() -> Host:
    return (np.arange(_CORNERS) + 0.5) * 2 * math.pi / _CORNERS


def bearings(longitude: float, latitude: float, east: Host, north: Host) -> tuple[Host, Host]:
    """From a point to others: the km along a great circle, and radians clockwise from north."""
    turn, there, here = np.radians(east - longitude), np.radians(north), math.radians(latitude)
    along = np.cos(there) * np.cos(turn)
    right = np.cos(there) * np.sin(turn)
    ahead = math.cos(here) * np.sin(there) - math.sin(here) * along
    up = math.sin(here) * np.sin(there) + math.cos(here) * along
    return EARTH_RADIUS_KM * np.arctan2(np.hypot(right, ahead), up), np.arctan2(right, ahead)


def destinations(
    longitude: float, latitude: float, km: Host | float, azimuth: Host
) -> tuple[Host, Host]:
    """The inverse of `bearings`, with longitudes within 180° of the point's."""
    angle, here = km / EARTH_RADIUS_KM, math.radians(latitude)
    right, ahead = np.sin(angle) * np.sin(azimuth), np.sin(angle) * np.cos(azimuth)
    along = math.cos(here) * np.cos(angle) - math.sin(here) * ahead
    height = math.sin(here) * np.cos(angle) + math.cos(here) * ahead
    return (
        longitude + np.degrees(np.arctan2(right, along)),
        np.degrees(np.arctan2(height, np.hypot(right, along))),
    )
