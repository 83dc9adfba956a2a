"""Narrow Gaussians between scattered places and the nodes of a grid.

Places are in nodes. One that is d nodes from a node has the weight exp(-(STEP d)²) there, and it
sees only the `REACH` nearest nodes each way along an axis.
"""

from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.space import Space

STEP, REACH = 0.4, 17


class Cells(NamedTuple):
    """Places by the node to their south-west. Node (i, j) has those from `starts[i rows + j]`."""

    columns: int
    rows: int
    u: Array
    v: Array
    order: Array
    starts: Array


class Bells:
    def __init__(self, space: Space, u: Host, v: Host, columns: int, rows: int) -> None:
        self.space, self.count = space, len(u)
        cell = u.astype(np.int64) * rows + v.astype(np.int64)
        order = np.argsort(cell, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(cell, minlength=columns * rows)))
        places = space.upload(u[order]), space.upload(v[order])
        indices = space.upload(order, "int64"), space.upload(starts, "int64")
        self.cells = Cells(columns, rows, *places, *indices)

    def spread(self, weights: Array) -> Array:
        """At each node, the weighted sum over the places."""
        raise NotImplementedError

    def read(self, grid: Array) -> Array:
        """At each place, the weighted sum over the nodes."""
        raise NotImplementedError
