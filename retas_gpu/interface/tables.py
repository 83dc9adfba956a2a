"""CSV output."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.errors import InputError
from retas_gpu.interface.files import FileName, atomic_write

if TYPE_CHECKING:
    from retas_gpu.tasks.simulation.forecast_result import Forecast

_ROWS_PER_WRITE = 200_000
# A spreadsheet that splits rows at semicolons or tabs starts a new cell at these, quoted or not.
_FORMULA_AFTER_BREAK = re.compile(r"([;\t\n])(?=[\s\"]*[=+@-])")


def write_csv(
    frames: pd.DataFrame | Iterable[pd.DataFrame],
    path: FileName,
    inputs: tuple[str, ...] = (),
    zone: str = "Z",
) -> None:
    """One frame, or one in pieces. Times are ISO in UTC. Text that a spreadsheet would run gets a
    leading apostrophe."""
    with atomic_write(path, inputs) as stream:
        for frame in [frames] if isinstance(frames, pd.DataFrame) else frames:
            for start in range(0, max(len(frame), 1), _ROWS_PER_WRITE):
                piece, header = frame.iloc[start : start + _ROWS_PER_WRITE], not stream.tell()
                text = pd.DataFrame({_inert(name): _cells(piece[name], zone) for name in piece})
                stream.write(_csv(text, header).encode())


def _csv(cells: pd.DataFrame, header: bool) -> str:
    options = {"index": False, "header": header, "lineterminator": "\n"}
    text = cells.to_csv(**options)
    breaks = ";'" in text or "\t'" in text
    return str(cells.to_csv(**options, quoting=csv.QUOTE_NONNUMERIC) if breaks else text)


def with_empty_catalogs(events: pd.DataFrame, catalogs: range) -> pd.DataFrame:
    """Add a row that holds only its catalog_id for each catalog without events."""
    sizes = np.bincount(events["catalog_id"] - catalogs.start, minlength=len(catalogs))
    empty = np.flatnonzero(sizes == 0) + catalogs.start
    if not empty.size:
        return events
    whole_numbers = dict.fromkeys(events.select_dtypes("integer"), "Int64")
    padded = (
        events.astype(whole_numbers).reset_index(drop=True).reindex(range(len(events) + len(empty)))
    )
    padded["catalog_id"] = np.concatenate([events["catalog_id"], empty])
    return padded.sort_values("catalog_id", kind="stable")


def write_csep(forecast: "Forecast", path: FileName) -> None:
    catalog = forecast.catalog
    if not (forecast.model.has_places and catalog.projection):
        raise InputError(
            "A CSEP file needs dates and places: forecast a model with a spatial kernel "
            "from a catalog built with Catalog.from_frame."
        )
    # The model has no depths, but the format needs one.
    depths = catalog.rows["depth"].dropna() if "depth" in catalog.rows else []

    def tables() -> Iterator[pd.DataFrame]:
        written = 0
        for events in forecast.frames():
            columns = {
                "lon": events["longitude"],
                "lat": events["latitude"],
                "mag": events["m"],
                "time_string": events["time"],
                "depth": float(np.median(depths)) if len(depths) else 0.0,
                "catalog_id": events["catalog_id"],
                "event_id": written + np.arange(len(events)),
            }
            written += len(events)
            yield with_empty_catalogs(pd.DataFrame(columns), events.attrs["catalogs"])

    write_csv(tables(), path, catalog.sources, zone="")


def _cells(column: pd.Series, zone: str) -> Any:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        text = np.datetime_as_string(microseconds_of(column).view("datetime64[us]"))
        return np.where(column.isna(), "", np.char.add(text, zone))
    if pd.api.types.is_numeric_dtype(column):
        return column.array
    return np.array([_inert(value) for value in column], dtype=object)


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # Some spreadsheets end a row at a bare carriage return, even in quotes.
    text = value.replace("\r", " ")
    text = _FORMULA_AFTER_BREAK.sub(r"\1'", text)
    risky = value[:1] in ("\t", "\r") or text.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{text}" if risky else text
