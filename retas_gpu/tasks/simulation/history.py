"""What the past hands to a forecast: a renewal clock of uncertain age, and aftershocks to come."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import elementwise

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import Events
from retas_gpu.backends.portable import philox
from retas_gpu.likelihood import plan
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.tasks.simulation.cascade import Cascade
from retas_gpu.tasks.simulation.legacy import FusedLegacy, Legacy, Past, drawn_from
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.past_ruptures import RuptureLegacy

_LEGACIES = {plan.FUSED: FusedLegacy, plan.FORMULAS: Legacy, plan.OUTLINES: RuptureLegacy}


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
        model = parameters.model
        self._parameters, self._seed = parameters, seed
        past = Past(likelihood, cache(lambda: sums_within(likelihood, model, tolerance)[0].phi), n)
        self._clock_ages, latest = np.zeros(1), np.ones(1)
        if not model.renewal.memoryless:
            latest = likelihood.sweeps(model, past.phi(), smooth=False)[0].latest
            self._clock_ages = likelihood.end - likelihood.state_times[-len(latest) :]
        self._clock_cumulative = np.cumsum(latest)
        self._legacies, self.active = list[Legacy](), None
        if model.activity:
            from retas_gpu.tasks.simulation.ancestry import ActivePast

            self.active = ActivePast(parameters, days, seed, past)
        for number, method in enumerate(() if self.active else likelihood.plan(model).terms):
            self._legacies.append(_LEGACIES[method](past, parameters, number, days, seed))
        heirs: list[Any] = self._legacies or [self.active]
        self.direct_aftershocks = sum(own.direct_aftershocks for own in heirs)
        self.outlines = next(filter(None, (own.outlines for own in heirs)), None)
        self.sequences = next(filter(None, (own.sequences for own in heirs)), None)

    def founders(self, cascade: Cascade, catalogs: range) -> Events:
        seed, ids = self._seed, np.arange(catalogs.start, catalogs.stop)
        pick, survival = philox.uniforms(np, seed, ids.astype(np.uint64), 0, philox.CLOCK)
        wait = self._remaining_gap(
            ids,
            self._clock_ages[drawn_from(self._clock_cumulative, pick)],
            survival,
            cascade.clock_ends,
        )
        stream = philox.words(np, seed, ids.astype(np.uint64), 1, philox.CLOCK)[0]
        parts = [
            cascade.main_shocks((wait, stream)),
            *filter(None, (legacy.founders(cascade, catalogs) for legacy in self._legacies)),
        ]
        return Events(*cascade.merged(parts, by=5))

    def _remaining_gap(self, catalog: Host, ages: Host, survival: Host, ends: Host) -> Host:
        """The wait w with R(age + w) / R(age) = survival, or infinity past the window.

        Solving in logs serves every law, also where R itself underflows.
        """

        def excess(wait: Host, age: Host, target: Host, catalog: Host) -> Host:
            return np.asarray(
                self._parameters.log_survival(catalog.astype(int), age + wait) - target
            )

        target = self._parameters.log_survival(catalog, ages) + np.log(survival)
        shortest, known = ends.min() * np.finfo(float).eps, (ages, target, catalog)
        root = elementwise.find_root(
            excess, (0.0, ends), args=known, tolerances={"xatol": shortest}
        )
        return np.where(root.success, np.maximum(root.x, shortest), np.inf)
