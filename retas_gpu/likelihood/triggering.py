"""The triggering sums φ_i and their integral Φ, as the sum of a model's terms."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood import plan
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.regional import Named
from retas_gpu.likelihood.terms.covariates import CovariateEvaluator
from retas_gpu.likelihood.terms.evaluator import Evaluator, Integral, TermSums
from retas_gpu.likelihood.terms.formulas import FormulaEvaluator
from retas_gpu.likelihood.terms.fused import FusedEvaluator
from retas_gpu.likelihood.terms.ruptures import RuptureEvaluator
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.model import Model
from retas_gpu.workspace import Workspace

_EVALUATORS: dict[str, type[Evaluator]] = {
    plan.FUSED: FusedEvaluator,
    plan.FORMULAS: FormulaEvaluator,
    plan.OUTLINES: RuptureEvaluator,
}


@dataclass(frozen=True)
class TriggerSums:
    """φ_i at every target, and a row of d log φ_i for each of `Model.trigger_names`, or None."""

    phi: Array
    log_gradient: Array


class Triggering:
    def __init__(
        self,
        backend: Backend,
        catalog: Catalog,
        exposure: Exposure,
        targets: Host,
        carried: Workspace | None = None,
    ) -> None:
        self.backend, self.exposure = backend, exposure
        self._setting = backend, catalog, exposure, targets, carried
        self._evaluators = Workspace()

    def terms(self, model: Model) -> list[tuple[Any, Any]]:
        """Each `Evaluator` with its term, but for those that add nothing to this catalog."""
        found = ((self.evaluator(number, term), term) for number, term in enumerate(model.terms))
        return [(evaluator, term) for evaluator, term in found if evaluator]

    def evaluator(self, number: int, term: Aftershocks) -> Any:
        kind = _EVALUATORS[plan.method_of(term)]
        if kind is FusedEvaluator and term.covariates.columns:
            kind = CovariateEvaluator
        return self._evaluators.get(number, term.layout, partial(kind.of, term, *self._setting))

    def forget_results(self) -> None:
        for evaluator in filter(None, self._evaluators.results()):
            evaluator.forget_results()

    def grouped(
        self, model: Model, allowed: Array, wanted: Array = None, sampled: Array = None
    ) -> "Triggering":
        """A copy whose sums are those of `Pairs.grouped`, and for formulas, those of
        `FormulaPairs.sampled` with what is `sampled` allowed."""
        view = copy.copy(self)
        view._evaluators = Workspace()
        for number, (evaluator, term) in enumerate(self.terms(model)):
            make = partial(evaluator.grouped, term, allowed, wanted)
            if sampled is not None and isinstance(evaluator, FormulaEvaluator):
                make = partial(evaluator.sampled, term, sampled, wanted)
            view._evaluators.get(number, term.layout, make)
        return view

    def samples(self, model: Model, whole: "Triggering") -> bool:
        """Whether this copy of `whole` leaves out any of a formula's pairs."""
        both = zip(self.terms(model), whole.terms(model), strict=True)
        return any(isinstance(a, FormulaEvaluator) and a is not b for (a, _), (b, _) in both)

    def sums(
        self,
        model: Model,
        gradient: bool = True,
        mixed: bool = False,
        first: TermSums | None = None,
    ) -> TriggerSums:
        """`first` are the first term's sums, if those are known."""
        xp, terms = self.backend.space.xp, self.terms(model)
        others = [evaluator.sums(term, gradient, mixed) for evaluator, term in terms[1:]]
        first = first or terms[0][0].sums(terms[0][1], gradient, mixed)
        phi = sum((part.phi for part in others), first.phi)
        if not gradient:
            return TriggerSums(phi, None)
        if others:
            rows = _mixed_slopes([first, *others], [term for _, term in terms], phi + TINY)
        else:
            factors = terms[0][1].factor.items()
            rows = {name: xp.full_like(phi, 1 / k) for name, k in factors} | first.log_gradient
        # A term that adds nothing to this catalog says nothing of its parameters.
        found = [rows[n] if n in rows else xp.zeros_like(phi) for n in model.trigger_names]
        return TriggerSums(phi, xp.stack(found) if found else xp.stack([phi])[:0, :])

    def integral(self, model: Model, gradient: bool = True) -> Integral:
        parts = [evaluator.integral(term, gradient) for evaluator, term in self.terms(model)]
        slopes = {
            name: sum(part.gradient.get(name, 0.0) for part in parts)
            for name in model.trigger_names
        }
        return Integral(sum(part.value for part in parts), slopes)

    def regional(self, model: Model, times: Host) -> Host:
        """As `Evaluator.regional`: of all aftershocks, recorded or not."""
        return np.asarray(sum(own.regional(term, times) for own, term in self.terms(model)))

    def stepwise(self, model: Model, times: Host, gradient: bool, scales: Host | None) -> Named:
        """As `Evaluator.stepwise`."""
        names = model.trigger_names * gradient
        total = np.zeros((1 + len(names), 2, len(times)))
        for evaluator, term in self.terms(model):
            own, rows = evaluator.stepwise(term, times, gradient, scales)
            total[[0, *(1 + names.index(name) for name in own)]] += rows
        return Named(names, total)


def _mixed_slopes(parts: list[TermSums], terms: list[Any], total: Array) -> dict[str, Array]:
    """Each term's derivatives count by its share of the total."""
    rows: dict[str, Array] = {}
    for part, term in zip(parts, terms, strict=True):
        share = part.phi / total
        own = {name: share * (1 / factor) for name, factor in term.factor.items()}
        for name, row in (own | part._replace(slopes=part.slopes * share).log_gradient).items():
            rows[name] = rows[name] + row if name in rows else row
    return rows
