"""`fused.bells` on the CPU. A bell is a product, so a place needs one row of weights each way."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.cpu.lane_math import exp
from retas_gpu.backends.cpu.lanes import WIDTH, lane_numbers, lane_sum, load, store, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel, run_ranges
from retas_gpu.backends.fused.bells import REACH, STEP, Bells, Cells

Vector = Any
_COLUMNS_PER_TASK, _PLACES_PER_TASK = 64, 8192
# In whole vectors, so a place sees a few nodes more, and the grid's columns are padded by as many.
_SEEN = 2 * REACH + -2 * REACH % WIDTH


@inlined
def _weights(place: float, node: int) -> Vector:
    offsets = (lane_numbers() + (node - place)) * STEP
    return exp(offsets * offsets * -1.0)


@inlined
def _window(cells: Cells, n: int, low: int, high: int, across: Host) -> tuple[int, int, int]:
    """The columns that a place sees, whose weights go in `across`, and its first row."""
    column, row = int(cells.u[n]) + 1, int(cells.v[n]) + 1
    west = max(column - REACH, low)
    for k in range(0, _SEEN, WIDTH):
        store(across, k, _weights(cells.u[n], west + k))
    return west, min(column + REACH, high), max(row - REACH, 0)


@kernel
def _spread(first: int, last: int, cells: Cells, weights: Host, across: Host, grid: Host) -> None:
    """Onto the columns from `first` to `last` alone, so that tasks share no node."""
    begin, end = max(first - REACH, 0), min(last + REACH - 1, cells.columns)
    for n in range(cells.starts[begin * cells.rows], cells.starts[end * cells.rows]):
        west, east, south = _window(cells, n, first, last, across)
        for j in range(south, south + _SEEN, WIDTH):
            along = _weights(cells.v[n], j) * weights[cells.order[n]]
            for k in range(east - west):
                store(grid, (west + k, j), load(grid, (west + k, j), along) + along * across[k])


@kernel
def _read(first: int, last: int, cells: Cells, grid: Host, across: Host, out: Host) -> None:
    for n in range(first, last):
        west, east, south = _window(cells, n, 0, cells.columns, across)
        total = zero = zeros_like(0.0)
        for j in range(south, south + _SEEN, WIDTH):
            sums = zero
            for k in range(east - west):
                sums += load(grid, (west + k, j), zero) * across[k]
            total += sums * _weights(cells.v[n], j)
        out[cells.order[n]] = lane_sum(total)


class CpuBells(Bells):
    def spread(self, weights: Array) -> Array:
        cells = self.cells
        grid = np.zeros((cells.columns, cells.rows + _SEEN))
        run_ranges(
            lambda first, last: _spread(first, last, cells, weights, np.empty(_SEEN), grid),
            cells.columns,
            _COLUMNS_PER_TASK,
        )
        return grid[:, : cells.rows]

    def read(self, grid: Array) -> Array:
        out, padded = np.empty(self.count), np.pad(grid, ((0, 0), (0, _SEEN)))
        run_ranges(
            lambda first, last: _read(first, last, self.cells, padded, np.empty(_SEEN), out),
            self.count,
            _PLACES_PER_TASK,
        )
        return out
