"""Sums of many Gaussians through a grid, in time linear in their number.

A Gaussian is the convolution of two narrower ones, so the sum factors into matrix products:
kernels to nodes, and nodes to points. All terms are positive, which keeps the relative accuracy.
The grid suits the narrowest kernels. A wider one reaches all of its nodes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends import normal
from retas_gpu.backends.contracts import TINY, Bounds
from retas_gpu.backends.portable.backend import Backend

Places = tuple[Host, Host]
Window = tuple[slice, slice]
# In widths. The trapezoid rule then errs by 2 exp(-π² / (2 * 0.4²)) < 1e-13 of each term.
_STEP, _MARGIN = 0.4, 6.0
_LARGEST_GRID = 2**24
# In nodes. On a large grid, the places in a patch see only the nodes within reach of it.
_PATCH, _REACH = 16, 17
_SPAN = _PATCH + 2 * _REACH
_LEFT_OUT = math.exp(-((_REACH * _STEP) ** 2))
_REMEMBERED_VALUES = 2**24
# A direct sum skips all but about this many nodes each way.
_DIRECT_REACH = 100


class Wider(NamedTuple):
    """Kernels whose widths are `stretch` times the grid's own."""

    x: Host
    y: Host
    stretch: Host
    weights: Host


class GaussGrid:
    def __init__(
        self, backend: Backend, kernels: Places, points: Places, widths: Sequence[float]
    ) -> None:
        self._backend, self._space, self._widths = backend, backend.space, widths
        self._kernels, self._points = kernels, points
        both = list(zip(kernels, points, widths, strict=True))
        self._lows = [float(min(a.min(), b.min())) - _MARGIN * width for a, b, width in both]
        self._nodes = [
            int((max(a.max(), b.max()) + _MARGIN * width - low) / (_STEP * width)) + 2
            for (a, b, width), low in zip(both, self._lows, strict=True)
        ]
        places = len(kernels[0]) + len(points[0])
        # Rough nanoseconds.
        whole = places * _cost(*self._nodes)
        patches = math.prod(count // _PATCH + 1 for count in self._nodes)
        patched = places * _cost(_SPAN, _SPAN) + 1e5 * min(patches, places)
        reached = math.prod(min(1, _DIRECT_REACH / n) for n in self._nodes)
        direct = len(kernels[0]) * len(points[0]) * reached
        self._patched = patched < whole
        self.pays = min(whole, patched) < direct and math.prod(self._nodes) <= _LARGEST_GRID
        self._bells: dict[tuple[bool, int], tuple[Array, Array]] = {}
        self._calls = 0

    def pays_for_wider(self, stretch: Host) -> Host:
        """For each kernel that is wider by its factor: whether the grid beats a direct sum."""
        shares = (np.minimum(1, _DIRECT_REACH * stretch / n) for n in self._nodes)
        direct = len(self._points[0]) * math.prod(shares)
        return np.asarray(self.pays & (_cost(*self._nodes) < direct))

    def covers(self, places: Places) -> Host:
        """Where a kernel may lie for the grid to hold all the nodes that carry it to a point."""
        x, y = (
            (values > low + (_MARGIN - _STEP) * width)
            & (values < low + (count * _STEP - _MARGIN) * width)
            for values, low, width, count in zip(
                places, self._lows, self._widths, self._nodes, strict=True
            )
        )
        return np.asarray(x & y)

    def density(self, weights: Host, wider: Wider) -> tuple[Array, Host]:
        """The sum at each point, and the most that the windows leave out, as a share of it."""
        xp, self._calls = self._space.xp, self._calls + 1
        grid = self._spread(weights, self._patched) + self._spread_wider(wider)
        scale, mass = 2 / math.prod(self._widths), float(weights.sum() + wider.weights.sum())
        pieces = self._point_patches if self._patched else list(self._pieces(self._points))
        parts = [
            xp.sum((across @ grid[window]) * along, axis=1)
            for (_, window), (across, along) in zip(
                pieces, self._bells_of(False, pieces), strict=True
            )
        ]
        order = np.argsort(np.concatenate([rows for rows, _ in pieces]))
        values = xp.take(xp.concat(parts), self._space.upload(order, "int64")) * scale
        left_out = _LEFT_OUT * mass * scale * self._patched
        return values, left_out / (self._space.download(values) + TINY)

    def box_ranks(self, weights: Host, bounds: Bounds) -> Array:
        """The grid is itself a mixture of the narrower Gaussians, one on each node."""
        xp, grid = self._space.xp, self._spread(weights, False)
        west, east, south, north = (
            normal.cumulative(xp, self._offsets(side // 2, np.array([edge]), slice(None)))
            for side, edge in enumerate(bounds)
        )
        columns, parts = xp.sum(grid * (north - south), axis=1), []
        for rows, window in self._pieces(self._points):
            zx, zy = (self._offsets(k, self._points[k][rows], window[k]) for k in (0, 1))
            on_line = self._bell(zx) @ grid * (math.sqrt(2) / self._widths[0])
            masses = (
                (normal.cumulative(xp, zx) - west) * columns,
                xp.broadcast_to((east - west) * columns, zx.shape),
                on_line * (normal.cumulative(xp, zy) - south),
                on_line * (north - south),
            )
            parts.append(xp.stack([xp.sum(mass, axis=1) for mass in masses]))
        return xp.concat(parts, axis=1)

    def _spread(self, weights: Host, patched: bool) -> Array:
        grid = self._space.zeros(tuple(self._nodes))
        pieces = self._kernel_patches if patched else list(self._pieces(self._kernels))
        bells = self._bells_of(True, pieces, remember=patched)
        for (rows, window), (across, along) in zip(pieces, bells, strict=True):
            grid[window] = (
                grid[window] + (across * self._space.upload(weights[rows])[:, None]).mT @ along
            )
        return grid * (2 * _STEP**2)

    def _spread_wider(self, wider: Wider) -> Array:
        grid, places = self._space.zeros(tuple(self._nodes)), (wider.x, wider.y)
        variances = 2 * wider.stretch**2 - 1
        for rows, window in self._pieces(places):
            narrowing = self._space.upload(variances[rows] ** -0.5)[:, None]
            across, along = (
                self._bell(self._offsets(k, places[k][rows], window[k]) * narrowing) * narrowing
                for k in (0, 1)
            )
            grid = grid + (across * self._space.upload(wider.weights[rows])[:, None]).mT @ along
        return grid * (2 * _STEP**2)

    @cached_property
    def _kernel_patches(self) -> list[tuple[Host, Window]]:
        return list(self._patches(self._kernels))

    @cached_property
    def _point_patches(self) -> list[tuple[Host, Window]]:
        return list(self._patches(self._points))

    def _pieces(self, places: Places) -> Iterator[tuple[Host, Window]]:
        whole = slice(0, self._nodes[0]), slice(0, self._nodes[1])
        return self._in_steps(np.arange(len(places[0])), whole)

    def _patches(self, places: Places) -> Iterator[tuple[Host, Window]]:
        column, row = (
            ((values - low) / (_STEP * width * _PATCH)).astype(int)
            for values, low, width in zip(places, self._lows, self._widths, strict=True)
        )
        order = np.lexsort((row, column))
        changes = np.flatnonzero(np.diff(column[order]) | np.diff(row[order])) + 1
        for rows in np.split(order, changes):
            x, y = (
                slice(max(k * _PATCH - _REACH, 0), min((k + 1) * _PATCH + _REACH, count))
                for k, count in zip(
                    (int(column[rows[0]]), int(row[rows[0]])), self._nodes, strict=True
                )
            )
            yield from self._in_steps(rows, (x, y))

    def _in_steps(self, rows: Host, window: Window) -> Iterator[tuple[Host, Window]]:
        step = max(256, 4 * self._backend.TILE_VALUES // sum(w.stop - w.start for w in window))
        return ((rows[start : start + step], window) for start in range(0, len(rows), step))

    def _bells_of(
        self, kernels: bool, pieces: list[tuple[Host, Window]], remember: bool = True
    ) -> Iterator[tuple[Array, Array]]:
        """A background that is weighted again and again keeps these, as far as they are small."""
        places, remember = self._kernels if kernels else self._points, remember and self._patched
        for number, (rows, window) in enumerate(pieces):
            key = kernels, number
            bells = self._bells.get(key) if remember else None
            if bells is None:
                x, y = (self._bell(self._offsets(k, places[k][rows], window[k])) for k in (0, 1))
                bells = x, y
                if (
                    remember
                    and self._calls > 1
                    and len(places[0]) * 2 * _SPAN <= _REMEMBERED_VALUES
                ):
                    self._bells[key] = bells
            yield bells

    def _offsets(self, axis: int, values: Host, window: slice) -> Array:
        """From each node to each value, in standard deviations of the narrower Gaussian."""
        width, space = self._widths[axis], self._space
        nodes = space.arange(self._nodes[axis], "float64")[window] * (_STEP * math.sqrt(2))
        return space.upload((values - self._lows[axis]) * (math.sqrt(2) / width))[:, None] - nodes

    def _bell(self, offsets: Array) -> Array:
        # Values stay normal in every product, since subnormal ones are very slow; e^-340 is nil.
        xp = self._space.xp
        return xp.exp(xp.minimum(offsets * offsets, 680.0) * -0.5) * normal.INVERSE_ROOT_TWO_PI


def _cost(along_x: int, along_y: int) -> float:
    return 0.05 * along_x * along_y + 5 * (along_x + along_y)
