"""Pair sums through a lattice. Each kernel takes a range of whole batches of targets."""

import math
from typing import Any, NamedTuple

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.batches import (
    add_moments,
    add_products,
    put_lag,
    put_offsets,
    put_terms,
    write_rows,
)
from retas_gpu.backends.cpu.lanes import (
    is_float32,
    lane_count,
    load,
    long_zeros,
    narrow,
    widen,
    zeros_like,
)
from retas_gpu.backends.cpu.lattice_walk import LOG_AMPLITUDE, SHARPNESS, M, T, X, Y, fetch, walk
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.cpu.walk import RUN
from retas_gpu.backends.fused.grouped_pairs import LatticeJob
from retas_gpu.backends.fused.tiling import TARGET_BATCH
from retas_gpu.model.moments import MOMENTS

Vector = Any
_FIRST_MOMENTS = len(MOMENTS)


class Scratch(NamedTuple):
    """One thread's. The terms have the precision of `fetched` and `batch`."""

    levels: Host
    taken: Host
    fetched: Host
    batch: Host
    totals: Host


@inlined
def _split(value: float, zero: Vector) -> tuple[Vector, Vector]:
    high = narrow(widen(zero) + value, zero)
    return high, narrow(value - widen(high), zero)


@inlined
def _offset(target: tuple[Vector, Vector], fetched: Host, row: int, j: int) -> Vector:
    high, low = target
    offset = high - load(fetched, (row, j), high)
    return offset + (low - load(fetched, (row + 1, j), low)) if is_float32(low) else offset


@inlined
def log_terms(
    job: LatticeJob, i: int, own: Scratch, start: int, size: int, with_moments: bool
) -> None:
    """Fill the batch for target i, from the fetched slots start..start + size."""
    k, places, fetched, batch = job.k, job.targets.places, own.fetched, own.batch
    zero = long_zeros(batch[0, 0])
    t = _split(places[0, i], zero)
    for j in range(0, size, lane_count(zero)):
        log_amplitude = load(fetched, (LOG_AMPLITUDE, start + j), zero)
        put_lag(k, batch, j, _offset(t, fetched, T, start + j), log_amplitude, with_moments)
    if k.ax + k.ay == 0 and not with_moments:
        return
    x, y = (
        _split(places[1, i] * math.sqrt(k.ax), zero),
        _split(places[2, i] * math.sqrt(k.ay), zero),
    )
    for j in range(0, size, lane_count(zero)):
        dx, dy = _offset(x, fetched, X, start + j), _offset(y, fetched, Y, start + j)
        sharpness = load(fetched, (SHARPNESS, start + j), zero)
        put_offsets(k, batch, j, dx * dx * sharpness, dy * dy * sharpness, with_moments)


@inlined
def gathered(job: LatticeJob, first: int, own: Scratch) -> tuple[Host, int]:
    """A batch of targets' links, and the number of slots fetched for them."""
    wanted = False
    for i in range(first, first + TARGET_BATCH):
        wanted |= job.targets.wanted[i] > 0
    taken = own.taken[: walk(job, first, own.levels, own.taken) if wanted else 0]
    return taken, fetch(job, taken, own.fetched)


@kernel
def sums(
    first: int, last: int, job: LatticeJob, own: Scratch, coefficients: Host, out: Host
) -> None:
    zero, with_moments = zeros_like(own.batch[0, 0]), len(coefficients) > 0
    for head in range(first, last, TARGET_BATCH):
        slots = gathered(job, head, own)[1]
        for start in range(0, slots, RUN):
            size, m = min(RUN, slots - start), own.fetched[M, start:]
            for i in range(head, head + TARGET_BATCH):
                if job.targets.wanted[i] > 0:
                    log_terms(job, i, own, start, size, with_moments)
                    put_terms(own.batch, size, long_zeros(own.batch[0, 0]))
                    add_moments(job.k, own.batch, m, size, zero, with_moments, own.totals[i - head])
                    if coefficients.shape[1] > _FIRST_MOMENTS:
                        add_products(job.k, own.batch, m, size, zero, own.totals[i - head])
        for i in range(head, head + TARGET_BATCH):
            write_rows(own.totals[i - head], zero, coefficients, out, job.targets.order[i])
