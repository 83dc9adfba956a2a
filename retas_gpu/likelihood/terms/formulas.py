"""Any term, through its parts' own formulas. It visits every pair, on any back end."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, PairKernel
from retas_gpu.backends.portable.cubature import polygon_masses
from retas_gpu.backends.portable.formula_pairs import Tile, WeightedPairs, formula_sums
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.likelihood.terms.evaluator import (
    Emitters,
    Evaluator,
    Integral,
    TermSums,
    mass_gradient,
)
from retas_gpu.model.aftershocks import Aftershocks, times
from retas_gpu.model.kernels import FusedKernel
from retas_gpu.model.profile import POWER_LAW, Profile

# Its tail is so heavy that it proposes whatever a kernel of about its width can give.
_PROPOSAL = Profile(POWER_LAW, 1.0, 1.0, q=1.4, dimensions=2)


class FormulaEvaluator(Evaluator):
    def regional(self, term: Aftershocks, times: Host) -> Host:
        shares = self._masses(term, False)[0, :] * self.factors(term)
        return self._elapsed(term, self.sources, shares, times)

    def emitters(self, term: Aftershocks) -> Emitters:
        log_rate = self._log_rates(term)
        sources = replace(self.sources, stretch=term.kernel.frames.widths(self._m))
        return Emitters(sources, PairKernel(_PROPOSAL), 1.0, log_factor=log_rate, own_density=True)

    def parent_pairs(self, term: Aftershocks) -> tuple[Pairs, PairKernel, float]:
        pairs = WeightedPairs(self.backend, self.sources, self.targets, self._log_terms(term))
        return pairs, PairKernel(Profile()), 1.0

    @property
    def _m(self) -> Host:
        return self.catalog.m - self.catalog.mc

    def _log_rates(self, term: Aftershocks) -> Callable[[Tile], Array]:
        log_factors = self.log_factors(term)

        def of(tile: Tile) -> Array:
            log_rate = term.log_rate(tile.xp, tile.lag, tile.m)
            return log_rate + log_factors[tile.seen] if self.covariates else log_rate

        return of

    def _log_terms(self, term: Aftershocks) -> Callable[[Tile], Array]:
        log_rates = self._log_rates(term)
        return lambda t: log_rates(t) + term.kernel.log_density(t.xp, t.dx, t.dy, t.m)

    def _unit_sums(self, term: Aftershocks, gradient: bool, mixed: bool) -> TermSums:
        xp, unit = self.space.xp, term.unit
        names = [name for name in unit.params if gradient and name not in unit.factor]
        columns = {name: self.space.upload(z) for name, z in self.covariates.items()}
        log_terms = self._log_terms(unit)

        def formula(tile: Tile) -> Iterator[Array]:
            yield (value := xp.exp(log_terms(tile)))
            if names:
                of_rate = unit.log_rate_gradient(xp, tile.lag, tile.m)
                of_rate |= {name: z[tile.seen] for name, z in columns.items()}
                of_place = unit.kernel.gradient_of("log_density", xp, tile.dx, tile.dy, tile.m)
            for name in names:
                slopes = [part[name] for part in (of_rate, of_place) if name in part]
                yield times(xp, value, sum(slopes[1:], slopes[0]))

        rows = formula_sums(self.backend, self.pairs, formula, 1 + len(names))
        return TermSums(rows[0, :], names, rows[1:, :] / (rows[0, :] + TINY))

    def _unit_integral(self, term: Aftershocks, gradient: bool) -> Integral:
        in_time, masses = self.exposure.of(term.unit, gradient), self._masses(term, gradient)
        in_time = in_time * self.factors(term)
        products = self.space.download(in_time @ masses.mT).tolist()
        slopes = dict.fromkeys(term.params, 0.0) | self._by_covariates(in_time[0, :] * masses[0, :])
        for name, row in zip(term.rate_names, products[1:], strict=False):
            slopes[name] += row[0]
        for name, slope in zip(term.kernel.params, products[0][1:], strict=False):
            slopes[name] += slope
        return Integral(products[0][0], slopes)

    def _masses(self, term: Aftershocks, gradient: bool) -> Array:
        """Each event's kernel's mass in the region, and if asked, its derivatives."""
        xp, kernel, region = self.space.xp, term.kernel, self.catalog.plane_region
        names = list(kernel.params) if gradient else []

        def density(dx: Array, dy: Array, m: Array) -> tuple[Array, Iterable[Array]]:
            slopes = term.kernel.gradient_of("log_density", xp, dx, dy, m) if names else {}
            return kernel.log_density(xp, dx, dy, m), [slopes[name] for name in names]

        def compute() -> Array:
            if isinstance(kernel, FusedKernel) and kernel.FUSED:
                one, s0, s1 = xp.unstack(self._region_moments(term))
                slopes = mass_gradient(kernel, one, s0, s1, self.pairs.m)
                return xp.stack([one, *(slopes[name] for name in names)])
            if region is None:
                return self.space.upload(np.ones((1, len(self.sources))))
            places = self.sources.x, self.sources.y, self._m, kernel.frames
            return self.space.upload(polygon_masses(self.backend, density, region.ring, *places))

        return self._integrals.get("masses", kernel.key, compute, gradient)
