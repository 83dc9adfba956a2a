"""The aftershocks that past ruptures still have in a forecast."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PAST_RUPTURE, Events, OutlinePoints
from retas_gpu.backends.portable import philox
from retas_gpu.model.model import Model
from retas_gpu.model.ruptures import RuptureAftershocks
from retas_gpu.tasks.simulation.cascade import Cascade
from retas_gpu.tasks.simulation.legacy import Legacy, Past
from retas_gpu.tasks.simulation.productivity import Productivity, sample_productivity
from retas_gpu.tasks.simulation.ruptures import RuptureOffspring

_VALUES_AT_ONCE = 2**20
_RUPTURES_PURPOSE = 3
_LARGEST_MEAN = 1e12


def past_outlines(
    past: Past, model: Model, number: int, seed: int
) -> tuple[OutlinePoints | None, tuple[Host, Any], Productivity | None]:
    """`Legacy.outlines` and `Legacy.sequences`, and the law of the sequences' productivity."""
    likelihood, term = past.likelihood, model.terms[number]
    assert isinstance(term, RuptureAftershocks)
    if not (evaluator := likelihood.triggering.evaluator(number, term)):
        return None, (np.empty(0, np.int64), 1.0), None
    outlines = evaluator.points._replace(t=evaluator.points.t - likelihood.catalog.end)
    if not term.law.k:
        return outlines, (evaluator.events, 1.0), None
    productivity = sample_productivity(likelihood, evaluator, model, term, past.phi(), seed)
    return outlines, (evaluator.events, productivity.mean), productivity


class RuptureLegacy(Legacy):
    @property
    def direct_aftershocks(self) -> float:
        catalog, _, count = self._broods
        return float(np.median(np.bincount(catalog, count))) if len(count) else 0.0

    def founders(self, cascade: Cascade, catalogs: range) -> Events | None:
        offspring, upload = cascade.offspring[self._number], cascade.space.upload
        assert isinstance(offspring, RuptureOffspring)
        if not len(self._events):
            return None
        low, high = np.searchsorted(self._broods[0], [catalogs.start, catalogs.stop])
        catalog, rupture, count = (column[low:high] for column in self._broods)
        roots = catalog.astype(np.uint64)
        stream = philox.words(np, self._seed, roots, rupture.astype(np.uint64), philox.BROOD)[0]
        parents = self._parents(cascade, self._events[rupture], stream, roots)
        counts = cascade.within_limit(parents, upload(count, "int64"), counted=False)
        return offspring.children(cascade, parents, counts, upload(PAST_RUPTURE - rupture, "int64"))

    def _prepare(self, past: Past) -> None:
        found = past_outlines(past, self._parameters.model, self._number, self._seed)
        self.outlines, self.sequences, productivity = found
        self._events = found[1][0]
        self._broods = self._drawn_broods(past.n if self.outlines else 0, productivity)

    def _drawn_broods(self, n: int, productivity: Productivity | None) -> tuple[Host, Host, Host]:
        """Catalog, rupture and number of children, wherever that is not 0."""
        rng = np.random.default_rng([self._seed, _RUPTURES_PURPOSE])
        parts = [(np.empty(0, np.int64),) * 3]
        step, t, m = (
            _VALUES_AT_ONCE // (len(self._events) + 1) + 1,
            self._t[self._events],
            self._m[self._events],
        )
        for start in range(0, n, step):
            catalogs = range(start, min(start + step, n))
            parameters = self._parameters[catalogs]
            own = np.arange(start, start + len(parameters))[:, None]
            mean = parameters.means(self._number, self._days, own, t, m)
            mean = mean * parameters.factors(own, self._centred[:, self._events])
            if productivity:
                shape, rate = productivity.posterior(parameters.values, catalogs)
                odds = np.minimum(mean / rate, _LARGEST_MEAN / (shape + 1))
                counts = rng.negative_binomial(shape, 1 / (1 + odds))
            else:
                counts = rng.poisson(np.minimum(mean, _LARGEST_MEAN), (len(catalogs), len(t)))
            row, rupture = np.nonzero(counts)
            parts.append((row + start, rupture, counts[row, rupture]))
        catalog, rupture, count = map(np.concatenate, zip(*parts, strict=True))
        return catalog, rupture, count
