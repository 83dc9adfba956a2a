"""Triggering sums. Each kernel takes a range of targets.

A target's sources are gathered into a batch that fits the L1 cache, and then go through one short
loop per logarithm or exponential. One long loop would wait on its own results: it measured half as
fast.
"""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import (
    any_lane,
    lane_count,
    lane_max,
    lane_sum,
    load,
    maximum,
    narrow,
    store,
    where,
    widen,
    zeros_like,
)
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.cpu.walk import RUN, next_run, target_at
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.fused.tiled_pairs import UNDERFLOW, Layout
from retas_gpu.model.profile import POWER_LAW

Vector = Any
Moments = tuple[Vector, ...]
# Rows of a batch. TERM holds the log of the term until the last step.
TERM, LAG, LOG_LAG, S0, S1, M = range(6)
BATCH_SHAPE = (6, 2 * RUN + 16)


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
            store(batch, (TERM, size), where(gap > 0.0, log_amplitude, -math.inf))
            store(batch, (LAG, size), maximum(gap, 0.0) + k.c)
            store(batch, (S0, size), zx)
            store(batch, (S1, size), zy)
            store(batch, (M, size), narrow(load(sources, (3, j), zero), zero))
            starts[size // lanes] = j
            size += lanes * any_lane(zx + zy < limit)
            j += lanes
    return size, cursor


@inlined
def _profile_terms(k: PairConstants, batch: Host, size: int, zero: Vector, scored: bool) -> None:
    """As `Profile.terms`: takes zx and zy to s0 and s1, and adds to the log term."""
    for j in range(0, size, lane_count(zero)):
        z = load(batch, (S0, j), zero) + load(batch, (S1, j), zero)
        log_shape = z * -0.5
        if k.kind == POWER_LAW:
            log_base = log(z + 1.0)
            log_shape = log_base * -k.q
            if scored:
                store(batch, (S0, j), z / (z + 1.0))
                store(batch, (S1, j), log_base)
        store(batch, (TERM, j), load(batch, (TERM, j), zero) + log_shape)


@inlined
def _finish_terms(k: PairConstants, batch: Host, size: int, zero: Vector, scored: bool) -> None:
    _profile_terms(k, batch, size, zero, scored)
    for j in range(0, size, lane_count(zero)):
        store(batch, (LOG_LAG, j), log(load(batch, (LAG, j), zero)) if k.p > 0 else zero)
    for j in range(0, size, lane_count(zero)):
        exponent = load(batch, (TERM, j), zero) - load(batch, (LOG_LAG, j), zero) * k.p
        store(batch, (TERM, j), exp(exponent - (load(batch, (LAG, j), zero) - k.c) * k.decay))


@inlined
def no_moments(zero: Vector) -> Moments:
    wide = widen(zero)
    return wide, wide, wide, wide, wide, wide, wide, wide


@inlined
def add_moments(
    k: PairConstants, batch: Host, size: int, zero: Vector, all_moments: bool, so_far: Moments
) -> Moments:
    """A batch adds up in its own precision, and the batches in float64."""
    _finish_terms(k, batch, size, zero, all_moments)
    a0 = a1 = a2 = a3 = a4 = a5 = a6 = a7 = zero
    for j in range(0, size, lane_count(zero)):
        term = load(batch, (TERM, j), zero)
        a0 += term
        if all_moments:
            term_m, s0 = term * load(batch, (M, j), zero), load(batch, (S0, j), zero)
            a1, a4, a6 = a1 + term_m, a4 + term * s0, a6 + term_m * s0
            lag = load(batch, (LAG, j), zero)
            a2, a7 = a2 + term / lag, a7 + term * (lag - k.c)
            a3 += term * load(batch, (LOG_LAG, j), zero)
            a5 += term * load(batch, (S1, j), zero)
    t0, t1, t2, t3, t4, t5, t6, t7 = so_far
    t0, t1, t2, t3 = t0 + widen(a0), t1 + widen(a1), t2 + widen(a2), t3 + widen(a3)
    return t0, t1, t2, t3, t4 + widen(a4), t5 + widen(a5), t6 + widen(a6), t7 + widen(a7)


@inlined
def write_scores(moments: Moments, scores: Host, out: Host, row: int) -> None:
    out[0, row] = total = lane_sum(moments[0])
    _, t1, t2, t3, t4, t5, t6, t7 = moments
    rest = (
        lane_sum(t1),
        lane_sum(t2),
        lane_sum(t3),
        lane_sum(t4),
        lane_sum(t5),
        lane_sum(t6),
        lane_sum(t7),
    )
    for score in range(len(scores)):
        value = scores[score, 0] * total
        for moment in range(7):
            value += scores[score, moment + 1] * rest[moment]
        out[score + 1, row] = value / (total + TINY)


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
    scores: Host,
    out: Host,
) -> None:
    """The terms have the precision of `batch`."""
    zero = zeros_like(batch[0, 0])
    for i in range(first, last):
        target, row = target_at(layout, i), layout.target_order[i]
        moments = no_moments(zero)
        total, cursor = 0.0, -1
        while True:
            limit = _limit(log_reach, row, total)
            size, cursor = _gather(
                layout, k, columns, target, stack, cursor, limit, batch, starts, zero
            )
            if size == 0:
                break
            moments = add_moments(k, batch, size, zero, len(scores) > 0, moments)
            total = lane_sum(moments[0])
        write_scores(moments, scores, out, row)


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
            _finish_terms(k, batch, size, zero, False)
            batch_sum = batch_top = zero
            for j in range(0, size, lanes):
                term = load(batch, (TERM, j), zero)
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
