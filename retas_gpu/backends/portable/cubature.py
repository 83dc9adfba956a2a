"""The mass of any spatial density inside a polygon, around each of many points.

Seen from its centre, each edge hides a sector of the density, and the mass inside is 1 (or 0, for
a centre outside) less those sectors, with signs. Take coordinates in which the density is about
round and of width 1. With h the edge's distance, a ray meets it at R = |h| cosh u, and goes on to
r² + 1 = (R² + 1) exp(v). With v = -stretch log(1 - share), chosen so that a power-law tail is a
polynomial, usual densities are smooth in u and the share, near an edge or far from it.
Cells of 9 by 9 Lobatto nodes are halved until their last Legendre coefficients are negligible.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.polynomial import legendre

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.model.offsets import Frames

Density = Callable[[Array, Array, Array], tuple[Array, Iterable[Array]]]
"""From dx, dy and m: the log density, and any factors whose integrals with it are wanted too."""

_ORDER = 9
_NODES = np.r_[-1.0, legendre.Legendre.basis(_ORDER - 1).deriv().roots(), 1.0]
_POLYNOMIALS = legendre.legvander(_NODES, _ORDER - 1)
_RULES = _POLYNOMIALS[:, [0, -2, -1]] / (_ORDER * (_ORDER - 1) * _POLYNOMIALS[:, -1:] ** 2)
"""The mean over a cell, and its last two coefficients."""
# Where those are a small share of a cell's mass, its own error is far smaller still.
_NEGLIGIBLE, _SMALL_SHARE, _NIL = 1e-7, 3e-3, 3e-9
_WIDEST_CELL, _MOST_HALVINGS = 2.5, 40
_POWER, _LEAST_STRETCH = 6.0, 3.0
# Past these, in v, a formula may overflow, and then r² itself would.
_FAR, _FARTHEST = 100.0, 600.0
# No centre may lie on an edge, so all move by this share of the polygon's size.
_NUDGE = 1e-12 * np.array([math.cos(1.0), math.sin(1.0)])


def polygon_masses(
    backend: Backend, density: Density, ring: Host, x: Host, y: Host, m: Host, frames: Frames
) -> Host:
    """Shape (1 + factors, points). The factors' means over the plane must be 0, as those of a
    density's log-gradient are."""
    centres = np.column_stack([x, y])

    def some(start: int) -> Host:
        own = slice(start, start + size)
        corners = ring - centres[own, None] - _NUDGE * np.ptp(ring, axis=0).max()
        masses = -hidden_masses(backend, density, corners, m[own], frames)
        turns = np.diff(np.unwrap(np.arctan2(corners[..., 1], corners[..., 0])))
        masses[0] += np.round(turns.sum(axis=1) / (2 * math.pi))
        return masses

    size = max(1, backend.task_values // (16 * len(ring)))
    return np.concatenate(backend.map(some, range(0, len(x), size)), axis=1)


def hidden_masses(
    backend: Backend, density: Density, corners: Host, m: Host, frames: Frames
) -> Host:
    """The signed sum of the sectors. `corners` has each centre's anticlockwise ring around it."""
    maps, stretch = frames.at(m), np.maximum(_POWER / frames.tails(m), _LEAST_STRETCH)
    corners = corners @ np.linalg.inv(maps).transpose(0, 2, 1)
    ends = np.array([corners[:, :-1], corners[:, 1:]]).reshape(2, -1, 2)
    ex, ey = (ends[1] - ends[0]).T / np.hypot(*(ends[1] - ends[0]).T)
    # From the nearer end, so that a centre beside a corner keeps its digits.
    x, y = np.where(np.hypot(*ends[0].T) < np.hypot(*ends[1].T), ends[0].T, ends[1].T)
    h = x * ey - y * ex
    low, high = np.arcsinh((ends[..., 0] * ex + ends[..., 1] * ey) / (np.abs(h) + 1e-200))
    centre = np.repeat(np.arange(len(m)), corners.shape[1] - 1)
    axes = maps[centre] @ np.array([[ey, ex], [-ex, ey]]).transpose(2, 0, 1)
    edges = np.array(
        [h, m[centre], np.linalg.det(maps)[centre], stretch[centre], *axes.reshape(-1, 4).T]
    )

    counts = np.ceil((high - low) / _WIDEST_CELL).astype(int)
    edge = np.repeat(np.arange(len(h)), counts)
    span = (high - low)[edge] / counts[edge]
    rank = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    # A cell's middle in u and in the share, and half of its sides.
    cells = np.array([low[edge] + span * (rank + 0.5), 0 * span + 0.5, span / 2, 0 * span + 0.5])
    total, size = np.zeros((1, len(m))), backend.task_values // _ORDER**2
    for halvings in range(_MOST_HALVINGS + 1):
        both = np.concatenate([edges[:, edge], cells])
        parts = [_cells(backend, density, both[:, k : k + size]) for k in range(0, len(edge), size)]
        errors, sums = np.split(np.concatenate(parts, axis=1), [2])
        allowed = np.clip(_SMALL_SHARE * np.abs(sums[0]), _NIL, _NEGLIGIBLE)
        rough = (errors.max(axis=0) > allowed) & (halvings < _MOST_HALVINGS)
        total = total + np.array([np.bincount(centre[edge], row * ~rough, len(m)) for row in sums])
        if not rough.any():
            break
        middle, half = np.split(cells[:, rough], 2)
        shift = half / 2 * (np.arange(2)[:, None] == errors[:, rough].argmax(axis=0))
        cells = np.hstack([np.vstack([middle + side * shift, half - shift]) for side in (-1, 1)])
        edge = np.tile(edge[rough], 2)
    return total


def _cells(backend: Backend, density: Density, table: Host) -> Host:
    """Per cell: how rough it is along u and along v, and its integrals. Axes are u, v and cell."""
    space, xp = backend.space, backend.space.xp
    h, m, area, stretch, across_x, along_x, across_y, along_y, u, share, half_u, half_share = table
    u, share = u + half_u * _NODES[:, None], share + half_share * _NODES[:, None]
    rest = np.maximum(1 - share, 1e-300)
    v = np.minimum(-stretch * np.log(rest), _FARTHEST)
    log_measure = v + np.log(stretch * half_share * 2 / rest)
    log_measure[v == _FARTHEST] = -np.inf
    cos, sin, near = np.sign(h) / np.cosh(u), np.tanh(u), (h * np.cosh(u)) ** 2
    rays = cos * across_x + sin * along_x, cos * across_y + sin * along_y
    by_u, by_v = (
        np.array([*rays, near, near + 1, cos * area * half_u]),
        np.array([np.expm1(v), log_measure, v]),
    )
    by_u, by_v = space.upload(by_u)[:, :, None, :], space.upload(by_v)
    with np.errstate(all="ignore"):
        radius = xp.sqrt(by_u[2, ...] + by_u[3, ...] * by_v[0, ...])
        log_density, factors = density(
            radius * by_u[0, ...], radius * by_u[1, ...], space.upload(m)
        )
        values = xp.exp(log_density + by_v[1, ...]) * (by_u[3, ...] * by_u[4, ...])
        values = xp.where(xp.isnan(values) & (by_v[2, ...] > _FAR), 0.0, values)
        rules = space.upload(_RULES.T)
        both = xp.reshape(rules @ xp.reshape(rules @ values, (_ORDER, -1)), (3, 3, -1))
        weighted = values * (rules[0, :, None, None] * rules[0, :, None])
        others = [xp.sum(xp.where(values == 0, 0.0, weighted * a), axis=(0, 1)) for a in factors]
    errors = [xp.sum(xp.abs(a), axis=0) for a in (both[1:, 0, :], both[0, 1:, :])]
    return space.download(xp.stack([*errors, both[0, 0, :], *others]))
