"""`ForwardBackward.hazard_sums` through blocks of states, on the host, for numba and for CUDA."""

import math

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu import sweep_kernels
from retas_gpu.backends.cpu.block_kernels import SCRATCH_ROWS, States
from retas_gpu.backends.cpu.runtime import run_ranges
from retas_gpu.backends.fused.state_blocks import BLOCK_FIELDS, block_count
from retas_gpu.backends.fused.stretches import PADDING, GapConstants
from retas_gpu.backends.space import aligned_empty
from retas_gpu.model.gap_laws import FusedRenewal

# A spline of log(R / h) against the log of the age, with this step, is good to 1e-11.
_KNOT_STEP = 1 / 512
_TIMES_PER_TASK = 2048


def scratch_for(states: int) -> tuple[Host, Host]:
    """Room for `weigh`."""
    columns = states + -states % PADDING + 2 * PADDING
    return aligned_empty((SCRATCH_ROWS, columns)), np.empty(states + PADDING, np.int64)


def hazard_sums(
    t: Host,
    cut: float,
    increments: Host,
    oldest: Host,
    law: FusedRenewal,
    times: Host,
    newest: Host,
) -> Host:
    from scipy.interpolate import CubicSpline

    constants, count = GapConstants(*law.form, cut), len(t)
    states = States(
        np.pad(t, (0, PADDING), mode="edge"),
        np.zeros(count + PADDING),
        np.zeros(count + PADDING),
        np.empty((block_count(count), BLOCK_FIELDS)),
    )
    sweep_kernels.replay(states, constants, increments, oldest)
    shortest, longest = (times - t[newest]).min(), (times - t[oldest[newest]]).max()
    log_ages = np.arange(math.log(shortest) - 0.1, math.log(longest) + 0.1, _KNOT_STEP)
    table = CubicSpline(log_ages, law.log_mills_ratio(np.exp(log_ages))).c.T.copy()
    knots = float(log_ages[0] - constants.log_scale), float(log_ages[1] - log_ages[0])
    inputs = states, constants, table, knots, times, newest, oldest
    out, widest = np.empty((2, len(times))), int((newest - oldest[newest]).max())

    def task(first: int, last: int) -> None:
        sweep_kernels.hazard_sums(first, last, *inputs, *scratch_for(widest), out)

    run_ranges(task, len(times), _TIMES_PER_TASK)
    return out
