"""`fused.bells` on the CPU. A bell is a product, so a place needs one row of weights each way."""

import math

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.cpu.runtime import inlined, kernel, run_ranges
from retas_gpu.backends.fused.bells import REACH, STEP, Bells, Cells

_COLUMNS_PER_TASK, _PLACES_PER_TASK = 64, 8192
_CURVE = math.exp(-2 * STEP**2)


@inlined
def _weights(place: float, low: int, high: int, out: Host) -> None:
    """Each follows from the last by a ratio, which itself changes by a fixed factor."""
    offset = low - place
    weight, ratio = math.exp(-((STEP * offset) ** 2)), math.exp(-(STEP**2) * (2 * offset + 1))
    for k in range(high - low):
        out[k] = weight
        weight *= ratio
        ratio *= _CURVE


@inlined
def _window(place: float, low: int, high: int) -> tuple[int, int]:
    return max(int(place) + 1 - REACH, low), min(int(place) + 1 + REACH, high)


@kernel
def _spread(first: int, last: int, cells: Cells, weights: Host, room: Host, grid: Host) -> None:
    """Onto the columns from `first` to `last` alone, so that tasks share no node."""
    across, along = room[0], room[1]
    begin, end = max(first - REACH, 0), min(last + REACH - 1, cells.columns)
    for n in range(cells.starts[begin * cells.rows], cells.starts[end * cells.rows]):
        west, east = _window(cells.u[n], first, last)
        south, north = _window(cells.v[n], 0, cells.rows)
        _weights(cells.u[n], west, east, across)
        _weights(cells.v[n], south, north, along)
        for i in range(west, east):
            column, weight = grid[i, south:north], weights[cells.order[n]] * across[i - west]
            for j in range(len(column)):
                column[j] += weight * along[j]


@kernel
def _read(first: int, last: int, cells: Cells, grid: Host, room: Host, out: Host) -> None:
    across, along, sums = room[0], room[1], room[2]
    for n in range(first, last):
        west, east = _window(cells.u[n], 0, cells.columns)
        south, north = _window(cells.v[n], 0, cells.rows)
        _weights(cells.u[n], west, east, across)
        _weights(cells.v[n], south, north, along)
        for j in range(len(sums)):
            sums[j] = 0.0
        for i in range(west, east):
            column, weight = grid[i, south:north], across[i - west]
            for j in range(len(column)):
                sums[j] += weight * column[j]
        total = 0.0
        for j in range(north - south):
            total += sums[j] * along[j]
        out[cells.order[n]] = total


class CpuBells(Bells):
    def spread(self, weights: Array) -> Array:
        cells = self.cells
        grid = np.zeros((cells.columns, cells.rows))
        run_ranges(
            lambda first, last: _spread(first, last, cells, weights, _room(), grid),
            cells.columns,
            _COLUMNS_PER_TASK,
        )
        return grid

    def read(self, grid: Array) -> Array:
        out = np.empty(self.count)
        run_ranges(
            lambda first, last: _read(first, last, self.cells, grid, _room(), out),
            self.count,
            _PLACES_PER_TASK,
        )
        return out


def _room() -> Host:
    return np.empty((3, 2 * REACH))
