"""xlsx workbooks: every sheet that has a catalog's header."""

import datetime
import zipfile
from collections.abc import Iterator, Mapping
from itertools import chain, count, islice
from typing import Any

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers.archive import DAMAGE
from retas_gpu.catalog.readers.delimited import HEADER_SEARCH_LINES, header_score
from retas_gpu.catalog.readers.source import Source, require_size, too_many_empty_rows, too_wide
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError, warn

_DAMAGE = (*DAMAGE, KeyError, ValueError, SyntaxError, TypeError)


def read_tables(file: Source, mapping: Mapping[str, str]) -> Iterator[Table]:
    import openpyxl

    with file.open(seekable=True) as stream:
        try:
            members = zipfile.ZipFile(stream).infolist()
            require_size(file, sum(member.file_size for member in members), file.size)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        except InputError:
            raise
        except _DAMAGE:
            raise _damaged(file) from None
        empty_rows = count()
        scored = [_sheet_table(file, sheet, mapping, empty_rows) for sheet in book.worksheets]
        tables = [table for score, table in scored if score >= 3]
        if len(tables) > 1:
            warn(f"{file}: {len(tables)} sheets hold events, and all were read.")
        yield from tables or [max(scored, key=lambda pair: pair[0])[1]]


def _damaged(file: Source) -> InputError:
    return InputError(
        f"{file} is a zip archive but not a readable xlsx workbook: "
        "unzip it and give the catalog inside, or save it again."
    )


def _sheet_table(
    file: Source, sheet: Any, mapping: Mapping[str, str], empty_rows: Iterator[int]
) -> tuple[int, Table]:
    rows = _rows(file, sheet, empty_rows)
    head = list(islice(rows, HEADER_SEARCH_LINES)) or [(1, [])]
    scores = [header_score(fields, mapping) for _, fields in head]
    index = scores.index(max(scores))
    header = head[index][1]
    padded = (
        (number, [*fields, *[""] * (len(header) - len(fields))])
        for number, fields in chain(head[index + 1 :], rows)
    )
    return scores[index], Table(f"{file}, sheet {sheet.title}", header, padded, "row")


def _rows(file: Source, sheet: Any, empty_rows: Iterator[int]) -> Iterator[Row]:
    """`empty_rows` counts those of all sheets, and padding to the right in rows' worth."""
    sheet.reset_dimensions()  # some writers declare too few rows
    try:
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            if len(values) > limits.MAX_COLUMNS:
                padding, values = values[limits.MAX_COLUMNS :], values[: limits.MAX_COLUMNS]
                if (
                    padding.count(None) < len(padding)
                    or next(islice(empty_rows, len(padding) // 64, None)) > limits.MAX_SHEET_ROWS
                ):
                    raise too_wide(file)
            if values.count(None) < len(values):
                yield number, [_text(value) for value in values]
            elif next(empty_rows) > limits.MAX_SHEET_ROWS or number > limits.MAX_SHEET_ROWS:
                raise too_many_empty_rows(file)
    except InputError:
        raise
    except _DAMAGE:
        raise _damaged(file) from None


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)
