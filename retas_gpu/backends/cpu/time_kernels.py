"""Sums over time alone, with a decay rate in each lane. See `fused.time_sums`."""

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, expm1
from retas_gpu.backends.cpu.lanes import WIDTH, lane_sum, load, store, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.time_sums import GAP, INTEGRAL, INVERSE_LAG, LOG_LAG, RATE, TIMES_M

# Rows of the states: the weight that is left, the same times m and times the lag, and the weight
# that has decayed.
_LEFT, _MARKED, _AGED, _SPENT = range(4)
STATES = 4


@inlined
def _advance(
    first: int, last: int, mixture: Host, states: Host, days: float, weight: float, m: float
) -> None:
    zero = zeros_like(0.0)
    for k in range(first, last, WIDTH):
        exponent = load(mixture, (0, k), zero) * -days
        decay, left = exp(exponent), load(states, (_LEFT, k), zero)
        store(states, (_SPENT, k), load(states, (_SPENT, k), zero) - left * expm1(exponent))
        store(states, (_AGED, k), (load(states, (_AGED, k), zero) + left * days) * decay)
        store(states, (_LEFT, k), left * decay + weight)
        store(states, (_MARKED, k), load(states, (_MARKED, k), zero) * decay + weight * m)


@kernel
def decayed(
    first: int,
    last: int,
    source_t: Host,
    weights: Host,
    m: Host,
    target_t: Host,
    mixture: Host,
    states: Host,
    out: Host,
) -> None:
    """The part of each sum that comes from decay rates first..last."""
    zero = zeros_like(0.0)
    j, now = 0, source_t[0]
    for i in range(len(target_t)):
        while j < len(source_t) and source_t[j] < target_t[i]:
            if source_t[j] > now:
                _advance(first, last, mixture, states, source_t[j] - now, weights[j], m[j])
            else:
                for k in range(first, last):
                    states[_LEFT, k] += weights[j]
                    states[_MARKED, k] += weights[j] * m[j]
            now = source_t[j]
            j += 1
        if j > 0:
            _advance(first, last, mixture, states, target_t[i] - now, 0.0, 0.0)
            now = target_t[i]
        rate = times_m = inverse_lag = log_lag = gap = integral = zero
        for k in range(first, last, WIDTH):
            left, weight = load(states, (_LEFT, k), zero), load(mixture, (1, k), zero)
            rate += left * weight
            times_m += load(states, (_MARKED, k), zero) * weight
            inverse_lag += left * load(mixture, (2, k), zero)
            log_lag += left * load(mixture, (3, k), zero)
            gap += load(states, (_AGED, k), zero) * weight
            integral += load(states, (_SPENT, k), zero) * load(mixture, (4, k), zero)
        out[RATE, i], out[TIMES_M, i] = lane_sum(rate), lane_sum(times_m)
        out[INVERSE_LAG, i], out[LOG_LAG, i] = lane_sum(inverse_lag), lane_sum(log_lag)
        out[GAP, i], out[INTEGRAL, i] = lane_sum(gap), lane_sum(integral)
