"""Makes the proxies of `fused.lattice`, for numba and for CUDA."""

import math
from typing import Any, NamedTuple

import numpy as np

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
from retas_gpu.backends.fused import cells
from retas_gpu.backends.fused.cells import COUNT, PROXIES, START, M, T, X, Y
from retas_gpu.backends.fused.constants import PairConstants

Vector = Any
_NIL = 1e-150
_EVEN_WIDTHS = 0.02
_UPPER = (np.arange(PROXIES) >> np.arange(3)[:, None] & 1).astype(float)
"""For each axis, which proxies take its upper node."""
# Where one source has nearly all of a cell's mass, a proxy with next to none can fall absurdly far
# out. It is held within this many of the cell's extents, in place and in magnitude.
_FARTHEST, _FARTHEST_IN_M = 100.0, 0.5
# How much each spread counts, for the least time at a given error on Southern California.
_TIME_GAIN, _PLACE_GAIN = 0.25, 0.3


class MassLaw(NamedTuple):
    """A source's log mass is its log weight + slope m + q log(1 / sharpness) - shift."""

    q: float
    gamma: float
    slope: float
    shift: float
    log_peak: float


@inlined
def _gauss_node(skew: float, upper: int) -> tuple[float, float]:
    """One of the two nodes, and its weight, for a variable of mean 0 and variance 1."""
    half = math.sqrt(1 + skew * skew / 4)
    outer = half + abs(skew) / 2
    node = (outer if (skew > 0) == (upper > 0) else 1 / outer) * (1 if upper else -1)
    return node, 1 / (2 * half * abs(node))


@inlined
def _mean_boost(skew: float, slope: float) -> float:
    """The mean of exp(slope z) over the two nodes."""
    (low, low_weight), (high, high_weight) = _gauss_node(skew, 0), _gauss_node(skew, 1)
    return low_weight * math.exp(slope * low) + high_weight * math.exp(slope * high)


@inlined
def _matching_skew(skew: float, slope: float, boost: float) -> float:
    step = 1.0
    for _ in range(14):
        skew += step if _mean_boost(skew, slope) < boost else -step
        step /= 2
    return skew


@inlined
def _root_or_nil(variance: float, scale: float) -> tuple[float, float]:
    """A standard deviation and its inverse; both 0 where rounding is all that is left."""
    if variance > 1e-12 * scale + _NIL:
        return math.sqrt(variance), 1 / math.sqrt(variance)
    return 0.0, 0.0


@inlined
def _lane_min(values: Vector) -> float:
    return float(-lane_max(values * -1.0))


@inlined
def _clamped(values: Vector, low: float, high: float) -> Vector:
    return minimum(maximum(values, low), high)


@inlined
def _sources(slots: Host, marks: Host, j: int, stop: int) -> tuple[Vector, ...]:
    """Mass, width, t, m, x and y. Lanes past the end repeat the last source, with no mass."""
    zero, last = zeros_like(0.0), stop - 1
    own = lane_numbers() < stop - j
    return (
        where(own, load(marks, (0, j), zero), 0.0),
        where(own, load(marks, (1, j), zero), marks[1, last]),
        where(own, load(slots, (T, j), zero), slots[T, last]),
        where(own, load(slots, (M, j), zero), slots[M, last]),
        where(own, load(slots, (X, j), zero), slots[X, last]),
        where(own, load(slots, (Y, j), zero), slots[Y, last]),
    )


@inlined
def _nodes(skew: float, axis: int) -> tuple[Vector, Vector]:
    """Each proxy's node on one axis, and the node's weight."""
    upper = load(_UPPER, (axis, 0), zeros_like(0.0)) > 0.0
    (low, low_weight), (high, high_weight) = _gauss_node(skew, 0), _gauss_node(skew, 1)
    return where(upper, zeros_like(0.0) + high, low), where(
        upper, zeros_like(0.0) + high_weight, low_weight
    )


@kernel
def summarise(
    first: int,
    last: int,
    k: PairConstants,
    law: MassLaw,
    marks: Host,
    links: Host,
    first_proxy: int,
    slots: Host,
    table: Host,
) -> None:
    """Eight proxies match a cell's mass, and the mean and covariance of (t, m, x, y) under it.

    Whitened in that order, the first three axes get Gauss's two-point rule, which also matches
    their skew. The fourth, across the cell's long axis, follows their product, which is
    uncorrelated with each. `marks` has a row of the slots' masses and one of their widths,
    1 / sharpness.
    """
    scale_x, scale_y, zero = math.sqrt(k.ax), math.sqrt(k.ay), zeros_like(0.0)
    for cell in range(first, last):
        start, row = links[cell, START], table[cell]
        stop = start + links[cell, COUNT]
        t0, x0, y0 = slots[T, start], slots[X, start], slots[Y, start]
        masses = ts = ms = xs = ys = widths = zero
        wests = souths = lows = narrow = zero + math.inf
        easts = norths = highs = zero - math.inf
        for j in range(start, stop, WIDTH):
            w, width, t, m, x, y = _sources(slots, marks, j, stop)
            masses, ts, ms = masses + w, ts + w * (t - t0), ms + w * m
            xs, ys, widths = xs + w * (x - x0), ys + w * (y - y0), widths + w * width
            wests, easts = minimum(wests, x), maximum(easts, x)
            souths, norths = minimum(souths, y), maximum(norths, y)
            lows, highs, narrow = minimum(lows, m), maximum(highs, m), minimum(narrow, width)
        mass, narrowest = lane_sum(masses), _lane_min(narrow)
        per_mass, lowest, highest = 1 / mass, _lane_min(lows), lane_max(highs)
        mt, mm = t0 + lane_sum(ts) / mass, lane_sum(ms) / mass
        mx, my = x0 + lane_sum(xs) / mass, y0 + lane_sum(ys) / mass
        mean_width = lane_sum(widths) / mass
        extent = (lane_max(easts) - _lane_min(wests)) * scale_x
        extent += (lane_max(norths) - _lane_min(souths)) * scale_y

        tt = tm = tx = ty = vm = ux = uy = xx = xy = yy = ss = t4 = r4 = zero
        for j in range(start, stop, WIDTH):
            w, width, t, m, x, y = _sources(slots, marks, j, stop)
            w, ds, dt, dm = w * per_mass, width - mean_width, t - mt, m - mm
            dx, dy = (x - mx) * scale_x, (y - my) * scale_y
            tt, tm, tx, ty = tt + w * dt * dt, tm + w * dt * dm, tx + w * dt * dx, ty + w * dt * dy
            vm, ux, uy = vm + w * dm * dm, ux + w * dm * dx, uy + w * dm * dy
            xx, xy, yy, ss = xx + w * dx * dx, xy + w * dx * dy, yy + w * dy * dy, ss + w * ds * ds
            t2, r2 = dt * dt, dx * dx + dy * dy
            t4, r4 = t4 + w * t2 * t2, r4 + w * r2 * r2

        # Cholesky's factor for t and m, then the principal axes of what is left of x and y.
        sd_t, per_t = _root_or_nil(lane_sum(tt), 1e-16 * mt * mt)
        m1, x1, y1 = lane_sum(tm) * per_t, lane_sum(tx) * per_t, lane_sum(ty) * per_t
        sd_m, per_m = _root_or_nil(lane_sum(vm) - m1 * m1, lane_sum(vm) + 1e-16)
        x2, y2 = (lane_sum(ux) - m1 * x1) * per_m, (lane_sum(uy) - m1 * y1) * per_m
        a, d = lane_sum(xx) - x1 * x1 - x2 * x2, lane_sum(yy) - y1 * y1 - y2 * y2
        b = lane_sum(xy) - x1 * y1 - x2 * y2
        angle, gap = math.atan2(2 * b, a - d) / 2, math.hypot((a - d) / 2, b)
        cos, sin = math.cos(angle), math.sin(angle)
        along, per_along = _root_or_nil((a + d) / 2 + gap, lane_sum(xx + yy))
        across = _root_or_nil((a + d) / 2 - gap, lane_sum(xx + yy))[0]
        cubes1 = cubes2 = cubes3 = zero
        for j in range(start, stop, WIDTH):
            w, _, t, m, x, y = _sources(slots, marks, j, stop)
            w, z1 = w * per_mass, (t - mt) * per_t
            z2 = (m - mm - z1 * m1) * per_m
            dx, dy = (x - mx) * scale_x - z1 * x1 - z2 * x2, (y - my) * scale_y - z1 * y1 - z2 * y2
            z3 = (dx * cos + dy * sin) * per_along
            cubes1, cubes2 = cubes1 + w * z1 * z1 * z1, cubes2 + w * z2 * z2 * z2
            cubes3 += w * z3 * z3 * z3
        skew1, skew2 = lane_sum(cubes1), lane_sum(cubes2)

        # The skew of m matters less than the mean width, so it is set to match that.
        if law.gamma * sd_m > _EVEN_WIDTHS:
            wanted = mean_width / (math.exp(law.gamma * mm) * _mean_boost(skew1, law.gamma * m1))
            skew2 = _matching_skew(skew2, law.gamma * sd_m, wanted)
        (z1, w1), (z2, w2), (z3, w3) = (
            _nodes(skew1, 0),
            _nodes(skew2, 1),
            _nodes(lane_sum(cubes3), 2),
        )
        u, v, share = z3 * along, z1 * z2 * z3 * across, w1 * w2 * w3
        dx, dy = z1 * x1 + z2 * x2 + u * cos - v * sin, z1 * y1 + z2 * y2 + u * sin + v * cos
        reach, beyond = _FARTHEST * extent, _FARTHEST_IN_M * (highest - lowest)
        x = _clamped(dx, -reach, reach) / (scale_x + _NIL) + mx
        y = _clamped(dy, -reach, reach) / (scale_y + _NIL) + my
        m = _clamped(z1 * m1 + z2 * sd_m + mm, lowest - beyond, highest + beyond)
        # One factor on all widths makes up for what that left.
        sharpness = lane_sum(share * exp(m * law.gamma)) / mean_width
        log_mass, log_width = math.log(mass) + law.shift, m * law.gamma - math.log(sharpness)
        log_weight = log(maximum(share, 1e-300)) + log_mass - (m * law.slope + log_width * law.q)
        proxy = first_proxy + PROXIES * cell
        store(slots, (T, proxy), _clamped(z1 * sd_t + mt, t0, slots[T, stop - 1]))
        store(slots, (X, proxy), x)
        store(slots, (Y, proxy), y)
        store(slots, (M, proxy), m)
        store(slots, (cells.LOG_WEIGHT, proxy), log_weight)
        store(slots, (cells.SHARPNESS, proxy), zero + sharpness)

        row[cells.EARLIEST], row[cells.LATEST] = t0, slots[T, stop - 1]
        row[cells.WEST], row[cells.EAST] = _lane_min(minimum(wests, x)), lane_max(maximum(easts, x))
        row[cells.SOUTH] = _lane_min(minimum(souths, y))
        row[cells.NORTH] = lane_max(maximum(norths, y))
        row[cells.LOG_MASS], row[cells.NARROWEST] = log_mass + law.log_peak, narrowest
        row[cells.TIME_SPREAD] = math.log(lane_sum(t4) + _NIL) / 4 + math.log(
            _TIME_GAIN * (k.p + 1)
        )
        row[cells.PLACE_SPREAD] = math.log(lane_sum(r4) + _NIL) / 2 + 2 * math.log(
            _PLACE_GAIN * (law.q + 1)
        )
        unevenness = min(1.0, math.sqrt(lane_sum(ss)) / narrowest)
        row[cells.WIDTH_SPREAD] = math.log(lane_sum(ss) * unevenness * law.q**2 + _NIL)
