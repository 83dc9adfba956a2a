"""The branching simulator: the twin of `branching.cu`, drawing the same random numbers.

Kernels work through their range a batch at a time, with vectors where nothing is rejected.
"""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import BranchingLaw, Domain, Events
from retas_gpu.backends.cpu.lane_math import (
    cos_turn,
    exp,
    expm1,
    floor,
    log,
    log1p,
    random_words,
    sin_turn,
    sqrt,
    to_uniform,
)
from retas_gpu.backends.cpu.lanes import WIDTH, load, maximum, minimum, store, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.portable.philox import ACCEPT, CHILD, COUNT, GAP, KERNEL, MAIN, PLACE, SIZE
from retas_gpu.backends.portable.sampling import INVERSION_BELOW, INVERSION_STEPS, LARGEST_MEAN
from retas_gpu.model.profile import FLAT, POWER_LAW

Vector = Any
BATCH = 256
REAL_ROWS, WORD_ROWS = 5, 2


@inlined
def uniforms(seed: int, stream: Vector, draw: int, purpose: int) -> tuple[Vector, Vector]:
    first, second = random_words(seed, stream, draw, purpose)
    return to_uniform(first), to_uniform(second)


@inlined
def law_of(laws: Host, number: int) -> BranchingLaw:
    r = laws[number if len(laws) > 1 else 0]
    return BranchingLaw(
        r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7],
        r[8], r[9], r[10], r[11], r[12], r[13], r[14], r[15], r[16], r[17], r[18],
    )  # fmt: skip


@inlined
def _batch_size(laws: Host, catalog: Host, start: int, last: int) -> int:
    """A batch has one law."""
    most = min(BATCH, last - start)
    size = most if len(laws) == 1 else 1
    while size < most and catalog[start + size] == catalog[start]:
        size += 1
    return size


@inlined
def log_gamma_variate(seed: int, stream: int, shape: float) -> float:
    d = shape + (shape < 1) - 1 / 3
    attempt = 0
    while True:
        radial, angle = uniforms(seed, stream, attempt, GAP)
        test, boost = uniforms(seed, stream, attempt, ACCEPT)
        z = sqrt(-2 * log(radial)) * cos_turn(angle)
        root = 1 + z / sqrt(9 * d)
        if root > 0 and log(test) < z * z / 2 + d * (1 - root * root * root + 3 * log(root)):
            return float(log(d) + 3 * log(root) + log(boost) * ((shape < 1) / shape))
        attempt += 1


@inlined
def _log_passage_time(seed: int, stream: int, aperiodicity: float) -> float:
    radial, angle = uniforms(seed, stream, 0, GAP)
    w = -log(radial) * (aperiodicity * cos_turn(angle)) ** 2
    longer = 1 + w + sqrt(w * (2 + w))
    return float(log(longer)) * (
        1 if uniforms(seed, stream, 0, ACCEPT)[0] * (1 + longer) < 1 else -1
    )


@kernel
def arrivals(
    first: int,
    last: int,
    reals: Host,
    words: Host,
    seed: int,
    laws: Host,
    first_catalog: int,
    catalog: Host,
    clock: Host,
    rank: int,
    t: Host,
    stream: Host,
) -> None:
    zero = zeros_like(0.0)
    for row in range(first, last):
        now, law = clock[row], law_of(laws, catalog[row] - first_catalog)
        power = law.gap_power or 1.0
        shape = law.gap_shape / power
        for start in range(0, t.shape[1], BATCH):
            size = min(BATCH, t.shape[1] - start)
            for j in range(size):
                words[0, j] = rank + start + j
            for j in range(0, size, WIDTH):
                own = random_words(seed, catalog[row], load(words, (0, j), zero), MAIN)[0]
                store(words, (1, j), own)
                store(reals, (0, j), uniforms(seed, own, 0, GAP)[0])
            if law.gap_power == 0:
                for j in range(size):
                    reals[0, j] = _log_passage_time(seed, words[1, j], shape)
            elif shape == 1:
                for j in range(0, size, WIDTH):
                    store(reals, (0, j), log(0.0 - log(load(reals, (0, j), zero))))
            else:
                for j in range(size):
                    reals[0, j] = log_gamma_variate(seed, words[1, j], shape)
            for j in range(0, size, WIDTH):
                log_gap = load(reals, (0, j), zero) / power + law.gap_log_scale
                store(reals, (0, j), exp(minimum(log_gap, 600.0)))
            for j in range(size):
                now += reals[0, j]
                t[row, start + j], stream[row, start + j] = now, words[1, j]


@inlined
def is_inside(ring: Host, x: float, y: float) -> bool:
    inside = len(ring) == 0
    for k in range(len(ring) - 1):
        x0, y0, x1, y1 = ring[k, 0], ring[k, 1], ring[k + 1, 0], ring[k + 1, 1]
        if (y < y0) != (y < y1) and x < x0 + (y - y0) * ((x1 - x0) / (y1 - y0)):
            inside = not inside
    return inside


@inlined
def magnitude(seed: int, law: BranchingLaw, stream: Vector) -> Vector:
    u = uniforms(seed, stream, 0, SIZE)[0]
    m = (0.0 - log(1.0 - u * law.magnitude_mass)) / law.magnitude_rate
    m += maximum(m - law.magnitude_knee, 0.0) * (law.magnitude_stretch - 1)
    return floor(m / law.magnitude_step) * law.magnitude_step if law.magnitude_step else m


@inlined
def _main_offset(seed: int, domain: Domain, stream: Vector, attempt: int) -> tuple[Vector, Vector]:
    """Two uniforms for a uniform background, and two standard normals for kernels."""
    u, v = uniforms(seed, stream, attempt, PLACE)
    if domain.kernels.shape[1] == 0:
        return u, v
    radius = sqrt(log(u) * -2.0)
    return radius * cos_turn(v), radius * sin_turn(v)


@inlined
def _main_place(
    seed: int, domain: Domain, stream: int, attempt: int, u: float, v: float
) -> tuple[float, float]:
    kernels, bounds = domain.kernels, domain.bounds
    if kernels.shape[1] == 0:
        return bounds[0] + u * (bounds[1] - bounds[0]), bounds[2] + v * (bounds[3] - bounds[2])
    low, high = 0, kernels.shape[1] - 1
    pick = uniforms(seed, stream, attempt, KERNEL)[0] if high else 0.0
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if domain.cumulative_weight[middle] <= pick else (low, middle)
        )
    return kernels[0, low] + kernels[2, low] * u, kernels[1, low] + kernels[3, low] * v


@kernel
def main_marks(
    first: int,
    last: int,
    reals: Host,
    words: Host,
    seed: int,
    laws: Host,
    first_catalog: int,
    domain: Domain,
    stream: Host,
    catalog: Host,
    x: Host,
    y: Host,
    m: Host,
) -> None:
    zero, start = zeros_like(0.0), first
    while start < last:
        size, law = (
            _batch_size(laws, catalog, start, last),
            law_of(laws, catalog[start] - first_catalog),
        )
        for j in range(size):
            words[0, j] = stream[start + j]
        for j in range(0, size, WIDTH):
            offsets = _main_offset(seed, domain, load(words, (0, j), zero), 0)
            store(reals, (0, j), offsets[0])
            store(reals, (1, j), offsets[1])
            store(reals, (2, j), magnitude(seed, law, load(words, (0, j), zero)))
        for j in range(size):
            i, attempt, u, v = start + j, 0, reals[0, j], reals[1, j]
            while True:
                x[i], y[i] = _main_place(seed, domain, stream[i], attempt, u, v)
                if is_inside(domain.ring, x[i], y[i]):
                    break
                attempt += 1
                u, v = _main_offset(seed, domain, stream[i], attempt)
            m[i] = reals[2, j]
        start += size


@inlined
def _transformed_rejection(seed: int, stream: int, mean: float) -> int:
    b = 0.931 + 2.53 * sqrt(mean)
    a = -0.059 + 0.02483 * b
    attempt = 0
    while True:
        u, v = uniforms(seed, stream, attempt, COUNT)
        edge = 0.5 - abs(u - 0.5)
        k = floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(k)
        if k >= 0 and (edge >= 0.013 or v <= edge):
            height = log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b))
            if height <= k * log(mean) - mean - math.lgamma(k + 1):
                return int(k)
        attempt += 1


@inlined
def _window(law: BranchingLaw, t: Vector) -> tuple[Vector, Vector]:
    """The first lag inside the window, and the relative growth of the rate's integral over it."""
    since = maximum(0.0 - t, 0.0)
    return since, expm1(log1p((law.end - (t + since)) / (since + law.c)) * law.rise)


@kernel
def count_children(
    first: int,
    last: int,
    reals: Host,
    words: Host,
    seed: int,
    laws: Host,
    first_catalog: int,
    events: Events,
    counts: Host,
) -> None:
    zero, start = zeros_like(0.0), first
    while start < last:
        size = _batch_size(laws, events.catalog, start, last)
        law = law_of(laws, events.catalog[start] - first_catalog)
        for j in range(size):
            reals[0, j], reals[1, j] = events.t[start + j], events.m[start + j]
            words[0, j] = events.stream[start + j]
        for j in range(0, size, WIDTH):
            since, growth = _window(law, load(reals, (0, j), zero))
            store(reals, (0, j), growth * (law.K / law.rise))
            store(reals, (2, j), log(since + law.c) * law.rise - since * law.decay)
        for j in range(0, size, WIDTH):
            log_boost = minimum(load(reals, (1, j), zero) * law.delta, 600.0)
            mean = load(reals, (0, j), zero) * exp(log_boost + load(reals, (2, j), zero))
            store(reals, (0, j), mean)
            store(reals, (1, j), exp(0.0 - mean))
            store(reals, (2, j), uniforms(seed, load(words, (0, j), zero), 0, COUNT)[0])
        for j in range(size):
            mean_j, mass, count = reals[0, j], reals[1, j], 0
            left = reals[2, j] - mass
            if mean_j >= INVERSION_BELOW:
                count = _transformed_rejection(seed, words[0, j], min(mean_j, LARGEST_MEAN))
            else:
                while left > 0 and count < INVERSION_STEPS:
                    count += 1
                    mass = mass * mean_j / count
                    left -= mass
            counts[start + j] = count
        start += size


@inlined
def radius_squared(law: BranchingLaw, tail: Vector, m: Vector) -> Vector:
    """As `Profile.radius_squared`, over the parent's sharpness."""
    if law.kind == POWER_LAW:
        return expm1(minimum(log(tail) / (1 - law.q), 600.0)) * exp(m * law.gamma)
    return log(tail) * -2.0


@kernel
def children(
    first: int,
    last: int,
    reals: Host,
    words: Host,
    parent: int,
    seed: int,
    laws: Host,
    first_catalog: int,
    ring: Host,
    events: Events,
    offsets: Host,
    born: Events,
    kept: Host,
) -> None:
    """`parent` is the parent of child `first`."""
    zero, start = zeros_like(0.0), first
    for i in range(first, last):
        while offsets[parent + 1] <= i:
            parent += 1
        born.parent[i], born.catalog[i] = parent, events.catalog[parent]
    while start < last:
        size = _batch_size(laws, born.catalog, start, last)
        law = law_of(laws, born.catalog[start] - first_catalog)
        for j in range(size):
            parent = born.parent[start + j]
            reals[0, j], reals[1, j] = events.t[parent], events.m[parent]
            words[0, j], words[1, j] = events.stream[parent], start + j - offsets[parent]
        for j in range(0, size, WIDTH):
            origin, rank = load(words, (0, j), zero), load(words, (1, j), zero)
            stream, lag_word = random_words(seed, origin, rank, CHILD)
            store(words, (0, j), stream)
            store(reals, (2, j), to_uniform(lag_word) * _window(law, load(reals, (0, j), zero))[1])
        for j in range(0, size, WIDTH):
            t = load(reals, (0, j), zero)
            since, log_ratio = maximum(0.0 - t, 0.0), log1p(load(reals, (2, j), zero)) / law.rise
            store(reals, (0, j), t + since + (since + law.c) * expm1(log_ratio))
            store(reals, (2, j), magnitude(seed, law, load(words, (0, j), zero)))
        for j in range(0, size, WIDTH):
            tail, angle = uniforms(seed, load(words, (0, j), zero), 0, PLACE)
            radius = sqrt(radius_squared(law, tail, load(reals, (1, j), zero)))
            flat = law.kind == FLAT
            store(reals, (3, j), zero if flat else radius * cos_turn(angle) * (1 / sqrt(law.ax)))
            store(reals, (4, j), zero if flat else radius * sin_turn(angle) * (1 / sqrt(law.ay)))
        for j in range(size):
            i, source = start + j, born.parent[start + j]
            born.t[i], born.m[i], born.stream[i] = reals[0, j], reals[2, j], words[0, j]
            born.x[i], born.y[i] = events.x[source] + reals[3, j], events.y[source] + reals[4, j]
            kept[i] = born.t[i] < law.end and is_inside(ring, born.x[i], born.y[i])
            if law.decay and kept[i]:
                wait = born.t[i] - max(events.t[source], 0.0)
                kept[i] = uniforms(seed, words[0, j], 0, SIZE)[1] < exp(-law.decay * wait)
        start += size
