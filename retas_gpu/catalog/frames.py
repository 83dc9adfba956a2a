"""A user's DataFrame under the standard column names and types."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.catalog.readers import headers, objects, stamps
from retas_gpu.catalog.readers.cells import Cells, parse_numbers, require_on_globe
from retas_gpu.catalog.readers.read import read_catalog
from retas_gpu.catalog.readers.roles import SAMPLE_ROWS, Columns, is_magnitude_type
from retas_gpu.catalog.readers.times import TimeOptions, is_time
from retas_gpu.errors import InputError

_NUMERIC = ("longitude", "latitude", "depth", "magnitude")


def standard_frame(events: Any) -> pd.DataFrame:
    """A copy with UTC times and float coordinates. Other columns are kept as they are."""
    if objects.is_catalog(events):
        events = read_catalog(events)
    if not isinstance(events, pd.DataFrame):
        raise InputError(
            f"Expected a DataFrame of events, not a {type(events).__name__}: "
            "read the file with read_catalog first."
        )
    frame = _renamed(pd.DataFrame(events))
    if "catalog_id" in frame and frame["catalog_id"].nunique() > 1:
        raise InputError(
            f"These events belong to {frame['catalog_id'].nunique():,} catalogs: "
            "select one catalog_id (--catalog-id)."
        )
    for name in _NUMERIC:
        if name in frame:
            frame[name] = _numbers(frame[name], name)
    frame["time"] = _utc(frame)
    if "latitude" in frame:
        rows = Cells("The frame", "", [], np.arange(len(frame)), "row", skippable=False)
        require_on_globe(frame["longitude"].to_numpy(), frame["latitude"].to_numpy(), rows)
    return frame


def events_sources(events: pd.DataFrame) -> tuple[str, ...]:
    """The files that the events were read from."""
    return tuple(getattr(events, "attrs", {}).get("sources", ()))


def _renamed(frame: pd.DataFrame) -> pd.DataFrame:
    if "time" not in frame and isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.assign(time=frame.index)
    frame = frame.reset_index(drop=True).rename(columns=str)
    frame.attrs = {}
    found = headers.candidates(list(frame.columns))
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
    located = "longitude" in frame or "latitude" in frame
    for role in ("magnitude", *(("longitude", "latitude") if located else ())):
        if role not in frame:
            listed = ", ".join(frame.columns[:20])
            raise InputError(f"The frame has no {role} column (it has {listed}): rename one.")
    return frame


def _cells(column: pd.Series, name: str) -> Cells:
    text = ["" if pd.isna(value) else str(value) for value in column]
    return Cells("The frame", name, text, np.arange(len(column)), "row", skippable=False)


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        return parse_numbers(_cells(column, name), name)
    values = np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    if np.isinf(values).any():
        raise InputError(
            f"Row {np.isinf(values).argmax()} has an infinite {name}: mend or remove it."
        )
    return values


def _utc(frame: pd.DataFrame) -> pd.DatetimeIndex:
    """From one column or several, as in a file."""
    names = list(frame.columns)
    if names.count("time") == 1 and _holds_whole_times(frame["time"]):
        frame, names = frame[["time"]], ["time"]
    first = [_cells(frame.iloc[:SAMPLE_ROWS, k], "").text for k in range(len(names))]
    mapping = {"time": "time"} if "time" in names else {}
    roles = Columns("The frame", names, list(zip(*first, strict=True)), mapping).time_roles()
    columns = {role: frame.iloc[:, k] for role, k in roles.items()}
    if len(columns) == 1 and pd.api.types.is_datetime64_any_dtype(
        only := next(iter(columns.values()))
    ):
        return _in_utc(only)
    cells = {role: _cells(column, str(column.name)) for role, column in columns.items()}
    labels = {
        role: (column.header, headers.unit_of(column.header)) for role, column in cells.items()
    }
    return stamps.resolved(
        stamps.read_chunk(cells, Counter()), next(iter(cells.values())), labels, TimeOptions()
    )


def _holds_whole_times(column: pd.Series) -> bool:
    """Dates with clock times, beside which other columns say nothing more."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return bool(column.empty or (column != column.dt.normalize()).any())
    return any(":" in text and is_time(text) for text in _cells(column[:SAMPLE_ROWS], "").text)


def _in_utc(column: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(column, utc=True)).as_unit("us")
