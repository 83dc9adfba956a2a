"""Formats whose columns are known by their order."""

import re
from collections.abc import Sequence

from retas_gpu.catalog.readers.cells import NUMBER

_CLOCK = ["year", "month", "day", "hour", "minute", "second"]
_ZMAP = ["lon", "lat", "year", "month", "day", "mag", "depth", "hour", "minute", "second"]
_CSEP = ["lon", "lat", "mag", "time_string", "depth", "catalog_id", "event_id"]
_HYPODD = ["id", "lat", "lon", "depth", *[""] * 6, *_CLOCK, "mag"]
_EVENT_DAT = ["date", "hhmmsscc", "lat", "lon", "depth", "mag", "", "", "", "id"]
# Its relocated place comes first, and the starting one last.
_GROWCLUST = [*_CLOCK, "id", "lat", "lon", "depth", "mag"]
_BY_WIDTH = {**dict.fromkeys(range(9, 14), _ZMAP), 18: _HYPODD, 24: _HYPODD, 25: _GROWCLUST}


def header_for(fields: Sequence[str]) -> list[str] | None:
    """For the first row of a file without one."""
    if len(fields) in (6, 7) and re.match(r"\d{4}-\d\d-\d\dT", fields[3]):
        return _CSEP[: len(fields)]
    if len(fields) in (10, 11) and re.fullmatch(r"[12]\d{7} \d{1,8}", " ".join(fields[:2])):
        return [*_EVENT_DAT, ""][: len(fields)]
    names = _BY_WIDTH.get(len(fields))
    # Fortran writes stars where an error estimate overflows.
    if not names or not all(NUMBER.fullmatch(field) or set(field) == {"*"} for field in fields):
        return None
    date = (fields[names.index(part)].replace(",", ".").strip("*") or "0" for part in _CLOCK[:3])
    year, month, day = map(float, date)
    if year >= 100 and 1 <= month <= 12 and 1 <= day <= 31:
        return [*names, *[""] * len(fields)][: len(fields)]
    return None
