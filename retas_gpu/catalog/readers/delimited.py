"""Text tables: finds the separator and the header, or knows the format that has none."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, takewhile

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import headers, layouts
from retas_gpu.catalog.readers.cells import NUMBER, is_comment
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError, warn

_Header = tuple[int, str | None, list[str]]
"""A line's index, its separator (None: blanks) and its fields."""

HEADER_SEARCH_LINES = 500
_SEPARATORS = (",", ";", "\t", "|", None)
_SCEDC_START = ["et", "gt", "mag", "m"]
_REST = "the rest"
_HEAD_CHARACTERS = 2**17


def header_score(fields: Sequence[str], mapping: Mapping[str, str]) -> int:
    """How many roles a row names, or 0 if it is too full of numbers to be a header."""
    if len(fields) > limits.MAX_COLUMNS or sum(map(_starts_like_number, fields)) > len(fields) / 2:
        return 0
    named = {role: name for role, name in mapping.items() if not headers.is_position(name)}
    return len(headers.candidates(fields) | headers.mapped(fields, named))


def read_table(source: str, lines: Iterator[str], mapping: Mapping[str, str]) -> Table:
    head, size = [], 0
    for line in islice(lines, HEADER_SEARCH_LINES):
        head.append(line)
        if (size := size + len(line)) > _HEAD_CHARACTERS:
            break
    index, separator, header = _whole_header(head, mapping) or _likeliest_header(
        source, head, mapping
    )
    if above := [n for n, line in enumerate(head[: max(index, 0)], 1) if _looks_like_event(line)]:
        warn(
            f"{source}: line {above[0]} is full of numbers but above the header, "
            "so it was not read."
        )
    body = chain(head[index + 1 :], lines)
    if separator:
        return Table(source, header, _rows(source, body, separator, index + 1))
    header = _blank_separated_header(header)
    events = [line for line in head[index + 1 :] if _looks_like_event(line)]
    if 2 * sum(len(line.split()) < len(header) for line in events) > len(events) and _are_aligned(
        events
    ):
        raise InputError(
            f"{source} looks like a table of fixed width with blank fields, in a layout that is "
            "not known: save it as CSV, as with pandas.read_fwf."
        )
    # The last column may be free text, such as a place.
    last = [line.split()[len(header) - 1 :] for line in events]
    wordy = header[-1] == _REST or not any(_starts_like_number("".join(r)) for r in last)
    rows = (line.split(None, len(header) - 1 if wordy else -1) for line in body)
    return Table(source, header, enumerate(rows, start=index + 2), exact_width=True)


def _are_aligned(events: list[str]) -> bool:
    """Whether all are of one length, and some leave a field's room empty."""
    return len(events) > 1 and len(set(map(len, events))) == 1 and all(" " * 6 in e for e in events)


def titles_with_digits(head: str) -> int:
    above = takewhile(lambda line: not _looks_like_event(line), head.splitlines())
    return sum(any(map(str.isdigit, line)) and not is_comment(line) for line in above)


def _whole_header(head: list[str], mapping: Mapping[str, str]) -> _Header | None:
    """The first line that names time, place and magnitude, and is as wide as the row under it."""
    for index, line in enumerate(head):
        for separator in _SEPARATORS:
            fields = _split(line, separator)
            if header_score(fields, mapping) >= 4:
                below = (row for row in head[index + 1 :] if _looks_like_event(row))
                if abs(len(_split(next(below, line), separator)) - len(fields)) <= 1:
                    return index, separator, fields
    return None


def _likeliest_header(source: str, head: list[str], mapping: Mapping[str, str]) -> _Header:
    first_event = next((i for i, line in enumerate(head) if _looks_like_event(line)), len(head))
    choices = [
        (header_score(fields, mapping), separator is not None, -index, separator, fields)
        for index, line in enumerate(head[: first_event + 1])
        for separator in _SEPARATORS
        if len(fields := _split(line, separator)) > 1
    ]
    if not choices:
        raise InputError(
            f"{source} is empty or holds no table: give a catalog in a format of docs/formats.md."
        )
    score, _, negated_index, separator, header = max(choices, key=lambda choice: choice[:3])
    placed = sum(map(headers.is_position, mapping.values())) > 1
    if first_event < len(head) and not placed and (known := _headerless(head[first_event])):
        return first_event - 1, *known
    if first_event < len(head) and (score == 0 or placed):
        line, above = head[first_event], head[first_event - 1] if first_event else ""
        separator = max(
            _SEPARATORS, key=lambda mark: (len(_split(line, mark)) - 1) * (3 if mark else 1)
        )
        if placed and not separator and not _starts_like_number(line.split()[-1]):
            # With text at the end of the rows, the header's words say nothing of their width.
            last = max(int(name) for name in mapping.values() if headers.is_position(name))
            if len(above.split()) != len(line.split()):
                return first_event - 1, None, [*_numbered_header(source, last, placed), _REST]
        if abs(len(_split(above, separator)) - len(_split(line, separator))) <= (not placed):
            # If no name is recognised, the error will list them.
            return first_event - 1, separator, _split(above, separator)
        return (
            first_event - 1,
            separator,
            _numbered_header(source, len(_split(line, separator)), placed),
        )
    return -negated_index, separator, header


def _starts_like_number(field: str) -> bool:
    return field.strip().lstrip("+-")[:1].isdigit()


def _looks_like_event(line: str) -> bool:
    """Several fields, most of which start like a number or a date; titles are mostly words."""
    if is_comment(line):
        return False
    for separator in _SEPARATORS:
        fields = [field for field in _split(line, separator) if field.strip()]
        numbers = sum(map(_starts_like_number, fields))
        enough = max(2, len(fields) / 2 + 0.5)
        if numbers >= (min(enough, 4) if separator else enough) and any(
            map(NUMBER.fullmatch, fields)
        ):
            return True
    return False


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _headerless(line: str) -> tuple[str | None, list[str]] | None:
    for separator in _SEPARATORS:
        if header := layouts.header_for(_split(line, separator)):
            return separator, header
    return None


def _numbered_header(source: str, width: int, placed: bool) -> list[str]:
    if not placed:
        raise InputError(
            f"{source} has no header, and its columns are in no known order. Add a header line, or "
            "name them by position from 1, as in --columns time=1,latitude=2,longitude=3,"
            "magnitude=4 (columns= in Python); year, month, day, hour, minute and second serve too."
        )
    return [f"column {k + 1}" for k in range(width)]


def _blank_separated_header(header: list[str]) -> list[str]:
    header = [name for name in header if name not in ("#", "%")]
    if [name.lower() for name in header[2:6]] == _SCEDC_START:
        return [*header[:5], "magtype", *header[6:]]  # SCEDC's M is the magnitude's type
    return header


def _rows(source: str, lines: Iterable[str], separator: str, skipped: int) -> Iterator[Row]:
    # FDSN text has no quoting, and its place names may hold a lone quotation mark.
    if separator == "|":
        for number, line in enumerate(lines, start=skipped + 1):
            yield number, [field.strip('"') for field in line.rstrip("\n").split(separator)]
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line_number = skipped + 1
    try:
        for fields in reader:
            following = skipped + reader.line_num + 1
            if following > line_number + 1 and _swallowed_a_row(fields, separator):
                raise csv.Error
            yield line_number, fields
            line_number = following
    except csv.Error:
        raise InputError(
            f"{source}, line {line_number} opens a quotation mark that is not "
            "closed: mend the line."
        ) from None


def _swallowed_a_row(fields: list[str], separator: str) -> bool:
    return any("\n" in field and field.count(separator) >= 3 for field in fields)
