"""What ruptures add to the simulator. Until `Branching.place`, children have no places."""

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import (
    Arranged,
    BranchingLaw,
    Domain,
    Events,
    OutlinePoints,
    RuptureScene,
)
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import mean_children
from retas_gpu.catalog.region import Region
from retas_gpu.model.ruptures import OUTLINE_EVENTS
from retas_gpu.tasks.simulation.parameters import Parameters


class RuptureSteps:
    """`offsets` draws ordinary children around the origin, and `lags` a rupture's children."""

    def __init__(
        self,
        backend: Backend,
        parameters: Parameters,
        catalogs: range,
        domain: Domain,
        days: float,
        seed: int,
        outlines: OutlinePoints | None,
    ) -> None:
        self._space, self._first, self._seed = backend.space, catalogs.start, seed
        law = parameters.model.ruptures
        assert law is not None
        self._k, self._laws = law.k, parameters.rupture_laws(days)
        plane = within_reach = Domain.plane()
        if len(domain.ring):
            # An offset longer than the region leaves it, wherever the parent is.
            width, height = np.ptp(domain.ring, axis=0)
            within_reach = plane._replace(ring=Region.box(-width, width, -height, height).ring)
        self.offsets = backend.branching(
            parameters.ordinary_laws(days), self._first, within_reach, seed
        )
        self.lags = backend.branching(self._laws, self._first, plane, seed)

        mc = parameters.model.require_magnitudes().mc
        shapes = np.column_stack([parameters.values.get(name, 1.0) for name in ("h", "a", "s")])
        settings = law.m_r - mc - 1e-9, float(law.length(np.array(mc))), float(law.margin or 0.0)
        self.scene = RuptureScene(*_past_ruptures(outlines), shapes, *settings)

    def broods(self, events: Events) -> tuple[Events, Array, Array]:
        """The large events, their numbers of children along the rupture, and their rows.

        They are few, so the host draws each one's productivity and count.
        """
        space, xp = self._space, self._space.xp
        rows = xp.nonzero(events.m >= self.scene.least_m)[0]
        large = Events(*(xp.take(column, rows) for column in events))
        if not rows.shape[0]:
            return large, rows, rows
        t, m, stream, catalog = map(space.download, (large.t, large.m, large.stream, large.catalog))
        stream = philox.words(np, self._seed, stream, 0, philox.RUPTURE)[0]
        mean = mean_children(
            np, BranchingLaw(*self._laws[(catalog - self._first) % len(self._laws)].T), t, m
        )
        if self._k:
            shape = np.full(len(t), self._k)
            mean *= np.exp(sampling.log_gamma_variates(np, self._seed, stream, shape)) / self._k
        counts = space.upload(sampling.poisson(np, self._seed, stream, mean), "int64")
        return large._replace(stream=space.upload(stream, "uint64")), counts, rows


def _past_ruptures(outlines: OutlinePoints | None) -> tuple[Host, Host, Host, Host]:
    if outlines is None:
        return np.empty(0), np.empty(0), np.empty(0, np.int64), np.empty((0, OUTLINE_EVENTS + 1, 2))
    size = np.diff(outlines.first)
    places = np.zeros((len(size), OUTLINE_EVENTS + 1, 2))
    places[np.arange(OUTLINE_EVENTS + 1) < size[:, None]] = np.column_stack(
        [outlines.x, outlines.y]
    )
    return outlines.t[outlines.first[:-1]], outlines.length, size, places


def without_lost(events: Arranged, kept: Host) -> Arranged:
    if kept.all():
        return events
    row, events = np.cumsum(kept) - 1, Arranged(*(column[kept] for column in events))
    parent = events.parent
    return events._replace(parent=np.where(parent < 0, parent, row[np.maximum(parent, 0)]))
