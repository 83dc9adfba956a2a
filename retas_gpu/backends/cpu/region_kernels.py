"""Integrals of a spatial kernel over the region. See `portable.region`."""

import math
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, log, sqrt
from retas_gpu.backends.cpu.lanes import (
    WIDTH,
    lane_count,
    lane_sum,
    load,
    long_zeros,
    maximum,
    store,
    where,
    zeros_like,
)
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.normal import INVERSE_ROOT_TWO_PI
from retas_gpu.backends.portable.region import (
    GENTLE_Q,
    LONG_PANEL,
    PANEL_LENGTH,
    SMALLEST_RADIUS_SQUARED,
    scaled_edges,
)
from retas_gpu.backends.space import aligned_empty
from retas_gpu.model.profile import POWER_LAW, Profile

Vector = Any
_NODE, _MEASURE, _WIDTH, _DISTANCE, _EX, _EY = range(6)
_NODES_AT_ONCE = 256
_PANELS_SHAPE = (6, _NODES_AT_ONCE + 5 * WIDTH)
"""Rows per node: u, its weight times the panel's length, the width, h, and the edge's direction."""


def scratch() -> tuple[Host, Host]:
    return np.empty((4, WIDTH)), aligned_empty(_PANELS_SHAPE)


def edge_columns(profile: Profile, ring: Host) -> Host:
    """`scaled_edges` with a column per edge, padded to whole vectors."""
    edges = scaled_edges(profile, ring)
    count = edges.shape[-2]
    columns = np.zeros((*edges.shape[:-2], edges.shape[-1], count + -count % WIDTH))
    columns[..., :count] = edges.mT
    return columns


@inlined
def _below(z: float) -> tuple[float, float]:
    """The integrals of the normal density, and of z² times it, up to z."""
    if abs(z) > 9:  # the rest is below 1e-17
        return (1.0, 1.0) if z > 0 else (0.0, 0.0)
    mass = 0.5 * math.erfc(-z * math.sqrt(0.5))
    return mass, mass - z * INVERSE_ROOT_TWO_PI * exp(-0.5 * z * z)


@inlined
def _between(low: float, high: float) -> tuple[float, float]:
    lower, upper = _below(low), _below(high)
    return upper[0] - lower[0], upper[1] - lower[1]


@kernel
def box_moments(
    first: int, last: int, k: PairConstants, x: Host, y: Host, sharpness: Host, box: Host, out: Host
) -> None:
    for i in range(first, last):
        scale_x, scale_y = math.sqrt(k.ax * sharpness[i]), math.sqrt(k.ay * sharpness[i])
        mass_x, spread_x = _between((box[0] - x[i]) * scale_x, (box[1] - x[i]) * scale_x)
        mass_y, spread_y = _between((box[2] - y[i]) * scale_y, (box[3] - y[i]) * scale_y)
        out[0, i], out[1, i], out[2, i] = mass_x * mass_y, spread_x * mass_y, mass_x * spread_y


@inlined
def _edge_terms(
    k: PairConstants, h: Vector, s: Vector, ex: Vector, ey: Vector
) -> tuple[Vector, ...]:
    z = s * s + (h * h + SMALLEST_RADIUS_SQUARED)
    angle = h / z
    if k.kind == POWER_LAW:
        log_base = log(z + 1.0)
        beyond = exp(log_base * (1 - k.q))
        mass = angle * (1.0 - beyond)
        share = (mass - beyond * (h * (k.q - 1)) / (z + 1.0)) * (1 / k.q)
        return mass, share, mass * (1 / (k.q - 1)) - beyond * log_base * angle
    beyond = exp(z * -0.5)
    mass = angle * (1.0 - beyond)
    return mass, mass - beyond * (s * ex + h * ey) * ey, mass + beyond * (s * ey - h * ex) * ex


@inlined
def _asinh(x: Vector) -> Vector:
    size = log(maximum(x, x * -1.0) + sqrt(x * x + 1.0))
    return where(x > 0.0, size, size * -1.0)


@inlined
def _add_panels(k: PairConstants, panels: Host, size: int, out: Host, i: int) -> None:
    """Short loops over long vectors, as in `batches`."""
    a0 = a1 = a2 = zero = long_zeros(0.0)
    for row in range(len(panels)):
        store(panels, (row, size), zero)
    for j in range(0, size, lane_count(zero)):
        rising, half = exp(load(panels, (_NODE, j), zero)), load(panels, (_WIDTH, j), zero) * 0.5
        falling = 1.0 / rising
        store(panels, (_NODE, j), (rising - falling) * half)
        store(panels, (_MEASURE, j), load(panels, (_MEASURE, j), zero) * (rising + falling) * half)
    for j in range(0, size, lane_count(zero)):
        h, s = load(panels, (_DISTANCE, j), zero), load(panels, (_NODE, j), zero)
        mass, s0, s1 = _edge_terms(
            k, h, s, load(panels, (_EX, j), zero), load(panels, (_EY, j), zero)
        )
        measure = load(panels, (_MEASURE, j), zero)
        a0, a1, a2 = a0 + mass * measure, a1 + s0 * measure, a2 + s1 * measure
    out[0, i] += lane_sum(a0)
    out[1, i] += lane_sum(a1)
    out[2, i] += lane_sum(a2)


@kernel
def polygon_moments(
    first: int,
    last: int,
    k: PairConstants,
    x: Host,
    y: Host,
    sharpness: Host,
    edges: Host,
    count: int,
    quadrature: Host,
    views: Host,
    panels: Host,
    out: Host,
) -> None:
    """`edges` are the `edge_columns` of `count` edges. `views` is scratch for how an event sees a
    vector of them. One vector holds the eight nodes of a panel."""
    zero = zeros_like(0.0)
    nodes, weights = load(quadrature, (0, 0), zero), load(quadrature, (1, 0), zero)
    longest = LONG_PANEL if k.kind == POWER_LAW and k.q <= GENTLE_Q else PANEL_LENGTH
    for i in range(first, last):
        zoom, size = math.sqrt(sharpness[i]), 0
        out[0, i] = out[1, i] = out[2, i] = 0.0
        for edge in range(count):
            lane = edge % WIDTH
            if lane == 0:
                dx = (load(edges, (0, edge), zero) - x[i]) * (zoom * math.sqrt(k.ax))
                dy = (load(edges, (1, edge), zero) - y[i]) * (zoom * math.sqrt(k.ay))
                ex, ey = load(edges, (2, edge), zero), load(edges, (3, edge), zero)
                h, start = dx * ey - dy * ex, dx * ex + dy * ey
                width = sqrt(h * h + 1 / k.q)
                store(views, (0, 0), h)
                store(views, (1, 0), width)
                store(views, (2, 0), _asinh(start / width))
                store(views, (3, 0), _asinh((start + load(edges, (4, edge), zero) * zoom) / width))
            low, span = views[2, lane], views[3, lane] - views[2, lane]
            pieces = int(span / longest) + 1
            for panel in range(pieces):
                store(panels, (_NODE, size), (nodes + panel) * (span / pieces) + low)
                store(panels, (_MEASURE, size), weights * (span / pieces))
                store(panels, (_WIDTH, size), zero + views[1, lane])
                store(panels, (_DISTANCE, size), zero + views[0, lane])
                store(panels, (_EX, size), zero + edges[2, edge])
                store(panels, (_EY, size), zero + edges[3, edge])
                size += WIDTH
                if size == _NODES_AT_ONCE:
                    _add_panels(k, panels, size, out, i)
                    size = 0
        _add_panels(k, panels, size, out, i)
