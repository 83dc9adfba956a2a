"""The p_ij pass of one stretch, vectorised over the live states. See `stretched_chain`."""

import math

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
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.stretched_chain import ChainConstants, ChainWork
from retas_gpu.model.renewal import LARGEST_EXPONENT


@inlined
def _weigh(
    work: ChainWork, k: ChainConstants, side: int, i: int, live: int, scratch: Host
) -> float:
    """Fill the rows of `scratch` with each live state's term, l and e. Returns the top term."""
    zero = zeros_like(0.0)
    top = zero - math.inf
    inverse_scale = exp(-k.log_scale)
    now, high, low = work.t[i], work.high[side, i - 1], work.low[side, i - 1]
    # Short loops, as in `pair_kernels`.
    for j in range(0, i - live, WIDTH):
        gap = maximum((now - load(work.t, live + j, zero)) * inverse_scale, 1e-300)
        store(scratch, (1, j), log(gap))
        store(scratch, (2, j), gap)
    if k.power != 1:
        for j in range(0, i - live, WIDTH):
            exponent = minimum(load(scratch, (1, j), zero) * k.power, LARGEST_EXPONENT)
            store(scratch, (2, j), exp(exponent))
    for j in range(0, i - live, WIDTH):
        weight = (load(work.high, (side, live + j), zero) - high) + (
            load(work.low, (side, live + j), zero) - low
        )
        log_density = load(scratch, (1, j), zero) * (k.shape - 1) - load(scratch, (2, j), zero)
        term = where(lane_numbers() < i - live - j, weight + log_density, -math.inf)
        top = maximum(top, term)
        store(scratch, (0, j), term)
    return float(lane_max(top))


@inlined
def _difference(work: ChainWork, side: int, a: int, b: int) -> float:
    return float(
        (work.high[side, a] - work.high[side, b]) + (work.low[side, a] - work.low[side, b])
    )


@inlined
def _lasting_lead(work: ChainWork, side: int, a: int, b: int) -> float:
    return float(_difference(work, side, a, b) - (work.decay[a] - work.decay[b]))


@kernel
def forward(stretch: int, work: ChainWork, k: ChainConstants, scratch: Host, report: Host) -> None:
    warm, begin, stop = work.plan[0, stretch], work.plan[1, stretch], work.plan[1, stretch + 1]
    side, zero = stretch % 2, zeros_like(0.0)
    live = leader = warm
    work.high[side, warm] = work.low[side, warm] = 0.0
    if begin == 0:
        work.steps[0], work.first[0] = 0.0, 0
    for i in range(warm + 1, stop):
        oldest = live
        top = _weigh(work, k, side, i, oldest, scratch)
        total = zero
        for j in range(0, i - oldest, WIDTH):
            total += exp(load(scratch, (0, j), zero) - top)
        step = top + log(lane_sum(total)) + k.log_norm
        if i >= begin:
            work.steps[i], work.first[i] = step, oldest
        # Knuth's two-sum: the rounding error of the addition goes into `low`.
        before, increment = work.high[side, i - 1], step + work.odds[i]
        work.high[side, i] = after = before + increment
        added = after - before
        work.low[side, i] = work.low[side, i - 1] + (
            (before - (after - added)) + (increment - added)
        )
        if k.shape >= 1:
            while scratch[0, live - oldest] < top - k.cut:
                live += 1
        else:
            leader = i if _lasting_lead(work, side, i, leader) >= 0 else leader
            while _lasting_lead(work, side, leader, live) > k.cut:
                live += 1
    report[stretch, 1] = live


@kernel
def forward_seam(stretch: int, work: ChainWork, report: Host) -> None:
    begin, side = work.plan[1, stretch], stretch % 2
    live = min(work.first[begin], int(report[stretch - 1, 1]))
    warm = max(work.plan[0, stretch], work.plan[0, stretch - 1])
    if live <= warm and warm > 0:
        report[stretch, 0] = math.inf
        return
    for j in range(live, begin):
        error = _difference(work, side, j, begin - 1) - _difference(work, 1 - side, j, begin - 1)
        report[stretch, 0] = max(report[stretch, 0], abs(error))


@kernel
def backward(
    stretch: int,
    work: ChainWork,
    k: ChainConstants,
    scratch: Host,
    latest: Host,
    shares: Host,
    p_main: Host,
    report: Host,
) -> None:
    begin, stop, top = work.plan[1, stretch], work.plan[1, stretch + 1], work.plan[2, stretch + 1]
    side, count, zero = stretch % 2, len(p_main), zeros_like(0.0)
    for j in range(begin, top):
        from_end = j - (count - len(latest))
        shares[side, j] = latest[from_end] if top == count and from_end >= 0 else 0.0
    if top < count:
        shares[side, top - 1] = 1.0
    for i in range(top - 1, begin - 1, -1):
        probability, live = shares[side, i], work.first[i]
        if i < stop:
            p_main[i] = probability
        if i == 0 or probability == 0:
            continue
        largest = _weigh(work, k, side if i < stop else 1 - side, i, live, scratch)
        total = log_gaps = decays = products = zero
        for j in range(0, i - live, WIDTH):
            store(scratch, (0, j), exp(load(scratch, (0, j), zero) - largest))
        for j in range(0, i - live, WIDTH):
            share = load(scratch, (0, j), zero)
            log_gap, decay = load(scratch, (1, j), zero), share * load(scratch, (2, j), zero)
            total, log_gaps = total + share, log_gaps + share * log_gap
            decays, products = decays + decay, products + decay * log_gap
        factor = probability / lane_sum(total)
        j = max(live, begin)
        while j + WIDTH <= i:
            passed = load(scratch, (0, j - live), zero) * factor
            store(shares, (side, j), load(shares, (side, j), zero) + passed)
            j += WIDTH
        for rest in range(j, i):
            shares[side, rest] += scratch[0, rest - live] * factor
        if i < stop:
            report[stretch, 1] += probability
            report[stretch, 2] += factor * lane_sum(log_gaps)
            report[stretch, 3] += factor * lane_sum(decays)
            report[stretch, 4] += factor * lane_sum(products)


@kernel
def backward_seam(stretch: int, work: ChainWork, shares: Host, p_main: Host, report: Host) -> None:
    stop, top = work.plan[1, stretch + 1], work.plan[2, stretch + 1]
    if top < len(p_main) and work.first[top - 1] < stop:
        report[stretch, 0] = math.inf
    for i in range(stop, top):
        if work.first[i] < stop:
            report[stretch, 0] += abs(shares[stretch % 2, i] - p_main[i])
