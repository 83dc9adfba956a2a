"""A made-up sequence anywhere on the globe, drawn without the package."""

import numpy as np
import pandas as pd

MOMENT = pd.Timestamp("2020-03-01 12:00:00", tz="UTC")
MAIN_ID = "xx0main"


def after(days):
    return MOMENT + pd.Timedelta(days=days)


def unit_vectors(longitude, latitude):
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def km_between(first, second):
    chord = np.linalg.norm(unit_vectors(*first) - unit_vectors(*second), axis=-1)
    return 2 * 6371 * np.arcsin(chord / 2)


def sequence(place=(23.0, 38.0), aftershocks=150, earlier=120, years=10, days=10, seed=1):
    """An M 6.5, its direct aftershocks of M >= 3 along a line, and steady earlier events."""
    rng = np.random.default_rng(seed)
    lags = 0.02 * ((1 + days / 0.02) ** rng.random(aftershocks) - 1)
    t = np.r_[-365.25 * years * rng.random(earlier), 0.0, lags]
    x = np.r_[rng.uniform(-55, 55, earlier), 0.0, rng.uniform(-8, 22, aftershocks)]
    y = np.r_[rng.uniform(-55, 55, earlier), 0.0, rng.normal(0, 2, aftershocks)]
    m = np.minimum(2.95 + rng.exponential(1 / 2.4, len(t)), 5.6).round(1)
    m[earlier] = 6.5
    up, east = unit_vectors(*place), unit_vectors(place[0] + 90, 0.0)
    points = up + (np.outer(x, east) + np.outer(y, np.cross(up, east))) / 6371
    events = pd.DataFrame(
        {
            "time": (MOMENT + pd.to_timedelta(t, "D")).round("ms"),
            "longitude": np.degrees(np.arctan2(points[:, 1], points[:, 0])),
            "latitude": np.degrees(np.arctan2(points[:, 2], np.hypot(*points[:, :2].T))),
            "depth": 10.0,
            "magnitude": m,
            "event_id": [MAIN_ID if k == earlier else f"xx{k:05}" for k in range(len(t))],
        }
    )
    return events.sort_values("time", ignore_index=True)


def with_event(events, days, magnitude, **columns):
    """One more, beside the mainshock."""
    row = events[events["event_id"] == MAIN_ID].assign(
        time=after(days).round("ms"), magnitude=magnitude, event_id=f"xx{days}"
    )
    row = row.assign(latitude=row["latitude"] - 0.02).assign(**columns)
    return pd.concat([events, row]).sort_values("time", ignore_index=True)
