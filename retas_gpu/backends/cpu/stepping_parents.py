"""A child picks an exponential of the Omori law, and then a parent by what each has left of it."""

import math

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import (
    PAST_EVENT,
    Arranged,
    BranchingLaw,
    RuptureScene,
)
from retas_gpu.backends.cpu.branching_kernels import (
    radius_squared,
    uniforms,
)
from retas_gpu.backends.cpu.lane_math import cos_turn, exp, sin_turn
from retas_gpu.backends.cpu.placing import near_outline
from retas_gpu.backends.cpu.runtime import inlined
from retas_gpu.backends.cpu.stepping_state import (
    EVENTS_PER_CHECKPOINT,
    INHERITED,
    PLANE,
    Ancestry,
    Room,
)
from retas_gpu.backends.portable.philox import (
    HISTORY,
    PARENT,
    PLACE,
)
from retas_gpu.model.profile import FLAT


@inlined
def chosen_exponential(seed: int, stream: int, left: Host, coefficients: Host, rate: float) -> int:
    level, chosen = uniforms(seed, stream, 0, PARENT)[0] * rate, 0
    for k in range(len(coefficients)):
        if level >= 0 and left[PLANE, k] > 0:
            chosen, level = k, level - left[PLANE, k] * coefficients[k]
    return chosen


@inlined
def child_of(
    seed: int,
    stream: int,
    k: int,
    rate: float,
    t: float,
    start: int,
    stop: int,
    law: BranchingLaw,
    shape: Host,
    past: Ancestry,
    scene: RuptureScene,
    room: Room,
    out: Arranged,
) -> tuple[int, float, float]:
    """The parent and the place of a child of exponential k. The catalog's rows are start..stop."""
    level, rupture = uniforms(seed, stream, 0, PARENT)[1] * room.left[PLANE, k], -1
    inherited = room.left[INHERITED, k] * exp(-rate * t)
    if level < inherited or start == stop:
        parent, group = PAST_EVENT, _past_group(k, level / inherited, past, room)
        x = y = m = 0.0
        if group >= len(past.youngest):
            rupture = group - len(past.youngest)
        else:
            j = _member(seed, stream, past, group, past.rates[k])
            x, y, m = past.events[1, j], past.events[2, j], past.events[3, j]
    else:
        parent = _simulated_parent(k, rate, t, level, inherited, start, stop, room, out)
        x, y, m = out.x[parent], out.y[parent], out.m[parent]
        ordinary, own = room.weights[0, parent], room.weights[1, parent]
        if uniforms(seed, stream, 1, PARENT)[0] * (ordinary + own) < own:
            rupture = room.slots[parent]
    if law.kind == FLAT:
        return parent, 0.0, 0.0
    if rupture >= 0:
        x, y = near_outline(scene, shape, rupture, seed, stream, 0)
        return parent, x, y
    tail, turn = uniforms(seed, stream, 0, PLACE)
    z = radius_squared(law, tail, m)
    return (
        parent,
        x + math.sqrt(z / law.ax) * cos_turn(turn),
        y + math.sqrt(z / law.ay) * sin_turn(turn),
    )


@inlined
def _past_group(k: int, share: float, past: Ancestry, room: Room) -> int:
    level, chosen = share * room.left[INHERITED, k], 0
    for g in range(len(past.plane)):
        part = past.plane[g, k] * room.factors[g]
        if part > 0:
            chosen, level = g, level - part
            if level < 0:
                break
    return chosen


@inlined
def _member(seed: int, stream: int, past: Ancestry, group: int, rate: float) -> int:
    """By weight, and then by what it has left beside the group's youngest."""
    attempt = 0
    while True:
        u, test = uniforms(seed, stream, attempt, HISTORY)
        low, high = past.first[group], past.first[group + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (middle + 1, high) if past.cumulative[middle] <= group + u else (low, middle)
            )
        if test < exp(-rate * (past.events[0, low] - past.youngest[group])):
            return int(low)
        attempt += 1


@inlined
def _simulated_parent(
    k: int,
    rate: float,
    t: float,
    level: float,
    below: float,
    start: int,
    stop: int,
    room: Room,
    out: Arranged,
) -> int:
    """Checkpoint b has what was left just after the first b blocks of events."""
    low, high = 0, (stop - 1 - start) // EVENTS_PER_CHECKPOINT
    while low < high:
        middle = (low + high + 1) // 2
        age = t - out.t[start + middle * EVENTS_PER_CHECKPOINT - 1]
        left = room.checkpoints[middle, k] * exp(-rate * age)
        if left <= level:
            low, below = middle, left
        else:
            high = middle - 1
    for i in range(start + low * EVENTS_PER_CHECKPOINT, stop - 1):
        below += (room.weights[0, i] + room.weights[1, i]) * exp(-rate * (t - out.t[i]))
        if below > level:
            return i
    return stop - 1
