"""Pair sums through a lattice. See `fused.grouped_pairs`.

Eight near targets walk the lattice together, one in each lane, and each keeps its own list of runs
of slots. A target's list then goes through the batches of `pair_kernels`.
"""

import math
from typing import Any

from numba.cpython.unsafe.numbers import trailing_zeros

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, log, rough_log
from retas_gpu.backends.cpu.lanes import (
    WIDTH,
    lane_bits,
    lane_count,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    maximum,
    minimum,
    store,
    store_narrowed,
    where,
    zeros_like,
)
from retas_gpu.backends.cpu.pair_kernels import (
    LAG,
    S0,
    S1,
    TERM,
    M,
    add_moments,
    no_moments,
    write_scores,
)
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.cpu.walk import RUN
from retas_gpu.backends.fused import cells
from retas_gpu.backends.fused.cells import EARLY, IN_SPACE, LATE, NOTHING, PROXIES, RUN_BASE
from retas_gpu.backends.fused.grouped_pairs import LatticeJob
from retas_gpu.model.profile import GAUSSIAN

Vector = Any


@inlined
def _judge(job: LatticeJob, cell: int, i: int) -> tuple[int, int, int]:
    """Which lanes can leave the cell out, can take its proxies, and would split it in space."""
    zero, row, k = zeros_like(0.0), job.cells[cell], job.rule
    t, x = load(job.places, (0, i), zero), load(job.places, (1, i), zero)
    y, allowed = load(job.places, (2, i), zero), load(job.log_allowed, i, zero)
    dx = maximum(maximum(row[cells.WEST] - x, x - row[cells.EAST]), 0.0)
    dy = maximum(maximum(row[cells.SOUTH] - y, y - row[cells.NORTH]), 0.0)
    z = dx * dx * k.ax + dy * dy * k.ay
    gap = maximum(t - row[cells.LATEST], 0.0)
    log_lag = rough_log(gap + k.c)
    log_z = rough_log(z + row[cells.NARROWEST])
    faded = gap * k.decay
    most = row[cells.LOG_MASS] - log_lag * k.p - faded
    # A taper bends the decay more, by a factor of at most exp(faded / 2).
    in_time = (row[cells.TIME_SPREAD] - log_lag + faded * 0.5) * cells.ORDER
    dropped = 0
    if k.kind == GAUSSIAN:
        most = most - z * 0.5
        in_space = (row[cells.PLACE_SPREAD] + log_z) * (cells.ORDER / 2)
        dropped = lane_bits(most < allowed + cells.DROPPED) & lane_bits(z > cells.DROPPED_FROM_Z)
    else:
        most = most - log_z * k.q
        in_place = (row[cells.PLACE_SPREAD] - log_z) * (cells.ORDER / 2)
        in_space = maximum(in_place, row[cells.WIDTH_SPREAD] - log_z * 2.0)
    whole = lane_bits(t > row[cells.LATEST])
    close = lane_bits(most + minimum(maximum(in_time, in_space), 0.0) < allowed)
    dropped |= ~lane_bits(t > row[cells.EARLIEST])
    return dropped, whole & close, whole & lane_bits(in_space > in_time)


@inlined
def _append(lists: Host, lanes: int, run: int) -> None:
    """Column 0 holds each list's length."""
    while lanes:
        lane = trailing_zeros(lanes)
        lists[lane, 0] += 1
        lists[lane, lists[lane, 0]] = run
        lanes &= lanes - 1


@inlined
def _follow(link: int, lanes: int, stack: Host, height: int, lists: Host) -> int:
    if link >= 0:
        stack[height, 0], stack[height, 1] = link, lanes
        return height + 1
    if link != NOTHING:
        _append(lists, lanes, -1 - link)
    return height


@inlined
def _slots_of(run: int) -> tuple[int, int]:
    return run >> cells.RUN_BITS, run & (RUN_BASE - 1)


@inlined
def _proxies(job: LatticeJob, cell: int) -> int:
    return int((job.first_proxy + PROXIES * cell) * RUN_BASE + PROXIES)


@inlined
def _walk(job: LatticeJob, i: int, stack: Host, lists: Host) -> None:
    for lane in range(WIDTH):
        lists[lane, 0] = 0
    height = _follow(job.root, 2**WIDTH - 1, stack, 0, lists)
    while height:
        height -= 1
        cell, lanes = stack[height, 0], stack[height, 1]
        dropped, taken, by_space = _judge(job, cell, i)
        lanes &= ~dropped
        _append(lists, lanes & taken, _proxies(job, cell))
        lanes &= ~taken
        if not lanes:
            continue
        links = job.links[cell]
        if links[cells.COUNT] <= cells.LONGEST_RUN:
            _append(lists, lanes, links[cells.START] * RUN_BASE + links[cells.COUNT])
            continue
        parts = 0
        for branch in range(IN_SPACE, IN_SPACE + cells.BRANCHES):
            parts += links[branch] != NOTHING
        by_space = by_space & lanes if parts else 0
        for branch in range(IN_SPACE, IN_SPACE + cells.BRANCHES if by_space else 0):
            height = _follow(links[branch], by_space, stack, height, lists)
        if lanes & ~by_space:
            height = _follow(links[EARLY], lanes & ~by_space, stack, height, lists)
            height = _follow(links[LATE], lanes & ~by_space, stack, height, lists)


@inlined
def _offsets(job: LatticeJob, i: int, j: int) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """From slots j.. to target i: the log amplitude, the lag with c, zx, zy and m."""
    zero, slots, k = zeros_like(0.0), job.slots, job.k
    gap = job.places[0, i] - load(slots, (cells.T, j), zero)
    dx = job.places[1, i] - load(slots, (cells.X, j), zero)
    dy = job.places[2, i] - load(slots, (cells.Y, j), zero)
    m, sharpness = load(slots, (cells.M, j), zero), load(job.sharpness, j, zero)
    log_amplitude = load(slots, (cells.LOG_WEIGHT, j), zero) + (m * job.slope + job.log_peak)
    zx, zy = dx * dx * (sharpness * k.ax), dy * dy * (sharpness * k.ay)
    return where(gap > 0.0, log_amplitude, -math.inf), maximum(gap, 0.0) + k.c, zx, zy, m


@kernel
def sharpen(first: int, last: int, slots: Host, gamma: float, out: Host) -> None:
    zero = zeros_like(0.0)
    for j in range(first, last, WIDTH):
        shrunk = exp(load(slots, (cells.M, j), zero) * -gamma)
        store(out, j, shrunk * load(slots, (cells.SHARPNESS, j), zero))


@kernel
def sums(
    first: int,
    last: int,
    job: LatticeJob,
    stack: Host,
    lists: Host,
    batch: Host,
    scores: Host,
    out: Host,
) -> None:
    """The terms have the precision of `batch`."""
    zero = zeros_like(batch[0, 0])
    for tile in range(first, last, WIDTH):
        _walk(job, tile, stack, lists)
        for lane in range(WIDTH):
            moments, entry = no_moments(zero), 1
            while entry <= lists[lane, 0]:
                size = 0
                while size < RUN and entry <= lists[lane, 0]:
                    start, count = _slots_of(lists[lane, entry])
                    # The next run overwrites whatever lies past the end of this one.
                    for j in range(0, count, WIDTH):
                        log_amplitude, lag, zx, zy, m = _offsets(job, tile + lane, start + j)
                        store_narrowed(batch, (TERM, size + j), log_amplitude)
                        store_narrowed(batch, (LAG, size + j), lag)
                        store_narrowed(batch, (S0, size + j), zx)
                        store_narrowed(batch, (S1, size + j), zy)
                        store_narrowed(batch, (M, size + j), m)
                    size, entry = size + count, entry + 1
                for row in (LAG, S0, S1, M):
                    store(batch, (row, size), zero + 1.0)
                store(batch, (TERM, size), zero - math.inf)
                size += -size % lane_count(zero)
                moments = add_moments(job.k, batch, size, zero, len(scores) > 0, moments)
            write_scores(moments, scores, out, job.order[tile + lane])


@inlined
def _run_terms(job: LatticeJob, i: int, run: int, terms: Host) -> tuple[float, float]:
    """Put a run's terms in `terms`, and return their sum and the largest."""
    total = top = zeros_like(0.0)
    start, count = _slots_of(run)
    for j in range(0, count, WIDTH):
        log_amplitude, lag, zx, zy, _ = _offsets(job, i, start + j)
        gaussian = job.k.kind == GAUSSIAN
        log_shape = (zx + zy) * -0.5 if gaussian else log(zx + zy + 1.0) * -job.k.q
        term = exp(log_amplitude + log_shape - log(lag) * job.k.p - (lag - job.k.c) * job.k.decay)
        term = where(lane_numbers() < count - j, term, 0.0)
        store(terms, j, term)
        total, top = total + term, maximum(top, term)
    return lane_sum(total), lane_max(top)


@inlined
def _stand_in(job: LatticeJob, link: int) -> int:
    return _proxies(job, link) if link >= 0 else -1 - link


@inlined
def _link_of(job: LatticeJob, run: int) -> int:
    start = run // RUN_BASE
    return int((start - job.first_proxy) // PROXIES if start >= job.first_proxy else -1 - run)


@inlined
def _descend(job: LatticeJob, i: int, link: int, level: float, terms: Host) -> int:
    """The source at which the share `level` of a link's sum is reached."""
    while link >= 0:
        early = _run_terms(job, i, _stand_in(job, job.links[link, EARLY]), terms)[0]
        late = _run_terms(job, i, _stand_in(job, job.links[link, LATE]), terms)[0]
        level *= early + late
        if level < early or late == 0:
            link, level = job.links[link, EARLY], level / (early + 1e-300)
        else:
            link, level = job.links[link, LATE], (level - early) / late
    start, count = _slots_of(-1 - link)
    level *= _run_terms(job, i, -1 - link, terms)[0]
    chosen = 0
    for j in range(count):
        chosen = j if terms[j] > 0 and level >= 0 else chosen
        level -= terms[j]
    return int(job.members[start + chosen])


@inlined
def _largest(
    job: LatticeJob,
    i: int,
    link: int,
    slack: float,
    top: float,
    best: int,
    stack: Host,
    terms: Host,
) -> tuple[float, int]:
    """A link's largest term and its source, if that beats `top`."""
    stack[0, 0], height = link, 1
    while height:
        height -= 1
        link = stack[height, 0]
        total, largest = _run_terms(job, i, _stand_in(job, link), terms)
        if link >= 0 and total * slack > top:
            stack[height, 0], stack[height + 1, 0] = job.links[link, EARLY], job.links[link, LATE]
            height += 2
        elif link < 0 and largest > top:
            j = 0
            while terms[j] < largest:
                j += 1
            top, best = largest, job.members[(-1 - link) // RUN_BASE + j]
    return top, best


@kernel
def parents(
    first: int,
    last: int,
    job: LatticeJob,
    stack: Host,
    lists: Host,
    batch: Host,
    masses: Host,
    uniforms: Host,
    slack: float,
    totals: Host,
    best_term: Host,
    best: Host,
    drawn: Host,
) -> None:
    terms = batch[0]
    for tile in range(first, last, WIDTH):
        _walk(job, tile, stack, lists)
        for lane in range(WIDTH):
            i, runs = tile + lane, lists[lane, 1 : lists[lane, 0] + 1]
            row, total, heaviest = job.order[i], 0.0, 0
            for entry in range(len(runs)):
                masses[entry] = _run_terms(job, i, runs[entry], terms)[0]
                total += masses[entry]
                heaviest = entry if masses[entry] > masses[heaviest] else heaviest
            top, source = 0.0, -1
            for turn in range(len(runs)):
                entry = (heaviest + turn) % len(runs)
                if masses[entry] * slack > top:
                    link = _link_of(job, runs[entry])
                    top, source = _largest(job, i, link, slack, top, source, stack, terms)
            totals[row], best_term[row], best[row] = total, top, source
            entry, before = 0, 0.0
            for draw in range(uniforms.shape[1]):
                drawn[row, draw] = -1
                if total > 0:
                    level = uniforms[row, draw] * total
                    while before + masses[entry] <= level and before + masses[entry] < total:
                        before, entry = before + masses[entry], entry + 1
                    share = (level - before) / masses[entry]
                    drawn[row, draw] = _descend(job, i, _link_of(job, runs[entry]), share, terms)
