"""The mass of any spatial density inside a polygon, around each of many points.

Seen from its centre, each edge hides a sector of the density, and the mass inside is 1 (or 0, for
a centre outside) less those sectors, with signs. Take coordinates in which the density is about
round and of width 1. With h the edge's distance, a ray meets it at R = |h| cosh u, and goes on to
r² + 1 = (R² + 1) exp(v). With v = -stretch log(1 - share), chosen so that a power-law tail is a
polynomial, usual densities are smooth in u and the share, near an edge or far from it.

Cells of 9 by 9 Lobatto nodes are halved until their last Legendre coefficients are negligible.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import is_inside
from retas_gpu.backends.portable.formula_sums import FormulaSums, Job, Rows
from retas_gpu.model import offsets
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.parent import Parent

_ORDER = 9
_NODES = np.r_[-1.0, legendre.Legendre.basis(_ORDER - 1).deriv().roots(), 1.0]
_POLYNOMIALS = legendre.legvander(_NODES, _ORDER - 1)
_MEAN, *_LAST = (
    _POLYNOMIALS[:, [0, -2, -1]] / (_ORDER * (_ORDER - 1) * _POLYNOMIALS[:, -1:] ** 2)
).T
_RULES = {
    **{f"rough {k} in u": np.outer(rule, _MEAN) for k, rule in enumerate(_LAST)},
    **{f"rough {k} in v": np.outer(_MEAN, rule) for k, rule in enumerate(_LAST)},
    "mean": np.outer(_MEAN, _MEAN),
}
"""A cell's last two coefficients along each axis, and its mean."""
_EDGE = ("h", "area", "stretch", "across_x", "along_x", "across_y", "along_y", "lag")
_CELL = ("u", "share", "half_u", "half_share")
# Where those coefficients are a small share of a cell's mass, its own error is far smaller still.
_NEGLIGIBLE, _SMALL_SHARE, _NIL = 1e-7, 3e-3, 3e-9
_WIDEST_CELL, _MOST_HALVINGS = 2.5, 40
_POWER, _LEAST_STRETCH = 6.0, 3.0
# Past these, in v, a formula may overflow, and then r² itself would.
_FAR, _FARTHEST = 100.0, 600.0
# No centre may lie on an edge, so all move by this share of the polygon's size.
_NUDGE = 1e-12 * np.array([math.cos(1.0), math.sin(1.0)])


class Cubature:
    """Of a term's kernel around some parents. Its methods take rows of those, and lags."""

    def __init__(self, backend: Backend, term: Aftershocks, parent: Parent, gradient: bool) -> None:
        self._backend, self._term, self._parent = backend, term, parent
        nodes = {"node_u": _NODES[:, None], "node_v": _NODES, **_RULES}
        self._cells = self._sums(_cell_terms, gradient, (*_EDGE, *_CELL), nodes)

    def masses(self, ring: Host, x: Host, y: Host, rows: Host, lags: Host) -> Host:
        """Shape (1 + parameters, points): the masses, and their derivatives by `in_space.names`."""
        x, y = np.array([x, y]) + _NUDGE[:, None] * np.ptp(ring, axis=0).max()

        def some(start: int) -> Host:
            own = slice(start, start + size)
            corners = ring.T[:, None, :] - np.array([x[own], y[own]])[:, :, None]
            return self.hidden(corners, self.frames(rows[own], lags[own]), rows[own], lags[own])

        _ = self._term.frames, self._term.kernel._varies and self._rings  # before any thread asks
        size = max(1, self._backend.task_values // (8 * len(ring)))
        masses = -np.hstack(self._backend.map(some, range(0, len(x), size)))
        masses[0] += is_inside(ring, x, y)
        return masses

    def frames(self, rows: Host, lags: Host) -> Host:
        """As `Frames.at`."""

        def sums(own: Host, entries: dict[str, Host]) -> Host:
            found = self._rings.sums(entries | {"lag": lags[own]}, owners=rows[own])
            return self._backend.space.download(found)

        typical = self._term.frames.at(self._parent.m[rows])
        return offsets.refined(typical, sums) if self._term.kernel._varies else typical

    def hidden(self, corners: Host, maps: Host, rows: Host, lags: Host) -> Host:
        """The signed sum of the sectors. `corners` has x and y of each centre's anticlockwise ring
        around it. A density's derivatives have no mass over the plane, so they need only this."""
        (a, b), (c, d) = maps.transpose(1, 2, 0)[..., None]
        area, tails = a * d - b * c, self._term.frames.tails(self._parent.m[rows])[:, None]
        x, y = (d * corners[0] - b * corners[1]) / area, (a * corners[1] - c * corners[0]) / area
        ex, ey = np.diff(x), np.diff(y)
        ex, ey = np.array([ex, ey]) / np.sqrt(ex * ex + ey * ey)
        # From the nearer end, so that a centre beside a corner keeps its digits.
        nearer, ends = np.diff(x * x + y * y) > 0, (np.s_[:, :-1], np.s_[:, 1:])
        h = np.where(nearer, *(x[end] * ey - y[end] * ex for end in ends))
        low, high = (
            np.arcsinh((x[end] * ex + y[end] * ey) / (np.abs(h) + 1e-200)).ravel() for end in ends
        )
        axes = a * ey - b * ex, a * ex + b * ey, c * ey - d * ex, c * ex + d * ey
        stretch = np.maximum(_POWER / tails, _LEAST_STRETCH)
        edges = np.reshape(
            np.broadcast_arrays(h, area, stretch, *axes, lags[:, None]), (len(_EDGE), -1)
        )
        counts = np.maximum(np.ceil(np.nan_to_num(high - low) / _WIDEST_CELL), 1).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        span = ((high - low) / counts)[edge]
        rank = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        cells = np.array(
            [low[edge] + span * (rank + 0.5), 0 * span + 0.5, span / 2, 0 * span + 0.5]
        )
        total = np.zeros((1, len(rows)))
        for halvings in range(_MOST_HALVINGS + 1):
            centre = edge // h.shape[1]
            lanes = dict(zip((*_EDGE, *_CELL), (*edges.take(edge, axis=1), *cells), strict=True))
            found = self._backend.space.download(self._cells.sums(lanes, owners=rows[centre]))
            errors, sums = np.abs(found[:4:2]) + np.abs(found[1:4:2]), found[4:]
            allowed = np.clip(_SMALL_SHARE * np.abs(sums[0]), _NIL, _NEGLIGIBLE)
            rough = (np.maximum(*errors) > allowed) & (halvings < _MOST_HALVINGS)
            sums[:, rough] = 0.0
            total = total + np.array([np.bincount(centre, row, len(rows)) for row in sums])
            if not rough.any():
                break
            middle, half = np.split(cells[:, rough], 2)
            shift = half / 2 * (np.arange(2)[:, None] == errors[:, rough].argmax(axis=0))
            cells = np.hstack(
                [np.vstack([middle + side * shift, half - shift]) for side in (-1, 1)]
            )
            edge = np.tile(edge[rough], 2)
        return total

    @cached_property
    def _rings(self) -> FormulaSums:
        return self._sums(_ring_terms, False, (*offsets.ENTRIES, "lag"), offsets.RINGS)

    def _sums(
        self, build: Any, gradient: bool, lanes: tuple[str, ...], nodes: dict[str, Host]
    ) -> FormulaSums:
        job = Job(build, self._term.in_space, self._parent, gradient, lanes, nodes, of_lanes=True)
        return self._backend.formula_sums(job)


def _ring_terms(xp: Namespace, rows: Rows, at: dict[str, Array]) -> list[Array]:
    return offsets.ring_terms(xp, lambda dx, dy: rows(dx=dx, dy=dy, lag=at["lag"])[0], at)


def _cell_terms(xp: Namespace, rows: Rows, at: dict[str, Array]) -> list[Array]:
    """A node's part in each of the `_RULES`, and in the mean of each derivative."""
    h, stretch, rising = at["h"], at["stretch"], xp.exp(at["u"] + at["half_u"] * at["node_u"])
    falling = 1 / rising
    cosh = (rising + falling) / 2
    sech, rest = 1 / cosh, 1 - (at["share"] + at["half_share"] * at["node_v"])
    cos, sin, near = xp.sign(h) * sech, (rising - falling) / 2 * sech, (h * cosh) ** 2
    log_rest = xp.log(xp.where(rest > 1e-300, rest, 1e-300))
    reached = -stretch * log_rest < _FARTHEST
    v = xp.where(reached, -stretch * log_rest, 0.0)
    radius = xp.sqrt(near + (near + 1) * xp.expm1(v))
    dx, dy = (radius * (cos * at[f"across_{a}"] + sin * at[f"along_{a}"]) for a in "xy")
    log_density, *slopes = rows(dx=dx, dy=dy, lag=at["lag"])
    size = 2 * stretch * at["half_share"] * at["half_u"] * at["area"]
    value = xp.exp(log_density + (v - log_rest)) * ((near + 1) * cos * size)
    value = xp.where(reached & ~(xp.isnan(value) & (v > _FAR)), value, 0.0)
    parts, empty = [value * at[rule] for rule in _RULES], value == 0
    return [*parts, *(xp.where(empty, 0.0, parts[-1] * slope) for slope in slopes)]
