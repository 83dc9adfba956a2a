"""Sums of any formula over each target's earlier sources, or over a weighted sample of them."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.backends.contracts import Parents, Points
from retas_gpu.backends.portable.formula_sums import BATCH, WEIGHT, FormulaSums, Job, Lists, Rows
from retas_gpu.backends.portable.pairs import drawn_parents
from retas_gpu.model.formula import Formula
from retas_gpu.model.parent import Parent

if TYPE_CHECKING:
    from retas_gpu.backends.portable.backend import Backend

_AXES = ("t", "x", "y")


class Guide(NamedTuple):
    """Source j adds about weights[j] / ((lag + onset) (r² + width²) ** 1.5). That only says which
    sources are worth sampling."""

    weights: Host
    onset: float
    width: float


def pair_terms(xp: Namespace, rows: Rows, at: dict[str, Array]) -> list[Array]:
    """A source's term at a target, and its derivatives."""

    def offset(axis: str) -> Array:
        whole = at[axis] - at[f"source {axis}"]
        return whole + (at[f"{axis} rest"] - at[f"source {axis} rest"]) if "t rest" in at else whole

    lag, dx, dy = map(offset, _AXES)
    earlier = lag > 0
    log_term, *slopes = rows(lag=xp.where(earlier, lag, 1.0), dx=dx, dy=dy)
    log_term = log_term + 0 * lag if isinstance(log_term, float) else log_term
    term = xp.where(earlier, xp.exp(log_term) * at[WEIGHT], 0.0)
    alive = term > 0
    return [term, *(xp.where(alive, term * slope, 0.0) for slope in slopes)]


def _columns(points: Points, prefix: str, mixed: bool) -> dict[str, Host]:
    """In float32 each is split in two, so that differences keep 48 bits."""
    columns = {f"{prefix}{axis}": getattr(points, axis) for axis in _AXES}
    if not mixed:
        return columns
    high = {name: column.astype(np.float32).astype(float) for name, column in columns.items()}
    return high | {f"{name} rest": columns[name] - high[name] for name in columns}


class FormulaPairs:
    """Every pair, or only those of each target's `latest` so many sources."""

    def __init__(
        self, backend: "Backend", sources: Points, targets: Points, latest: int | None = None
    ) -> None:
        self.backend, self.space, self.sources, self.targets = (
            backend,
            backend.space,
            sources,
            targets,
        )
        self._latest, self._float32_serves = latest, dict[bool, bool | None]()
        # Where the targets are in the lanes, if not in time order.
        self.order: Host | None = None

    def prepared(
        self, formula: Formula, parent: Parent, gradient: bool, mixed: bool
    ) -> FormulaSums:
        lanes, steps = self._lanes(mixed), _columns(self.sources, "source ", mixed)
        job = Job(pair_terms, formula, parent, gradient, tuple(lanes), steps, mixed=mixed)
        return self.backend.formula_sums(job)

    def sums(self, formula: Formula, parent: Parent, gradient: bool, mixed: bool = False) -> Array:
        """Shape (1 + parameters, targets): the sums, and their derivatives by `formula.names`.
        With `mixed` their terms are float32, unless that proves too coarse or overflows."""
        xp, parts = self.space.xp, []
        mixed = mixed and self._float32_serves.get(gradient) is not False
        summed, every = self.prepared(formula, parent, gradient, mixed), self._lanes(mixed)
        for rows, lists in self._pieces():
            lanes = {name: column[rows] for name, column in every.items()}
            if mixed and self._float32_serves.get(gradient) is None:
                self._float32_serves[gradient] = summed.agrees(lanes, lists)
            if mixed and not self._float32_serves[gradient]:
                return self.sums(formula, parent, gradient)
            parts.append(summed.sums(lanes, lists))
        found = parts[0] if len(parts) == 1 else xp.concat(parts, axis=1)
        if mixed and not self.space.download(xp.all(xp.isfinite(found))):
            return self.sums(formula, parent, gradient)
        return found if self.order is None else xp.take(found, self._lane_of_target, axis=1)

    def parents(self, formula: Formula, parent: Parent, uniforms: Host, largest: bool) -> Parents:
        """As `Pairs.parents`, on the host."""
        space, summed, every = (
            self.space,
            self.prepared(formula, parent, False, False),
            self._lanes(False),
        )
        uniforms = uniforms if self.order is None else uniforms[self.order]

        def drawn(rows: slice, lists: Lists) -> Parents:
            terms = summed.terms({name: column[rows] for name, column in every.items()}, lists)
            found = drawn_parents(space, terms, space.upload(uniforms[rows]))
            total, best_term, best, chosen = map(space.download, found)
            if largest and lists.weights is not None and len(lists.weights):
                steps = np.minimum(
                    lists.first[:, None] + np.arange(lists.longest), len(lists.weights) - 1
                )
                own = (
                    space.download(terms)
                    / np.repeat(lists.weights[steps], BATCH, axis=0)[: len(total)]
                )
                best_term, best = own.max(axis=1), np.where(total > 0, own.argmax(axis=1), -1)
            first = np.repeat(lists.first, BATCH)[: len(total), None]
            places = np.column_stack([best, chosen])
            sources = np.full(places.shape, -1)
            sources[places >= 0] = lists.at((places + first)[places >= 0])[0]
            return Parents(total, best_term, sources[:, 0], sources[:, 1:])

        parts = []
        for rows, lists in self._pieces():
            step = max(4 * self.backend.task_values // (BATCH * lists.longest), 1)

            def some(k: int, rows: slice = rows, lists: Lists = lists, step: int = step) -> Parents:
                own = slice(rows.start + k * BATCH, min(rows.start + (k + step) * BATCH, rows.stop))
                return drawn(own, lists.of_batches(slice(k, k + step)))

            parts += self.backend.map(some, range(0, len(lists.first), step))
        back = slice(None) if self.order is None else np.argsort(self.order)
        return Parents(*(np.concatenate(column)[back] for column in zip(*parts, strict=True)))

    def sampled(self, guide: Guide, allowed: Host, wanted: Host | None = None) -> "FormulaPairs":
        """Sums over a fixed sample, so they are smooth in the parameters. They are unbiased for any
        formula. A source that the guide expects to add `allowed[i]` at target i is sure to be
        taken. Targets that are not `wanted` may be left out.

        The portable back end samples nothing."""
        return self

    def _pieces(self) -> Iterator[tuple[slice, Lists]]:
        """Runs of whole batches."""
        visible = np.searchsorted(self.sources.t, self.targets.t)
        last = np.maximum.reduceat(visible, np.arange(0, len(visible), BATCH))
        first = np.maximum(visible[::BATCH] - (self._latest or math.inf), 0).astype(np.int64)
        yield slice(0, len(visible)), Lists(first, last)

    def _lanes(self, mixed: bool) -> dict[str, Host]:
        return _columns(self.targets if self.order is None else self.targets[self.order], "", mixed)

    @cached_property
    def _lane_of_target(self) -> Array:
        assert self.order is not None
        return self.space.upload(np.argsort(self.order), "int64")
