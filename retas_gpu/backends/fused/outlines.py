"""The layout of the fused rupture sums.

From afar, four proxies stand in for a finished outline. Where even its whole term is a small share
of the error allowed, it is left out.
"""

import copy
import math
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import OutlineKernel, OutlinePoints, Points
from retas_gpu.backends.fused import tiling
from retas_gpu.backends.portable.outlines import OUTLINE_ROWS, Outlines
from retas_gpu.backends.space import Space
from retas_gpu.backends.two_point import two_point_rules

PROXIES = 4
CENTRE_X, CENTRE_Y, NEAR, ERROR, CLEAR, FAINT, FIRST_PROXY = range(7)
"""An outline's row: its centre; the squared distance within which it needs all its events; the
error of its proxies times (lag + c) r⁷; the squared distance beyond which it may be left out, and
the allowance times (lag + c) r⁴ that this takes; then x, y and the weight of each proxy."""
_NEAR_IN_RADII, _CLEAR_IN_RADII = 2.0, 3.0
# What is left out is always missing, whereas proxies err both ways.
_FAINT_SHARE = 1e-3


class FusedOutlines(Outlines):
    def __init__(self, space: Space, points: OutlinePoints, targets: Points) -> None:
        super().__init__(space, points, targets)
        self._places, self.order = tiling.neighbourly(space, targets)
        first, columns = space.constant(points.first, "int64"), space.upload_rows(*points[1:4])
        self._points = first, *columns, space.constant(points.length)
        self._far = space.zeros((len(points.length), FIRST_PROXY + 3 * PROXIES))
        self._allowed = space.zeros(self.order.shape)
        self._summaries: list[Host] = []

    def _launch(self, *arguments: Any) -> None:
        raise NotImplementedError

    def grouped(
        self, kernel: OutlineKernel, weights: Host, allowed: Array, wanted: Array = None
    ) -> "FusedOutlines":
        if not self._summaries:
            self._summaries += [_summary(self.points, j) for j in range(len(weights))]
        far = np.array(self._summaries)
        typical_lag = (self.targets.t[-1] - self.targets.t[0]) / 10 + kernel.c
        decay = max(
            kernel.c ** (1 - kernel.p) if kernel.p < 1.3 else 0, typical_lag ** (1 - kernel.p)
        )
        far[:, ERROR] *= weights * decay * kernel.h**2 / math.pi
        joined, disc = np.diff(self.points.first) - 1, (kernel.s * self.points.length) ** 2
        squared_width = (kernel.a * disc + joined * kernel.h**2) / (kernel.a + joined)
        lags = np.array([kernel.c, self.targets.t[-1] - self.points.t[0] + kernel.c])
        most = (np.maximum(lags, kernel.c) ** (1 - kernel.p)).max()
        far[:, FAINT] = weights * most * squared_width / (math.pi * _FAINT_SHARE)
        view, xp = copy.copy(self), self.space.xp
        view._far = self.space.upload(far)
        allowed = allowed if wanted is None else xp.where(wanted, allowed, math.inf)
        view._allowed = xp.take(allowed, self.order)
        return view

    def sums(self, kernel: OutlineKernel, weights: Host, ruptures: range) -> Array:
        out = self.space.empty((OUTLINE_ROWS, len(self.targets)))
        sources = (
            ruptures.start,
            ruptures.stop,
            *self._points,
            self.space.constant(weights),
            self._far,
        )
        self._launch(kernel, *sources, self._places, self.order, self._allowed, out)
        return out


def _summary(points: OutlinePoints, j: int) -> Host:
    """Two Gauss nodes along each principal axis match the mean, the covariance and both skews."""
    own = slice(points.first[j], points.first[j + 1])
    every = np.array([points.x[own], points.y[own]])
    places, row = every[:, 1:], np.zeros(FIRST_PROXY + 3 * PROXIES)
    centre = (places if places.size else every).mean(axis=1, keepdims=True)
    row[:NEAR], row[CLEAR] = (
        centre[:, 0],
        (_CLEAR_IN_RADII * np.hypot(*(every - centre)).max()) ** 2,
    )
    if places.shape[1] <= PROXIES:
        row[NEAR] = math.inf
        return row
    axes, count = np.linalg.eigh(np.cov(places, bias=True))[1], places.shape[1]
    along = axes.T @ (places - centre)
    nodes, shares = two_point_rules(along.ravel(), np.ones(along.size), np.array([0, count]))
    for k, (u, v) in enumerate(np.ndindex(2, 2)):
        x, y = centre[:, 0] + axes @ [nodes[u, 0], nodes[v, 1]]
        proxy = FIRST_PROXY + 3 * k
        row[proxy : proxy + 3] = x, y, shares[u, 0] * shares[v, 1] / count
    radii = np.hypot(*along)
    row[NEAR], row[ERROR] = (_NEAR_IN_RADII * radii.max()) ** 2, 8 * (radii**3).mean()
    return row
