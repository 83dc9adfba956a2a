"""The same events listed twice, whole hours apart: one list is in another time zone."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from retas_gpu.catalog.sightings import Sightings

_HOURS = np.append(np.arange(1, 29) / 2, 5.75)
# Seconds, km and difference in magnitude.
_TWO_LISTS, _COPIES = (10.0, 50.0, 0.5), (1.0, 5.0, 0.15)
_PROBES, _FEWEST, _LEAST_SHARE, _LEVEL = 200, 3, 0.3, 0.005
_COARSEST_SECONDS = 60.0


class Shift(NamedTuple):
    """The second list's times are so many hours later, by this many of the events looked at."""

    hours: float
    events: int


def shift_between(first: Sightings, second: Sightings) -> Shift | None:
    """Judged by the largest events. Given one list twice, this looks for copies within it."""
    tick, alone = max(first.tick, second.tick), first is second
    if tick > _COARSEST_SECONDS or min(len(first.m), len(second.m)) < _FEWEST:
        return None
    hours = _HOURS if alone else np.append(_HOURS, -_HOURS)
    located = not (np.isnan(first.points).all() or np.isnan(second.points).all())
    seconds, km, difference = _TWO_LISTS if located and not alone else _COPIES
    low, high = second.seconds[[0, -1]]
    reach = 3600 * _HOURS.max()
    probes = np.flatnonzero((first.seconds > low - reach) & (first.seconds < high + reach))
    probes = probes[np.argsort(-first.m[probes], kind="stable")[:_PROBES], None]
    wanted = first.seconds[probes] + 3600 * hours
    after = np.clip(np.searchsorted(second.seconds, wanted), 1, len(second.m) - 1)
    found = np.zeros(wanted.shape, dtype=bool)
    for near in (after - 1, after):
        found |= (
            (np.abs(second.seconds[near] - wanted) <= max(seconds, tick))
            & (first.km_to(second, probes, near) <= km)
            & (np.abs(second.m[near] - first.m[probes]) <= difference)
        )
    counts = found.sum(axis=0)
    best = int(counts.argmax())
    # Summer time makes two shifts, so the fourth commonest shows what chance does.
    by_chance = 2 * max(np.sort(counts)[-4], 0.15)
    could_be = ((wanted[:, best] >= low - seconds) & (wanted[:, best] <= high + seconds)).sum()
    least = _FEWEST if alone else max(_FEWEST, _LEAST_SHARE * could_be)
    if counts[best] < least or special.pdtrc(counts[best] - 1, by_chance) > _LEVEL:
        return None
    return Shift(float(hours[best]), int(counts[best]))


def between_files(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> list[str]:
    lists = [Sightings.of(frame) for frame in frames] if len(frames) > 1 else []
    return [
        f"At least {shift.events:,} events of {names[i]} are in {names[j]} too, but "
        f"{abs(shift.hours):g} hours {'later' if shift.hours > 0 else 'earlier'}, and so count "
        "twice. Give each file its own zone: --timezone FILE=ZONE, or timezone={FILE: ZONE}."
        for i, j in combinations(range(len(lists)), 2)
        if (shift := shift_between(lists[i], lists[j]))
    ]


def within(rows: pd.DataFrame) -> list[str]:
    events = Sightings.of(rows)
    if not (shift := shift_between(events, events)):
        return []
    return [
        f"At least {shift.events:,} events are listed again just {shift.hours:g} hours later, so "
        "some of the times are in another zone. They were kept: read each file with its own "
        "--timezone."
    ]
