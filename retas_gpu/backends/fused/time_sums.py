"""Sums over time alone, in linear time.

    (lag + c) ** -p = ∫ s^p exp(-s c) exp(-s lag) d(log s) / Γ(p)

The trapezoid rule in log s turns this into about a hundred exponentials, good to 1e-11 of every
term. The sum of each exponential over earlier sources is a recursion. A taper adds to every rate.
"""

import math

import numpy as np
from scipy import special

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.space import Space
from retas_gpu.model.moments import MOMENTS

RATE, TIMES_M, INVERSE_LAG, LOG_LAG, GAP, INTEGRAL = range(6)
ROWS = 6
"""The sums of the weighted terms: as they are, times m, over lag + c, times log(lag + c),
times the lag, and integrated from lag 0."""
_AS_MOMENTS = [MOMENTS.index(name) for name in ("one", "m", "inverse_lag", "log_lag", "gap")]
_ERROR = 1e-12
STILL = 1e-100
_PADDED_TO = 8


def exponentials(p: Host, shortest: float, longest: float, padded_to: int) -> tuple[Host, Host]:
    """Decay rates that serve all these exponents, and for each, the coefficients of x ** -p."""
    step = _step(p.max())
    lowest = math.log(_ERROR) / (1 + p.min()) - math.log(longest)
    count = math.ceil((math.log((34 + 3 * p.max()) / shortest) - lowest) / step) + 1
    log_rates = lowest + step * np.arange(count + -count % padded_to)
    weights = step * np.exp(p[:, None] * log_rates - special.gammaln(p)[:, None])
    # The first stands for itself and all slower ones, which hardly decay within the catalog.
    weights[:, 0] /= -np.expm1(-step * p)
    return np.exp(log_rates), weights


def power_mixture(p: float, shortest: float, longest: float, padded_to: int) -> Host:
    """Decay rates, then their coefficients for x ** -p, that over x, and that times log x."""
    (rates, (weights,)), step = exponentials(np.array([p]), shortest, longest, padded_to), _step(p)
    logs = float(special.digamma(p)) - np.log(rates)
    table = np.array([rates, weights, weights * rates / p, weights * logs])
    table[2, 0] *= math.expm1(-step * p) / math.expm1(-step * (p + 1))
    table[3, 0] += table[1, 0] * step / math.expm1(p * step)
    table[0, 0] = STILL
    return table


def _step(p: float) -> float:
    return math.pi**2 / (27 + 2.2 * p)


def mixture(c: float, p: float, decay: float, longest: float) -> Host:
    """The decay rates, then their coefficients for RATE, INVERSE_LAG, LOG_LAG and INTEGRAL."""
    table = power_mixture(p, c, longest + c, _PADDED_TO)
    table[1:] *= np.exp(-table[0] * c)
    table[0] += decay
    return np.vstack([table, table[1] / table[0]])


def with_gradient(space: Space, rows: Array, coefficients: Host) -> Array:
    """As `Pairs.sums`. Row by row: a matrix product would wake BLAS threads."""
    total = rows[RATE, :]
    means = rows[:INTEGRAL, :] / (total + TINY)

    def combined(row: list[float]) -> Array:
        parts = [means[k, :] if w == 1 else w * means[k, :] for k, w in enumerate(row) if w]
        return sum(parts[1:], parts[0]) if parts else 0 * total

    return space.xp.stack([total, *map(combined, coefficients[:, _AS_MOMENTS].tolist())])
