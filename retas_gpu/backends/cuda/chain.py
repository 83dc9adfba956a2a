"""Launches `chain.cu`: two kernels in each round, until the longest stretch is finished."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, ChainPass
from retas_gpu.backends.cuda.card import Card
from retas_gpu.backends.fused.state_blocks import NODES
from retas_gpu.backends.fused.stretched_chain import ChainConstants, ChainWork, StretchedChain
from retas_gpu.backends.space import Space
from retas_gpu.model.renewal import GapMoments, Renewal

_SLICES, _BLOCKS_PER_WINDOW = 16, 32
_DOUBLES_PER_WIDE = 2
# A generous count of an event's candidates, with the old ones in blocks.
_CANDIDATES = 1024
# The kernels count a weight's powers of two in a float64. A law under which the catalog is too
# unlikely for that to be exact, as in a wild trial step, is left to the CPU.
_LOG_EXACT_EXPONENT = math.log(2.0**50)


class CudaChain(StretchedChain):
    WINDOW = 128
    EVENTS_PER_STRETCH = 512
    MOST_STRETCHES = 1024
    WARM_UPS_PER_STRETCH = 1.0
    space: Card

    def run(self, odds: Array, law: Renewal, smooth: bool) -> ChainPass:
        form = law.form
        log_decay = form.power * (self._log_longest_gap - form.log_scale)
        if log_decay + math.log(self.count) < _LOG_EXACT_EXPONENT:
            return super().run(odds, law, smooth)
        from retas_gpu.backends.cpu.backend import CpuChain

        space, on_host = self.space, CpuChain(Space(np), self.times, self.end, self.cut < math.inf)
        found = on_host.run(space.download(odds), law, smooth)
        return replace(
            found,
            steps=space.upload(found.steps),
            first=space.upload(found.first, "int64"),
            p_main=space.upload(found.p_main) if smooth else None,
        )

    @cached_property
    def _log_longest_gap(self) -> float:
        return math.log(np.diff(self.times).max(initial=TINY))

    def _run_forward(self, work: ChainWork, constants: ChainConstants) -> tuple[Host, int]:
        space, (warm, begin, _) = self.space, work.plan
        stretches, self._totals = len(begin) - 1, space.empty((self.count, _DOUBLES_PER_WIDE))
        chain = self._arguments(work, constants)
        lives = space.upload(warm, "int64")
        table = space.empty((stretches, self._pairs_in_window, _DOUBLES_PER_WIDE))
        older = space.empty((stretches, _SLICES, self.WINDOW, _DOUBLES_PER_WIDE))
        for order, active, number in self._rounds(begin[1:] - warm[:-1]):
            arguments = *chain, order, lives, table, older, number
            space.launch("chain.weigh_forward", active * _BLOCKS_PER_WINDOW, *arguments)
            space.launch("chain.solve_forward", active, *arguments)
        report = space.empty((stretches, 2))
        space.launch("chain.forward_seams", stretches, *chain, lives, report)
        errors, last_live = space.download(report).T
        return errors, int(last_live[-1])

    def _run_backward(
        self, work: ChainWork, constants: ChainConstants, latest: Array, p_main: Array
    ) -> tuple[Host, Host]:
        space, chain, (_, begin, top) = self.space, self._arguments(work, constants), work.plan
        stretches = len(begin) - 1
        table = space.empty((stretches, self._pairs_in_window))
        shares, collected = (
            space.zeros(work.high.shape),
            space.zeros((*work.blocks.shape[:2], NODES)),
        )
        results = p_main, latest.shape[0], latest
        for order, active, number in self._rounds(top[1:] - begin[:-1]):
            arguments = *chain, order, table, shares, collected
            space.launch("chain.weigh_backward", active * _BLOCKS_PER_WINDOW, *arguments, number)
            space.launch("chain.solve_backward", active, *arguments, *results, number)
        errors, moments = space.empty(stretches), space.empty((len(GapMoments._fields), self.count))
        space.launch("chain.backward_seams", stretches, *chain, shares, p_main, errors)
        space.for_each("chain.gap_moments", self.count, _CANDIDATES, *chain, p_main, moments)
        found = space.download(space.xp.concat([errors, space.xp.sum(moments, axis=1)]))
        return found[:stretches], found[stretches:]

    def _arguments(self, work: ChainWork, constants: ChainConstants) -> tuple[Any, ...]:
        """CHAIN_PARAMETERS."""
        sizes = self.count, work.high.shape[1], work.blocks.shape[1], work.plan.shape[1] - 1
        arrays = work._replace(plan=self.space.upload(work.plan, "int64"))
        return *sizes, self.WINDOW, self.space.upload(constants), self._totals, *arrays

    @property
    def _pairs_in_window(self) -> int:
        return self.WINDOW * (self.WINDOW - 1) // 2

    def _rounds(self, lengths: Host) -> Iterator[tuple[Array, int, int]]:
        """The stretches, longest first; how many of them take part; and the round's number."""
        order = self.space.upload(np.argsort(-lengths, kind="stable"), "int64")
        for number, done in enumerate(range(0, lengths.max(), self.WINDOW)):
            yield order, int(np.count_nonzero(lengths > done)), number
