"""What the numba and CUDA pair kernels share: their memory layout and their rule for skipping.

A Gaussian sum leaves out tiles farther than z from its target once

    exp(-z / 2) * ceiling <= SKIPPED_SHARE * (the sum so far),

where the ceiling bounds what all earlier sources would add at zero offset. Each φ_i is then short
by at most that share of itself. The likelihood is a sum of products with at most one factor φ_i
per event, so its log is short by at most SKIPPED_SHARE per event, whatever the background.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import (
    TINY,
    Bounds,
    PairKernel,
    PairSums,
    Parents,
    Points,
    empty_parents,
)
from retas_gpu.backends.fused import tiling, time_sums
from retas_gpu.backends.fused.constants import PairConstants, kernel_constants
from retas_gpu.backends.fused.grouped_pairs import (
    GroupedPairs,
    Groups,
    LatticeTargets,
    can_be_grouped,
)
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.backends.space import Space
from retas_gpu.model.moments import needs_products
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import FLAT, GAUSSIAN

SKIPPED_SHARE = 1e-10
# Beyond this z a Gaussian is exactly 0 in float64.
UNDERFLOW = 1500.0
Lags = PairKernel | Omori
"""Either has c, p and decay."""


class Layout(NamedTuple):
    """Sources padded to whole tiles and targets, both in tile order, on the device."""

    sources: Array  # rows t, x, y, m
    source_order: Array
    nodes: Array
    links: Array
    targets: Array  # rows t, x, y
    target_order: Array


class Staged(NamedTuple):
    """One evaluation's input. `columns` are per source in tile order; `log_reach` is per target
    in time order, and holds log(ceiling / SKIPPED_SHARE)."""

    layout: Layout
    constants: PairConstants
    columns: Array
    log_reach: Array


class TiledPairs(Pairs):
    def __init__(self, space: Space, sources: Points, targets: Points, skipping: bool) -> None:
        super().__init__(space, sources, targets)
        self._skipping = skipping
        self._lattice: Any = None

    def _launch(self, name: str, staged: Staged, *arrays: Array, mixed: bool = False) -> None:
        """Run the kernel of that name over all targets. The outputs come last in `arrays`."""
        raise NotImplementedError

    def _new_lattice(self, kernel: PairKernel) -> Any:
        """A `cpu.lattice.Lattice` of the sources."""
        raise NotImplementedError

    def _grouped(self, groups: Groups, targets: LatticeTargets) -> GroupedPairs:
        raise NotImplementedError

    def _decayed(self, weights: Array, mixture: Array, law: Lags) -> Array:
        """The rows of `time_sums.ROWS`, where `mixture` stands for the law's decay in time."""
        raise NotImplementedError

    def sums(self, kernel: PairKernel, coefficients: Host, mixed: bool = False) -> Array:
        xp = self.space.xp
        if needs_products(coefficients):  # only groups have kernels for these
            return super().sums(kernel, coefficients, mixed)
        if kernel.profile.kind == FLAT and kernel.p > 0 and self._skipping:
            rows = self._time_sums(xp.exp(self.log_weights(kernel)), kernel)
            return time_sums.with_gradient(self.space, rows, coefficients)
        out = self.space.empty((1 + len(coefficients), len(self.targets)))
        self._launch(
            "sums", self._staged(kernel), self.space.constant(coefficients), out, mixed=mixed
        )
        return out

    def parents(self, kernel: PairKernel, uniforms: Array, largest: bool = True) -> Parents:
        out = empty_parents(self.space, uniforms.shape)
        self._launch("parents", self._staged(kernel), uniforms, *out)
        return out

    def can_group(self, kernel: PairKernel) -> bool:
        return can_be_grouped(self.sources, kernel.profile)

    def grouped(self, kernel: PairKernel, allowed: Array, wanted: Array = None) -> PairSums:
        if not self.can_group(kernel):
            return self
        if self._lattice is None or not self._lattice.suits(kernel.profile):
            self._lattice = None  # frees the old one first
            self._lattice = self._new_lattice(kernel)
        places, order = self._neighbourly_targets
        xp = self.space.xp
        allowed = xp.take(allowed, order)
        marks = xp.ones_like(allowed) if wanted is None else xp.take(wanted, order)
        log_allowed = xp.log(allowed + TINY)
        targets = LatticeTargets(places, order, log_allowed, xp.astype(marks, xp.float64))
        return self._grouped(self._lattice.groups(kernel), targets)

    def elapsed(self, weights: Array, omori: Omori) -> Array:
        rows = self._time_sums(weights, omori)
        return self.space.xp.stack([rows[time_sums.RATE, :], rows[time_sums.INTEGRAL, :]])

    def box_ranks(self, kernel: PairKernel, bounds: Bounds) -> Array:
        columns = [self.log_weights(kernel), *self.box_terms(kernel, bounds)]
        out = self.space.empty((4, len(self.targets)))
        self._launch(
            "box_ranks", self._stage(self._by_place, kernel_constants(kernel), columns), out
        )
        return out

    def _time_sums(self, weights: Array, law: Lags) -> Array:
        longest = max(float(self.targets.t[-1] - self.sources.t[0]), 0.0)
        mixture = time_sums.mixture(law.c, law.p, law.decay, longest)
        return self._decayed(weights, self.space.constant(mixture), law)

    @cached_property
    def _neighbourly_targets(self) -> tuple[Array, Array]:
        return tiling.neighbourly(self.space, self.targets, len(self.sources))

    def _staged(self, kernel: PairKernel) -> Staged:
        xp, profile = self.space.xp, kernel.profile
        columns = list(self.source_terms(kernel))
        if not (self._skipping and profile.kind == GAUSSIAN and profile.gamma == 0):
            return self._stage(self._by_time, kernel_constants(kernel), columns)
        log_scale = xp.log(xp.sum(xp.exp(columns[0])) / SKIPPED_SHARE + TINY)
        log_reach = log_scale - kernel.p * xp.log(self._shortest_lag + kernel.c)
        return self._stage(self._by_place, kernel_constants(kernel), columns, log_reach)

    def _stage(
        self,
        layout: Layout,
        constants: PairConstants,
        columns: list[Array],
        log_reach: Array = None,
    ) -> Staged:
        xp = self.space.xp
        ordered = xp.take(xp.stack(columns), layout.source_order, axis=1)
        unused = self.space.empty(0)
        return Staged(layout, constants, ordered, unused if log_reach is None else log_reach)

    @cached_property
    def _shortest_lag(self) -> Array:
        newest = self.sources.t[np.maximum(self.visible - 1, 0)]
        return self.space.upload(np.abs(self.targets.t - newest))

    @cached_property
    def _by_time(self) -> Layout:
        return self._layout(tiling.by_time(self.sources), np.arange(len(self.targets)))

    @cached_property
    def _by_place(self) -> Layout:
        tiles = tiling.by_place(self.sources)
        same = self.targets is self.sources
        return self._layout(tiles, (tiles if same else tiling.by_place(self.targets)).order)

    def _layout(self, tiles: tiling.Tiling, target_order: Host) -> Layout:
        upload, sources, targets = self.space.upload, self.sources, self.targets
        order = np.pad(tiles.order, (0, -len(sources) % tiling.TILE), mode="edge")
        m = np.zeros(len(sources)) if sources.m is None else sources.m
        columns = np.stack([a[order] for a in (sources.t, sources.x, sources.y, m)])
        columns[0, len(sources) :] = tiling.NEVER
        return Layout(
            upload(columns),
            upload(order, "int64"),
            upload(tiles.nodes),
            upload(tiles.links, "int64"),
            upload([a[target_order] for a in (targets.t, targets.x, targets.y)]),
            upload(target_order, "int64"),
        )
