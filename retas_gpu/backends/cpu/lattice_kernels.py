"""Builds the tree and the cells of `fused.lattice`, for numba and for CUDA."""

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused import cells
from retas_gpu.backends.fused.cells import (
    BRANCHES,
    COUNT,
    EARLY,
    IN_SPACE,
    LATE,
    NOTHING,
    RUN_BASE,
    START,
)

# A node's row is like a cell's, with its depth and its first cell in place of the halves in time.
_DEPTH, _ROOT = EARLY, LATE
NODE_FIELDS = cells.LINK_FIELDS


@inlined
def _halve(points: Host, own: Host, labels: Host, group: int, bit: int) -> None:
    """Set a bit in a group's labels, above the mean of the axis along which it spreads most."""
    count, widest, axis, middle = 0, 0.0, -1, 0.0
    for candidate in range(points.shape[1]):
        count, total, squares, origin = 0, 0.0, 0.0, points[own[0], candidate]
        for j in range(len(own)):
            if labels[j] == group:
                value = points[own[j], candidate] - origin
                count, total, squares = count + 1, total + value, squares + value * value
        if count >= cells.SMALLEST_CELL and squares - total * total / count > widest:
            widest, axis = squares - total * total / count, candidate
            middle = origin + total / count
    for j in range(len(own) if axis >= 0 else 0):
        if labels[j] == group and points[own[j], axis] > middle:
            labels[j] += bit


@kernel
def grow_tree(points: Host, members: Host, nodes: Host, labels: Host) -> tuple[int, int]:
    """Split nodes while there is room. Returns the number of nodes and of members."""
    nodes[0, START], nodes[0, COUNT], nodes[0, _DEPTH] = 0, len(points), 0
    node, used, filled = 0, 1, len(points)
    while node < used:
        count = nodes[node, COUNT]
        own = members[nodes[node, START] : nodes[node, START] + count]
        for j in range(count):
            labels[j] = 0
        room = nodes[node, _DEPTH] < cells.DEEPEST and filled + count <= len(members)
        if count > cells.LONGEST_RUN and room:
            _halve(points, own, labels, 0, 2)
            _halve(points, own, labels, 0, 1)
            _halve(points, own, labels, 2, 1)
        for branch in range(BRANCHES):
            size = 0
            for j in range(count):
                size += labels[j] == branch
            nodes[node, IN_SPACE + branch] = used if 0 < size < count else NOTHING
            if 0 < size < count:
                nodes[used, START], nodes[used, COUNT] = filled, size
                nodes[used, _DEPTH] = nodes[node, _DEPTH] + 1
                used += 1
                for j in range(count):
                    if labels[j] == branch:
                        members[filled] = own[j]
                        filled += 1
        node += 1
    return used, filled


@inlined
def _run(start: int, count: int) -> int:
    return -1 - (start * RUN_BASE + count) if count else NOTHING


@inlined
def _boundary(members: Host, start: int, count: int) -> int:
    """The first source of the later half of the smallest dyadic block that holds these."""
    first, last, shift = members[start], members[start + count - 1], 0
    while first >> (shift + 1) != last >> (shift + 1):
        shift += 1
    return int(last >> shift << shift)


@inlined
def _count_before(members: Host, start: int, count: int, boundary: int) -> int:
    low = 0
    while low < count:
        middle = (low + count) // 2
        low, count = (middle + 1, count) if members[start + middle] < boundary else (low, middle)
    return low


@inlined
def _link(links: Host, used: int, start: int, count: int) -> tuple[int, int]:
    """A run, or a new cell. Returns the link and the number of cells."""
    if count < cells.SMALLEST_CELL:
        return _run(start, count), used
    links[used, START], links[used, COUNT] = start, count
    return used, used + 1


@inlined
def _halves(members: Host, links: Host, link: int, boundary: int) -> tuple[int, int]:
    if link < 0:
        start, count = divmod(-1 - link, RUN_BASE)
        early = _count_before(members, start, count, boundary)
        return _run(start, early), _run(start + early, count - early)
    if members[links[link, START]] >= boundary:
        return NOTHING, link
    if members[links[link, START] + links[link, COUNT] - 1] < boundary:
        return link, NOTHING
    return links[link, EARLY], links[link, LATE]


@kernel
def link_cells(members: Host, nodes: Host, links: Host) -> tuple[int, int]:
    """Returns the link to all sources, and the number of cells."""
    cell = used = 0
    for node in range(len(nodes)):
        nodes[node, _ROOT], used = _link(links, used, nodes[node, START], nodes[node, COUNT])
        while cell < used:
            start, count = links[cell, START], links[cell, COUNT]
            early = _count_before(members, start, count, _boundary(members, start, count))
            links[cell, EARLY], used = _link(links, used, start, early)
            links[cell, LATE], used = _link(links, used, start + early, count - early)
            cell += 1
    for node in range(len(nodes)):
        for branch in range(IN_SPACE, IN_SPACE + BRANCHES if nodes[node, _ROOT] >= 0 else 0):
            child = nodes[node, branch]
            links[nodes[node, _ROOT], branch] = nodes[child, _ROOT] if child >= 0 else NOTHING
    # A cell comes before its halves in time, and hands them the halves of its parts in space.
    for cell in range(used):
        boundary = _boundary(members, links[cell, START], links[cell, COUNT])
        for branch in range(IN_SPACE, IN_SPACE + BRANCHES):
            halves = _halves(members, links, links[cell, branch], boundary)
            for half in range(2):
                if links[cell, EARLY + half] >= 0:
                    links[links[cell, EARLY + half], branch] = halves[half]
    return nodes[0, _ROOT], used
