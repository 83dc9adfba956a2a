"""Sums over pairs of any formula of the array API, in tiles of bounded size."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs

_SOURCES_PER_TARGET = 8


class Tile:
    """Targets down and sources across. A source that is not earlier has a lag of 1 here."""

    def __init__(self, pairs: Pairs, rows: slice, seen: slice) -> None:
        self._pairs, self.rows, self.seen = pairs, rows, seen
        self.xp, self.m, self.lag = pairs.space.xp, pairs.m[seen], pairs.offset(0, rows, seen)
        self._earlier = None if pairs.visible[rows.start] >= seen.stop else self.lag > 0
        self.lag = self.masked(self.lag, 1.0)

    @cached_property
    def dx(self) -> Array:
        return self._pairs.offset(1, self.rows, self.seen)

    @cached_property
    def dy(self) -> Array:
        return self._pairs.offset(2, self.rows, self.seen)

    def masked(self, values: Array, otherwise: float = 0.0) -> Array:
        """One value for each pair, also from a formula that ignores the lag."""
        if self._earlier is None:
            return self.xp.broadcast_to(values, self.lag.shape)
        return self.xp.where(self._earlier, values, otherwise)


def formula_sums(
    backend: Backend, pairs: Pairs, formula: Callable[[Tile], Iterable[Array]], count: int
) -> Array:
    """Shape (count, targets): each of the formula's arrays, summed over earlier sources."""
    xp, targets = backend.space.xp, len(pairs.targets)
    height = math.isqrt(backend.task_values // _SOURCES_PER_TARGET)
    width = backend.task_values // height
    _ = pairs.source_columns, pairs.target_columns  # before any thread asks

    def band(start: int) -> Array:
        rows = slice(start, min(start + height, targets))
        total, seen = backend.space.zeros((count, rows.stop - start)), pairs.visible[rows.stop - 1]
        with np.errstate(all="ignore"):
            for first in range(0, seen, width):
                tile = Tile(pairs, rows, slice(first, int(min(first + width, seen))))
                total = total + xp.stack([xp.sum(tile.masked(a), axis=1) for a in formula(tile)])
        return total

    bands = backend.map(band, range(0, targets, height))
    return xp.concat([backend.space.zeros((count, 0)), *bands], axis=1)


class WeightedPairs(Pairs):
    """Pairs whose `parents` are drawn by the kernel's terms times exp(log_factor)."""

    def __init__(
        self,
        backend: Backend,
        sources: Points,
        targets: Points,
        log_factor: Callable[[Tile], Array],
    ) -> None:
        super().__init__(backend.space, sources, targets)
        self._log_factor = log_factor

    def _parent_terms(
        self, kernel: PairKernel, terms: tuple[Array, Array], rows: slice, seen: slice
    ) -> Array:
        tile = Tile(self, rows, seen)
        with np.errstate(all="ignore"):
            factor = tile.masked(tile.xp.exp(self._log_factor(tile)))
        return factor * super()._parent_terms(kernel, terms, rows, seen)
