"""What is kept of each continuation when its events are not: counts, and its largest event."""

from collections.abc import Sequence

import numpy as np

from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.tasks.simulation.continuations import Batch

HORIZONS = (1.0, 7.0, 30.0)
MAGNITUDES = (3.0, 4.0, 5.0, 6.0, 7.0)


class Tally:
    """`counts[k, i, j]` is continuation k's number of events within `horizons[i]` days that reach
    `magnitudes[j]`. `largest[k, i]` is their largest magnitude."""

    def __init__(self, n: int, horizons: Sequence[float], magnitudes: Sequence[float]) -> None:
        self.horizons, self.magnitudes = sorted(set(horizons)), sorted(set(magnitudes))
        self.counts = np.zeros((n, len(self.horizons), len(self.magnitudes)), np.int64)
        self.largest = np.full((n, len(self.horizons)), -np.inf)

    @classmethod
    def standard(cls, n: int, days: float, mc: float) -> "Tally":
        """A day, a week and a month as far as `days` go, and M 3 to 7 as far as mc allows."""
        reached = [m for m in MAGNITUDES if m > mc + MAGNITUDE_TOLERANCE]
        return cls(n, [*(h for h in HORIZONS if h < days), days], [mc, *reached])

    def add(self, batch: Batch) -> None:
        rows = slice(batch.catalogs.start, batch.catalogs.stop)
        shape = len(batch.catalogs), len(self.horizons) + 1, len(self.magnitudes) + 1
        cell = (batch.catalog - rows.start) * shape[1]
        for horizon in self.horizons:
            cell += batch.t > horizon
        largest = np.full(shape[0] * shape[1], -np.inf)
        np.maximum.at(largest, cell, batch.m)
        self.largest[rows] = np.maximum.accumulate(largest.reshape(shape[:2]), axis=1)[:, :-1]
        cell *= shape[2]
        for magnitude in self.magnitudes:
            cell += batch.m < magnitude - MAGNITUDE_TOLERANCE
        counts = np.bincount(cell, minlength=int(np.prod(shape))).reshape(shape)
        self.counts[rows] = counts.cumsum(axis=1).cumsum(axis=2)[:, :-1, -2::-1]
