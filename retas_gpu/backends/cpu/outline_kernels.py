"""Rupture sums, with a target in each lane. See `portable.outlines` and `fused.outlines`."""

import math
import sys
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import OutlineKernel
from retas_gpu.backends.cpu.lane_math import exp, log, sqrt
from retas_gpu.backends.cpu.lanes import WIDTH, lane_bits, load, maximum, store, where, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.outlines import (
    CENTRE_X,
    CENTRE_Y,
    CLEAR,
    ERROR,
    FAINT,
    FIRST_PROXY,
    NEAR,
    PROXIES,
)

Vector = Any
_ALL = 2**WIDTH - 1
_ANY_ERROR = sys.float_info.max


@inlined
def _nearness(squared_width: float, dx: Vector, dy: Vector) -> Vector:
    return squared_width / (dx * dx + (dy * dy + squared_width))


@inlined
def _is_far(far: Host, j: int, squared: Vector, allowed: Vector) -> int:
    harmless = allowed * squared * squared * squared * sqrt(squared) > far[j, ERROR]
    return int(lane_bits(squared > far[j, NEAR]) & lane_bits(harmless))


@inlined
def _is_faint(far: Host, j: int, squared: Vector, allowed: Vector) -> int:
    faint = allowed * squared * squared > far[j, FAINT]
    return int(lane_bits(squared > far[j, CLEAR]) & lane_bits(faint))


@kernel
def sums(
    first: int,
    last: int,
    k: OutlineKernel,
    begin: int,
    end: int,
    starts: Host,
    point_t: Host,
    point_x: Host,
    point_y: Host,
    length: Host,
    weights: Host,
    far: Host,
    places: Host,
    order: Host,
    allowed: Host,
    out: Host,
    rows: Host,
) -> None:
    zero, h2, decay = zeros_like(0.0), k.h * k.h, 1 / k.tau
    for i in range(first, last, WIDTH):
        t, x, y = load(places, (0, i), zero), load(places, (1, i), zero), load(places, (2, i), zero)
        total = by_c = by_p = by_tau = by_h = by_a = by_s = zero
        allowance = load(allowed, i, zero)
        unwanted = lane_bits(allowance > _ANY_ERROR)
        for j in range(begin, end if unwanted != _ALL else begin):
            own, stop = starts[j], starts[j + 1]
            if not lane_bits(t > point_t[own]):
                break
            gap, dx, dy = t - point_t[own], x - far[j, CENTRE_X], y - far[j, CENTRE_Y]
            whole, spared = lane_bits(t > point_t[stop - 1]), lane_bits(gap < 0.0) | unwanted
            # These rules are frozen, so they leave out c.
            squared, room = dx * dx + dy * dy, allowance * gap
            if (_is_faint(far, j, squared, room) & whole) | spared == _ALL:
                continue
            squares = cubes = joined = zero
            if (_is_far(far, j, squared, room) & whole) | spared == _ALL:
                joined = zero + (stop - own - 1)
                for proxy in range(FIRST_PROXY, FIRST_PROXY + 3 * PROXIES, 3):
                    near = _nearness(h2, x - far[j, proxy], y - far[j, proxy + 1])
                    square = near * near * far[j, proxy + 2]
                    squares, cubes = squares + square, cubes + square * near
            else:
                for point in range(own + 1, stop):
                    seen = where(t > point_t[point], zero + 1.0, 0.0)
                    near = _nearness(h2, x - point_x[point], y - point_y[point]) * seen
                    square = near * near
                    squares, cubes, joined = squares + square, cubes + square * near, joined + seen
            disc_area = (k.s * length[j]) ** 2
            near = _nearness(disc_area, x - point_x[own], y - point_y[own])
            disc, share = near * near * (1 / (math.pi * disc_area)), 1.0 / (joined + k.a)
            shape = (disc * k.a + squares * (1 / (math.pi * h2))) * share
            lag = maximum(gap, 0.0) + k.c
            log_lag = log(lag)
            rate = where(gap > 0.0, exp(log_lag * -k.p - (lag - k.c) * decay) * weights[j], 0.0)
            term, rate = rate * shape, rate * share
            total, by_c, by_p = total + term, by_c + term / lag, by_p - term * log_lag
            by_tau += term * gap
            by_h += rate * (squares - cubes * 2.0)
            by_a += rate * (disc - shape)
            by_s += rate * disc * (1.0 - near * 2.0)
        store(rows, (0, 0), total)
        store(rows, (1, 0), by_c * -k.p)
        store(rows, (2, 0), by_p)
        store(rows, (3, 0), by_tau * (decay * decay))
        store(rows, (4, 0), by_h * (2 / (math.pi * h2 * k.h)))
        store(rows, (5, 0), by_a)
        store(rows, (6, 0), by_s * (2 * k.a / k.s))
        for lane in range(WIDTH):
            for row in range(len(rows)):
                out[row, order[i + lane]] = rows[row, lane]
