"""Every event's own aftershocks: the Omori law times a kernel around the epicentre."""

import copy
import math
from collections.abc import Hashable
from typing import Self

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, PairSums, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.density import NO_SCORES
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.memory import remembered
from retas_gpu.likelihood.terms.term import (
    Emitters,
    Integral,
    Term,
    TermSums,
    event_points,
)
from retas_gpu.model.model import Model
from retas_gpu.model.moments import MOMENTS

_ROWS = ("one", "s0", "s1", "m", "s0_m", "inverse_lag", "log_lag", "gap")
_AS_MOMENTS = [_ROWS.index(name) for name in MOMENTS]


def _shape(model: Model) -> Hashable:
    """Equal for models whose term differs in K at most."""
    return model.triggering.lag_key, model.triggering.delta, model.spatial


class OrdinaryTerm(Term):
    """Sums and integrals are kept for K = 1."""

    def __init__(
        self, backend: Backend, catalog: Catalog, exposure: Exposure, targets: Host
    ) -> None:
        super().__init__(backend, catalog, exposure)
        sources = event_points(catalog)
        self.pairs = backend.pairs(sources, sources if targets.all() else sources[targets])
        self._summer: PairSums = self.pairs

    @staticmethod
    def kernel(model: Model) -> PairKernel:
        omori = model.triggering
        return PairKernel.decaying(omori, model.kernel.profile, 0.0, omori.delta)

    def sums(self, model: Model, scores: bool, mixed: bool) -> TermSums:
        def compute() -> TermSums:
            names, matrix = model.trigger_scores() if scores else ([], NO_SCORES)
            rows = self._summer.sums(self.kernel(model), matrix, mixed)
            return TermSums(rows[0, :], {name: rows[k + 1, :] for k, name in enumerate(names)})

        unit, K = self._remembered_sums((_shape(model), mixed), scores, compute), model.triggering.K
        if not scores:
            return TermSums(K * unit.phi, {})
        return TermSums(K * unit.phi, {"K": self.space.xp.full_like(unit.phi, 1 / K)} | unit.scores)

    def bent_sums(self, model: Model, mixed: bool) -> tuple[TermSums, Array]:
        """The sums without the score of K, and the rows of `Model.trigger_bends`."""
        (names, slopes), bends = model.trigger_scores(), model.trigger_bends()
        slopes = np.pad(slopes, ((0, 0), (0, bends.shape[1] - slopes.shape[1])))
        rows = self._summer.sums(self.kernel(model), np.vstack([slopes, bends]), mixed)
        scores = {name: rows[k + 1, :] for k, name in enumerate(names)}
        return TermSums(model.triggering.K * rows[0, :], scores), rows[1 + len(names) :, :]

    def of_event(self, model: Model, event: int) -> Host:
        """One event's own part of the term, at the targets."""
        omori, profile, targets = model.triggering, model.kernel.profile, self.pairs.targets
        sources, m = self.pairs.sources, float(self.catalog.m[event] - self.catalog.mc)
        t, x, y = sources.t[event], sources.x[event], sources.y[event]
        later, sharpness = (
            targets[int(np.searchsorted(targets.t, t, side="right")) :],
            math.exp(-profile.gamma * m),
        )
        zx, zy = (
            a * sharpness * d * d for a, d in ((profile.ax, later.x - x), (profile.ay, later.y - y))
        )
        log_term = profile.terms(np, zx, zy)[0] + omori.log_rate(np, later.t - t)
        amplitude = omori.K * sharpness * math.exp(omori.delta * m + profile.log_peak)
        return np.pad(amplitude * np.exp(log_term), (len(targets) - len(later), 0))

    def grouped(self, model: Model, allowed: Array) -> Self:
        view = copy.copy(self)
        view._sums = {}
        view._summer = self.pairs.grouped(self.kernel(model), allowed / (model.triggering.K or 1.0))
        return view

    def integral(self, model: Model) -> Integral:
        def compute() -> Host:
            xp, m = self.space.xp, self.pairs.m
            in_time = self.exposure.moments(model.triggering)
            in_region = self._region_moments(model) * xp.exp(model.triggering.delta * m)
            shaped = in_region * in_time[0, :]
            rows = xp.concat([shaped, shaped[:2, :] * m, in_time[1:, :] * in_region[0, :]])
            return self.space.download(xp.sum(rows, axis=1))[_AS_MOMENTS]

        moments, K = remembered(self._integrals, "all", _shape(model), compute), model.triggering.K
        names, matrix = model.trigger_scores()
        gradient = dict(zip(names, (K * matrix @ moments).tolist(), strict=True))
        return Integral(K * float(moments[0]), {"K": float(moments[0])} | gradient)

    def regional(self, model: Model, times: Host) -> Host:
        omori = model.triggering
        boost = omori.K * self.space.xp.exp(omori.delta * self.pairs.m)
        pairs = self.backend.pairs(self.pairs.sources, Points.in_time(times))
        return self.space.download(pairs.elapsed(boost * self._region_moments(model)[0, :], omori))

    def emitters(self, model: Model) -> Emitters:
        return Emitters(self.pairs.sources, self.kernel(model), model.triggering.K)

    def _region_moments(self, model: Model) -> Array:
        def compute() -> Array:
            profile, (_, x, y) = model.kernel.profile, self.pairs.source_columns
            sharpness, region = self.pairs.sharpness(profile), self.catalog.plane_region
            return self.backend.region_moments(profile, x, y, sharpness, region)

        return remembered(self._integrals, "region", model.spatial, compute)
