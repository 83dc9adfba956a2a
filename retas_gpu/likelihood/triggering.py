"""The triggering sums φ_i and their integral Φ, as the sum of a model's terms."""

import copy
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.memory import Memory, remembered
from retas_gpu.likelihood.terms.ordinary import OrdinaryTerm
from retas_gpu.likelihood.terms.ruptures import RuptureTerm, layout_of
from retas_gpu.likelihood.terms.term import Integral, Term, TermSums
from retas_gpu.model.model import Model


@dataclass(frozen=True)
class TriggerSums:
    """φ_i at every target, and a row of d log φ_i for each of `Model.trigger_names`."""

    phi: Array
    scores: Array


class Triggering:
    def __init__(
        self, backend: Backend, catalog: Catalog, exposure: Exposure, targets: Host
    ) -> None:
        self.backend, self.exposure = backend, exposure
        self._catalog, self._targets = catalog, targets
        self.ordinary = OrdinaryTerm(backend, catalog, exposure, targets)
        self._others: Memory = {}

    def ruptures(self, model: Model) -> RuptureTerm | None:
        def build() -> RuptureTerm | None:
            if not (model.ruptures and model.ruptures.includes(self._catalog.m).any()):
                return None
            return RuptureTerm(self.backend, self._catalog, self.exposure, self._targets, model)

        return remembered(self._others, "ruptures", model.ruptures and layout_of(model), build)

    def terms(self, model: Model) -> list[Term]:
        return [term for term in (self.ordinary, self.ruptures(model)) if term]

    def forget_results(self) -> None:
        for term in (self.ordinary, *(term for _, term in self._others.values() if term)):
            term.forget_results()

    def grouped(self, model: Model, allowed: Array) -> "Triggering":
        """A copy whose sums are those of `Pairs.grouped`."""
        view, ruptures = copy.copy(self), self.ruptures(model)
        view.ordinary, view._others = self.ordinary.grouped(model, allowed), {}
        if ruptures:
            view._others["ruptures"] = layout_of(model), ruptures.grouped(model, allowed)
        return view

    def sums(self, model: Model, scores: bool = True, mixed: bool = False) -> TriggerSums:
        return self._added(model, [term.sums(model, scores, mixed) for term in self.terms(model)])

    def with_ordinary(self, model: Model, ordinary: TermSums) -> TriggerSums:
        """The sums with their scores, where those of the ordinary term are known."""
        others = [term.sums(model, True, False) for term in self.terms(model)[1:]]
        return self._added(model, [ordinary, *others])

    def _added(self, model: Model, parts: list[TermSums]) -> TriggerSums:
        xp, (first, *others) = self.backend.space.xp, parts
        phi = sum((part.phi for part in others), first.phi)
        if not first.scores:
            return TriggerSums(phi, None)
        rows = {} if others else first.scores
        for part in parts if others else ():
            share = part.phi / (phi + TINY)
            for name, row in part.scores.items():
                rows[name] = rows[name] + share * row if name in rows else share * row
        # A catalog without ruptures says nothing of their parameters.
        found = [rows[n] if n in rows else xp.zeros_like(phi) for n in model.trigger_names]
        return TriggerSums(phi, xp.stack(found))

    def integral(self, model: Model) -> Integral:
        parts = [term.integral(model) for term in self.terms(model)]
        gradient = {
            name: sum(part.gradient.get(name, 0.0) for part in parts)
            for name in model.trigger_names
        }
        return Integral(sum(part.value for part in parts), gradient)

    def regional(self, model: Model, times: Host) -> Host:
        """As `Term.regional`: of all aftershocks, recorded or not."""
        return np.asarray(sum(term.regional(model, times) for term in self.terms(model)))
