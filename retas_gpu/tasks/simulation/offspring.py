"""What a triggering term does in the simulator: it gives a generation's children."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Arranged, Domain, Events, OutlinePoints
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.catalog.region import Region
from retas_gpu.model.model import Model
from retas_gpu.model.parent import Parent
from retas_gpu.tasks.simulation.formula_steps import FormulaBranching, term_streams
from retas_gpu.tasks.simulation.paces import FactorPaces, Paces
from retas_gpu.tasks.simulation.parameters import Parameters

if TYPE_CHECKING:
    from retas_gpu.tasks.simulation.cascade import Cascade


class Setting(NamedTuple):
    """What all catalogs share. `outlines` are of the ruptures before day 0, which the formulas
    know as `day_zero`."""

    domain: Domain
    days: float
    seed: int
    outlines: OutlinePoints | None = None
    paces: Paces | FactorPaces | None = None
    past: Any = None
    region: Region | None = None
    day_zero: float = 0.0

    def picks(self, model: Model, x: Host, y: Host, stream: Host) -> Host:
        """The events of the model's sample from which these take their columns."""
        if not model._columns.drawn:
            return np.zeros(len(x), int)
        uniforms = philox.uniforms(np, self.seed, stream, 0, philox.COVARIATE)[0]
        return model._columns.require_sample().picks(x, y, uniforms)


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
        model = self._parameters.model
        if model.terms[self._number].fused and not model._columns.drawn:
            parent, counts = None, self.steps.count_children(parents)
        else:
            parent = cascade.parent_of(parents)
            counts = self._counts(cascade, parents, parent)
        counts = cascade.within_limit(parents, counts)
        if self._offsets is None:
            return cascade.children(parents, counts, self.steps, parent)
        origin = cascade.space.xp.zeros_like(parents.x)
        return cascade.children(parents._replace(x=origin, y=origin), counts, self._offsets, parent)

    def placed(self, events: Arranged, catalogs: range) -> Arranged:
        return events

    def _counts(self, cascade: "Cascade", events: Events, parent: Parent) -> Array:
        space, (_, days, seed, *_) = cascade.space, self._setting
        t, stream, catalog = map(space.download, (events.t, events.stream, events.catalog))
        mean = self._parameters.means(self._number, days, catalog, t, parent)
        stream = term_streams(seed, stream, self._number)
        return space.upload(sampling.poisson(np, seed, stream, mean), "int64")

    def _steps_in(self, domain: Domain) -> Branching:
        parameters, (_, days, seed, *_) = self._parameters, self._setting
        if (term := parameters.model.terms[self._number]).fused:
            return self._backend.branching(
                parameters.laws(days, term), parameters.first, domain, seed
            )
        return FormulaBranching(self._backend.space, parameters, self._number, days, domain, seed)
