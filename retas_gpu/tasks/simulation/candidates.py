"""What a model's formulas give to catalogs that are drawn in time order.

A candidate is an aftershock if G exceeds its height. Heights come in layers, each twice as high as
the last, and a catalog takes another layer whenever G outgrows those that it has.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PAST_EVENT, PAST_RUPTURE, OutlinePoints
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.branching import is_inside
from retas_gpu.errors import EventLimitError
from retas_gpu.likelihood.recent import Recent
from retas_gpu.likelihood.terms.evaluator import event_points
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.model import Model
from retas_gpu.model.parent import Parent
from retas_gpu.model.ruptures import PROFILE, REACH_IN_LENGTHS, RuptureAftershocks
from retas_gpu.tasks.simulation.ancestry import tallies_at_end
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS, runaway_reason
from retas_gpu.tasks.simulation.lag_tables import LagTables
from retas_gpu.tasks.simulation.legacy import drawn_from
from retas_gpu.tasks.simulation.offspring import Setting
from retas_gpu.tasks.simulation.past_ruptures import past_outlines
from retas_gpu.tasks.simulation.productivity import Productivity

_TABLES_AT_ONCE = 2048


def ceiling(layers: int) -> float:
    return 0.75 * 2.0**layers if layers else 0.0


@dataclass(eq=False, slots=True)
class Candidate:
    """`label` is as `Events.parent`. A child of the past has its parent's row in `inherited`, and
    a `source` that stands for the whole past."""

    t: float
    height: float
    stream: int
    label: int
    source: "Candidate | None" = None
    term: int = 0
    inherited: int = -1
    scatter: Any = None  # three uniform numbers, for a rupture's child
    x: float = math.nan
    y: float = math.nan
    m: float = math.nan
    # What `Formulas.serve` finds out.
    inside: bool = True
    layers: int = 0
    pick: int = 0
    children: list["Candidate"] = field(default_factory=list)
    tables: Any = None
    Z: Any = 1.0
    length: float = 0.0
    masses: Any = None  # in the region: as a point of an outline, and as a rupture
    # Its place in the catalog.
    row: int = -1
    generation: int = 0

    @property
    def of_rupture(self) -> bool:
        return self.scatter is not None


class OrderedPast:
    """As `ActivePast`. A draw of the parameters scales `table`, which is of all ordinary terms."""

    outlines: OutlinePoints | None = None
    sequences: tuple[Host, Any] | None = None
    productivity: Productivity | None = None

    def __init__(self, past: Recent, days: float, seed: int) -> None:
        model, catalog, events = past.model, past.catalog, event_points(past.catalog)
        self.t, self.x, self.y = catalog.t - catalog.end, events.x, events.y
        self.parent, self.origin = model._columns.of(catalog), -catalog.end
        self.ruptures, self.model, scales = np.empty(0, np.int64), model, None
        if model.ruptures:
            last = len(model.terms) - 1
            self.outlines, self.sequences, self.productivity = past_outlines(past, last, seed)
        if self.outlines:
            evaluator, term = past.triggering.terms(model)[-1]
            self.ruptures, self.masses = evaluator.events, evaluator.latest_masses(term)
            scales = self.productivity.mean if self.productivity else None
        self.tallies = tuple(tallies_at_end(past, scales).tolist())
        tables = LagTables(model, catalog.plane_region, days)
        self.table, self.direct_aftershocks = np.zeros((tables.cells, 5)), 0.0
        for term in model.terms[: len(model.terms) - bool(model.ruptures)]:
            self.direct_aftershocks += float(means_of(term, self.t, self.parent, days).sum())
            for k in range(0, len(self.t) * bool(model.activity), _TABLES_AT_ONCE):
                own = slice(k, k + _TABLES_AT_ONCE)
                sources = self.parent[own], self.x[own], self.y[own], -self.t[own]
                self.table += tables.of(past.backend, term, *sources).sum(axis=0)


def means_of(term: Aftershocks, t: Host, parent: Parent, days: float) -> Host:
    """Of each event's children in the window."""
    since = np.maximum(-t, 0.0)
    return term.mean_children(since, days - (t + since), parent)


class Formulas:
    """Of one draw of the parameters."""

    def __init__(self, backend: Backend, model: Model, setting: Setting) -> None:
        self._backend, self._setting, self.model, self.seed = backend, setting, model, setting.seed
        self.past = setting.past if isinstance(setting.past, OrderedPast) else None
        # The past's table fixes the cells.
        self.tables = LagTables((self.past or self).model, setting.region, setting.days)
        self.mean_gap = model.renewal.mean
        self._ordinary = len(model.terms) - bool(model.ruptures)

    def reach(self, length: float) -> float:
        assert self.model.ruptures is not None
        return REACH_IN_LENGTHS * length + (self.model.ruptures.margin or 0.0)

    def serve(self, wanted: list[tuple[Candidate, int]]) -> None:
        """Each candidate gets its marks, and its children in so many layers."""
        if new := [c for c, _ in wanted if not c.layers and c.generation >= 0]:
            self._mark(new)
        for layer in range(max((layers for _, layers in wanted), default=0)):
            due = [c for c, layers in wanted if c.inside and c.layers == layer < layers]
            if simulated := [c for c in due if c.generation >= 0]:
                self._bear(simulated, layer)
            if whole_pasts := [c for c in due if c.generation < 0]:
                self._inherit(whole_pasts, layer)
            for candidate in due:
                candidate.layers += 1

    @cached_property
    def past_factor(self) -> float:
        assert self.past is not None
        total = sum(means.sum() for means in self._past_means[: self._ordinary])
        return float(total / (self.past.direct_aftershocks + 1e-300))

    @cached_property
    def past_rupture_tables(self) -> Host:
        past = self.past
        assert past is not None
        x, y, ages = (a[past.ruptures] for a in (past.x, past.y, -past.t))
        return self.tables.of(
            self._backend, self.model.terms[-1], past.parent[past.ruptures], x, y, ages
        )

    @cached_property
    def _past_means(self) -> list[Host]:
        past = self.past
        assert past is not None
        rows: list[Any] = [slice(None)] * self._ordinary + [past.ruptures] * bool(past.outlines)
        return [
            means_of(term, past.t[own], past.parent[own], self._setting.days)
            for term, own in zip(self.model.terms, rows, strict=False)
        ]

    def _mark(self, events: list[Candidate]) -> None:
        """With a location, a magnitude, columns and tables."""
        unplaced = [c for c in events if math.isnan(c.x)]
        for number, old in {(c.term, c.inherited >= 0) for c in unplaced}:
            self._locate([c for c in unplaced if (c.term, c.inherited >= 0) == (number, old)])
        x, y, m = _columns(events, "x", "y", "m")
        u = philox.uniforms(np, self.seed, _streams(events), 0, philox.SIZE)[0]
        m = np.where(np.isnan(m), self.model.require_magnitudes()._drawn(-np.log(u)), m)
        picks = self._setting.picks(self.model, x, y, _streams(events))
        _set(events, inside=is_inside(self._setting.domain.ring, x, y), m=m, pick=picks)
        if not (events := [c for c in events if c.inside]):
            return
        parent, (x, y) = self._parent(events), _columns(events, "x", "y")
        law, large = self.model.ruptures, np.zeros(len(x), bool)
        if law:
            magnitudes = parent.m + self.model.require_magnitudes().mc
            large, lengths = law.includes(magnitudes), law.length(magnitudes)
            masses = (self._outline_masses(x, y, w) for w in (law.h + 0 * x, law.s * lengths))
            _set(events, length=lengths * large, masses=np.column_stack(list(masses)))
        if law and law.k:
            streams = philox.words(np, self.seed, _streams(events), 0, philox.BROOD)[0]
            logs = sampling.log_gamma_variates(np, self.seed, streams, np.full(len(x), law.k))
            _set(events, Z=np.exp(logs) / law.k)
        if self.model.activity:
            each = [self.tables.of(self._backend, t, parent, x, y, 0 * x) for t in self.model.terms]
            both = np.stack([sum(each[: self._ordinary]), each[-1]], axis=1)
            for event, tables, rows in zip(events, both, (1 + large).tolist(), strict=True):
                event.tables = tables[:rows]

    def _locate(self, events: list[Candidate]) -> None:
        """They are of one ordinary term, and their parents all of the past, or none."""
        if self.past and events[0].inherited >= 0:
            past, rows = self.past, np.array([c.inherited for c in events])
            parent, t, x, y = past.parent[rows], past.t[rows], past.x[rows], past.y[rows]
        else:
            sources: list[Any] = [c.source for c in events]
            parent, (t, x, y) = self._parent(sources), _columns(sources, "t", "x", "y")
        u, v = philox.uniforms(np, self.seed, _streams(events), 0, philox.PLACE)
        if self.model.has_places:
            lag = _columns(events, "t")[0] - t
            with np.errstate(all="ignore"):
                x, y = np.array([x, y]) + self.model.terms[events[0].term].draw_offsets(
                    u, v, lag, parent
                )
        _set(events, x=x, y=y)

    def _bear(self, events: list[Candidate], layer: int) -> None:
        parent, (t, Z, length) = self._parent(events), _columns(events, "t", "Z", "length")
        for number, term in enumerate(self.model.terms):
            means = means_of(term, t, parent, self._setting.days)
            means = means if number < self._ordinary else means * Z * (length > 0)
            own, streams, _ = self._born(events, means, number, layer)
            self._hand_out(events, own, streams, number, layer, t[own], parent[own], own * 0 - 1)

    def _inherit(self, wholes: list[Candidate], layer: int) -> None:
        past = self.past
        assert past is not None
        for number, means in enumerate(self._past_means):
            if number < self._ordinary:
                totals = np.full(len(wholes), means.sum())
                own, streams, u = self._born(wholes, totals, number, layer)
                rows = drawn_from(np.cumsum(means), u)
            else:
                running = np.cumsum(means * _columns(wholes, "Z")[0], axis=1)
                own, streams, u = self._born(wholes, running[:, -1], number, layer)
                rows = past.ruptures[(running[own, :-1] < u[:, None] * running[own, -1:]).sum(1)]
            self._hand_out(
                wholes, own, streams, number, layer, past.t[rows], past.parent[rows], rows
            )

    def _born(
        self, events: list[Candidate], means: Host, number: int, layer: int
    ) -> tuple[Host, Host, Host]:
        """For each child: its parent's position, a stream, and a uniform number."""
        draw = layer * len(self.model.terms) + number
        roots = philox.words(np, self.seed, _streams(events), draw, philox.TERM)[0]
        means = means * (ceiling(layer + 1) - ceiling(layer))
        if not means.sum() < MAX_EVENTS:
            raise EventLimitError(
                f"The simulation would need over {MAX_EVENTS:,} events, as "
                f"{runaway_reason(self.model, self._setting.days)}."
            )
        counts = sampling.poisson(np, self.seed, roots, means)
        own = np.repeat(np.arange(len(roots)), counts)
        rank = (np.arange(len(own)) - (np.cumsum(counts) - counts)[own]).astype(np.uint64)
        streams, word = philox.words(np, self.seed, roots[own], rank, philox.CHILD)
        return own, streams, philox.to_uniform(np, word)

    def _hand_out(
        self,
        events: list[Candidate],
        own: Host,
        streams: Host,
        number: int,
        layer: int,
        t: Host,
        parent: Parent,
        inherited: Host,
    ) -> None:
        """The last three are of each child's parent."""
        if not len(own):
            return
        term, since = self.model.terms[number], np.maximum(-t, 0.0)
        u, height = philox.uniforms(np, self.seed, streams, 0, philox.GAP)
        with np.errstate(all="ignore"):
            t = t + since + term.draw_waits(u, since, self._setting.days - (t + since), parent)
        height = ceiling(layer) + height * (ceiling(layer + 1) - ceiling(layer))
        labels, scatter = np.full(len(own), PAST_EVENT), [None] * len(own)
        if isinstance(term, RuptureAftershocks):
            pick = philox.uniforms(np, self.seed, streams, 0, philox.OUTLINE)[0]
            tail, turn = philox.uniforms(np, self.seed, streams, 0, philox.SCATTER)
            scatter = np.column_stack([pick, tail, turn]).tolist()
            if self.past:
                labels = PAST_RUPTURE - np.searchsorted(self.past.ruptures, inherited)
        columns = (a.tolist() for a in (own, inherited, t, height, streams, labels))
        for numbers, k, row, *marks in zip(scatter, *columns, strict=True):
            if marks[0] < self._setting.days:
                events[k].children.append(Candidate(*marks, events[k], number, row, numbers))  # type: ignore[call-arg]

    def _parent(self, events: list[Candidate]) -> Parent:
        t, x, y, m, picks = _columns(events, "t", "x", "y", "m", "pick")
        return self.model._columns.simulated(t + self._setting.day_zero, x, y, m, picks)

    def _outline_masses(self, x: Host, y: Host, widths: Host) -> Host:
        space, region = self._backend.space, self._setting.region
        x, y, sharpness = space.upload_rows(x, y, widths**-2.0)
        region = region if self.model.has_places else None
        return np.asarray(
            space.download(self._backend.region_moments(PROFILE, x, y, sharpness, region))[0]
        )


def _columns(events: list[Candidate], *names: str) -> list[Host]:
    return [np.array([getattr(event, name) for event in events]) for name in names]


def _streams(events: list[Candidate]) -> Host:
    return np.array([event.stream for event in events], np.uint64)


def _set(events: list[Candidate], **columns: Host) -> None:
    for name, column in columns.items():
        for event, value in zip(events, column.tolist(), strict=True):
            setattr(event, name, value)
