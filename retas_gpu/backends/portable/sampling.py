"""Gamma and Poisson variates from counter-based streams."""

import math
from collections.abc import Callable

from retas_gpu.arrays import Array, Namespace
from retas_gpu.backends.portable import philox

INVERSION_BELOW = 10.0
# Inversion stops here if rounding leaves u above the summed probabilities (chance 1e-16).
INVERSION_STEPS = 100
# Larger means are drawn as this one, which already exceeds any event limit.
LARGEST_MEAN = 1e10

Attempt = Callable[[int], tuple[list[Array], Array]]


def first_accepted(xp: Namespace, attempt: Attempt) -> list[Array]:
    """Rejection sampling: `attempt(k)` gives candidates, and which of them are accepted."""
    values, done = attempt(0)
    number = 0
    while not bool(xp.all(done)):
        number += 1
        candidates, accepted = attempt(number)
        values = [xp.where(done, old, new) for old, new in zip(values, candidates, strict=True)]
        done = done | accepted
    return values


def log_gamma_variates(xp: Namespace, seed: int, stream: Array, shape: Array) -> Array:
    """Logs of Gamma(shape) variates (Marsaglia and Tsang 2000); they can underflow themselves."""
    boosted = xp.astype(shape < 1, xp.float64)
    d = shape + boosted - 1 / 3

    def attempt(number: int) -> tuple[list[Array], Array]:
        radial, angle = philox.uniforms(xp, seed, stream, number, philox.GAP)
        test, boost = philox.uniforms(xp, seed, stream, number, philox.ACCEPT)
        z = xp.sqrt(-2 * xp.log(radial)) * xp.cos(2 * math.pi * angle)
        root = 1 + z / xp.sqrt(9 * d)
        log_v = 3 * xp.log(xp.where(root > 0, root, 1.0))
        accepted = (root > 0) & (xp.log(test) < z * z / 2 + d * (1 - root * root * root + log_v))
        value = xp.log(d) + log_v + xp.log(boost) * (boosted / shape)
        return [xp.where(shape == 1, xp.log(-xp.log(radial)), value)], accepted | (shape == 1)

    return first_accepted(xp, attempt)[0]


def poisson(xp: Namespace, seed: int, stream: Array, mean: Array) -> Array:
    """Inversion for small means, and Hörmann's transformed rejection (PTRS) for the rest."""
    small = mean < INVERSION_BELOW
    rate = xp.where(small, mean, 0.0)
    left = philox.uniforms(xp, seed, stream, 0, philox.COUNT)[0]
    mass, count = xp.exp(-rate), xp.zeros_like(mean)
    for k in range(1, INVERSION_STEPS + 1):
        left = left - mass
        if not bool(xp.any(left > 0)):
            break
        count, mass = count + xp.astype(left > 0, xp.float64), mass * rate / k
    if not bool(xp.all(small)):
        large = xp.minimum(mean[~small], LARGEST_MEAN)
        count[~small] = _transformed_rejection(xp, seed, stream[~small], large)
    return xp.astype(count, xp.int64)


def _transformed_rejection(xp: Namespace, seed: int, stream: Array, mean: Array) -> Array:
    b = 0.931 + 2.53 * xp.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def attempt(number: int) -> tuple[list[Array], Array]:
        u, v = philox.uniforms(xp, seed, stream, number, philox.COUNT)
        edge = 0.5 - xp.abs(u - 0.5)
        k = xp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        sure = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        hopeless = (k < 0) | ((edge < 0.013) & (v > edge))
        height = xp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b))
        under = height <= k * xp.log(mean) - mean - _log_factorial(xp, xp.abs(k))
        return [k], sure | (~hopeless & under)

    return first_accepted(xp, attempt)[0]


def _log_factorial(xp: Namespace, k: Array) -> Array:
    """Stirling's series at k + 9, good to 1e-12, stepped back down."""
    z = k + 9
    w = 1 / (z * z)
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z
    steps = sum(xp.log(k + j) for j in range(1, 9))
    return (z - 0.5) * xp.log(z) - z + math.log(2 * math.pi) / 2 + series - steps


def log_passage_times(xp: Namespace, seed: int, stream: Array, aperiodicity: Array) -> Array:
    """Logs of inverse Gaussian variates of mean 1 (Michael, Schucany and Haas 1976)."""
    radial, angle = philox.uniforms(xp, seed, stream, 0, philox.GAP)
    w = -xp.log(radial) * (aperiodicity * xp.cos(2 * math.pi * angle)) ** 2
    longer = 1 + w + xp.sqrt(w * (2 + w))
    test = philox.uniforms(xp, seed, stream, 0, philox.ACCEPT)[0]
    return xp.where(test * (1 + longer) < 1, xp.log(longer), -xp.log(longer))
