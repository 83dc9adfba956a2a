"""Pair sums. Each kernel takes a range of targets, and runs vectors of sources past each one."""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, expm1, log, normal_cumulative
from retas_gpu.backends.cpu.lanes import (
    WIDTH,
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
from retas_gpu.backends.normal import INVERSE_ROOT_TWO_PI
from retas_gpu.backends.portable.pairs import TINY
from retas_gpu.backends.tiled_pairs import Layout, PairConstants
from retas_gpu.backends.tiling import TILE
from retas_gpu.model.profile import POWER_LAW

Vector = Any
STACK_DEPTH = 64
# Sources in time order need no tiles. This many make one partial sum, of 16 terms a lane.
_RUN = 4 * TILE
# Beyond this squared distance a Gaussian is exactly 0 in float64.
_UNDERFLOW = 1500.0


@inlined
def _profile_terms(k: PairConstants, zx: Vector, zy: Vector) -> tuple[Vector, Vector, Vector]:
    """As `Profile.terms`."""
    if k.kind == POWER_LAW:
        z = zx + zy
        log_base = log(z + 1.0)
        return log_base * -k.q, z / (z + 1.0), log_base
    return (zx + zy) * -0.5, zx, zy


@inlined
def _pair_terms(
    sources: Host, columns: Host, k: PairConstants, target: Any, j: int, zero: Vector
) -> tuple[Vector, ...]:
    """Offsets are taken in float64, and only then rounded to the precision of `zero`."""
    gap = narrow(target[0] - load(sources, (0, j), zero), zero)
    dx = narrow(target[1] - load(sources, (1, j), zero), zero)
    dy = narrow(target[2] - load(sources, (2, j), zero), zero)
    sharpness = narrow(load(columns, (1, j), zero), zero)
    log_shape, s0, s1 = _profile_terms(k, dx * dx * k.ax * sharpness, dy * dy * k.ay * sharpness)
    lag = maximum(gap, 0.0) + k.c
    log_lag = log(lag) if k.p > 0 else zero
    exponent = narrow(load(columns, (0, j), zero), zero) + log_shape - log_lag * k.p
    return where(gap > 0.0, exp(exponent), 0.0), lag, log_lag, s0, s1


@inlined
def _node_distance(nodes: Host, node: int, k: PairConstants, target: Any) -> float:
    """A lower bound on z from the target to the node's earlier sources."""
    dx = max(max(nodes[node, 0] - target[1], target[1] - nodes[node, 1]), 0.0)
    dy = max(max(nodes[node, 2] - target[2], target[2] - nodes[node, 3]), 0.0)
    z = (k.ax * dx * dx + k.ay * dy * dy) * nodes[node, 5]
    return z if nodes[node, 4] < target[0] else math.inf


@inlined
def _next_run(
    layout: Layout, k: PairConstants, target: Any, stack: Host, cursor: int, limit: float
) -> tuple[int, int, int]:
    """The next sources to visit (start == stop: none) and the new cursor, which starts at -1.

    In a tree the cursor is the height of a stack of (node, distance), walked nearest first.
    """
    if len(layout.links) == 0:
        start = max(cursor, 0)
        more = start < layout.sources.shape[1] and layout.sources[0, start] < target[0]
        stop = min(start + _RUN, layout.sources.shape[1]) if more else start
        return start, stop, stop
    if cursor < 0:
        stack[0, 0], stack[0, 1], cursor = 0.0, 0.0, 1
    while cursor > 0:
        cursor -= 1
        node, distance = int(stack[cursor, 0]), stack[cursor, 1]
        while distance <= limit:
            right = layout.links[node]
            if right < 0:
                return (-1 - right) * TILE, -right * TILE, cursor
            to_left = _node_distance(layout.nodes, node + 1, k, target)
            to_right = _node_distance(layout.nodes, right, k, target)
            left_first = to_left <= to_right
            stack[cursor, 0] = right if left_first else node + 1
            stack[cursor, 1] = max(to_left, to_right)
            cursor += max(to_left, to_right) <= limit
            node, distance = node + 1 if left_first else right, min(to_left, to_right)
    return 0, 0, 0


@inlined
def _limit(log_reach: float, total: float) -> float:
    return float(2 * (log_reach - log(total + TINY)))


@inlined
def _target(layout: Layout, i: int) -> tuple[float, float, float]:
    return layout.targets[0, i], layout.targets[1, i], layout.targets[2, i]


@kernel
def sums(
    first: int,
    last: int,
    layout: Layout,
    k: PairConstants,
    columns: Host,
    log_reach: Host,
    stack: Host,
    sample: Any,
    scores: Host,
    out: Host,
) -> None:
    """`sample` is a scalar whose type is the precision of the terms."""
    zero = zeros_like(sample)
    sources = layout.sources
    for i in range(first, last):
        target, row = _target(layout, i), layout.target_order[i]
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = widen(zero)
        limit, visited = _UNDERFLOW, 0
        j, stop, cursor = _next_run(layout, k, target, stack, -1, limit)
        while j < stop:
            a0 = a1 = a2 = a3 = a4 = a5 = a6 = zero
            while j < stop and sources[0, j] < target[0]:
                term, lag, log_lag, s0, s1 = _pair_terms(sources, columns, k, target, j, zero)
                a0 += term
                if len(scores):
                    term_m = term * narrow(load(sources, (3, j), zero), zero)
                    a1, a2, a3 = a1 + term_m, a2 + term / lag, a3 + term * log_lag
                    a4, a5, a6 = a4 + term * s0, a5 + term * s1, a6 + term_m * s0
                j += lane_count(zero)
            t0, t1, t2, t3 = t0 + widen(a0), t1 + widen(a1), t2 + widen(a2), t3 + widen(a3)
            t4, t5, t6 = t4 + widen(a4), t5 + widen(a5), t6 + widen(a6)
            visited += 1
            if len(log_reach) and (visited & (visited - 1) == 0 or limit > 200):
                limit = _limit(log_reach[row], lane_sum(t0))
            j, stop, cursor = _next_run(layout, k, target, stack, cursor, limit)
        out[0, row] = total = lane_sum(t0)
        rest = lane_sum(t1), lane_sum(t2), lane_sum(t3), lane_sum(t4), lane_sum(t5), lane_sum(t6)
        for score in range(len(scores)):
            value = scores[score, 0] * total
            for moment in range(6):
                value += scores[score, moment + 1] * rest[moment]
            out[score + 1, row] = value / (total + TINY)


@kernel
def parents(
    first: int,
    last: int,
    layout: Layout,
    k: PairConstants,
    columns: Host,
    log_reach: Host,
    stack: Host,
    sample: Any,
    terms: Host,
    runs: Host,
    uniforms: Host,
    totals: Host,
    best_term: Host,
    best: Host,
    drawn: Host,
) -> None:
    """`terms` and `runs` (start, stop and the sum so far) are scratch."""
    zero = zeros_like(sample)
    sources = layout.sources
    for i in range(first, last):
        target, row = _target(layout, i), layout.target_order[i]
        total, top, top_run, count = 0.0, 0.0, -1, 0
        start, stop, cursor = _next_run(layout, k, target, stack, -1, _UNDERFLOW)
        while start < stop:
            run_sum, run_top, j = zero, zero, start
            while j < stop and sources[0, j] < target[0]:
                term = _pair_terms(sources, columns, k, target, j, zero)[0]
                store(terms, j, term)
                run_sum, run_top = run_sum + term, maximum(run_top, term)
                j += lane_count(zero)
            total += lane_sum(widen(run_sum))
            runs[count, 0], runs[count, 1], runs[count, 2] = start, j, total
            if lane_max(run_top) > top:
                top, top_run = lane_max(run_top), count
            count += 1
            limit = _limit(log_reach[row], total) if len(log_reach) else _UNDERFLOW
            start, stop, cursor = _next_run(layout, k, target, stack, cursor, limit)
        totals[row], best_term[row], best[row] = total, top, -1
        if top_run >= 0:
            j = int(runs[top_run, 0])
            while terms[j] < top:
                j += 1
            best[row] = layout.source_order[j]
        run, j, running, chosen = -1, 0, 0.0, -1
        for draw in range(uniforms.shape[1]):
            level = uniforms[row, draw] * total
            while total > 0 and (run < 0 or (runs[run, 2] <= level and runs[run, 2] < total)):
                running = runs[run, 2] if run >= 0 else 0.0
                run += 1
                j = int(runs[run, 0])
            while total > 0 and running <= level and j < runs[run, 1]:
                running += terms[j]
                chosen = j if terms[j] > 0 else chosen
                j += 1
            drawn[row, draw] = layout.source_order[chosen] if chosen >= 0 else -1


@kernel
def elapsed(
    first: int, last: int, layout: Layout, k: PairConstants, columns: Host, out: Host
) -> None:
    zero = zeros_like(0.0)
    sources = layout.sources
    for i in range(first, last):
        now, rate, integral, j = layout.targets[0, i], zero, zero, 0
        while j < sources.shape[1] and sources[0, j] < now:
            gap = now - load(sources, (0, j), zero)
            weight = where(gap > 0.0, load(columns, (0, j), zero), 0.0)
            ratio = maximum(gap, 0.0) * (1 / k.c) + 1.0
            growth = expm1(log(ratio) * k.rise)
            # Steep decays would lose the rate's digits in growth + 1.
            rate += weight * ((growth + 1.0) / ratio if k.p < 1.25 else exp(log(ratio) * -k.p))
            integral += weight * growth
            j += WIDTH
        out[0, layout.target_order[i]] = lane_sum(rate) * k.c**-k.p
        out[1, layout.target_order[i]] = lane_sum(integral) * (k.c**k.rise / k.rise)


@kernel
def box_ranks(
    first: int, last: int, layout: Layout, k: PairConstants, columns: Host, out: Host
) -> None:
    """`columns` holds the log weights, then `Pairs.box_terms`."""
    zero = zeros_like(0.0)
    sources = layout.sources
    for i in range(first, last):
        now, x, y = _target(layout, i)
        west = whole = south = line = zero
        for tile in range(0, sources.shape[1], TILE):
            j = tile
            while j < tile + TILE and sources[0, j] < now:
                gap = now - load(sources, (0, j), zero)
                log_rate = load(columns, (0, j), zero) - log(maximum(gap, 0.0) + k.c) * k.p
                rate = where(gap > 0.0, exp(log_rate), 0.0)
                scale_x, along = load(columns, (1, j), zero), load(columns, (6, j), zero)
                zx = (x - load(sources, (1, j), zero)) * scale_x
                share = where(zx > 0.0, zero + 1.0, 0.0)
                if any_lane(zx * zx < _UNDERFLOW):
                    share = normal_cumulative(zx)
                    zy = (y - load(sources, (2, j), zero)) * load(columns, (2, j), zero)
                    on_line = rate * exp(zx * zx * -0.5) * scale_x * INVERSE_ROOT_TWO_PI
                    south += on_line * (normal_cumulative(zy) - load(columns, (5, j), zero))
                    line += on_line * along
                west += rate * along * (share - load(columns, (3, j), zero))
                whole += rate * along * load(columns, (4, j), zero)
                j += WIDTH
        row = layout.target_order[i]
        out[0, row], out[1, row] = lane_sum(west), lane_sum(whole)
        out[2, row], out[3, row] = lane_sum(south), lane_sum(line)
