"""The aftershocks that past events still have in a forecast, by each kind of triggering term."""

from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PAST_EVENT, BranchingLaw, Events, OutlinePoints
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.portable.branching import mean_children
from retas_gpu.likelihood.recent import Recent
from retas_gpu.likelihood.terms.evaluator import event_points
from retas_gpu.tasks.simulation.cascade import Cascade
from retas_gpu.tasks.simulation.formula_steps import term_streams
from retas_gpu.tasks.simulation.parameters import Parameters

# Where each catalog has its own parameters, past events share a bound in cells of this size.
_MAGNITUDE_CELL, _LOG_CELL = 0.25, 0.5
_OLD_IN_WINDOWS = 30


class Legacy:
    """Of the model's term `number`, by its own formulas. Time 0 is the catalog's end.

    It does not keep `past`, since workers are sent a copy of it.
    """

    outlines: OutlinePoints | None = None
    sequences: tuple[Host, Any] | None = None
    """Past events that have a productivity of their own, and its mean."""

    def __init__(
        self, past: Recent, parameters: Parameters, number: int, days: float, n: int, seed: int
    ) -> None:
        self._parameters, self._number, self._days, self._seed = parameters, number, days, seed
        catalog = past.catalog
        events = event_points(catalog)
        self._t, self._x, self._y = catalog.t - catalog.end, events.x, events.y
        self._m, self._parent = catalog.m - catalog.mc, parameters.model._columns.of(catalog)
        self._prepare(past, n)

    @property
    def direct_aftershocks(self) -> float:
        """About how many children the past has in a continuation."""
        return float(self._means(Parameters.of(self._parameters.model), 0).sum())

    def founders(self, cascade: Cascade, catalogs: range) -> Events | None:
        """One Poisson count for all past events together; each child then picks its parent."""
        ids = np.arange(catalogs.start, catalogs.stop)
        draw = ids % len(self._parameters.draws)
        roots = term_streams(self._seed, ids.astype(np.uint64), self._number)
        own, stream, pick = self._candidates(cascade, roots, self._totals[draw])
        chosen = np.empty(len(own), np.int64)
        for k in np.unique(draw[own]).tolist():
            cumulative = np.cumsum(self._means(self._parameters, k))
            chosen[draw[own] == k] = drawn_from(cumulative, pick[draw[own] == k])
        return self._children(cascade, chosen, stream, ids[own])

    def _prepare(self, past: Recent, n: int) -> None:
        draws = range(len(self._parameters.draws))
        self._totals = np.array([self._means(self._parameters, k).sum() for k in draws])

    def _means(self, parameters: Parameters, catalog: int) -> Host:
        own = np.array([catalog])
        return parameters.means(self._number, self._days, own, self._t, self._parent)

    def _candidates(self, cascade: Cascade, roots: Host, means: Host) -> tuple[Host, Host, Host]:
        """For each: its catalog's position, a stream, and a uniform number."""
        counts = cascade.founder_counts(sampling.poisson(np, self._seed, roots, means))
        own = np.repeat(np.arange(len(roots)), counts)
        rank = np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts, counts)
        stream, word = philox.words(
            np, self._seed, roots[own], rank.astype(np.uint64), philox.HISTORY
        )
        return own, stream, philox.to_uniform(np, word)

    def _children(self, cascade: Cascade, chosen: Host, stream: Host, catalog: Host) -> Events:
        xp, parents = cascade.space.xp, self._parents(cascade, chosen, stream, catalog)
        steps = cascade.offspring[self._number].steps
        born = cascade.children(parents, xp.ones_like(parents.catalog), steps, self._parent[chosen])
        return born._replace(parent=xp.full_like(born.parent, PAST_EVENT))

    def _parents(self, cascade: Cascade, chosen: Host, stream: Host, catalog: Host) -> Events:
        upload = cascade.space.upload
        t, x, y, m = (upload(a[chosen]) for a in (self._t, self._x, self._y, self._m))
        labels = upload(catalog, "int64"), upload(chosen, "int64")
        return Events(t, x, y, m, upload(stream, "uint64"), *labels)


class FusedLegacy(Legacy):
    """Every catalog can have its own parameters, as the Omori law's means are easily bounded."""

    def _prepare(self, past: Recent, n: int) -> None:
        self._covariates = past.model.terms[self._number].covariates
        self._centred = self._covariates.centred(self._parent)
        self._cells, self._first = self._grouped_parents()

    def founders(self, cascade: Cascade, catalogs: range) -> Events:
        """One Poisson count bounds all past events together. Each candidate then picks a cell and
        a parent in it, and is kept in proportion to that parent's own mean."""
        parameters = self._parameters[catalogs]
        laws = parameters.laws(self._days, parameters.model.terms[self._number])
        roots = np.arange(catalogs.start, catalogs.stop, dtype=np.uint64)
        starts, sizes = self._first[:-1], np.diff(self._first)
        t, m = self._t[self._cells], self._m[self._cells]
        law = BranchingLaw(*laws.T[:, :, None])
        worst = np.where(
            law.delta > 0, np.maximum.reduceat(m, starts), np.minimum.reduceat(m, starts)
        )
        bounds = mean_children(np, law, np.maximum.reduceat(t, starts), worst)
        for name, z in zip(self._covariates.params, self._centred[:, self._cells], strict=True):
            ends = np.minimum.reduceat(z, starts), np.maximum.reduceat(z, starts)
            bounds *= np.exp(np.maximum(*(np.outer(parameters.values[name], end) for end in ends)))
        cumulative = np.cumsum(bounds * sizes, axis=1)
        means = np.broadcast_to(cumulative[:, -1], roots.shape)
        own, stream, pick = self._candidates(cascade, roots, means)
        if len(self._parameters) == 1:
            chosen = drawn_from(cumulative[0], pick)
        else:
            # One search serves all catalogs when row r runs from 2 r to 2 r + 1.
            rows = cumulative / (cumulative[:, -1:] + 1e-300) + 2 * np.arange(len(roots))[:, None]
            cell = np.searchsorted(rows.ravel(), pick + 2 * own) - own * len(sizes)
            member, test = philox.uniforms(np, self._seed, stream, 0, philox.HISTORY)
            chosen = self._cells[starts[cell] + (member * sizes[cell]).astype(int)]
            mean = mean_children(
                np, BranchingLaw(*laws.T[:, own]), self._t[chosen], self._m[chosen]
            )
            mean *= parameters.factors(own + catalogs.start, self._parent[chosen])
            kept = test * bounds[own, cell] < mean
            chosen, own, stream = chosen[kept], own[kept], stream[kept]
        return self._children(cascade, chosen, stream, roots[own])

    def _grouped_parents(self) -> tuple[Host, Host]:
        """The past events cell by cell, and where each cell starts."""
        if len(self._parameters) == 1:
            return np.arange(len(self._t)), np.arange(len(self._t) + 1)
        logs = np.array(self._covariates.slopes)[:, None] * self._centred
        ages = self._days * 1e-4 - self._t
        # Old events have few children, so looser bounds cost less than more cells.
        old = ages > _OLD_IN_WINDOWS * self._days
        coarse = np.where(old, np.exp(np.ceil(np.log(ages))), ages)
        return cells_of(np.where(old, np.floor(self._m), self._m), coarse, *logs)


def cells_of(m: Host, ages: Host, *log_factors: Host) -> tuple[Host, Host]:
    """Events that are alike in all these, cell by cell, and where each cell starts."""
    keys = np.floor([m / _MAGNITUDE_CELL, *(a / _LOG_CELL for a in (np.log(ages), *log_factors))])
    keys = (keys - keys.min(axis=1, keepdims=True)).astype(int)[::-1]
    cells = np.ravel_multi_index(keys, keys.max(axis=1) + 1)
    order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
    changes = np.flatnonzero(np.diff(cells[order])) + 1
    return order, np.concatenate([[0], changes, [len(order)]])


def drawn_from(cumulative: Host, uniforms: Host) -> Host:
    return np.searchsorted(cumulative[:-1], uniforms * cumulative[-1], side="right")
