"""One target's terms from a batch of sources that fits the L1 cache.

A batch goes through one short loop per logarithm or exponential: `put_lag`, `put_offsets` and
`put_terms`. One long loop would wait on its own results: it measured half as fast.
"""

import math
from typing import Any

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.cpu.lane_math import exp, log
from retas_gpu.backends.cpu.lanes import (
    LONG,
    WIDTH,
    is_float32,
    lane_count,
    lane_sum,
    load,
    maximum,
    store,
    where,
    widen,
)
from retas_gpu.backends.cpu.runtime import inlined
from retas_gpu.backends.cpu.walk import RUN
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.model.moments import MOMENTS, SECOND_MOMENTS
from retas_gpu.model.profile import POWER_LAW

Vector = Any
TERM, M, INVERSE_LAG, LOG_LAG, S0, S1, S0_M, GAP = range(len(MOMENTS))
"""Rows of a batch. The first holds the log of the term until `put_terms`."""
LOG_TERM = TERM
BATCH_SHAPE = (len(MOMENTS), 2 * RUN + (2 * LONG + 2) * WIDTH)
_FACTORS = len(MOMENTS) - 1
TOTALS_SHAPE = (len(SECOND_MOMENTS), 2 * WIDTH)
# Products of a smaller term would be subnormal in float32, and those are very slow.
_LEAST_LOG_TERM = -70.0


@inlined
def put_lag(
    k: PairConstants, batch: Host, j: int, gap: Vector, log_amplitude: Vector, with_moments: bool
) -> None:
    after = maximum(gap, 0.0)
    log_lag = log(after + k.c) if k.p > 0 else after * 0.0
    log_term = log_amplitude - after * k.decay - log_lag * k.p
    store(batch, (LOG_TERM, j), where(gap > 0.0, log_term, -math.inf))
    if with_moments:
        store(batch, (GAP, j), after)
        store(batch, (LOG_LAG, j), log_lag)


@inlined
def put_offsets(
    k: PairConstants, batch: Host, j: int, zx: Vector, zy: Vector, with_moments: bool
) -> None:
    """As `Profile.terms`, except that the power law's s0 is still to be divided by 1 + z."""
    s0, s1, slope = zx, zy, -0.5
    spread = zx + zy
    if k.kind == POWER_LAW:
        s0, slope = spread, -k.q
        s1 = spread = log(spread + 1.0)
    store(batch, (LOG_TERM, j), load(batch, (LOG_TERM, j), zx) + spread * slope)
    if with_moments:
        store(batch, (S0, j), s0)
        store(batch, (S1, j), s1)


@inlined
def term_of(log_term: Vector) -> Vector:
    if is_float32(log_term):
        return exp(where(log_term < _LEAST_LOG_TERM, -math.inf, log_term))
    return exp(log_term)


@inlined
def put_terms(batch: Host, size: int, zero: Vector) -> None:
    for j in range(0, size, lane_count(zero)):
        store(batch, (TERM, j), term_of(load(batch, (LOG_TERM, j), zero)))


@inlined
def add_moments(
    k: PairConstants,
    batch: Host,
    m: Host,
    size: int,
    zero: Vector,
    with_moments: bool,
    totals: Host,
) -> None:
    """A batch adds up in its own precision, and the batches in float64: `totals` has a row of
    lanes for each of `SECOND_MOMENTS`."""
    a0 = a1 = a2 = a3 = a4 = a5 = a6 = a7 = zero
    divided = 1.0 if k.kind == POWER_LAW else 0.0
    for j in range(0, 0 if with_moments else size, lane_count(zero)):
        a0 += load(batch, (TERM, j), zero)
    for j in range(0, size if with_moments else 0, lane_count(zero)):
        term, gap = load(batch, (TERM, j), zero), load(batch, (GAP, j), zero)
        s0, lag, own_m = load(batch, (S0, j), zero), gap + k.c, load(m, j, zero)
        # One division serves both.
        base = s0 * divided + 1.0
        inverse = 1.0 / (base * lag)
        term_s0 = term * (s0 * lag * inverse)
        a0, a1, a2 = a0 + term, a1 + term * own_m, a2 + term * (base * inverse)
        a3 += term * load(batch, (LOG_LAG, j), zero)
        a5 += term * load(batch, (S1, j), zero)
        a4, a6, a7 = a4 + term_s0, a6 + term_s0 * own_m, a7 + term * gap
    _add(totals, 0, a0)
    if with_moments:
        _add(totals, 1, a1)
        _add(totals, 2, a2)
        _add(totals, 3, a3)
        _add(totals, 4, a4)
        _add(totals, 5, a5)
        _add(totals, 6, a6)
        _add(totals, 7, a7)


@inlined
def add_products(
    k: PairConstants, batch: Host, m: Host, size: int, zero: Vector, totals: Host
) -> None:
    """After `add_moments`. `PRODUCTS` pairs each factor with itself and the next three."""
    divided = 1.0 if k.kind == POWER_LAW else 0.0
    for j in range(0, size, lane_count(zero)):
        s0, lag = load(batch, (S0, j), zero), load(batch, (GAP, j), zero) + k.c
        base = s0 * divided + 1.0
        inverse = 1.0 / (base * lag)
        s0 = s0 * lag * inverse
        store(batch, (M, j), load(m, j, zero))
        store(batch, (INVERSE_LAG, j), base * inverse)
        store(batch, (S0, j), s0)
        store(batch, (S0_M, j), s0 * load(m, j, zero))
    for n in range(_FACTORS):
        first, second, third = (
            1 + (n + 1) % _FACTORS,
            1 + (n + 2) % _FACTORS,
            1 + (n + 3) % _FACTORS,
        )
        a0 = a1 = a2 = a3 = zero
        for j in range(0, size, lane_count(zero)):
            own = load(batch, (1 + n, j), zero)
            weighted = load(batch, (TERM, j), zero) * own
            a0, a1 = a0 + weighted * own, a1 + weighted * load(batch, (first, j), zero)
            a2 += weighted * load(batch, (second, j), zero)
            a3 += weighted * load(batch, (third, j), zero)
        row = 1 + _FACTORS + 4 * n
        _add(totals, row, a0)
        _add(totals, row + 1, a1)
        _add(totals, row + 2, a2)
        _add(totals, row + 3, a3)


@inlined
def _add(totals: Host, moment: int, part: Vector) -> None:
    store(totals, (moment, 0), load(totals, (moment, 0), part) + widen(part))


@inlined
def write_rows(totals: Host, zero: Vector, coefficients: Host, out: Host, row: int) -> None:
    """Leaves `totals` at 0."""
    wide, moments = widen(zero), coefficients.shape[1] if len(coefficients) else 1
    for n in range(moments):
        totals[n, 0] = lane_sum(load(totals, (n, 0), wide))
    out[0, row] = total = totals[0, 0]
    for derivative in range(len(coefficients)):
        value = 0.0
        for n in range(moments):
            value += coefficients[derivative, n] * totals[n, 0]
        out[derivative + 1, row] = value / (total + TINY)
    for n in range(moments):
        store(totals, (n, 0), wide)
