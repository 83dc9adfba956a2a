"""The triggering sums φ_i and their integral Φ, both for K = 1."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.density import NO_SCORES
from retas_gpu.model.model import Model


@dataclass(frozen=True)
class TriggerSums:
    """φ_i / K at every event, and a row of d log φ_i for each of `Model.trigger_scores`."""

    phi: Array
    scores: Array


def event_points(catalog: Catalog) -> Points:
    x, y = (np.zeros(len(catalog.t)),) * 2 if catalog.x is None else catalog.places
    return Points(catalog.t, x, y, catalog.m - catalog.mc)


def shape_of(model: Model) -> Any:
    """Equal for models whose triggering differs in K at most."""
    return replace(model.triggering, K=1.0), model.spatial


class Triggering:
    """Keeps its latest results, since steps in K, the renewal law or ν do not change them."""

    def __init__(self, backend: Backend, catalog: Catalog, targets: Any) -> None:
        self.backend, self.region = backend, catalog.plane_region
        sources = event_points(catalog)
        self.pairs = backend.pairs(sources, sources if targets.all() else sources[targets])
        self._since = backend.space.upload(np.maximum(catalog.start - catalog.t, 0))
        self._length = backend.space.upload(catalog.end - np.maximum(catalog.t, catalog.start))
        self.forget_results()

    def forget_results(self) -> None:
        self._sums: tuple[Any, TriggerSums] | None = None
        self._integral: tuple[Any, Array] | None = None

    def kernel(self, model: Model) -> PairKernel:
        omori = model.triggering
        return PairKernel(model.kernel.profile, omori.delta * self.pairs.m, omori.c, omori.p)

    def sums(self, model: Model, scores: bool = True, mixed: bool = False) -> TriggerSums:
        key = shape_of(model), mixed
        if self._sums is None or self._sums[0] not in ((key, scores), (key, True)):
            matrix = model.trigger_scores()[1] if scores else NO_SCORES
            rows = self.pairs.sums(self.kernel(model), matrix, mixed)
            self._sums = (key, scores), TriggerSums(rows[0, :], rows[1:, :] if scores else None)
        return self._sums[1]

    def knows(self, model: Model) -> bool:
        """Whether the float64 sums and scores of this model are at hand."""
        return self._sums is not None and self._sums[0] == ((shape_of(model), False), True)

    def region_moments(self, model: Model) -> Array:
        profile = model.kernel.profile
        _, x, y = self.pairs.source_columns
        return self.backend.region_moments(
            profile, x, y, self.pairs.sharpness(profile), self.region
        )

    def integral(self, model: Model) -> Array:
        """The `MOMENTS` of the triggering term, integrated over the region and scored window."""
        if self._integral is None or self._integral[0] != shape_of(model):
            xp, m, omori = self.backend.space.xp, self.pairs.m, model.triggering
            boost = xp.exp(omori.delta * m)
            count, inverse_lag, log_lag = omori.integral_moments(xp, self._since, self._length)
            moments = self.region_moments(model) * boost
            mass, shaped = moments[0, :], moments * count
            rows = [shaped[0, :], shaped[0, :] * m, mass * inverse_lag, mass * log_lag]
            rows += [shaped[1, :], shaped[2, :], shaped[1, :] * m]
            self._integral = shape_of(model), xp.sum(xp.stack(rows), axis=1)
        return self._integral[1]
