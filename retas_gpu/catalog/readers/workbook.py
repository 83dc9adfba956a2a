"""xlsx workbooks: every sheet that has a catalog's header."""

import datetime
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

from retas_gpu.catalog.readers.delimited import HEADER_SEARCH_LINES, header_score
from retas_gpu.catalog.readers.source import require_size
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError, warn

_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError, EOFError)


def read_tables(file: Path, mapping: Mapping[str, str]) -> Iterator[Table]:
    import openpyxl

    with file.open("rb") as stream:
        try:
            members = zipfile.ZipFile(stream).infolist()
            require_size(file, sum(member.file_size for member in members), file.stat().st_size)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        except InputError:
            raise
        except _DAMAGE:
            raise _damaged(file) from None
        scored = [_sheet_table(file, sheet, mapping) for sheet in book.worksheets]
        tables = [table for score, table in scored if score >= 3]
        if len(tables) > 1:
            warn(f"{file}: {len(tables)} sheets hold events, and all were read.")
        yield from tables or [max(scored, key=lambda pair: pair[0])[1]]


def _damaged(file: Path) -> InputError:
    return InputError(
        f"{file} is a zip archive but not a readable xlsx workbook: "
        "unzip it and give the catalog inside, or save it again."
    )


def _sheet_table(file: Path, sheet: Any, mapping: Mapping[str, str]) -> tuple[int, Table]:
    rows = _rows(file, sheet)
    head = list(islice(rows, HEADER_SEARCH_LINES)) or [(1, [])]
    scores = [header_score(fields, mapping) for _, fields in head]
    index = scores.index(max(scores))
    header = head[index][1]
    padded = (
        (number, [*fields, *[""] * (len(header) - len(fields))])
        for number, fields in chain(head[index + 1 :], rows)
    )
    return scores[index], Table(f"{file}, sheet {sheet.title}", header, padded, "row")


def _rows(file: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers declare too few rows
    try:
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, [_text(value) for value in values]
    except _DAMAGE:
        raise _damaged(file) from None


def _text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)
