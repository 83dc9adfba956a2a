"""Any term, through its parts' own formulas, which the back end may compile and sample."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from retas_gpu.arrays import Array, Namespace
from retas_gpu.backends.contracts import TINY, PairKernel, Parents, Points
from retas_gpu.backends.portable.formula_pairs import FormulaPairs, Guide
from retas_gpu.backends.portable.formula_sums import BATCH
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.likelihood.regional import Named
from retas_gpu.likelihood.stepwise import stepwise
from retas_gpu.likelihood.terms.evaluator import Emitters, Evaluator, Integral, Sources, TermSums
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.formula import Formula, Piece, sum_of
from retas_gpu.model.parent import Parent
from retas_gpu.model.profile import FLAT, POWER_LAW, Profile
from retas_gpu.workspace import Workspace

# Its tail is so heavy that it proposes whatever a kernel of about its width can give.
_PROPOSAL = Profile(POWER_LAW, 1.0, 1.0, q=1.4, dimensions=2)
# So many of a target's last sources give a first idea of its sum.
LATEST = 256
_SHORTEST_ONSET, _GUIDING_LAGS = 1e-5, 5
# When parents are drawn, a source that has this share of the sum is sure to be a candidate.
# An event's draws share those candidates, so ranks among fewer would not be uniform.
_SURE_PARENT = 3e-3
# The proposal's tail is heavier than a guide's, which is therefore wider.
_MERIDIAN_WIDTHS = 5.0


class FormulaEvaluator(Evaluator):
    MIXED = True

    @cached_property
    def formula_pairs(self) -> FormulaPairs:
        return self.backend.formula_pairs(*(self._located(a) for a in (self.sources, self.targets)))

    def sampled(self, term: Aftershocks, allowed: Array, wanted: Array = None) -> Self:
        """As `FormulaPairs.sampled`; itself, where a sample would save too little."""
        allowed = self.space.download(allowed) / (math.prod(term.factor.values()) or 1.0)
        marks = None if wanted is None else self.space.download(wanted)
        pairs = self.formula_pairs.sampled(self._guide(term), allowed, marks)
        if pairs is self.formula_pairs:
            return self
        view = copy.copy(self)
        view._sums, view.formula_pairs = Workspace(), pairs
        return view

    def of_latest(self, term: Aftershocks) -> Array:
        """A lower bound on the sums."""
        pairs = FormulaPairs(self.backend, self.sources, self.targets, LATEST)
        return math.prod(term.factor.values()) * pairs.sums(term.formula, self.parent, False)[0, :]

    def regional_sources(self, term: Any) -> Sources:
        rates, m = self._regional_rates(term, True), self.parent.m
        weights, *slopes = rates.weights.rows * term.boost(np, m)
        gradient = {"K": weights / (term.decay.K or 1.0), "delta": weights * m}
        gradient |= zip(rates.weights.names, slopes, strict=True)
        return Sources(np.arange(len(m)), np.zeros(len(m)), weights, gradient)

    def emitters(self, term: Aftershocks) -> Emitters:
        sources = replace(self.sources, stretch=term.frames.widths(self.parent.m))

        def pairs(targets: Points) -> Pairs:
            guide = self._guide(term, in_space=False)
            return FormulaParents(self.backend, sources, targets, term.in_time, self.parent, guide)

        factor = math.prod(term.factor.values())
        return Emitters(sources, PairKernel(_PROPOSAL), factor, pairs, own_density=True)

    def parent_pairs(self, *terms: Aftershocks) -> tuple[Pairs, PairKernel, float]:
        """Of this term, together with any others that every event has."""
        factors = [math.prod(term.factor.values()) for term in terms]
        guides = [self._guide(term) for term in terms]
        guide = guides[0]._replace(weights=np.array(factors) @ [own.weights for own in guides])
        logs = [math.log(factor + TINY) for factor in factors]
        formula = sum_of([term.formula for term in terms], logs)
        points = self.formula_pairs.sources, self.formula_pairs.targets
        pairs = FormulaParents(self.backend, *points, formula, self.parent, guide, in_space=True)
        return pairs, PairKernel(Profile()), 1.0

    def _located(self, points: Points) -> Points:
        return points if self.has_places else Points.in_time(points.t)

    def _guide(self, term: Aftershocks, in_space: bool = True) -> Guide:
        onset = max(2 * term.onset, _SHORTEST_ONSET)
        lags = np.geomspace(onset, max(self.catalog.end / 2, onset), _GUIDING_LAGS)[:, None]
        with np.errstate(all="ignore"):
            logs = term.in_time.rows(np, self.parent, False, lag=lags)[0] + 0 * self.parent.m
            weights = np.mean(np.exp(logs) * (lags + onset), axis=0)
        if not (in_space and term.has_places):
            return Guide(weights, onset, 1.0)
        widths = term.frames.widths(self.parent.m)
        return Guide(weights * widths / (2 * math.pi), onset, float(np.median(widths)))

    def _unit_sums(self, term: Aftershocks, gradient: bool, mixed: bool) -> TermSums:
        formula = term.formula
        rows = self.formula_pairs.sums(formula, self.parent, gradient, mixed)
        return TermSums(rows[0, :], formula.names * gradient, rows[1:, :] / (rows[0, :] + TINY))

    def _unit_integral(self, term: Aftershocks, gradient: bool) -> Integral:
        unit, t = term.unit, self.catalog.t
        rates, every = self._regional_rates(unit, gradient), np.arange(len(t))
        if unit.rate.FUSED and not unit.kernel._spreads:
            in_time = self.space.download(self.exposure.of(unit, gradient))
            totals = rates.weighted(every, Named(unit.rate_names * gradient, in_time)).sum(axis=1)
        else:
            stretches = self.exposure.overlaps(t, t, self.catalog.end)
            totals = sum(w * rates.integral(every, *own).sum(axis=1) for w, *own in stretches)
            nodes, weights = self.exposure.missed(unit.regional_onset)
            if len(nodes):
                totals -= stepwise(rates, 1 + len(rates.names), t, 0 * t, nodes, False)[0] @ weights
        return Integral(float(totals[0]), dict(zip(rates.names, totals[1:].tolist(), strict=True)))


@dataclass(frozen=True)
class _Weighing:
    """A `PairKernel` that ignores the lag, as a part."""

    profile: Profile

    NAME, PARAMETERS, FUSED = "the proposal", (), True

    def log_value(self, xp: Namespace, dx: Array, dy: Array, parent: Parent) -> Array:
        profile, sharpness = self.profile, parent["kernel's sharpness"]
        if profile.kind == FLAT:
            return parent["kernel's log"]
        zx, zy = dx * dx * (profile.ax * sharpness), dy * dy * (profile.ay * sharpness)
        return parent["kernel's log"] + profile.terms(xp, zx, zy)[0]


class FormulaParents(Pairs):
    """Pairs whose `parents` are drawn by a kernel's terms times a formula. Unless that is
    `in_space`, the guide is of times alone, and on a meridian, of x too."""

    def __init__(
        self,
        backend: Any,
        sources: Points,
        targets: Points,
        formula: Formula,
        parent: Parent,
        guide: Guide | None = None,
        in_space: bool = False,
    ) -> None:
        super().__init__(backend.space, sources, targets)
        self._pairs = backend.formula_pairs(sources, targets)
        self._formula, self._parent, self._guide, self._in_space = formula, parent, guide, in_space

    def parents(self, kernel: PairKernel, uniforms: Array, largest: bool = True) -> Parents:
        found = self._pairs.parents(*self._times(kernel), self.space.download(uniforms), largest)
        return Parents(*(self.space.upload(a, a.dtype.name) for a in found))

    def sampled(self, kernel: PairKernel, scale: Array = None) -> "FormulaParents":
        """The candidates are a sample. `scale` is the sums, or less."""
        if self._guide is None:
            return self
        (formula, parent), pairs, guide = self._times(kernel), self._pairs, self._guide
        if scale is None:
            latest = FormulaPairs(pairs.backend, self.sources, self.targets, LATEST)
            scale = latest.sums(formula, parent, False)[0, :]
        view, scale = copy.copy(self), self.space.download(scale)
        if self._in_space:
            view._pairs = pairs.sampled(guide, _SURE_PARENT * scale)
            return view
        seen = [Points.in_time(points.t) for points in (self.sources, self.targets)]
        # In time alone the targets of a batch want the same sources, and each would count for all.
        allowed = BATCH * _SURE_PARENT * scale
        if kernel.profile.kind != FLAT:
            assert self.sources.stretch is not None
            seen = [replace(seen[0], x=self.sources.x), replace(seen[1], x=self.targets.x)]
            width = _MERIDIAN_WIDTHS * float(np.median(self.sources.stretch))
            guide = Guide(guide.weights * width**2 / 2, guide.onset, width)
            allowed = _SURE_PARENT * scale
        view._pairs = copy.copy(pairs.backend.formula_pairs(*seen).sampled(guide, allowed))
        view._pairs.sources, view._pairs.targets = self.sources, self.targets
        return view

    def _times(self, kernel: PairKernel) -> tuple[Formula, Parent]:
        logs, sharpness = map(self.space.download, self.source_terms(kernel))
        if kernel.profile.kind == FLAT:
            logs = self.space.download(self.log_weights(kernel))
        columns = vars(self._parent) | {"kernel's log": logs, "kernel's sharpness": sharpness}
        weighing = Piece(_Weighing(kernel.profile), "log_value", ("dx", "dy", "parent"))
        return self._formula * Formula((weighing,)), Parent(columns)
