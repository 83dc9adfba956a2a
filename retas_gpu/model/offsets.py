"""The size and shape of any spatial density, and draws from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace

LogDensity = Callable[[Host, Host, Host], Host]
"""Of dx, dy and m; or where every parent has its own, of dx, dy and the parents' rows."""

_LEVELS = np.arange(0, 10.1, 0.5)
_ANGLES = 2 * math.pi * (np.arange(24) + 0.3) / 24
_RAYS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_FAR_LOG_RADII = np.array([12.0, 16.0])
_MOST_ROUNDS, _ROUND_ENOUGH, _RIDGE = 12, 0.03, 0.02
_BROAD_SHARE = 0.3
_STEPS = np.array([16, 24, 32, 48, 64, 128, 256, 512, 1024])
_TRIAL_SHIFT, _ERROR = 0.2, 1e-5
# The cells along a table's side and its trials, where many draws share one and where each has one.
_SHARED_TABLE, _OWN_TABLE, _TABLES_AT_ONCE = (48, 400), (32, 100), 256
_WINDOW, _CENTRED_ENOUGH = np.arange(-6, 6.1, 0.75)[:, None], 0.7
ENTRIES = ("x_east", "x_north", "y_east", "y_north")
RINGS = {"log_radius": _WINDOW, "east": _RAYS[0, ::2], "north": _RAYS[1, ::2]}
"""The nodes of `ring_terms`."""
_LEAST, _MOST = -3.0, 5.7


class Frames:
    """For magnitudes half a unit apart, a linear map under which the density is about round and
    of width 1. Its shape is Tyler's, which depends on the mass by direction alone."""

    def __init__(self, log_density: LogDensity) -> None:
        self._maps, log_radii = np.tile(np.eye(2), (len(_LEVELS), 1, 1)), np.arange(-30, 30.1, 0.5)
        for _ in range(_MOST_ROUNDS):
            radii = np.exp(log_radii)[:, None, None]
            dx, dy = radii * np.einsum("lij,ja->ial", self._maps, _RAYS)[:, None]
            with np.errstate(all="ignore"):
                mass = np.nan_to_num(np.exp(log_density(dx, dy, _LEVELS)), posinf=0.0) * radii**2
            mass = mass / (mass.max(axis=(0, 1)) + 1e-300) + 1e-30
            rings, rays = mass.sum(axis=1) ** 4, mass.sum(axis=0) / mass.sum(axis=(0, 1))
            scatter = np.einsum("al,ia,ja->lij", 2 * rays, _RAYS, _RAYS)
            root = np.linalg.cholesky(scatter + _RIDGE * np.eye(2))
            zoom = np.exp(log_radii @ rings / rings.sum(axis=0)) / np.sqrt(np.linalg.det(root))
            self._maps, log_radii = self._maps @ root * zoom[:, None, None], np.arange(-4, 4.1, 0.5)
            if np.abs(scatter - np.eye(2)).max() < _ROUND_ENOUGH:
                break
        radii = np.exp(_FAR_LOG_RADII)[:, None, None]
        dx, dy = radii * np.einsum("lij,ja->ial", self._maps, _RAYS)[:, None]
        with np.errstate(all="ignore"):
            logs = np.logaddexp.reduce(log_density(dx, dy, _LEVELS), axis=1)
            slopes = (logs[0] - logs[1]) / (2 * np.ptp(_FAR_LOG_RADII)) - 1
        self._tails = np.clip(np.nan_to_num(slopes, nan=np.inf), 0.01, 100.0)

    def tails(self, m: Host) -> Host:
        """Far out, the mass beyond r goes as r² to minus this power; at most 100."""
        return np.asarray(np.interp(m, _LEVELS, self._tails))

    def widths(self, m: Host) -> Host:
        """Roughly, how far aftershocks fall from parents of these magnitudes less mc."""
        return np.asarray(np.sqrt(np.linalg.det(self.at(m))))

    def at(self, m: Host) -> Host:
        """Shape (len(m), 2, 2)."""
        widths, nearest = np.sqrt(np.linalg.det(self._maps)), _nearest(m)
        zoom = np.exp(np.interp(m, _LEVELS, np.log(widths))) / widths[nearest]
        return np.asarray(self._maps[nearest] * zoom[:, None, None])


def _nearest(m: Host) -> Host:
    return np.searchsorted((_LEVELS[1:] + _LEVELS[:-1]) / 2, m)


def ring_terms(
    xp: Namespace, log_density: Callable[..., Array], at: dict[str, Array]
) -> list[Array]:
    """What `refined` needs the sums of over the `RINGS`. `at` has those, and a map's entries."""
    log_radius, east, north = (at[name] for name in RINGS)
    dx, dy = (
        (at[f"{a}_east"] * east + at[f"{a}_north"] * north) * xp.exp(log_radius) for a in "xy"
    )
    area = at["x_east"] * at["y_north"] - at["x_north"] * at["y_east"]
    mass = xp.exp(log_density(dx, dy) + 2 * log_radius) * area
    mass = xp.where(mass < math.inf, mass, 0.0)
    return [mass, mass * log_radius, mass * east * east, mass * east * north]


def refined(maps: Host, sums: Callable[[Host, dict[str, Host]], Host]) -> Host:
    """As `Frames.at`, for densities that each have a shape of their own, from these first guesses.
    `sums` gives the sums of `ring_terms` for some of them, from their maps' entries."""
    maps, rows = maps.copy(), np.arange(len(maps))
    for _ in range(_MOST_ROUNDS):
        entries = maps[rows].reshape(-1, 4).T
        named = dict(zip(ENTRIES, entries, strict=True))
        mass, *others = sums(rows, named)
        # A density that is nothing at every node is narrower than they reach.
        log_zoom, xx, xy = np.where(
            mass > 0, others / (mass + 1e-320), [[_WINDOW.min()], [0.5], [0]]
        )
        left = np.sqrt(2 * xx + _RIDGE)
        right = np.sqrt(2 - 2 * xx + _RIDGE - (below := 2 * xy / left) ** 2)
        root = (
            np.array([[left, 0 * left], [below, right]]) * np.exp(log_zoom) / np.sqrt(left * right)
        )
        maps[rows] = maps[rows] @ root.transpose(2, 0, 1)
        lopsided = np.maximum(np.abs(2 * xx - 1), np.abs(2 * xy)) > 10 * _ROUND_ENOUGH
        if not len(rows := rows[lopsided | (np.abs(log_zoom) > _CENTRED_ENOUGH)]):
            break
    return maps


class _Densities(NamedTuple):
    """What tells a `LogDensity` which ones are meant, and their frames."""

    which: Host
    maps: Host


def drawn_offsets(
    log_density: LogDensity, frames: Frames, u: Host, v: Host, m: Host
) -> tuple[Host, Host]:
    """Draws at near magnitudes share a table."""
    levels, table = np.unique(_LEVELS[_nearest(m)], return_inverse=True)
    tabled, tried, wanted = (
        _Densities(a, frames.at(a)) for a in (levels, levels + _TRIAL_SHIFT, m)
    )
    return _drawn(log_density, tabled, tried, wanted, table, u, v, *_SHARED_TABLE)


def each_drawn(log_density: LogDensity, u: Host, v: Host) -> tuple[Host, Host]:
    """From a density of its own for each draw."""

    def some(own: Host) -> tuple[Host, Host]:
        def sums(rows: Host, entries: dict[str, Host]) -> Host:
            at = entries | {name: nodes[..., None] for name, nodes in RINGS.items()}
            with np.errstate(all="ignore"):
                terms = ring_terms(np, lambda dx, dy: log_density(dx, dy, own[rows]), at)
            return np.array([a.sum(axis=(0, 1)) for a in terms])

        each = _Densities(own, refined(np.tile(np.eye(2), (len(own), 1, 1)), sums))
        return _drawn(log_density, each, each, each, own - own[0], u[own], v[own], *_OWN_TABLE)

    rows = np.arange(len(u))
    parts = (some(rows[k : k + _TABLES_AT_ONCE]) for k in range(0, len(u), _TABLES_AT_ONCE))
    dx, dy = np.hstack([np.empty((2, 0)), *parts])
    return dx, dy


def _drawn(
    log_density: LogDensity,
    tabled: _Densities,
    tried: _Densities,
    wanted: _Densities,
    table: Host,
    u: Host,
    v: Host,
    side: int,
    trials: int,
) -> tuple[Host, Host]:
    """By the independence sampler of Metropolis and Hastings. Each draw's proposals come from its
    `table`, of a density that is nearly its own, so they are nearly right to begin with."""

    def placed(cell: Host, a: Host, b: Host, own: _Densities) -> tuple[Host, Host, Host]:
        """dx, dy and the density over the cells, each of which is a unit square of a and b."""
        along = _LEAST + (cell // side + a) * ((_MOST - _LEAST) / side)
        log_radius, angle = 2 * np.sinh(along), (cell + b) * (2 * math.pi / side)
        x, y = np.exp(log_radius) * np.array([np.cos(angle), np.sin(angle)])
        dx, dy = (own.maps[:, k, 0] * x + own.maps[:, k, 1] * y for k in range(2))
        with np.errstate(all="ignore"):
            density = np.nan_to_num(np.exp(log_density(dx, dy, own.which) + 2 * log_radius))
        return dx, dy, density * np.cosh(along)

    cells, middle = np.arange(side**2)[:, None], np.array(0.5)
    mass = placed(cells, middle, middle, tabled)[2].T.reshape(-1, side, side)
    mass = mass / (mass.sum(axis=(1, 2), keepdims=True) + 1e-300) + 1e-9
    # Every cell near the mass gets some, so that a table that is a little off leaves none short.
    apart = np.abs(np.subtract.outer(*[np.arange(side)] * 2))
    broad = (1.0 + apart) ** -2 @ mass @ (1.0 + np.minimum(apart, side - apart)) ** -1.5
    chances = mass + _BROAD_SHARE * broad / broad.sum(axis=(1, 2), keepdims=True)
    chances = (chances / chances.sum(axis=(1, 2), keepdims=True)).ravel()
    # One search serves all tables when table k runs from k to k + 1.
    cumulative = np.cumsum(chances)

    def proposed(state: Host, steps: range, table: Host, own: _Densities) -> Host:
        """For each step: dx, dy, the density over the proposal's, and a uniform number."""
        numbers = np.arange(4 * steps.start, 4 * steps.stop, dtype=np.uint64).reshape(-1, 4, 1)
        pick, a, b, test = _hashed(state, numbers + 1).transpose(1, 0, 2)
        cell = np.searchsorted(cumulative[:-1], table + pick)
        dx, dy, density = placed(cell % side**2, a, b, own)
        return np.stack([dx, dy, density / chances[cell], test], axis=1)

    # A draw stays for about w steps at a place of relative weight w. Trials show what that needs.
    tables = np.arange(len(tabled.which))
    weights = proposed(np.zeros(len(tables), np.uint64), range(trials), tables, tried)[:, 2]
    weights = weights / (weights.mean(axis=0) + 1e-300)
    stuck = (weights * (1 - 1 / np.maximum(weights, 1)) ** _STEPS[:, None, None]).mean(axis=1)
    needed = _STEPS[np.minimum((stuck > _ERROR).sum(axis=0), len(_STEPS) - 1)][table]

    state = u.view(np.uint64) ^ (v.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    chosen, at_once = np.zeros((4, len(u))), 8 if len(u) < 4000 else 1
    for first in range(0, needed.max(), at_once):
        steps = proposed(state, range(first, first + at_once), table, wanted)
        for step in steps:
            chosen = np.where((step[2] >= step[3] * chosen[2]) & (first < needed), step, chosen)
    return chosen[0], chosen[1]


def _hashed(state: Host, numbers: Host) -> Host:
    """Further uniform numbers of a draw, from its own bits alone (SplitMix64)."""
    z = state + numbers * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53)
