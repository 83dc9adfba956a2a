"""Catalogs of built-in parts that must be drawn in time order, as with activity, on the host."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import Arranged, BranchingLaw, Events, empty_arranged
from retas_gpu.backends.cpu import region_kernels
from retas_gpu.backends.cpu.placing import with_room
from retas_gpu.backends.cpu.runtime import run_ranges
from retas_gpu.backends.cpu.stepping_kernels import follow
from retas_gpu.backends.cpu.stepping_state import (
    EVENTS_PER_CHECKPOINT,
    Ancestry,
    Draws,
    Room,
    World,
)
from retas_gpu.backends.portable.region import QUADRATURE
from retas_gpu.backends.space import aligned_empty
from retas_gpu.model.activity import STEADY
from retas_gpu.model.profile import Profile
from retas_gpu.model.ruptures import PROFILE
from retas_gpu.tasks.simulation.ancestry import ActivePast
from retas_gpu.tasks.simulation.cascade import Cascade
from retas_gpu.tasks.simulation.ruptures import rupture_scene

_FIRST_ROOM, _EVENTS_PER_RUPTURE, _TASKS, _MOST_PER_TASK = 2**15, 128, 16, 256


class Stepping(Cascade):
    """Its only founders are main-shocks. A catalog at its limit ends early."""

    def grow(self, founders: Events) -> Arranged:
        setting, catalogs = self._setting, self._catalogs
        past = setting.past or ActivePast(self._parameters, setting.days, setting.seed, None)
        shocks = Events(*map(self.space.download, founders))
        first_main = np.searchsorted(shocks.catalog, np.arange(catalogs.start, catalogs.stop + 1))
        world = World(
            np.uint64(setting.seed),  # type: ignore[arg-type]
            setting.domain.ring,
            region_kernels.edge_columns(PROFILE, setting.domain.ring),
            QUADRATURE,
            self._clocks.edges if self._clocks else np.array([0.0, setting.days]),
            np.array(shocks[:4]),
            *self._sample(),
        )
        limits = (
            np.full(len(catalogs), self._max_events + 1) if self._limits is None else self._limits
        )
        parts: dict[int, Arranged] = {}
        counts, self._drawn = np.zeros(len(catalogs), np.int64), 0

        def task(first: int, last: int) -> None:
            own = catalogs[first:last]
            draws = self._draws(own, past, first_main[first : last + 1], limits[first:last])
            parts[first] = self._followed(own, world, draws, past, counts[first:last])

        size = min(len(catalogs) // _TASKS + 1, _MOST_PER_TASK)
        run_ranges(task, len(catalogs), size)
        self._require_room(int(np.minimum(counts, limits).sum()) - self._drawn)
        self._capped = self.space.upload(counts > limits, "bool")
        events = _joined([parts[first] for first in sorted(parts)])
        start = np.searchsorted(events.catalog, events.catalog)
        return events._replace(parent=events.parent + start * (events.parent >= 0))

    def _sample(self) -> tuple[Host, Host, Host]:
        """The last fields of `World`."""
        columns, covariates = self._model._columns, self._model.terms[0].covariates
        centred, sample = covariates.centred_sample, columns.sample
        if columns.drawn and sample:
            centred = np.array([sample.values[name] for name in columns.drawn])
            centred -= np.array(covariates.means)[:, None]
        if not (columns.drawn and sample and sample.places is not None):
            return np.ascontiguousarray(centred), np.empty((2, 0)), np.empty((0, 1), np.int64)
        order = np.argsort(sample.places[0])
        return centred, np.ascontiguousarray(sample.places[:, order]), sample.neighbours[order]

    def _draws(self, catalogs: range, past: ActivePast, first_main: Host, limits: Host) -> Draws:
        ids, model = np.arange(catalogs.start, catalogs.stop), self._model
        own = self._parameters.at(ids)
        values, laws, law = own.values, own.laws(self._days, model.terms[0]), model.ruptures
        rates, coefficients = past.mixtures(values)
        named = BranchingLaw(*laws.T)
        shape = Profile(ax=named.ax, ay=named.ay)
        paces = self._clocks.paces(ids) if self._clocks else 1.0
        steady = {name: np.full(len(ids), value) for name, value in STEADY.params.items()}
        activity = (model._modulation or STEADY).stacked(steady | values)
        columns: list[Any] = [
            np.column_stack(
                np.broadcast_arrays(activity.odds, *list(activity.fields.values())[1:])
            ),
            np.column_stack(np.broadcast_arrays(values["K_r"], law.beta, law.k or 0.0))
            if law
            else np.zeros((len(ids), 3)),
            model.terms[0].covariates.stacked_slopes(values),
            rates + named.decay[:, None],
            coefficients,
            *past.factors(own, ids),
            region_kernels.edge_columns(shape, self._setting.domain.ring),
            own.main_rates()[:, None] * paces,
        ]
        return Draws(ids, laws, *map(np.ascontiguousarray, columns), first_main, limits.copy())  # type: ignore[call-arg]

    def _followed(
        self, catalogs: range, world: World, draws: Draws, past: ActivePast, counts: Host
    ) -> Arranged:
        """Parents are rows within their catalog."""
        scene = rupture_scene(self._parameters.at(draws.catalog), past.outlines)
        ancestry = past.ancestry
        parts, first, size = [], 0, _FIRST_ROOM
        while first < len(catalogs):
            roomy = with_room(scene, size // _EVENTS_PER_RUPTURE * bool(self._model.ruptures))
            room, out = _room(size, ancestry, len(roomy.t)), empty_arranged(size)
            arguments = world, draws, ancestry, roomy, scene.size, room, out, counts
            reached = follow(first, len(catalogs), *arguments)
            used = int(np.minimum(counts, draws.limits)[first:reached].sum())
            self.reserve(used)
            drawn = Arranged(*(column[:used].copy() for column in out))
            parts.append(drawn._replace(columns=self.drawn_columns(room.picks[:used])))
            # A catalog that did not fit is drawn again, which should be a small part of the work.
            first, size = reached, size * (4 if 2 * used < size else 1)
        return _joined(parts)


def _room(events: int, past: Ancestry, ruptures: int) -> Room:
    groups, rates = past.plane.shape
    return Room(
        aligned_empty((3, rates)),
        np.empty(groups),
        np.empty((events // EVENTS_PER_CHECKPOINT + 1, rates)),
        np.empty((2, events)),
        np.empty(events, np.int64),
        np.empty(events, np.int64),
        np.empty((2, ruptures)),
        np.empty((3, 1)),
        np.empty((3, 1)),
        *region_kernels.scratch(),
    )


def _joined(parts: list[Arranged]) -> Arranged:
    return Arranged(*map(np.concatenate, zip(*parts, strict=True)))
