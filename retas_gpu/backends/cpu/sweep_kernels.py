"""The two sweeps of one stretch, vectorised over the live states. See `stretches`."""

import math

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.block_kernels import (
    DECAY,
    FACTOR,
    LOG_GAP,
    TERM,
    States,
    add_state,
    complete_blocks,
    difference,
    share_out,
    weigh,
)
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import WIDTH, any_lane, lane_sum, load, store, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.forward_backward import RIPE
from retas_gpu.backends.fused.state_blocks import SMALLEST_BLOCK
from retas_gpu.backends.fused.stretches import GapConstants, SweepArrays
from retas_gpu.model.gap_laws import LARGEST_EXPONENT


@inlined
def _side(work: SweepArrays, side: int) -> States:
    return States(work.t, work.high[side], work.low[side], work.blocks[side])


@inlined
def lasting_lead(decay: Host, states: States, a: int, b: int) -> float:
    return float(difference(states, a, b) - (decay[a] - decay[b]))


@inlined
def term(states: States, k: GapConstants, j: int, i: int) -> float:
    gap = max((states.t[i] - states.t[j]) * exp(-k.log_scale), 1e-300)
    decay = gap if k.power == 1 else exp(min(log(gap) * k.power, LARGEST_EXPONENT))
    return float(difference(states, j, i - 1) + (log(gap) * (k.shape - 1) - decay))


@inlined
def _total(scratch: Host, length: int, top: float) -> float:
    """The sum of the states, over exp(top). Their exponentials replace the terms."""
    total = zero = zeros_like(0.0)
    for j in range(0, length, WIDTH):
        value = exp(load(scratch, (TERM, j), zero) - top)
        store(scratch, (TERM, j), value)
        total += value * load(scratch, (FACTOR, j), zero)
    return float(lane_sum(total))


@kernel
def forward(
    stretch: int, work: SweepArrays, k: GapConstants, scratch: Host, origins: Host, report: Host
) -> None:
    warm, begin, stop = (
        work.schedule[0, stretch],
        work.schedule[1, stretch],
        work.schedule[1, stretch + 1],
    )
    states = _side(work, stretch % 2)
    live = leader = ripe = warm
    ripe_age, cut = k.onset * exp(k.log_scale) / RIPE, k.cut + RIPE * (k.onset > 0)
    states.high[warm] = states.low[warm] = 0.0
    if begin == 0:
        work.steps[0], work.first[0] = 0.0, 0
    for i in range(warm + 1, stop):
        length, top = weigh(states, k, work.t[i], i, live, scratch, origins)
        step = top + log(_total(scratch, length, top)) + k.log_norm
        if i >= begin:
            work.steps[i], work.first[i] = step, live
        add_state(states, i, step + work.odds[i])
        if k.shape >= 1:
            while live < i - 1 and term(states, k, live, i) < top - k.cut:
                live += 1
        else:
            while ripe < i and work.t[i] - work.t[ripe + 1] >= ripe_age:
                ripe += 1
                leader = ripe if lasting_lead(work.decay, states, ripe, leader) >= 0 else leader
            while lasting_lead(work.decay, states, leader, live) > cut:
                live += 1
        complete_blocks(states, k, i + 1, live)
    report[stretch, 1] = live


@kernel
def forward_seam(stretch: int, work: SweepArrays, report: Host) -> None:
    begin, own, other = (
        work.schedule[1, stretch],
        _side(work, stretch % 2),
        _side(work, 1 - stretch % 2),
    )
    live = min(work.first[begin], int(report[stretch - 1, 1]))
    warm = max(work.schedule[0, stretch], work.schedule[0, stretch - 1])
    if live <= warm and warm > 0:
        report[stretch, 0] = math.inf
        return
    for j in range(live, begin):
        error = difference(own, j, begin - 1) - difference(other, j, begin - 1)
        report[stretch, 0] = max(report[stretch, 0], abs(error))


@kernel
def backward(
    stretch: int,
    work: SweepArrays,
    k: GapConstants,
    scratch: Host,
    origins: Host,
    latest: Host,
    shares: Host,
    collected: Host,
    p_main: Host,
    report: Host,
) -> None:
    """`shares` and `collected` are this stretch's own, and start as zeros. State j has item
    j - begin + WIDTH of the one, and block b has row b - begin // SMALLEST_BLOCK of the other;
    what falls on earlier states is of no use."""
    begin, stop, top = (
        work.schedule[1, stretch],
        work.schedule[1, stretch + 1],
        work.schedule[2, stretch + 1],
    )
    count, zero, shift = len(p_main), zeros_like(0.0), WIDTH - begin
    first_block = begin // SMALLEST_BLOCK
    for j in range(max(begin, count - len(latest)), top if top == count else 0):
        shares[j + shift] = latest[j - (count - len(latest))]
    if top < count:
        shares[top - 1 + shift] = 1.0
    for i in range(top - 1, begin - 1, -1):
        states, size = _side(work, (stretch + (i >= stop)) % 2), SMALLEST_BLOCK
        while (i + 1) & (size - 1) == 0:
            block = (2 * (i + 1) - size) // SMALLEST_BLOCK - first_block
            if block >= 0 and any_lane(load(collected, (block, 0), zero) > 0.0):
                share_out(states, k, i + 1 - size, i + 1, collected[block], begin, shares)
            size *= 2
        probability = max(shares[i + shift], 0.0)
        if i < stop:
            p_main[i] = probability
        if i == 0 or probability == 0:
            continue
        length, largest = weigh(states, k, work.t[i], i, work.first[i], scratch, origins)
        factor = probability / _total(scratch, length, largest)
        log_gaps = decays = products = zero
        for j in range(0, length, WIDTH):
            passed, origin = load(scratch, (TERM, j), zero) * factor, origins[j // WIDTH]
            if origin < 0 and -origin >= first_block:
                block = -origin - first_block
                store(collected, (block, 0), load(collected, (block, 0), zero) + passed)
            elif origin >= 0 and origin + shift >= 0:
                store(shares, origin + shift, load(shares, origin + shift, zero) + passed)
            share, log_gap = (
                passed * load(scratch, (FACTOR, j), zero),
                load(scratch, (LOG_GAP, j), zero),
            )
            decay = share * load(scratch, (DECAY, j), zero)
            log_gaps, decays = log_gaps + share * log_gap, decays + decay
            products += share / load(scratch, (DECAY, j), zero) if k.onset else decay * log_gap
        if i < stop:
            report[stretch, 1] += probability
            report[stretch, 2] += lane_sum(log_gaps)
            report[stretch, 3] += lane_sum(decays)
            report[stretch, 4] += lane_sum(products)


@kernel
def backward_seam(
    stretch: int, work: SweepArrays, shares: Host, p_main: Host, report: Host
) -> None:
    begin, stop, top = (
        work.schedule[1, stretch],
        work.schedule[1, stretch + 1],
        work.schedule[2, stretch + 1],
    )
    if top < len(p_main) and work.first[top - 1] < stop:
        report[stretch, 0] = math.inf
    for i in range(stop, top):
        if work.first[i] < stop:
            report[stretch, 0] += abs(shares[i - begin + WIDTH] - p_main[i])


@kernel
def replay(states: States, k: GapConstants, increments: Host, oldest: Host) -> None:
    """The weights and blocks of a forward pass that has been run, in one piece."""
    states.high[0] = states.low[0] = 0.0
    for i in range(1, len(increments)):
        add_state(states, i, increments[i])
        complete_blocks(states, k, i + 1, oldest[i])


@kernel
def hazard_sums(
    first: int,
    last: int,
    states: States,
    k: GapConstants,
    table: Host,
    knots: tuple[float, float],
    times: Host,
    newest: Host,
    oldest: Host,
    scratch: Host,
    origins: Host,
    out: Host,
) -> None:
    """As `ForwardBackward.hazard_sums`. `table` holds the cubics of log(R / h) in l, from
    `knots[0]` on in steps of `knots[1]`."""
    without_onset = GapConstants(k.log_norm, k.shape, k.log_scale, k.power, 0.0, k.cut)
    for i in range(first, last):
        stop = newest[i] + 1
        length, top = weigh(states, k, times[i], stop, oldest[stop - 1], scratch, origins)
        out[0, i] = top + log(_total(scratch, length, top)) + k.log_norm
        weigh(states, without_onset, times[i], stop, oldest[stop - 1], scratch, origins)
        top = -math.inf
        for j in range(length):
            position = min(max((scratch[LOG_GAP, j] - knots[0]) / knots[1], 0.0), len(table) - 1.0)
            piece, x = table[int(position)], (position - int(position)) * knots[1]
            scratch[TERM, j] += ((piece[0] * x + piece[1]) * x + piece[2]) * x + piece[3]
            top = max(top, scratch[TERM, j])
        out[1, i] = top + log(_total(scratch, length, top)) + k.log_norm
