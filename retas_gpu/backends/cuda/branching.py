"""Launches `branching.cu`."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Arranged, Events, RuptureScene, empty_events
from retas_gpu.backends.cuda.card import Card
from retas_gpu.backends.portable.branching import Branching

_COST_PER_EVENT = 16


class CudaBranching(Branching):
    space: Card

    def _run(self, name: str, count: int, *arguments: Any) -> None:
        cost = _COST_PER_EVENT + len(self.ring) // 16
        self.space.for_each(
            f"branching.{name}",
            count,
            cost,
            np.uint64(self.seed),
            self.laws.shape[0],
            self.laws,
            self.first_catalog,
            *arguments,
        )

    def arrivals(self, catalog: Array, clock: Array, rank: int, width: int) -> tuple[Array, Array]:
        rows = catalog.shape[0]
        t, stream = self.space.empty((rows, width)), self.space.empty((rows, width), "uint64")
        self._run("draw_gaps", rows * width, catalog, rank, width, t, stream)
        self.space.for_each("branching.add_up_gaps", rows, width, clock, width, t)
        return t, stream

    def main_marks(self, stream: Array, catalog: Array) -> tuple[Array, Array, Array]:
        x, y, m = (self.space.empty(stream.shape) for _ in range(3))
        sizes = len(self.ring), self.domain.kernels.shape[1]
        self._run("main_marks", stream.shape[0], *sizes, *self.domain, stream, catalog, x, y, m)
        return x, y, m

    def count_children(self, events: Events) -> Array:
        counts = self.space.empty(events.t.shape, "int64")
        self._run(
            "count_children",
            counts.shape[0],
            events.t,
            events.m,
            events.stream,
            events.catalog,
            counts,
        )
        return counts

    def children(self, events: Events, offsets: Array, total: int) -> tuple[Events, Array]:
        born, kept = empty_events(self.space, total), self.space.empty(total, "bool")
        parents = events.t.shape[0], offsets, *events[:6]
        self._run("children", total, len(self.ring), self.domain.ring, *parents, *born, kept)
        return born, kept

    def place(self, events: Arranged, catalogs: range, scene: RuptureScene) -> Host:
        from retas_gpu.backends.cpu.placing import place

        return place(events, catalogs, scene, self.seed, self.ring)
