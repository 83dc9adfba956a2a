"""The Omori law times a built-in kernel, through the back ends' own pair sums."""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Self

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, PairSums
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.likelihood.density import NO_GRADIENT
from retas_gpu.likelihood.regional import mass_gradient
from retas_gpu.likelihood.terms.evaluator import (
    Emitters,
    Evaluator,
    Integral,
    Sources,
    TermSums,
    elapsed,
)
from retas_gpu.model.aftershocks import DecayingAftershocks
from retas_gpu.model.moments import MOMENTS
from retas_gpu.workspace import Workspace

_ROWS = ("one", "s0", "s1", "m", "s0_m", "inverse_lag", "log_lag", "gap")
_AS_MOMENTS = [_ROWS.index(name) for name in MOMENTS]


class FusedEvaluator(Evaluator):
    FUSED = MIXED = True
    _groups: Callable[[], PairSums] | None = None

    def __init__(self, term: DecayingAftershocks, *setting: Any) -> None:
        super().__init__(term, *setting)
        # Every event's values, by the name of their slope.
        self.covariates = term.covariates.log_factor_gradient(np, self.parent)

    def log_factors(self, term: DecayingAftershocks) -> Array:
        """What the covariates add to the log of each event's productivity, or 0.0 without any."""

        def compute() -> Array:
            return self.space.upload(term.log_weights(self.parent)[0])

        key = term.productivity_key
        return self._integrals.get("covariates", key, compute) if self.covariates else 0.0

    def factors(self, term: DecayingAftershocks) -> Array:
        return self.space.xp.exp(self.log_factors(term)) if self.covariates else 1.0

    def kernel(self, term: Any) -> PairKernel:
        """For K = 1."""
        log_weight = self.log_factors(term)
        return PairKernel.decaying(term.rate, term.kernel.profile, log_weight, term.decay.delta)

    def sums_with_hessian(self, term: DecayingAftershocks, mixed: bool) -> tuple[TermSums, Array]:
        """The sums, and the rows of `hessian_coefficients`."""
        (names, first), second = term.gradient_coefficients, term.hessian_coefficients()
        first = np.pad(first, ((0, 0), (0, second.shape[1] - first.shape[1])))
        rows = self._rows(self.kernel(term), np.vstack([first, second]), mixed)
        slopes, hessian = rows[1 : 1 + len(names), :], rows[1 + len(names) :, :]
        return TermSums(term.decay.K * rows[0, :], names, slopes), hessian

    def grouped(self, term: DecayingAftershocks, allowed: Array, wanted: Array = None) -> Self:
        """The groups are made when a sum needs them, which a series may spare."""
        rule = self.kernel(term), allowed / (term.decay.K or 1.0), wanted
        view = copy.copy(self)
        view._sums, view._groups = Workspace(), cache(partial(self.pairs.grouped, *rule))
        return view

    def regional(self, term: DecayingAftershocks, times: Host) -> Host:
        shares = self._region_moments(term)[0, :] * self.factors(term)
        weights = shares * term.boost(self.space.xp, self.pairs.m)
        return elapsed(self.backend, self.sources, weights, term.rate, times)

    def regional_sources(self, term: DecayingAftershocks) -> Sources:
        rows = self._region_moments(term) * (
            term.boost(self.space.xp, self.pairs.m) * self.factors(term)
        )
        (one, s0, s1), m = self.space.download(rows), self.sources.m
        gradient = {"K": one / (term.decay.K or 1.0), "delta": one * m}
        gradient |= mass_gradient(term.kernel, one, s0, s1, m)
        gradient |= {name: one * z for name, z in self.covariates.items()}
        return Sources(np.arange(len(one)), np.zeros(len(one)), one, gradient)

    def emitters(self, term: DecayingAftershocks) -> Emitters:
        pairs = partial(self.backend.pairs, self.sources)
        return Emitters(self.sources, self.kernel(term), term.decay.K, pairs)

    def parent_pairs(self, term: DecayingAftershocks) -> tuple[Pairs, PairKernel, float]:
        return self.pairs, self.kernel(term), term.decay.K

    def _rows(self, kernel: PairKernel, coefficients: Host, mixed: bool) -> Array:
        return (self._groups() if self._groups else self.pairs).sums(kernel, coefficients, mixed)

    def _unit_sums(self, term: DecayingAftershocks, gradient: bool, mixed: bool) -> TermSums:
        names, matrix = term.gradient_coefficients if gradient else ([], NO_GRADIENT)
        rows = self._rows(self.kernel(term), matrix, mixed)
        return TermSums(rows[0, :], names, rows[1:, :])

    def _unit_integral(self, term: DecayingAftershocks, gradient: bool) -> Integral:
        xp, m, in_time = self.space.xp, self.pairs.m, self.exposure.moments(term.rate)
        in_region = self._region_moments(term) * xp.exp(term.decay.delta * m)
        if self.covariates:
            in_region = in_region * self.factors(term)
        shaped = in_region * in_time[0, :]
        rows = xp.concat([shaped, shaped[:2, :] * m, in_time[1:, :] * in_region[0, :]])
        moments = self.space.download(xp.sum(rows, axis=1))[_AS_MOMENTS]
        names, matrix = term.gradient_coefficients
        slopes = dict(zip(names, (matrix @ moments).tolist(), strict=True))
        parts = self.space.download(shaped[0, :]) if self.covariates else None
        slopes |= {name: float(parts @ z) for name, z in self.covariates.items()}
        return Integral(float(moments[0]), slopes)

    def _region_moments(self, term: DecayingAftershocks) -> Array:
        """As `Backend.region_moments`, for the kernel on each event."""

        def compute() -> Array:
            profile, (_, x, y) = term.kernel.profile, self.pairs.source_columns
            sharpness, region = self.pairs.sharpness(profile), self.catalog.plane_region
            return self.backend.region_moments(profile, x, y, sharpness, region)

        return self._integrals.get("region", term.kernel.key, compute)
