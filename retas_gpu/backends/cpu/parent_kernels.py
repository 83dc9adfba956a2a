"""Likeliest and sampled parents through a lattice.

A batch of targets' terms are found in float32, beside each target's largest. Whatever they point to
is then looked into in float64, so the likeliest parent is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.batches import LOG_TERM, term_of
from retas_gpu.backends.cpu.grouped_kernels import Scratch, gathered, log_terms
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import (
    WIDTH,
    any_lane,
    lane_count,
    lane_max,
    lane_numbers,
    lane_sum,
    load,
    long_zeros,
    maximum,
    store,
    where,
    zeros_like,
)
from retas_gpu.backends.cpu.lattice_walk import slots_of
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.cpu.walk import RUN
from retas_gpu.backends.fused import cells
from retas_gpu.backends.fused.cells import EARLY, LATE, PROXIES
from retas_gpu.backends.fused.grouped_pairs import LatticeJob
from retas_gpu.backends.fused.tiling import TARGET_BATCH
from retas_gpu.model.profile import GAUSSIAN

# Well above the rounding of a term in float32.
_MARGIN = 1.01


class ParentScratch(NamedTuple):
    """One thread's. Per fetched slot: its link, its place in that link, the factor by which a
    source behind it may exceed it, and its term. `running` is the sum up to each vector of terms,
    and `exact` has room for one link's terms."""

    links: Host
    ranks: Host
    reach: Host
    terms: Host
    running: Host
    exact: Host
    stack: Host


@inlined
def _link_terms(job: LatticeJob, i: int, link: int, exact: Host) -> tuple[float, float]:
    """Put the terms of a link's slots in `exact`, and return their sum and the largest."""
    total = top = zero = zeros_like(0.0)
    (start, count), slots, places, k = (
        slots_of(job, link),
        job.groups.slots,
        job.targets.places,
        job.k,
    )
    for j in range(start, start + count, WIDTH):
        gap = places[0, i] - load(slots, (cells.T, j), zero)
        dx = places[1, i] - load(slots, (cells.X, j), zero)
        dy = places[2, i] - load(slots, (cells.Y, j), zero)
        m, after = load(slots, (cells.M, j), zero), maximum(gap, 0.0)
        z = (dx * dx * k.ax + dy * dy * k.ay) * load(slots, (cells.SHARPNESS, j), zero)
        if job.gamma:
            z = z * exp(m * -job.gamma)
        log_term = load(slots, (cells.LOG_WEIGHT, j), zero) + (m * job.slope + job.log_peak)
        if k.ax + k.ay > 0:
            log_term += z * -0.5 if k.kind == GAUSSIAN else log(z + 1.0) * -k.q
        term = where(gap > 0.0, exp(log_term - log(after + k.c) * k.p - after * k.decay), 0.0)
        term = where(lane_numbers() < start + count - j, term, 0.0)
        store(exact, j - start, term)
        total, top = total + term, maximum(top, term)
    return lane_sum(total), lane_max(top)


@inlined
def _descend(job: LatticeJob, i: int, link: int, level: float, exact: Host) -> int:
    """The source at which the share `level` of a link's sum is reached."""
    links = job.groups.links
    while link >= 0:
        early = _link_terms(job, i, links[link, EARLY], exact)[0]
        late = _link_terms(job, i, links[link, LATE], exact)[0]
        level *= early + late
        if level < early or late == 0:
            link, level = links[link, EARLY], level / (early + 1e-300)
        else:
            link, level = links[link, LATE], (level - early) / late
    start, count = slots_of(job, link)
    level *= _link_terms(job, i, link, exact)[0]
    chosen = 0
    for j in range(count):
        chosen = j if exact[j] > 0 and level >= 0 else chosen
        level -= exact[j]
    return int(job.groups.members[start + chosen])


@inlined
def _search(
    job: LatticeJob, i: int, link: int, slack: float, top: float, best: int, own: ParentScratch
) -> tuple[float, int]:
    """A link's largest term and its source, if that beats `top`."""
    stack, links, height = own.stack, job.groups.links, 1
    stack[0] = link
    while height:
        height -= 1
        link = stack[height]
        total, largest = _link_terms(job, i, link, own.exact)
        if link >= 0 and total * slack > top:
            stack[height], stack[height + 1] = links[link, EARLY], links[link, LATE]
            height += 2
        elif link < 0 and largest > top:
            j = 0
            while own.exact[j] < largest:
                j += 1
            top, best = largest, job.groups.members[slots_of(job, link)[0] + j]
    return top, best


@inlined
def _label(job: LatticeJob, taken: Host, slack: float, own: ParentScratch) -> None:
    slot = 0
    for link in taken:
        for rank in range(slots_of(job, link)[1]):
            own.links[slot], own.ranks[slot] = link, rank
            own.reach[slot] = slack * PROXIES if link >= 0 else _MARGIN
            slot += 1


@inlined
def _scaled_terms(job: LatticeJob, i: int, slots: int, sums: Scratch, own: ParentScratch) -> float:
    """Fill in the terms and their running sum, in units of the largest, which is returned."""
    zero = zeros_like(own.terms[0])
    lanes, top = lane_count(zero), zero - math.inf
    for start in range(0, slots, RUN):
        size = min(RUN, slots - start)
        log_terms(job, i, sums, start, size, False)
        for j in range(0, size, lanes):
            log_term = load(sums.batch, (LOG_TERM, j), zero)
            store(own.terms, start + j, log_term)
            top = maximum(top, log_term)
    log_unit, own.running[0] = lane_max(top), 0.0
    if log_unit == -math.inf:
        return 0.0
    long = long_zeros(own.terms[0])
    for j in range(0, slots, lane_count(long)):
        store(own.terms, j, term_of(load(own.terms, j, long) - log_unit))
    for n in range(slots // lanes):
        own.running[n + 1] = own.running[n] + lane_sum(load(own.terms, n * lanes, zero))
    return float(exp(np.float64(log_unit)))


@inlined
def _likeliest(
    job: LatticeJob, i: int, slots: int, unit: float, slack: float, own: ParentScratch
) -> tuple[float, int]:
    """The link with the largest slot goes first, since it rules out most others."""
    zero, top, best = zeros_like(own.terms[0]), 0.0, -1
    for turn in range(2):
        searched, bar = cells.NOTHING, top / unit if turn else 0.999
        for start in range(0, slots, lane_count(zero)):
            terms = load(own.terms, start, zero)
            if any_lane((terms * load(own.reach, start, zero) if turn else terms) > bar):
                for j in range(start, start + lane_count(zero)):
                    if (
                        own.terms[j] * (own.reach[j] if turn else 1) > bar
                        and own.links[j] != searched
                    ):
                        searched = own.links[j]
                        top, best = _search(job, i, searched, slack, top, best, own)
                        bar = top / unit if turn else math.inf
    return top, best


@inlined
def _draw(
    job: LatticeJob, i: int, vectors: int, own: ParentScratch, uniforms: Host, drawn: Host
) -> None:
    running, lanes, n = own.running, lane_count(zeros_like(own.terms[0])), 0
    for draw in range(len(uniforms)):
        level = uniforms[draw] * running[vectors]
        while running[n + 1] <= level and running[n + 1] < running[vectors]:
            n += 1
        level, slot, share = level - running[n], 0, 0.0
        for j in range(n * lanes, (n + 1) * lanes):
            if own.terms[j] > 0 and level >= 0:
                slot, share = j, min(level / own.terms[j], 1.0)
            level -= own.terms[j]
        link = own.links[slot]
        if link >= 0:
            drawn[draw] = _descend(job, i, link, share, own.exact)
        else:
            drawn[draw] = job.groups.members[slots_of(job, link)[0] + own.ranks[slot]]


@kernel
def parents(
    first: int,
    last: int,
    job: LatticeJob,
    sums: Scratch,
    own: ParentScratch,
    uniforms: Host,
    slack: float,
    totals: Host,
    best_term: Host,
    best: Host,
    drawn: Host,
) -> None:
    """With no `slack`, the likeliest parent is not looked for."""
    for head in range(first, last, TARGET_BATCH):
        taken, slots = gathered(job, head, sums)
        vectors = slots // lane_count(zeros_like(own.terms[0]))
        _label(job, taken, slack, own)
        for i in range(head, head + TARGET_BATCH):
            row, unit = job.targets.order[i], _scaled_terms(job, i, slots, sums, own)
            totals[row], best_term[row], best[row] = 0.0, 0.0, -1
            if not unit > 0:
                for draw in range(uniforms.shape[1]):
                    drawn[row, draw] = -1
                continue
            totals[row] = unit * own.running[vectors]
            if slack:
                best_term[row], best[row] = _likeliest(job, i, slots, unit, slack, own)
            _draw(job, i, vectors, own, uniforms[row], drawn[row])
