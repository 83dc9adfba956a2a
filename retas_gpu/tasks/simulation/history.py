"""What the past hands to a forecast: a renewal clock of uncertain age, and aftershocks to come."""

import numpy as np
from scipy.optimize import elementwise

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PAST_EVENT, PAST_RUPTURE, BranchingLaw, Events
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.portable.branching import mean_children
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.likelihood.terms.ruptures import RuptureTerm
from retas_gpu.model.renewal import Exponential, Renewal
from retas_gpu.tasks.simulation.cascade import Cascade
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.productivity import Productivity, sample_productivity

# Where each catalog has its own parameters, past events share a bound in cells of this size.
_MAGNITUDE_CELL, _LOG_AGE_CELL = 0.25, 0.5
_VALUES_AT_ONCE = 2**20
_RUPTURES_PURPOSE = 3
_LARGEST_MEAN = 1e12


class History:
    """The catalog is walked once, however many continuations follow. Time 0 is its end."""

    def __init__(
        self,
        likelihood: Likelihood,
        parameters: Parameters,
        days: float,
        n: int,
        seed: int,
        tolerance: float,
    ) -> None:
        catalog, model = likelihood.catalog, parameters.model
        self._parameters, self._days, self._seed = parameters, days, seed
        events = likelihood.triggering.ordinary.pairs.sources
        self._t, self._x, self._y = catalog.t - catalog.end, events.x, events.y
        self._m = catalog.m - catalog.mc
        ruptures, k = likelihood.triggering.ruptures(model), model.ruptures and model.ruptures.k
        poisson = isinstance(model.renewal, Exponential)
        phi = (
            None
            if poisson and not (ruptures and k)
            else sums_within(likelihood, model, tolerance)[0].phi
        )
        self._clock_ages, latest = np.zeros(1), np.ones(1)
        if not poisson:
            latest = likelihood.run_chain(model, phi, smooth=False)[0].latest
            self._clock_ages = likelihood.end - likelihood.state_times[-len(latest) :]
        self._clock_cumulative = np.cumsum(latest)
        self._cells, self._first = self._grouped_parents()

        self.ruptures = ruptures.events if ruptures else np.empty(0, np.int64)
        self.outlines = (
            ruptures.points._replace(t=ruptures.points.t - catalog.end) if ruptures else None
        )
        self.productivity = self._productivity(likelihood, ruptures, phi) if ruptures else None
        self._broods = self._rupture_broods(n)

    @property
    def direct_aftershocks(self) -> float:
        """About how many children the past has in a continuation."""
        model = self._parameters.model
        law = BranchingLaw(*Parameters.of(model).ordinary_laws(self._days).T)
        own = float(mean_children(np, law, self._t, self._m).sum())
        catalog, _, count = self._broods
        return own + (float(np.median(np.bincount(catalog, count))) if len(count) else 0.0)

    def founders(self, cascade: Cascade, catalogs: range) -> Events:
        seed, parameters = self._seed, self._parameters[catalogs]
        roots = np.arange(catalogs.start, catalogs.stop, dtype=np.uint64)
        pick, survival = philox.uniforms(np, seed, roots, 0, philox.CLOCK)
        ages = self._clock_ages[_draw(self._clock_cumulative, pick)]
        law = parameters.model.renewal.stacked(parameters.values)
        wait = _remaining_gap(law, ages, survival, self._days)
        parts = [
            cascade.main_shocks((wait, philox.words(np, seed, roots, 1, philox.CLOCK)[0])),
            self._aftershocks(cascade, parameters, roots),
        ]
        if len(self.ruptures):
            parts.append(self._along_ruptures(cascade, catalogs))
        return Events(*cascade.merged(parts, by=5))

    def _productivity(
        self, likelihood: Likelihood, term: RuptureTerm, phi: Array
    ) -> Productivity | None:
        model = self._parameters.model
        assert model.ruptures is not None
        k = model.ruptures.k
        return sample_productivity(likelihood, term, model, k, phi, self._seed) if k else None

    def _grouped_parents(self) -> tuple[Host, Host]:
        """The past events cell by cell, and where each cell starts."""
        if len(self._parameters) == 1:
            return np.arange(len(self._t)), np.arange(len(self._t) + 1)
        log_age = np.log(self._days * 1e-4 - self._t)
        keys = np.floor([self._m / _MAGNITUDE_CELL, log_age / _LOG_AGE_CELL])
        order = np.lexsort(keys)
        changes = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        return order, np.concatenate([[0], changes, [len(order)]])

    def _aftershocks(self, cascade: Cascade, parameters: Parameters, roots: Host) -> Events:
        """One Poisson count bounds all past events together. Each candidate then picks a cell and
        a parent in it, and is kept in proportion to that parent's own mean."""
        laws, starts, sizes = (
            parameters.ordinary_laws(self._days),
            self._first[:-1],
            np.diff(self._first),
        )
        t, m = self._t[self._cells], self._m[self._cells]
        law = BranchingLaw(*laws.T[:, :, None])
        worst = np.where(
            law.delta > 0, np.maximum.reduceat(m, starts), np.minimum.reduceat(m, starts)
        )
        bounds = mean_children(np, law, np.maximum.reduceat(t, starts), worst)
        cumulative = np.cumsum(bounds * sizes, axis=1)
        means = np.broadcast_to(cumulative[:, -1], roots.shape)
        counts = cascade.founder_counts(sampling.poisson(np, self._seed, roots, means))
        own = np.repeat(np.arange(len(roots)), counts)
        rank = (np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts, counts)).astype(
            np.uint64
        )
        stream, word = philox.words(np, self._seed, roots[own], rank, philox.HISTORY)
        pick = philox.to_uniform(np, word)
        if len(self._parameters) == 1:
            chosen = _draw(cumulative[0], pick)
        else:
            # One search serves all catalogs when row r runs from 2 r to 2 r + 1.
            rows = cumulative / (cumulative[:, -1:] + 1e-300) + 2 * np.arange(len(roots))[:, None]
            cell = np.searchsorted(rows.ravel(), pick + 2 * own) - own * len(sizes)
            member, test = philox.uniforms(np, self._seed, stream, 0, philox.HISTORY)
            chosen = self._cells[starts[cell] + (member * sizes[cell]).astype(int)]
            mean = mean_children(
                np, BranchingLaw(*laws.T[:, own]), self._t[chosen], self._m[chosen]
            )
            kept = test * bounds[own, cell] < mean
            chosen, own, stream = chosen[kept], own[kept], stream[kept]
        parents = self._parents(cascade, chosen, stream, roots[own])
        born = cascade.children(parents, cascade.space.xp.ones_like(parents.catalog))
        return born._replace(parent=cascade.space.xp.full_like(born.parent, PAST_EVENT))

    def _rupture_broods(self, n: int) -> tuple[Host, Host, Host]:
        """Catalog, rupture and number of children, wherever that is not 0."""
        rng = np.random.default_rng([self._seed, _RUPTURES_PURPOSE])
        parts = [(np.empty(0, np.int64),) * 3]
        step = _VALUES_AT_ONCE // (len(self.ruptures) + 1) + 1
        for start in range(0, n if len(self.ruptures) else 0, step):
            catalogs = range(start, min(start + step, n))
            parameters = self._parameters[catalogs]
            law = BranchingLaw(*parameters.rupture_laws(self._days).T[:, :, None])
            mean = mean_children(np, law, self._t[self.ruptures], self._m[self.ruptures])
            if self.productivity:
                shape, rate = self.productivity.posterior(
                    parameters.model, parameters.values, catalogs
                )
                odds = np.minimum(mean / rate, _LARGEST_MEAN / (shape + 1))
                counts = rng.negative_binomial(shape, 1 / (1 + odds))
            else:
                counts = rng.poisson(
                    np.minimum(mean, _LARGEST_MEAN), (len(catalogs), mean.shape[1])
                )
            row, rupture = np.nonzero(counts)
            parts.append((row + start, rupture, counts[row, rupture]))
        catalog, rupture, count = map(np.concatenate, zip(*parts, strict=True))
        return catalog, rupture, count

    def _along_ruptures(self, cascade: Cascade, catalogs: range) -> Events:
        low, high = np.searchsorted(self._broods[0], [catalogs.start, catalogs.stop])
        catalog, rupture, count = (column[low:high] for column in self._broods)
        roots = catalog.astype(np.uint64)
        stream = philox.words(np, self._seed, roots, rupture.astype(np.uint64), philox.BROOD)[0]
        parents = self._parents(cascade, self.ruptures[rupture], stream, roots)
        labels = cascade.space.upload(PAST_RUPTURE - rupture, "int64")
        return cascade.rupture_children(parents, cascade.space.upload(count, "int64"), labels, True)

    def _parents(self, cascade: Cascade, chosen: Host, stream: Host, catalog: Host) -> Events:
        upload = cascade.space.upload
        t, x, y, m = (upload(a[chosen]) for a in (self._t, self._x, self._y, self._m))
        labels = upload(catalog, "int64"), upload(chosen, "int64")
        return Events(t, x, y, m, upload(stream, "uint64"), *labels)


def _draw(cumulative: Host, uniforms: Host) -> Host:
    return np.searchsorted(cumulative[:-1], uniforms * cumulative[-1], side="right")


def _remaining_gap(law: Renewal, ages: Host, survival: Host, days: float) -> Host:
    """The wait w with R(age + w) / R(age) = survival, or infinity past the window.

    Solving in logs serves every law, also where R itself underflows.
    """

    def excess(wait: Host, age: Host, target: Host, *values: Host) -> Host:
        own = law.stacked(dict(zip(law.params, values, strict=True)))
        return np.asarray(own.log_survival(age + wait) - target)

    target, shortest = law.log_survival(ages) + np.log(survival), days * np.finfo(float).eps
    known = ages, target, *law.params.values()
    root = elementwise.find_root(excess, (0.0, days), args=known, tolerances={"xatol": shortest})
    return np.where(law.log_survival(ages + days) < target, np.maximum(root.x, shortest), np.inf)
