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
from retas_gpu.tasks.aftershocks.event import LATE_DAYS
from retas_gpu.tasks.aftershocks.sequence import (
    HISTORY_YEARS,
    checked_radius,
    least_useful_mc,
    usual_radius,
)

# Magnitudes this far below mc are fetched too: some round up to it, and they show if it holds.
_BELOW_GIVEN, _BELOW_CHOSEN = 0.1, 0.3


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
    usual = usual_radius(event["magnitude"])
    reach = usual + (usual if radius is None else checked_radius(radius))
    least = least_useful_mc(event["magnitude"]) - _BELOW_CHOSEN
    if mc is not None and str(mc).lower() != "auto":
        least = require_number("mc", mc) - _BELOW_GIVEN
    start = event["time"] - pd.Timedelta(days=HISTORY_YEARS * 365.25 + LATE_DAYS)
    try:
        events = fetch_catalog(
            service,
            start=start,
            end=max(end, event["time"] + pd.Timedelta(seconds=1)),
            region=Circle.around(event["longitude"], event["latitude"], reach),
            min_magnitude=round(least, 2),
            progress=progress,
        )
    except NoEventsError:
        events = own
    # A service may know an event by its id before its searches find it.
    if not ((events["time"] - event["time"]).abs() <= pd.Timedelta(seconds=1)).any():
        events = pd.concat([events, own], ignore_index=True)
    return events, event["time"], end
