"""The CSV of the ISC Bulletin, whose rows go on past the header with more magnitudes."""

import re
from collections.abc import Iterator

from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError, warn

_MARK = "DATA_TYPE EVENT_CATALOGUE"
# A spreadsheet may have saved it with another separator.
_HEADER = re.compile(r'[ "]*EVENTID[ "]*([,;\t])')
_PER_MAGNITUDE = 3  # author, type and value


def recognises(head: str) -> bool:
    return _MARK in head or "--MAGNITUDES--" in head


def read_table(source: str, lines: Iterator[str]) -> Table:
    """The web service wraps the table in a page, and ends it with STOP."""
    numbered = enumerate(lines, start=1)
    found = next(filter(None, (_HEADER.match(line) for _, line in numbered)), None)
    separator = found[1] if found else ","
    header = _filled(_split(found.string if found else "", separator))
    if header[-_PER_MAGNITUDE:] != ["AUTHOR", "TYPE", "MAG"]:
        raise InputError(f"{source} is from the ISC but has no table of events: download it again.")
    header[-_PER_MAGNITUDE:] = "", "magtype", "MAG"
    return Table(source, header, _rows(source, numbered, separator, len(header)), zone="UTC")


def _rows(
    source: str, numbered: Iterator[tuple[int, str]], separator: str, width: int
) -> Iterator[Row]:
    several = 0
    for number, line in numbered:
        fields = _split(line, separator)
        if fields[0] == "STOP":
            break
        more = len(_filled(fields)) - width
        if more > 0 and more % _PER_MAGNITUDE == 0:
            fields, several = fields[:width], several + 1
        elif len(fields) in (width - _PER_MAGNITUDE, width - _PER_MAGNITUDE + 1):
            fields = [*fields[: width - _PER_MAGNITUDE], *[""] * _PER_MAGNITUDE]
        yield number, fields
    if several:
        warn(f"{source}: {several:,} event(s) have several magnitudes, and the first was used.")


def _split(line: str, separator: str) -> list[str]:
    return [field.strip('" \n') for field in line.split(separator)]


def _filled(fields: list[str]) -> list[str]:
    return fields[: max((k + 1 for k, field in enumerate(fields) if field), default=0)]
