"""The forward-backward algorithm as a recursion over decay rates. See `gamma_recursion`."""

from typing import Any, NamedTuple

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, log, log1p
from retas_gpu.backends.cpu.lanes import (
    lane_count,
    lane_sum,
    load,
    long_zeros,
    maximum,
    store,
)
from retas_gpu.backends.cpu.runtime import inlined, kernel
from retas_gpu.backends.fused.stretches import GapConstants

Vector = Any
RATE, WEIGHT, LOG_WEIGHT = range(3)
"""Rows of the mixture. The last gives the power of the gap times its log."""
KEPT, NEW, TOTAL, LOG_GAP, GAP, GAP_LOG_GAP = range(6)
"""Rows of the record, per event: the shares of all weight that the older states keep and that it
gets; the sum over those of weight times gap ** (shape - 1); and means over its predecessor."""
RECORD_ROWS = 6
# What is left after this much decay, or beside this lead in log weight, is nil. Less could be
# subnormal, which is very slow.
_LEAST_EXPONENT, _DECISIVE_LEAD = -150.0, 100.0


class Recursion(NamedTuple):
    """`sums` starts as zeros. Row k has, per rate, the decayed weights times their age ** k."""

    mixture: Host
    sums: Host
    record: Host


@inlined
def _decay(mixture: Host, r: int, gap: float, zero: Vector) -> Vector:
    return exp(maximum(load(mixture, (RATE, r), zero) * -gap, _LEAST_EXPONENT))


@inlined
def _look_back(own: Recursion, i: int, gap: float) -> float:
    """Let event i - 1 join the states, age them by the gap, and record their sums."""
    mixture, sums, record = own
    total = logs = gaps = products = zero = long_zeros(0.0)
    kept, new = record[KEPT, i - 1], record[NEW, i - 1]
    for r in range(0, mixture.shape[1], lane_count(zero)):
        decay = _decay(mixture, r, gap, zero)
        plain = (load(sums, (0, r), zero) * kept + new) * decay
        younger = load(sums, (1, r), zero) * (decay * kept)
        aged = younger + plain * gap
        squared = load(sums, (2, r), zero) * (decay * kept) + (younger + aged) * gap
        store(sums, (0, r), plain)
        store(sums, (1, r), aged)
        store(sums, (2, r), squared)
        weight, log_weight = load(mixture, (WEIGHT, r), zero), load(mixture, (LOG_WEIGHT, r), zero)
        total, logs = total + aged * weight, logs + aged * log_weight
        gaps, products = gaps + squared * weight, products + squared * log_weight
    record[TOTAL, i] = found = lane_sum(total)
    record[LOG_GAP, i], record[GAP, i] = lane_sum(logs) / found, lane_sum(gaps) / found
    record[GAP_LOG_GAP, i] = lane_sum(products) / found
    return float(found)


@kernel
def forward(own: Recursion, k: GapConstants, t: Host, odds: Host, steps: Host) -> None:
    per_scale, log_new = exp(-k.log_scale), 0.0
    own.record[KEPT, 0], own.record[NEW, 0], steps[0] = 0.0, 1.0, 0.0
    for i in range(1, len(steps)):
        gap = (t[i] - t[i - 1]) * per_scale
        log_total = log(_look_back(own, i, gap)) + k.log_norm
        steps[i] = log_total - log_new - gap
        lead = log_total + odds[i]
        lesser = exp(-min(abs(lead), _DECISIVE_LEAD))
        greater = 1 / (1 + lesser)
        own.record[KEPT, i] = greater * lesser if lead > 0 else greater
        own.record[NEW, i] = greater if lead > 0 else greater * lesser
        log_new = min(lead, 0.0) - log1p(lesser)


@kernel
def backward(own: Recursion, k: GapConstants, t: Host, p_main: Host) -> None:
    """`p_main` starts as each state's chance of being the last main-shock."""
    mixture, sums, record = own
    per_scale, zero = exp(-k.log_scale), long_zeros(0.0)
    for i in range(len(p_main) - 1, 0, -1):
        gap, kept, passed = (
            (t[i] - t[i - 1]) * per_scale,
            record[KEPT, i],
            p_main[i] / record[TOTAL, i],
        )
        total = zero
        for r in range(0, mixture.shape[1], lane_count(zero)):
            decay = _decay(mixture, r, gap, zero)
            plain = (load(sums, (0, r), zero) * kept + passed) * decay
            aged = load(sums, (1, r), zero) * (decay * kept) + plain * gap
            store(sums, (0, r), plain)
            store(sums, (1, r), aged)
            total += aged * load(mixture, (WEIGHT, r), zero)
        p_main[i - 1] += record[NEW, i - 1] * lane_sum(total)
