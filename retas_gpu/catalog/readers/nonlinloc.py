"""NonLinLoc's .hyp files, which have a block of lines for each event."""

import re
from collections.abc import Iterator

from retas_gpu.catalog.readers.source import plain_blanks
from retas_gpu.catalog.readers.table import Row, Table

_HEADER = ("time (UTC)", "lat", "lon", "depth", "mag", "eventtype")
_ORIGIN = re.compile(r"GEOGRAPHIC +OT +(.*?) +Lat +(\S+) +Long +(\S+) +Depth +(\S+)")
_MAGNITUDE = re.compile(r"\bM(?:amp|dur) +(?!-9\.9)(\S+)")


def recognises(head: str) -> bool:
    return bool(re.search(r'^NLLOC +"', plain_blanks(head), re.MULTILINE))


def read_table(source: str, lines: Iterator[str]) -> Table:
    return Table(source, _HEADER, _events(lines), own_header=False)


def _events(lines: Iterator[str]) -> Iterator[Row]:
    """The magnitude is that from amplitudes, or else that from durations."""
    first, fields = 0, list[str]()
    for number, line in enumerate(map(plain_blanks, lines), start=1):
        if line.startswith("NLLOC"):
            if fields:
                yield first, fields
            first, fields = number, [""] * 5 + ["" if '"LOCATED"' in line else "not existing"]
        elif fields and (origin := _ORIGIN.match(line)):
            first, fields[:4] = number, origin.groups()
        elif fields and line.startswith("QUALITY") and (magnitude := _MAGNITUDE.search(line)):
            fields[4] = magnitude[1]
    if fields:
        yield first, fields
