"""The forward-backward algorithm of a gamma law, at the same cost for any number of live states.

The density is exp(-gap) gap ** (shape - 1), in units of the scale. The first factor goes into the
states' weights, where it cancels. The second is the gap times gap ** -(2 - shape), a mixture of
exponentials as in `fused.time_sums`, and the sum of each over all earlier states is a recursion.
"""

import math
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Sweeps
from retas_gpu.backends.cpu import gamma_kernels
from retas_gpu.backends.cpu.gamma_kernels import LOG_GAP, RECORD_ROWS, Recursion
from retas_gpu.backends.cpu.lanes import LONG, WIDTH
from retas_gpu.backends.fused.forward_backward import FusedForwardBackward
from retas_gpu.backends.fused.stretches import GapConstants
from retas_gpu.backends.fused.time_sums import power_mixture
from retas_gpu.backends.space import aligned_empty
from retas_gpu.model.gap_laws import FusedRenewal

_LARGEST_SHAPE = 1.9
# The number of rates grows with the log of the longest gap over the shortest.
_WIDEST_RANGE = 1e20


class GammaForwardBackward(FusedForwardBackward):
    def serves(self, law: FusedRenewal) -> bool:
        form = law.form
        is_gamma = form.power == 1 and not form.onset and form.shape <= _LARGEST_SHAPE
        if not is_gamma or self.cut == math.inf or self.count < 2:
            return False
        return bool(self.times[-1] - self.times[0] < _WIDEST_RANGE * self._shortest_gap)

    def run(self, odds: Array, law: FusedRenewal, smooth: bool) -> Sweeps:
        count, constants = self.count, GapConstants(*law.form, self.cut)
        mixture = self._mixture(law)
        own = Recursion(mixture, aligned_empty(mixture.shape), np.empty((RECORD_ROWS, count)))
        steps = np.empty(count)
        own.sums[:] = 0.0
        gamma_kernels.forward(own, constants, self.times, odds, steps)
        oldest = self._oldest_live(steps + odds, law)
        live = int(oldest[-1])
        result = self._closed(steps, np.append(0, oldest[:-1]), odds, live, law)
        if not smooth:
            return result
        p_main = np.concatenate([np.zeros(live), result.latest])
        own.sums[:] = 0.0
        gamma_kernels.backward(own, constants, self.times, p_main)
        means = own.record[LOG_GAP:, 1:]
        moments = np.append(p_main[1:].sum(), (means * p_main[1:]).sum(axis=1))
        return self._smoothed(result, p_main, moments, law)

    def _oldest_live(self, increments: Host, law: FusedRenewal) -> Host:
        """Once each state has joined, by the rule of `fused.forward_backward` for shape < 1. A
        larger shape favours an old state by no more than the ratio of the gaps to its power."""
        form, span = law.form, self.end - self.times[0]
        log_ratio = math.log(span) - min(math.log(self._shortest_gap), form.log_scale)
        increments[0] = 0.0
        leading = np.maximum.accumulate(np.cumsum(increments) - self.final_decay(form))
        return np.searchsorted(leading, leading - self.cut - max(form.shape - 1, 0) * log_ratio)

    @cached_property
    def _shortest_gap(self) -> float:
        return float(np.diff(self.times).min())

    def _mixture(self, law: FusedRenewal) -> Host:
        scale, span = math.exp(law.form.log_scale), float(self.times[-1] - self.times[0])
        table = power_mixture(
            2 - law.form.shape, self._shortest_gap / scale, span / scale, LONG * WIDTH
        )
        mixture = aligned_empty((3, table.shape[1]))
        mixture[:] = table[[0, 1, 3]]
        return mixture
