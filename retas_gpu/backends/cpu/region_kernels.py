"""Integrals of a spatial kernel over the region. See `portable.region`."""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import lane_sum, load, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.normal import INVERSE_ROOT_TWO_PI
from retas_gpu.backends.portable.region import PANEL_LENGTH, SMALLEST_RADIUS_SQUARED
from retas_gpu.model.profile import POWER_LAW

Vector = Any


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
def _edge_terms(k: PairConstants, h: float, s: Vector, ex: float, ey: float) -> tuple[Vector, ...]:
    z = s * s + (h * h + SMALLEST_RADIUS_SQUARED)
    angle = h / z
    if k.kind == POWER_LAW:
        log_base = log(z + 1.0)
        beyond = exp(log_base * (1 - k.q))
        mass = angle * (1.0 - beyond)
        share = (mass - beyond * ((k.q - 1) * h) / (z + 1.0)) * (1 / k.q)
        return mass, share, mass * (1 / (k.q - 1)) - beyond * log_base * angle
    beyond = exp(z * -0.5)
    mass = angle * (1.0 - beyond)
    return mass, mass - beyond * (s * ex + h * ey) * ey, mass + beyond * (s * ey - h * ex) * ex


@inlined
def _asinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1)), x)


@kernel
def polygon_moments(
    first: int,
    last: int,
    k: PairConstants,
    x: Host,
    y: Host,
    sharpness: Host,
    edges: Host,
    quadrature: Host,
    out: Host,
) -> None:
    """One vector holds the eight nodes of a panel."""
    zero = zeros_like(0.0)
    nodes, weights = load(quadrature, (0, 0), zero), load(quadrature, (1, 0), zero)
    for i in range(first, last):
        zoom = math.sqrt(sharpness[i])
        a0 = a1 = a2 = zero
        for edge in range(len(edges)):
            dx = (edges[edge, 0] - x[i]) * zoom * math.sqrt(k.ax)
            dy = (edges[edge, 1] - y[i]) * zoom * math.sqrt(k.ay)
            ex, ey = edges[edge, 2], edges[edge, 3]
            h, start = dx * ey - dy * ex, dx * ex + dy * ey
            width = math.sqrt(h * h + 1 / k.q)
            low = _asinh(start / width)
            span = _asinh((start + edges[edge, 4] * zoom) / width) - low
            panels = int(span / PANEL_LENGTH) + 1
            for panel in range(panels):
                rising = exp((nodes + panel) * (span / panels) + low)
                falling = 1.0 / rising
                measure = weights * (rising + falling) * (0.5 * width * span / panels)
                mass, s0, s1 = _edge_terms(k, h, (rising - falling) * (0.5 * width), ex, ey)
                a0, a1, a2 = a0 + mass * measure, a1 + s0 * measure, a2 + s1 * measure
        out[0, i], out[1, i], out[2, i] = lane_sum(a0), lane_sum(a1), lane_sum(a2)
