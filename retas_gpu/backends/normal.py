"""The normal distribution function, which the array API lacks."""

import math

import numpy as np
from array_api_compat import is_numpy_namespace
from numpy.polynomial import chebyshev
from scipy import special

from retas_gpu.arrays import Array, Namespace

TAIL_KNEE = 4.0
INVERSE_ROOT_TWO_PI = 1 / math.sqrt(2 * math.pi)


def _scaled_tail(u: Array) -> Array:
    t = (u + 1) / 2
    return np.asarray(special.erfcx(TAIL_KNEE * (1 / t - 1) / math.sqrt(2)) / (2 * t))


TAIL_POLYNOMIAL = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_tail, 22)).tolist())
"""P(Z > z) = exp(-z² / 2) t P(2 t - 1) to 1e-13 relative, for t = 1 / (1 + z / TAIL_KNEE)."""


def density(xp: Namespace, z: Array) -> Array:
    return INVERSE_ROOT_TWO_PI * xp.exp(-0.5 * z * z)


def cumulative(xp: Namespace, z: Array) -> Array:
    if is_numpy_namespace(xp):
        return special.ndtr(z)
    t = 1 / (1 + xp.abs(z) / TAIL_KNEE)
    u = 2 * t - 1
    series = xp.zeros_like(z)
    for coefficient in reversed(TAIL_POLYNOMIAL):
        series = series * u + coefficient
    tail = xp.exp(-0.5 * z * z) * t * series
    return xp.where(z > 0, 1 - tail, tail)
