"""The numba back end: splits each primitive into tasks for the threads."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import BranchingLaw, Domain, Points
from retas_gpu.backends.cpu import chain_kernels, pair_kernels, region_kernels, residual_kernels
from retas_gpu.backends.cpu.lanes import WIDTH
from retas_gpu.backends.cpu.runtime import run_all, run_ranges
from retas_gpu.backends.cpu.walk import STACK_DEPTH
from retas_gpu.backends.fused.stretched_chain import (
    PADDING,
    ChainConstants,
    ChainWork,
    StretchedChain,
)
from retas_gpu.backends.fused.tiled_pairs import Staged, TiledPairs, constants_of
from retas_gpu.backends.fused.tiling import TILE
from retas_gpu.backends.portable import region
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.catalog.region import Region
from retas_gpu.model.profile import Profile

# Tasks last from a fraction of a millisecond (starting one costs microseconds) to about 0.1 s.
_TARGETS_PER_TASK = 256
_POINTS_PER_TASK = 2048


class CpuPairs(TiledPairs):
    def _launch(self, name: str, staged: Staged, *arrays: Array, mixed: bool = False) -> None:
        precision = np.float32 if mixed else np.float64
        width = staged.columns.shape[1]

        def task(first: int, last: int) -> None:
            if name not in ("sums", "parents"):
                getattr(residual_kernels, name)(first, last, *staged[:3], *arrays)
                return
            scratch = [
                np.empty((STACK_DEPTH, 2)),
                np.empty(pair_kernels.BATCH_SHAPE, precision),
                np.empty(pair_kernels.BATCH_SHAPE[1], np.int64),
            ]
            if name == "parents":
                origins, cumulative = (
                    np.empty(width // WIDTH, np.int64),
                    np.empty((width // TILE + 2, 2)),
                )
                scratch += [np.empty(width, precision), origins, cumulative]
            getattr(pair_kernels, name)(first, last, *staged, *scratch, *arrays)

        run_ranges(task, len(self.targets), _TARGETS_PER_TASK)


class CpuChain(StretchedChain):
    EVENTS_PER_STRETCH = 2048
    MOST_STRETCHES = 64
    WARM_UPS_PER_STRETCH = 8.0

    def _run_forward(self, work: ChainWork, constants: ChainConstants) -> Host:
        stretches = self._longest_first(work)
        report = np.tile([0.0, -1.0], (work.plan.shape[1] - 1, 1))
        run_all(
            lambda s: chain_kernels.forward(s, work, constants, self._scratch(work, s), report),
            stretches,
        )
        for stretch in range(1, len(stretches)):
            chain_kernels.forward_seam(stretch, work, report)
        return report

    def _run_backward(
        self, work: ChainWork, constants: ChainConstants, latest: Array, p_main: Array
    ) -> Host:
        stretches = self._longest_first(work)
        report, shares = np.zeros((len(stretches), 5)), np.empty((2, self.count))
        run_all(
            lambda s: chain_kernels.backward(
                s, work, constants, self._scratch(work, s), latest, shares, p_main, report
            ),
            stretches,
        )
        for stretch in range(len(stretches) - 1):
            chain_kernels.backward_seam(stretch, work, shares, p_main, report)
        return report

    @staticmethod
    def _longest_first(work: ChainWork) -> list[int]:
        lengths = np.diff(work.plan[1])
        return list(np.argsort(-lengths)[: np.count_nonzero(lengths)].tolist())

    @staticmethod
    def _scratch(work: ChainWork, stretch: int) -> Host:
        return np.empty((3, work.plan[2, stretch + 1] - work.plan[0, stretch] + PADDING))


class CpuBackend(Backend):
    MIXED_PAYS = True

    def pairs(self, sources: Points, targets: Points) -> CpuPairs:
        return CpuPairs(self.space, sources, targets, self.skipping)

    def chain(self, t: Array, end: float) -> CpuChain:
        return CpuChain(self.space, t, end, self.skipping)

    def branching(self, law: BranchingLaw, domain: Domain, seed: int) -> Branching:
        from retas_gpu.backends.cpu.branching import CpuBranching

        return CpuBranching(self.space, law, domain, seed)

    def _box_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, box: Region
    ) -> Array:
        inputs = constants_of(profile), x, y, sharpness, np.array(box.bounds)
        return _moments(region_kernels.box_moments, inputs, len(x), 8 * _POINTS_PER_TASK)

    def _polygon_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, polygon: Region
    ) -> Array:
        edges = region.scaled_edges(profile, polygon)
        inputs = constants_of(profile), x, y, sharpness, edges, region.QUADRATURE
        size = max(16, 4 * _POINTS_PER_TASK // len(edges))
        return _moments(region_kernels.polygon_moments, inputs, len(x), size)


def _moments(kernel: Any, inputs: tuple[Any, ...], count: int, size: int) -> Host:
    out = np.empty((3, count))
    run_ranges(lambda first, last: kernel(first, last, *inputs, out), count, size)
    return out
