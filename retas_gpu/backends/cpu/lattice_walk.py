"""The sources and proxies that a batch of near targets sums. See `fused.grouped_pairs`.

The batch walks the lattice as one, a target in each lane, and splits a cell if any of them needs
that. It sums about half as many terms again as its targets would alone, but finds and fetches
them once.
"""

import math
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, rough_log
from retas_gpu.backends.cpu.lanes import (
    WIDTH,
    is_float32,
    lane_bits,
    lane_count,
    load,
    long_zeros,
    maximum,
    minimum,
    store,
    store_narrowed,
    widen,
    zeros_like,
)
from retas_gpu.backends.cpu.runtime import inlined
from retas_gpu.backends.fused import cells
from retas_gpu.backends.fused.cells import EARLY, IN_SPACE, LATE, NOTHING, PROXIES, RUN_BASE
from retas_gpu.backends.fused.grouped_pairs import LatticeJob
from retas_gpu.backends.fused.tiling import NEVER
from retas_gpu.model.profile import GAUSSIAN

Vector = Any
T, X, Y = 0, 2, 4
LOG_AMPLITUDE, SHARPNESS, M = range(6, 9)
"""Rows of the fetched slots. In float32, the row after a coordinate has what rounding took off."""
FETCHED_ROWS = 9


@inlined
def _judge(job: LatticeJob, cell: int, first: int) -> tuple[bool, bool, bool]:
    """Whether the batch needs the cell, whether its proxies will do, and if not, whether it is
    better split in space."""
    lanes, row, k = zeros_like(np.float32(0)), job.groups.cells[cell], job.groups.rule
    places, allowed = job.targets.places, load(job.targets.log_allowed, first, lanes)
    t, x, y = (
        load(places, (0, first), lanes),
        load(places, (1, first), lanes),
        load(places, (2, first), lanes),
    )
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
    needing = lane_bits(t > row[cells.EARLIEST])
    if k.kind == GAUSSIAN:
        most = most - z * 0.5
        in_space = (row[cells.PLACE_SPREAD] + log_z) * (cells.ORDER / 2)
        faint = lane_bits(most < allowed + cells.DROPPED) & lane_bits(z > cells.DROPPED_FROM_Z)
        needing &= ~faint
    else:
        most = most - log_z * k.q
        in_place = (row[cells.PLACE_SPREAD] - log_z) * (cells.ORDER / 2)
        in_space = maximum(in_place, row[cells.WIDTH_SPREAD] - log_z * 2.0)
    within = needing & ~lane_bits(t > row[cells.LATEST])
    too_close = needing & ~lane_bits(most + minimum(maximum(in_time, in_space), 0.0) < allowed)
    by_time = within | (too_close & ~lane_bits(in_space > in_time))
    return needing != 0, (within | too_close) == 0, by_time == 0


@inlined
def slots_of(job: LatticeJob, link: int) -> tuple[int, int]:
    """The first slot that stands for a link, and their number."""
    if link >= 0:
        return job.groups.first_proxy + PROXIES * link, PROXIES
    return (-1 - link) >> cells.RUN_BITS, (-1 - link) & (RUN_BASE - 1)


@inlined
def _follow(link: int, later: Host, waiting: int, taken: Host, count: int) -> tuple[int, int]:
    """A cell waits for the next level, and a run is taken. Writing both spares a branch."""
    later[waiting] = taken[count] = link
    return waiting + (link >= 0), count + (link < NOTHING)


@inlined
def walk(job: LatticeJob, first: int, levels: Host, taken: Host) -> int:
    """Put the links to sum in `taken`, and return their number. Going level by level, no cell has
    to wait for the verdict on the one before."""
    side = 0
    waiting, count = _follow(job.groups.root, levels[0], 0, taken, 0)
    while waiting:
        now, later, size, waiting = levels[side], levels[1 - side], waiting, 0
        for n in range(size):
            cell = now[n]
            needed, will_do, by_space = _judge(job, cell, first)
            links = job.groups.links[cell]
            small = links[cells.COUNT] <= cells.LONGEST_RUN
            run = -1 - (links[cells.START] * RUN_BASE + links[cells.COUNT])
            taken[count] = cell if will_do else run
            count += needed & (will_do | small)
            if needed & ~will_do & ~small:
                parts = 0
                for branch in range(IN_SPACE, IN_SPACE + cells.BRANCHES):
                    parts += links[branch] != NOTHING
                low, high = (
                    (IN_SPACE, IN_SPACE + cells.BRANCHES)
                    if by_space and parts
                    else (EARLY, LATE + 1)
                )
                for branch in range(low, high):
                    waiting, count = _follow(links[branch], later, waiting, taken, count)
        side = 1 - side
    return count


@inlined
def _put_coordinate(fetched: Host, row: int, j: int, value: Vector) -> None:
    store_narrowed(fetched, (row, j), value)
    if is_float32(zeros_like(fetched[0, 0])):
        store_narrowed(fetched, (row + 1, j), value - widen(load(fetched, (row, j), value)))


@inlined
def fetch(job: LatticeJob, taken: Host, fetched: Host) -> int:
    """Copy the slots of some links side by side. Returns their number, filled up to long vectors.
    Places are scaled so that z is the sharpness times the squared distance."""
    zero, slots, size = zeros_like(0.0), job.groups.slots, 0
    scale_x, scale_y = math.sqrt(job.k.ax), math.sqrt(job.k.ay)
    for link in taken:
        start, count = slots_of(job, link)
        # The next link overwrites whatever lies past the end of this one.
        for j in range(0, count, WIDTH):
            slot, own = start + j, size + j
            _put_coordinate(fetched, T, own, load(slots, (cells.T, slot), zero))
            _put_coordinate(fetched, X, own, load(slots, (cells.X, slot), zero) * scale_x)
            _put_coordinate(fetched, Y, own, load(slots, (cells.Y, slot), zero) * scale_y)
            m, log_weight = (
                load(slots, (cells.M, slot), zero),
                load(slots, (cells.LOG_WEIGHT, slot), zero),
            )
            store_narrowed(
                fetched, (LOG_AMPLITUDE, own), log_weight + (m * job.slope + job.log_peak)
            )
            store_narrowed(fetched, (SHARPNESS, own), load(slots, (cells.SHARPNESS, slot), zero))
            store_narrowed(fetched, (M, own), m)
        size += count
    own_zero = long_zeros(fetched[0, 0])
    for row in range(FETCHED_ROWS):
        store(fetched, (row, size), own_zero + (NEVER if row == T else 0.0))
    size += -size % lane_count(own_zero)
    for j in range(0, size if job.gamma else 0, lane_count(own_zero)):
        shrunk = exp(load(fetched, (M, j), own_zero) * -job.gamma)
        store(fetched, (SHARPNESS, j), shrunk * load(fetched, (SHARPNESS, j), own_zero))
    return size
