"""What ruptures add to the simulator. Until `Branching.place`, children have no places."""

import math
from typing import TYPE_CHECKING

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Arranged, Domain, Events, OutlinePoints, RuptureScene
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.model.parent import Parent
from retas_gpu.model.ruptures import OUTLINE_EVENTS
from retas_gpu.tasks.simulation.offspring import Offspring, Setting
from retas_gpu.tasks.simulation.parameters import Parameters

if TYPE_CHECKING:
    from retas_gpu.tasks.simulation.cascade import Cascade


class RuptureOffspring(Offspring):
    DEFERS_PLACES = True

    def __init__(
        self,
        backend: Backend,
        parameters: Parameters,
        number: int,
        setting: Setting,
        deferred: bool,
    ) -> None:
        super().__init__(
            backend, parameters, number, setting._replace(domain=Domain.plane()), False
        )
        assert parameters.model.ruptures is not None
        self._k, self._scene = (
            parameters.model.ruptures.k,
            rupture_scene(parameters, setting.outlines),
        )
        self._ring = Domain.plane()._replace(ring=setting.domain.ring)

    def next_generation(self, cascade: "Cascade", parents: Events) -> Events | None:
        """Large events are few, so the host draws each one's productivity and count."""
        space, (_, days, seed, *_) = cascade.space, self._setting
        rows = space.xp.nonzero(parents.m >= self._scene.least_m)[0]
        if not rows.shape[0]:
            return None
        large = Events(*(space.xp.take(column, rows) for column in parents))
        t, stream, catalog = map(space.download, (large.t, large.stream, large.catalog))
        stream = philox.words(np, seed, stream, 0, philox.RUPTURE)[0]
        parent = cascade.parent_of(large)
        mean = self._parameters.means(self._number, days, catalog, t, parent)
        if self._k:
            mean *= (
                np.exp(sampling.log_gamma_variates(np, seed, stream, np.full(len(t), self._k)))
                / self._k
            )
        counts = space.upload(sampling.poisson(np, seed, stream, mean), "int64")
        large = large._replace(stream=space.upload(stream, "uint64"))
        return self.children(cascade, large, cascade.within_limit(large, counts), rows, parent)

    def children(
        self, cascade: "Cascade", events: Events, counts: Array, labels: Array, parent: Parent
    ) -> Events:
        """Their places are NaN until they are `placed`, and their parents the events' `labels`."""
        unknown = cascade.space.xp.full_like(events.x, math.nan)
        born = cascade.children(events._replace(x=unknown, y=unknown), counts, self.steps, parent)
        return born._replace(parent=cascade.space.xp.take(labels, born.parent))

    def placed(self, events: Arranged, catalogs: range) -> Arranged:
        if not self._parameters.model.has_places:
            return events
        laws, seed = self._parameters.laws(self._setting.days), self._setting.seed
        steps = self._backend.branching(laws, catalogs.start, self._ring, seed)
        return _without_lost(events, steps.place(events, catalogs, self._scene))


def rupture_scene(parameters: Parameters, outlines: OutlinePoints | None) -> RuptureScene:
    """In a model without ruptures, no event is large enough."""
    law, mc = parameters.model.ruptures, parameters.model.require_magnitudes().mc
    unused, settings = np.ones(len(parameters)), (math.inf, 0.0, 0.0)
    shapes = np.column_stack([parameters.values.get(name, unused) for name in ("h", "a", "s")])
    if law:
        settings = law.m_r - mc - 1e-9, float(law.length(np.array(mc))), float(law.margin or 0.0)
    return RuptureScene(*_past_ruptures(outlines), shapes, *settings)


def _past_ruptures(outlines: OutlinePoints | None) -> tuple[Host, Host, Host, Host]:
    if outlines is None:
        return np.empty(0), np.empty(0), np.empty(0, np.int64), np.empty((0, OUTLINE_EVENTS + 1, 2))
    size = np.diff(outlines.first)
    places = np.zeros((len(size), OUTLINE_EVENTS + 1, 2))
    places[np.arange(OUTLINE_EVENTS + 1) < size[:, None]] = np.column_stack(
        [outlines.x, outlines.y]
    )
    return outlines.t[outlines.first[:-1]], outlines.length, size, places


def _without_lost(events: Arranged, kept: Host) -> Arranged:
    if kept.all():
        return events
    row, events = np.cumsum(kept) - 1, Arranged(*(column[kept] for column in events))
    parent = events.parent
    return events._replace(parent=np.where(parent < 0, parent, row[np.maximum(parent, 0)]))
