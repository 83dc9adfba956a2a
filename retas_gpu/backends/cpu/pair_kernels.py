"""Sums over every pair, in `batches`. Each kernel takes a range of targets."""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.cpu.batches import (
    GAP,
    LOG_TERM,
    S0,
    S1,
    M,
    add_moments,
    put_lag,
    put_offsets,
    put_terms,
    write_rows,
)
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import (
    any_lane,
    lane_count,
    lane_max,
    lane_sum,
    load,
    long_zeros,
    maximum,
    narrow,
    store,
    widen,
    zeros_like,
)
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.cpu.walk import RUN, next_run, target_at
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.fused.tiled_pairs import UNDERFLOW, Layout

Vector = Any


@inlined
def _gather(
    layout: Layout,
    k: PairConstants,
    columns: Host,
    target: Any,
    stack: Host,
    cursor: int,
    limit: float,
    batch: Host,
    starts: Host,
    zero: Vector,
) -> tuple[int, int]:
    """Fill the batch with the next vectors of sources that reach the target, and `starts` with
    where each vector came from. Returns the batch's length (0: none is left) and the cursor.

    Offsets are taken in float64, and only then rounded to the precision of `zero`.
    """
    sources, lanes, size = layout.sources, lane_count(zero), 0
    # A short first batch soon gives a sum to judge the limit by.
    wanted = 1 if cursor < 0 else RUN
    while size < wanted:
        j, stop, cursor = next_run(layout, k, target, stack, cursor, limit)
        if j == stop:
            break
        while j < stop and load(sources, (0, j), 0.0) < target[0]:
            gap = narrow(target[0] - load(sources, (0, j), zero), zero)
            dx = narrow(target[1] - load(sources, (1, j), zero), zero)
            dy = narrow(target[2] - load(sources, (2, j), zero), zero)
            sharpness = narrow(load(columns, (1, j), zero), zero)
            zx, zy = dx * dx * (sharpness * k.ax), dy * dy * (sharpness * k.ay)
            log_amplitude = narrow(load(columns, (0, j), zero), zero)
            store(batch, (LOG_TERM, size), log_amplitude)
            store(batch, (GAP, size), gap)
            store(batch, (S0, size), zx)
            store(batch, (S1, size), zy)
            store(batch, (M, size), narrow(load(sources, (3, j), zero), zero))
            starts[size // lanes] = j
            size += lanes * any_lane(zx + zy < limit)
            j += lanes
    return size, cursor


@inlined
def _log_terms(k: PairConstants, batch: Host, size: int, with_moments: bool) -> None:
    """From what `_gather` left: the log amplitude, the gap, zx and zy."""
    zero = long_zeros(batch[0, 0])
    for row in (LOG_TERM, GAP, S0, S1):
        store(batch, (row, size), zero)
    for j in range(0, size, lane_count(zero)):
        put_lag(
            k, batch, j, load(batch, (GAP, j), zero), load(batch, (LOG_TERM, j), zero), with_moments
        )
    for j in range(0, size, lane_count(zero)):
        put_offsets(
            k, batch, j, load(batch, (S0, j), zero), load(batch, (S1, j), zero), with_moments
        )


@inlined
def _limit(log_reach: Host, row: int, total: float) -> float:
    """The z beyond which sources no longer matter, given the sum so far."""
    if len(log_reach) == 0:
        return math.inf
    return min(float(2 * (log_reach[row] - log(total + TINY))), UNDERFLOW)


@kernel
def sums(
    first: int,
    last: int,
    layout: Layout,
    k: PairConstants,
    columns: Host,
    log_reach: Host,
    stack: Host,
    batch: Host,
    starts: Host,
    totals: Host,
    coefficients: Host,
    out: Host,
) -> None:
    """The terms have the precision of `batch`."""
    zero, with_moments = zeros_like(batch[0, 0]), len(coefficients) > 0
    for i in range(first, last):
        target, row = target_at(layout, i), layout.target_order[i]
        total, cursor = 0.0, -1
        while True:
            limit = _limit(log_reach, row, total)
            size, cursor = _gather(
                layout, k, columns, target, stack, cursor, limit, batch, starts, zero
            )
            if size == 0:
                break
            _log_terms(k, batch, size, with_moments)
            put_terms(batch, size, long_zeros(batch[0, 0]))
            add_moments(k, batch, batch[M], size, zero, with_moments, totals)
            total = lane_sum(load(totals, (0, 0), zero))
        write_rows(totals, zero, coefficients, out, row)


@inlined
def _draw(
    order: Host,
    terms: Host,
    origins: Host,
    lanes: int,
    cumulative: Host,
    batches: int,
    uniforms: Host,
    drawn: Host,
) -> None:
    """Walk one target's terms once; `cumulative` holds each batch's start and the sum so far."""
    total = cumulative[batches, 1]
    step, j, running, chosen = 0, 0, 0.0, -1
    for draw in range(len(uniforms)):
        level = uniforms[draw] * total
        while (
            step < batches and cumulative[step + 1, 1] <= level and cumulative[step + 1, 1] < total
        ):
            step += 1
            j, running = int(cumulative[step, 0]), cumulative[step, 1]
        while total > 0 and running <= level and j < cumulative[step + 1, 0]:
            running += terms[j]
            chosen = j if terms[j] > 0 else chosen
            j += 1
        drawn[draw] = order[origins[chosen // lanes] + chosen % lanes] if chosen >= 0 else -1


@kernel
def parents(
    first: int,
    last: int,
    layout: Layout,
    k: PairConstants,
    columns: Host,
    log_reach: Host,
    stack: Host,
    batch: Host,
    starts: Host,
    terms: Host,
    origins: Host,
    cumulative: Host,
    uniforms: Host,
    totals: Host,
    best_term: Host,
    best: Host,
    drawn: Host,
) -> None:
    """`terms`, `origins` and `cumulative` are scratch that keeps all batches of one target."""
    zero = zeros_like(batch[0, 0])
    lanes, order = lane_count(zero), layout.source_order
    for i in range(first, last):
        target, row = target_at(layout, i), layout.target_order[i]
        total, top, top_start, kept, batches, cursor = 0.0, 0.0, 0, 0, 0, -1
        while True:
            cumulative[batches, 0], cumulative[batches, 1] = kept, total
            limit = _limit(log_reach, row, total)
            size, cursor = _gather(
                layout, k, columns, target, stack, cursor, limit, batch, starts, zero
            )
            if size == 0:
                break
            _log_terms(k, batch, size, False)
            batch_sum = batch_top = zero
            for j in range(0, size, lanes):
                term = exp(load(batch, (LOG_TERM, j), zero))
                store(terms, kept + j, term)
                origins[(kept + j) // lanes] = starts[j // lanes]
                batch_sum, batch_top = batch_sum + term, maximum(batch_top, term)
            if lane_max(batch_top) > top:
                top, top_start = lane_max(batch_top), kept
            total, kept, batches = total + lane_sum(widen(batch_sum)), kept + size, batches + 1
        totals[row], best_term[row], best[row] = total, top, -1
        if top > 0:
            while terms[top_start] < top:
                top_start += 1
            best[row] = order[origins[top_start // lanes] + top_start % lanes]
        _draw(order, terms, origins, lanes, cumulative, batches, uniforms[row], drawn[row])
