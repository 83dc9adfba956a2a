"""The steps of the branching simulator. Every back end uses the same random numbers for them."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.backends.contracts import Arranged, BranchingLaw, Domain, Events, RuptureScene
from retas_gpu.backends.portable import philox, placing, sampling
from retas_gpu.backends.space import Space
from retas_gpu.model.profile import FLAT, Profile


class Branching:
    """`laws` has a `BranchingLaw` in each row: one for all catalogs, or one for each from
    `first_catalog` on."""

    def __init__(
        self, space: Space, laws: Host, first_catalog: int, domain: Domain, seed: int
    ) -> None:
        self.space, self.seed, self.first_catalog = space, seed, first_catalog
        self.laws, self.common = space.upload(laws), BranchingLaw(*laws[0].tolist())
        self.ring = domain.ring
        self.domain = Domain(*map(space.upload, domain))

    def arrivals(self, catalog: Array, clock: Array, rank: int, width: int) -> tuple[Array, Array]:
        """Times and streams of main-shocks rank..rank + width - 1, a row per catalog.

        `clock` holds the time of main-shock rank - 1.
        """
        xp = self.space.xp
        ranks = self.space.arange(width, "uint64") + rank
        roots = xp.astype(catalog, xp.uint64)[:, None] + xp.zeros_like(ranks)
        stream = philox.words(xp, self.seed, roots, ranks, philox.MAIN)[0]
        gaps = self._gaps(catalog, stream)
        return xp.cumulative_sum(xp.concat([clock[:, None], gaps], axis=1), axis=1)[:, 1:], stream

    def main_marks(self, stream: Array, catalog: Array) -> tuple[Array, Array, Array]:
        """x, y and m of main-shocks."""
        xp, domain = self.space.xp, self.domain

        def attempt(number: int) -> tuple[list[Array], Array]:
            u, v = philox.uniforms(xp, self.seed, stream, number, philox.PLACE)
            if domain.kernels.shape[1]:
                pick = philox.uniforms(xp, self.seed, stream, number, philox.KERNEL)[0]
                index = xp.searchsorted(domain.cumulative_weight, pick, side="right")
                kernel = xp.take(domain.kernels, index, axis=1)
                radius = xp.sqrt(-2 * xp.log(u))
                x = kernel[0, :] + kernel[2, :] * radius * xp.cos(2 * math.pi * v)
                y = kernel[1, :] + kernel[3, :] * radius * xp.sin(2 * math.pi * v)
            else:
                west, east, south, north = (domain.bounds[k] for k in range(4))
                x, y = west + u * (east - west), south + v * (north - south)
            return [x, y], is_inside(self.ring, x, y)

        x, y = sampling.first_accepted(xp, attempt)
        return x, y, self._magnitudes(self._law(catalog), stream)

    def count_children(self, events: Events) -> Array:
        means = mean_children(self.space.xp, self._law(events.catalog), events.t, events.m)
        return sampling.poisson(self.space.xp, self.seed, events.stream, means)

    def children(self, events: Events, offsets: Array, total: int) -> tuple[Events, Array]:
        """The children, and which are in the region. Event i's start at `offsets[i]`."""
        xp = self.space.xp
        position = self.space.arange(total)
        parent = xp.searchsorted(offsets, position, side="right") - 1
        t, x, y, m, origin, catalog = (xp.take(column, parent) for column in events[:6])
        rank = xp.astype(position - xp.take(offsets, parent), xp.uint64)
        stream, lag_word = philox.words(xp, self.seed, origin, rank, philox.CHILD)

        law = self._law(catalog)
        wait = self._waits(parent, catalog, t, philox.to_uniform(xp, lag_word))
        since = xp.maximum(-t, 0.0)
        t, (dx, dy) = t + since + wait, self._offsets(parent, catalog, m, since + wait, stream)
        x, y = x + dx, y + dy
        born = Events(t, x, y, self._magnitudes(law, stream), stream, catalog, parent)
        kept = is_inside(self.ring, x, y) & (t < law.end)
        if self.common.decay:
            chance = philox.uniforms(xp, self.seed, stream, 0, philox.SIZE)[1]
            kept = kept & (chance < xp.exp(-law.decay * wait))
        return born, kept

    def arrange(self, generations: list[Events], catalogs: range) -> Arranged:
        """Sort all events. Each `parent` indexes the generation before, or is negative."""
        hosted = [Events(*map(self.space.download, events)) for events in generations]
        sizes = [len(events.t) for events in hosted]
        starts = np.cumsum([0, 0, *sizes])
        t, x, y, m, _, catalog, parent = map(np.concatenate, zip(*hosted, strict=True))
        generation = np.repeat(np.arange(len(sizes)), sizes)
        order = np.lexsort((t, catalog))
        row = np.empty_like(order)
        row[order] = np.arange(len(order))
        parent = np.where(parent < 0, parent, row[np.maximum(parent, 0) + starts[generation]])
        columns = catalog, t, x, y, m, parent, generation, np.empty((len(t), 0))
        return Arranged(*(a[order] for a in columns))

    def place(self, events: Arranged, catalogs: range, scene: RuptureScene) -> Host:
        """As `placing.place`."""
        return placing.place(events, catalogs, scene, self.seed, partial(is_inside, self.ring))

    def _gaps(self, catalog: Array, stream: Array) -> Array:
        xp, law = self.space.xp, self._law(catalog)
        shape, log_scale, power = (
            a[:, None] for a in (law.gap_shape, law.gap_log_scale, law.gap_power)
        )
        if self.common.gap_power:
            log_gap = sampling.log_gamma_variates(xp, self.seed, stream, shape / power) / power
        else:
            log_gap = sampling.log_passage_times(xp, self.seed, stream, shape)
        return xp.exp(xp.minimum(log_scale + log_gap, 600.0))

    def _waits(self, parent: Array, catalog: Array, t: Array, uniforms: Array) -> Array:
        """From the parent at `t`, or from day 0 if that is later."""
        xp, law = self.space.xp, self._law(catalog)
        since, growth = _window(xp, law, t)
        return (since + law.c) * xp.expm1(xp.log1p(uniforms * growth) / law.rise)

    def _offsets(
        self, parent: Array, catalog: Array, m: Array, lag: Array, stream: Array
    ) -> tuple[Array, Array]:
        if self.common.kind == FLAT:
            return 0.0, 0.0
        xp, law = self.space.xp, self._law(catalog)
        profile = Profile(int(self.common.kind), law.ax, law.ay, law.q)
        tail, turn = philox.uniforms(xp, self.seed, stream, 0, philox.PLACE)
        return profile.offsets(xp, tail, turn, xp.exp(-law.gamma * m))

    def _law(self, catalog: Array) -> BranchingLaw:
        """With an array for each field, along `catalog`."""
        xp = self.space.xp
        rows = (catalog - self.first_catalog) * int(self.laws.shape[0] > 1)
        return BranchingLaw(*(xp.take(self.laws[:, k], rows) for k in range(self.laws.shape[1])))

    def _magnitudes(self, law: BranchingLaw, stream: Array) -> Array:
        xp, step = self.space.xp, self.common.magnitude_step
        u = philox.uniforms(xp, self.seed, stream, 0, philox.SIZE)[0]
        m = -xp.log(1 - u * law.magnitude_mass) / law.magnitude_rate
        m = m + xp.maximum(m - law.magnitude_knee, 0.0) * (law.magnitude_stretch - 1)
        return xp.floor(m / step) * step if step else m


def mean_children(xp: Namespace, law: BranchingLaw, t: Array, m: Array) -> Array:
    """Before thinning by what a taper fades within the window."""
    since, growth = _window(xp, law, t)
    log_scale = xp.minimum(law.delta * m, 600.0) + law.rise * xp.log(since + law.c)
    return law.K / law.rise * growth * xp.exp(log_scale - law.decay * since)


def _window(xp: Namespace, law: BranchingLaw, t: Array) -> tuple[Array, Array]:
    """The first lag inside the window, and the relative growth of the rate's integral over it."""
    since = xp.maximum(-t, 0.0)
    return since, xp.expm1(law.rise * xp.log1p((law.end - (t + since)) / (since + law.c)))


def is_inside(ring: Host, x: Array, y: Array) -> Array:
    """Counts crossings of the outline on the way east. No outline is the whole plane.

    It takes arrays, or two floats.
    """
    inside = (x < x) | (not len(ring))  # of the same kind as x, and blind to NaN
    for (x0, y0), (x1, y1) in pairwise(ring.tolist()):
        if y0 != y1:
            crosses = (y < y0) != (y < y1)
            inside = inside != (crosses & (x < x0 + (y - y0) * ((x1 - x0) / (y1 - y0))))
    return inside
