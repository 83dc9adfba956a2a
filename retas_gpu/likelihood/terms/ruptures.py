"""The aftershocks along large events' ruptures. `model.ruptures` has the formula.

A rupture's points are its epicentre and the events of its outline. Point k opens epoch k, in which
the kernel has k + 1 parts, and so a mass in the region of its own.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, OutlineKernel, OutlinePoints, PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.backends.two_point import two_point_rules
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.density import NO_GRADIENT
from retas_gpu.likelihood.exposure import rule_onset
from retas_gpu.likelihood.regional import Named, RegionalRates
from retas_gpu.likelihood.stepwise import stepwise
from retas_gpu.likelihood.terms.evaluator import (
    Emitters,
    Evaluator,
    Integral,
    Sources,
    TermSums,
    elapsed,
    event_points,
)
from retas_gpu.likelihood.terms.formulas import FormulaParents
from retas_gpu.model.aftershocks import DecayingAftershocks
from retas_gpu.model.profile import Profile
from retas_gpu.model.ruptures import (
    OUTLINE_DAYS,
    OUTLINE_EVENTS,
    PROFILE,
    RuptureAftershocks,
    Ruptures,
)
from retas_gpu.workspace import Same, Workspace

_SHAPES = OutlineKernel._fields[3:]
# Two points then integrate the Omori law to about 1e-11.
_BIN = 0.01


def _kernel(term: RuptureAftershocks) -> OutlineKernel:
    """With a decay law that is not fused, this is flat in time."""
    law, decay = term.law, term.decay.params if term.fused else {"c": 1.0, "p": 0.0}
    return OutlineKernel(decay["c"], decay["p"], decay.get("tau", math.inf), law.h, law.a, law.s)


def _without_beta(gradient: dict[str, Any]) -> dict[str, Any]:
    """That is the rate's delta, and is held."""
    return {name: row for name, row in gradient.items() if name != "delta"}


def _outline(events: Points, j: int, reach: float) -> Host:
    stop = int(np.searchsorted(events.t, events.t[j] + OUTLINE_DAYS, side="right"))
    later = slice(j + 1, stop)
    near = np.hypot(events.x[later] - events.x[j], events.y[later] - events.y[j]) <= reach
    return np.append(j, j + 1 + np.flatnonzero(near)[:OUTLINE_EVENTS])


def _finished(catalog: Catalog, ruptures: Host) -> int:
    """How many have outlines that no later event can join."""
    return int(np.searchsorted(catalog.t[ruptures], catalog.end - OUTLINE_DAYS))


def outlines_of(
    term: RuptureAftershocks, catalog: Catalog, carried: Workspace | None
) -> tuple[Host, Host, OutlinePoints]:
    """The rows of the ruptures, of which there must be one; those of all points; and the points."""
    law, events = term.law, event_points(catalog)
    ruptures = np.flatnonzero(law.includes(catalog.m))
    m = catalog.m[ruptures]
    reach = law.reach(m) if term.located else np.full(len(m), -1.0)
    whole = carried.get("outlines", None, list[Host]) if carried else []
    finished = _finished(catalog, ruptures)
    groups = whole[:finished]
    groups += [_outline(events, ruptures[j], reach[j]) for j in range(len(groups), len(m))]
    whole += groups[len(whole) : finished]
    first, members = np.cumsum([0, *map(len, groups)]), np.concatenate(groups)
    own = events[members]
    return ruptures, members, OutlinePoints(first, own.t, own.x, own.y, law.length(m))


class RuptureEvaluator(Evaluator):
    def __init__(
        self, term: RuptureAftershocks, backend: Backend, catalog: Catalog, *setting: Any
    ) -> None:
        super().__init__(term, backend, catalog, *setting)
        self.events, self._members, self.points = outlines_of(term, catalog, self.carried)
        self._boosts = np.exp(term.law.beta * (catalog.m[self.events] - catalog.mc))
        self._parent = self.parent[self.events]
        first, sizes = self.points.first, np.diff(self.points.first)
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._rank = np.arange(first[-1]) - first[self._owner]
        self._last, self._rules = first[1:] - 1, Workspace()
        self._outlines = backend.outlines(self.points, self.targets)

    @classmethod
    def of(cls, term: Any, *setting: Any) -> Self | None:
        return cls(term, *setting) if term.law.includes(setting[1].m).any() else None

    def weights(self, term: RuptureAftershocks) -> Host:
        """Each rupture's productivity, for K_r = 1."""
        return np.asarray(self._boosts * np.exp(self._log_weights(term)[0]))

    def latest_masses(self, term: RuptureAftershocks) -> Host:
        """Each rupture's mass in the region, with its whole outline."""
        return np.asarray(self._masses(term)[0][self._last])

    def _slopes(self, term: RuptureAftershocks) -> dict[str, Host]:
        """The derivatives of its log."""
        return dict(zip(term.weight.names, self._log_weights(term)[1:], strict=True))

    def _log_weights(self, term: RuptureAftershocks) -> Host:
        compute = partial(term.log_weights, self._parent, gradient=True)
        return self._integrals.get("weights", term.productivity_key, compute)

    def each(self, term: RuptureAftershocks) -> Iterator[tuple[int, Host]]:
        weights = self.weights(term)
        for j, event in enumerate(self.events.tolist()):
            own = self._rows(term, weights, range(j, j + 1), False)[0][0, :]
            yield event, term.law.K_r * self.space.download(own)

    def grouped(self, term: RuptureAftershocks, allowed: Array, wanted: Array = None) -> Self:
        view = copy.copy(self)
        view._sums = Workspace()
        view._outlines = self._outlines.grouped(
            _kernel(term), self.weights(term), allowed / term.law.K_r, wanted
        )
        return view

    def expected(self, term: RuptureAftershocks) -> tuple[Host, dict[str, Host]]:
        """Per rupture, for K_r = 1: its recorded aftershocks in the region and window, and their
        gradient."""
        unit, masses = term.bare, self._masses(term)
        exposures = self._integrals.get("epochs", unit.key, lambda: self._epoch_exposures(unit))
        rows = np.concatenate([masses[0] * exposures, masses[1:] * exposures[0]])
        value, *slopes = self.weights(term) * np.add.reduceat(rows, self.points.first[:-1], axis=1)
        gradient = _without_beta(dict(zip([*unit.rate_names, *_SHAPES], slopes, strict=True)))
        return value, gradient | {name: value * z for name, z in self._slopes(term).items()}

    def regional(self, term: RuptureAftershocks, times: Host) -> Host:
        """Each rupture with its final mass, corrected for the days in which its outline grew."""
        if not term.fused:
            return super().regional(term, times)
        decay, first, joined = term.decay, self.points.first, self.points.t
        rates = self._masses(term)[0] * (term.law.K_r * self.weights(term))[self._owner]
        origins, final = Points.in_time(joined[first[:-1]]), self.space.upload(rates[self._last])
        rows = elapsed(self.backend, origins, final, decay, times)
        steps = np.zeros(len(times) + 1)
        for j, growing, epoch in self._growing(times):
            own = slice(first[j], first[j + 1])
            excess, lags = rates[own] - rates[self._last[j]], joined[own] - joined[first[j]]
            passed = np.append(
                0.0, np.cumsum(excess[:-1] * decay.integral(np, lags[:-1], np.diff(lags)))
            )
            k, lag = epoch - first[j], times[growing] - joined[first[j]]
            rows[0, growing] += excess[k] * np.exp(decay.log_rate(np, lag))
            rows[1, growing] += passed[k] + excess[k] * decay.integral(np, lags[k], lag - lags[k])
            steps[growing.stop] += passed[-1]
        rows[1] += np.cumsum(steps)[:-1]
        return rows

    def stepwise(
        self, term: RuptureAftershocks, times: Host, gradient: bool, scales: Host | None = None
    ) -> Named:
        own = self.regional_sources(term, scales)
        slopes = own.gradient if gradient else {}
        weights = Named(list(slopes), np.array([own.weights, *slopes.values()]))
        rates = RegionalRates(term.bare, self._parent[self._owner], weights, None, gradient)
        rows = stepwise(rates, 1 + len(rates.names), self.points.t, own.ages, times).swapaxes(0, 1)
        found = _without_beta(dict(zip(rates.names, rows[1:], strict=True)))
        return Named(list(found), np.array([rows[0], *found.values()]))

    def regional_sources(self, term: RuptureAftershocks, scales: Host | None = None) -> Sources:
        """Each point of an outline adds the change that it makes in its rupture's mass."""
        masses = self._masses(term)
        changes = masses - np.where(self._rank, np.roll(masses, 1, axis=1), 0.0)
        unit, *slopes = (
            changes * (self.weights(term) * (1.0 if scales is None else scales))[self._owner]
        )
        weights, origins = term.law.K_r * unit, self.points.t[self.points.first[self._owner]]
        gradient = {"K_r": unit} | {
            k: weights * z[self._owner] for k, z in self._slopes(term).items()
        }
        if term.located:
            gradient |= {k: term.law.K_r * row for k, row in zip(_SHAPES, slopes, strict=True)}
        return Sources(self._members, self.points.t - origins, weights, gradient)

    def emitters(self, term: RuptureAftershocks) -> Emitters:
        """Each point has the weight that it had on joining, which later ones dilute."""
        law, owner, points = term.law, self._owner, self.points
        weights = (
            self.weights(term)[owner] * np.where(self._rank, 1.0, law.a) / (law.a + self._rank)
        )
        # One search serves all outlines when each has its own stretch of the axis.
        stride = 2 * OUTLINE_DAYS + 1
        origin = points.t[points.first[owner]]
        keys = points.t - origin + owner * stride

        def accepted(sources: Host, times: Host) -> Host:
            lag = np.minimum(times - origin[sources], stride - 1)
            newest = np.searchsorted(keys, lag + owner[sources] * stride) - 1
            dilution = (law.a + self._rank[sources]) / (law.a + self._rank[newest])
            return np.where(sources <= newest, dilution, 0.0)

        sources = Points(origin, points.x, points.y, None, self._widths(law))
        log_weights = self.space.upload(np.log(weights + TINY))
        if term.fused:
            kernel = PairKernel.decaying(term.rate, PROFILE, log_weights)
            return Emitters(
                sources, kernel, law.K_r, partial(self.backend.pairs, sources), accepted
            )

        def pairs(targets: Points) -> Pairs:
            return FormulaParents(
                self.backend, sources, targets, term.bare.in_time, self._parent[owner]
            )

        return Emitters(sources, PairKernel(PROFILE, log_weights), law.K_r, pairs, accepted)

    def _unit_sums(self, term: RuptureAftershocks, gradient: bool, mixed: bool) -> TermSums:
        weights, every = self.weights(term), range(len(self.events))
        rows, names = self._rows(term, weights, every, gradient)
        if not gradient:
            return TermSums(rows[0, :], (), None)
        total, slopes = rows[0, :] + TINY, {}
        for name, z in self._slopes(term).items():
            shift = (float(z.std()) or 1.0) - float(z.min())  # weights must be positive
            weighted = self._rows(term, weights * (z + shift), every, False)[0][0, :]
            slopes[name] = (weighted - shift * rows[0, :]) / total
        own = TermSums(rows[0, :], names, rows[1:, :] / total).log_gradient
        return TermSums.of(self.space.xp, rows[0, :], _without_beta(own | slopes))

    def _rows(
        self, term: RuptureAftershocks, weights: Host, ruptures: range, gradient: bool
    ) -> tuple[Array, Any]:
        """These ruptures' sum, then its derivatives, if they were asked for, by these names."""
        if not term.fused:
            parts = (float(weights[j]) * self._by_formula(term, j, gradient) for j in ruptures)
            return sum(parts), [*term.rate_names, *_SHAPES * term.located]
        if term.located:
            return self._outlines.sums(_kernel(term), weights, ruptures), OutlineKernel._fields
        chosen, (names, matrix) = slice(ruptures.start, ruptures.stop), term.gradient_coefficients
        pairs = self.backend.pairs(Points.in_time(self.points.t[chosen]), self.targets)
        kernel = PairKernel.decaying(
            term.rate, Profile(), self.space.upload(np.log(weights[chosen]))
        )
        rows = pairs.sums(kernel, matrix if gradient else NO_GRADIENT)
        return self.space.xp.concat([rows[:1, :], rows[1:, :] * rows[0, :]]), names

    def _by_formula(self, term: RuptureAftershocks, j: int, gradient: bool) -> Array:
        xp, lag = self.space.xp, self.space.upload(self.targets.t - self.catalog.t[self.events[j]])
        parent = self._parent[j : j + 1]._map(self.space.upload)
        with np.errstate(all="ignore"):
            rates = term.bare.rate_rows(xp, xp.where(lag > 0, lag, 1.0), parent, gradient)
        rows = xp.stack(rates) * xp.astype(lag > 0, xp.float64)
        if not term.located:
            return rows
        shape = self._outlines.sums(_kernel(term), np.ones(len(self.events)), range(j, j + 1))
        return xp.concat([rows * shape[0, :], shape[-len(_SHAPES) :, :] * rows[0, :]])

    def _unit_integral(self, term: RuptureAftershocks, gradient: bool) -> Integral:
        value, slopes = self.expected(term)
        return Integral(
            float(value.sum()), {name: float(row.sum()) for name, row in slopes.items()}
        )

    def _widths(self, law: Ruptures) -> Host:
        return np.where(self._rank, law.h, law.s * self.points.length[self._owner])

    def _masses(self, term: RuptureAftershocks) -> Host:
        """Per epoch: the kernel's mass in the region, and its derivatives by h, a and s."""

        def compute() -> Host:
            known = self.carried.get("moments", None, list[Host]) if self.carried else []
            old = known[0] if known else np.empty((3, 0))
            columns = *self.points[2:4], self._widths(law) ** -2.0
            if old.shape[1] == len(self._rank):
                return old
            x, y, sharpness = self.space.upload_rows(*(a[old.shape[1] :] for a in columns))
            region = self.catalog.plane_region if term.located else None
            new = self.backend.region_moments(PROFILE, x, y, sharpness, region)
            moments = np.hstack([old, self.space.download(new)])
            known[:] = [moments[:, : self.points.first[_finished(self.catalog, self.events)]]]
            return moments

        law, heads = term.law, self.points.first[self._owner]
        mass, share, _ = self._integrals.get("points", (law.h, law.s), compute)
        by_log_width = 4 * share - 2 * mass
        outline, outline_slope = (np.cumsum(a) - np.cumsum(a)[heads] for a in (mass, by_log_width))
        parts = law.a + self._rank
        whole = (law.a * mass[heads] + outline) / parts
        slopes = [outline_slope / law.h, mass[heads] - whole, law.a * by_log_width[heads] / law.s]
        return np.array([whole, *(slope / parts for slope in slopes)])

    def _epoch_exposures(self, unit: DecayingAftershocks) -> Host:
        """`Exposure.of_few`, shared out among each rupture's epochs."""
        joined, first = self.points.t, self.points.first
        spans = np.array([joined[first[self._owner]], joined, np.append(joined[1:], 0.0)])
        seen = spans[2] > self.exposure.start
        rows = np.zeros((1 + len(unit.rate_names), len(joined)))
        if seen.any():
            rows[:, seen] = self.exposure.between(
                unit, self._parent[self._owner[seen]], *spans[:, seen]
            )
        epochs, lags, weights = self._missed(unit.onset)
        for row, rates in zip(
            rows, unit.rate_rows(np, lags, self._parent[self._owner[epochs]], True), strict=True
        ):
            row -= np.bincount(epochs, (weights * rates).sum(axis=0), len(row))
        # The last epoch has whatever the others leave.
        rows[:, self._last] = 0.0
        whole = self.exposure.of_few(unit, self.events, self._parent)
        rows[:, self._last] = whole - np.add.reduceat(rows, first[:-1], axis=1)
        return rows

    def _missed(self, onset: float) -> tuple[Host, Host, Host]:
        """`Exposure.missed` while outlines grow: epochs, with two lags and weights for each. One
        such pair stands for all the times in a narrow bin of log(lag + c)."""
        (times, weights), c = self.exposure.missed(onset), rule_onset(onset)

        def condensed(found: tuple[int, slice, Host]) -> tuple[Host, Host, Host]:
            j, growing, epoch = found
            lag = times[growing] - self.points.t[self.points.first[j]]
            bins = np.floor(np.log(lag + c) / _BIN) + epoch
            begins = np.flatnonzero(np.diff(bins, prepend=-math.inf))
            return epoch[begins], *two_point_rules(lag, weights[growing], begins)

        def build() -> tuple[Host, Host, Host]:
            growing = self._growing(times, times.min(initial=math.inf))
            parts = self.backend.map(condensed, [own for own in growing if len(own[2])])
            none = np.empty(0, int), np.empty((2, 0)), np.empty((2, 0))
            epochs, lags, shares = map(np.hstack, zip(none, *parts, strict=True))
            return epochs, lags, shares

        return self._rules.get("missed", Same(times), build)

    def _growing(self, times: Host, since: float = -math.inf) -> Iterator[tuple[int, slice, Host]]:
        """For each outline that grows after `since`: the times before it is whole, and epochs."""
        joined, first = self.points.t, self.points.first
        growing = (self._last > first[:-1]) & (joined[self._last] >= since)
        for j in np.flatnonzero(growing).tolist():
            ends = np.searchsorted(times, joined[first[j] : first[j + 1]], side="right")
            epoch = np.repeat(np.arange(first[j], self._last[j]), np.diff(ends))
            yield j, slice(int(ends[0]), int(ends[-1])), epoch
