"""What to say of rows that were skipped."""

import re
from collections.abc import Sequence

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.readers.cells import NUMBER
from retas_gpu.errors import InputError, warn

LISTED_FAULTS = 20
_MAGNITUDE = re.compile(r"(?<![\d.:/-])\d(?:[.,]\d\d?)(?![\d.:])")
# An event is large if it is within a unit of the largest, or among the top hundredth.
_BELOW_LARGEST, _TOP = 1.0, 0.99


class NoEventsError(InputError):
    """A file is sound, but empty."""


def large_from(magnitudes: Host) -> float:
    known = magnitudes[~np.isnan(magnitudes)]
    return float(min(known.max() - _BELOW_LARGEST, np.quantile(known, _TOP))) if known.size else 0


def likely_magnitude(fields: Sequence[str], position: int, usual: Sequence[str]) -> float:
    """Of a row of the wrong width, or NaN. Its cells have moved or not, whichever brings the
    numbers around the magnitude closer to those of a `usual` row."""

    def distance(shift: int) -> float:
        near = range(max(position - 2, -shift, 0), position + 2)
        pairs = zip(usual[near.start : near.stop], fields[near.start + shift :], strict=False)
        return sum(abs(_size(a) - _size(b)) for a, b in pairs)

    place = position + min((0, len(fields) - len(usual)), key=distance)
    cell = fields[0] if len(fields) == 1 else fields[place] if 0 <= place < len(fields) else ""
    return max((float(n.replace(",", ".")) for n in _MAGNITUDE.findall(cell)), default=np.nan)


def _size(cell: str) -> float:
    return (
        float(np.arcsinh(float(cell.strip().replace(",", ".")))) if NUMBER.fullmatch(cell) else -9.0
    )


def report(
    source: str, word: str, faults: dict[int, str], lost: dict[int, float], kept: Host
) -> list[str]:
    """Warn of the `faults`. `lost` has those rows' magnitudes, and `kept` those of the rest.

    Returns the warning of large events among them, which a fit should repeat.
    """
    if not (faults or len(kept)):
        raise NoEventsError(f"{source} holds no events: check the download.")
    messages = [faults[line] for line in sorted(faults)]
    if len(faults) > len(kept):
        raise InputError(f"Most rows cannot be read, which is too many to skip. {messages[0]}")
    more = len(messages) - LISTED_FAULTS
    rest = [f'and {more:,} more, all in attrs["skipped_rows"]'] * (more > 0)
    unknown = sum(np.isnan(lost[line]) for line in faults)
    sizes = f", {unknown:,} of unknown magnitude" * bool(unknown)
    title = f"{source}: {len(faults):,} bad row(s) were skipped{sizes}:"
    warn("\n  ".join([title, *messages[:LISTED_FAULTS], *rest]))
    least = large_from(kept)
    large = sorted((line for line in faults if lost[line] >= least), key=lambda k: -lost[k])
    if not large:
        return []
    listed = ", ".join(f"M {lost[line]:g} on {word} {line}" for line in large[:5])
    message = (
        f"{len(large):,} of the skipped rows seem to be among the largest events ({listed}). "
        "Without them their aftershocks have no parent: mend those rows."
    )
    warn(message)
    return [message]
