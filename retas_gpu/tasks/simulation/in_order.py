"""Catalogs in time order, for any formulas: with activity, or with ruptures and located parents.

Aftershocks are thinned from `Candidate`s. `Walk` goes through one catalog's, and stops whenever it
needs a formula. The catalogs that share a draw of the parameters then have theirs served together.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import MAIN_SHOCK, PAST_EVENT, PAST_RUPTURE, Arranged, Events
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.model.activity import STEADY
from retas_gpu.model.ruptures import OUTLINE_DAYS, OUTLINE_EVENTS
from retas_gpu.tasks.simulation.candidates import Candidate, Formulas, OrderedPast, ceiling
from retas_gpu.tasks.simulation.cascade import Cascade

_TOGETHER, _LOOK_AHEAD, _LIKELY = 512, 255, 1.5


class InOrder(Cascade):
    """Its only founders are main-shocks. A catalog at its limit ends early."""

    def grow(self, founders: Events) -> Arranged:
        ids, draws = np.array(self._catalogs), self._parameters.draws
        shocks = Events(*map(self.space.download, founders))
        first = np.searchsorted(shocks.catalog, np.append(ids, ids[-1] + 1))
        unlimited = np.full(len(ids), self._max_events + 1)
        limits = unlimited if self._limits is None else self._limits
        self._drawn, capped, parts = 0, np.zeros(len(ids), bool), {}
        for draw in np.unique(ids % len(draws)).tolist():
            formulas = Formulas(self._backend, draws[draw], self._setting)
            own = np.flatnonzero(ids % len(draws) == draw)
            for some in np.array_split(own, len(own) // _TOGETHER + 1):
                walks = {
                    k: Walk(self, formulas, int(ids[k]), shocks, range(*first[k : k + 2]))
                    for k in some.tolist()
                }
                going = {walk: walk.steps(limits[k]) for k, walk in walks.items()}
                while going:
                    wanted = {walk: next(steps, None) for walk, steps in going.items()}
                    going = {walk: going[walk] for walk in going if wanted[walk] is not None}
                    formulas.serve([(c, w.layers) for w in going for c in wanted[w] or ()])
                for k, walk in walks.items():
                    capped[k], parts[k] = walk.capped, np.reshape(walk.rows, (-1, 8))
        self._capped = self.space.upload(capped, "bool")
        rows = np.vstack([parts[k] for k in sorted(parts)]).T.copy()
        catalog, parent, generation, picks = rows[4:].astype(np.int64)
        parent += np.searchsorted(catalog, catalog) * (parent >= 0)
        return Arranged._make([catalog, *rows[:4], parent, generation, self.drawn_columns(picks)])


@dataclass
class _Outline:
    """`source` is the rupture's row among a walk's tables."""

    t: float
    length: float
    places: list[list[float]]
    source: int
    productivity: float
    mass: float


@dataclass
class _Sources:
    """Of one catalog, with room to grow. `timing` has rows for each one's origin, its factor, and
    its integral at the latest event."""

    tables: Host
    timing: Host = field(default_factory=lambda: np.zeros((3, 0)))
    size: int = 0

    def add(self, tables: Host, t: float, factors: Host | float) -> None:
        end = self.size + len(tables)
        if end > len(self.tables):
            self.tables = np.pad(self.tables, ((0, end), (0, 0), (0, 0)))
            self.timing = np.pad(self.timing, ((0, 0), (0, end)))
        own, self.size = slice(self.size, end), end
        self.tables[own], self.timing[0, own], self.timing[1, own] = tables, t, factors


class Walk:
    """One catalog. `rows` has each event's t, x, y, m, catalog, parent, generation and pick."""

    def __init__(
        self, cascade: InOrder, formulas: Formulas, catalog: int, shocks: Events, own: range
    ) -> None:
        self._cascade, self._formulas, self._catalog = cascade, formulas, catalog
        self._law, self._serial = formulas.model._modulation or STEADY, count()
        self._sources = _Sources(np.zeros((0, formulas.tables.cells, 5)))
        self._outlines, self._growing = dict[int, _Outline](), list[_Outline]()
        self._heap: list[tuple[float, int, Candidate]] = []
        self._unserved: list[tuple[float, int, Candidate]] = []
        self._parents: list[Candidate] = []
        self.rows, self.capped, self.layers = list[tuple[float, ...]](), False, 1
        for t, x, y, m, stream in zip(*(a[own].tolist() for a in shocks[:5]), strict=True):
            self._push(Candidate(t, -1.0, stream, MAIN_SHOCK, x=x, y=y, m=m))
        self._past = formulas.past
        if self._past:
            self._inherit(self._past)

    def steps(self, limit: int) -> Iterator[list[Candidate]]:
        """Yields the candidates that must be served before it can go on."""
        law, v, past, now, layers = self._law, self._law.odds, self._past, 0.0, 0
        N, E, carried, latest = past.tallies if past else (0.0, 0.0, 0.0, -math.inf)
        while True:
            # Until the next event, G can only fall.
            top = (1 + v * N) / (1 + v * (E + carried))
            while top > ceiling(self.layers):
                self.layers += 1
            if layers < self.layers:
                yield self._parents
                self._adopt(self._parents, now)
                layers = self.layers
            if not self._heap:
                return
            t, _, event = heapq.heappop(self._heap)
            if event.height >= top:
                continue
            rate, passed, integrals = self._regional(now, t, latest + law.blind_days)
            sight = law.blind_share if t < latest + law.blind_days else 1.0
            if event.height >= sight * (1 + v * N) / (1 + v * (E + carried + passed)):
                continue
            if event.of_rupture:
                self._place(event)
            if event.inside and event.layers < layers:
                yield (served := self._with_likely(event, _LIKELY * max(top, 1.0)))
                for child in (child for parent in served for child in parent.children):
                    # Any higher, and the children of what may never happen could run away.
                    if child.height < min(top, 1.0):
                        heapq.heappush(self._unserved, (child.t, next(self._serial), child))
            if not event.inside:
                continue
            if len(self.rows) == limit:
                self.capped = True
                return
            self._cascade.reserve(1)
            since = t - max(latest, past.origin if past else 0.0)
            kept = math.exp(-1 / law.memory_events - since / law.memory_days)
            main_rate = self._cascade.pace(self._catalog, t) / self._formulas.mean_gap if v else 0.0
            N = kept * (N + rate / (rate + main_rate + 1e-300))
            E, carried, latest, now = kept * (E + carried + passed), 0.0, t, t
            self._sources.timing[2, : len(integrals)] = integrals
            self._accept(event)

    def _with_likely(self, event: Candidate, height: float) -> list[Candidate]:
        """Formulas cost little more for many, so those that will soon be wanted go along."""
        soon = [entry[2] for entry in self._heap[:_LOOK_AHEAD]]
        soon += [heapq.heappop(self._unserved)[2] for _ in self._unserved[: 4 * _LOOK_AHEAD]]
        likely = (c for c in soon if c.t >= event.t and c.height < height and c.inside)
        return list(dict.fromkeys([event, *(c for c in likely if not (c.layers or c.of_rupture))]))

    def _regional(self, now: float, t: float, recovery: float) -> tuple[float, float, Host]:
        """The rate at t, the recorded aftershocks that are expected since `now`, and each source's
        integral. Without activity nothing depends on them."""
        if not (self._law.odds and (size := self._sources.size)):
            return 0.0, 0.0, np.empty(0)
        at, tables = self._formulas.tables.at, self._sources.tables
        origins, factors, before = self._sources.timing[:, :size]
        rates, integrals = at(tables, t - origins)
        passed = factors @ (integrals - before)
        if now < recovery:
            blind = at(tables, min(t, recovery) - origins)[1]
            passed -= (1 - self._law.blind_share) * factors @ (blind - before)
        return max(float(factors @ rates), 0.0), max(float(passed), 0.0), integrals

    def _push(self, candidate: Candidate) -> None:
        heapq.heappush(self._heap, (candidate.t, next(self._serial), candidate))

    def _adopt(self, parents: list[Candidate], now: float) -> None:
        for parent in parents:
            for child in parent.children:
                if child.t >= now:
                    self._push(child)
            parent.children = []

    def _accept(self, event: Candidate) -> None:
        source, ruptures = event.source, self._formulas.model.ruptures
        event.row = len(self.rows)
        event.generation = source.generation + 1 if source else 0
        label = source.row if source and source.row >= 0 else event.label
        labels = self._catalog, label, event.generation, event.pick
        self.rows.append((event.t, event.x, event.y, event.m, *labels))
        self._parents.append(event)
        self._adopt([event], event.t)
        if self._law.odds:
            self._sources.add(event.tables, event.t, 1.0)
            event.tables = None
        if ruptures is None:
            return
        self._growing = [
            own
            for own in self._growing
            if event.t - own.t <= OUTLINE_DAYS and len(own.places) <= OUTLINE_EVENTS
        ]
        for own in self._growing:
            if math.dist(own.places[0], (event.x, event.y)) <= self._formulas.reach(own.length):
                own.places.append([event.x, event.y])
                own.mass += (event.masses[0] - own.mass) / (ruptures.a + len(own.places) - 1)
                self._weigh(own)
        if event.length:
            self._add_outline(event.row, event.t, event.length, [[event.x, event.y]])
            self._growing[-1].productivity, self._growing[-1].mass = event.Z, event.masses[1]
            self._weigh(self._growing[-1])

    def _add_outline(self, label: int, t: float, length: float, places: list[list[float]]) -> None:
        self._outlines[label] = _Outline(t, length, places, self._sources.size - 1, 1.0, 1.0)
        self._growing.append(self._outlines[label])

    def _weigh(self, outline: _Outline) -> None:
        if self._law.odds:
            self._sources.timing[1, outline.source] = outline.productivity * outline.mass

    def _place(self, event: Candidate) -> None:
        """Near its rupture's outline, as that stands now."""
        law, source = self._formulas.model.ruptures, event.source
        assert law is not None
        assert source is not None
        own = self._outlines[source.row if source.row >= 0 else event.label]
        pick, tail, turn = event.scatter
        point = max(math.ceil(pick * (law.a + len(own.places) - 1) - law.a), 0)
        radius = (law.h if point else law.s * own.length) * math.sqrt(1 / tail - 1)
        radius *= self._formulas.model.has_places
        event.x = own.places[point][0] + radius * math.cos(2 * math.pi * turn)
        event.y = own.places[point][1] + radius * math.sin(2 * math.pi * turn)

    def _inherit(self, past: OrderedPast) -> None:
        seed, root = self._formulas.seed, np.array([self._catalog], np.uint64)
        stream = int(philox.words(np, seed, root, 0, philox.HISTORY)[0][0])
        everything = Candidate(0.0, -1.0, stream, PAST_EVENT, generation=-1)
        self._parents.append(everything)
        self._sources.add(past.table[None], 0.0, self._formulas.past_factor)
        if not (outlines := past.outlines):
            return
        every = np.arange(len(outlines.length))
        everything.Z = np.ones(len(every))
        if past.productivity:
            pairs = np.full(len(every), self._catalog), every
            shape, rate = past.productivity.posterior(self._cascade._parameters, *pairs)
            streams = philox.words(np, seed, root, every.astype(np.uint64), philox.BROOD)[0]
            everything.Z = np.exp(sampling.log_gamma_variates(np, seed, streams, shape)) / rate
        for j, (low, high) in enumerate(zip(outlines.first, outlines.first[1:], strict=False)):
            self._sources.add(self._formulas.past_rupture_tables[j : j + 1], 0.0, 0.0)
            places = np.column_stack([outlines.x[low:high], outlines.y[low:high]]).tolist()
            self._add_outline(PAST_RUPTURE - j, outlines.t[low], outlines.length[j], places)
            self._growing[-1].productivity, self._growing[-1].mass = everything.Z[j], past.masses[j]
            self._weigh(self._growing[-1])
