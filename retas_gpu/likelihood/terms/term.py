"""What a triggering term does for the likelihood and for the tasks that follow a fit."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.memory import Memory, remembered_in_full
from retas_gpu.model.model import Model


class TermSums(NamedTuple):
    """A term at every target, and the derivatives of its log by its parameters."""

    phi: Array
    scores: dict[str, Array]


class Integral(NamedTuple):
    """The expected number of recorded aftershocks in the region and window, and its gradient."""

    value: float
    gradient: dict[str, float]


@dataclass(frozen=True)
class Emitters:
    """A term as point sources, to draw places from. `accepted(sources, times)` is the share of a
    source's weight that the term really has at that time."""

    points: Points
    kernel: PairKernel
    productivity: float
    accepted: Callable[[Host, Host], Host] | None = None


def event_points(catalog: Catalog) -> Points:
    x, y = (np.zeros(len(catalog.t)),) * 2 if catalog.x is None else catalog.places
    return Points(catalog.t, x, y, catalog.m - catalog.mc)


class Term:
    """One term on one catalog. It keeps its latest results, since most steps of a search leave
    some of them as they are."""

    def __init__(self, backend: Backend, catalog: Catalog, exposure: Exposure) -> None:
        self.backend, self.space = backend, backend.space
        self.catalog, self.exposure = catalog, exposure
        self._sums: Memory = {}
        # Shared with the grouped copies, as integrals are never approximate.
        self._integrals: Memory = {}

    def sums(self, model: Model, scores: bool, mixed: bool) -> TermSums:
        raise NotImplementedError

    def grouped(self, model: Model, allowed: Array) -> Self:
        """A copy whose sums are those of `Pairs.grouped`."""
        raise NotImplementedError

    def integral(self, model: Model) -> Integral:
        raise NotImplementedError

    def regional(self, model: Model, times: Host) -> Host:
        """Two rows: the rate over the whole region at ascending times, and its integral so far."""
        raise NotImplementedError

    def emitters(self, model: Model) -> Emitters:
        raise NotImplementedError

    def forget_results(self) -> None:
        self._sums.clear()
        self._integrals.clear()

    def _remembered_sums(
        self, key: Hashable, scores: bool, compute: Callable[[], TermSums]
    ) -> TermSums:
        return remembered_in_full(self._sums, "sums", key, scores, compute)
