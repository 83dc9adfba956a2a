"""What the past hands to a forecast: a renewal clock of uncertain age, and aftershocks to come."""

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import Arranged, Events
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.triggering import event_points
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Exponential, Renewal
from retas_gpu.tasks.simulation.cascade import Cascade

_BISECTIONS = 52


class Past:
    """The history is walked once, however many continuations follow. Time 0 is its end."""

    def __init__(self, likelihood: Likelihood, model: Model, days: float) -> None:
        catalog, omori = likelihood.catalog, model.triggering
        self._law, self._days, self._events = model.renewal, days, event_points(catalog)
        self._ages = catalog.end - catalog.t
        if isinstance(model.renewal, Exponential):
            self._clock_ages, latest = np.zeros(1), np.ones(1)
        else:
            phi = likelihood.triggering.sums(model, scores=False).phi
            latest = likelihood.run_chain(model, phi, smooth=False)[0].latest
            self._clock_ages = catalog.end - likelihood.state_times[-len(latest) :]
        self._clock_cumulative = np.cumsum(latest)
        boost = omori.K * np.exp(omori.delta * (catalog.m - catalog.mc))
        self._parent_cumulative = np.cumsum(boost * omori.integral(np, self._ages, days))

    def continued(self, cascade: Cascade, n: int, seed: int) -> Arranged:
        roots = np.arange(n, dtype=np.uint64)
        pick, survival = philox.uniforms(np, seed, roots, 0, philox.CLOCK)
        ages = self._clock_ages[_climb(self._clock_cumulative, pick)]
        wait = _remaining_gap(self._law, ages, survival, self._days)
        main_shocks = cascade.main_shocks((wait, philox.words(np, seed, roots, 1, philox.CLOCK)[0]))
        founders = cascade.merged([main_shocks, self._aftershocks(cascade, roots, seed)], by=5)
        return cascade.grow(Events(*founders))

    def _aftershocks(self, cascade: Cascade, roots: Host, seed: int) -> Events:
        """One Poisson count for all past events together; each child then picks its parent."""
        space = cascade.space
        mean = np.full(len(roots), self._parent_cumulative[-1])
        counts = cascade.founder_counts(sampling.poisson(np, seed, roots, mean))
        catalog = np.repeat(np.arange(len(roots)), counts)
        rank = np.arange(len(catalog)) - np.repeat(np.cumsum(counts) - counts, counts)
        stream, pick = philox.words(
            np, seed, roots[catalog], rank.astype(np.uint64), philox.HISTORY
        )
        chosen = _climb(self._parent_cumulative, philox.to_uniform(np, pick))
        past = self._events[chosen]
        t, x, y, m = map(space.upload, (-self._ages[chosen], past.x, past.y, past.m))
        labels = space.upload(catalog, "int64"), space.upload(chosen, "int64")
        parents = Events(t, x, y, m, space.upload(stream, "uint64"), *labels)
        born = cascade.children(parents, space.xp.ones_like(parents.catalog))
        return born._replace(parent=space.xp.full_like(born.parent, -1))


def _climb(cumulative: Host, uniforms: Host) -> Host:
    return np.searchsorted(cumulative[:-1], uniforms * cumulative[-1], side="right")


def _remaining_gap(law: Renewal, ages: Host, survival: Host, days: float) -> Host:
    """The wait w with R(age + w) / R(age) = survival, or infinity past the window.

    Bisection in logs serves every law, also where R itself underflows.
    """
    target = law.log_survival(ages) + np.log(survival)
    inside = law.log_survival(ages + days) < target
    ages, target = ages[inside], target[inside]
    low, step = np.zeros(len(ages)), days
    for _ in range(_BISECTIONS):
        step /= 2
        low += step * (law.log_survival(ages + low + step) > target)
    wait = np.full(len(inside), np.inf)
    wait[inside] = low + step / 2
    return wait
