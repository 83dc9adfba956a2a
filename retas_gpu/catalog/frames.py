"""A user's DataFrame under the standard column names and types."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.catalog.depths import KM_PER_UNIT
from retas_gpu.catalog.readers import headers, objects, skipped, stamps
from retas_gpu.catalog.readers.cells import Cells, parse_numbers, require_on_globe
from retas_gpu.catalog.readers.read import read_catalog
from retas_gpu.catalog.readers.reading import Reading, attach, readings_of
from retas_gpu.catalog.readers.roles import SAMPLE_ROWS, Columns, is_magnitude_type
from retas_gpu.catalog.readers.times import Resolved, TimeOptions, is_time
from retas_gpu.catalog.rounding import as_written
from retas_gpu.errors import InputError

_NUMERIC = ("longitude", "latitude", "depth", "magnitude")
_NAME = "The frame"


def standard_frame(events: Any, skip_bad_rows: bool = False) -> pd.DataFrame:
    """A copy with UTC times and float coordinates. Other columns are kept as they are, and its
    `attrs` say how it was read."""
    if objects.is_catalog(events):
        events = read_catalog(events)
    if not isinstance(events, pd.DataFrame):
        raise InputError(
            f"Expected a DataFrame of events, not a {type(events).__name__}: "
            "read the file with read_catalog first."
        )
    frame = (
        objects.with_time_column(pd.DataFrame(events)).reset_index(drop=True).rename(columns=str)
    )
    frame.attrs = {}
    frame, layout = _renamed(frame)
    if "catalog_id" in frame and frame["catalog_id"].nunique() > 1:
        raise InputError(
            f"These events belong to {frame['catalog_id'].nunique():,} catalogs: "
            "select one catalog_id (--catalog-id)."
        )
    faults: dict[int, str] = {}
    rows = Cells(
        _NAME, "", [], np.arange(len(frame)), "row", faults if skip_bad_rows else None, False
    )
    unread = _find_depths(frame, layout)
    for name in (name for name in _NUMERIC if name in frame):
        frame[name] = _numbers(frame[name], replace(rows, header=name))
    if "depth" in frame:
        frame["depth"] *= KM_PER_UNIT[headers.length_unit_of(layout["depth"])]
    frame["time"], unmarked = _utc(frame, rows, layout)
    if "latitude" in frame:
        require_on_globe(frame["longitude"].to_numpy(), frame["latitude"].to_numpy(), rows)
    options = {"skip_bad_rows": True} if skip_bad_rows else {}
    readings = readings_of(events) or (Reading("the frame", options, layout, unread),)
    if unmarked:
        readings = tuple(replace(r, unmarked="timezone" not in r.options) for r in readings)
    if faults:
        lost = {row: frame["magnitude"].iloc[row] for row in faults}
        frame = frame.drop(index=list(faults)).reset_index(drop=True)
        said = skipped.report(_NAME, "row", faults, lost, frame["magnitude"].to_numpy())
        own = readings[0]
        own = replace(own, skipped=own.skipped + len(faults), warnings=own.warnings + said)
        readings = (own, *readings[1:])
    frame.attrs["sources"] = list(events.attrs.get("sources", ()))
    attach(frame, readings)
    return frame


def _renamed(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """And the names that the columns of numbers had."""
    found, layout = headers.candidates(list(frame.columns)), dict[str, str]()
    found["event_type"] = [
        k
        for k in found.get("event_type", [])
        if not is_magnitude_type(frame.iloc[:SAMPLE_ROWS, k].dropna().astype(str).tolist())
    ]
    for role in (*_NUMERIC, "event_type", "event_id"):
        names = [role] if role in frame else [frame.columns[i] for i in found.get(role, [])]
        if len(names) > 1 or list(frame.columns).count(role) > 1:
            raise InputError(f"Several columns could be the {role}: name only one '{role}'.")
        if names:
            frame = frame.rename(columns={names[0]: role})
            layout |= {role: names[0]} if role in _NUMERIC else {}
    located = "longitude" in frame or "latitude" in frame
    for role in ("magnitude", *(("longitude", "latitude") if located else ())):
        if role not in frame:
            listed = ", ".join(frame.columns[:20])
            raise InputError(f"The frame has no {role} column (it has {listed}): rename one.")
    return frame, layout


def _columns(frame: pd.DataFrame) -> Columns:
    names = list(frame.columns)
    first = [objects.text_of(frame.iloc[:SAMPLE_ROWS, k]) for k in range(len(names))]
    mapping = {"time": "time"} if "time" in names else {}
    return Columns(_NAME, names, list(zip(*first, strict=True)), mapping)


def _find_depths(frame: pd.DataFrame, layout: dict[str, str]) -> list[str]:
    """Under an unusual name. Returns the names of other columns that might hold them."""
    if "depth" in frame:
        return []
    columns = _columns(frame)
    if (position := columns.likely_depth()) is not None:
        layout["depth"], frame["depth"] = frame.columns[position], frame.iloc[:, position]
    return [frame.columns[k] for k in columns.unread_numbers()]


def _numbers(column: pd.Series, cells: Cells) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        return as_written(parse_numbers(replace(cells, text=objects.text_of(column)), cells.header))
    values = np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    for row in np.flatnonzero(np.isinf(values)).tolist():
        cells.reject_row(row, f" has an infinite {cells.header}: mend or remove it")
    return as_written(np.where(np.isinf(values), np.nan, values))


def _utc(frame: pd.DataFrame, rows: Cells, layout: dict[str, str]) -> Resolved:
    """From one column or several, as in a file."""
    if list(frame.columns).count("time") == 1 and _holds_whole_times(frame["time"]):
        frame = frame[["time"]]
    try:
        columns = {role: frame.iloc[:, k] for role, k in _columns(frame).time_roles().items()}
        layout |= {role: str(column.name) for role, column in columns.items()}
        labels = {role: (layout[role], headers.unit_of(layout[role])) for role in columns}
        only = next(iter(columns.values()))
        if len(columns) == 1 and pd.api.types.is_datetime64_any_dtype(only):
            readings = stamps.of_datetimes(only)
        else:
            cells = {
                role: replace(rows, header=layout[role], text=objects.text_of(column))
                for role, column in columns.items()
            }
            readings = stamps.read_chunk(cells, Counter())
        return stamps.resolved(readings, rows, labels, TimeOptions())
    except InputError as error:
        hint = " read_catalog takes a frame too, with such options." * ("--" in str(error))
        raise InputError(f"{error}{hint}") from None


def _holds_whole_times(column: pd.Series) -> bool:
    """Dates with clock times, beside which other columns say nothing more."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return bool(column.empty or (column != column.dt.normalize()).any())
    return any(":" in text and is_time(text) for text in objects.text_of(column[:SAMPLE_ROWS]))
