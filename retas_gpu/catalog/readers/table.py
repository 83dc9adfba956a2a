"""Rows of text under a header, from any format, to a frame of events."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import PurePath

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import limits
from retas_gpu.catalog.depths import ALL_SHALLOW, DEEPEST_KM, KM_PER_UNIT, all_shallow, depth_doubt
from retas_gpu.catalog.readers import headers, skipped, stamps
from retas_gpu.catalog.readers.cells import (
    Cells,
    is_comment,
    parse_angles,
    parse_numbers,
    require_on_globe,
)
from retas_gpu.catalog.readers.options import ReadOptions
from retas_gpu.catalog.readers.reading import Reading, attach, depth_hint
from retas_gpu.catalog.readers.roles import SAMPLE_ROWS, Columns
from retas_gpu.catalog.readers.source import too_many_empty_rows
from retas_gpu.catalog.zones import parse_timezone
from retas_gpu.errors import InputError, warn

Row = tuple[int, Sequence[str]]
"""A line number and its fields."""

_CHUNK_ROWS, _CHUNK_CELLS = 20_000, 400_000
_LARGER_THAN_IN_MINES = 2.5
_REVERSED_AXES = {"longitude": ("w", "west"), "latitude": ("s", "south")}
_LABELS = (*headers.TEXT_ROLES, *headers.VERSION_ROLES)
_ANSS = {"ak", "av", "ci", "hv", "mb", "nc", "nm", "nn", "ok", "pr", "se", "tx", "us", "uu", "uw"}


class OtherLayoutError(InputError):
    """A file is not laid out as the options expect."""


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
    # Of times without an offset, where the format defines it.
    zone: str | None = None

    def unit(self, position: int) -> str:
        return self.units[position] if self.units else headers.unit_of(self.header[position])


def to_frame(table: Table, options: ReadOptions) -> pd.DataFrame:
    """Its `attrs` have the `Reading`, and in "skipped_rows" the fault of each row left out."""
    depth_unit = options.depth_unit
    if not table.own_header and options.layout is None:
        # Its times say that they are UTC, so the zone is kept only for the dates in options.
        zone_given = options.times.timezone
        options = ReadOptions.checked(timezone=zone_given, skip_bad_rows=options.skip_bad_rows)
    rows = iter(table.rows)
    sample = list(islice(rows, SAMPLE_ROWS))
    found, roles = _roles(table, [fields for _, fields in sample], options)
    table = _with_units_row(replace(table, rows=chain(sample, rows)), roles)
    oddities: Counter[str] = Counter()
    faults, lost = dict[int, str](), dict[int, float]()
    blame = Cells(
        table.source,
        "",
        [],
        np.empty(0),
        table.line_word,
        faults if options.skip_bad_rows else None,
    )
    columns = _columns(table, roles, blame, oddities, lost)
    places = replace(blame, lines=columns.pop("line"))
    if depth_unit == "km" and not (np.abs(columns["depth"]) > DEEPEST_KM).any():
        # Some QuakeML breaks the standard in this way.
        options = replace(options, depth_unit="km", given=options.given | {"depth_unit": "km"})
    _to_standard_units(table, roles, columns, options.depth_unit, oddities)
    if "latitude" in columns:
        require_on_globe(columns["longitude"], columns["latitude"], places)
    else:
        warn(f"{table.source} has no longitude and latitude columns; --columns can name them.")
    warnings = _without_types(table, columns)
    if faults:
        good = ~np.isin(places.lines, list(faults))
        lost |= dict(zip(places.lines[~good].tolist(), columns["magnitude"][~good], strict=True))
        columns = {name: values[good] for name, values in columns.items()}
        places = replace(places, lines=places.lines[good])
        warnings += skipped.report(
            table.source, table.line_word, faults, lost, columns["magnitude"]
        )
    labels = {role: (table.header[p], table.unit(p)) for role, p in roles.items()}
    zone = table.zone or headers.zone_of(table.header)
    times = replace(options.times, timezone=options.times.timezone or parse_timezone(zone))
    columns["time"], unmarked = stamps.resolved(columns["time"], places, labels, times)
    for oddity, count in oddities.items():
        warn(f"{table.source}: {count:,} row(s) {oddity}.")
    events = pd.DataFrame(columns, copy=False)
    events.attrs["skipped_rows"] = [faults[line] for line in sorted(faults)]
    unread = [name for p in found.unread_numbers() if (name := table.header[p].strip()[:40])]
    name, layout = PurePath(table.source).name, _layout(table, roles)
    reading = Reading(name, options.given, layout, unread, zone, unmarked, len(faults), warnings)
    if "depth" not in roles and any(re.search(r"km\b", name, re.IGNORECASE) for name in unread):
        warn(f"{table.source} has no depth column of a known name: {depth_hint([reading])}.")
    attach(events, [reading])
    return events


def _roles(
    table: Table, sample: list[Sequence[str]], options: ReadOptions
) -> tuple[Columns, dict[str, int]]:
    try:
        found = Columns(table.source, table.header, sample, options.mapping)
        roles = found.roles(counted=options.times.unit is not None)
    except InputError as error:
        raise error if options.layout is None else OtherLayoutError() from None
    if options.layout and not options.layout.items() <= _layout(table, roles).items():
        raise OtherLayoutError
    return found, roles


def _layout(table: Table, roles: dict[str, int]) -> dict[str, str]:
    return {role: table.header[p].strip() for role, p in roles.items() if role not in _LABELS}


def _without_types(table: Table, columns: dict[str, Host]) -> list[str]:
    """The USGS's FDSN text lists its networks' blasts, with nothing to tell them by."""
    from_fdsn_text = "MagAuthor" in map(str.strip, table.header)
    if "event_type" in columns or not from_fdsn_text or _ANSS.isdisjoint(columns.get("agency", ())):
        return []
    warn(
        message := "The USGS's text format has no event types, so blasts and explosions pass as "
        "earthquakes: download the events as CSV or QuakeML."
    )
    return [message]


def _columns(
    table: Table,
    roles: dict[str, int],
    blame: Cells,
    oddities: Counter[str],
    lost: dict[int, float],
) -> dict[str, Host]:
    rows, chunks, count = _event_rows(table, roles, blame, oddities, lost), [], 0
    while chunk := list(islice(rows, min(_CHUNK_ROWS, _CHUNK_CELLS // len(table.header) + 1))):
        chunks.append(_converted(table, roles, chunk, blame, oddities))
        limits.require_few_enough(table.source, count := count + len(chunk))
    if not chunks:
        skipped.report(table.source, table.line_word, blame.faults or {}, lost, np.empty(0))
    return {name: np.concatenate([c.pop(name) for c in chunks]) for name in list(chunks[0])}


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
    table: Table,
    roles: dict[str, int],
    blame: Cells,
    oddities: Counter[str],
    lost: dict[int, float],
) -> Iterator[Row]:
    """Skip blank rows, comments and repeated headers, and check the rest for width. `lost` takes
    the magnitudes of those that fail."""
    width = len(table.header)
    needed = max(p for role, p in roles.items() if role not in (*_LABELS, "depth")) + 1
    header = _comparable(table.header)
    magnitude, last = roles["magnitude"], table.header
    spare_empty, spare_other = limits.MAX_SHEET_ROWS, limits.MAX_OTHER_ROWS
    for line, fields in table.rows:
        usual = len(fields) == width and fields[magnitude][-1:].isdigit()
        if usual and not (fields[0].startswith("#") and is_comment(fields[0])):
            spare_empty, spare_other = spare_empty + 3, spare_other + 1
            yield line, (last := fields)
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
        if is_comment(filled[0]):
            if len(fields) == width and len(filled) > 2:
                oddities["start with # and were skipped as comments"] += 1
        elif len(filled) == 1 and filled[0].lstrip()[0].isalpha():
            oddities["hold one piece of text and no event, and were skipped"] += 1
        elif any(field.strip() for field in fields[width:]) or (
            len(fields) < (width if table.exact_width else needed)
        ):
            lost[line] = skipped.likely_magnitude(fields, magnitude, last)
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
    for role in _LABELS:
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
    if not depth_unit and "depth" in roles:
        stated = units["depth"]
        unit = (
            stated
            if stated in KM_PER_UNIT
            else headers.length_unit_of(table.header[roles["depth"]])
        )
        columns["depth"] *= KM_PER_UNIT[unit]
        sizable = (columns["magnitude"] >= _LARGER_THAN_IN_MINES).any()
        if KM_PER_UNIT[unit] == 1e-3 and sizable and all_shallow(columns["depth"]):
            warn(f"{table.source}: {ALL_SHALLOW}.")
    columns["depth"] *= KM_PER_UNIT[depth_unit or "km"]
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
