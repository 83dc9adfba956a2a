"""The order in which one target visits the sources."""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.runtime import inlined
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.fused.tiled_pairs import Layout
from retas_gpu.backends.fused.tiling import TILE

STACK_DEPTH = 64
RUN = 4 * TILE
"""Sources in time order need no tiles, and are visited this many at a time."""


@inlined
def target_at(layout: Layout, i: int) -> tuple[float, float, float]:
    return layout.targets[0, i], layout.targets[1, i], layout.targets[2, i]


@inlined
def _node_distance(nodes: Host, node: int, k: PairConstants, target: Any) -> float:
    """A lower bound on z from the target to the node's earlier sources."""
    dx = max(max(nodes[node, 0] - target[1], target[1] - nodes[node, 1]), 0.0)
    dy = max(max(nodes[node, 2] - target[2], target[2] - nodes[node, 3]), 0.0)
    z = (k.ax * dx * dx + k.ay * dy * dy) * nodes[node, 5]
    return z if nodes[node, 4] < target[0] else math.inf


@inlined
def next_run(
    layout: Layout, k: PairConstants, target: Any, stack: Host, cursor: int, limit: float
) -> tuple[int, int, int]:
    """The next sources to visit (start == stop: none) and the new cursor, which starts at -1.

    In a tree the cursor is the height of a stack of (node, distance), walked nearest first.
    """
    if len(layout.links) == 0:
        start = max(cursor, 0)
        more = start < layout.sources.shape[1] and layout.sources[0, start] < target[0]
        stop = min(start + RUN, layout.sources.shape[1]) if more else start
        return start, stop, stop
    if cursor < 0:
        stack[0, 0], stack[0, 1], cursor = 0.0, 0.0, 1
    while cursor > 0:
        cursor -= 1
        node, distance = int(stack[cursor, 0]), stack[cursor, 1]
        while distance <= limit:
            right = layout.links[node]
            if right < 0:
                return (-1 - right) * TILE, -right * TILE, cursor
            to_left = _node_distance(layout.nodes, node + 1, k, target)
            to_right = _node_distance(layout.nodes, right, k, target)
            left_first = to_left <= to_right
            stack[cursor, 0] = right if left_first else node + 1
            stack[cursor, 1] = max(to_left, to_right)
            cursor += max(to_left, to_right) <= limit
            node, distance = node + 1 if left_first else right, min(to_left, to_right)
    return 0, 0, 0
