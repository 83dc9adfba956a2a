"""Which row of a catalog is meant: by its id, by its time, or the largest of late."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.catalog.clock import (
    US_PER_DAY,
    format_time,
    microseconds_of,
    timestamp_of,
    to_microseconds,
    utc_time,
)
from retas_gpu.catalog.sightings import described, largest_of
from retas_gpu.catalog.versions import bare_ids_of, ids_of
from retas_gpu.errors import InputError

LATE_DAYS = 30
_SECOND = 10**6


def find_event(
    rows: pd.DataFrame, event: Any, now: int, zone: datetime.tzinfo | None
) -> tuple[pd.Series, str]:
    """Of usable rows. Also says how it was found."""
    stamps = microseconds_of(rows["time"])
    if event is None:
        late = rows[(stamps < now) & (stamps >= now - LATE_DAYS * US_PER_DAY)]
        if not len(late):
            raise InputError(
                f"The catalog has no event in the {LATE_DAYS} days before "
                f"{format_time(utc_time(now))}: give an event's id or time."
            )
        return _largest(late), f"the largest of the last {LATE_DAYS} days"
    text = str(event).strip()
    for ids in (ids_of, bare_ids_of) if "event_id" in rows and not _is_date(event) else ():
        if text and len(named := rows[ids(rows).str.lower() == text.lower()]):
            if np.ptp(microseconds_of(named["time"])) > 60 * _SECOND:
                raise InputError(f"{len(named)} events have the id {text}: give a time instead.")
            return _largest(named), f"id {text}"
    if not (_is_date(event) or re.match(r"\d{4}[-/]\d", text)):
        kind = "id" if "event_id" in rows else "id, as it has no ids"
        raise InputError(
            f"No earthquake in the catalog has {text!r} as its {kind}: check it, or give the "
            f"event's time. The largest is the {largest_of(rows)}."
        )
    lags = stamps - to_microseconds("event", event, zone)
    windows = [np.abs(lags) <= _SECOND, np.abs(lags) <= 60 * _SECOND]
    if (given := timestamp_of("event", event)) == given.normalize() and ":" not in text:
        windows = [(lags >= 0) & (lags < US_PER_DAY)]
    for within in (within for within in windows if within.any()):
        how = "by its time" if within.sum() == 1 else "the largest at that time"
        return _largest(rows[within]), how
    raise InputError(
        f"No earthquake in the catalog is at {text}: check the time and its zone. The nearest is "
        f"the {described(rows.iloc[int(np.abs(lags).argmin())])}."
    )


def _is_date(event: Any) -> bool:
    return isinstance(event, datetime.date | np.datetime64)


def _largest(rows: pd.DataFrame) -> pd.Series:
    return rows.iloc[int(rows["magnitude"].to_numpy().argmax())]
