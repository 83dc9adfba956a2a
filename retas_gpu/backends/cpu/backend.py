"""The numba back end: splits each primitive into tasks for the threads."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Domain, OutlinePoints, PairKernel, Points, Sweeps
from retas_gpu.backends.cpu import (
    grouped_kernels,
    outline_kernels,
    pair_kernels,
    parent_kernels,
    region_kernels,
    residual_kernels,
    scratch,
    sweep_kernels,
    time_kernels,
)
from retas_gpu.backends.cpu.bells import CpuBells
from retas_gpu.backends.cpu.gamma_recursion import GammaForwardBackward
from retas_gpu.backends.cpu.hazard_sums import hazard_sums, scratch_for
from retas_gpu.backends.cpu.lanes import WIDTH
from retas_gpu.backends.cpu.lattice import Lattice
from retas_gpu.backends.cpu.runtime import per_thread, run_all, run_ranges
from retas_gpu.backends.fused import time_sums
from retas_gpu.backends.fused.compiled_sums import compiled_or_plain
from retas_gpu.backends.fused.constants import constants_of
from retas_gpu.backends.fused.grouped_pairs import GroupedPairs, Groups, LatticeJob, LatticeTargets
from retas_gpu.backends.fused.outlines import FusedOutlines
from retas_gpu.backends.fused.state_blocks import NODES, SMALLEST_BLOCK, block_count
from retas_gpu.backends.fused.stretches import (
    PADDING,
    GapConstants,
    StretchedForwardBackward,
    SweepArrays,
)
from retas_gpu.backends.fused.tiled_pairs import Lags, Staged, TiledPairs
from retas_gpu.backends.portable import region
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.backends.portable.formula_pairs import FormulaPairs
from retas_gpu.backends.portable.formula_sums import FormulaSums, Job
from retas_gpu.backends.portable.gap_sums import GapSums
from retas_gpu.backends.portable.outlines import OUTLINE_ROWS
from retas_gpu.catalog.region import Region
from retas_gpu.model.gap_laws import FusedRenewal
from retas_gpu.model.profile import Profile

T = TypeVar("T")
# Tasks last from a fraction of a millisecond (starting one costs microseconds) to about 0.1 s.
_TARGETS_PER_TASK, _PAIRS_PER_TASK = 256, 2**18
_POINTS_PER_TASK = 2048
_TASKS_PER_TIME_SUM, _TIMES_FOR_THREADS = 2, 4000


class CpuPairs(TiledPairs):
    def _launch(self, name: str, staged: Staged, *arrays: Array, mixed: bool = False) -> None:
        width, precision = staged.columns.shape[1], np.float32 if mixed else np.float64
        room = per_thread(lambda: scratch.for_every_pair(width, precision, name == "parents"))

        def task(first: int, last: int) -> None:
            if name in ("sums", "parents"):
                getattr(pair_kernels, name)(first, last, *staged, *room(), *arrays)
            else:
                getattr(residual_kernels, name)(first, last, *staged[:3], *arrays)

        run_ranges(task, len(self.targets), max(_TARGETS_PER_TASK, _PAIRS_PER_TASK // width))

    def _new_lattice(self, kernel: PairKernel) -> Lattice:
        return Lattice(self.space, self.sources, kernel)

    def _grouped(self, groups: Groups, targets: LatticeTargets) -> GroupedPairs:
        return CpuGroupedPairs(self.space, groups, targets, len(self.targets))

    def _decayed(self, weights: Array, mixture: Array, law: Lags) -> Array:
        """Each task follows its own decay rates through the whole catalog."""
        inputs = self.source_columns[0], weights, self.m, self.target_columns[0], mixture
        rates = mixture.shape[1]
        size = WIDTH * -(-rates // (_TASKS_PER_TIME_SUM * WIDTH))
        parts = np.empty((-(-rates // size), time_sums.ROWS, len(self.targets)))

        def task(first: int, last: int) -> None:
            states = np.zeros((time_kernels.STATES, rates))
            time_kernels.decayed(first, last, *inputs, states, parts[first // size])

        run_ranges(task, rates, size, shared=len(weights) + len(self.targets) > _TIMES_FOR_THREADS)
        return parts.sum(axis=0)


class CpuGroupedPairs(GroupedPairs):
    def _launch(self, name: str, job: LatticeJob, *arrays: Array, mixed: bool = False) -> None:
        drawing = name == "parents"
        kernel = parent_kernels.parents if drawing else grouped_kernels.sums
        precision = np.float32 if mixed or drawing else np.float64
        room = per_thread(
            lambda: scratch.for_target_batches(job.groups.sources, precision, drawing)
        )
        run_ranges(
            lambda first, last: kernel(first, last, job, *room(), *arrays),
            len(job.targets.order),
            _TARGETS_PER_TASK,
        )


class CpuOutlines(FusedOutlines):
    def _launch(self, *arguments: Any) -> None:
        def task(first: int, last: int) -> None:
            outline_kernels.sums(first, last, *arguments, np.empty((OUTLINE_ROWS, WIDTH)))

        run_ranges(task, len(self.order), _POINTS_PER_TASK)


class CpuForwardBackward(StretchedForwardBackward):
    WINDOW = SMALLEST_BLOCK
    EVENTS_PER_STRETCH = 2048
    MOST_STRETCHES = 64
    WARM_UPS_PER_STRETCH = 4.0

    def run(self, odds: Array, law: FusedRenewal, smooth: bool) -> Sweeps:
        return (self._gamma.run if self._gamma.serves(law) else super().run)(odds, law, smooth)

    def _blocked_hazard_sums(self, *arguments: Any) -> Host:
        return hazard_sums(self.times, self.cut, *arguments)

    @cached_property
    def _gamma(self) -> GammaForwardBackward:
        return GammaForwardBackward(self.space, self.times, self.end, self.cut < math.inf)

    def _run_forward(self, work: SweepArrays, constants: GapConstants) -> tuple[Host, int]:
        stretches = self._longest_first(work)
        report = np.zeros((len(stretches), 2))
        run_all(
            lambda s: sweep_kernels.forward(s, work, constants, *self._scratch(work, s), report),
            stretches,
        )
        for stretch in range(1, len(stretches)):
            sweep_kernels.forward_seam(stretch, work, report)
        return report[:, 0], int(report[-1, 1])

    def _run_backward(
        self, work: SweepArrays, constants: GapConstants, latest: Array, p_main: Array
    ) -> tuple[Host, Host]:
        stretches = self._longest_first(work)
        report, shares = np.zeros((len(stretches), 5)), {}

        def task(s: int) -> None:
            begin, top = work.schedule[1, s], work.schedule[2, s + 1]
            shares[s] = np.zeros(top - begin + 2 * PADDING)
            collected = np.zeros((block_count(top) - begin // SMALLEST_BLOCK, NODES))
            room = *self._scratch(work, s), latest, shares[s], collected
            sweep_kernels.backward(s, work, constants, *room, p_main, report)

        run_all(task, stretches)
        for stretch in range(len(stretches) - 1):
            sweep_kernels.backward_seam(stretch, work, shares[stretch], p_main, report)
        return report[:, 0], report[:, 1:].sum(axis=0)

    @staticmethod
    def _longest_first(work: SweepArrays) -> list[int]:
        return list(np.argsort(-np.diff(work.schedule[1])).tolist())

    @staticmethod
    def _scratch(work: SweepArrays, stretch: int) -> tuple[Host, Host]:
        return scratch_for(work.schedule[2, stretch + 1] - work.schedule[0, stretch])


class CpuBackend(Backend):
    FUSED = True

    @property
    def task_values(self) -> int:
        """Threads would wait on each other for the interpreter between shorter operations."""
        return 4 * self.TILE_VALUES

    def map(self, task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        results: dict[int, T] = {}
        run_all(lambda k: results.update({k: task(items[k])}), range(len(items)))
        return [results[k] for k in range(len(items))]

    def pairs(self, sources: Points, targets: Points) -> CpuPairs:
        return CpuPairs(self.space, sources, targets, self.skipping)

    def formula_sums(self, job: Job) -> FormulaSums:
        from retas_gpu.backends.cpu.formula_kernels import CpuSums

        return compiled_or_plain(CpuSums, self, job)

    def formula_pairs(self, sources: Points, targets: Points) -> FormulaPairs:
        from retas_gpu.backends.cpu.source_tree import TreeSampledPairs

        return TreeSampledPairs(self, sources, targets)

    def outlines(self, points: OutlinePoints, targets: Points) -> CpuOutlines:
        return CpuOutlines(self.space, points, targets)

    def bells(self, u: Host, v: Host, columns: int, rows: int) -> CpuBells:
        return CpuBells(self.space, u, v, columns, rows)

    def forward_backward(self, t: Array, end: float) -> CpuForwardBackward:
        return CpuForwardBackward(self.space, t, end, self.skipping)

    def gap_sums(self) -> GapSums:
        from retas_gpu.backends.cpu.gap_sums import CpuGapSums

        return CpuGapSums()

    def branching(self, laws: Host, first_catalog: int, domain: Domain, seed: int) -> Branching:
        from retas_gpu.backends.cpu.branching import CpuBranching

        return CpuBranching(self.space, laws, first_catalog, domain, seed)

    def _box_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, box: Region
    ) -> Array:
        inputs = constants_of(profile), x, y, sharpness, np.array(box.bounds)
        out = np.empty((3, len(x)))
        run_ranges(
            lambda first, last: region_kernels.box_moments(first, last, *inputs, out),
            len(x),
            8 * _POINTS_PER_TASK,
        )
        return out

    def _polygon_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, polygon: Region
    ) -> Array:
        columns, edges = region_kernels.edge_columns(profile, polygon.ring), len(polygon.ring) - 1
        inputs = constants_of(profile), x, y, sharpness, columns, edges, region.QUADRATURE
        out = np.empty((3, len(x)))

        def task(first: int, last: int) -> None:
            region_kernels.polygon_moments(first, last, *inputs, *region_kernels.scratch(), out)

        run_ranges(task, len(x), max(16, 4 * _POINTS_PER_TASK // edges))
        return out
