"""`portable.gap_sums`, with an exponential in each lane. CUDA leaves it to the host too."""

from collections.abc import Callable

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, expm1
from retas_gpu.backends.cpu.lanes import WIDTH, lane_sum, load, store, zeros_like
from retas_gpu.backends.cpu.runtime import kernel, run_ranges
from retas_gpu.backends.portable.gap_sums import GapSums, Timeline

_TASKS = 2
# Rows of the backward states.
_AHEAD, _LAGGED, _TOTAL, _LAGGED_TOTAL, _LIFE = range(5)


class CpuGapSums(GapSums):
    def forward(self, line: Timeline, mixture: Host) -> Host:
        def task(own: Host, _: slice, out: Host) -> None:
            _forward(line, own, np.zeros((1, own.shape[1])), out)

        return _summed(task, mixture, (2, len(line.steps)))

    def backward(self, line: Timeline, mixture: Host, values: Host) -> tuple[Host, Host]:
        totals = np.empty((2, mixture.shape[1]))

        def task(own: Host, columns: slice, out: Host) -> None:
            states = np.vstack([np.zeros((_LIFE, own.shape[1])), 1 / own[0]])
            _backward(line, own, values, states, out)
            totals[:, columns] = states[_TOTAL:_LIFE]

        return _summed(task, mixture, line.weights.shape), totals


def _summed(
    task: Callable[[Host, slice, Host], None], mixture: Host, shape: tuple[int, ...]
) -> Host:
    """Each task follows its own exponentials through the whole catalog."""
    rates = mixture.shape[1]
    size = WIDTH * -(-rates // (_TASKS * WIDTH))
    parts = np.empty((-(-rates // size), *shape))
    run_ranges(
        lambda a, b: task(mixture[:, a:b].copy(), slice(a, b), parts[a // size]), rates, size
    )
    return np.asarray(parts.sum(axis=0))


@kernel
def _forward(line: Timeline, mixture: Host, states: Host, out: Host) -> None:
    zero, fresh = zeros_like(0.0), 0.0
    for i in range(len(line.steps)):
        rate = integral = zero
        for k in range(0, mixture.shape[1], WIDTH):
            left = load(states, (0, k), zero) + fresh
            change = left * expm1(load(mixture, (0, k), zero) * -line.steps[i])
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
                expm1(load(mixture, (0, k), zero) * -days),
                load(states, (_LIFE, k), zero),
            )
            kept, within = change + 1.0, (0.0 - change) * life
            ahead = load(states, (_AHEAD, k), zero) + at_end
            lagged = kept * (load(states, (_LAGGED, k), zero) + ahead * days)
            store(states, (_LAGGED, k), lagged + (within - kept * days) * life * over_step)
            store(states, (_AHEAD, k), kept * ahead + within * over_step)
