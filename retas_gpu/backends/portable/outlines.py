"""Sums over ruptures, each of which takes the shape of the events that have outlined it so far.

    F_j(t, x) = (a f(x - x_j; (s L_j)²) + Σ_k f(x - x_k; h²)) / (a + N)
    f(r; S) = S / (π (S + r²)²)

k runs over the N events of outline j before t.
"""

import math

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import OutlineKernel, OutlinePoints, Points
from retas_gpu.backends.space import Space

OUTLINE_ROWS = 7
_TILE_PAIRS = 2**17


class Outlines:
    def __init__(self, space: Space, points: OutlinePoints, targets: Points) -> None:
        self.space, self.points, self.targets = space, points, targets

    def grouped(
        self, kernel: OutlineKernel, weights: Host, allowed: Array, wanted: Array = None
    ) -> "Outlines":
        """As `Pairs.grouped`."""
        return self

    def sums(self, kernel: OutlineKernel, weights: Host, ruptures: range) -> Array:
        """Row 0 is the sum of weights[j] (lag + c) ** -p exp(-lag / tau) F_j; the others are its
        derivatives by the kernel's parameters."""
        space, targets = self.space, self.targets
        columns = [space.upload(a) for a in (targets.t, targets.x, targets.y)]
        total = space.zeros((OUTLINE_ROWS, len(targets)))
        for j in ruptures:
            own = slice(int(self.points.first[j]), int(self.points.first[j + 1]))
            points = [space.upload(a[own]) for a in self.points[1:4]]
            step = _TILE_PAIRS // (own.stop - own.start)
            after = int(targets.t.searchsorted(self.points.t[own.start], side="right"))
            for start in range(after, len(targets), step):
                rows = slice(start, min(start + step, len(targets)))
                offsets = [a[rows][:, None] - b for a, b in zip(columns, points, strict=True)]
                terms = self._terms(kernel, float(self.points.length[j]), *offsets)
                total[:, rows] = total[:, rows] + float(weights[j]) * terms
        return total

    def _terms(self, k: OutlineKernel, length: float, gap: Array, dx: Array, dy: Array) -> Array:
        xp = self.space.xp
        squared, joined = dx * dx + dy * dy, xp.astype(gap[:, 1:] > 0, xp.float64)

        def bell(width: float, squared: Array) -> tuple[Array, Array]:
            """f, and its derivative by the log of the width."""
            nearness = width**2 / (width**2 + squared)
            f = nearness * nearness / (math.pi * width**2)
            return f, f * (2 - 4 * nearness)

        disc, disc_slope = bell(k.s * length, squared[:, 0])
        outline, outline_slope = (xp.sum(a * joined, axis=1) for a in bell(k.h, squared[:, 1:]))
        lag, mass = gap[:, 0] + k.c, k.a + xp.sum(joined, axis=1)
        shape = (k.a * disc + outline) / mass
        rows = [shape, -k.p * shape / lag, -xp.log(lag) * shape, gap[:, 0] * shape / k.tau**2]
        rows += [
            outline_slope / (k.h * mass),
            (disc - shape) / mass,
            k.a * disc_slope / (k.s * mass),
        ]
        return xp.stack(rows) * (lag**-k.p * xp.exp(-gap[:, 0] / k.tau))
