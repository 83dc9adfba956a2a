"""Draws the lists of `fused.sampled_pairs`, for the CPU and for a card.

At level l the sources are in blocks of `BLOCK` 2^l, in time order, and each block is a k-d tree of
their locations. A batch takes its past in blocks that grow with their age. It goes down each until
a node should give it one source at most.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import Points
from retas_gpu.backends.cpu.lane_math import sqrt
from retas_gpu.backends.cpu.lanes import WIDTH, lane_sum, load, where, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel, per_thread, run_all
from retas_gpu.backends.fused.sampled_pairs import SamplingPairs
from retas_gpu.backends.fused.tiling import halved
from retas_gpu.backends.portable.formula_pairs import Guide
from retas_gpu.backends.portable.formula_sums import BATCH, Lists

BLOCK, _LEAF, _STACK_DEPTH = 256, 16, 64
# Every source keeps this share of the greatest weight, as the parameters will move.
_LEAST_WEIGHT = 1e-9
# From this chance on, the bound for a whole batch gives way to the sum over its targets.
_WORTH_SUMMING = 0.02
# It keeps the chances finite where nothing at all is allowed.
_MOST_DEMAND = 1e200


class _Tree(NamedTuple):
    """By level. `boxes` has west, east, south, north and the latest time of each node. A block's
    nodes are a heap, which starts at twice the number of its first leaf."""

    order: Host
    boxes: Host
    # Per source: t, x, y and the weight; and the running sums of that along `order`.
    sources: Host
    running: Host
    onset: float
    area: float


class SourceTree:
    def __init__(self, sources: Points) -> None:
        self._count, size = len(sources), -(-len(sources) // BLOCK) * BLOCK
        self._points = sources[np.minimum(np.arange(size), self._count - 1)]
        levels = (size // BLOCK).bit_length()
        self._order = np.tile(np.arange(size, dtype=np.int32), (levels, 1))
        self._boxes = np.zeros((levels, 2 * size // _LEAF, 5))
        run_all(self._split, range(levels))

    def _split(self, level: int) -> None:
        points, block = self._points, BLOCK << level
        whole, leaves = len(points) // block * block, block // _LEAF
        groups = halved(np.arange(whole).reshape(-1, block), points, _LEAF)
        self._order[level, :whole] = groups.ravel()
        t, x, y = (a[groups] for a in (points.t, points.x, points.y))
        heap = self._boxes[level, : 2 * whole // _LEAF].reshape(-1, 2 * leaves, 5)
        farthest = np.array([-x, x, -y, y, t]).max(axis=2)
        heap[:, leaves:] = farthest.T.reshape(-1, leaves, 5)
        while leaves := leaves // 2:
            below = heap[:, 2 * leaves : 4 * leaves]
            heap[:, leaves : 2 * leaves] = np.maximum(below[:, ::2], below[:, 1::2])
        heap[..., [0, 2]] *= -1

    def lister(self, guide: Guide, targets: Points, demand: Host, wanted: Host) -> "Lister":
        weights, points = np.zeros(len(self._points)), self._points
        usable = np.nan_to_num(guide.weights, nan=0.0, posinf=0.0)
        weights[: self._count] = np.maximum(usable, _LEAST_WEIGHT * (usable.max() or 1.0))
        running = np.pad(np.cumsum(weights[self._order], axis=1), ((0, 0), (1, 0)))
        sources = np.column_stack([points.t, points.x, points.y, weights])
        tree = _Tree(self._order, self._boxes, sources, running, guide.onset, guide.width**2)
        columns = np.array([targets.t, targets.x, targets.y, np.minimum(demand, _MOST_DEMAND)])
        visible = np.searchsorted(points.t[: self._count], targets.t).reshape(-1, BATCH).max(axis=1)
        return Lister(tree, columns, visible, wanted, np.random.default_rng(0).random(len(wanted)))


class TreeSampledPairs(SamplingPairs):
    @cached_property
    def _tree(self) -> SourceTree:
        return SourceTree(self.sources)


class Lister(NamedTuple):
    """`targets` has the rows t, x, y and one over what is allowed. The others are by batch."""

    tree: _Tree
    targets: Host
    visible: Host
    wanted: Host
    starts: Host

    def lists(self, batches: Host) -> Lists:
        size = len(self.tree.sources)
        room = per_thread(
            lambda: (
                np.empty(size, np.int32),
                np.empty(size, np.float32),
                np.empty(_STACK_DEPTH, np.int64),
            )
        )
        found = [(np.empty(0, np.int32), np.empty(0, np.float32))] * len(batches)

        def task(k: int) -> None:
            (index, weights, stack), b = room(), int(batches[k])
            work = self.tree, self.targets, b * BATCH, int(self.visible[b]), float(self.starts[b])
            count = _listed(*work, stack, index, weights)
            found[k] = index[:count].copy(), weights[:count].copy()

        run_all(task, np.flatnonzero(self.wanted[batches]).tolist())
        return Lists.of(found)


@inlined
def _bound(
    tree: _Tree, batch: Any, west: float, east: float, south: float, north: float, t: float
) -> float:
    """On the chance of a source in this box, and no later than t, for each unit of its weight."""
    dx = max(west - batch[1], batch[0] - east, 0.0)
    dy = max(south - batch[3], batch[2] - north, 0.0)
    z = dx * dx + dy * dy + tree.area
    return float(batch[5] / ((max(batch[4] - t, 0.0) + tree.onset) * z * math.sqrt(z)))


@inlined
def _summed(tree: _Tree, targets: Host, first: int, t: float, x: float, y: float) -> float:
    total = zero = zeros_like(0.0)
    for i in range(first, first + BATCH, WIDTH):
        lag = load(targets, (0, i), zero) - t
        dx, dy = load(targets, (1, i), zero) - x, load(targets, (2, i), zero) - y
        z = dx * dx + dy * dy + tree.area
        total += where(
            lag > 0.0, load(targets, (3, i), zero) / ((lag + tree.onset) * z * sqrt(z)), 0.0
        )
    return float(lane_sum(total))


@kernel
def _listed(
    tree: _Tree,
    targets: Host,
    first: int,
    visible: int,
    passed: float,
    stack: Host,
    index: Host,
    weights: Host,
) -> int:
    """A source is taken wherever the running sum of chances, from `passed` on, reaches 1."""
    west = south = soonest = math.inf
    east, north, demand = -math.inf, -math.inf, 0.0
    for i in range(first, first + BATCH):
        west, east = min(west, targets[1, i]), max(east, targets[1, i])
        south, north = min(south, targets[2, i]), max(north, targets[2, i])
        soonest, demand = min(soonest, targets[0, i]), demand + targets[3, i]
    batch = west, east, south, north, soonest, demand
    stop = end = (visible + BLOCK - 1) // BLOCK * BLOCK
    level = count = 0
    while stop > 0:
        while stop % (2 * BLOCK << level) == 0 and end - stop >= 2 * BLOCK << level:
            level += 1
        stop -= BLOCK << level
        height, stack[0] = 1, 1
        while height:
            height -= 1
            node, size = stack[height], BLOCK << level
            rank = 1
            while 2 * rank <= node:
                rank, size = 2 * rank, size // 2
            low, box = stop + (node - rank) * size, tree.boxes[level, 2 * stop // _LEAF + node]
            bound = _bound(tree, batch, box[0], box[1], box[2], box[3], box[4])
            chance = bound * (tree.running[level, low + size] - tree.running[level, low])
            if chance <= 1 and passed + chance < 1:
                passed += chance
            elif chance <= 1:
                reached, high = tree.running[level, low] + (1 - passed) / bound, low + size - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (
                        (middle + 1, high)
                        if tree.running[level, middle + 1] < reached
                        else (low, middle)
                    )
                j, passed = tree.order[level, low], passed + chance - 1
                if tree.sources[j, 3] > 0:
                    index[count], weights[count] = j, 1 / (bound * tree.sources[j, 3])
                    count += 1
            elif size > _LEAF:
                stack[height], stack[height + 1] = 2 * node + 1, 2 * node
                height += 2
            else:
                for k in range(low, low + size):
                    j = tree.order[level, k]
                    t, x, y, weight = tree.sources[j]
                    chance = weight * _bound(tree, batch, x, x, y, y, t)
                    if chance > _WORTH_SUMMING:
                        chance = weight * _summed(tree, targets, first, t, x, y)
                    if chance >= 1 or passed + chance >= 1:
                        index[count], weights[count] = j, 1 / min(chance, 1.0)
                        count += 1
                    passed = passed if chance >= 1 else (passed + chance) % 1.0
    return count
