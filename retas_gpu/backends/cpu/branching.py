"""The simulator's steps on numba threads."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import (
    Arranged,
    Events,
    RuptureScene,
    empty_arranged,
    empty_events,
)
from retas_gpu.backends.cpu import branching_kernels as kernels
from retas_gpu.backends.cpu import placing, sorting_kernels
from retas_gpu.backends.cpu.runtime import run_ranges
from retas_gpu.backends.portable.branching import Branching

_EVENTS_PER_TASK = 16_384


def _scratch() -> tuple[Host, Host]:
    reals = np.zeros((kernels.REAL_ROWS, kernels.BATCH))
    return reals, np.zeros((kernels.WORD_ROWS, kernels.BATCH), np.uint64)


class CpuBranching(Branching):
    def _run(self, kernel: Any, count: int, *arguments: Any, size: int = _EVENTS_PER_TASK) -> None:
        shared = np.uint64(self.seed), self.laws, self.first_catalog, *arguments
        run_ranges(lambda first, last: kernel(first, last, *_scratch(), *shared), count, size)

    def arrivals(self, catalog: Array, clock: Array, rank: int, width: int) -> tuple[Array, Array]:
        t, stream = np.empty((len(catalog), width)), np.empty((len(catalog), width), np.uint64)
        size = max(1, _EVENTS_PER_TASK // width)
        self._run(kernels.arrivals, len(catalog), catalog, clock, rank, t, stream, size=size)
        return t, stream

    def main_marks(self, stream: Array, catalog: Array) -> tuple[Array, Array, Array]:
        x, y, m = (np.empty(len(stream)) for _ in range(3))
        self._run(kernels.main_marks, len(stream), self.domain, stream, catalog, x, y, m)
        return x, y, m

    def count_children(self, events: Events) -> Array:
        counts = np.empty(len(events.t), np.int64)
        self._run(kernels.count_children, len(counts), events, counts)
        return counts

    def children(self, events: Events, offsets: Array, total: int) -> tuple[Events, Array]:
        born, kept = empty_events(self.space, total), np.empty(total, bool)
        shared = (
            np.uint64(self.seed),
            self.laws,
            self.first_catalog,
            self.domain.ring,
            events,
            offsets,
            born,
            kept,
        )

        def task(first: int, last: int) -> None:
            parent = np.searchsorted(offsets, first, side="right") - 1
            kernels.children(first, last, *_scratch(), parent, *shared)

        run_ranges(task, total, _EVENTS_PER_TASK)
        return born, kept

    def place(self, events: Arranged, catalogs: range, scene: RuptureScene) -> Host:
        return placing.place(events, catalogs, scene, self.seed, self.domain.ring)

    def arrange(self, generations: list[Events], catalogs: range) -> Arranged:
        ids = np.arange(catalogs.start, catalogs.stop + 1)
        bounds = [np.searchsorted(events.catalog, ids) for events in generations]
        starts = np.sum(bounds, axis=0)
        total, cursors = int(starts[-1]), starts.copy()
        out = empty_arranged(total)
        rows = [np.empty(len(events.t), np.int64) for events in generations]

        def task(first: int, last: int) -> None:
            for number, (events, bound) in enumerate(zip(generations, bounds, strict=True)):
                span = bound[first], bound[last]
                if span[0] < span[1]:
                    links = rows[number - 1], rows[number], catalogs.start, cursors
                    sorting_kernels.group(*span, number, events, *links, out)
            largest = int(np.diff(starts[first : last + 1]).max()) + 1
            scratch = (np.empty(largest, dtype) for dtype in (np.int64, np.int64, float))
            sorting_kernels.sort_catalogs(first, last, starts, self.common.end, *scratch, out)

        run_ranges(task, len(catalogs), max(1, 2 * _EVENTS_PER_TASK * len(catalogs) // (total + 1)))
        return out
