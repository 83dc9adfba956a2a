"""`portable.placing` on threads. It is sequential in a catalog, so CUDA leaves it to the host."""

import math
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PAST_RUPTURE, Arranged, RuptureScene
from retas_gpu.backends.cpu.branching_kernels import is_inside, uniforms
from retas_gpu.backends.cpu.lane_math import cos_turn, sin_turn
from retas_gpu.backends.cpu.runtime import inlined, kernel, run_ranges
from retas_gpu.backends.portable.philox import OUTLINE, SCATTER
from retas_gpu.model.ruptures import (
    LENGTH_PER_MAGNITUDE,
    OUTLINE_DAYS,
    OUTLINE_EVENTS,
    REACH_IN_LENGTHS,
)

_EVENTS_PER_TASK = 65_536


def place(events: Arranged, catalogs: range, scene: RuptureScene, seed: int, ring: Host) -> Host:
    starts = np.searchsorted(events.catalog, np.arange(catalogs.start, catalogs.stop + 1))
    kept, slots = np.zeros(len(events.t), dtype=bool), np.empty(len(events.t), np.int64)
    large = events.catalog[events.m >= scene.least_m] - catalogs.start
    most = np.bincount(large, minlength=len(catalogs))

    def task(first: int, last: int) -> None:
        own = with_room(scene, int(most[first:last].max()))
        _place(first, last, starts, events, own, scene.size, np.uint64(seed), ring, slots, kept)

    run_ranges(task, len(catalogs), max(1, _EVENTS_PER_TASK * len(catalogs) // (len(kept) + 1)))
    return kept


def with_room(scene: RuptureScene, more: int) -> RuptureScene:
    """A copy that has rows for so many simulated ruptures."""
    columns: dict[str, Any] = {}
    for name in ("t", "length", "size", "places"):
        values = getattr(scene, name)
        columns[name] = np.empty((len(values) + more, *values.shape[1:]), values.dtype)
        columns[name][: len(values)] = values
    return scene._replace(**columns)


@inlined
def near_outline(
    scene: RuptureScene, shape: Host, j: int, seed: int, stream: int, draw: int
) -> tuple[float, float]:
    """A place for a child of rupture j."""
    pick, (tail, turn) = (
        uniforms(seed, stream, draw, OUTLINE)[0],
        uniforms(seed, stream, draw, SCATTER),
    )
    point = max(math.ceil(pick * (shape[1] + scene.size[j] - 1) - shape[1]), 0)
    radius = (shape[0] if point else shape[2] * scene.length[j]) * math.sqrt(1 / tail - 1)
    centre = scene.places[j, point]
    return centre[0] + radius * cos_turn(turn), centre[1] + radius * sin_turn(turn)


@inlined
def joins(scene: RuptureScene, j: int, x: float, y: float) -> bool:
    """Add the place to rupture j's outline, if that takes it."""
    reach, size = REACH_IN_LENGTHS * scene.length[j] + scene.margin, scene.size[j]
    dx, dy = x - scene.places[j, 0, 0], y - scene.places[j, 0, 1]
    if size > OUTLINE_EVENTS or not dx * dx + dy * dy <= reach * reach:
        return False
    scene.places[j, size, 0], scene.places[j, size, 1], scene.size[j] = x, y, size + 1
    return True


@inlined
def add_rupture(scene: RuptureScene, j: int, t: float, x: float, y: float, m: float) -> None:
    scene.length[j] = scene.length_at_mc * 10 ** (LENGTH_PER_MAGNITUDE * m)
    scene.t[j], scene.size[j], scene.places[j, 0, 0], scene.places[j, 0, 1] = t, 1, x, y


@kernel
def _place(
    first: int,
    last: int,
    starts: Host,
    events: Arranged,
    scene: RuptureScene,
    past_sizes: Host,
    seed: int,
    ring: Host,
    slots: Host,
    kept: Host,
) -> None:
    """`scene` has room for a catalog's own ruptures, whose rows `slots` notes."""
    x, y = events.x, events.y
    for k in range(first, last):
        shape, count, oldest = scene.shapes[k % len(scene.shapes)], len(past_sizes), 0
        for j in range(count):
            scene.size[j] = past_sizes[j]
        for i in range(starts[k], starts[k + 1]):
            parent = events.parent[i]
            if parent >= 0 and not kept[parent]:
                continue
            if math.isnan(x[i]):
                j = slots[parent] if parent >= 0 else PAST_RUPTURE - parent
                x[i], y[i] = near_outline(scene, shape, j, seed, events.catalog[i], i - starts[k])
            elif parent >= 0:
                x[i], y[i] = x[i] + x[parent], y[i] + y[parent]
            kept[i] = is_inside(ring, x[i], y[i])
            if not kept[i]:
                continue
            while oldest < count and events.t[i] - scene.t[oldest] > OUTLINE_DAYS:
                oldest += 1
            for j in range(oldest, count):
                joins(scene, j, x[i], y[i])
            if events.m[i] >= scene.least_m:
                add_rupture(scene, count, events.t[i], x[i], y[i], events.m[i])
                slots[i], count = count, count + 1
