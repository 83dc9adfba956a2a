"""What the past hands to a forecast: a renewal clock of uncertain age, and aftershocks to come."""

from typing import Any

import numpy as np
from scipy.optimize import elementwise

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import Events
from retas_gpu.backends.portable import philox
from retas_gpu.likelihood import plan
from retas_gpu.likelihood.recent import Recent
from retas_gpu.tasks.simulation.cascade import Cascade, is_sequential
from retas_gpu.tasks.simulation.legacy import FusedLegacy, Legacy, drawn_from
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.past_ruptures import RuptureLegacy

_LEGACIES = {plan.FUSED: FusedLegacy, plan.FORMULAS: Legacy, plan.OUTLINES: RuptureLegacy}


def _as_a_whole(past: Recent, parameters: Parameters, days: float, seed: int) -> Any:
    """What the past hands to catalogs that are drawn in time order."""
    if not is_sequential(parameters.model):
        return None
    if parameters.draws:
        from retas_gpu.tasks.simulation.candidates import OrderedPast

        return OrderedPast(past, days, seed)
    from retas_gpu.tasks.simulation.ancestry import ActivePast

    return ActivePast(parameters, days, seed, past)


class History:
    """The catalog is walked once, however many continuations follow. Time 0 is its end."""

    def __init__(
        self, past: Recent, parameters: Parameters, days: float, n: int, seed: int
    ) -> None:
        self._parameters, self._seed = parameters, seed
        self._clock_ages, chances = past.latest_main_shock()
        self._clock_cumulative = np.cumsum(chances)
        self._legacies, self.active = list[Legacy](), _as_a_whole(past, parameters, days, seed)
        for number, method in enumerate(() if self.active else past.plan.terms):
            self._legacies.append(_LEGACIES[method](past, parameters, number, days, n, seed))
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
