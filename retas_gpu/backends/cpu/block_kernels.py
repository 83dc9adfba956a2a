"""The live states as vectors: eight states, or the nodes of a block. See `fused.state_blocks`."""

import math
from typing import Any, NamedTuple

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import (
    WIDTH,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    maximum,
    minimum,
    store,
    where,
    zeros_like,
)
from retas_gpu.backends.cpu.runtime import inlined
from retas_gpu.backends.fused.state_blocks import (
    CHEBYSHEV,
    LEAST_AGE_IN_DURATIONS,
    NODES,
    OLDEST,
    PEAK,
    SMALLEST_BLOCK,
    WEIGHTS,
    YOUNGEST,
)
from retas_gpu.backends.fused.stretches import GapConstants
from retas_gpu.model.gap_laws import LARGEST_EXPONENT

Vector = Any
TERM, FACTOR, LOG_GAP, DECAY = range(4)
"""Rows of the scratch. A state adds FACTOR exp(TERM); the others are l and e of `GapForm`."""
SCRATCH_ROWS = 4


class States(NamedTuple):
    """Times, the log weights A as high + low, and the blocks."""

    t: Host
    high: Host
    low: Host
    blocks: Host


@inlined
def difference(states: States, a: int, b: int) -> float:
    return float((states.high[a] - states.high[b]) + (states.low[a] - states.low[b]))


@inlined
def add_state(states: States, i: int, increment: float) -> None:
    """Knuth's two-sum: the rounding error of the addition goes into `low`."""
    before = states.high[i - 1]
    states.high[i] = after = before + increment
    added = after - before
    states.low[i] = states.low[i - 1] + ((before - (after - added)) + (increment - added))


@inlined
def _log_weights(states: States, j: int, reference: int) -> Vector:
    zero = zeros_like(0.0)
    high, low = load(states.high, j, zero), load(states.low, j, zero)
    return (high - states.high[reference]) + (low - states.low[reference])


@inlined
def _tilt(k: GapConstants) -> float:
    """The rate of the density's exponential factor, which a block takes into its weights."""
    return float(exp(-k.log_scale)) if k.power == 1 else 0.0


@inlined
def _tilted(states: States, k: GapConstants, j: int, stop: int) -> Vector:
    earlier = states.t[stop - 1] - load(states.t, j, zeros_like(0.0))
    return _log_weights(states, j, stop - 1) - earlier * _tilt(k)


@inlined
def _peak(states: States, k: GapConstants, start: int, stop: int) -> float:
    top = zeros_like(0.0)
    for j in range(start, stop, WIDTH):
        top = maximum(top, _tilted(states, k, j, stop))
    return float(lane_max(top))


@inlined
def _positions(states: States, j: int, start: int, stop: int) -> Vector:
    """Where states lie in their block, from -1 to 1."""
    scale = 2 / (states.t[stop - 1] - states.t[start])
    return (load(states.t, j, zeros_like(0.0)) - states.t[start]) * scale - 1.0


@inlined
def _smooth_ages(k: GapConstants, duration: float) -> tuple[float, float]:
    """The ages at which the rest of log h changes by less than about 1 over this many days."""
    bend = 2 * max(k.shape - 2, 0.0) + 6 * max(k.power - 1, 0.0)
    youngest, scaled = duration * (LEAST_AGE_IN_DURATIONS + bend), duration * exp(-k.log_scale)
    if k.power == 1:
        return max(youngest, 2 * math.sqrt(k.onset * duration * exp(k.log_scale))), math.inf
    turn = exp(min(k.log_scale + log(scaled * k.power) / (1 - k.power), LARGEST_EXPONENT))
    return (max(youngest, turn), math.inf) if k.power < 1 else (youngest, turn - duration)


@inlined
def complete_blocks(states: States, k: GapConstants, stop: int, live: int) -> None:
    """Fill in the blocks of live states that end with state stop - 1."""
    zero, size = zeros_like(0.0), SMALLEST_BLOCK
    while stop & (size - 1) == 0 and stop - size >= live:
        start = stop - size
        row = states.blocks[(start + stop) // SMALLEST_BLOCK]
        row[YOUNGEST], row[OLDEST] = _smooth_ages(k, states.t[stop - 1] - states.t[start])
        row[PEAK] = _peak(states, k, start, stop)
        store(row, WEIGHTS, zero)
        for j in range(start, stop, WIDTH):
            weight = exp(_tilted(states, k, j, stop) - row[PEAK]) * (2 / NODES)
            x = _positions(states, j, start, stop)
            older, newer = weight, weight * x
            nodes = load(row, WEIGHTS, zero) + lane_sum(weight) / 2
            for degree in range(1, NODES):
                nodes += load(CHEBYSHEV, (degree, 0), zero) * lane_sum(newer)
                older, newer = newer, newer * x * 2.0 - older
            store(row, WEIGHTS, nodes)
        size *= 2


@inlined
def _largest_block(states: States, now: float, stop: int, live: int) -> int:
    """The size of the largest block that ends at `stop` and serves now; 0 if there is none."""
    size, age = stop & -stop, now - states.t[stop - 1]
    while size >= SMALLEST_BLOCK:
        block = (2 * stop - size) // SMALLEST_BLOCK
        if (
            stop - size >= live
            and states.blocks[block, YOUNGEST] <= age <= states.blocks[block, OLDEST]
        ):
            return size
        size //= 2
    return 0


@inlined
def weigh(
    states: States,
    k: GapConstants,
    now: float,
    stop: int,
    live: int,
    scratch: Host,
    origins: Host,
) -> tuple[int, float]:
    """Fill the scratch for the states live..stop, with weights relative to the newest.

    `origins` gets each vector's first state, or minus its block. Returns the length and top term.
    """
    zero, length, end, tilt = zeros_like(0.0), 0, stop, _tilt(k)
    while end > live:
        size = _largest_block(states, now, end, live) if k.cut < math.inf else 0
        if size:
            block = (2 * end - size) // SMALLEST_BLOCK
            half = (states.t[end - 1] - states.t[end - size]) / 2
            peak = states.blocks[block, PEAK] + difference(states, end - 1, stop - 1)
            earlier = (1.0 - load(CHEBYSHEV, (1, 0), zero)) * half
            store(scratch, (DECAY, length), earlier + (now - states.t[end - 1]))
            store(scratch, (TERM, length), earlier * tilt + peak)
            store(scratch, (FACTOR, length), load(states.blocks, (block, WEIGHTS), zero))
            origins[length // WIDTH] = -block
            length, end = length + WIDTH, end - size
            continue
        begin = max(live, (end - 1) & -SMALLEST_BLOCK)
        for j in range(begin, end, WIDTH):
            weights = where(lane_numbers() < end - j, _log_weights(states, j, stop - 1), -math.inf)
            store(scratch, (DECAY, length), now - load(states.t, j, zero))
            store(scratch, (TERM, length), weights)
            store(scratch, (FACTOR, length), zero + 1.0)
            origins[length // WIDTH] = j
            length += WIDTH
        end = begin

    # Short loops, as in `pair_kernels`.
    inverse_scale, top = exp(-k.log_scale), zero - math.inf
    for j in range(0, length, WIDTH):
        gap = maximum(load(scratch, (DECAY, j), zero) * inverse_scale, 1e-300)
        store(scratch, (LOG_GAP, j), log(gap))
        store(scratch, (DECAY, j), gap)
    for j in range(0, length if k.power != 1 else 0, WIDTH):
        exponent = minimum(load(scratch, (LOG_GAP, j), zero) * k.power, LARGEST_EXPONENT)
        store(scratch, (DECAY, j), exp(exponent))
    for j in range(0, length if k.onset else 0, WIDTH):
        held_back = k.onset / maximum(load(scratch, (DECAY, j), zero), 1e-200)
        store(scratch, (TERM, j), load(scratch, (TERM, j), zero) - held_back)
    for j in range(0, length, WIDTH):
        log_density = load(scratch, (LOG_GAP, j), zero) * (k.shape - 1) - load(
            scratch, (DECAY, j), zero
        )
        term = load(scratch, (TERM, j), zero) + log_density
        top = maximum(top, term)
        store(scratch, (TERM, j), term)
    return length, float(lane_max(top))


@inlined
def share_out(
    states: States,
    k: GapConstants,
    start: int,
    stop: int,
    collected: Host,
    begin: int,
    shares: Host,
) -> None:
    """Pass what a block's nodes have collected to its states from `begin` on."""
    zero = zeros_like(0.0)
    nodes, peak = load(collected, 0, zero), _peak(states, k, start, stop)
    for degree in range(NODES):
        collected[degree] = lane_sum(load(CHEBYSHEV, (degree, 0), zero) * nodes) * (2 / NODES)
    for j in range(max(start, begin) & -WIDTH, stop, WIDTH):
        x = _positions(states, j, start, stop)
        older, newer, value = zero + 1.0, x, zero + collected[0] / 2
        for degree in range(1, NODES):
            value += newer * collected[degree]
            older, newer = newer, newer * x * 2.0 - older
        value = value * exp(_tilted(states, k, j, stop) - peak)
        store(shares, j - begin + WIDTH, load(shares, j - begin + WIDTH, zero) + value)
