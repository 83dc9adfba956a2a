"""Places for catalogs with ruptures, event by event in time order.

A rupture's child falls near the outline as it stands at that moment, and simulated events join
outlines too. Times and magnitudes do not depend on places, so they are drawn first.
"""

import math
from collections.abc import Callable

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PAST_RUPTURE, Arranged, RuptureScene
from retas_gpu.backends.portable import philox
from retas_gpu.model.ruptures import (
    LENGTH_PER_MAGNITUDE,
    OUTLINE_DAYS,
    OUTLINE_EVENTS,
    REACH_IN_LENGTHS,
)


def place(
    events: Arranged,
    catalogs: range,
    scene: RuptureScene,
    seed: int,
    is_inside: Callable[[float, float], bool],
) -> Host:
    """Turn x and y into places, and say which events are kept: in the region, like their ancestors.

    They come as a place for a founder, an offset for an ordinary child, and NaN for a rupture's.
    """
    x, y, kept = events.x, events.y, np.zeros(len(events.t), dtype=bool)
    starts = np.searchsorted(events.catalog, np.arange(catalogs.start, catalogs.stop + 1))
    roots = events.catalog.astype(np.uint64)
    rank = (np.arange(len(kept)) - starts[events.catalog - catalogs.start]).astype(np.uint64)
    pick = philox.uniforms(np, seed, roots, rank, philox.OUTLINE)[0]
    tail, turn = philox.uniforms(np, seed, roots, rank, philox.SCATTER)
    # By the parent's label: time, length, and the places of the epicentre and the outline.
    past = {
        PAST_RUPTURE - j: (t, length, scene.places[j, :size].tolist())
        for j, (t, length, size) in enumerate(zip(scene.t, scene.length, scene.size, strict=True))
    }
    young = {label: rupture for label, rupture in past.items() if -rupture[0] <= OUTLINE_DAYS}
    for k in range(len(catalogs)):
        h, a, s = scene.shapes[k % len(scene.shapes)].tolist()
        ruptures = {label: (t, length, places[:]) for label, (t, length, places) in young.items()}
        for i in range(starts[k], starts[k + 1]):
            parent = int(events.parent[i])
            if parent >= 0 and not kept[parent]:
                continue
            if math.isnan(x[i]):
                _, length, places = ruptures.get(parent) or past[parent]
                point = max(math.ceil(pick[i] * (a + len(places) - 1) - a), 0)
                radius = (h if point else s * length) * math.sqrt(1 / tail[i] - 1)
                x[i] = places[point][0] + radius * math.cos(2 * math.pi * turn[i])
                y[i] = places[point][1] + radius * math.sin(2 * math.pi * turn[i])
            elif parent >= 0:
                x[i], y[i] = x[i] + x[parent], y[i] + y[parent]
            kept[i] = is_inside(float(x[i]), float(y[i]))
            if not kept[i]:
                continue
            for t, length, places in ruptures.values():
                growing = events.t[i] - t <= OUTLINE_DAYS and len(places) <= OUTLINE_EVENTS
                reach = REACH_IN_LENGTHS * length + scene.margin
                if growing and math.dist(places[0], (x[i], y[i])) <= reach:
                    places.append([x[i], y[i]])
            if events.m[i] >= scene.least_m:
                length = scene.length_at_mc * 10 ** (LENGTH_PER_MAGNITUDE * events.m[i])
                ruptures[i] = events.t[i], length, [[x[i], y[i]]]
    return kept
