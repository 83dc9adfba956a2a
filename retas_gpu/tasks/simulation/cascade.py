"""Many catalogs at once, a generation at a time: count children, scan, fill."""

import math
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import (
    MAIN_SHOCK,
    Arranged,
    Domain,
    Events,
)
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.catalog.region import Region
from retas_gpu.errors import EventLimitError, InputError, require_count
from retas_gpu.likelihood import plan
from retas_gpu.likelihood.density import normalised_weights
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.parent import Parent
from retas_gpu.tasks.simulation.formula_steps import FormulaBranching
from retas_gpu.tasks.simulation.offspring import Offspring, Setting
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.ruptures import RuptureOffspring

MAX_EVENTS = 20_000_000
"""About 3 GB at the peak."""
_GAPS_PER_ROUND = 2**23
_OFFSPRING: dict[str, type[Offspring]] = {plan.OUTLINES: RuptureOffspring}
# Places are drawn until one falls in the region, which needs a fair chance of that.
_LEAST_BACKGROUND_SHARE = 1e-4


def checked_seed(seed: Any) -> int:
    """A NumPy Generator gives a seed, and moves on."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return secrets.randbits(32) if seed is None else require_count("seed", seed, 0, 2**64 - 1)


class Cascade:
    """Catalogs on the window 0..days, of which at most `max_events` events are drawn in all.

    A catalog that reaches its item of `each_at_most` stops growing and is marked in `capped`.
    """

    def __init__(
        self,
        backend: Backend,
        parameters: Parameters,
        setting: Setting,
        catalogs: range,
        max_events: int,
        each_at_most: Host | None = None,
    ) -> None:
        self.space, self._model, self._catalogs = backend.space, parameters.model, catalogs
        self._backend, self._parameters, self._setting = backend, parameters, setting
        self._days, self._max_events, self._drawn = setting.days, max_events, 0
        laws, (domain, days, seed, *_) = parameters.laws(setting.days), setting
        self._clocks = setting.paces and setting.paces.clocks(catalogs)
        ids = np.arange(catalogs.start, catalogs.stop)
        self.clock_ends = self._clocks.ends(ids) if self._clocks else np.full(len(ids), days)
        self._steps = self._gaps = backend.branching(laws, catalogs.start, domain, seed)
        if not self._model.renewal.FUSED:
            self._gaps = FormulaBranching(self.space, parameters, 0, days, Domain.plane(), seed)
        kinds = [_OFFSPRING.get(plan.method_of(term), Offspring) for term in self._model.terms]
        deferred = any(kind.DEFERS_PLACES for kind in kinds)
        self.offspring = [
            kind(backend, parameters, k, setting, deferred) for k, kind in enumerate(kinds)
        ]
        self._limits = each_at_most
        self._room = None if each_at_most is None else self.space.upload(each_at_most, "int64")
        self._ids = self.space.arange(len(catalogs) + 1) + catalogs.start
        self._capped = self.space.zeros(len(catalogs), "bool")

    @property
    def capped(self) -> Host:
        return self.space.download(self._capped)

    def main_shocks(self, first: tuple[Host, Host] | None = None) -> Events:
        """The renewal process from a main-shock at 0, or from the clock times and streams in
        `first`."""
        xp, space, law = self.space.xp, self.space, self._model.renewal
        catalog, clock = self._ids[:-1], space.zeros(len(self._catalogs))
        parts = []
        if first is not None:
            early = first[0] < self.clock_ends
            clock, stream = space.upload(first[0][early]), space.upload(first[1][early], "uint64")
            catalog = space.upload(np.flatnonzero(early) + self._catalogs.start, "int64")
            parts.append((clock, stream, catalog))
            self.reserve(clock.shape[0])
        ends = space.upload(self.clock_ends)
        expected = float(np.median(self.clock_ends)) / law.mean
        spread = math.sqrt(expected) * min(5.0, law.std / law.mean)
        rank = 0
        while catalog.shape[0]:
            wanted = max(expected + 4 * spread + 4, rank)
            width = max(1, int(min(wanted, _GAPS_PER_ROUND / catalog.shape[0])))
            t, stream = self._gaps.arrivals(catalog, clock, rank, width)
            early = t < xp.take(ends, catalog - self._catalogs.start)[:, None]
            parts.append(
                (t[early], stream[early], xp.broadcast_to(catalog[:, None], t.shape)[early])
            )
            self.reserve(parts[-1][0].shape[0])
            catalog, clock, rank = catalog[early[:, -1]], t[:, -1][early[:, -1]], rank + width
        t, stream, catalog = self.merged(parts, by=2)
        if self._clocks:
            t = space.upload(self._clocks.days(space.download(catalog), space.download(t)))
        marks, parent = self._steps.main_marks(stream, catalog), xp.full_like(catalog, MAIN_SHOCK)
        return self._sized(Events(t, *marks, stream, catalog, parent))

    def pace(self, catalog: int, t: float) -> float:
        """Of that catalog's renewal clock."""
        return self._clocks.pace(catalog, t) if self._clocks else 1.0

    def merged(self, parts: Sequence[Sequence[Array]], by: int) -> Sequence[Array]:
        """Join groups of columns, and keep them in order of column `by`."""
        xp = self.space.xp
        parts = [part for part in parts if part[by].shape[0]] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        columns = [xp.concat(column) for column in zip(*parts, strict=True)]
        order = xp.argsort(columns[by], stable=True)
        return [xp.take(column, order) for column in columns]

    def founder_counts(self, counts: Host) -> Host:
        """Hold a count per catalog to the limits, before those events take any memory."""
        if self._limits is not None:
            self._capped = self._capped | self.space.upload(counts > self._limits, "bool")
            counts = np.minimum(counts, self._limits)
        self._require_room(int(counts.sum()))
        return counts

    def children(
        self, events: Events, counts: Array, steps: Branching, parent: Parent | None
    ) -> Events:
        """Only formulas of one's own need the events as a `parent`."""
        if isinstance(steps, FormulaBranching) and parent:
            steps = steps.of(parent)
        xp = self.space.xp
        offsets = xp.cumulative_sum(counts, include_initial=True)
        total = int(self.space.download(offsets[-1:])[0])
        self.reserve(total)
        born, kept = steps.children(events, offsets, total)
        survivors = xp.nonzero(kept)[0]
        if survivors.shape[0] < total:
            born = Events(*(xp.take(column, survivors) for column in born))
        return self._sized(born)

    def _sized(self, events: Events) -> Events:
        """With magnitudes of the model's own law, in the place of exponential variates."""
        if self._model.require_magnitudes().FUSED:
            return events
        columns = map(self.space.download, (events.catalog, events.m))
        m = self._parameters.by_draw(lambda own, e: own.magnitudes._drawn(e), *columns)
        return events._replace(m=self.space.upload(m))

    def grow(self, founders: Events) -> Arranged:
        generations = [founders]
        self.within_limit(founders, self.space.xp.ones_like(founders.catalog))  # counts them
        while generations[-1].t.shape[0]:
            parts = (own.next_generation(self, generations[-1]) for own in self.offspring)
            generations.append(Events(*self.merged(list(filter(None, parts)), by=5)))
        events = self._steps.arrange(generations, self._catalogs)
        if self._model._columns.drawn:
            # Arranged in the place of x, the rows that the events drew follow them.
            picks = (g._replace(x=self.space.upload(self._picks(g))) for g in generations)
            rows = self._steps.arrange(list(picks), self._catalogs).x.astype(int)
            events = events._replace(columns=self.drawn_columns(rows))
        del generations
        for offspring in self.offspring:
            events = offspring.placed(events, self._catalogs)
        return events

    def parent_of(self, events: Events) -> Parent:
        t, x, y, m = map(self.space.download, events[:4])
        picks = self._picks(events) if self._model._columns.drawn else None
        return self._model._columns.simulated(t + self._setting.day_zero, x, y, m, picks)

    def drawn_columns(self, picks: Host) -> Host:
        """`Arranged.columns`."""
        columns = self._model._columns
        rows = [columns.require_sample().values[name][picks] for name in columns.drawn]
        return np.reshape(rows, (len(rows), len(picks))).T

    def _picks(self, events: Events) -> Host:
        columns = map(self.space.download, (events.x, events.y, events.stream))
        return self._setting.picks(self._model, *columns)

    def reserve(self, count: int) -> None:
        self._require_room(count)
        self._drawn += count

    def _require_room(self, count: int) -> None:
        if self._drawn + count > self._max_events:
            raise EventLimitError(
                f"The simulation stopped at its limit of {self._max_events:,} events, as "
                f"{runaway_reason(self._model, self._days)}. The limit is "
                "max_events (--max-events)."
            )

    def within_limit(self, events: Events, counts: Array, counted: bool = True) -> Array:
        """Cut the counts where a catalog reaches its own limit. Founders are `counted` later."""
        if self._room is None:
            return counts
        xp = self.space.xp
        running = xp.cumulative_sum(counts, include_initial=True)
        edges = xp.take(running, xp.searchsorted(events.catalog, self._ids))
        wanted, room = edges[1:] - edges[:-1], self._room
        self._capped = self._capped | (wanted > room)
        self._room = room - xp.minimum(wanted, room) if counted else room
        left = xp.take(edges[:-1] + room, events.catalog - self._catalogs.start) - running[:-1]
        return xp.minimum(counts, xp.maximum(left, xp.zeros_like(left)))


def is_sequential(model: Model) -> bool:
    """Whether an event's aftershocks depend on events that are not its ancestors."""
    return bool(model._modulation or (model.ruptures and model._columns.need_locations))


def cascade_for(parameters: Parameters) -> type[Cascade]:
    if not is_sequential(parameters.model):
        return Cascade
    if parameters.draws:
        from retas_gpu.tasks.simulation.in_order import InOrder

        return InOrder
    from retas_gpu.tasks.simulation.stepping import Stepping

    return Stepping


def runaway_reason(model: Model, days: float) -> str:
    magnitudes = model.require_magnitudes()
    ratio = model.branching_ratio(days)
    if math.isinf(ratio):
        return (
            f"{model.steepest_growth} is at least the magnitude rate b ln 10 "
            f"({magnitudes._b_value * math.log(10):.3g}), so "
            "the mean number of aftershocks is infinite: set m_max (--m-max)"
        )
    if ratio < 1 and model.activity:
        return (
            f"that is how many were asked for, or activity has run away (the branching ratio is "
            f"{ratio:.3g} without it): ask for fewer catalogs or days"
        )
    if ratio >= 1:
        return (
            f"the model is supercritical, with a branching ratio of {ratio:.3g} "
            f"over {days:g} days: "
            "lower m_max (--m-max) or the number of days"
        )
    return (
        f"that is how many were asked for (the branching ratio is {ratio:.3g}): "
        "ask for fewer catalogs or days"
    )


def domain_of(model: Model, region: Region | None, masses: Host | None) -> Domain:
    """`masses` are those of the background's kernels in the region."""
    nowhere = Domain.plane()
    if not model.has_places:
        return nowhere
    domain = (
        nowhere._replace(ring=region.ring, bounds=np.array(region.bounds)) if region else nowhere
    )
    kernels = model.background
    if not isinstance(kernels, KernelDensity):
        if region is None:
            raise InputError("A uniform background needs a bounded region: give region=.")
        return domain
    if masses is not None:
        normalised_weights(kernels.weights, masses, _LEAST_BACKGROUND_SHARE)
    widths = np.outer(kernels.bandwidth, kernels.stretch)
    cumulative = np.cumsum(kernels.weights)
    return domain._replace(
        kernels=np.array([kernels.x, kernels.y, *widths]),
        cumulative_weight=cumulative / cumulative[-1],
    )
