"""From the columns that hold a time, in whole or in parts, to the events' times."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import zones
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.readers import headers, numeric_times, times
from retas_gpu.catalog.readers.cells import MISSING, Cells, parse_numbers
from retas_gpu.errors import InputError

COUNT = "count"
"""The role of a time column that holds plain numbers."""
PACKED_CLOCKS = {"hhmm": 4, "hhmmsscc": 8}
"""The roles of clock times that are whole numbers, and their digits."""
ROLES = (COUNT, "decimal_year", "date", *headers.CLOCK_ROLES, "time", *PACKED_CLOCKS)
_ONLY_A_CLOCK = re.compile(r"\s*(\d\d?:|\d{1,6}(\.\d*)?\s*$|\d\d? +\d\d? +[\d.]+\s*$)")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0*)?)?\s*$")


def read_chunk(cells: dict[str, Cells], oddities: Counter[str]) -> Host:
    """`times.READING`s, or numbers whose unit only the whole column can show."""
    if COUNT in cells:
        return parse_numbers(cells[COUNT], "time")
    if years := cells.get("decimal_year"):
        return times.from_decimal_years(parse_numbers(years, "year"), years)
    dates = cells["date"].text if "date" in cells else _dates(cells) if "year" in cells else None
    clocks = cells["time"].text if "time" in cells else _clocks(cells) if "hour" in cells else None
    for role in PACKED_CLOCKS.keys() & cells.keys():
        clocks = _packed_clocks(cells[role], role)
    used = [cells[role] for role in ROLES if role in cells]
    if dates is None or clocks is None:
        text = [cell.strip() for cell in dates or clocks or []]
    else:
        text = [_joined(*pair, oddities) for pair in zip(dates, clocks, strict=True)]
    header = "/".join(column.header.strip() for column in used)
    return times.parse_times(replace(used[0], header=header, text=text))


def of_datetimes(column: pd.Series) -> Host:
    """The `times.READING`s of a frame's own dates."""
    stamps = microseconds_of(pd.to_datetime(column, utc=True))
    return times.unambiguous(stamps, isinstance(column.dtype, pd.DatetimeTZDtype))


def resolved(
    values: Host, rows: Cells, labels: dict[str, tuple[str, str]], options: times.TimeOptions
) -> times.Resolved:
    """`labels` has the header and the unit of each role."""
    if COUNT in labels:
        header, unit = labels[COUNT]
        named = (
            options.unit
            or numeric_times.unit_named(unit)
            or numeric_times.unit_named(header.strip().lower())
        )
        values = numeric_times.readings(
            values, replace(rows, header=header), replace(options, unit=named)
        )
    return times.resolve_times(values, rows, _zone(rows.source, labels, options))


def _zone(
    source: str, labels: dict[str, tuple[str, str]], options: times.TimeOptions
) -> times.TimeOptions:
    """A header that names its zone settles it; one that only says "local" needs the option."""
    for header, unit in (
        labels[role] for role in ("time", *PACKED_CLOCKS, "date") if role in labels
    ):
        if re.fullmatch(r"(utc|gmt)\s*([+-]\d\d?(:?\d\d)?)?", unit):
            return replace(options, timezone=zones.parse_timezone(unit))
        if options.timezone is None and re.fullmatch(f".*lo[ck]al.*|{zones.ABBREVIATION}", unit):
            if zone := zones.abbreviated(unit, (), None, 2000):
                return replace(options, timezone=zone)
            raise InputError(
                f"{source}: column {header.strip()} holds local times; "
                "give their zone with --timezone (timezone= of read_catalog)."
            )
    return options


def _packed_clocks(clocks: Cells, role: str) -> list[str]:
    """As hhmmss. Numbers lose their leading zeros."""
    digits = PACKED_CLOCKS[role]
    cells = [cell.strip() for cell in clocks.text]
    padded = (cell.zfill(digits).ljust(8, "0") if cell.isdigit() else "" for cell in cells)
    return [f"{p[:6]}.{p[6:]}" if p else cell for p, cell in zip(padded, cells, strict=True)]


def _joined(date: str, clock: str, oddities: Counter[str]) -> str:
    date, clock = date.strip(), clock.strip()
    if clock.lower() in MISSING:
        if date.lower() not in MISSING:
            oddities["have a date but no clock time, and were put at midnight"] += 1
        return date
    if not _ONLY_A_CLOCK.match(clock):
        return clock
    if date.lower() in MISSING:
        return ""
    if ":" not in clock and " " not in clock:
        # A spreadsheet drops the leading zeros of hhmmss.
        clock = "0" * (6 - len(clock.partition(".")[0])) + clock
        clock = f"{clock[:2]}:{clock[2:4]}:{clock[4:]}"
    return f"{_MIDNIGHT.sub('', date)} {clock}"


def _dates(cells: dict[str, Cells]) -> list[str]:
    year, month, day = (parse_numbers(cells[role], role) for role in headers.CLOCK_ROLES[:3])
    if (year % 1 > 0).any():
        # A decimal year written with few digits rounds up in the last days of December.
        year = np.floor(year - 0.5 * ((month == 12) & (year % 1 < 0.01)))
    for short in np.flatnonzero(year < 100).tolist():
        cells["year"].reject(short, "is not a full year: save the file with full years")
    return [
        "" if np.isnan(y + m + d) else f"{y:04g}-{m:02g}-{d:02g}"
        for y, m, d in zip(year.tolist(), month.tolist(), day.tolist(), strict=True)
    ]


def _clocks(cells: dict[str, Cells]) -> list[str]:
    hour, minute = (parse_numbers(cells[role], role) for role in ("hour", "minute"))
    second = parse_numbers(cells["second"], "second") if "second" in cells else 0 * hour
    parts = zip(hour.tolist(), *np.nan_to_num([minute, second]).tolist(), strict=True)
    return ["" if np.isnan(h) else f"{h:02g}:{m:02g}:{s:09.6f}" for h, m, s in parts]
