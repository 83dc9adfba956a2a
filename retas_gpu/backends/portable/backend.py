"""The back end for any array-API namespace, and the base of the fused ones."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Domain, OutlinePoints, Points
from retas_gpu.backends.portable import region
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.backends.portable.formula_pairs import FormulaPairs
from retas_gpu.backends.portable.formula_sums import FormulaSums, Job
from retas_gpu.backends.portable.forward_backward import ForwardBackward
from retas_gpu.backends.portable.gap_sums import GapSums
from retas_gpu.backends.portable.outlines import Outlines
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.backends.space import Space
from retas_gpu.backends.thresholds import USUAL, Thresholds
from retas_gpu.catalog.region import Region
from retas_gpu.model.profile import FLAT, GAUSSIAN, Profile

T = TypeVar("T")


@dataclass(frozen=True)
class Backend:
    name: str
    space: Space
    # With False, nothing is skipped: tests compare against that.
    skipping: bool = True
    thresholds: Thresholds = USUAL
    # Array expressions run on pieces of this many values, which stay in the cache.
    TILE_VALUES: ClassVar[int] = 2**15
    # Whether `grouped` and mixed precision make sums any faster.
    FUSED: ClassVar[bool] = False

    def activated(self) -> AbstractContextManager[None]:
        return nullcontext()

    @property
    def task_values(self) -> int:
        """The size of the arrays in a task of `map`."""
        return self.TILE_VALUES

    def map(self, task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """For tasks of array expressions, which some back ends run side by side."""
        return [task(item) for item in items]

    def pairs(self, sources: Points, targets: Points) -> Pairs:
        return Pairs(self.space, sources, targets)

    def formula_sums(self, job: Job) -> FormulaSums:
        return FormulaSums(self, job)

    def formula_pairs(self, sources: Points, targets: Points) -> FormulaPairs:
        return FormulaPairs(self, sources, targets)

    def outlines(self, points: OutlinePoints, targets: Points) -> Outlines:
        return Outlines(self.space, points, targets)

    def bells(self, u: Host, v: Host, columns: int, rows: int) -> Any:
        """`fused.bells.Bells`, if the back end is `FUSED`. Others multiply whole matrices."""
        raise NotImplementedError

    def forward_backward(self, t: Array, end: float) -> ForwardBackward:
        return ForwardBackward(self.space, t, end, self.skipping)

    def gap_sums(self) -> GapSums:
        return GapSums()

    def branching(self, laws: Host, first_catalog: int, domain: Domain, seed: int) -> Branching:
        return Branching(self.space, laws, first_catalog, domain, seed)

    def region_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, outline: Region | None
    ) -> Array:
        """For a kernel on each point, the integrals over the region of f, f s0 and f s1."""
        if outline is None or profile.kind == FLAT:
            return self.space.upload(profile.plane_moments)[:, None] + self.space.zeros(x.shape)
        if outline.is_box and profile.kind == GAUSSIAN:
            return self._box_moments(profile, x, y, sharpness, outline)
        return self._polygon_moments(profile, x, y, sharpness, outline)

    def _box_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, box: Region
    ) -> Array:
        return region.box_moments(self.space.xp, profile, x, y, sharpness, box)

    def _polygon_moments(
        self, profile: Profile, x: Array, y: Array, sharpness: Array, polygon: Region
    ) -> Array:
        return region.polygon_moments(self.space, profile, x, y, sharpness, polygon)
