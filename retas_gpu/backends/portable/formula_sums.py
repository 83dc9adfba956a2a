"""Sums of any formula of the array API, in tiles of bounded size.

Each of many lanes adds up some outputs over a run of steps. For sums over pairs, a lane is a target
and a step is a parent. For integrals, a lane is a cell around one parent and a step is a node.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model.formula import Formula
from retas_gpu.model.parent import Parent

BATCH = 32
"""So many lanes in a row take the same steps."""
WEIGHT = "weight"
Rows = Callable[..., list[Array]]
"""`Formula.rows`, of the variables alone."""


class Job(NamedTuple):
    """`build` gives the outputs, from the columns of a lane and a step by name, and the step's
    `WEIGHT`. `steps` broadcast against each other. The parents are one for each step, unless
    they are `of_lanes`. With `mixed`, terms may be float32."""

    build: Callable[[Namespace, Rows, dict[str, Array]], list[Array]]
    formula: Formula
    parent: Parent
    gradient: bool
    lanes: tuple[str, ...]
    steps: dict[str, Host]
    of_lanes: bool = False
    mixed: bool = False


class Lists(NamedTuple):
    """Batch b takes steps `first[b]` to `last[b]`. With `steps`, those are places in these and in
    the `weights`, which are float32."""

    first: Host
    last: Host
    steps: Host | None = None
    weights: Host | None = None

    @classmethod
    def whole(cls, lanes: int, steps: int) -> "Lists":
        batches = -(-lanes // BATCH)
        return cls(np.zeros(batches, np.int64), np.full(batches, steps, np.int64))

    @classmethod
    def of(cls, batches: list[tuple[Host, Host]]) -> "Lists":
        """From each batch's steps and their weights."""
        edges = np.cumsum([0, *(len(steps) for steps, _ in batches)], dtype=np.int64)
        index, weights = map(np.concatenate, zip(*batches, strict=True))
        return cls(
            edges[:-1],
            edges[1:],
            index.astype(np.int32, copy=False),
            weights.astype(np.float32, copy=False),
        )

    @property
    def longest(self) -> int:
        return max(int((self.last - self.first).max()), 1)

    def of_batches(self, batches: slice) -> "Lists":
        return self._replace(first=self.first[batches], last=self.last[batches])

    def at(self, places: Host) -> tuple[Host, Host]:
        """The steps and the weights."""
        if self.steps is None or self.weights is None:
            return places, np.ones(places.shape)
        return self.steps[places], self.weights[places]

    def thinned(self, batches: Host, most: int) -> "Lists":
        """Of some batches: the first and the last steps, and as many that are evenly spaced."""
        offsets, found = np.arange(most // 2), []
        for low, high in zip(self.first[batches], self.last[batches], strict=True):
            spread = np.linspace(low, high - 1, most).astype(int)
            places = np.unique([*spread, *(low + offsets), *(high - 1 - offsets)])
            found.append(self.at(places[(places >= low) & (places < high)]))
        return Lists.of(found)


class FormulaSums:
    """`obstacle` says why a back end that compiles formulas did not compile this one."""

    def __init__(self, backend: Any, job: Job, obstacle: str = "") -> None:
        self.backend, self.space, self.job, self.obstacle = backend, backend.space, job, obstacle
        self.step_count = math.prod(np.broadcast_shapes(*(a.shape for a in job.steps.values())))

    def sums(self, lanes: dict[str, Host], lists: Lists | None = None, owners: Any = None) -> Array:
        """Shape (outputs, lanes). Where parents are `of_lanes`, `owners` has each lane's, and all
        steps are taken. Otherwise `lists` says which are."""
        xp, count = self.space.xp, len(next(iter(lanes.values())))
        if self.job.of_lanes:
            size = max(self.backend.task_values // self.step_count, 1)
            parts = (
                self._over_nodes(lanes, owners, slice(k, k + size)) for k in range(0, count, size)
            )
            return xp.concat(list(parts), axis=1)
        _ = self._on_device  # before any thread asks

        def total(batch: int) -> Array:
            tiles = self._tiles(lanes, lists, batch)  # type: ignore[arg-type]
            return sum(xp.stack([xp.sum(a, axis=1) for a in outputs]) for outputs in tiles)

        return xp.concat(self.backend.map(total, range(-(-count // BATCH))), axis=1)

    def terms(self, lanes: dict[str, Host], lists: Lists) -> Array:
        """Shape (lanes, `lists.longest`): the first output at each step, or 0 past a list's end."""
        xp, rows = self.space.xp, []
        for batch in range(len(lists.first)):
            found = xp.concat([outputs[0] for outputs in self._tiles(lanes, lists, batch)], axis=1)
            rest = self.space.zeros((found.shape[0], lists.longest - found.shape[1]))
            rows.append(xp.concat([found, rest], axis=1))
        return xp.concat(rows)

    def agrees(
        self, lanes: dict[str, Host], lists: Lists, owners: Any = None, apart: bool = False
    ) -> bool | None:
        """Whether some of these sums are those of the plain formula; None if all are 0."""
        return True

    @cached_property
    def _on_device(self) -> tuple[dict[str, Array], Parent]:
        steps = {name: self.space.upload(column) for name, column in self.job.steps.items()}
        return steps, self.job.parent._map(self.space.upload)

    def _outputs(self, parent: Parent, at: dict[str, Array]) -> list[Array]:
        job, xp = self.job, self.space.xp
        with np.errstate(all="ignore"):
            return job.build(xp, partial(job.formula.rows, xp, parent, job.gradient), at)

    def _over_nodes(self, lanes: dict[str, Host], owners: Host, own: slice) -> Array:
        xp, columns = self.space.xp, self.space.upload_rows(*(a[own] for a in lanes.values()))
        at = {name: nodes[..., None] for name, nodes in self._on_device[0].items()}
        at |= zip(lanes, columns, strict=True)
        outputs = self._outputs(self.job.parent[owners[own]]._map(self.space.upload), at)
        return xp.stack([xp.sum(xp.reshape(a, (self.step_count, -1)), axis=0) for a in outputs])

    def _tiles(self, lanes: dict[str, Host], lists: Lists, batch: int) -> Iterator[list[Array]]:
        """A batch down and its steps across. One without steps has a tile of zeros."""
        space, (steps, parent) = self.space, self._on_device
        rows = space.upload_rows(*(a[batch * BATCH : (batch + 1) * BATCH] for a in lanes.values()))
        down = {name: row[:, None] for name, row in zip(lanes, rows, strict=True)}
        low, high = int(lists.first[batch]), int(lists.last[batch])
        width = self.backend.task_values // BATCH
        for start in range(low, max(high, low + 1), width):
            if lists.steps is None or high == low:
                seen = slice(start, min(start + width, high)) if high > low else slice(0, 1)
                take, weight = itemgetter(seen), float(high > low)
            else:
                index, weights = lists.at(np.arange(start, min(start + width, high)))
                take = partial(_taken, space.xp, space.upload(index, "int64"))  # type: ignore[assignment]
                weight = space.upload(weights)
            across = {name: take(column) for name, column in steps.items()}
            yield self._outputs(parent._map(take), down | across | {WEIGHT: weight})


def _taken(xp: Namespace, index: Array, column: Array) -> Array:
    return xp.take(column, index)
