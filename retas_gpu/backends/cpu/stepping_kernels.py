"""Catalogs with activity, event by event. Each needs the one before, so every back end uses this.

The Omori law is a mixture of exponentials, so a few numbers hold the rate of all aftershocks: on
the plane, from which the next is drawn by thinning, and in the region, which G follows.
"""

import math

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import (
    MAIN_SHOCK,
    Arranged,
    BranchingLaw,
    RuptureScene,
)
from retas_gpu.backends.cpu.branching_kernels import (
    is_inside,
    law_of,
    log_gamma_variate,
    magnitude,
    uniforms,
)
from retas_gpu.backends.cpu.gap_sums import fading
from retas_gpu.backends.cpu.lane_math import exp, log, random_words
from retas_gpu.backends.cpu.lanes import WIDTH, lane_sum, load, store, zeros_like
from retas_gpu.backends.cpu.placing import add_rupture, joins
from retas_gpu.backends.cpu.region_kernels import polygon_moments
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.cpu.stepping_parents import child_of, chosen_exponential
from retas_gpu.backends.cpu.stepping_state import (
    EVENTS_PER_CHECKPOINT,
    INHERITED,
    PLANE,
    REGION,
    Ancestry,
    Draws,
    Room,
    World,
)
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.portable.philox import (
    BROOD,
    COVARIATE,
    GAP,
    STEP,
)
from retas_gpu.model.profile import FLAT, POWER_LAW
from retas_gpu.model.ruptures import OUTLINE_DAYS

FULL = -1


@kernel
def follow(
    first: int,
    last: int,
    world: World,
    draws: Draws,
    past: Ancestry,
    scene: RuptureScene,
    past_sizes: Host,
    room: Room,
    out: Arranged,
    counts: Host,
) -> int:
    """Returns the first catalog that there was no room for. A count may be one over its limit, to
    say that the catalog was cut there; that event is not written."""
    start = 0
    for row in range(first, last):
        for j in range(len(past_sizes)):
            scene.size[j] = past_sizes[j]
        counts[row] = _catalog(row, start, world, draws, past, scene, room, out)
        if counts[row] == FULL:
            return row
        start += min(counts[row], draws.limits[row])
    return last


@inlined
def _catalog(
    row: int,
    start: int,
    world: World,
    draws: Draws,
    past: Ancestry,
    scene: RuptureScene,
    room: Room,
    out: Arranged,
) -> int:
    seed, law, main = world.seed, law_of(draws.laws, row), draws.first_main[row]
    rates, coefficients, shape = draws.rates[row], draws.coefficients[row], scene.shapes[row]
    v, memory_events, memory_days, blind_days, blind_share = draws.activity[row]
    N, E, x, latest = past.tallies
    _inherit(seed, row, draws, past, room)
    rate, at_lag_0 = _advance(room.left, rates, coefficients, 0.0)[0], 0.0
    for k in range(len(rates)):
        at_lag_0 += coefficients[k]
    i, step, now, cell, ruptures, oldest = start, 0, 0.0, 0, past.ruptures.shape[1], 0
    while True:
        stream = random_words(seed, draws.catalog[row], step, STEP)[0]
        step, (u, test) = step + 1, uniforms(seed, stream, 0, GAP)
        # Until the next event, or the end of its blind time, G and the rate can only fall.
        recovery = latest + blind_days if now < latest + blind_days else math.inf
        sight = blind_share if recovery < math.inf else 1.0
        ceiling = sight * rate * (1 + v * N) / (1 + v * (E + x))
        due = world.main_shocks[0, main] if main < draws.first_main[row + 1] else law.end
        t = min(now - log(u) / (ceiling + 1e-300), due, recovery)
        if t >= law.end:
            return i - start
        rate, regional, passed = _advance(room.left, rates, coefficients, t - now)
        now, x = t, x + sight * passed
        if t == due:
            shocks = world.main_shocks
            parent, px, py, m = MAIN_SHOCK, shocks[1, main], shocks[2, main], shocks[3, main]
            main += 1
        elif t < recovery and test * ceiling < sight * rate * (1 + v * N) / (1 + v * (E + x)):
            k = chosen_exponential(seed, stream, room.left, coefficients, rate)
            parent, px, py = child_of(
                seed, stream, k, rates[k], t, start, i, law, shape, past, scene, room, out
            )
            if not is_inside(world.ring, px, py):
                continue
            m = magnitude(seed, law, stream)
        else:
            continue
        if i - start == draws.limits[row]:
            return i - start + 1
        if i == len(out.t) or (m >= scene.least_m and ruptures == len(scene.t)):
            return FULL
        out.catalog[i], out.t[i], out.x[i], out.y[i], out.m[i] = draws.catalog[row], t, px, py, m
        out.parent[i] = parent - start if parent >= 0 else parent
        out.generation[i] = out.generation[parent] + 1 if parent >= 0 else 0

        while cell + 2 < len(world.cells) and world.cells[cell + 1] <= t:
            cell += 1
        kept = exp(-1 / memory_events - (t - max(latest, past.origin)) / memory_days)
        chance = regional / (regional + draws.main_rates[row, cell] + 1e-300)
        N, E, x, latest = kept * (N + chance), kept * (E + x), 0.0, t

        while oldest < ruptures and t - scene.t[oldest] > OUTLINE_DAYS:
            oldest += 1
        if law.kind != FLAT:
            _extend_outlines(oldest, ruptures, t, px, py, shape, rates, world, scene, room)
        _add_source(stream, row, i, ruptures, law, world, draws, scene, room, out)
        rate += (room.weights[0, i] + room.weights[1, i]) * at_lag_0
        ruptures, i = ruptures + (m >= scene.least_m), i + 1
        if (i - start) % EVENTS_PER_CHECKPOINT == 0:
            for k in range(len(rates)):
                room.checkpoints[(i - start) // EVENTS_PER_CHECKPOINT, k] = room.left[PLANE, k]


@inlined
def _inherit(seed: int, row: int, draws: Draws, past: Ancestry, room: Room) -> None:
    zero, ordinary = zeros_like(0.0), len(past.youngest)
    for g in range(len(past.plane)):
        room.factors[g], shape = draws.factors[row, g], draws.shapes[row, g]
        if shape > 0:
            stream = random_words(seed, draws.catalog[row], g - ordinary, BROOD)[0]
            room.factors[g] *= exp(log_gamma_variate(seed, stream, shape))
    for j in range(past.ruptures.shape[1]):
        room.ruptures[0, j] = past.ruptures[0, j] * room.factors[ordinary + j]
        room.ruptures[1, j] = past.ruptures[1, j]
    for k in range(0, len(past.rates), WIDTH):
        plane = region = zero
        for g in range(len(past.plane)):
            plane += load(past.plane, (g, k), zero) * room.factors[g]
            region += load(past.region, (g, k), zero) * room.factors[g]
        store(room.left, (PLANE, k), plane)
        store(room.left, (REGION, k), region)
        store(room.left, (INHERITED, k), plane)


@inlined
def _advance(
    left: Host, rates: Host, coefficients: Host, days: float
) -> tuple[float, float, float]:
    """The rates on the plane and in the region after these days, and the latter's integral."""
    plane = region = passed = zero = zeros_like(0.0)
    for k in range(0, len(rates), WIDTH):
        rate, coefficient = load(rates, k, zero), load(coefficients, k, zero)
        change, before = fading(rates, k, days), load(left, (REGION, k), zero)
        now = load(left, (PLANE, k), zero) * (change + 1.0)
        store(left, (PLANE, k), now)
        store(left, (REGION, k), before * (change + 1.0))
        plane += now * coefficient
        region += before * (change + 1.0) * coefficient
        passed += before * change * coefficient / rate
    return lane_sum(plane), lane_sum(region), -lane_sum(passed)


@inlined
def _mass(
    k: PairConstants, edges: Host, x: float, y: float, sharpness: float, world: World, room: Room
) -> float:
    if len(world.ring) == 0:
        return 1.0
    point, count = room.point, len(world.ring) - 1
    point[0, 0], point[1, 0], point[2, 0] = x, y, sharpness
    polygon_moments(
        0, 1, k, point[0], point[1], point[2], edges, count, world.quadrature,
        room.views, room.panels, room.moments,
    )  # fmt: skip
    return float(room.moments[0, 0])


@inlined
def _outline_mass(x: float, y: float, width: float, world: World, room: Room) -> float:
    k = PairConstants(float(POWER_LAW), 1.0, 1.0, 2.0, 1.0, 0.0, 0.0)
    return float(_mass(k, world.outline_edges, x, y, 1 / (width * width), world, room))


@inlined
def _extend_outlines(
    oldest: int,
    count: int,
    t: float,
    x: float,
    y: float,
    shape: Host,
    rates: Host,
    world: World,
    scene: RuptureScene,
    room: Room,
) -> None:
    zero, mass = zeros_like(0.0), -1.0
    for j in range(oldest, count):
        if joins(scene, j, x, y):
            mass = _outline_mass(x, y, shape[0], world, room) if mass < 0 else mass
            change = (mass - room.ruptures[1, j]) / (shape[1] + scene.size[j] - 1)
            room.ruptures[1, j] += change
            for k in range(0, len(rates), WIDTH):
                left = exp(load(rates, k, zero) * (scene.t[j] - t)) * room.ruptures[0, j]
                store(room.left, (REGION, k), load(room.left, (REGION, k), zero) + left * change)


@kernel
def _pick(world: World, x: float, y: float, u: float) -> int:
    """As `EventSample.picks`."""
    count = world.places.shape[1]
    if count == 0:
        return int(u * world.sample.shape[1])
    low, high, nearest, least = 0, count, 0, math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if world.places[0, middle] <= x else (low, middle)
    for k, step in ((low, -1), (high, 1)):
        while 0 <= k < count and (world.places[0, k] - x) ** 2 < least:
            square = (world.places[0, k] - x) ** 2 + (world.places[1, k] - y) ** 2
            if square < least:
                nearest, least = k, square
            k += step
    return int(world.neighbours[nearest, int(u * world.neighbours.shape[1])])


@inlined
def _add_source(
    stream: int,
    row: int,
    i: int,
    slot: int,
    law: BranchingLaw,
    world: World,
    draws: Draws,
    scene: RuptureScene,
    room: Room,
    out: Arranged,
) -> None:
    seed, x, y, m, log_factor = world.seed, out.x[i], out.y[i], out.m[i], 0.0
    room.picks[i] = _pick(world, x, y, uniforms(seed, stream, 0, COVARIATE)[0])
    for c in range(len(world.sample)):
        log_factor += draws.slopes[row, c] * world.sample[c, room.picks[i]]
    ordinary, own = law.K * exp(min(law.delta * m + log_factor, 600.0)), 0.0
    k = PairConstants(law.kind, law.ax, law.ay, law.q, 1.0, 0.0, 0.0)
    in_region = ordinary * _mass(k, draws.edges[row], x, y, exp(-law.gamma * m), world, room)
    if m >= scene.least_m:
        K_r, beta, shape = draws.rupture_laws[row]
        log_Z = (
            log_gamma_variate(seed, random_words(seed, stream, 0, BROOD)[0], shape) - log(shape)
            if shape
            else 0.0
        )
        own = K_r * exp(min(beta * m + log_factor + log_Z, 600.0))
        add_rupture(scene, slot, out.t[i], x, y, m)
        mass = _outline_mass(x, y, scene.shapes[row, 2] * scene.length[slot], world, room)
        room.ruptures[0, slot], room.ruptures[1, slot], room.slots[i] = own, mass, slot
        in_region += own * mass
    room.weights[0, i], room.weights[1, i] = ordinary, own
    for n in range(room.left.shape[1]):
        room.left[PLANE, n] += ordinary + own
        room.left[REGION, n] += in_region
