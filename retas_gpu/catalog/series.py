"""A series of values in time, such as a driver, from pandas or from a file."""

import csv
import io
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.readers.cells import NUMBER, Cells, is_comment, parse_numbers
from retas_gpu.catalog.readers.source import Source, marked_encoding, require_file, text_lines
from retas_gpu.errors import InputError, warn

# A step is a gap if it is this many times the usual one, and this share of the window.
_GAP_STEPS, _GAP_SHARE, _REGULAR_SHARE = 10.0, 0.05, 0.8


def in_days(given: Any, catalog: Catalog) -> tuple[Host, Host]:
    """Days since the catalog's origin, and the values."""
    series = _read(given) if isinstance(given, str | PathLike) else given
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    if not isinstance(series, pd.Series) or series.empty:
        raise InputError(
            "driver must be a pandas Series with dates or days as its index, or a file of two such "
            "columns, and must not be empty."
        )
    labels = series.index
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if labels.hasnans:
        raise InputError(f"The driver's value number {labels.isna().argmax() + 1} has no time.")
    days = catalog.days_of("the driver's times", labels)
    faults = {
        "has a gap: no number": ~np.isfinite(values) | ~np.isfinite(days),
        "is negative": values < 0,
        "is unsorted: its time goes back or repeats": np.diff(days, prepend=-np.inf) <= 0,
    }
    fixes = "fill it, with 0 if it was off", "set it to 0, as no rate is negative", "sort it"
    for (fault, marks), fix in zip(faults.items(), fixes, strict=True):
        if marks.any():
            raise InputError(
                f"The driver {fault} at {labels[marks.argmax()]} ({marks.sum():,} such value(s)): "
                f"{fix}."
            )
    _warn_of_gaps(days, values, labels, catalog)
    return days, values


def _warn_of_gaps(days: Host, values: Host, labels: pd.Index, catalog: Catalog) -> None:
    """Only a regular record can have them: another lists the changes alone."""
    steps = np.diff(days)
    if len(steps) < 10 or np.mean(steps < 1.5 * (usual := np.median(steps))) < _REGULAR_SHARE:
        return
    inside = np.diff(np.clip(days, catalog.start, catalog.end)) * (values[:-1] > 0)
    if inside.max() > max(_GAP_STEPS * usual, _GAP_SHARE * (catalog.end - catalog.start)):
        k = int(inside.argmax())
        warn(
            f"The driver has a gap of {steps[k]:.3g} days after {labels[k]}, where its values are "
            f"{usual:.3g} days apart. {values[k]:g} was held through it: fill it if that is wrong."
        )


def _read(path: str | PathLike[str]) -> pd.Series:
    source = Source.of_file(require_file(path))
    with source.open() as stream:
        encoding = marked_encoding(stream.read(4096)) or "utf-8-sig"
    with source.open() as stream:
        lines = enumerate(text_lines(str(source), io.TextIOWrapper(stream, encoding, "replace")), 1)
        rows = [(n, _split(line)) for n, line in lines if line.strip() and not is_comment(line)]
    rows = rows[1:] if rows and not rows[0][1][0].lstrip("+-.")[:1].isdigit() else rows
    for number, fields in rows:
        if len(fields) != 2:
            raise InputError(f"{source}, line {number} must hold a date or day, and a value.")
    numbers, times = np.array([n for n, _ in rows]), [fields[0] for _, fields in rows]

    def column(k: int, role: str) -> Host:
        cells = Cells(str(source), role, [fields[k] for _, fields in rows], numbers, in_file=False)
        try:
            return parse_numbers(cells, role)
        except InputError as error:
            raise InputError(str(error).partition(" skip_bad_rows")[0]) from None

    counted = all(map(NUMBER.fullmatch, times))
    return pd.Series(
        column(1, "value"), column(0, "day") if counted else pd.Index(times, dtype=object)
    )


def _split(line: str) -> list[str]:
    separator = next((mark for mark in ";\t," if mark in line), None)
    fields = next(csv.reader([line], delimiter=separator)) if separator else line.rsplit(None, 1)
    return [field.strip() for field in fields]
