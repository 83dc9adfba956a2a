"""The aftershocks along large events' ruptures. `model.ruptures` has the formula.

A rupture's points are its epicentre and the events of its outline. Point k opens epoch k, in which
the kernel has k + 1 parts, and so a mass in the region of its own.
"""

import copy
import math
from collections.abc import Hashable, Iterator
from typing import Self

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, OutlineKernel, OutlinePoints, PairKernel, Points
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
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import Profile
from retas_gpu.model.ruptures import OUTLINE_DAYS, OUTLINE_EVENTS, PROFILE, Ruptures


def layout_of(model: Model) -> Hashable:
    """Equal for models that have the same ruptures and outlines."""
    law = _law(model)
    return law.m_r, law.beta, law.km, law.margin, model.spatial is None


def _law(model: Model) -> Ruptures:
    assert model.ruptures is not None
    return model.ruptures


def _kernel(model: Model) -> OutlineKernel:
    law, omori = _law(model), model.triggering
    return OutlineKernel(omori.c, omori.p, omori.params.get("tau", math.inf), law.h, law.a, law.s)


def _outline(events: Points, j: int, reach: float) -> Host:
    stop = int(np.searchsorted(events.t, events.t[j] + OUTLINE_DAYS, side="right"))
    later = slice(j + 1, stop)
    near = np.hypot(events.x[later] - events.x[j], events.y[later] - events.y[j]) <= reach
    return np.append(j, j + 1 + np.flatnonzero(near)[:OUTLINE_EVENTS])


class RuptureTerm(Term):
    """For a catalog with at least one rupture. Sums and integrals are kept for K_r = 1."""

    def __init__(
        self, backend: Backend, catalog: Catalog, exposure: Exposure, targets: Host, model: Model
    ) -> None:
        super().__init__(backend, catalog, exposure)
        law, events = _law(model), event_points(catalog)
        self._located, self._targets = model.spatial is not None, events[targets]
        self.events = np.flatnonzero(law.includes(catalog.m))
        m = catalog.m[self.events]
        self.weights = np.exp(law.beta * (m - catalog.mc))
        reach = law.reach(m) if self._located else np.full(len(m), -1.0)
        groups = [_outline(events, j, r) for j, r in zip(self.events.tolist(), reach, strict=True)]
        sizes, members = np.array([len(group) for group in groups]), events[np.concatenate(groups)]
        first = np.append(0, np.cumsum(sizes))
        self.points = OutlinePoints(first, members.t, members.x, members.y, law.length(m))
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._rank = np.arange(first[-1]) - first[self._owner]
        self._last = first[1:] - 1
        self._outlines = backend.outlines(self.points, self._targets)

    def sums(self, model: Model, scores: bool, mixed: bool) -> TermSums:
        def compute() -> TermSums:
            rows = self._rows(model, range(len(self.events)), scores)
            names = OutlineKernel._fields[: rows.shape[0] - 1] if scores else ()
            total = rows[0, :] + TINY
            return TermSums(rows[0, :], {n: rows[k + 1, :] / total for k, n in enumerate(names)})

        unit, K_r = self._remembered_sums(_kernel(model), scores, compute), _law(model).K_r
        own = {"K_r": self.space.xp.full_like(unit.phi, 1 / K_r)} | unit.scores
        return TermSums(K_r * unit.phi, own if scores else {})

    def each(self, model: Model) -> Iterator[Host]:
        """Every rupture's own part of the term, at the targets."""
        for j in range(len(self.events)):
            rows = self._rows(model, range(j, j + 1), False)
            yield _law(model).K_r * self.space.download(rows[0, :])

    def _rows(self, model: Model, ruptures: range, scores: bool) -> Array:
        """As `Outlines.sums`; without places, its first four rows at most."""
        if self._located:
            return self._outlines.sums(_kernel(model), self.weights, ruptures)
        omori, chosen = model.triggering, slice(ruptures.start, ruptures.stop)
        pairs = self.backend.pairs(Points.in_time(self.points.t[chosen]), self._targets)
        log_weight = self.space.upload(np.log(self.weights[chosen]))
        matrix = model.trigger_scores()[1][1:] if scores else NO_SCORES
        rows = pairs.sums(PairKernel.decaying(omori, Profile(), log_weight), matrix)
        return self.space.xp.concat([rows[:1, :], rows[1:, :] * rows[0, :]])

    def grouped(self, model: Model, allowed: Array) -> Self:
        view = copy.copy(self)
        view._sums = {}
        view._outlines = self._outlines.grouped(
            _kernel(model), self.weights, allowed / _law(model).K_r
        )
        return view

    def integral(self, model: Model) -> Integral:
        value, *slopes = self.expected(model).sum(axis=1).tolist()
        gradient = dict(zip(OutlineKernel._fields, slopes, strict=True))
        return Integral(value, {"K_r": value / _law(model).K_r} | gradient)

    def expected(self, model: Model) -> Host:
        """Per rupture: its recorded aftershocks in the region and window, and their derivatives
        by the fields of `OutlineKernel`."""
        omori, masses = model.triggering, self._masses(model)
        count, inverse_lag, log_lag, gap = remembered(
            self._integrals, "epochs", omori.lag_key, lambda: self._epoch_exposures(omori)
        )
        by_lag = masses[0] * np.array([inverse_lag * -omori.p, -log_lag, gap * omori.decay**2])
        rows = np.array([masses[0] * count, *by_lag, *masses[1:] * count])
        summed = np.add.reduceat(rows, self.points.first[:-1], axis=1)
        return np.asarray(_law(model).K_r * self.weights * summed)

    def regional(self, model: Model, times: Host) -> Host:
        """Each rupture with its final mass, corrected for the days in which its outline grew."""
        omori, first, joined = model.triggering, self.points.first, self.points.t
        rates = self._masses(model)[0] * (_law(model).K_r * self.weights)[self._owner]
        pairs = self.backend.pairs(Points.in_time(joined[first[:-1]]), Points.in_time(times))
        rows = self.space.download(pairs.elapsed(self.space.upload(rates[self._last]), omori))
        steps = np.zeros(len(times) + 1)
        for j, growing, epoch in self._growing(times):
            own = slice(first[j], first[j + 1])
            excess, lags = rates[own] - rates[self._last[j]], joined[own] - joined[first[j]]
            passed = np.append(
                0.0, np.cumsum(excess[:-1] * omori.integral(np, lags[:-1], np.diff(lags)))
            )
            k, lag = epoch - first[j], times[growing] - joined[first[j]]
            rows[0, growing] += excess[k] * np.exp(omori.log_rate(np, lag))
            rows[1, growing] += passed[k] + excess[k] * omori.integral(np, lags[k], lag - lags[k])
            steps[growing.stop] += passed[-1]
        rows[1] += np.cumsum(steps)[:-1]
        return rows

    def emitters(self, model: Model) -> Emitters:
        """Each point has the weight that it had on joining, which later ones dilute."""
        law, omori, owner, points = _law(model), model.triggering, self._owner, self.points
        weights = self.weights[owner] * np.where(self._rank, 1.0, law.a) / (law.a + self._rank)
        # One search serves all outlines when each has its own stretch of the axis.
        stride = 2 * OUTLINE_DAYS + 1
        origin = points.t[points.first[owner]]
        keys = points.t - origin + owner * stride

        def accepted(sources: Host, times: Host) -> Host:
            lag = np.minimum(times - origin[sources], stride - 1)
            newest = np.searchsorted(keys, lag + owner[sources] * stride) - 1
            dilution = (law.a + self._rank[sources]) / (law.a + self._rank[newest])
            return np.where(sources <= newest, dilution, 0.0)

        kernel = PairKernel.decaying(omori, PROFILE, self.space.upload(np.log(weights)))
        sources = Points(origin, points.x, points.y, None, self._widths(law))
        return Emitters(sources, kernel, law.K_r, accepted)

    def _widths(self, law: Ruptures) -> Host:
        return np.where(self._rank, law.h, law.s * self.points.length[self._owner])

    def _masses(self, model: Model) -> Host:
        """Per epoch: the kernel's mass in the region, and its derivatives by h, a and s."""

        def compute() -> Host:
            x, y, sharpness = map(self.space.upload, (*self.points[2:4], self._widths(law) ** -2.0))
            region = self.catalog.plane_region if self._located else None
            return self.space.download(
                self.backend.region_moments(PROFILE, x, y, sharpness, region)
            )

        law, heads = _law(model), self.points.first[self._owner]
        mass, share, _ = remembered(self._integrals, "points", (law.h, law.s), compute)
        by_log_width = 4 * share - 2 * mass
        outline, outline_slope = (np.cumsum(a) - np.cumsum(a)[heads] for a in (mass, by_log_width))
        parts = law.a + self._rank
        whole = (law.a * mass[heads] + outline) / parts
        slopes = [outline_slope / law.h, mass[heads] - whole, law.a * by_log_width[heads] / law.s]
        return np.array([whole, *(slope / parts for slope in slopes)])

    def _epoch_exposures(self, omori: Omori) -> Host:
        """`Exposure.moments`, shared out among each rupture's epochs."""
        joined, first = self.points.t, self.points.first
        origin = joined[first[self._owner]]
        moments = self.exposure.between(omori, origin, joined, np.append(joined[1:], 0.0))
        times, weights = self.exposure.missed(omori)
        for j, growing, epoch in self._growing(times):
            gap, size = times[growing] - joined[first[j]], first[j + 1] - first[j]
            lag, lost = gap + omori.c, weights[growing] * np.exp(omori.log_rate(np, gap))
            parts = lost, lost / lag, lost * np.log(lag), lost * gap
            for row, values in zip(moments, parts, strict=True):
                row[first[j] : first[j + 1]] -= np.bincount(epoch - first[j], values, size)
        # The last epoch has whatever the others leave.
        moments[:, self._last] = 0.0
        index = self.space.upload(self.events, "int64")
        whole = self.space.xp.take(self.exposure.moments(omori), index, axis=1)
        earlier = np.add.reduceat(moments, first[:-1], axis=1)
        moments[:, self._last] = self.space.download(whole) - earlier
        return moments

    def _growing(self, times: Host) -> Iterator[tuple[int, slice, Host]]:
        """For each rupture with an outline: the times before it is whole, and their epochs."""
        joined, first = self.points.t, self.points.first
        for j in np.flatnonzero(self._last > first[:-1]).tolist():
            ends = np.searchsorted(times, joined[first[j] : first[j + 1]], side="right")
            epoch = np.repeat(np.arange(first[j], self._last[j]), np.diff(ends))
            yield j, slice(int(ends[0]), int(ends[-1])), epoch
