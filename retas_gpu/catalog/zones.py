"""Time zones: their names, their abbreviations, and local clock times in UTC."""

import datetime
import re
import zoneinfo
from collections.abc import Collection

import pandas as pd

from retas_gpu.errors import InputError

OFFSET = r"(?P<sign>[+-])(?P<zone_h>\d{1,2})(?::?(?P<zone_m>\d\d))?"
ZONE = rf"\s*(?P<utc>z|utc|gmt|ut)?\s*(?:{OFFSET})?"
JAPAN = "+09:00"
# Hours east of Greenwich. An abbreviation that is listed twice needs more to settle it.
_ABBREVIATIONS = {
    -10: "hst",
    -9: "akst",
    -8: "akdt pst",
    -7: "pdt mst",
    -6: "mdt cst",
    -5: "cdt est cot pet cst",
    -4: "edt ast clt cdt",
    -3: "art brt clst",
    0: "utc gmt wet",
    1: "cet west bst ist",
    2: "cest eet sast ist",
    3: "eest msk trt eat ast",
    3.5: "irst",
    5: "pkt",
    5.5: "ist",
    5.75: "npt",
    6: "bst",
    7: "wib ict",
    8: "awst hkt sgt pht myt wita pst cst mst",
    9: "jst kst wit",
    9.5: "acst",
    10: "aest est",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_HOURS = {
    name: [hours for hours, listed in _ABBREVIATIONS.items() if name in listed.split()]
    for names in _ABBREVIATIONS.values()
    for name in names.split()
}
# North America's standard times, beside their summer times.
_SUMMER = {"pst": "pdt", "mst": "mdt", "est": "edt"}
ABBREVIATION = r"[a-z]{2,4}t|wib|wita|msk|utc|local|lt"


def parse_timezone(name: str | datetime.tzinfo | None) -> datetime.tzinfo | None:
    if name is None or isinstance(name, datetime.tzinfo):
        return name
    text = str(name).strip().lower()
    try:
        if (match := re.fullmatch(ZONE, text)) and match[0]:
            return _fixed(offset_minutes(match) / 60)
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        if len(_HOURS.get(text, [])) == 1:
            return _fixed(_HOURS[text][0])
        raise InputError(
            f"Unknown timezone {name!r}: give a name like Asia/Tokyo or an offset like +09:00."
        ) from None


def zone_name(zone: datetime.tzinfo) -> str:
    """As `parse_timezone` takes it."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    # Those of zoneinfo, pytz and dateutil.
    names = filter(None, (getattr(zone, field, None) for field in ("key", "zone", "_filename")))
    if name := next(names, None):
        return str(name).rpartition("zoneinfo/")[2]
    raise InputError(f"The timezone {zone!r} has no name: give one like Asia/Tokyo.")


def offset_minutes(match: re.Match[str]) -> int:
    minutes = 60 * int(match["zone_h"] or 0) + int(match["zone_m"] or 0)
    return -minutes if match["sign"] == "-" else minutes


def abbreviated(
    name: str, beside: Collection[str], given: datetime.tzinfo | None, year: int
) -> datetime.tzinfo | None:
    """The zone that an abbreviation means, or None if that is open. The zone that was `given`
    settles one with several meanings, as can the file's other abbreviations."""
    meanings = _HOURS.get(name, [])
    if len(meanings) == 1:
        return _fixed(meanings[0])
    if given is None:
        return _fixed(meanings[0]) if _SUMMER.get(name) in beside else None
    seasons = [given.utcoffset(datetime.datetime(year, month, 15)) for month in (1, 7)]
    used = [hours for hours in meanings if datetime.timedelta(hours=hours) in seasons]
    return _fixed(used[0]) if used else given


def localized(clock: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """NaT for a time that a clock change skips or repeats."""
    return clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert("UTC")


def clock_change(time: object, zone: datetime.tzinfo) -> str:
    return f"{time} is skipped or repeated by a clock change in {zone}"


def _fixed(hours: float) -> datetime.tzinfo:
    return datetime.timezone(datetime.timedelta(hours=hours))
