"""Puts simulated events in order of catalog and time, in linear time."""

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import Arranged, Events
from retas_gpu.backends.cpu.runtime import inlined, kernel


@kernel
def group(
    first: int,
    last: int,
    generation: int,
    events: Events,
    parent_rows: Host,
    rows: Host,
    first_catalog: int,
    cursors: Host,
    out: Arranged,
) -> None:
    """Append events to their catalogs, and note the row that each one got."""
    for i in range(first, last):
        catalog, parent = events.catalog[i], events.parent[i]
        rows[i] = row = cursors[catalog - first_catalog]
        cursors[catalog - first_catalog] += 1
        out.t[row], out.x[row], out.y[row] = events.t[i], events.x[i], events.y[i]
        out.m[row], out.catalog[row], out.generation[row] = events.m[i], catalog, generation
        out.parent[row] = parent_rows[parent] if parent >= 0 else parent


@inlined
def _shell_sort(t: Host, order: Host, start: int, stop: int, gap: int) -> None:
    """Equal times keep their order, so a parent stays before its child."""
    while gap > 0:
        for i in range(start + gap, stop):
            row, j = order[i], i
            while j >= start + gap and (
                t[order[j - gap]] > t[row] or (t[order[j - gap]] == t[row] and order[j - gap] > row)
            ):
                order[j] = order[j - gap]
                j -= gap
            order[j] = row
        gap = 1 if gap == 2 else gap * 4 // 9


@inlined
def _permute(column: Host, order: Host, spare: Host, start: int, size: int) -> None:
    for i in range(size):
        spare[i] = column[order[i]]
    for i in range(size):
        column[start + i] = spare[i]


@kernel
def sort_catalogs(
    first: int,
    last: int,
    starts: Host,
    end: float,
    order: Host,
    ranks: Host,
    spare: Host,
    out: Arranged,
) -> None:
    """A bucket sort. `order`, `ranks` and `spare` are scratch as long as the largest catalog."""
    for catalog in range(first, last):
        start, size = starts[catalog], starts[catalog + 1] - starts[catalog]
        scale = (size - 1) / end
        for bucket in range(size + 1):
            ranks[bucket] = 0
        for row in range(start, start + size):
            ranks[int(out.t[row] * scale) + 1] += 1
        for bucket in range(size):
            ranks[bucket + 1] += ranks[bucket]
        for row in range(start, start + size):
            bucket = int(out.t[row] * scale)
            order[ranks[bucket]] = row
            ranks[bucket] += 1
        low = 0
        for bucket in range(size):
            if ranks[bucket] - low > 24:
                _shell_sort(out.t, order, low, ranks[bucket], (ranks[bucket] - low) // 3)
            low = ranks[bucket]
        _shell_sort(out.t, order, 0, size, 1)

        for column in (out.t, out.x, out.y, out.m):
            _permute(column, order, spare, start, size)
        for labels in (out.parent, out.generation):
            _permute(labels, order, ranks, start, size)
        for i in range(size):
            ranks[order[i] - start] = start + i
        for row in range(start, start + size):
            parent = out.parent[row]
            out.parent[row] = ranks[max(parent - start, 0)] if parent >= 0 else parent
