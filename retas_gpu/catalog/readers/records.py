"""Formats with an event on each line, whose fields may touch, be blank or hold blanks."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from retas_gpu.catalog.readers.cells import is_comment
from retas_gpu.catalog.readers.source import plain_blanks
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.catalog.zones import JAPAN

_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_PLACE = ("lat", "lon", "depth")
_FEWEST_DIGITS = 24
Fields = Sequence[str] | None


@dataclass(frozen=True)
class Format:
    """`mark` finds it in the head of a file. `fields` is None for a line that is not an event."""

    mark: re.Pattern[str]
    header: Sequence[str]
    fields: Callable[[str], Fields]
    zone: str = "UTC"

    def table(self, source: str, lines: Iterator[str]) -> Table:
        return Table(source, self.header, self._rows(lines), exact_width=True, zone=self.zone)

    def _rows(self, lines: Iterator[str]) -> Iterator[Row]:
        """Titles are passed over, but a line that looks like an event must be one."""
        for number, line in enumerate(lines, start=1):
            if fields := self.fields(plain_blanks(line).rstrip("\n")):
                yield number, fields
            elif re.match(r"\s*\d{4} ", line) or (
                sum(map(str.isdigit, line)) >= _FEWEST_DIGITS and not is_comment(line)
            ):
                yield number, [re.sub(r"^\D+", "", line).strip()]
            else:
                yield number, []


def _matched(pattern: str) -> tuple[re.Pattern[str], Callable[[str], Fields]]:
    line = re.compile(f"^{pattern}", re.MULTILINE)
    return line, lambda text: match.groups("") if (match := line.match(text)) else None


# A western longitude touches the latitude, and 100 or more phases touch the depth.
_ANGLE = r"(-?\d{1,3} +\d\d?\.\d+)"
_SCSN_LINE, _scsn = _matched(
    r" *(\d{4})"
    + r" +(\d\d?)" * 4
    + rf" +([\d.]+) +{_ANGLE} *{_ANGLE} +[A-Z] *(\S+)"
    + r" +(\S+(?= +\d+ )|-?\d+\.\d\d) *\d+ +\S+ +(\S+)\s*$"
)
# Kandilli's tabs are often saved as blanks, which then also lie within its headers and places.
_KANDILLI_LINE, _kandilli = _matched(
    r" *(\d+) +(\d{14}) +(\d{4}\.\d\d\.\d\d)"
    + r" +(\S+)" * 5
    + r"[ \d.-]*?(?: (Ke|Sm)\b *(.*))?\s*$"
)
_JMA_LINE = re.compile(
    r"^[JUI]\d{12}[ \d]{8}[ \d-]{3}[ \d]{8}[ \d-]{4}[ \d]{8}[ \d-]{5}", re.MULTILINE
)
_JMA_TYPES = {"3": "anthropogenic event", "4": "eruption or noise", "5": "lp"}
_JMA_BELOW_ZERO = {"-": "-0", "A": "-1", "B": "-2", "C": "-3"}


def _jma(line: str) -> Fields:
    """JMA's 96 columns. Decimal points are implied, and blanks after the digits are zeros."""
    if not _JMA_LINE.match(line := line.ljust(96)):
        return None

    def hundredths(start: int, stop: int) -> str:
        whole, decimals = line[start : stop - 2].replace(" ", ""), line[stop - 2 : stop]
        return f"{whole or 0}.{decimals.replace(' ', '0')}"

    def angle(start: int, stop: int) -> str:
        degrees = line[start:stop].replace(" ", "")
        return degrees and f"{degrees} {hundredths(stop, stop + 4)}"

    units, tenths = line[52], line[53]
    return [
        line[1:5],
        *(line[k : k + 2] for k in (5, 7, 9, 11)),
        hundredths(13, 17),
        angle(21, 24),
        angle(32, 36),
        line[44:49].strip() and hundredths(44, 49),
        line[52:54].strip() and f"{_JMA_BELOW_ZERO.get(units, units)}.{tenths}",
        line[54],
        _JMA_TYPES.get(line[60], ""),
        line[68:92],
    ]


_HYPOINVERSE_HEADER = re.compile(r"^ *DATE +TIME +SEC +LAT +LON +DEPTH +PREF-MAG.*", re.MULTILINE)
_HYPOINVERSE_START = re.compile(r"\s*(\d{4}/\d\d/\d\d) +(\d\d:\d\d) *([\d.]+)" + r" +(\S+)" * 3)


def _hypoinverse(header: str) -> Format:
    """Its readable summary. Where the preferred magnitude is blank, the next in rank is taken."""
    spans = {word[0]: word.span() for word in re.finditer(r"\S+", header)}
    ranked = [spans[n] for n in ("PREF-MAG", "EXT-MAG", "AMP-MAG1", "DUR-MAG1") if n in spans]

    def fields(line: str) -> Fields:
        if not (start := _HYPOINVERSE_START.match(line)):
            return None
        date, clock, seconds, *place = start.groups()
        numbers = list(re.finditer(r"-?\d*\.\d+", line))[4:]
        under = (
            n[0] for low, high in ranked for n in numbers if n.start() < high and n.end() > low
        )
        return [date, f"{clock}:{'0' * seconds.startswith('.')}{seconds}", *place, next(under, "")]

    return Format(_HYPOINVERSE_HEADER, ("date", "time", *_PLACE, "mag"), fields)


_FORMATS = (
    Format(_SCSN_LINE, (*_CLOCK, "lat", "lon", "mag", "depth", "id"), _scsn),
    Format(_KANDILLI_LINE, ("", "id", "date", "time", *_PLACE, "mag", "type", "place"), _kandilli),
    Format(_JMA_LINE, (*_CLOCK, *_PLACE, "mag", "magtype", "eventtype", "place"), _jma, JAPAN),
)


def format_of(head: str) -> Format | None:
    if header := _HYPOINVERSE_HEADER.search(head := plain_blanks(head)):
        return _hypoinverse(header[0])
    return next((known for known in _FORMATS if known.mark.search(head)), None)
