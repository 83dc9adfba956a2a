"""One column of text cells, and the numbers in it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError

MISSING = {"", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "-.-", "?"}
MISSING |= {"unknown", "不明"}
SKIP_HINT = "--skip-bad-rows (skip_bad_rows=True) leaves out such rows and lists them."
_FRAME_HINT = "skip_bad_rows=True leaves out such rows and lists them."
_SHEET_ERROR = re.compile(r"#(N/A|NV|VALUE!|REF!|DIV/0!|NUM!|NAME\?|NULL!)")
NUMBER = re.compile(r"\s*([+-]?(\d+([.,]\d*)?|\.\d+)(e[+-]?\d+)?|nan)\s*", re.IGNORECASE)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*°?\s*([nsew]|km)?")
# Degrees and minutes, and perhaps seconds, with the side of the globe before or after them.
_ANGLE = re.compile(
    r"(?P<before>[nsew]?)\s*(?P<minus>-?)(?P<degrees>\d{1,3})(?:\s*[°o度d:]\s*|\s+|-(?=.*[nsew]))"
    r"(?P<minutes>[0-5]?\d(?:\.\d*)?)(?:(?:\s*['′’分:]\s*|\s+)(?P<seconds>[0-5]?\d(?:\.\d*)?))?"
    r"[\s'′’\"”分秒]*(?P<after>[nsew]?)"
)
_SUFFIX_SIGNS = {
    "latitude": {"n": 1, "s": -1},
    "longitude": {"e": 1, "w": -1},
    "depth": {"km": 1},
}


@dataclass(frozen=True)
class Cells:
    """Text with enough context to say where a bad cell is. With `faults`, such cells are noted
    there by their line, and do not stop the reading."""

    source: str
    header: str
    text: Sequence[str]
    lines: Host
    line_word: str = "line"
    faults: dict[int, str] | None = None
    in_file: bool = True

    def place(self, index: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[index]}"

    def reject(self, index: int, problem: str, instead: str = "") -> None:
        """`instead` is what --columns would take, if the column may be the wrong one."""
        if instead and self.in_file:
            problem += f", or name the right column with --columns {instead}"
        cell = self.text[index].strip()[:60] if len(self.text) else "a value"
        self.reject_row(
            int(self.lines[index]), f": '{cell}' in column {self.header.strip()} {problem}"
        )

    def reject_row(self, line: int, problem: str) -> None:
        message = f"{self.source}, {self.line_word} {line}{problem}."
        if self.faults is None:
            raise InputError(f"{message} {SKIP_HINT if self.in_file else _FRAME_HINT}")
        self.faults.setdefault(line, message)


def is_comment(start: str) -> bool:
    """Of a row's first cell, or of a line. A spreadsheet's error values begin with # too."""
    return start.lstrip().startswith("#") and not _SHEET_ERROR.match(start.lstrip())


def parse_numbers(cells: Cells, role: str) -> Host:
    """Floats, with NaN for blanks. Anything else that is not a number is an error."""
    try:
        values = np.fromiter(map(float, cells.text), float, len(cells.text))
        if not np.isinf(values).any() and "_" not in "".join(cells.text):
            return values
    except ValueError:
        pass
    points = role == "depth" and any("." in cell for cell in cells.text)
    return np.array([_number(cells, i, role, points) for i in range(len(cells.text))], dtype=float)


def _number(cells: Cells, index: int, role: str, column_has_points: bool) -> float:
    text = unicodedata.normalize("NFKC", cells.text[index])
    text = text.strip().lstrip("'").lower().replace("\u2212", "-")
    if text in MISSING:
        return np.nan
    if column_has_points and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        cells.reject(index, "has a comma that may mark decimals or thousands: use a point")
        return np.nan
    text, signs = text.replace(",", "."), _SUFFIX_SIGNS.get(role, {})
    value, side = np.nan, ""
    if match := _NUMBER.fullmatch(text):
        value, side = float(match[1]), match[2] or ""
    elif role in ("latitude", "longitude") and (match := _ANGLE.fullmatch(text)):
        value = (
            int(match["degrees"])
            + float(match["minutes"]) / 60
            + float(match["seconds"] or 0) / 3600
        )
        value, side = -value if match["minus"] else value, match["before"] + match["after"]
    if np.isfinite(value) and (not side or (side in signs and (value >= 0 or role == "depth"))):
        return float(value * signs.get(side, 1))
    cells.reject(index, f"is not a {role}: mend it", f"{role}=HEADER" * role.isalpha())
    return np.nan


def parse_angles(cells: dict[str, Cells], axis: str) -> Host:
    """A longitude or latitude, with any columns of its minutes, seconds and side of the globe."""
    degrees = parse_numbers(cells[axis], axis)
    for part, per_degree in (("minutes", 60), ("seconds", 3600)):
        if column := cells.get(f"{axis}_{part}"):
            values = np.abs(np.nan_to_num(parse_numbers(column, f"number of {part}")))
            for index in np.flatnonzero(values > 60).tolist():
                column.reject(index, f"is over 60 {part}: mend it")
            degrees = degrees + np.copysign(values / per_degree, degrees)
    if sides := cells.get(f"{axis}_side"):
        negative = np.array([side.strip().upper() in ("S", "W") for side in sides.text])
        degrees = np.where(negative, -np.abs(degrees), degrees)
    return degrees


def require_on_globe(longitude: Host, latitude: Host, rows: Cells) -> None:
    bad = np.flatnonzero(np.abs(latitude) > 90)
    swapped = not (np.abs(longitude) > 90).any()
    for index in bad.tolist():
        fix = (
            "latitude and longitude look swapped, so exchange the two columns"
            + " (--columns)" * rows.in_file
        )
        problem = f": latitude {latitude[index]:g} is outside -90 to 90; "
        rows.reject_row(int(rows.lines[index]), problem + (fix if swapped else "mend that row"))
    for index in np.flatnonzero(np.abs(longitude) > 360).tolist():
        problem = f": longitude {longitude[index]:g} is outside -360 to 360; give degrees"
        rows.reject_row(int(rows.lines[index]), problem)
