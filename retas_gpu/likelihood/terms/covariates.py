"""A fused term whose productivity has covariates.

The back ends sum no moments of those. But a derivative by a slope is itself a sum, in which each
source also weighs by its covariate. Weights must be positive, so that is shifted first.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, PairKernel
from retas_gpu.likelihood.density import NO_GRADIENT
from retas_gpu.likelihood.terms.evaluator import TermSums
from retas_gpu.likelihood.terms.fused import FusedEvaluator
from retas_gpu.model.aftershocks import DecayingAftershocks
from retas_gpu.workspace import Workspace


class CovariateEvaluator(FusedEvaluator):
    _allowed: tuple[Array, Array] | None = None

    def grouped(self, term: DecayingAftershocks, allowed: Array, wanted: Array = None) -> Self:
        """Groups hold their sources' weights, so each sum makes its own."""
        view = copy.copy(self)
        view._sums, view._allowed = Workspace(), (allowed / (term.decay.K or 1.0), wanted)
        return view

    def sums_with_hessian(self, term: DecayingAftershocks, mixed: bool) -> tuple[TermSums, Array]:
        """The covariates' slopes follow the other parameters."""
        sums, hessian = super().sums_with_hessian(term, mixed)
        (names, matrix), total = term.gradient_coefficients, sums.phi / term.decay.K + TINY
        xp, pairs = self.space.xp, combinations_with_replacement(names, 2)
        second = {pair: hessian[k, :] for k, pair in enumerate(pairs)}
        slopes, shifts = sums.log_gradient, self._shifts
        for own, shift in shifts.items():
            rows = self._weighted(term, [own], matrix, mixed)
            mean = rows[0, :] / total
            slopes[own] = xp.where(total > TINY, mean - shift, 0.0)
            for k, name in enumerate(names):
                second[name, own] = mean * rows[k + 1, :] - shift * slopes[name]
        for a, b in combinations_with_replacement(shifts, 2):
            mean = self._weighted(term, [a, b], NO_GRADIENT, mixed)[0, :] / total
            second[a, b] = mean - shifts[a] * (slopes[b] + shifts[b]) - shifts[b] * slopes[a]
        ordered = [second[pair] for pair in combinations_with_replacement(slopes, 2)]
        return TermSums.of(xp, sums.phi, slopes), xp.stack(ordered)

    @cached_property
    def _shifts(self) -> dict[str, float]:
        return {name: float((z.std() or 1.0) / 10 - z.min()) for name, z in self.covariates.items()}

    def _weighted(
        self, term: DecayingAftershocks, names: Sequence[str], coefficients: Host, mixed: bool
    ) -> Array:
        """`_rows` with these shifted covariates as further weights."""
        weights = np.prod([self.covariates[name] + self._shifts[name] for name in names], axis=0)
        kernel, usual = self.kernel(term), float(weights.mean())
        log_weight = kernel.log_weight + self.space.upload(np.log(weights / usual))
        rows = self._rows(replace(kernel, log_weight=log_weight), coefficients, mixed)
        return self.space.xp.concat([usual * rows[:1, :], rows[1:, :]])

    def _rows(self, kernel: PairKernel, coefficients: Host, mixed: bool) -> Array:
        pairs = self.pairs.grouped(kernel, *self._allowed) if self._allowed else self.pairs
        return pairs.sums(kernel, coefficients, mixed)

    def _unit_sums(self, term: DecayingAftershocks, gradient: bool, mixed: bool) -> TermSums:
        sums, slopes = super()._unit_sums(term, gradient, mixed), {}
        for name, shift in self._shifts.items() if gradient else ():
            weighted = self._weighted(term, [name], NO_GRADIENT, mixed)[0, :]
            slopes[name] = (weighted - shift * sums.phi) / (sums.phi + TINY)
        return TermSums.of(self.space.xp, sums.phi, sums.log_gradient | slopes)
