"""The CuPy back end."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Domain, OutlinePoints, Points
from retas_gpu.backends.cuda.bells import CudaBells
from retas_gpu.backends.cuda.branching import CudaBranching
from retas_gpu.backends.cuda.card import Card
from retas_gpu.backends.cuda.forward_backward import CudaForwardBackward
from retas_gpu.backends.cuda.pairs import CudaOutlines, CudaPairs
from retas_gpu.backends.fused.compiled_sums import compiled_or_plain
from retas_gpu.backends.fused.constants import constants_of
from retas_gpu.backends.portable import region
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.formula_pairs import FormulaPairs
from retas_gpu.backends.portable.formula_sums import FormulaSums, Job
from retas_gpu.backends.portable.gap_sums import GapSums
from retas_gpu.catalog.region import Region
from retas_gpu.errors import BackendError, RetasError
from retas_gpu.model.profile import Profile

_COST_PER_BOX, _COST_PER_EDGE = 8, 64
# As the runtime, the driver and cuBLAS say it.
_NO_MEMORY = re.compile("cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|STATUS_ALLOC_FAILED")


class OutOfGpuMemoryError(BackendError):
    """The card is full."""


@dataclass(frozen=True)
class CudaBackend(Backend):
    space: Card
    number: int = 0
    TILE_VALUES: ClassVar[int] = 2**23
    FUSED: ClassVar[bool] = True

    @contextmanager
    def activated(self) -> Iterator[None]:
        cuda = self.space.cupy.cuda
        # Going back to a card that was never used would open a context on it, which can fail.
        previous = cuda.runtime.getDevice() if cuda.driver.ctxGetCurrent() else self.number
        try:
            cuda.runtime.setDevice(self.number)
            yield
        except (MemoryError, RuntimeError) as error:
            on_card = isinstance(error, cuda.memory.OutOfMemoryError)
            if isinstance(error, RetasError) or not (on_card or _NO_MEMORY.search(str(error))):
                raise
            raise OutOfGpuMemoryError(
                f"GPU {self.number} ran out of memory ({error}): close other programs on it, pick "
                'another card with device=, use fewer events, or use backend="numba".'
            ) from None
        finally:
            if previous != self.number:
                cuda.runtime.setDevice(previous)

    def pairs(self, sources: Points, targets: Points) -> CudaPairs:
        return CudaPairs(self.space, sources, targets, self.skipping)

    def formula_sums(self, job: Job) -> FormulaSums:
        from retas_gpu.backends.cuda.formula_kernels import CudaSums

        return compiled_or_plain(CudaSums, self, job)

    def formula_pairs(self, sources: Points, targets: Points) -> FormulaPairs:
        from retas_gpu.backends.cpu.source_tree import TreeSampledPairs

        return TreeSampledPairs(self, sources, targets)

    def outlines(self, points: OutlinePoints, targets: Points) -> CudaOutlines:
        return CudaOutlines(self.space, points, targets)

    def bells(self, u: Host, v: Host, columns: int, rows: int) -> CudaBells:
        return CudaBells(self.space, u, v, columns, rows)

    def forward_backward(self, t: Array, end: float) -> CudaForwardBackward:
        return CudaForwardBackward(self.space, t, end, self.skipping)

    def gap_sums(self) -> GapSums:
        from retas_gpu.backends.cpu.gap_sums import CpuGapSums

        return CpuGapSums()

    def branching(self, laws: Host, first_catalog: int, domain: Domain, seed: int) -> CudaBranching:
        return CudaBranching(self.space, laws, first_catalog, domain, seed)

    def _box_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, box: Region
    ) -> Array:
        return self._moments("box", _COST_PER_BOX, profile, x, y, sharpness, box.bounds)

    def _polygon_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, polygon: Region
    ) -> Array:
        edges = len(polygon.ring) - 1
        outline = edges, *map(self.space.constant, (polygon.ring, region.QUADRATURE))
        return self._moments("polygon", _COST_PER_EDGE * edges, profile, x, y, sharpness, *outline)

    def _moments(self, shape: str, cost: int, profile: Profile, x: Array, *rest: Any) -> Array:
        count = x.shape[0]
        out = self.space.empty((3, count))
        inputs = count, constants_of(profile), x, *rest
        self.space.for_each(f"region.{shape}_moments", count, cost, *inputs, out)
        return out
