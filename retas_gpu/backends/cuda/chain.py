"""Launches `chain.cu`: a block per stretch, again and again until every stretch is finished."""

from typing import Any

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.cuda.card import Card
from retas_gpu.backends.fused.state_blocks import NODES
from retas_gpu.backends.fused.stretched_chain import ChainConstants, ChainWork, StretchedChain

# One block works on one multiprocessor, which may do only 2 float64 operations a cycle.
STATES_PER_LAUNCH = 2**21


class CudaChain(StretchedChain):
    EVENTS_PER_STRETCH = 256
    MOST_STRETCHES = 2048
    WARM_UPS_PER_STRETCH = 1.25
    space: Card

    def _run_forward(self, work: ChainWork, constants: ChainConstants) -> Host:
        self._norms = self.space.empty((2, self.count))
        return self._run("forward", work, constants, 3, (self._norms,), ())

    def _run_backward(
        self, work: ChainWork, constants: ChainConstants, latest: Array, p_main: Array
    ) -> Host:
        outputs = self.space.empty(work.high.shape), p_main
        inputs = (
            self._norms,
            latest.shape[0],
            latest,
            self.space.zeros((*work.blocks.shape[:2], NODES)),
        )
        return self._run("backward", work, constants, 6, (*inputs, *outputs), outputs)

    def _run(
        self,
        direction: str,
        work: ChainWork,
        constants: ChainConstants,
        report_width: int,
        arguments: tuple[Any, ...],
        seam_arguments: tuple[Any, ...],
    ) -> Host:
        space, stretches = self.space, work.plan.shape[1] - 1
        chain = self.count, work.high.shape[1], work.blocks.shape[1], stretches, *work
        cursors, report = (
            space.empty((stretches, 3), "int64"),
            space.empty((stretches, report_width)),
        )
        resume = 0
        while True:
            progress = constants, STATES_PER_LAUNCH, resume, cursors
            space.launch(f"chain.{direction}", stretches, *chain, *progress, *arguments, report)
            space.for_each(
                f"chain.{direction}_seams", stretches, 1, *chain, *seam_arguments, report
            )
            rows = space.download(report)
            if not rows[:, -1].any():
                return rows[:, :-1]
            resume = 1
