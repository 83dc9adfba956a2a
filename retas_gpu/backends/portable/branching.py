"""The steps of the branching simulator. Every back end uses the same random numbers for them."""

import math
from itertools import pairwise

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.contracts import Arranged, BranchingLaw, Domain, Events
from retas_gpu.backends.portable import philox, sampling
from retas_gpu.backends.space import Space
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import FLAT, Profile


class Branching:
    def __init__(self, space: Space, law: BranchingLaw, domain: Domain, seed: int) -> None:
        self.space, self.law, self.seed = space, law, seed
        self.ring = domain.ring
        self.domain = Domain(*map(space.upload, domain))

    def arrivals(self, catalog: Array, clock: Array, rank: int, width: int) -> tuple[Array, Array]:
        """Times and streams of main-shocks rank..rank + width - 1, a row per catalog.

        `clock` holds the time of main-shock rank - 1.
        """
        xp, law = self.space.xp, self.law
        ranks = self.space.arange(width, "uint64") + rank
        roots = xp.astype(catalog, xp.uint64)[:, None] + xp.zeros_like(ranks)
        stream = philox.words(xp, self.seed, roots, ranks, philox.MAIN)[0]
        log_gap = sampling.log_gamma_variates(xp, self.seed, stream, law.gap_shape / law.gap_power)
        gaps = xp.exp(xp.minimum(law.gap_log_scale + log_gap / law.gap_power, 600.0))
        return xp.cumulative_sum(xp.concat([clock[:, None], gaps], axis=1), axis=1)[:, 1:], stream

    def main_marks(self, stream: Array) -> tuple[Array, Array, Array]:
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
            return [x, y], self._inside(x, y)

        x, y = sampling.first_accepted(xp, attempt)
        return x, y, self._magnitudes(stream)

    def count_children(self, events: Events) -> Array:
        xp, law = self.space.xp, self.law
        omori = Omori(law.K, law.delta, law.c, 1 - law.rise)
        exposure = omori.integral(xp, *self._window(events.t))
        boost = xp.exp(xp.minimum(law.delta * events.m, 600.0))
        return sampling.poisson(xp, self.seed, events.stream, law.K * boost * exposure)

    def children(self, events: Events, offsets: Array, total: int) -> tuple[Events, Array]:
        """The children, and which are in the region. Event i's start at `offsets[i]`."""
        xp, law = self.space.xp, self.law
        position = self.space.arange(total)
        parent = xp.searchsorted(offsets, position, side="right") - 1
        t, x, y, m, origin, catalog = (xp.take(column, parent) for column in events[:6])
        rank = xp.astype(position - xp.take(offsets, parent), xp.uint64)
        stream, lag_word = philox.words(xp, self.seed, origin, rank, philox.CHILD)

        since, length = self._window(t)
        growth = xp.expm1(law.rise * xp.log1p(length / (since + law.c)))
        log_ratio = xp.log1p(philox.to_uniform(xp, lag_word) * growth) / law.rise
        t = t + since + (since + law.c) * xp.expm1(log_ratio)
        if law.kind != FLAT:
            tail, angle = philox.uniforms(xp, self.seed, stream, 0, philox.PLACE)
            z = Profile(int(law.kind), q=law.q).radius_squared(xp, tail) * xp.exp(law.gamma * m)
            x = x + xp.sqrt(z / law.ax) * xp.cos(2 * math.pi * angle)
            y = y + xp.sqrt(z / law.ay) * xp.sin(2 * math.pi * angle)
        born = Events(t, x, y, self._magnitudes(stream), stream, catalog, parent)
        return born, self._inside(x, y) & (t < law.end)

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
        return Arranged(*(a[order] for a in (catalog, t, x, y, m, parent, generation)))

    def _window(self, t: Array) -> tuple[Array, Array]:
        """The first lag inside the window, and the days from there to its end."""
        since = self.space.xp.maximum(-t, 0.0)
        return since, self.law.end - (t + since)

    def _magnitudes(self, stream: Array) -> Array:
        xp, law = self.space.xp, self.law
        u = philox.uniforms(xp, self.seed, stream, 0, philox.SIZE)[0]
        m = -xp.log(1 - u * law.magnitude_mass) / law.magnitude_rate
        return xp.floor(m / law.magnitude_step) * law.magnitude_step if law.magnitude_step else m

    def _inside(self, x: Array, y: Array) -> Array:
        """Counts crossings of the outline on the way east."""
        xp = self.space.xp
        inside = xp.full_like(x, not len(self.ring), dtype=xp.bool)
        for (x0, y0), (x1, y1) in pairwise(self.ring.tolist()):
            if y0 != y1:
                crosses = (y < y0) != (y < y1)
                inside = inside != (crosses & (x < x0 + (y - y0) * ((x1 - x0) / (y1 - y0))))
        return inside
