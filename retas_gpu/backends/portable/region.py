"""Integrals of a spatial kernel over the region.

On a polygon, coordinates are rescaled until the kernel is radial, and each edge adds a signed
integral along itself. With h the edge's distance and s the position on it, the substitution
s = width * sinh(u) leaves an integrand that is analytic in a strip around the real axis, also for
an event on the edge, so Gauss-Legendre panels of a fixed length in u reach 1e-10.
"""

import math

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.backends import normal
from retas_gpu.backends.space import Space
from retas_gpu.catalog.region import Region
from retas_gpu.model.profile import POWER_LAW, Profile

PANEL_LENGTH = 0.75
LONG_PANEL, GENTLE_Q = 1.25, 5.0
"""Under a power law up to this q, such panels reach 1e-11 too. The fused kernels take them."""
_nodes, _weights = np.polynomial.legendre.leggauss(8)
QUADRATURE = np.array([(_nodes + 1) / 2, _weights / (4 * math.pi)])
"""Nodes on 0..1, and their weights divided by 2π."""
# Avoids 0/0 under the event; the integrand there is h times a smooth function.
SMALLEST_RADIUS_SQUARED = 1e-12


def scaled_edges(profile: Profile, ring: Host) -> Host:
    """A row per edge: its start, then its direction and length where the kernel is radial. A
    stacked profile gives a table for each of its items."""
    scales = np.sqrt(np.stack(np.broadcast_arrays(profile.ax, profile.ay), axis=-1))
    steps = (ring[1:] - ring[:-1]) * scales[..., None, :]
    lengths = np.hypot(steps[..., :1], steps[..., 1:])
    return np.concatenate([ring[:-1] + 0 * steps, steps / lengths, lengths], axis=-1)


def box_moments(
    xp: Namespace, profile: Profile, x: Array, y: Array, sharpness: Array, box: Region
) -> Array:
    def along(centre: Array, low: float, high: float, a: float) -> tuple[Array, Array]:
        scale = xp.sqrt(a * sharpness)
        below, above = (low - centre) * scale, (high - centre) * scale
        mass = normal.cumulative(xp, above) - normal.cumulative(xp, below)
        return mass, mass - above * normal.density(xp, above) + below * normal.density(xp, below)

    west, east, south, north = box.bounds
    mass_x, spread_x = along(x, west, east, profile.ax)
    mass_y, spread_y = along(y, south, north, profile.ay)
    return xp.stack([mass_x * mass_y, spread_x * mass_y, mass_x * spread_y])


def polygon_moments(
    space: Space, profile: Profile, x: Array, y: Array, sharpness: Array, polygon: Region
) -> Array:
    xp = space.xp
    nodes, weights = (space.upload(row)[:, None] for row in QUADRATURE)
    zoom = xp.sqrt(sharpness)
    total = space.zeros((3, x.shape[0]))
    for x0, y0, ex, ey, length in scaled_edges(profile, polygon.ring).tolist():
        dx = (x0 - x) * zoom * math.sqrt(profile.ax)
        dy = (y0 - y) * zoom * math.sqrt(profile.ay)
        h, first = dx * ey - dy * ex, dx * ex + dy * ey
        width = xp.sqrt(h * h + 1 / profile.q)
        low = xp.asinh(first / width)
        span = xp.asinh((first + length * zoom) / width) - low
        panels = max(1, math.ceil(float(space.download(xp.max(span))) / PANEL_LENGTH))
        for panel in range(panels):
            u = low + (panel + nodes) * (span / panels)
            measure = weights * xp.cosh(u) * (width * span / panels)
            terms = _edge_terms(xp, profile, h, width * xp.sinh(u), ex, ey)
            total = total + xp.stack([xp.sum(term * measure, axis=0) for term in terms])
    return total


def _edge_terms(
    xp: Namespace, profile: Profile, h: Array, s: Array, ex: float, ey: float
) -> tuple[Array, Array, Array]:
    z = h * h + s * s + SMALLEST_RADIUS_SQUARED
    if profile.kind == POWER_LAW:
        q, log = profile.q, xp.log1p(z)
        beyond = xp.exp((1 - q) * log)
        mass = h * (1 - beyond) / z
        return (
            mass,
            (mass - (q - 1) * beyond * h / (1 + z)) / q,
            mass / (q - 1) - beyond * log * h / z,
        )
    beyond = xp.exp(-0.5 * z)
    mass = h * (1 - beyond) / z
    return mass, mass - beyond * (h * ey + s * ex) * ey, mass + beyond * (s * ey - h * ex) * ex
