"""`portable.gap_sums`, with an exponential in each lane. CUDA leaves it to the host too."""

from collections.abc import Callable
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, expm1
from retas_gpu.backends.cpu.lanes import WIDTH, lane_sum, load, store, zeros_like
from retas_gpu.backends.cpu.runtime import inlined, kernel, run_all
from retas_gpu.backends.portable.gap_sums import GapSums, Timeline
from retas_gpu.backends.space import aligned_empty

_TASKS, _SERIES_BELOW = 2, 3e-3
# Rows of the backward states.
_AHEAD, _LAGGED, _TOTAL, _LAGGED_TOTAL, _LIFE = range(5)


class CpuGapSums(GapSums):
    def forward(self, line: Timeline, mixture: Host) -> Host:
        def task(own: Host, _: Host, out: Host) -> None:
            _forward(line, own, _aligned(np.zeros((1, own.shape[1]))), out)

        return _summed(task, mixture, (2, len(line.steps)))

    def backward(self, line: Timeline, mixture: Host, values: Host) -> tuple[Host, Host]:
        totals = np.empty((2, mixture.shape[1]))

        def task(own: Host, columns: Host, out: Host) -> None:
            states = _aligned(np.vstack([np.zeros((_LIFE, own.shape[1])), 1 / own[0]]))
            _backward(line, own, values, states, out)
            totals[:, columns] = states[_TOTAL:_LIFE]

        return _summed(task, mixture, line.weights.shape), totals

    def carried(self, rows: Host, kept: Host, backwards: bool = False) -> Host:
        _carry(rows, kept, backwards)
        return rows


def _summed(
    task: Callable[[Host, Host, Host], None], mixture: Host, shape: tuple[int, ...]
) -> Host:
    """Each task follows its own exponentials, slow and quick ones, through the whole catalog."""
    columns, parts = np.arange(mixture.shape[1]), np.empty((_TASKS, *shape))
    shares = [columns[columns // WIDTH % _TASKS == k] for k in range(_TASKS)]
    run_all(lambda k: task(_aligned(mixture[:, shares[k]]), shares[k], parts[k]), range(_TASKS))
    return np.asarray(parts.sum(axis=0))


def _aligned(values: Host) -> Host:
    copy = aligned_empty(values.shape)
    copy[...] = values
    return copy


@inlined
def fading(rates: Host, k: int, days: float) -> Any:
    """expm1(-rate days) for a vector of ascending rates. Most are slow enough for a series."""
    x = load(rates, k, zeros_like(0.0)) * -days
    if rates[k + WIDTH - 1] * days < _SERIES_BELOW:
        return x * (x * (x * (x * (x * (1 / 120) + 1 / 24) + 1 / 6) + 0.5) + 1.0)
    return expm1(x)


@kernel
def _carry(rows: Host, kept: Host, backwards: bool) -> None:
    for step in range(len(kept)):
        g = len(kept) - 1 - step if backwards else step
        for row in range(len(rows)):
            rows[row, g + (not backwards)] += kept[g] * rows[row, g + backwards]


@kernel
def _forward(line: Timeline, mixture: Host, states: Host, out: Host) -> None:
    zero, fresh = zeros_like(0.0), 0.0
    for i in range(len(line.steps)):
        rate = integral = zero
        for k in range(0, mixture.shape[1], WIDTH):
            left = load(states, (0, k), zero) + fresh
            change = left * fading(mixture[0], k, line.steps[i])
            store(states, (0, k), left + change)
            rate += (left + change) * load(mixture, (1, k), zero)
            integral += change * load(mixture, (4, k), zero)
        out[0, i], out[1, i], fresh = lane_sum(rate), -lane_sum(integral), 0.0
        for j in range(line.first[i], line.first[i + 1]):
            if line.ages[j] == 0:
                fresh += line.weights[j]
                continue
            for k in range(0, mixture.shape[1], WIDTH):
                left = exp(load(mixture, (0, k), zero) * -line.ages[j]) * line.weights[j]
                store(states, (0, k), load(states, (0, k), zero) + left)


@kernel
def _backward(line: Timeline, mixture: Host, values: Host, states: Host, worth: Host) -> None:
    zero = zeros_like(0.0)
    for i in range(len(line.steps) - 1, -1, -1):
        for j in range(line.first[i], line.first[i + 1]):
            age, weight, own = line.ages[j], line.weights[j], zero
            for k in range(0, mixture.shape[1], WIDTH):
                ahead, lagged = load(states, (_AHEAD, k), zero), load(states, (_LAGGED, k), zero)
                if age:
                    left = exp(load(mixture, (0, k), zero) * -age)
                    ahead, lagged = left * ahead, left * (lagged + ahead * age)
                own += ahead * load(mixture, (1, k), zero)
                store(states, (_TOTAL, k), load(states, (_TOTAL, k), zero) + ahead * weight)
                total = load(states, (_LAGGED_TOTAL, k), zero) + lagged * weight
                store(states, (_LAGGED_TOTAL, k), total)
            worth[j] = lane_sum(own)
        days, at_end, over_step = line.steps[i], values[0, i], values[1, i]
        for k in range(0, mixture.shape[1], WIDTH):
            change, life = (
                fading(mixture[0], k, days),
                load(states, (_LIFE, k), zero),
            )
            kept, within = change + 1.0, (0.0 - change) * life
            ahead = load(states, (_AHEAD, k), zero) + at_end
            lagged = kept * (load(states, (_LAGGED, k), zero) + ahead * days)
            store(states, (_LAGGED, k), lagged + (within - kept * days) * life * over_step)
            store(states, (_AHEAD, k), kept * ahead + within * over_step)
