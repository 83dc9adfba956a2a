"""An event by its id, and all that a service has on its sequence and its place."""

import time
from typing import Any

import pandas as pd

from retas_gpu.catalog.circle import Circle
from retas_gpu.catalog.clock import to_microseconds, utc_time
from retas_gpu.catalog.readers.skipped import NoEventsError
from retas_gpu.catalog.sightings import described
from retas_gpu.errors import InputError, require_number
from retas_gpu.interface.download.fetch import fetch_catalog, fetch_event
from retas_gpu.tasks.aftershocks.local_mc import least_useful_mc
from retas_gpu.tasks.aftershocks.sequence import (
    HISTORY_YEARS,
    checked_radius,
    is_given,
    usual_radius,
)

# Magnitudes this far below mc are fetched too: some round up to it, and they show if it holds.
_BELOW_GIVEN, _BELOW_CHOSEN = 0.1, 0.3
_ENOUGH_EARLIER = 20_000
_YEAR, _SECOND = pd.Timedelta(days=365.25), pd.Timedelta(seconds=1)


def fetch_around(
    service: str, event_id: Any, now: Any, mc: Any, radius: Any, progress: bool
) -> tuple[pd.DataFrame, pd.Timestamp, pd.Timestamp]:
    """The events, the time of the one with that id, and until when they were fetched."""
    if event_id is None:
        raise InputError("A service needs an event's id: give one, or a catalog file instead.")
    end = utc_time(time.time_ns() // 1000 if now is None else to_microseconds("now", now))
    own = fetch_event(service, str(event_id).strip())
    event = own.iloc[0]
    if end < event["time"]:
        raise InputError(
            f"now ({now}) is before the event, the {described(event)}: give a later one."
        )
    least = least_useful_mc(event["magnitude"]) - _BELOW_CHOSEN
    if is_given(mc):
        least = require_number("mc", mc) - _BELOW_GIVEN

    def fetched(reach: float, start: pd.Timestamp, end: pd.Timestamp) -> list[pd.DataFrame]:
        circle = Circle.around(event["longitude"], event["latitude"], reach)
        asked = {"start": start, "end": end, "min_magnitude": round(least, 2)}
        try:
            return [fetch_catalog(service, region=circle, progress=progress, **asked)]
        except NoEventsError:
            return []

    def needed(magnitude: float) -> float:
        usual = usual_radius(magnitude)
        return usual + (usual if radius is None else checked_radius(radius))

    first, reach = event["time"] - _YEAR, needed(event["magnitude"])
    window = first, max(end, event["time"] + _SECOND)
    parts = fetched(reach, *window)
    # A larger event nearby may turn out to be the mainshock, and need a wider circle.
    if parts and (wider := needed(parts[0]["magnitude"].max())) > 1.5 * reach:
        parts = fetched(reach := wider, *window)
    before = sum(int((part["time"] < event["time"]).sum()) for part in parts)
    if (years := min(HISTORY_YEARS, _ENOUGH_EARLIER / (before + 1))) > 1:
        parts = fetched(reach, event["time"] - years * _YEAR, first) + parts
    events = pd.concat(parts or [own], ignore_index=True)
    # A service may know an event by its id before its searches find it.
    if not ((events["time"] - event["time"]).abs() <= _SECOND).any():
        events = pd.concat([events, own], ignore_index=True)
    return events, event["time"], end
