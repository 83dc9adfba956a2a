"""`read_catalog`: recognise each file by its content and join the events."""

import codecs
import datetime
import io
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from retas_gpu.catalog import limits
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.readers import delimited, headers, quakeml, source, workbook
from retas_gpu.catalog.readers.table import to_frame
from retas_gpu.catalog.readers.times import TimeOptions, parse_timezone
from retas_gpu.errors import InputError, warn

FileName = str | PathLike[str]


def read_catalog(
    files: FileName | Iterable[FileName],
    *more_files: FileName,
    columns: Mapping[str, str] | None = None,
    timezone: str | datetime.tzinfo | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Every row of one or more catalog files, in time order, with no filter applied.

    The columns are time (UTC), longitude, latitude, depth (km) and magnitude, then event_id,
    event_type, magnitude_type, agency, place and catalog_id where a file has them.

    `columns` maps these names, or date, year, ..., second, to unusual headers. `timezone` is
    for times without an offset, which are otherwise UTC. `dayfirst` settles dates like
    01/02/2016, and `encoding` names a legacy code page.
    """
    several = isinstance(files, Iterable) and not isinstance(files, str | io.IOBase)
    names = [*files, *more_files] if several else [files, *more_files]  # type: ignore[misc]
    paths = [source.require_file(name) for name in names]  # type: ignore[arg-type]
    if not paths:
        raise InputError("Give at least one catalog file.")
    mapping = headers.checked_mapping(columns)
    options = TimeOptions(parse_timezone(timezone), dayfirst)
    frames: list[pd.DataFrame] = []
    for path in paths:
        frames += _read_file(path, mapping, options, encoding)
        if sum(map(len, frames)) > limits.MAX_EVENTS:
            raise InputError(f"The files hold over the limit of {limits.MAX_EVENTS:,} events.")
    events = pd.concat(frames, ignore_index=True)
    for name in events.columns.intersection(headers.TEXT_ROLES):
        events[name] = events[name].fillna("")
    keys = [events[name] for name in ("depth", "latitude", "longitude") if name in events]
    order = np.lexsort([*keys, -events["magnitude"], microseconds_of(events["time"])])
    events = events.take(order).reset_index(drop=True)
    events.attrs["sources"] = [str(path.resolve()) for path in paths]
    return events


def _read_file(
    file: Path, mapping: Mapping[str, str], options: TimeOptions, encoding: str | None
) -> list[pd.DataFrame]:
    with source.open_bytes(file) as stream:
        head = stream.read(4096)
    if head.startswith(b"PK\x03\x04"):
        return [to_frame(table, mapping, options) for table in workbook.read_tables(file, mapping)]
    wide = source.marked_encoding(head)
    encoding = wide or _checked_encoding(encoding)
    if not wide and b"\0" in head:
        raise InputError(
            f"{file} is a binary file of an unknown kind: save it as CSV, gzip or xlsx."
        )
    opening = head.decode(encoding or "utf-8", "ignore").lstrip("\ufeff \t\r\n")[:1]
    if opening == "{":
        raise InputError(f"{file} looks like JSON: download the catalog as CSV or QuakeML.")
    if opening == "<":
        # The XML parser itself knows only one-byte code pages.
        declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", head)
        if not encoding and declared and not declared[1].lower().startswith(b"utf"):
            encoding = _checked_encoding(declared[1].decode())
        with source.open_bytes(file) as stream:
            markup = io.TextIOWrapper(stream, encoding, "replace") if encoding else stream
            return [to_frame(quakeml.read_table(str(file), markup), {}, options)]

    def read_text(codec: str, errors: str) -> list[pd.DataFrame]:
        with source.open_bytes(file) as stream:
            lines = source.text_lines(file, stream, codec, errors)
            return [to_frame(delimited.read_table(str(file), lines, mapping), mapping, options)]

    try:
        return read_text(encoding or "utf-8", "strict")
    except UnicodeError:
        if encoding:
            raise InputError(
                f"{file} is not valid {encoding}: give the right --encoding, or save it as UTF-8."
            ) from None
    # Digits read the same in every legacy code page, so only names can suffer.
    warn(f"{file} is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding.")
    return read_text("cp1252", "replace")


def _checked_encoding(encoding: str | None) -> str | None:
    try:
        if encoding:
            b"a".decode(encoding, "ignore")
        return encoding and codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}: give one like cp1254.") from None
