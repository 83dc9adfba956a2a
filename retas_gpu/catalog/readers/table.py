"""Rows of text under a header, from any format, to a frame of events."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import limits
from retas_gpu.catalog.depths import DEEPEST_KM, depth_doubt
from retas_gpu.catalog.readers import headers, stamps
from retas_gpu.catalog.readers.cells import Cells, parse_angles, parse_numbers, require_on_globe
from retas_gpu.catalog.readers.options import KM_PER_DEPTH_UNIT, ReadOptions
from retas_gpu.catalog.readers.roles import SAMPLE_ROWS, Columns
from retas_gpu.catalog.readers.source import too_many_empty_rows
from retas_gpu.errors import InputError, warn

Row = tuple[int, Sequence[str]]
"""A line number and its fields."""

_CHUNK_ROWS, _CHUNK_CELLS = 20_000, 400_000
_KM_PER_UNIT = KM_PER_DEPTH_UNIT | {
    "meters": 1e-3,
    "metres": 1e-3,
    "mi": 1.609344,
    "miles": 1.609344,
}
_REVERSED_AXES = {"longitude": ("w", "west"), "latitude": ("s", "south")}
LISTED_FAULTS = 20


class NoEventsError(InputError):
    """A file is sound, but empty."""


@dataclass(frozen=True)
class Table:
    source: str
    header: Sequence[str]
    rows: Iterable[Row]
    line_word: str = "line"
    # Fields split at blanks shift when one is empty, so short rows cannot be trusted.
    exact_width: bool = False
    units: Sequence[str] = ()
    # False where the format says what each value is, so that options about columns do not apply.
    own_header: bool = True

    def unit(self, position: int) -> str:
        return self.units[position] if self.units else headers.unit_of(self.header[position])


def to_frame(table: Table, options: ReadOptions) -> pd.DataFrame:
    """`attrs["skipped_rows"]` says what was wrong with each row that was left out."""
    if not table.own_header:
        options = ReadOptions(skip_bad_rows=options.skip_bad_rows)
    rows = iter(table.rows)
    sample = list(islice(rows, SAMPLE_ROWS))
    found = Columns(table.source, table.header, [fields for _, fields in sample], options.mapping)
    roles = found.roles(counted=options.times.unit is not None)
    table = _with_units_row(replace(table, rows=chain(sample, rows)), roles)
    oddities: Counter[str] = Counter()
    faults: dict[int, str] = {}
    blame = Cells(
        table.source,
        "",
        [],
        np.empty(0),
        table.line_word,
        faults if options.skip_bad_rows else None,
    )
    columns = _columns(table, roles, blame, oddities)
    places = replace(blame, lines=columns.pop("line"))
    _to_standard_units(table, roles, columns, options.depth_unit, oddities)
    if "latitude" in columns:
        require_on_globe(columns["longitude"], columns["latitude"], places)
    else:
        warn(f"{table.source} has no longitude and latitude columns; --columns can name them.")
    if faults:
        good = ~np.isin(places.lines, list(faults))
        _report_skipped(table.source, faults, int(good.sum()))
        columns = {name: values[good] for name, values in columns.items()}
        places = replace(places, lines=places.lines[good])
    labels = {role: (table.header[p], table.unit(p)) for role, p in roles.items()}
    columns["time"] = stamps.resolved(columns["time"], places, labels, options.times)
    for oddity, count in oddities.items():
        warn(f"{table.source}: {count:,} row(s) {oddity}.")
    events = pd.DataFrame(columns, copy=False)
    events.attrs["skipped_rows"] = [faults[line] for line in sorted(faults)]
    return events


def _columns(
    table: Table, roles: dict[str, int], blame: Cells, oddities: Counter[str]
) -> dict[str, Host]:
    rows, chunks, count = _event_rows(table, roles, blame, oddities), [], 0
    while chunk := list(islice(rows, min(_CHUNK_ROWS, _CHUNK_CELLS // len(table.header) + 1))):
        chunks.append(_converted(table, roles, chunk, blame, oddities))
        if (count := count + len(chunk)) > limits.MAX_EVENTS:
            raise InputError(
                f"{table.source} has more than the limit of {limits.MAX_EVENTS:,} events: split it."
            )
    if not chunks:
        _report_skipped(table.source, blame.faults or {}, 0)
    return {name: np.concatenate([c.pop(name) for c in chunks]) for name in list(chunks[0])}


def _report_skipped(source: str, faults: dict[int, str], good: int) -> None:
    if not (faults or good):
        raise NoEventsError(f"{source} holds no events: check the download.")
    messages = [faults[line] for line in sorted(faults)]
    if len(faults) > good:
        raise InputError(f"Most rows cannot be read, which is too many to skip. {messages[0]}")
    more = len(messages) - LISTED_FAULTS
    rest = [f'and {more:,} more, all in attrs["skipped_rows"]'] * (more > 0)
    warn(
        "\n  ".join(
            [
                f"{source}: {len(faults):,} bad row(s) were skipped:",
                *messages[:LISTED_FAULTS],
                *rest,
            ]
        )
    )


def _with_units_row(table: Table, roles: dict[str, int]) -> Table:
    """A row of units under the header becomes part of it."""
    rows = iter(table.rows)
    first = list(islice(rows, 1))
    units = [field.strip("()[] ") for _, fields in first for field in fields]
    wordy = (
        table.own_header
        and len(units) == len(table.header)
        and not any(re.match(r"[-+.]*\d", units[position]) for position in roles.values())
    )
    if not wordy or sum(map(bool, units)) < 2 or _comparable(units) == _comparable(table.header):
        return replace(table, rows=chain(first, rows))
    pairs = zip(table.header, units, strict=True)
    units_by_column = tuple(unit.casefold() or headers.unit_of(name) for name, unit in pairs)
    return replace(table, rows=rows, units=units_by_column)


def _event_rows(
    table: Table, roles: dict[str, int], blame: Cells, oddities: Counter[str]
) -> Iterator[Row]:
    """Skip blank rows, comments and repeated headers, and check the rest for width."""
    width = len(table.header)
    needed = max(p for role, p in roles.items() if role not in (*headers.TEXT_ROLES, "depth")) + 1
    header = _comparable(table.header)
    magnitude = roles["magnitude"]
    spare_empty, spare_other = limits.MAX_SHEET_ROWS, limits.MAX_OTHER_ROWS
    for line, fields in table.rows:
        usual = len(fields) == width and fields[magnitude][-1:].isdigit()
        if usual and not fields[0].startswith("#"):
            spare_empty, spare_other = spare_empty + 3, spare_other + 1
            yield line, fields
            continue
        if not any(fields) or "".join(fields).isspace():
            if (spare_empty := spare_empty - 1 - len(fields) // 16) < 0:
                raise too_many_empty_rows(table.source)
            continue
        if (spare_other := spare_other - 1 - len(fields) // 16) < 0:
            raise InputError(
                f"{table.source} has over the limit of {limits.MAX_OTHER_ROWS:,} rows that are not "
                "events: delete them."
            )
        filled = [field for field in fields if field.strip()]
        if _comparable(fields) == header:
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
            blame.reject_row(
                line,
                f" has {len(fields)} fields where the header has {width}: mend the line "
                "(quote text that holds the separator), or download the file again if it is cut",
            )
        else:
            spare_empty, spare_other = spare_empty + 3, spare_other + 2 + len(fields) // 16
            if any(name.strip() for name in table.header[len(fields) :]):
                oddities["have fewer fields than the header, and the last were taken as blank"] += 1
            yield line, [*fields[:width], *[""] * (width - len(fields))]


def _comparable(fields: Sequence[str]) -> list[str]:
    return [name for field in fields if (name := field.strip().lstrip("#").strip().casefold())]


def _converted(
    table: Table, roles: dict[str, int], chunk: list[Row], blame: Cells, oddities: Counter[str]
) -> dict[str, Host]:
    lines = np.array([line for line, _ in chunk])
    cells = {
        role: replace(blame, header=table.header[p], text=[f[p] for _, f in chunk], lines=lines)
        for role, p in roles.items()
    }
    columns = {"line": lines, "time": stamps.read_chunk(cells, oddities)}
    columns |= {
        axis: parse_angles(cells, axis) for axis in ("longitude", "latitude") if axis in cells
    }
    for role in ("depth", "magnitude"):
        absent = np.full(len(chunk), np.nan)
        columns[role] = parse_numbers(cells[role], role) if role in cells else absent
    for role in headers.TEXT_ROLES:
        if role in cells:
            shared = {text: text.strip() for text in set(cells[role].text)}
            columns[role] = np.array([shared[text] for text in cells[role].text], dtype=object)
    return columns


def _to_standard_units(
    table: Table,
    roles: dict[str, int],
    columns: dict[str, Host],
    depth_unit: str | None,
    oddities: Counter[str],
) -> None:
    units = {role: table.unit(position) for role, position in roles.items()}
    columns["depth"] *= _KM_PER_UNIT.get(depth_unit or units.get("depth", ""), 1.0)
    if doubt := depth_doubt(columns["depth"]):
        warn(f"{table.source}: {doubt.message}.")
    elif deep := int((columns["depth"] > DEEPEST_KM).sum()):
        oddities[f"are deeper than {DEEPEST_KM} km"] = deep
    for role, reversed_units in _REVERSED_AXES.items():
        if units.get(role) in reversed_units and not (columns[role] < 0).any():
            columns[role] *= -1
    placeholder = (columns["magnitude"] <= -9) | (columns["magnitude"] >= 9.9)
    if placeholder.any():
        columns["magnitude"][placeholder] = np.nan
        oddities["have a magnitude of at most -9 or at least 9.9, taken as missing"] = int(
            placeholder.sum()
        )
