"""The room that a thread needs for sums over pairs. Pages that it never touches cost nothing."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.batches import BATCH_SHAPE, TOTALS_SHAPE
from retas_gpu.backends.cpu.grouped_kernels import Scratch
from retas_gpu.backends.cpu.lanes import LONG, WIDTH
from retas_gpu.backends.cpu.lattice_walk import FETCHED_ROWS
from retas_gpu.backends.cpu.parent_kernels import ParentScratch
from retas_gpu.backends.cpu.walk import STACK_DEPTH
from retas_gpu.backends.fused.cells import RUN_BASE
from retas_gpu.backends.fused.tiling import TARGET_BATCH, TILE
from retas_gpu.backends.space import aligned_empty


def for_every_pair(sources: int, precision: Any, parents: bool) -> list[Host]:
    batch = aligned_empty(BATCH_SHAPE, precision)
    both = [np.empty((STACK_DEPTH, 2)), batch, np.empty(BATCH_SHAPE[1], np.int64)]
    if not parents:
        return [*both, _totals(1)[0]]
    origins, cumulative = np.empty(sources // WIDTH, np.int64), np.empty((sources // TILE + 2, 2))
    return [*both, np.empty(sources, precision), origins, cumulative]


def for_target_batches(sources: int, precision: Any, parents: bool) -> list[Any]:
    """A batch of targets sums at most a slot per source."""
    # Rows that are an odd number of cache lines long do not evict each other.
    slots = (sources // (2 * TARGET_BATCH) + LONG) * 2 * TARGET_BATCH + TARGET_BATCH
    sums = Scratch(
        levels=np.empty((2, slots), np.int64),
        taken=np.empty(slots, np.int64),
        fetched=aligned_empty((FETCHED_ROWS, slots), precision),
        batch=aligned_empty(BATCH_SHAPE, precision),
        totals=_totals(TARGET_BATCH),
    )
    if not parents:
        return [sums]
    own = ParentScratch(
        links=np.empty(slots, np.int64),
        ranks=np.empty(slots, np.int8),
        reach=np.zeros(slots, np.float32),
        terms=aligned_empty((slots,), np.float32),
        running=np.empty(slots),
        exact=np.empty(RUN_BASE + WIDTH),
        stack=np.empty(STACK_DEPTH, np.int64),
    )
    return [sums, own]


def _totals(targets: int) -> Host:
    totals = aligned_empty((targets, *TOTALS_SHAPE))
    totals[:] = 0.0
    return totals
