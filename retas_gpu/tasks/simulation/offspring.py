"""What a triggering term does in the simulator: it gives a generation's children."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.contracts import Arranged, Domain, Events, OutlinePoints
from retas_gpu.backends.portable import sampling
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.catalog.region import Region
from retas_gpu.tasks.simulation.formula_steps import FormulaBranching, term_streams
from retas_gpu.tasks.simulation.paces import Paces
from retas_gpu.tasks.simulation.parameters import Parameters

if TYPE_CHECKING:
    from retas_gpu.tasks.simulation.ancestry import ActivePast
    from retas_gpu.tasks.simulation.cascade import Cascade


class Setting(NamedTuple):
    """What all catalogs share. `outlines` are of the ruptures before day 0."""

    domain: Domain
    days: float
    seed: int
    outlines: OutlinePoints | None = None
    paces: Paces | None = None
    past: "ActivePast | None" = None


class Offspring:
    """Of the model's term `number`. If places are `deferred`, children get their offsets alone."""

    DEFERS_PLACES: ClassVar[bool] = False
    """Whether its children's places depend on all earlier events, so that `placed` sets all."""

    def __init__(
        self,
        backend: Backend,
        parameters: Parameters,
        number: int,
        setting: Setting,
        deferred: bool,
    ) -> None:
        self._backend, self._parameters, self._number = backend, parameters, number
        self._setting = setting
        self._offsets: Branching | None = None
        plane = Domain.plane()
        self.steps = self._steps_in(plane._replace(ring=setting.domain.ring))
        if deferred and len(ring := setting.domain.ring):
            # An offset longer than the region leaves it, wherever the parent is.
            width, height = np.ptp(ring, axis=0)
            plane = plane._replace(ring=Region.box(-width, width, -height, height).ring)
        if deferred:
            self._offsets = self._steps_in(plane)

    def next_generation(self, cascade: "Cascade", parents: Events) -> Events | None:
        counts = cascade.within_limit(parents, self._counts(cascade, parents))
        if self._offsets is None:
            return cascade.children(parents, counts, self.steps)
        origin = cascade.space.xp.zeros_like(parents.x)
        return cascade.children(parents._replace(x=origin, y=origin), counts, self._offsets)

    def placed(self, events: Arranged, catalogs: range) -> Arranged:
        return events

    def _counts(self, cascade: "Cascade", parents: Events) -> Array:
        if not self._parameters.model.terms[0].covariates.simulated:
            return self.steps.count_children(parents)
        space, (_, days, seed, *_) = cascade.space, self._setting
        t, m, stream, catalog = map(space.download, (parents.t, parents.m, *parents[4:6]))
        mean = self._parameters.means(self._number, days, catalog, t, m) * cascade.factors(parents)
        stream = term_streams(seed, stream, self._number)
        return space.upload(sampling.poisson(np, seed, stream, mean), "int64")

    def _steps_in(self, domain: Domain) -> Branching:
        parameters, (_, days, seed, *_) = self._parameters, self._setting
        if (term := parameters.model.terms[self._number]).fused:
            return self._backend.branching(
                parameters.laws(days, term), parameters.first, domain, seed
            )
        return FormulaBranching(self._backend.space, parameters, self._number, days, domain, seed)
