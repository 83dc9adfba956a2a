"""The sum of many sources' rates at ascending times, and its integral from each time to the next,
for rates of any form and in nearly linear time. This works on the host.

The steps between those times form a binary tree. A cell of it that lies far enough after a source
takes that source's rate at a few Chebyshev nodes, if those show it to be smooth there. Otherwise
the source goes on to the cell's halves, and at last to single steps and its own integral.
"""

from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

from retas_gpu.arrays import Host

_ORDER, _SOURCES_AT_ONCE, _CELLS_AT_ONCE = 14, 4096, 8192
_NODES = chebyshev.chebpts2(_ORDER)
_SHARES = (_NODES + 1) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_MEAN = chebyshev.chebval(1.0, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2
# The last terms of a series may be this share of the rate, or add up to this many events.
_SMOOTH, _NEGLIGIBLE = 1e-7, 1e-12
# Without integrals, fewer steps than this are quicker one by one.
_FEWEST_STEPS = 8


class Rates(Protocol):
    """Both give rows, of a value and any derivatives. The sources lie along the last axis."""

    def rate(self, sources: Host, lag: Host) -> Host: ...

    def integral(self, sources: Host, since: Host, length: Host) -> Host: ...


def stepwise(
    rates: Rates, rows: int, starts: Host, ages: Host, times: Host, integrals: bool = True
) -> Host:
    """Shape (2, rows, times). A source sets in just after its start, when it has this age. The
    first integral is over all that comes before the first time."""
    tree = _Tree(times, rows, integrals)
    alive = np.flatnonzero(starts < times[-1])
    with np.errstate(all="ignore"):
        for k in range(0, len(alive), _SOURCES_AT_ONCE):
            tree.add(rates, alive[k : k + _SOURCES_AT_ONCE], starts, ages)
        return tree.summed()


class _Tree:
    def __init__(self, times: Host, rows: int, integrals: bool) -> None:
        self._times, self._edges, self._integrals = times, np.append(times[0], times), integrals
        self._out, self._top = np.zeros((2, rows, len(times))), (len(times) - 1).bit_length()
        # By level, the sums at each cell's nodes.
        self._cells: dict[int, Host] = {}

    def add(self, rates: Rates, j: Host, starts: Host, ages: Host) -> None:
        cell, first = np.zeros(len(j), int), np.searchsorted(self._times, starts[j], "right")
        for level in range(self._top, -1, -1):
            low, span = self._bounds(level, cell)
            since = (low - starts[j]) + ages[j]
            taken = (cell << level > first) & (since >= span)
            taken &= self._integrals or 1 << level >= _FEWEST_STEPS
            if taken.any():
                values = rates.rate(j[taken], since[taken] + span[taken] * _SHARES[:, None])
                last = np.abs(_TO_SERIES[-2:] @ values[0]).sum(axis=0)
                smooth = last <= _SMOOTH * np.abs(values[0]).max(axis=0) + _NEGLIGIBLE / span[taken]
                taken[taken] = smooth
                self._take(level, cell[taken], values if smooth.all() else values[..., smooth])
            j, cell, first = (a[~taken] for a in (j, cell, first))
            if level:
                j, first, cell = np.tile(j, 2), np.tile(first, 2), np.append(2 * cell, 2 * cell + 1)
                reached = ((cell + 1) << (level - 1) > first) & (
                    cell << (level - 1) < len(self._times)
                )
                order = np.flatnonzero(reached)[np.argsort(cell[reached], kind="stable")]
                j, cell, first = j[order], cell[order], first[order]
        if len(j):
            end = self._times[cell]
            low = np.where(cell > first, self._edges[cell], starts[j])
            _add(self._out[0].T, cell, rates.rate(j, (end - starts[j]) + ages[j]))
            if self._integrals:
                _add(
                    self._out[1].T, cell, rates.integral(j, (low - starts[j]) + ages[j], end - low)
                )

    def summed(self) -> Host:
        """Each cell hands its polynomial down to its halves."""
        for level in range(self._top - 1, -1, -1):
            if (above := self._cells.pop(level + 1, None)) is None:
                continue
            every = np.arange(-(-len(self._times) >> level))
            for cell in np.split(every, range(_CELLS_AT_ONCE, len(every), _CELLS_AT_ONCE)):
                (low, span), (start, whole) = (
                    self._bounds(level, cell),
                    self._bounds(level + 1, cell // 2),
                )
                shares = ((low - start)[:, None] + np.outer(span, _SHARES)) / (
                    whole[:, None] + 1e-300
                )
                basis = chebyshev.chebvander(2 * shares - 1, _ORDER - 1)
                self._take(level, cell, (basis @ (_TO_SERIES @ above[cell // 2])).T)
        return self._out

    def _bounds(self, level: int, cell: Host) -> tuple[Host, Host]:
        low = self._edges[cell << level]
        return low, self._edges[np.minimum((cell + 1) << level, len(self._times))] - low

    def _take(self, level: int, cell: Host, values: Host) -> None:
        """Shape (rows, nodes, cells)."""
        if not len(cell):
            return
        if not level:
            _add(self._out[0].T, cell, values[:, -1])
            _add(self._out[1].T, cell, _MEAN @ values * self._bounds(0, cell)[1])
            return
        if level not in self._cells:
            self._cells[level] = np.zeros((-(-len(self._times) >> level), _ORDER, len(values)))
        _add(self._cells[level], cell, values)


def _add(totals: Host, cell: Host, values: Host) -> None:
    """The cells ascend along the last axis of `values`, whose axes are the reverse of `totals`'."""
    begins = np.flatnonzero(np.diff(cell, prepend=-1))
    totals[cell[begins]] += np.add.reduceat(values, begins, axis=-1).T
