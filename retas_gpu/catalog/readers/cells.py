"""One column of text cells, and the numbers in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError

MISSING = {"", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "-.-", "?"}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*°?\s*([nsew]|km)?")
_SUFFIX_SIGNS = {
    "latitude": {"n": 1, "s": -1},
    "longitude": {"e": 1, "w": -1},
    "depth": {"km": 1},
}


@dataclass(frozen=True)
class Cells:
    """Text with enough context to say where a bad cell is."""

    source: str
    header: str
    text: Sequence[str]
    lines: Host
    line_word: str = "line"

    def place(self, index: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[index]}"

    def error(self, index: int, problem: str) -> InputError:
        cell = self.text[index].strip()[:60]
        return InputError(
            f"{self.place(index)}: '{cell}' in column {self.header.strip()} {problem}."
        )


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
    text = cells.text[index].strip().lstrip("'").lower().replace("\u2212", "-")
    if text in MISSING:
        return np.nan
    if column_has_points and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise cells.error(index, "has a comma that may mark decimals or thousands: use a point")
    match = _NUMBER.fullmatch(text.replace(",", "."))
    signs = _SUFFIX_SIGNS.get(role, {})
    if match and np.isfinite(value := float(match[1])):
        if not match[2]:
            return value
        if match[2] in signs and (value >= 0 or role == "depth"):
            return value * signs[match[2]]
    raise cells.error(index, f"is not a {role}: mend it, or pick another column with --columns")


def require_on_globe(longitude: Host, latitude: Host, rows: Cells) -> None:
    if (bad := np.flatnonzero(np.abs(latitude) > 90)).size:
        swapped = not (np.abs(longitude) > 90).any()
        fix = (
            "latitude and longitude look swapped, so exchange the two columns (--columns)"
            if swapped
            else "mend that row"
        )
        raise InputError(
            f"{rows.place(bad[0])}: latitude {latitude[bad[0]]:g} is outside -90 to 90; {fix}."
        )
    if (bad := np.flatnonzero(np.abs(longitude) > 360)).size:
        raise InputError(
            f"{rows.place(bad[0])}: longitude {longitude[bad[0]]:g} is outside -360 to 360; "
            "give degrees."
        )
