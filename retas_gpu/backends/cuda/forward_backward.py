"""Launches `forward_backward.cu`: two kernels a round, until the longest stretch is finished."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, Sweeps
from retas_gpu.backends.cuda.card import Card
from retas_gpu.backends.fused.state_blocks import NODES
from retas_gpu.backends.fused.stretches import GapConstants, StretchedForwardBackward, SweepArrays
from retas_gpu.backends.space import Space
from retas_gpu.model.gap_laws import FusedRenewal, GapMoments

_SLICES, _BLOCKS_PER_WINDOW = 16, 32
_DOUBLES_PER_WIDE = 2
# A generous count of an event's candidates, with the old ones in blocks.
_CANDIDATES = 1024
# The kernels count a weight's powers of two in a float64. A law under which the catalog is too
# unlikely for that to be exact, as in a wild trial step, is left to the CPU.
_LOG_EXACT_EXPONENT = math.log(2.0**50)


class CudaForwardBackward(StretchedForwardBackward):
    WINDOW = 128
    EVENTS_PER_STRETCH = 512
    MOST_STRETCHES = 1024
    WARM_UPS_PER_STRETCH = 1.0
    space: Card

    def run(self, odds: Array, law: FusedRenewal, smooth: bool) -> Sweeps:
        form = law.form
        log_decay = form.power * (self._log_longest_gap - form.log_scale)
        if log_decay + math.log(self.count) < _LOG_EXACT_EXPONENT:
            return super().run(odds, law, smooth)
        from retas_gpu.backends.cpu.backend import CpuForwardBackward

        space, on_host = (
            self.space,
            CpuForwardBackward(Space(np), self.times, self.end, self.cut < math.inf),
        )
        found = on_host.run(space.download(odds), law, smooth)
        return replace(
            found,
            steps=space.upload(found.steps),
            first=space.upload(found.first, "int64"),
            p_main=space.upload(found.p_main) if smooth else None,
        )

    def _blocked_hazard_sums(self, *arguments: Any) -> Host:
        from retas_gpu.backends.cpu.hazard_sums import hazard_sums

        return hazard_sums(self.times, self.cut, *arguments)

    @cached_property
    def _log_longest_gap(self) -> float:
        return math.log(np.diff(self.times).max(initial=TINY))

    def _run_forward(self, work: SweepArrays, constants: GapConstants) -> tuple[Host, int]:
        space, (warm, begin, _) = self.space, work.schedule
        stretches, self._totals = len(begin) - 1, space.empty((self.count, _DOUBLES_PER_WIDE))
        sweep = self._arguments(work, constants)
        lives = space.upload(warm, "int64")
        table = space.empty((stretches, self._pairs_in_window, _DOUBLES_PER_WIDE))
        older = space.empty((stretches, _SLICES, self.WINDOW, _DOUBLES_PER_WIDE))
        for order, active, number in self._rounds(begin[1:] - warm[:-1]):
            arguments = *sweep, order, lives, table, older, number
            space.launch("forward_backward.weigh_forward", active * _BLOCKS_PER_WINDOW, *arguments)
            space.launch("forward_backward.solve_forward", active, *arguments)
        report = space.empty((stretches, 2))
        space.launch("forward_backward.forward_seams", stretches, *sweep, lives, report)
        errors, last_live = space.download(report).T
        return errors, int(last_live[-1])

    def _run_backward(
        self, work: SweepArrays, constants: GapConstants, latest: Array, p_main: Array
    ) -> tuple[Host, Host]:
        space, sweep, (_, begin, top) = self.space, self._arguments(work, constants), work.schedule
        stretches = len(begin) - 1
        table = space.empty((stretches, self._pairs_in_window))
        shares, collected = (
            space.zeros(work.high.shape),
            space.zeros((*work.blocks.shape[:2], NODES)),
        )
        results = p_main, latest.shape[0], latest
        for order, active, number in self._rounds(top[1:] - begin[:-1]):
            arguments = *sweep, order, table, shares, collected
            space.launch(
                "forward_backward.weigh_backward", active * _BLOCKS_PER_WINDOW, *arguments, number
            )
            space.launch("forward_backward.solve_backward", active, *arguments, *results, number)
        errors, moments = space.empty(stretches), space.empty((len(GapMoments._fields), self.count))
        space.launch("forward_backward.backward_seams", stretches, *sweep, shares, p_main, errors)
        space.for_each(
            "forward_backward.gap_moments", self.count, _CANDIDATES, *sweep, p_main, moments
        )
        found = space.download(space.xp.concat([errors, space.xp.sum(moments, axis=1)]))
        return found[:stretches], found[stretches:]

    def _arguments(self, work: SweepArrays, constants: GapConstants) -> tuple[Any, ...]:
        """SWEEP_PARAMETERS."""
        sizes = self.count, work.high.shape[1], work.blocks.shape[1], work.schedule.shape[1] - 1
        arrays = work._replace(schedule=self.space.upload(work.schedule, "int64"))
        return *sizes, self.WINDOW, constants, self._totals, *arrays

    @property
    def _pairs_in_window(self) -> int:
        return self.WINDOW * (self.WINDOW - 1) // 2

    def _rounds(self, lengths: Host) -> Iterator[tuple[Array, int, int]]:
        """The stretches, longest first; how many of them take part; and the round's number."""
        order = self.space.upload(np.argsort(-lengths, kind="stable"), "int64")
        for number, done in enumerate(range(0, lengths.max(), self.WINDOW)):
            yield order, int(np.count_nonzero(lengths > done)), number
