"""Recognises a file by its content, and hands it to its reader."""

import io
import re
from collections.abc import Callable, Iterator

import pandas as pd

from retas_gpu.catalog.readers import (
    archive,
    bulletins,
    delimited,
    isc,
    json_events,
    parquet,
    quakeml,
    workbook,
)
from retas_gpu.catalog.readers.options import ReadOptions, checked_encoding
from retas_gpu.catalog.readers.source import Source, marked_encoding, text_lines
from retas_gpu.catalog.readers.table import Table, to_frame
from retas_gpu.errors import InputError, warn

_HEAD_BYTES = 2**15


def read_source(source: Source, options: ReadOptions, unpack: bool = True) -> list[pd.DataFrame]:
    with source.open() as stream:
        head = stream.read(_HEAD_BYTES)
    if head.startswith(b"PK\x03\x04"):
        if unpack and (member := archive.only_catalog(source)):
            return read_source(member, options, unpack=False)
        return [to_frame(table, options) for table in workbook.read_tables(source, options.mapping)]
    if head.startswith(b"PAR1"):
        return [to_frame(parquet.read_table(source), options)]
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
