"""Times as files write them. Nothing is guessed: see `resolve_times`."""

import calendar
import datetime
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import zones
from retas_gpu.catalog.clock import US_PER_DAY, microseconds_of, utc_times
from retas_gpu.catalog.readers.cells import MISSING, Cells
from retas_gpu.errors import InputError

NOT_A_TIME = np.iinfo(np.int64).min
_IMPOSSIBLE = NOT_A_TIME + 1
READING = np.dtype([("month_first", np.int64), ("day_first", np.int64), ("zone", "S5")])
"""One cell under both orders of day and month, and the abbreviation of its zone. A stated offset
is already taken out."""
_UTC = "utc"

_STRICT_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9:]{5}(?:\.[0-9]{1,6})?Z?")
_ZONE = rf"{zones.ZONE}\s*\(?(?P<abbreviation>{zones.ABBREVIATION})?\)?"
_SECONDS = r"(?P<s>\d\d?(?:[.,]\d*)?)"
_SEPARATED = re.compile(
    r"(?:[a-z]{3,9},\s+)?(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d\d?|[a-z]{3,9})[-/., ]+"
    rf"(?P<c>\d{{1,4}})\.?(?:[t_, ]+(?P<h>\d\d?)(?:: ?| )(?P<m>\d\d?)"
    rf"(?:(?:: ?| ){_SECONDS})?\s*(?P<half>[ap]m)?{_ZONE}|z)?"
)
_COMPACT = re.compile(
    r"(?P<a>[12]\d{3})(?P<b>\d\d)(?P<c>\d\d)"
    rf"(?:(?:[t_ ]|(?=\d{{6}}|\d{{4}}$))(?P<h>\d\d):?(?P<m>\d\d)"
    rf"(?::?{_SECONDS})?(?P<half>){_ZONE})?"
)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_CHARACTERS = str.maketrans("年月日時时分秒", "-- ::: ")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class TimeOptions:
    timezone: datetime.tzinfo | None = None
    dayfirst: bool | None = None
    # For times that are plain numbers.
    unit: str | None = None
    origin: pd.Timestamp | None = None


def parse_times(cells: Cells) -> Host:
    """A `READING` for every cell."""
    if all(map(_STRICT_ISO.fullmatch, cells.text)):
        try:
            stamps = np.array([cell.rstrip("Z") for cell in cells.text], dtype="datetime64[us]")
            return unambiguous(stamps.view(np.int64), [cell[-1] == "Z" for cell in cells.text])
        except ValueError:
            pass  # second 60, hour 24 or a real fault, which the general parser tells apart
    return np.array([_reading(cells, i) for i in range(len(cells.text))], dtype=READING)


def from_decimal_years(years: Host, cells: Cells) -> Host:
    for bad in np.flatnonzero((years < 1) | (years >= 10_000)).tolist():
        cells.reject(bad, "is not a decimal year: mend it")
        years[bad] = np.nan
    whole = np.nan_to_num(np.floor(years), nan=1970).astype(np.int64)
    first = (whole - 1970).astype("datetime64[Y]").astype("datetime64[us]").view(np.int64)
    length = (365 + np.vectorize(calendar.isleap, otypes=[bool])(whole)) * US_PER_DAY
    stamps = first + np.round(np.nan_to_num(years - whole) * length).astype(np.int64)
    return unambiguous(np.where(np.isnan(years), NOT_A_TIME, stamps), False)


def unambiguous(stamps: Host, zoned: list[bool] | bool) -> Host:
    readings = np.empty(len(stamps), READING)
    readings["month_first"] = readings["day_first"] = stamps
    readings["zone"] = np.where(zoned, _UTC.encode(), b"")
    return readings


def is_time(text: str) -> bool:
    return not isinstance(_parsed(text), str)


def all_at_midnight(readings: Host) -> bool:
    stamps = np.maximum(readings["month_first"], readings["day_first"])
    return not (stamps[stamps != NOT_A_TIME] % US_PER_DAY).any()


def _reading(cells: Cells, index: int) -> tuple[int, int, str]:
    found = _parsed(cells.text[index])
    if isinstance(found, str):
        cells.reject(index, found, instead="time=HEADER,date=HEADER")
        return NOT_A_TIME, NOT_A_TIME, ""
    return found


def _parsed(text: str) -> tuple[int, int, str] | str:
    """A `READING`, or what is wrong with the text."""
    text = " ".join(text.lower().split()).lstrip("'")
    if text in MISSING:
        return NOT_A_TIME, NOT_A_TIME, ""
    if not text.isascii():
        text = " ".join(text.translate(_CHARACTERS).split()).rstrip(":")
    match = _SEPARATED.fullmatch(text) or _COMPACT.fullmatch(text)
    if not match:
        return "is not a date and time like 2016-02-01T13:05:00: mend it"
    if len(match["a"]) != 4 and len(match["c"]) != 4:
        return "has no four-digit year: save the file with full years"
    clock = _clock_microseconds(match)
    if clock is None:
        return "has an impossible clock time: mend it"
    days = _day_numbers(match["a"], match["b"], match["c"])
    if days == (None, None):
        return "is not a date in the calendar: mend it"
    month_first, day_first = (_IMPOSSIBLE if d is None else d * US_PER_DAY + clock for d in days)
    return (
        month_first,
        day_first,
        _UTC if match["utc"] or match["sign"] else match["abbreviation"] or "",
    )


def _clock_microseconds(match: re.Match[str]) -> int | None:
    hour, minute = int(match["h"] or 0), int(match["m"] or 0)
    second = float((match["s"] or "0").replace(",", "."))
    offset = zones.offset_minutes(match)
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61 or abs(offset) > 900:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    return (hour * 60 + minute - offset) * 60_000_000 + round(second * 1e6)


def _day_numbers(a: str, b: str, c: str) -> tuple[int | None, int | None]:
    """Days since 1970 if the month comes first, and if the day does."""
    if a.isdigit() and len(a) == 4:
        day = _day_number(a, b, c)
        return day, day
    month_first, day_first = _day_number(c, a, b), _day_number(c, b, a)
    if a.isalpha():
        return month_first, month_first
    if b.isalpha():
        return day_first, day_first
    return month_first, day_first


def _day_number(year: str, month: str, day: str) -> int | None:
    try:
        return (
            datetime.date(int(year), _MONTHS.get(month) or int(month), int(day)).toordinal()
            - _EPOCH
        )
    except ValueError:
        return None


class Resolved(NamedTuple):
    """`unmarked` if the times state no zone and none was given, so that they were taken as UTC."""

    times: pd.DatetimeIndex
    unmarked: bool


def resolve_times(readings: Host, rows: Cells, options: TimeOptions) -> Resolved:
    """Settle the order of day and month for a whole file, and convert to UTC."""
    stamps = readings[_date_order(readings, rows, options.dayfirst)].copy()
    local = np.flatnonzero((readings["zone"] != _UTC.encode()) & (stamps != NOT_A_TIME))
    names = [name.decode() for name in np.unique(readings["zone"][local])]
    for name in names:
        own = local[readings["zone"][local] == name.encode()]
        clock, zone = pd.DatetimeIndex(stamps[own].view("datetime64[us]")), options.timezone
        if name and not (zone := zones.abbreviated(name, names, zone, clock[0].year)):
            raise InputError(
                f"{rows.place(own[0])}: {name.upper()} does not name one time zone. Give the zone "
                "with --timezone, like Asia/Kolkata or +05:30 (timezone= of read_catalog)."
            )
        if zone is None:
            continue
        if (utc := zones.localized(clock, zone)).hasnans:
            first = utc.isna().argmax()
            raise InputError(
                f"{rows.place(own[first])}: {zones.clock_change(clock[first], zone)}; write its "
                "offset in the file, or give a fixed --timezone like +01:00."
            )
        stamps[own] = microseconds_of(utc)
    return Resolved(utc_times(stamps), "" in names and options.timezone is None)


def _date_order(readings: Host, rows: Cells, dayfirst: bool | None) -> str:
    not_month_first = np.flatnonzero(readings["month_first"] == _IMPOSSIBLE)
    not_day_first = np.flatnonzero(readings["day_first"] == _IMPOSSIBLE)
    if not_month_first.size and not_day_first.size:
        raise InputError(
            f"{rows.place(not_month_first[0])} has the day first but {rows.line_word} "
            f"{rows.lines[not_day_first[0]]} has the month first: write all dates one way."
        )
    if not_month_first.size or not_day_first.size:
        proof = not_month_first if not_month_first.size else not_day_first
        if dayfirst is not None and dayfirst != bool(not_month_first.size):
            raise InputError(
                f"{rows.place(proof[0])} cannot have the {'day' if dayfirst else 'month'} first: "
                "leave out --dayfirst and --monthfirst."
            )
        dayfirst = bool(not_month_first.size)
    differing = np.flatnonzero(readings["month_first"] != readings["day_first"])
    if dayfirst is None and differing.size:
        raise InputError(
            f"{rows.place(differing[0])}: the dates are ambiguous, as all read both day first and "
            "month first; give --dayfirst or --monthfirst (dayfirst=True or False in Python)."
        )
    return "day_first" if dayfirst else "month_first"
