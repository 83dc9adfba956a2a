"""The aftershocks that past ruptures still have in a forecast."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PAST_RUPTURE, Events, OutlinePoints
from retas_gpu.backends.portable import philox
from retas_gpu.likelihood.recent import Recent
from retas_gpu.model.ruptures import RuptureAftershocks
from retas_gpu.tasks.simulation.cascade import Cascade
from retas_gpu.tasks.simulation.legacy import Legacy
from retas_gpu.tasks.simulation.productivity import Productivity, sample_productivity
from retas_gpu.tasks.simulation.ruptures import RuptureOffspring

_VALUES_AT_ONCE = 2**20
_RUPTURES_PURPOSE = 3
_LARGEST_MEAN = 1e12


def past_outlines(
    past: Recent, number: int, seed: int
) -> tuple[OutlinePoints | None, tuple[Host, Any], Productivity | None]:
    """`Legacy.outlines` and `Legacy.sequences`, and the law of the sequences' productivity."""
    term = past.model.terms[number]
    assert isinstance(term, RuptureAftershocks)
    if not (evaluator := past.triggering.evaluator(number, term)):
        return None, (np.empty(0, np.int64), 1.0), None
    outlines = evaluator.points._replace(t=evaluator.points.t - past.catalog.end)
    if not term.law.k:
        return outlines, (evaluator.events, 1.0), None
    productivity = sample_productivity(evaluator, term, past.parts(number) * past.per_rate(), seed)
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
        labels, parent = (
            upload(PAST_RUPTURE - rupture, "int64"),
            self._parent[self._events[rupture]],
        )
        return offspring.children(cascade, parents, counts, labels, parent)

    def _prepare(self, past: Recent, n: int) -> None:
        found = past_outlines(past, self._number, self._seed)
        self.outlines, self.sequences, productivity = found
        self._events = found[1][0]
        self._broods = self._drawn_broods(n if self.outlines else 0, productivity)

    def _drawn_broods(self, n: int, productivity: Productivity | None) -> tuple[Host, Host, Host]:
        """Catalog, rupture and number of children, wherever that is not 0.

        With a gamma productivity it is negative binomial, which is a process of clusters of
        logarithmic size. In most pairs the first comes too late, as a bound shows at little cost.
        """
        # With a stream for each law, a continuation is the same however many follow it.
        waits, sizes, means, later = np.random.default_rng([self._seed, _RUPTURES_PURPOSE]).spawn(4)
        parameters, events, parts = self._parameters, self._events, [(np.empty(0, np.int64),) * 3]
        t, parent = self._t[events], self._parent[events]
        bounds = parameters.highest_means(self._number, self._days, t, parent)
        bounds = bounds * productivity.highest_mean(parameters) if productivity else bounds
        step = _VALUES_AT_ONCE // (len(events) + 1) + 1
        for start in range(0, n, step):
            arrivals = waits.standard_exponential((min(step, n - start), len(events)))
            row, j = np.nonzero(arrivals < bounds)
            catalog, first = row + start, arrivals[row, j]
            mean = parameters.means(self._number, self._days, catalog, t[j], parent[j])
            mean = np.minimum(mean, _LARGEST_MEAN)
            if productivity:
                shape, rate = productivity.posterior(parameters, catalog, j)
                odds = np.minimum(mean / rate, _LARGEST_MEAN / (shape + 1))
                some = first < shape * np.log1p(odds)
                odds, left = odds[some], shape[some] - first[some] / np.log1p(odds[some])
                counts = sizes.logseries(odds / (1 + odds)) + later.poisson(means.gamma(left, odds))
            else:
                some = first < mean
                counts = 1 + later.poisson((mean - first)[some])
            parts.append((catalog[some], j[some], counts))
        catalog, rupture, count = map(np.concatenate, zip(*parts, strict=True))
        return catalog, rupture, count
