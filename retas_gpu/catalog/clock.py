"""Between UTC times and days since an origin. Microseconds reach far before 1678."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.zones import clock_change, localized
from retas_gpu.errors import InputError

US_PER_DAY = 86_400_000_000


def to_microseconds(name: str, value: Any, zone: datetime.tzinfo | None = None) -> int:
    """A date given as an option; one without an offset is in `zone`, or else UTC."""
    stamp = timestamp_of(name, value)
    if zone and not stamp.tzinfo:
        # Where clocks change at midnight, a date still means the start of its day.
        stamp, clock = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward"), stamp
        if clock != clock.normalize() and localized(pd.DatetimeIndex([clock]), zone).hasnans:
            raise InputError(f"{name}: {clock_change(clock, zone)}, so give its offset.")
    return int(stamp.asm8.view("int64"))


def timestamp_of(name: str, value: Any) -> pd.Timestamp:
    year_first = isinstance(value, str) and re.match(r"\s*\d{4}", value)
    try:
        if year_first or isinstance(value, datetime.date | np.datetime64):
            stamp = pd.Timestamp(value)
            if stamp is not pd.NaT:
                return stamp.as_unit("us")
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a date like 1997-01-31 or 1997-01-31T12:00, not {value!r}.")


def utc_times(microseconds: Host) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.asarray(microseconds).astype("datetime64[us]")).tz_localize("UTC")


def utc_time(microseconds: int) -> pd.Timestamp:
    return utc_times(np.array([microseconds]))[0]


def microseconds_of(times: Any) -> Host:
    """Integer microseconds since 1970 of zone-aware times."""
    return np.asarray(pd.DatetimeIndex(times).as_unit("us").asi8)


def times_from_days(origin: pd.Timestamp, days: Host) -> pd.DatetimeIndex:
    if len(days) and np.max(days) > 1e8:
        raise InputError(
            "These times lie over 270,000 years ahead and have no date: use fewer days."
        )
    offset = np.round(np.asarray(days) * US_PER_DAY).astype(np.int64)
    return utc_times(to_microseconds("origin", origin) + offset)


def format_time(time: pd.Timestamp) -> str:
    return str(time.isoformat(sep=" ")[:19].removesuffix(" 00:00:00"))
