"""Which background kernel gives a place on a meridian, for many meridians at once.

Kernels share a bound in cells of like position and width, and meridians share it in strips. A draw
takes a cell by its bound, and is kept in proportion to its kernel's own density. That is exact.
"""

import math

import numpy as np

from retas_gpu.arrays import Host

_STRIPS_PER_WIDTH, _WIDTH_RATIO, _MOST_STRIPS = 4, 1.15, 2048


def strip_width(widths: Host, meridians: Host) -> float | None:
    """None if the kernels are so narrow that most draws would be rejected."""
    strip = max(float(widths.min()) / _STRIPS_PER_WIDTH, float(np.ptp(meridians)) / _MOST_STRIPS)
    return strip if strip <= widths.min() else None


def draw_kernels(
    rng: np.random.Generator,
    centres: Host,
    widths: Host,
    weights: Host,
    meridians: Host,
    draws: int,
    strip: float,
) -> tuple[Host, Host, Host]:
    """Per meridian: the bound on the density, the drawn kernels, and which of them are kept."""
    size = np.floor(np.log(widths / widths.min()) / math.log(_WIDTH_RATIO))
    keys = np.array([np.floor(centres / (strip * _WIDTH_RATIO**size)), size])
    order = np.lexsort(keys)
    first = np.append(0, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)
    west, narrowest = (np.minimum.reduceat(a[order], first) for a in (centres, widths))
    east, widest = (np.maximum.reduceat(a[order], first) for a in (centres, widths))
    cell_weights = np.add.reduceat(weights[order], first)

    levels = rng.random((len(meridians), draws))
    mass, cell, bound = (
        np.empty(len(meridians)),
        np.empty(levels.shape, int),
        np.empty(levels.shape),
    )
    by_x = np.argsort(meridians)
    for rows in np.split(by_x, np.flatnonzero(np.diff(np.floor(meridians[by_x] / strip))) + 1):
        nearest = np.maximum(np.maximum(west - meridians[rows[-1]], meridians[rows[0]] - east), 0.0)
        bounds = _normal(nearest, np.clip(nearest, narrowest, widest))
        running = np.cumsum(cell_weights * bounds)
        cell[rows] = np.searchsorted(running[:-1], levels[rows] * running[-1], side="right")
        mass[rows], bound[rows] = running[-1], bounds[cell[rows]]

    running = np.cumsum(weights[order])
    within = np.append(0.0, running)[first[cell]] + rng.random(cell.shape) * cell_weights[cell]
    last = np.append(first[1:], len(order)) - 1
    chosen = order[np.clip(np.searchsorted(running, within, side="right"), first[cell], last[cell])]
    own = _normal(meridians[:, None] - centres[chosen], widths[chosen])
    return mass, chosen, rng.random(cell.shape) * bound < own


def _normal(offset: Host, width: Host) -> Host:
    return np.asarray(np.exp(-0.5 * (offset / width) ** 2) / (width * math.sqrt(2 * math.pi)))
