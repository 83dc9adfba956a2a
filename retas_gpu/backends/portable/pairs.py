"""Sums over pairs of a target and every earlier source, in tiles of bounded size."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends import normal
from retas_gpu.backends.contracts import TINY, Bounds, PairKernel, PairSums, Parents, Points
from retas_gpu.backends.space import Space
from retas_gpu.model.moments import MOMENTS, PRODUCTS, needs_products
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import Profile

_TILE_PAIRS = 2**17


class Pairs:
    """Two sets of points, uploaded once."""

    def __init__(self, space: Space, sources: Points, targets: Points) -> None:
        self.space, self.sources, self.targets = space, sources, targets
        self.visible = np.searchsorted(sources.t, targets.t)
        m = np.zeros(len(sources)) if sources.m is None else sources.m
        stretch = np.ones(len(sources)) if sources.stretch is None else sources.stretch
        self.m, self._sharpness = space.upload_rows(m, stretch**-2.0)

    @cached_property
    def source_columns(self) -> list[Array]:
        return self.space.upload_rows(self.sources.t, self.sources.x, self.sources.y)

    @cached_property
    def target_columns(self) -> list[Array]:
        return self.space.upload_rows(self.targets.t, self.targets.x, self.targets.y)

    def sharpness(self, profile: Profile) -> Array:
        if profile.gamma == 0:
            return self._sharpness
        return self._sharpness * self.space.xp.exp(-profile.gamma * self.m)

    def log_weights(self, kernel: PairKernel) -> Array:
        return kernel.delta * self.m + kernel.log_weight

    def can_group(self, kernel: PairKernel) -> bool:
        return False

    def grouped(self, kernel: PairKernel, allowed: Array, wanted: Array = None) -> PairSums:
        """Sums in which a group of sources may be off by `allowed[i]` at target i. Targets that
        are not `wanted` may be left out, but near ones can share groups, so theirs counts too.

        The groups suit `kernel` and stay as they are, so the sums are smooth in its parameters and
        hold near them. The portable back end groups nothing.
        """
        return self

    def source_terms(self, kernel: PairKernel) -> tuple[Array, Array]:
        """Each source's log amplitude at zero offset, and its sharpness."""
        profile = kernel.profile
        log_amplitude = kernel.delta * self.m + (kernel.log_weight + profile.log_peak)
        sharpness = self.sharpness(profile)
        if profile.gamma != 0 or self.sources.stretch is not None:
            log_amplitude = log_amplitude + profile.dimensions / 2 * self.space.xp.log(sharpness)
        return log_amplitude, sharpness

    def sums(self, kernel: PairKernel, coefficients: Host, mixed: bool = False) -> Array:
        """Shape (1 + len(coefficients), targets). Row 0 is the sum; the others are `coefficients`
        times the terms' mean `MOMENTS`, or if it has the columns for them, their `SECOND_MOMENTS`.

        With `mixed`, offsets and sums are float64 and the terms float32.
        """
        xp = self.space.xp
        terms = self.source_terms(kernel)
        parts = []
        for rows, seen in self._tiles():
            term, lag, log_lag, s0, s1 = self._terms(kernel, terms, rows, seen, mixed)
            products: Iterable[Array] = [term]
            if len(coefficients):
                m = xp.astype(self.m[seen], term.dtype)
                factors = 1.0, m, 1 / lag, log_lag, s0, s1, s0 * m, lag - kernel.c
                named = dict(zip(MOMENTS, factors, strict=True))
                first = {name: term * factor for name, factor in named.items()}
                second = PRODUCTS if needs_products(coefficients) else ()
                products = chain(first.values(), (first[a] * named[b] for a, b in second))
            parts.append(xp.stack([xp.sum(a, axis=1, dtype=xp.float64) for a in products]))
        moments = xp.concat(parts, axis=1)
        if not len(coefficients):
            return moments
        total = moments[:1, :]
        return xp.concat([total, self.space.upload(coefficients) @ (moments / (total + TINY))])

    def parents(self, kernel: PairKernel, uniforms: Array, largest: bool = True) -> Parents:
        """Draw sources in proportion to their terms; `uniforms` has an ascending row per target.

        Without `largest`, the largest term and its source may be wrong.
        """
        xp = self.space.xp
        terms = self.source_terms(kernel)
        parts = []
        for rows, seen in self._tiles():
            term = self._terms(kernel, terms, rows, seen, False)[0]
            parts.append(drawn_parents(self.space, term, uniforms[rows, :]))
        return Parents(*(xp.concat(column) for column in zip(*parts, strict=True)))

    def elapsed(self, weights: Array, omori: Omori) -> Array:
        """Two rows: the weighted sums of the decay in time and of its integral from lag 0."""
        xp = self.space.xp
        parts = []
        for rows, seen in self._tiles():
            lag = self.offset(0, rows, seen)
            weight = xp.where(lag > 0, weights[seen], 0.0)
            rate = xp.exp(omori.log_rate(xp, xp.abs(lag)))
            integral = omori.integral(xp, 0.0, xp.abs(lag))
            parts.append(xp.stack([xp.sum(weight * a, axis=1) for a in (rate, integral)]))
        return xp.concat(parts, axis=1)

    def box_ranks(self, kernel: PairKernel, bounds: Bounds) -> Array:
        """For Gaussian kernels, four rows of mass in a box: west of the target, and in all;
        then on the target's meridian: south of it, and in all."""
        xp = self.space.xp
        scale_x, scale_y, west, across, south, along = self.box_terms(kernel, bounds)
        log_weight = self.log_weights(kernel)
        parts = []
        for rows, seen in self._tiles():
            lag = self.offset(0, rows, seen)
            log_rate = log_weight[seen] - kernel.p * xp.log(xp.abs(lag) + kernel.c)
            rate = xp.where(lag > 0, xp.exp(log_rate - kernel.decay * xp.abs(lag)), 0.0)
            zx = self.offset(1, rows, seen) * scale_x[seen]
            zy = self.offset(2, rows, seen) * scale_y[seen]
            on_line = rate * normal.density(xp, zx) * scale_x[seen]
            masses = (
                rate * along[seen] * (normal.cumulative(xp, zx) - west[seen]),
                rate * along[seen] * across[seen],
                on_line * (normal.cumulative(xp, zy) - south[seen]),
                on_line * along[seen],
            )
            parts.append(xp.stack([xp.sum(mass, axis=1) for mass in masses]))
        return xp.concat(parts, axis=1)

    def box_terms(self, kernel: PairKernel, bounds: Bounds) -> list[Array]:
        """Per source: inverse widths; mass west of the box and across it; south of it and along."""
        xp = self.space.xp
        zoom = xp.sqrt(self.sharpness(kernel.profile))
        scales = [zoom * math.sqrt(a) for a in (kernel.profile.ax, kernel.profile.ay)]
        masses = []
        for axis, scale in enumerate(scales):
            low, high = (
                normal.cumulative(xp, (edge - self.source_columns[axis + 1]) * scale)
                for edge in bounds[2 * axis : 2 * axis + 2]
            )
            masses += [low, high - low]
        return scales + masses

    def _tiles(self) -> Iterator[tuple[slice, slice]]:
        """Runs of targets, each with the sources that the last of them sees."""
        stop = len(self.targets)
        tiles = []
        while stop > 0:
            seen = max(1, int(self.visible[stop - 1]))
            start = max(0, stop - max(1, _TILE_PAIRS // seen))
            tiles.append((slice(start, stop), slice(0, seen)))
            stop = start
        return reversed(tiles)

    def offset(self, column: int, rows: slice, seen: slice) -> Array:
        return self.target_columns[column][rows][:, None] - self.source_columns[column][seen]

    def _terms(
        self, kernel: PairKernel, terms: tuple[Array, Array], rows: slice, seen: slice, mixed: bool
    ) -> tuple[Array, ...]:
        xp, profile = self.space.xp, kernel.profile
        exact = [*(self.offset(k, rows, seen) for k in range(3)), *(a[seen] for a in terms)]
        gap, dx, dy, log_amplitude, sharpness = (
            xp.astype(a, xp.float32 if mixed else xp.float64, copy=False) for a in exact
        )
        lag = xp.abs(gap) + kernel.c
        log_lag = xp.log(lag)
        zx, zy = dx * dx * (profile.ax * sharpness), dy * dy * (profile.ay * sharpness)
        log_shape, s0, s1 = profile.terms(xp, zx, zy)
        fading = kernel.p * log_lag + kernel.decay * xp.abs(gap)
        term = xp.where(gap > 0, xp.exp(log_amplitude + log_shape - fading), 0.0)
        return term, lag, log_lag, s0, s1


def drawn_parents(space: Space, terms: Array, uniforms: Array) -> Parents:
    """From a row of terms for each target."""
    xp = space.xp
    running = xp.cumulative_sum(terms, axis=1)
    total = running[:, -1]
    alive = total > 0
    best = xp.where(alive, xp.argmax(terms, axis=1), -1)
    if not uniforms.shape[1]:
        return Parents(total, xp.max(terms, axis=1), best, xp.astype(uniforms, xp.int64))
    # One search serves the whole tile when row r runs from 2 r to 2 r + 1.
    row = space.arange(terms.shape[0])[:, None]
    shift = 2 * xp.astype(row, xp.float64)
    cumulative = running / xp.where(alive, total, 1.0)[:, None] + shift
    levels = uniforms * (1 - 1e-9) + shift
    found = xp.searchsorted(xp.reshape(cumulative, (-1,)), xp.reshape(levels, (-1,)), side="right")
    drawn = xp.reshape(found, levels.shape) - row * terms.shape[1]
    return Parents(total, xp.max(terms, axis=1), best, xp.where(alive[:, None], drawn, -1))
