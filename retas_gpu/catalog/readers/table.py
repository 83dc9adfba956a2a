"""Rows of text under a header, from any format, to a frame of events."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import headers, times
from retas_gpu.catalog.readers.cells import MISSING, Cells, parse_numbers, require_on_globe
from retas_gpu.errors import InputError, warn

Row = tuple[int, Sequence[str]]
"""A line number and its fields."""

_CHUNK_ROWS = 20_000
_NUMERIC = ("longitude", "latitude", "depth", "magnitude")
_KM_PER_DEPTH_UNIT = {"m": 1e-3, "meters": 1e-3, "metres": 1e-3, "mi": 1.609344, "miles": 1.609344}
_REVERSED_AXES = {"longitude": ("w", "west"), "latitude": ("s", "south")}
_DEEPEST_KM = 800
_ONLY_A_CLOCK = re.compile(r"\s*(\d\d?:|\d{6}(\.\d*)?\s*$)")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0*)?)?\s*$")


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    rows: Iterable[Row]
    line_word: str = "line"
    # Fields split at blanks shift when one is empty, so short rows cannot be trusted.
    exact_width: bool = False
    units: Sequence[str] = ()

    def unit(self, position: int) -> str:
        return self.units[position] if self.units else headers.unit_of(self.header[position])


def to_frame(table: Table, mapping: Mapping[str, str], options: times.TimeOptions) -> pd.DataFrame:
    roles = headers.assign_roles(table.source, table.header, mapping)
    table = _with_units_row(table, roles)
    oddities: Counter[str] = Counter()
    rows = _event_rows(table, roles, oddities)
    chunks: list[dict[str, Host]] = []
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        chunks.append(_converted(table, roles, chunk, oddities))
        if (len(chunks) - 1) * _CHUNK_ROWS + len(chunk) > limits.MAX_EVENTS:
            raise InputError(
                f"{table.source} has more than the limit of {limits.MAX_EVENTS:,} events: split it."
            )
    if not chunks:
        raise InputError(f"{table.source} holds no events: check the download.")
    columns = {name: np.concatenate([c.pop(name) for c in chunks]) for name in list(chunks[0])}
    places = Cells(table.source, "", [], columns.pop("line"), table.line_word)
    stamps = times.resolve_times(columns.pop("time"), places, _zone(table, roles, options))
    _to_standard_units(table, roles, columns, oddities)
    if "latitude" in columns:
        require_on_globe(columns["longitude"], columns["latitude"], places)
    else:
        warn(f"{table.source} has no longitude and latitude columns; --columns can name them.")
    for oddity, count in oddities.items():
        warn(f"{table.source}: {count:,} row(s) {oddity}.")
    return pd.DataFrame({"time": stamps, **columns}, copy=False)


def _with_units_row(table: Table, roles: dict[str, int]) -> Table:
    """A row of units under the header becomes part of it."""
    rows = iter(table.rows)
    first = list(islice(rows, 1))
    units = [field.strip("()[] ") for _, fields in first for field in fields]
    wordy = len(units) == len(table.header) and not any(
        re.match(r"[-+.]*\d", units[position]) for position in roles.values()
    )
    if not wordy or sum(map(bool, units)) < 2 or _comparable(units) == _comparable(table.header):
        return replace(table, rows=chain(first, rows))
    pairs = zip(table.header, units, strict=True)
    units_by_column = tuple(unit.casefold() or headers.unit_of(name) for name, unit in pairs)
    return replace(table, rows=rows, units=units_by_column)


def _event_rows(table: Table, roles: dict[str, int], oddities: Counter[str]) -> Iterator[Row]:
    """Skip blank rows, comments and repeated headers, and check the rest for width."""
    width = len(table.header)
    needed = max(p for role, p in roles.items() if role not in (*headers.TEXT_ROLES, "depth")) + 1
    header = _comparable(table.header)
    magnitude = roles["magnitude"]
    for line, fields in table.rows:
        usual = len(fields) == width and fields[magnitude][-1:].isdigit()
        if usual and not fields[0].startswith("#"):
            yield line, fields
            continue
        filled = [field for field in fields if field.strip()]
        if not filled or _comparable(fields) == header:
            continue
        where = f"{table.source}, {table.line_word} {line}"
        if len(headers.candidates(fields)) >= 4 and not any(f.strip()[0].isdigit() for f in filled):
            raise InputError(
                f"{where} is a header that differs from the first: give the parts "
                "as separate files."
            )
        if filled[0].lstrip().startswith("#"):
            if len(fields) == width and len(filled) > 2:
                oddities["start with # and were skipped as comments"] += 1
        elif len(filled) == 1 and filled[0].lstrip()[0].isalpha():
            oddities["hold one piece of text and no event, and were skipped"] += 1
        elif any(field.strip() for field in fields[width:]) or (
            len(fields) < (width if table.exact_width else needed)
        ):
            raise InputError(
                f"{where} has {len(fields)} fields where the header has {width}: mend the line "
                "(quote text that holds the separator), or download the file again if it is cut."
            )
        else:
            if any(name.strip() for name in table.header[len(fields) :]):
                oddities["have fewer fields than the header, and the last were taken as blank"] += 1
            yield line, [*fields[:width], *[""] * (width - len(fields))]


def _comparable(fields: Sequence[str]) -> list[str]:
    return [name for field in fields if (name := field.strip().lstrip("#").strip().casefold())]


def _converted(
    table: Table, roles: dict[str, int], chunk: list[Row], oddities: Counter[str]
) -> dict[str, Host]:
    lines = np.array([line for line, _ in chunk])
    cells = {
        role: Cells(table.source, table.header[p], [f[p] for _, f in chunk], lines, table.line_word)
        for role, p in roles.items()
    }
    columns = {"line": lines, "time": _time_readings(cells, oddities)}
    for role in _NUMERIC:
        absent = np.full(len(chunk), np.nan)
        if role in cells or role == "depth":
            columns[role] = parse_numbers(cells[role], role) if role in cells else absent
    for role in headers.TEXT_ROLES:
        if role in cells:
            shared = {text: text.strip() for text in set(cells[role].text)}
            columns[role] = np.array([shared[text] for text in cells[role].text], dtype=object)
    return columns


def _time_readings(cells: dict[str, Cells], oddities: Counter[str]) -> Host:
    if years := cells.get("decimal_year"):
        return times.from_decimal_years(parse_numbers(years, "year"), years)
    dates = cells["date"].text if "date" in cells else _dates(cells) if "year" in cells else None
    clocks = cells["time"].text if "time" in cells else _clocks(cells) if "hour" in cells else None
    used = [cells[role] for role in ("date", *headers.CLOCK_ROLES, "time") if role in cells]
    if dates is None or clocks is None:
        text = [cell.strip() for cell in dates or clocks or []]
    else:
        text = [_joined(*pair, oddities) for pair in zip(dates, clocks, strict=True)]
    header = "/".join(column.header.strip() for column in used)
    return times.parse_times(replace(used[0], header=header, text=text))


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
    if ":" not in clock:
        clock = f"{clock[:2]}:{clock[2:4]}:{clock[4:]}"
    return f"{_MIDNIGHT.sub('', date)} {clock}"


def _dates(cells: dict[str, Cells]) -> list[str]:
    year, month, day = (parse_numbers(cells[role], role) for role in headers.CLOCK_ROLES[:3])
    if (year % 1 > 0).any():
        # A decimal year written with few digits rounds up in the last days of December.
        year = np.floor(year - 0.5 * ((month == 12) & (year % 1 < 0.01)))
    if (short := np.flatnonzero(year < 100)).size:
        raise cells["year"].error(short[0], "is not a full year: save the file with full years")
    return [
        "" if np.isnan(y + m + d) else f"{y:04g}-{m:02g}-{d:02g}"
        for y, m, d in zip(year.tolist(), month.tolist(), day.tolist(), strict=True)
    ]


def _clocks(cells: dict[str, Cells]) -> list[str]:
    hour, minute = (parse_numbers(cells[role], role) for role in ("hour", "minute"))
    second = parse_numbers(cells["second"], "second") if "second" in cells else 0 * hour
    parts = zip(hour.tolist(), *np.nan_to_num([minute, second]).tolist(), strict=True)
    return ["" if np.isnan(h) else f"{h:02g}:{m:02g}:{s:09.6f}" for h, m, s in parts]


def _zone(table: Table, roles: dict[str, int], options: times.TimeOptions) -> times.TimeOptions:
    """A header that names its zone settles it; one that only says "local" needs the option."""
    for position in (roles[role] for role in ("time", "date") if role in roles):
        header, unit = table.header[position], table.unit(position)
        if re.fullmatch(r"(utc|gmt)\s*([+-]\d\d?(:?\d\d)?)?", unit):
            return replace(options, timezone=times.parse_timezone(unit))
        if options.timezone is None and re.fullmatch(r".*local.*|[a-z]{2,4}t", unit):
            raise InputError(
                f"{table.source}: column {header.strip()} holds local times; "
                "give their zone with --timezone (timezone= in Python)."
            )
    return options


def _to_standard_units(
    table: Table, roles: dict[str, int], columns: dict[str, Host], oddities: Counter[str]
) -> None:
    units = {role: table.unit(position) for role, position in roles.items()}
    columns["depth"] *= _KM_PER_DEPTH_UNIT.get(units.get("depth", ""), 1.0)
    if deep := int((columns["depth"] > _DEEPEST_KM).sum()):
        oddities[f"are deeper than {_DEEPEST_KM} km; if in metres, head the column depth (m)"] = (
            deep
        )
    for role, reversed_units in _REVERSED_AXES.items():
        if units.get(role) in reversed_units and not (columns[role] < 0).any():
            columns[role] *= -1
    placeholder = (columns["magnitude"] <= -9) | (columns["magnitude"] >= 9.9)
    if placeholder.any():
        columns["magnitude"][placeholder] = np.nan
        oddities["have a magnitude of at most -9 or at least 9.9, taken as missing"] = int(
            placeholder.sum()
        )
