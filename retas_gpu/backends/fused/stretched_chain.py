"""The p_ij pass cut into stretches that run side by side, for numba and CUDA.

The pass forgets where it started after a few main-shocks. So each stretch warms up on the end of
the one before (backwards: on the start of the one after), from the guess that one event there is
a main-shock. The warm-up is then compared with the neighbour's own values. If any seam is off,
the pass is redone with longer warm-ups, and finally in one piece.

Warm-ups are measured in evidence for main-shocks, not in events, so a burst of aftershocks
lengthens only its own. Neighbours overlap, so even and odd stretches use separate rows of the
work arrays. The cuts never depend on the number of threads.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import ChainPass
from retas_gpu.backends.fused.state_blocks import BLOCK_FIELDS, block_count
from retas_gpu.backends.portable.chain import Chain
from retas_gpu.backends.space import Space
from retas_gpu.model.renewal import Renewal

SEAM_TOLERANCE = 1e-11
WARM_UPS = (128.0, 1024.0, 8192.0)
_MOST_EVIDENCE_PER_EVENT = 32.0
# Vector loads may run this far past the last event.
PADDING = 16
_STATES_WORTH_BLOCKS = 200_000


class ChainConstants(NamedTuple):
    log_norm: float
    shape: float
    log_scale: float
    power: float
    onset: float
    cut: float


class ChainWork(NamedTuple):
    """Device arrays of one pass. A is held as high + low, which keeps its differences exact."""

    plan: Array  # rows: where each stretch warms up from, begins, and warms up to backwards
    t: Array
    odds: Array
    decay: Array
    high: Array  # 2 rows
    low: Array  # 2 rows
    blocks: Array  # 2 tables
    steps: Array
    first: Array


class StretchedChain(Chain):
    EVENTS_PER_STRETCH: ClassVar[int]
    MOST_STRETCHES: ClassVar[int]
    WARM_UPS_PER_STRETCH: ClassVar[float]

    def __init__(self, space: Space, t: Host, end: float, skipping: bool) -> None:
        super().__init__(space, t, end, skipping)
        self._padded_t = space.upload(np.pad(t, (0, PADDING), mode="edge"))
        most = min(self.count // self.EVENTS_PER_STRETCH, self.MOST_STRETCHES)
        self._stretches = most if skipping else 1
        self._seam_numbers = space.arange(self._stretches + 1, "float64")
        self.stretches_used = 0

    def _run_forward(self, work: ChainWork, constants: ChainConstants) -> Host:
        """Returns a row per stretch: its seam's error, and the oldest state live at its end."""
        raise NotImplementedError

    def _run_backward(
        self, work: ChainWork, constants: ChainConstants, latest: Array, p_main: Array
    ) -> Host:
        """Returns a row per stretch: its seam's error, and its four `GapMoments`."""
        raise NotImplementedError

    def run(self, odds: Array, law: Renewal, smooth: bool) -> ChainPass:
        for warm_up in WARM_UPS if self._stretches > 1 else ():
            if warm_up < self.sufficed.get(law.NAME, 0.0):
                continue
            if result := self._attempt(self._plan(odds, law, warm_up), odds, law, smooth):
                self.sufficed[law.NAME] = warm_up
                return result
        whole = self.space.upload([[0, self.count], [0, self.count], [self.count] * 2], "int64")
        result = self._attempt(whole, odds, law, smooth)
        assert result is not None  # one stretch has no seam
        return result

    def clock_sums(
        self, increments: Host, oldest: Host, law: Renewal, times: Host, newest: Host
    ) -> Host:
        if (newest - oldest[newest]).sum() < _STATES_WORTH_BLOCKS:
            return super().clock_sums(increments, oldest, law, times, newest)
        from retas_gpu.backends.cpu.clock import clock_sums

        return clock_sums(self.times, increments, oldest, law, self.cut, times, newest)

    def _plan(self, odds: Array, law: Renewal, warm_up: float) -> Array:
        xp, count = self.space.xp, self._stretches
        gain = xp.maximum(odds + (1 - math.log(law.mean)), 0.0)
        # Whole numbers add up the same in any order, and a GPU's scan has no fixed one.
        evidence = xp.cumulative_sum(xp.round(xp.minimum(gain, _MOST_EVIDENCE_PER_EVENT)))
        shortest = self.WARM_UPS_PER_STRETCH * warm_up
        spacing = xp.maximum(evidence[-1:] * (1.001 / count), shortest)
        levels = self._seam_numbers * spacing
        levels = levels + self.space.upload([[-warm_up], [0.0], [warm_up]])
        return xp.reshape(xp.searchsorted(evidence, xp.reshape(levels, (-1,))), levels.shape)

    def _attempt(self, plan: Array, odds: Array, law: Renewal, smooth: bool) -> ChainPass | None:
        space, count = self.space, self.count
        constants = ChainConstants(*law.form, self.cut)
        work = ChainWork(
            plan,
            self._padded_t,
            odds,
            self.final_decay(law.form),
            space.empty((2, count + PADDING)),
            space.empty((2, count + PADDING)),
            space.empty((2, block_count(count), BLOCK_FIELDS)),
            space.empty(count),
            space.empty(count, "int64"),
        )
        report = self._run_forward(work, constants)
        if (report[:, 0] > SEAM_TOLERANCE).any():
            return None
        used = report[report[:, 1] >= 0]
        self.stretches_used = len(used)
        result = self._closed(work.steps, work.first, odds, int(used[-1, 1]), law)
        if not smooth:
            return result
        p_main = space.empty(count)
        report = self._run_backward(work, constants, space.upload(result.latest), p_main)
        if (report[:, 0] > SEAM_TOLERANCE).any():
            return None
        return self._smoothed(result, p_main, report[:, 1:].sum(axis=0), law)
