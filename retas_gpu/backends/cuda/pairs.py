"""Launches the sums over pairs, in pieces short enough for a display watchdog."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel
from retas_gpu.backends.cuda import card
from retas_gpu.backends.fused import cells, time_sums
from retas_gpu.backends.fused.grouped_pairs import GroupedPairs, Groups, LatticeJob, LatticeTargets
from retas_gpu.backends.fused.outlines import FusedOutlines
from retas_gpu.backends.fused.tiled_pairs import Lags, Staged, TiledPairs
from retas_gpu.backends.fused.tiling import TILE
from retas_gpu.model.moments import MOMENTS, needs_products

# Fewer blocks would leave a large card idle.
FEWEST_BLOCKS = 512
SOURCES_PER_PART = 512
# Each part has its own sums at every target, and memory stays linear in the sources.
_PARTS_PER_SOURCE = 4
_SAMPLE = 256
# Gaussian sums reach to about this z; whole tiles add about this factor and this many pairs.
_USUAL_REACH, _TILE_FACTOR, _TILE_PAIRS = 100.0, 2.0, 10 * TILE
_CHUNK, SCAN_RADIX = 32, 16
# A generous count of the terms that a target sums through a lattice.
_TERMS_IN_LATTICE = 16_384
_COST_IN_PAIRS = {"sums": 1, "products": 2, "parents": 3}
_FLOATS_PER_SOURCE = 9


class CudaGroupedPairs(GroupedPairs):
    space: card.Card

    def _launch(self, name: str, job: LatticeJob, *arrays: Array, mixed: bool = False) -> None:
        rows = arrays[0].shape[0 if name == "sums" else 1]
        xp, slots = self.space.xp, job.groups.slots
        sizes = self.count, job.targets.order.shape[0], slots.shape[1]
        sharpness = slots[cells.SHARPNESS, :]
        if job.gamma:
            sharpness = sharpness * xp.exp(slots[cells.M, :] * -job.gamma)
        inputs = *sizes, *job.groups, *job.targets, job.k, job.slope, job.log_peak, sharpness
        if mixed:
            copy = self.space.empty((sizes[2], _FLOATS_PER_SOURCE), "float32")
            self.space.for_each("lattice.narrow_slots", sizes[2], 1, *inputs, copy)
            arrays = *arrays, copy
        if name == "sums" and needs_products(arrays[0]):
            name = "products"
        kernel = f"lattice.grouped_{name}{'_mixed' * mixed}"
        cost = min(job.groups.sources, _TERMS_IN_LATTICE) * _COST_IN_PAIRS[name]
        self.space.for_each(kernel, self.count, cost, *inputs, rows, *arrays)


class CudaOutlines(FusedOutlines):
    space: card.Card

    def _launch(self, *arguments: Any) -> None:
        count, sizes = len(self.targets), (len(self.targets), self.order.shape[0])
        _, begin, end, *_ = arguments
        # An event of an outline costs about a fifth of a pair term.
        cost = end - begin + int(self.points.first[end] - self.points.first[begin]) // 5
        self.space.for_each("outlines.outline_sums", count, cost, *sizes, *arguments)


class CudaPairs(TiledPairs):
    space: card.Card

    def _launch(self, name: str, staged: Staged, *arrays: Array, mixed: bool = False) -> None:
        space, count, layout = self.space, len(self.targets), staged.layout
        width, use_tree = layout.sources.shape[1], int(staged.log_reach.shape[0] > 0)
        passes, parts = list[tuple[Array, ...]]([()]), 1
        if name == "sums":
            filling, fitting = (
                FEWEST_BLOCKS // -(-count // TILE),
                _PARTS_PER_SOURCE * width // count,
            )
            parts = max(min(filling, fitting, width // SOURCES_PER_PART), 1)
            passes = [(arrays[0].shape[0], space.empty((parts, len(MOMENTS), count)))]
        elif name == "parents":
            cursor = space.empty(count), space.empty(count, "int64")
            passes = [(draws, *cursor) for draws in sorted({0, arrays[0].shape[1]})]
        kernel = f"pairs.{name}_mixed" if mixed else f"pairs.{name}"
        inputs = parts, use_tree, *layout, staged.constants, staged.columns, staged.log_reach
        pieces = list(self._pieces(staged, width, parts))
        for extra in passes:
            for first, blocks, slab in pieces:
                sizes = first, count, width, *slab
                space.launch(kernel, blocks * parts, *sizes, *inputs, *extra, *arrays)
        if parts > 1:
            space.for_each("pairs.join_parts", count, parts, count, parts, *passes[0], *arrays)

    def _new_lattice(self, kernel: PairKernel) -> Any:
        from retas_gpu.backends.cpu.lattice import Lattice

        return Lattice(self.space, self.sources, kernel)

    def _grouped(self, groups: Groups, targets: LatticeTargets) -> GroupedPairs:
        return CudaGroupedPairs(self.space, groups, targets, len(self.targets))

    def _decayed(self, weights: Array, mixture: Array, law: Lags) -> Array:
        """The states at the start of each chunk of sources, and from those each target's sums."""
        space, count, rates = self.space, len(self.targets), mixture.shape[1]
        chunks = -(-len(self.sources) // _CHUNK)
        states, out = space.empty((4, chunks, rates)), space.empty((time_sums.ROWS, count))
        inputs = len(self.sources), chunks, rates, self.source_columns[0], mixture, states
        marks = weights, self.m
        space.for_each("time_sums.own_states", chunks * rates, _CHUNK, *inputs, *marks)
        strides = [SCAN_RADIX**k for k in range(chunks.bit_length())]
        levels = [(stride, stride * SCAN_RADIX) for stride in strides if stride < chunks]
        for stride, span in levels:
            threads = -(-chunks // span) * rates
            space.for_each("time_sums.carry_states", threads, SCAN_RADIX, *inputs, stride, span)
        for stride, span in levels[-2::-1]:
            threads = chunks // stride * rates
            space.for_each("time_sums.spread_states", threads, 1, *inputs, stride, span)
        targets = (
            count,
            self.target_columns[0],
            self._seen,
            float(law.c),
            float(law.p),
            float(law.decay),
        )
        cost = rates + _CHUNK * (rates if law.decay else 1)
        space.for_each("time_sums.read_states", count, cost, *inputs, *marks, *targets, out)
        return out

    @cached_property
    def _seen(self) -> Array:
        return self.space.upload(self.visible, "int64")

    def _pieces(
        self, staged: Staged, width: int, parts: int
    ) -> Iterator[tuple[int, int, tuple[int, int]]]:
        """Split by targets while that fills the card, and then by slabs of sources."""
        blocks, tiles = -(-len(self.targets) // TILE), width // TILE
        per_target = float(width)
        if staged.log_reach.shape[0] and len(self.targets) * width > self.space.work_per_launch:
            dx, dy = self._sampled_offsets
            near = np.mean(staged.constants.ax * dx + staged.constants.ay * dy < _USUAL_REACH)
            per_target = min(per_target, _TILE_FACTOR * float(near) * width + _TILE_PAIRS)
        launches = math.ceil(len(self.targets) * per_target / self.space.work_per_launch)
        groups = min(launches, max(1, blocks // FEWEST_BLOCKS))
        # A part far from its targets finds no sum by which to skip anything.
        per_thread = per_target if parts == 1 else width / parts
        slabs = max(-(-launches // groups), math.ceil(per_thread / self.space.work_per_thread))
        group, slab = -(-blocks // groups), TILE * -(-tiles // slabs)
        for block in range(0, blocks, group):
            for begin in range(0, width, slab):
                yield block * TILE, min(group, blocks - block), (begin, min(begin + slab, width))

    @cached_property
    def _sampled_offsets(self) -> tuple[Host, Host]:
        """Squared offsets of random pairs, to estimate how many a tree will visit."""
        rng = np.random.default_rng(0)
        sources, targets = (
            p[rng.integers(len(p), size=_SAMPLE)] for p in (self.sources, self.targets)
        )
        stretch = 1.0 if sources.stretch is None else sources.stretch
        dx, dy = targets.x[:, None] - sources.x, targets.y[:, None] - sources.y
        return (dx / stretch) ** 2, (dy / stretch) ** 2
