"""Events as times, places and sizes, to be compared with those of another list."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.circle import EARTH_RADIUS_KM
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.rounding import clock_resolution


@dataclass(frozen=True)
class Sightings:
    """The rows that have a time and a magnitude, in time order; `rows` are their positions."""

    rows: Host
    seconds: Host
    m: Host
    # In km from the Earth's centre; NaN without a place.
    points: Host
    # The step to which the times were written, in seconds.
    tick: float

    @classmethod
    def of(cls, events: pd.DataFrame) -> "Sightings":
        rows = np.flatnonzero(events["time"].notna() & events["magnitude"].notna())
        stamps = microseconds_of(events["time"])
        rows = rows[np.argsort(stamps[rows], kind="stable")]
        places = events.reindex(columns=["longitude", "latitude"]).to_numpy(dtype=float)[rows]
        tick = clock_resolution(stamps[rows]) / 1e6 if rows.size else 0.0
        m = events["magnitude"].to_numpy()[rows]
        return cls(rows, stamps[rows] / 1e6, m, points_on_globe(*places.T), tick)

    def km_to(self, other: "Sightings", own: Host, theirs: Host) -> Host:
        """0 where a place is not known."""
        return np.nan_to_num(np.linalg.norm(self.points[own] - other.points[theirs], axis=-1))


def points_on_globe(longitude: Host, latitude: Host) -> Host:
    east, north = np.radians(longitude), np.radians(latitude)
    unit = np.cos(east) * np.cos(north), np.sin(east) * np.cos(north), np.sin(north)
    return np.asarray(EARTH_RADIUS_KM * np.column_stack(unit))


def described(event: pd.Series) -> str:
    when = f" of {event['time'].isoformat(sep=' ')[:16]}" if pd.notna(event["time"]) else ""
    located = pd.notna(event.get("longitude")) and pd.notna(event.get("latitude"))
    where = f" at {event['longitude']:.2f}, {event['latitude']:.2f}" if located else ""
    return f"M {event['magnitude']:.3g}{when}{where}"


def largest_of(events: pd.DataFrame) -> str:
    return described(events.iloc[int(np.nanargmax(events["magnitude"]))])
