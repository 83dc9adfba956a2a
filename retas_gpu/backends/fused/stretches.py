"""The forward-backward algorithm cut into stretches that run side by side, for numba and CUDA.

The pass forgets where it started after a few main-shocks. So each stretch warms up on the end of
the one before (backwards: on the start of the one after), from the guess that one event there is
a main-shock. The warm-up is then compared with the neighbour's own values. If any seam is off,
the pass is redone with longer warm-ups, and finally in one piece.

Warm-ups are measured in evidence for main-shocks, not in events, so a burst of aftershocks
lengthens only its own. Neighbours overlap, so even and odd stretches use separate rows of the
work arrays. The cuts lie between windows of events, and never depend on the number of threads.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Sweeps
from retas_gpu.backends.fused.forward_backward import FusedForwardBackward
from retas_gpu.backends.fused.state_blocks import BLOCK_FIELDS, block_count
from retas_gpu.backends.space import Space
from retas_gpu.model.gap_laws import FusedRenewal

SEAM_TOLERANCE = 1e-11
WARM_UPS = (128.0, 512.0, 4096.0)
_MOST_EVIDENCE_PER_EVENT, _EVIDENCE_STEPS = 32.0, 2.0**16
# Vector loads may run this far past the last event.
PADDING = 16
_STATES_WORTH_BLOCKS = 200_000


class GapConstants(NamedTuple):
    log_norm: float
    shape: float
    log_scale: float
    power: float
    onset: float
    cut: float


class SweepArrays(NamedTuple):
    """The arrays of one pass. Two numbers for each A keep its differences exact: on the CPU it is
    high + low, and in CUDA the log of low * 2 ** high."""

    schedule: Host  # rows: where each stretch warms up from, begins, and warms up to backwards
    t: Array
    odds: Array
    decay: Array
    high: Array  # 2 rows
    low: Array  # 2 rows
    blocks: Array  # 2 tables
    steps: Array
    first: Array


class StretchedForwardBackward(FusedForwardBackward):
    WINDOW: ClassVar[int]
    EVENTS_PER_STRETCH: ClassVar[int]
    MOST_STRETCHES: ClassVar[int]
    WARM_UPS_PER_STRETCH: ClassVar[float]
    """At least 1, so that a warm-up reaches no further than the neighbour."""

    def __init__(self, space: Space, t: Host, end: float, skipping: bool) -> None:
        super().__init__(space, t, end, skipping)
        self._padded_t = space.upload(np.pad(t, (0, PADDING), mode="edge"))
        self._shortest = max(self.EVENTS_PER_STRETCH, self.count // self.MOST_STRETCHES)
        self._is_cut = skipping and self.count >= 2 * self._shortest
        self._edges = np.append(np.arange(0, self.count, self.WINDOW), self.count)
        self._uploaded_edges = space.upload(self._edges, "int64")
        self.stretches_used = 0
        # By law, the warm-up that last sufficed. A fit tries similar models in a row.
        self._sufficed: dict[str, float] = {}

    def forget_results(self) -> None:
        self._sufficed.clear()

    def _run_forward(self, work: SweepArrays, constants: GapConstants) -> tuple[Host, int]:
        """Returns the seams' errors, and the oldest state that is live at the end."""
        raise NotImplementedError

    def _run_backward(
        self, work: SweepArrays, constants: GapConstants, latest: Array, p_main: Array
    ) -> tuple[Host, Host]:
        """Returns the seams' errors, and the four `GapMoments`."""
        raise NotImplementedError

    def run(self, odds: Array, law: FusedRenewal, smooth: bool) -> Sweeps:
        evidence = self._evidence(odds, law) if self._is_cut else np.array([math.nan])
        for warm_up in WARM_UPS if np.isfinite(evidence[-1]) else ():
            if warm_up < self._sufficed.get(law.NAME, 0.0):
                continue
            if result := self._attempt(self._schedule(evidence, warm_up), odds, law, smooth):
                self._sufficed[law.NAME] = warm_up
                return result
        whole = np.array([[0, self.count], [0, self.count], [self.count] * 2])
        result = self._attempt(whole, odds, law, smooth)
        assert result is not None  # one stretch has no seam
        return result

    def hazard_sums(
        self, increments: Host, oldest: Host, law: Any, times: Host, newest: Host
    ) -> Host:
        if (newest - oldest[newest]).sum() < _STATES_WORTH_BLOCKS:
            return super().hazard_sums(increments, oldest, law, times, newest)
        return self._blocked_hazard_sums(increments, oldest, law, times, newest)

    def _blocked_hazard_sums(self, *arguments: Any) -> Host:
        raise NotImplementedError

    def _evidence(self, odds: Array, law: FusedRenewal) -> Host:
        """Before each edge of a window: about the log of the factor by which an old state has lost
        weight. Many unlikely main-shocks count as much as a few sure ones."""
        xp = self.space.xp
        # Clustered gaps end at less than the mean rate once they are long.
        log_odds = odds - math.log(max(law.mean, law.std * (law.std / law.mean)))
        gain = xp.log1p(xp.exp(xp.minimum(log_odds, _MOST_EVIDENCE_PER_EVENT)))
        # Whole numbers add up the same in any order, and a GPU's scan has no fixed one.
        gain = xp.round(gain * _EVIDENCE_STEPS)
        so_far = xp.cumulative_sum(gain, include_initial=True)
        return self.space.download(xp.take(so_far, self._uploaded_edges)) / _EVIDENCE_STEPS

    def _schedule(self, evidence: Host, warm_up: float) -> Host:
        edges, last = self._edges, len(evidence) - 1

        def ahead(values: Host, more: float) -> Host:
            return np.minimum(np.searchsorted(values, values + more), last)

        # Backwards, one half gets past the windows that reach over the seam, and the other forgets.
        half = ahead(evidence, warm_up / 2)
        top, enough = half[half], ahead(evidence, self.WARM_UPS_PER_STRETCH * warm_up)
        following = np.maximum.reduce([top, enough, ahead(edges, self._shortest)])
        cuts = [0]
        while cuts[-1] < last:
            cuts.append(following[cuts[-1]])
        warm = np.maximum(np.searchsorted(evidence, evidence[cuts] - warm_up, side="right") - 1, 0)
        return edges[np.array([warm, cuts, top[cuts]])]

    def _attempt(
        self, schedule: Host, odds: Array, law: FusedRenewal, smooth: bool
    ) -> Sweeps | None:
        space, count = self.space, self.count
        constants = GapConstants(*law.form, self.cut)
        work = SweepArrays(
            schedule,
            self._padded_t,
            odds,
            self.final_decay(law.form),
            space.empty((2, count + PADDING)),
            space.empty((2, count + PADDING)),
            space.empty((2, block_count(count), BLOCK_FIELDS)),
            space.empty(count),
            space.empty(count, "int64"),
        )
        errors, live = self._run_forward(work, constants)
        if (errors > SEAM_TOLERANCE).any():
            return None
        self.stretches_used = len(errors)
        result = self._closed(work.steps, work.first, odds, live, law)
        if not smooth:
            return result
        p_main = space.empty(count)
        errors, moments = self._run_backward(work, constants, space.upload(result.latest), p_main)
        if (errors > SEAM_TOLERANCE).any():
            return None
        return self._smoothed(result, p_main, moments, law)
