"""The CSV of the ISC Bulletin, whose rows go on past the header with more magnitudes."""

from collections.abc import Iterator

from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError, warn

_MARK = "DATA_TYPE EVENT_CATALOGUE"
_PER_MAGNITUDE = 3  # author, type and value


def recognises(head: str) -> bool:
    return _MARK in head or "--MAGNITUDES--" in head


def read_table(source: str, lines: Iterator[str]) -> Table:
    """The web service wraps the table in a page, and ends it with STOP."""
    numbered = enumerate(lines, start=1)
    line = next((line for _, line in numbered if line.lstrip().startswith("EVENTID,")), "")
    header = [name.strip() for name in line.rstrip(", \n").split(",")]
    if header[-_PER_MAGNITUDE:] != ["AUTHOR", "TYPE", "MAG"]:
        raise InputError(f"{source} is from the ISC but has no table of events: download it again.")
    header[-_PER_MAGNITUDE:] = "", "magtype", "MAG"
    return Table(source, header, _rows(source, numbered, len(header)))


def _rows(source: str, numbered: Iterator[tuple[int, str]], width: int) -> Iterator[Row]:
    several = 0
    for number, line in numbered:
        if line.strip() == "STOP":
            break
        fields = line.rstrip("\n").split(",")
        more = len(line.rstrip(", \n").split(",")) - width
        if more > 0 and more % _PER_MAGNITUDE == 0:
            fields, several = fields[:width], several + 1
        elif len(fields) in (width - _PER_MAGNITUDE, width - _PER_MAGNITUDE + 1):
            fields = [*fields[: width - _PER_MAGNITUDE], *[""] * _PER_MAGNITUDE]
        yield number, fields
    if several:
        warn(f"{source}: {several:,} event(s) have several magnitudes, and the first was used.")
