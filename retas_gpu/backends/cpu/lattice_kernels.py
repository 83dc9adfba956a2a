"""Builds the lattice of `fused.lattice`, for numba and for CUDA."""

import math
from typing import NamedTuple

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
    PROXIES,
    RUN_BASE,
    START,
    M,
    T,
    X,
    Y,
)
from retas_gpu.backends.fused.constants import PairConstants

# A node's row is like a cell's, with its depth and its first cell in place of the halves in time.
_DEPTH, _ROOT = EARLY, LATE
NODE_FIELDS = cells.LINK_FIELDS
_NIL = 1e-150
_EVEN_WIDTHS = 0.02
# Where one source has nearly all of a cell's mass, a proxy with next to none can fall absurdly far
# out. It is held within this many of the cell's extents, in place and in magnitude.
_FARTHEST, _FARTHEST_IN_M = 100.0, 0.5
# How much each spread counts, for the least time at a given error on Southern California.
_TIME_GAIN, _PLACE_GAIN = 0.25, 0.3


class MassLaw(NamedTuple):
    """A source's log mass is its log weight + slope m + q log(1 / sharpness) - shift."""

    q: float
    gamma: float
    slope: float
    shift: float
    log_peak: float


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


@inlined
def _gauss_node(skew: float, upper: int) -> tuple[float, float]:
    """One of the two nodes, and its weight, for a variable of mean 0 and variance 1."""
    half = math.sqrt(1 + skew * skew / 4)
    outer = half + abs(skew) / 2
    node = (outer if (skew > 0) == (upper > 0) else 1 / outer) * (1 if upper else -1)
    return node, 1 / (2 * half * abs(node))


@inlined
def _mean_boost(skew: float, slope: float) -> float:
    """The mean of exp(slope z) over the two nodes."""
    (low, low_weight), (high, high_weight) = _gauss_node(skew, 0), _gauss_node(skew, 1)
    return low_weight * math.exp(slope * low) + high_weight * math.exp(slope * high)


@inlined
def _matching_skew(skew: float, slope: float, boost: float) -> float:
    step = 1.0
    for _ in range(14):
        skew += step if _mean_boost(skew, slope) < boost else -step
        step /= 2
    return skew


@inlined
def _root_or_nil(variance: float, scale: float) -> tuple[float, float]:
    """A standard deviation and its inverse; both 0 where rounding is all that is left."""
    if variance > 1e-12 * scale + _NIL:
        return math.sqrt(variance), 1 / math.sqrt(variance)
    return 0.0, 0.0


@inlined
def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def summarise(
    first: int,
    last: int,
    k: PairConstants,
    law: MassLaw,
    members: Host,
    marks: Host,
    links: Host,
    first_proxy: int,
    slots: Host,
    table: Host,
) -> None:
    """Eight proxies match a cell's mass, and the mean and covariance of (t, m, x, y) under it.

    Whitened in that order, the first three axes get Gauss's two-point rule, which also matches
    their skew. The fourth, across the cell's long axis, follows their product, which is
    uncorrelated with each. `marks` holds each source's mass and its width, 1 / sharpness.
    """
    scale_x, scale_y = math.sqrt(k.ax), math.sqrt(k.ay)
    for cell in range(first, last):
        start, row = links[cell, START], table[cell]
        stop = start + links[cell, COUNT]
        t0, x0, y0 = slots[T, start], slots[X, start], slots[Y, start]
        west, east, south, north, narrowest = x0, x0, y0, y0, math.inf
        lowest = highest = slots[M, start]
        mass = mt = mm = mx = my = ms = 0.0
        for j in range(start, stop):
            w, width, x, y = marks[members[j], 0], marks[members[j], 1], slots[X, j], slots[Y, j]
            mass, mt, mm = mass + w, mt + w * (slots[T, j] - t0), mm + w * slots[M, j]
            mx, my, ms = mx + w * (x - x0), my + w * (y - y0), ms + w * width
            west, east, south, north = min(west, x), max(east, x), min(south, y), max(north, y)
            narrowest = min(narrowest, width)
            lowest, highest = min(lowest, slots[M, j]), max(highest, slots[M, j])
        mt, mm, mx, my, ms = t0 + mt / mass, mm / mass, x0 + mx / mass, y0 + my / mass, ms / mass
        per_mass = 1 / mass

        tt = tm = tx = ty = vm = ux = uy = xx = xy = yy = ss = t4 = r4 = 0.0
        for j in range(start, stop):
            w, ds = marks[members[j], 0] * per_mass, marks[members[j], 1] - ms
            dt, dm = slots[T, j] - mt, slots[M, j] - mm
            dx, dy = (slots[X, j] - mx) * scale_x, (slots[Y, j] - my) * scale_y
            tt, tm, tx, ty = tt + w * dt * dt, tm + w * dt * dm, tx + w * dt * dx, ty + w * dt * dy
            vm, ux, uy = vm + w * dm * dm, ux + w * dm * dx, uy + w * dm * dy
            xx, xy, yy, ss = xx + w * dx * dx, xy + w * dx * dy, yy + w * dy * dy, ss + w * ds * ds
            t4, r4 = t4 + w * (dt * dt) ** 2, r4 + w * (dx * dx + dy * dy) ** 2

        # Cholesky's factor for t and m, then the principal axes of what is left of x and y.
        sd_t, per_t = _root_or_nil(tt, 1e-16 * mt * mt)
        m1, x1, y1 = tm * per_t, tx * per_t, ty * per_t
        sd_m, per_m = _root_or_nil(vm - m1 * m1, vm + 1e-16)
        x2, y2 = (ux - m1 * x1) * per_m, (uy - m1 * y1) * per_m
        a, b, d = xx - x1 * x1 - x2 * x2, xy - x1 * y1 - x2 * y2, yy - y1 * y1 - y2 * y2
        angle, gap = math.atan2(2 * b, a - d) / 2, math.hypot((a - d) / 2, b)
        cos, sin = math.cos(angle), math.sin(angle)
        along, per_along = _root_or_nil((a + d) / 2 + gap, xx + yy)
        across = _root_or_nil((a + d) / 2 - gap, xx + yy)[0]
        skew1 = skew2 = skew3 = 0.0
        for j in range(start, stop):
            w, z1 = marks[members[j], 0] * per_mass, (slots[T, j] - mt) * per_t
            z2 = (slots[M, j] - mm - m1 * z1) * per_m
            dx = (slots[X, j] - mx) * scale_x - x1 * z1 - x2 * z2
            dy = (slots[Y, j] - my) * scale_y - y1 * z1 - y2 * z2
            z3 = (dx * cos + dy * sin) * per_along
            skew1, skew2 = skew1 + w * z1 * z1 * z1, skew2 + w * z2 * z2 * z2
            skew3 += w * z3 * z3 * z3

        # The skew of m matters less than the mean width, so it is set to match that.
        if law.gamma * sd_m > _EVEN_WIDTHS:
            wanted = ms / (math.exp(law.gamma * mm) * _mean_boost(skew1, law.gamma * m1))
            skew2 = _matching_skew(skew2, law.gamma * sd_m, wanted)
        proxy, mean_boost = first_proxy + PROXIES * cell, 0.0
        reach = _FARTHEST * ((east - west) * scale_x + (north - south) * scale_y)
        beyond = _FARTHEST_IN_M * (highest - lowest)
        for n in range(PROXIES):
            z1, w1 = _gauss_node(skew1, n & 1)
            z2, w2 = _gauss_node(skew2, n & 2)
            z3, w3 = _gauss_node(skew3, n & 4)
            u, v, share = along * z3, across * z1 * z2 * z3, w1 * w2 * w3
            dx, dy = x1 * z1 + x2 * z2 + u * cos - v * sin, y1 * z1 + y2 * z2 + u * sin + v * cos
            x = mx + _within(dx, -reach, reach) / (scale_x + _NIL)
            y = my + _within(dy, -reach, reach) / (scale_y + _NIL)
            slots[T, proxy + n] = _within(mt + sd_t * z1, t0, slots[T, stop - 1])
            slots[X, proxy + n], slots[Y, proxy + n] = x, y
            m = _within(mm + m1 * z1 + sd_m * z2, lowest - beyond, highest + beyond)
            slots[M, proxy + n] = m
            slots[cells.LOG_WEIGHT, proxy + n] = math.log(share) + math.log(mass) + law.shift
            mean_boost += share * math.exp(law.gamma * m)
            west, east, south, north = min(west, x), max(east, x), min(south, y), max(north, y)
        # One factor on all widths makes up for what that left.
        sharpness = mean_boost / ms
        for n in range(proxy, proxy + PROXIES):
            log_width = law.gamma * slots[M, n] - math.log(sharpness)
            slots[cells.LOG_WEIGHT, n] -= law.slope * slots[M, n] + law.q * log_width
            slots[cells.SHARPNESS, n] = sharpness

        row[cells.EARLIEST], row[cells.LATEST] = t0, slots[T, stop - 1]
        row[cells.WEST], row[cells.EAST] = west, east
        row[cells.SOUTH], row[cells.NORTH] = south, north
        row[cells.LOG_MASS] = math.log(mass) + law.shift + law.log_peak
        row[cells.NARROWEST] = narrowest
        row[cells.TIME_SPREAD] = math.log(t4 + _NIL) / 4 + math.log(_TIME_GAIN * (k.p + 1))
        row[cells.PLACE_SPREAD] = math.log(r4 + _NIL) / 2 + 2 * math.log(_PLACE_GAIN * (law.q + 1))
        unevenness = min(1.0, math.sqrt(ss) / narrowest)
        row[cells.WIDTH_SPREAD] = math.log(ss * unevenness * law.q**2 + _NIL)
