"""Launches `forward_backward.cu`: round after round, until the longest stretch is finished."""

import math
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
_FORWARDS, _BACKWARDS = range(2)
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
    STEPS_PER_LAUNCH = 64
    """At most. Steps follow one another, so many would make a launch long on any card."""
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
        space, stretches = self.space, work.schedule.shape[1] - 1
        self._sweep = sweep = self._arguments(work, constants)
        lives = space.empty(stretches, "int64")
        table = space.empty((stretches, self._pairs_in_window, _DOUBLES_PER_WIDE))
        older = space.empty((stretches, _SLICES, self.WINDOW, _DOUBLES_PER_WIDE))
        # Each way, a counter for every stretch, and one for every step that may start a launch.
        self._steps = 2 * -(-_lengths(work.schedule) // self.WINDOW)
        self._counters = space.zeros((2, stretches + int(self._steps.max())), "uint64")
        self._rounds(_FORWARDS, lives, table, older)
        report = space.empty((stretches, 2))
        space.launch("forward_backward.forward_seams", stretches, *sweep, lives, report)
        errors, last_live = space.download(report).T
        return errors, int(last_live[-1])

    def _run_backward(
        self, work: SweepArrays, constants: GapConstants, latest: Array, p_main: Array
    ) -> tuple[Host, Host]:
        space, sweep, stretches = self.space, self._sweep, work.schedule.shape[1] - 1
        table = space.empty((stretches, self._pairs_in_window))
        states = math.prod(work.high.shape)
        passed = space.zeros(states + math.prod(work.blocks.shape[:2]) * NODES)
        shares, collected = passed[:states], passed[states:]
        results = p_main, latest.shape[0], latest
        self._rounds(_BACKWARDS, table, shares, collected, *results)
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
        ranked = np.pad(np.argsort(-_lengths(work.schedule), kind="stable"), ((0, 0), (0, 1)))
        schedule = self.space.constant(np.vstack([work.schedule, ranked]), "int64")
        totals = self.space.empty((self.count, _DOUBLES_PER_WIDE))
        return *sizes, self.WINDOW, constants, totals, *work._replace(schedule=schedule)

    @property
    def _pairs_in_window(self) -> int:
        return self.WINDOW * (self.WINDOW - 1) // 2

    def _rounds(self, way: int, *arrays: Any) -> None:
        """Every step of every stretch, with TURN_PARAMETERS."""
        kernel, counters = ("sweep_forward", "sweep_backward")[way], self._counters[way, :]
        steps, first = self._steps[way], 0
        while active := int(np.count_nonzero(steps > first)):
            rounds = self.space.work_per_launch // (active * self.WINDOW * _CANDIDATES)
            own = range(first, steps.max())[: min(max(2 * rounds, 1), self.STEPS_PER_LAUNCH)]
            blocks = active * sum(1 if step % 2 else _BLOCKS_PER_WINDOW for step in own)
            turns = first, active, counters, len(steps) + first
            self.space.launch(f"forward_backward.{kernel}", blocks, *self._sweep, *turns, *arrays)
            first = own.stop


def _lengths(schedule: Host) -> Host:
    """Of each stretch with its warm-up: a row forwards, and one backwards."""
    warm, begin, top = schedule
    return np.array([begin[1:] - warm[:-1], top[1:] - begin[:-1]])
