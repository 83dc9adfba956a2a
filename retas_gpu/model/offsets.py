"""The size and shape of any spatial density, and draws from it."""

import math
from collections.abc import Callable

import numpy as np

from retas_gpu.arrays import Host

LogDensity = Callable[[Host, Host, Host], Host]
"""Of dx, dy and m."""

_LEVELS = np.arange(0, 10.1, 0.5)
_ANGLES = 2 * math.pi * (np.arange(24) + 0.3) / 24
_RAYS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_FAR_LOG_RADII = np.array([12.0, 16.0])
_MOST_ROUNDS, _ROUND_ENOUGH, _RIDGE = 12, 0.03, 0.02
_CELLS, _BROAD_SHARE = 48, 0.3
_STEPS = np.array([16, 24, 32, 48, 64, 128, 256, 512, 1024])
_TRIALS, _TRIAL_SHIFT, _ERROR = 400, 0.2, 1e-5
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


def drawn_offsets(
    log_density: LogDensity, frames: Frames, u: Host, v: Host, m: Host
) -> tuple[Host, Host]:
    """By the independence sampler of Metropolis and Hastings. Its proposals come from a table of
    the density at a near magnitude, so they are nearly right to begin with."""

    def placed(cell: Host, a: Host, b: Host, maps: Host, m: Host) -> tuple[Host, Host, Host]:
        """dx, dy and the density over the cells, each of which is a unit square of a and b."""
        along = _LEAST + (cell // _CELLS + a) * ((_MOST - _LEAST) / _CELLS)
        log_radius, angle = 2 * np.sinh(along), (cell + b) * (2 * math.pi / _CELLS)
        x, y = np.exp(log_radius) * np.array([np.cos(angle), np.sin(angle)])
        dx, dy = (maps[:, k, 0] * x + maps[:, k, 1] * y for k in range(2))
        with np.errstate(all="ignore"):
            density = np.nan_to_num(np.exp(log_density(dx, dy, m) + 2 * log_radius))
        return dx, dy, density * np.cosh(along)

    levels, table = np.unique(_LEVELS[_nearest(m)], return_inverse=True)
    cells, middle = np.arange(_CELLS**2)[:, None], np.array(0.5)
    mass = placed(cells, middle, middle, frames.at(levels), levels)[2].T.reshape(-1, _CELLS, _CELLS)
    mass = mass / (mass.sum(axis=(1, 2), keepdims=True) + 1e-300) + 1e-9
    # Every cell near the mass gets some, so that a table that is a little off leaves none short.
    apart = np.abs(np.subtract.outer(*[np.arange(_CELLS)] * 2))
    broad = (1.0 + apart) ** -2 @ mass @ (1.0 + np.minimum(apart, _CELLS - apart)) ** -1.5
    chances = mass + _BROAD_SHARE * broad / broad.sum(axis=(1, 2), keepdims=True)
    chances = (chances / chances.sum(axis=(1, 2), keepdims=True)).ravel()
    # One search serves all tables when table k runs from k to k + 1.
    cumulative = np.cumsum(chances)

    def proposed(state: Host, steps: range, table: Host, maps: Host, m: Host) -> Host:
        """For each step: dx, dy, the density over the proposal's, and a uniform number."""
        numbers = np.arange(4 * steps.start, 4 * steps.stop, dtype=np.uint64).reshape(-1, 4, 1)
        pick, a, b, test = _hashed(state, numbers + 1).transpose(1, 0, 2)
        cell = np.searchsorted(cumulative[:-1], table + pick)
        dx, dy, density = placed(cell % _CELLS**2, a, b, maps, m)
        return np.stack([dx, dy, density / chances[cell], test], axis=1)

    # A draw stays for about w steps at a place of relative weight w. Trials show what that needs.
    zeros, near = np.zeros(len(levels), np.uint64), levels + _TRIAL_SHIFT
    trials = proposed(zeros, range(_TRIALS), np.arange(len(levels)), frames.at(near), near)[:, 2]
    weights = trials / (trials.mean(axis=0) + 1e-300)
    stuck = (weights * (1 - 1 / np.maximum(weights, 1)) ** _STEPS[:, None, None]).mean(axis=1)
    needed = _STEPS[np.minimum((stuck > _ERROR).sum(axis=0), len(_STEPS) - 1)][table]

    state = u.view(np.uint64) ^ (v.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    chosen, maps, at_once = np.zeros((4, len(m))), frames.at(m), 8 if len(m) < 4000 else 1
    for first in range(0, needed.max(), at_once):
        steps = proposed(state, range(first, first + at_once), table, maps, m)
        for step in steps:
            chosen = np.where((step[2] >= step[3] * chosen[2]) & (first < needed), step, chosen)
    return chosen[0], chosen[1]


def _hashed(state: Host, numbers: Host) -> Host:
    """Further uniform numbers of a draw, from its own bits alone (SplitMix64)."""
    z = state + numbers * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53)
