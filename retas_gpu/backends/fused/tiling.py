"""Orders points into tiles for the fused kernels: by time, or as the leaves of a k-d tree."""

from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Points
from retas_gpu.backends.space import Space

TILE = 64
NEVER = 1e30
"""The time of padding: after every target."""
TARGET_BATCH = 16
"""Near targets that go through a lattice together on the CPU, one in each lane of float32."""
# Near targets need much the same sources, recent ones too, if at most this many sources or targets
# come between them.
_SLAB = 2048
NODE_FIELDS = ("west", "east", "south", "north", "earliest", "least_sharpness")


class Tiling(NamedTuple):
    """`order` lists the points tile by tile, in time order within each; only the last is short.

    Tree nodes are in preorder. A node's link is its right child, or -1 - tile for a leaf.
    A tiling by time has no nodes.
    """

    order: Host
    nodes: Host
    links: Host


def by_time(points: Points) -> Tiling:
    return Tiling(np.arange(len(points)), np.empty((0, len(NODE_FIELDS))), np.empty(0, np.int64))


def by_place(points: Points) -> Tiling:
    sharpness = np.ones(len(points)) if points.stretch is None else points.stretch**-2.0
    order = np.arange(len(points))
    nodes: list[tuple[float, ...]] = []
    links: list[int] = []

    def split(start: int, stop: int) -> None:
        members = order[start:stop]
        x, y = points.x[members], points.y[members]
        box = x.min(), x.max(), y.min(), y.max()
        node = len(nodes)
        nodes.append((*box, points.t[members.min()], sharpness[members].min()))
        links.append(-1 - start // TILE)
        if stop - start <= TILE:
            members.sort()
            return
        half = TILE * (-(-(stop - start) // TILE) // 2)
        longer = x if box[1] - box[0] >= box[3] - box[2] else y
        members[:] = members[np.argpartition(longer, half)]
        split(start, start + half)
        links[node] = len(nodes)
        split(start + half, stop)

    split(0, len(points))
    return Tiling(order, np.array(nodes), np.array(links))


def neighbourly(space: Space, targets: Points, sources: int = 0) -> tuple[Array, Array]:
    """Rows t, x and y with near targets side by side, and their order. The last is repeated to fill
    a batch."""
    order = neighbourly_order(targets, sources, TARGET_BATCH)
    order = np.pad(order, (0, -len(order) % TARGET_BATCH), mode="edge")
    places = space.upload([a[order] for a in (targets.t, targets.x, targets.y)])
    return places, space.upload(order, "int64")


def neighbourly_order(targets: Points, sources: int, batch: int) -> Host:
    count = len(targets)
    slab = max(_SLAB * count // max(sources, count), 4 * batch)
    size = 1 << (min(slab, count) - 1).bit_length()
    groups = halved(np.arange(count + -count % size).reshape(-1, size), targets, batch)
    groups.sort()
    return np.asarray(groups[groups < count])


def halved(groups: Host, points: Points, least: int) -> Host:
    """Rows of points, whose length is a power of 2, split across their longer side again and again.
    A number past the last point stands for that."""
    while (size := groups.shape[1]) > least:
        x, y = (np.take(a, groups, mode="clip") for a in (points.x, points.y))
        longer = np.where((np.ptp(x, axis=1) >= np.ptp(y, axis=1))[:, None], x, y)
        groups = np.take_along_axis(groups, np.argpartition(longer, size // 2), axis=1)
        groups = groups.reshape(-1, size // 2)
    return groups
