"""Sums of many Gaussians through a grid, in time linear in their number.

A Gaussian is the convolution of two narrower ones, so the sum factors into matrix products:
kernels to nodes, and nodes to points. All terms are positive, which keeps the relative accuracy.
The grid suits the narrowest kernels, which on a fused back end see only the nodes near them.
A wider one reaches all nodes.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends import normal
from retas_gpu.backends.contracts import TINY, Bounds
from retas_gpu.backends.fused.bells import REACH, STEP, Bells
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.workspace import Same, Workspace

Places = tuple[Host, Host]
# In widths, as is STEP. The trapezoid rule errs by 2 exp(-π² / (2 STEP²)) < 1e-13 of each term.
_MARGIN = 6.0
_LARGEST_GRID, _MOST_KEPT = 2**24, 2**22
_LEFT_OUT = math.exp(-((REACH * STEP) ** 2))
# In rough nanoseconds: a place's near nodes, and the least that is worth compiling their kernels.
_NEAR_COST, _WORTH_KERNELS = 500, 5e6
# A direct sum skips all but about this many nodes each way.
_DIRECT_REACH = 100


class Wider(NamedTuple):
    """Kernels whose widths are `stretch` times the grid's own."""

    x: Host
    y: Host
    stretch: Host


class GaussGrid:
    def __init__(
        self, backend: Backend, kernels: Places, points: Places, widths: Sequence[float]
    ) -> None:
        self._backend, self._space, self._widths = backend, backend.space, widths
        self._kernels, self._points, self._kept = kernels, points, Workspace()
        both = list(zip(kernels, points, widths, strict=True))
        self._lows = [float(min(a.min(), b.min())) - _MARGIN * width for a, b, width in both]
        self._nodes = [
            int((max(a.max(), b.max()) + _MARGIN * width - low) / (STEP * width)) + 2
            for (a, b, width), low in zip(both, self._lows, strict=True)
        ]
        places = len(kernels[0]) + len(points[0])
        # Rough nanoseconds.
        whole = places * _cost(*self._nodes)
        self._near = backend.FUSED and whole > max(places * _NEAR_COST, _WORTH_KERNELS)
        reached = math.prod(min(1, _DIRECT_REACH / n) for n in self._nodes)
        direct = len(kernels[0]) * len(points[0]) * reached
        cost = places * _NEAR_COST if self._near else whole
        self.pays = cost < direct and math.prod(self._nodes) <= _LARGEST_GRID

    def pays_for_wider(self, stretch: Host) -> Host:
        """For each kernel that is wider by its factor: whether the grid beats a direct sum."""
        shares = (np.minimum(1, _DIRECT_REACH * stretch / n) for n in self._nodes)
        direct = len(self._points[0]) * math.prod(shares)
        return np.asarray(self.pays & (_cost(*self._nodes) < direct))

    def covers(self, places: Places) -> Host:
        """Where a kernel may lie for the grid to hold all the nodes that carry it to a point."""
        x, y = (
            (values > low + (_MARGIN - STEP) * width)
            & (values < low + (count * STEP - _MARGIN) * width)
            for values, low, width, count in zip(
                places, self._lows, self._widths, self._nodes, strict=True
            )
        )
        return np.asarray(x & y)

    def density(self, weights: Host, wider: Wider, of_wider: Host) -> tuple[Array, Host]:
        """The sum at each point, and the most that the windows leave out, as a share of it."""
        space, scale = self._space, 2 / math.prod(self._widths)
        if not self._near:
            grid, xp = self._spread(weights) + self._spread_wider(wider, of_wider), space.xp
            bells = (self._bells(self._points, rows) for rows in self._pieces(self._points))
            values = xp.concat([xp.sum((across @ grid) * along, axis=1) for across, along in bells])
            return values * scale, np.zeros(len(self._points[0]))
        kernels, points = self._near_bells
        grid = kernels.spread(space.upload(weights * (STEP**2 / math.pi)))
        grid = grid + self._spread_wider(wider, of_wider) if len(wider.x) else grid
        values = points.read(grid) * (scale / (2 * math.pi))
        left_out = _LEFT_OUT * float(weights.sum() + of_wider.sum()) * scale
        return values, left_out / (space.download(values) + TINY)

    def box_ranks(self, weights: Host, bounds: Bounds) -> Array:
        """The grid is itself a mixture of the narrower Gaussians, one on each node."""
        xp, grid = self._space.xp, self._spread(weights)
        west, east, south, north = (
            normal.cumulative(xp, self._offsets(side // 2, np.array([edge])))
            for side, edge in enumerate(bounds)
        )
        columns, parts = xp.sum(grid * (north - south), axis=1), []
        for rows in self._pieces(self._points):
            zx, zy = (self._offsets(k, self._points[k][rows]) for k in (0, 1))
            on_line = self._bell(zx) @ grid * (math.sqrt(2) / self._widths[0])
            masses = (
                (normal.cumulative(xp, zx) - west) * columns,
                xp.broadcast_to((east - west) * columns, zx.shape),
                on_line * (normal.cumulative(xp, zy) - south),
                on_line * (north - south),
            )
            parts.append(xp.stack([xp.sum(mass, axis=1) for mass in masses]))
        return xp.concat(parts, axis=1)

    @cached_property
    def _near_bells(self) -> list[Bells]:
        def in_nodes(places: Places, axis: int) -> Host:
            return (places[axis] - self._lows[axis]) / (STEP * self._widths[axis])

        both, (columns, rows) = (self._kernels, self._points), self._nodes
        return [self._backend.bells(in_nodes(a, 0), in_nodes(a, 1), columns, rows) for a in both]

    def _spread(self, weights: Host) -> Array:
        return self._spread_by(self._factors(Wider(*self._kernels, np.ones(len(weights)))), weights)

    def _spread_wider(self, wider: Wider, weights: Host) -> Array:
        """The same kernels come with one weighting after another."""
        if len(weights) * sum(self._nodes) > _MOST_KEPT:
            return self._spread_by(self._factors(wider), weights)
        factors = self._kept.get("wider", Same(wider), lambda: list(self._factors(wider)))
        return self._spread_by(factors, weights)

    def _factors(self, kernels: Wider) -> Iterator[tuple[slice, Array, Array]]:
        places = kernels.x, kernels.y
        for rows in self._pieces(places):
            narrowing = self._space.upload((2 * kernels.stretch[rows, None] ** 2 - 1) ** -0.5)
            across, along = self._bells(places, rows, narrowing)
            yield rows, across * (narrowing**2 * (2 * STEP**2)), along

    def _spread_by(self, factors: Iterable[tuple[slice, Array, Array]], weights: Host) -> Array:
        grid = self._space.zeros(tuple(self._nodes))
        for rows, across, along in factors:
            grid = grid + (across * self._space.upload(weights[rows, None])).mT @ along
        return grid

    def _pieces(self, places: Places) -> Iterator[slice]:
        step = max(256, 4 * self._backend.TILE_VALUES // sum(self._nodes))
        return (slice(start, start + step) for start in range(0, len(places[0]), step))

    def _bells(self, places: Places, rows: slice, narrowing: Array = 1.0) -> list[Array]:
        return [self._bell(self._offsets(k, places[k][rows]) * narrowing) for k in (0, 1)]

    def _offsets(self, axis: int, values: Host) -> Array:
        """From each node to each value, in standard deviations of the narrower Gaussian."""
        width, space = self._widths[axis], self._space
        nodes = space.arange(self._nodes[axis], "float64") * (STEP * math.sqrt(2))
        return space.upload((values - self._lows[axis]) * (math.sqrt(2) / width))[:, None] - nodes

    def _bell(self, offsets: Array) -> Array:
        # Values stay normal in every product, since subnormal ones are very slow; e^-340 is nil.
        xp = self._space.xp
        return xp.exp(xp.minimum(offsets * offsets, 680.0) * -0.5) * normal.INVERSE_ROOT_TWO_PI


def _cost(along_x: int, along_y: int) -> float:
    return 0.05 * along_x * along_y + 5 * (along_x + along_y)
