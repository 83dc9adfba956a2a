"""Recognises a file by its content, and hands it to its reader."""

import io
import re
from collections.abc import Callable, Iterator

import pandas as pd

from retas_gpu.catalog.readers import (
    archive,
    bulletins,
    delimited,
    foreign,
    isc,
    json_events,
    matlab,
    nonlinloc,
    parquet,
    quakeml,
    records,
    workbook,
)
from retas_gpu.catalog.readers.options import ReadOptions, checked_encoding
from retas_gpu.catalog.readers.source import Source, lines_with_digits, marked_encoding, text_lines
from retas_gpu.catalog.readers.table import Table, to_frame
from retas_gpu.errors import InputError, warn

_HEAD_BYTES, _ZIP = 2**15, b"PK\x03\x04"


def read_source(source: Source, options: ReadOptions) -> list[pd.DataFrame]:
    source, head = _unzipped(source)
    if head.startswith(_ZIP):
        return [to_frame(table, options) for table in workbook.read_tables(source, options.mapping)]
    if head.startswith(b"PAR1"):
        return [to_frame(parquet.read_table(source), options)]
    if head.startswith(matlab.MARK):
        return [to_frame(matlab.read_table(source), options)]
    foreign.refuse_content(source, head)
    wide = marked_encoding(head[:4096])
    if not wide and b"\0" in head[:4096]:
        raise InputError(
            f"{source} is a binary file of an unknown kind: save it as CSV, gzip or xlsx."
        )
    encoding = wide or options.encoding
    text = head.decode(encoding or "utf-8", "ignore").lstrip("\ufeff")
    if text.lstrip().startswith("<") and not isc.recognises(text):
        return [_read_markup(source, head, encoding, options)]

    def read(codec: str, errors: str) -> list[pd.DataFrame]:
        with source.open() as stream:
            decoded = io.TextIOWrapper(stream, codec, errors)
            return [to_frame(_text_reader(source, text, options)(decoded), options)]

    try:
        return read(encoding or "utf-8", "strict")
    except UnicodeError:
        if encoding:
            raise InputError(
                f"{source} is not valid {encoding}: give the right --encoding, or save it as UTF-8."
            ) from None
    # Digits read the same in every legacy code page, so only names can suffer.
    warn(
        f"{source} is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding."
    )
    return read("cp1252", "replace")


def rows_in(source: Source) -> int:
    """About how many events a table of text has, far sooner than by reading it; 0 for others."""
    source, head = _unzipped(source)
    text = head.decode(marked_encoding(head[:4096]) or "utf-8", "ignore").lstrip("\ufeff")
    of_blocks = (
        json_events.recognises(text) or bulletins.kind_of(text) or nonlinloc.recognises(text)
    )
    if of_blocks or "\0" in text or text.lstrip().startswith("<"):
        return 0
    return lines_with_digits(source) - delimited.titles_with_digits(text)


def _unzipped(source: Source) -> tuple[Source, bytes]:
    """The catalog in a zip archive, or else the file itself; and its head."""

    def head_of(file: Source) -> bytes:
        with file.open() as stream:
            return stream.read(_HEAD_BYTES)

    member = archive.only_catalog(source) if (head := head_of(source)).startswith(_ZIP) else None
    return (member, head_of(member)) if member else (source, head)


def _text_reader(
    source: Source, head: str, options: ReadOptions
) -> Callable[[io.TextIOBase], Table]:
    name = str(source)

    def lines(text: io.TextIOBase) -> Iterator[str]:
        return text_lines(name, text)

    if json_events.recognises(head):
        return lambda text: json_events.read_table(name, text)
    if isc.recognises(head):
        return lambda text: isc.read_table(name, lines(text))
    if kind := bulletins.kind_of(head):
        return lambda text: bulletins.read_table(name, kind, lines(text), options.skip_bad_rows)
    if nonlinloc.recognises(head):
        return lambda text: nonlinloc.read_table(name, lines(text))
    if known := records.format_of(head):
        return lambda text: known.table(name, lines(text))
    return lambda text: delimited.read_table(name, lines(text), options.mapping)


def _read_markup(
    source: Source, head: bytes, encoding: str | None, options: ReadOptions
) -> pd.DataFrame:
    # The XML parser itself knows only one-byte code pages.
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", head)
    if not encoding and declared and not declared[1].lower().startswith(b"utf"):
        encoding = checked_encoding(declared[1].decode())
    with source.open() as stream:
        markup = io.TextIOWrapper(stream, encoding, "replace") if encoding else stream
        return to_frame(quakeml.read_table(str(source), markup), options)
