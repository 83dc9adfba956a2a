"""Launches `bells.cu`."""

from retas_gpu.arrays import Array
from retas_gpu.backends.cuda.card import Card
from retas_gpu.backends.fused.bells import REACH, Bells

_NODES_SEEN = (2 * REACH) ** 2
# In pair terms: a node that is read costs a few multiplications.
_COST_OF_READING = _NODES_SEEN // 8


class CudaBells(Bells):
    space: Card

    def spread(self, weights: Array) -> Array:
        """All places may lie around one node, so they come in slabs that one thread can bear."""
        space, nodes = self.space, self.cells.columns * self.cells.rows
        grid = space.empty((self.cells.columns, self.cells.rows))
        slab = max(min(space.work_per_thread, space.work_per_launch // _NODES_SEEN), 1)
        for begin in range(0, self.count, slab):
            places = begin, min(begin + slab, self.count)
            space.for_each("bells.spread_bells", nodes, 1, *self.cells, *places, weights, grid)
        return grid

    def read(self, grid: Array) -> Array:
        space, out = self.space, self.space.empty(self.count)
        space.for_each("bells.read_bells", self.count, _COST_OF_READING, *self.cells, grid, out)
        return out
