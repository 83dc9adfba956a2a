"""Kernels on many points, integrated over cells together with those of all their descendants.

A power law is a mixture of Gaussians: with u gamma of shape q - 1, the variance is s / (2 u). So
every kernel is written on one ladder of variances. A Gaussian's integral over a cell is a product
of two differences, and the offsets of later generations only add to its variance.
"""

import math
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from retas_gpu.arrays import Host

Edges = tuple[Host, Host]
# The ladder's steps, in the log of the variance. Gaussians need closer ones, as they lie between.
_STEP, _GAUSSIAN_STEP, _SCALE_STEP = 0.7, 0.35, 0.01
# It runs from this share of the smallest cell to so many times the whole grid.
_NARROWEST, _WIDEST = 1 / 30, 3.0
# Up to this share of a cell, a Gaussian lies within three cells along an axis.
_WITHIN_THREE = 1 / 4
# A wider one is first shared among three nodes that are at most this many σ apart.
_NODE_SPACING, _SIGMAS_PER_BAND = 0.7, 3.0
# Of so many points, those within a bin are merged.
_MERGED_FROM, _BINS_PER_CELL, _BINS_PER_SIGMA = 2000, 12, 3.0
_NEGLIGIBLE, _REACH = 1e-12, 9.0


class Cloud(NamedTuple):
    """Kernels (1 + r² / scale) ** -q, or for an infinite q Gaussians with the variance `scale`,
    which are `aspect` times as wide as they are high. `sampled` ones stand for a kernel that may
    have any shape."""

    x: Host
    y: Host
    weights: Host
    scales: Host
    q: float = math.inf
    aspect: float = 1.0
    sampled: bool = False


class Descent(NamedTuple):
    """An event has `ratio` children, whose offsets are Gaussians of these variances and chances.
    `steps` has the offsets with their directions too."""

    ratio: float
    variances: Host
    chances: Host
    steps: Cloud | None = None

    def walked(self, cloud: Cloud) -> Cloud:
        """Each point becomes one of its own family."""
        assert self.steps is not None
        rng, steps = np.random.default_rng(0), self.steps
        x, y, scales, moving = (
            cloud.x.copy(),
            cloud.y.copy(),
            cloud.scales.copy(),
            np.arange(len(cloud.x)),
        )
        while len(moving := moving[rng.random(len(moving)) < self.ratio]):
            taken = rng.choice(len(steps.x), len(moving), p=steps.weights / steps.weights.sum())
            for own, step in ((x, steps.x), (y, steps.y), (scales, steps.scales)):
                own[moving] += step[taken]
        return Cloud(x, y, cloud.weights, scales)


class Ladder(NamedTuple):
    variances: Host
    step: float

    @classmethod
    def between(cls, narrowest: float, widest: float, q: float, through: float = 1.0) -> "Ladder":
        """For kernels with this q. One of its variances is `through`."""
        step = _step(q)
        low, high = (math.log(width**2 / through) / step for width in (narrowest, widest))
        return cls(through * np.exp(step * np.arange(math.floor(low), math.ceil(high) + 1)), step)

    def shares(self, scales: Host, q: float) -> Host:
        """A row for each kernel. The lowest rung stands for all narrower Gaussians."""
        if math.isinf(q):
            return self.placed(scales[:, None], np.ones(1))
        u = scales[:, None] / (2 * self.variances)
        shares = self.step * np.exp((q - 1) * np.log(u) - u - special.gammaln(q - 1))
        wider = special.gammainc(q - 1, u[:, -1] * math.exp(-self.step / 2))
        rest = np.maximum(1 - wider - shares[:, 1:].sum(axis=1), 0.0)
        shares[:, 0] = np.where(u[:, 0] < 10 * q, rest, 0.0)
        return np.asarray(shares)

    def placed(self, variances: Host, chances: Host) -> Host:
        """A row for each row of Gaussians. Each is shared between the two rungs beside it, and
        keeps its mean width."""
        rungs = np.arange(len(self.variances))
        place = np.interp(np.sqrt(variances), np.sqrt(self.variances), rungs)
        below, rows = place.astype(int), np.arange(len(place))[:, None]
        shares, upper = np.zeros((len(place), len(rungs) + 1)), chances * (place - below)
        np.add.at(shares, (rows, below), chances - upper)
        np.add.at(shares, (rows, below + 1), upper)
        return shares[:, :-1]

    def families(self, descent: Descent) -> Host:
        """Row k has, by rung, an event from rung k and its descendants, who are 1 together."""
        wider, unit = self.variances[:, None] + descent.variances, np.eye(len(self.variances))
        children = self.placed(wider, descent.chances * (wider < 2 * self.variances[-1]))
        everyone = linalg.solve_triangular(unit - descent.ratio * children, unit)
        return np.asarray((1 - descent.ratio) * everyone)


def integrated(clouds: list[Cloud], descent: Descent, edges: Edges) -> Host:
    """The mass in each cell, of shape (columns, rows)."""
    total = np.zeros((len(edges[0]) - 1, len(edges[1]) - 1))
    for cloud in (c for c in clouds if c.sampled):
        total += _on_one_ladder([descent.walked(cloud)], descent._replace(ratio=0.0), edges)
    whole = (c for c in clouds if len(c.x) and not c.sampled)
    for _, alike in groupby(whole, lambda c: (_step(c.q), c.aspect)):
        total += _on_one_ladder(list(alike), descent, edges)
    return total


def _step(q: float) -> float:
    return _GAUSSIAN_STEP if math.isinf(q) else min(_STEP, 1.3 / math.sqrt(q))


def _on_one_ladder(clouds: list[Cloud], descent: Descent, edges: Edges) -> Host:
    first, total = clouds[0], np.zeros((1, 1))
    axes = [_Axis(edges[0], first.aspect**0.5), _Axis(edges[1], first.aspect**-0.5)]
    narrowest = _NARROWEST * min(axis.cell / axis.stretch for axis in axes)
    widest = _WIDEST * max(np.ptp(axis.edges) / axis.stretch for axis in axes)
    ladder = Ladder.between(narrowest, widest, first.q, float(first.scales.min()))
    of_points, of_kinds = zip(*(_by_kind(cloud, ladder) for cloud in clouds), strict=True)
    shares = np.vstack(of_kinds) @ ladder.families(descent)
    used = shares.max(axis=0) > _NEGLIGIBLE
    # A row for each point. Its columns are at first the kinds, and then the rungs that are left.
    weights = sparse.block_diag(of_points, "csr")
    places, to_rungs, merged_for = np.hstack([c[:2] for c in clouds]), shares[:, used], 0.0
    bands = groupby(np.sqrt(ladder.variances[used]), lambda s: [axis.band(s) for axis in axes])
    for sigmas in (np.array(list(band)) for _, band in bands):
        if (bins := [axis.bin(sigmas[0]) for axis in axes])[0] > merged_for:
            (places, weights), merged_for = _merged(places, weights, axes, bins), bins[0]
        if sparse.issparse(weights):
            weights = weights @ to_rungs
        own, weights = weights[:, : len(sigmas)], weights[:, len(sigmas) :]
        near = [axis.reaches(a, sigmas[-1]) for axis, a in zip(axes, places, strict=True)]
        if (chosen := near[0] & near[1] & own.any(axis=1)).any():
            across, along = (axes[k].spread(places[k][chosen], sigmas) for k in (0, 1))
            total = total + _summed(across, along, own[chosen])
    return total


def _by_kind(cloud: Cloud, ladder: Ladder) -> tuple[Any, Host]:
    """Kernels of nearly one scale are of a kind: each point's weight by kind, and their shares."""
    least = cloud.scales.min()
    kinds, kind = _numbered(np.rint(np.log(cloud.scales / least) / _SCALE_STEP).astype(int))
    weights = sparse.csr_array((cloud.weights, kind, np.arange(len(kind) + 1)))
    return weights, ladder.shares(least * np.exp(_SCALE_STEP * kinds), cloud.q)


def _merged(places: Host, weights: Any, axes: list["_Axis"], bins: list[float]) -> tuple[Host, Any]:
    """Points that share a bin become one, at their centre of mass."""
    if places.shape[1] < _MERGED_FROM:
        return places, weights
    column, row = (
        np.clip((a - axis.edges[1]) // size, -(2**30), 2**30).astype(np.int64)
        for axis, a, size in zip(axes, places, bins, strict=True)
    )
    group = np.unique((column << 32) + row, return_inverse=True)[1]
    joining = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    masses = weights.sum(axis=1) + 1e-300
    centres = np.array([joining @ (masses * a) for a in places]) / (joining @ masses)
    return centres, joining @ weights


class _Spread(NamedTuple):
    """Each point has three of so many `bins`, with these shares. `to_cells` has a matrix for each
    rung, or is empty if the bins are the cells."""

    bins: int
    three: Host
    shares: Host
    to_cells: list[Host]


class _Axis:
    def __init__(self, edges: Host, stretch: float) -> None:
        self.edges, self.stretch = edges, stretch
        # The outermost cells may be slivers, which a region's box has cut.
        widths = np.diff(edges)
        self.cell = float(widths[1:-1].min() if len(widths) > 2 else widths.max())

    def band(self, sigma: float) -> float:
        """Equal for rungs that can share their bins."""
        cells = sigma * self.stretch / (_WITHIN_THREE * self.cell)
        return -cells if cells <= 1 else math.floor(math.log(cells, _SIGMAS_PER_BAND))

    def bin(self, sigma: float) -> float:
        """How far apart points may be that such a Gaussian cannot tell apart."""
        return max(self.cell / _BINS_PER_CELL, sigma * self.stretch / _BINS_PER_SIGMA)

    def reaches(self, places: Host, sigma: float) -> Host:
        outside = np.maximum(self.edges[0] - places, places - self.edges[-1])
        return np.asarray(outside < _REACH * sigma * self.stretch)

    def spread(self, places: Host, sigmas: Host) -> _Spread:
        narrow, sigmas = self.band(sigmas[0]) < 0, sigmas * self.stretch
        return self._in_cells(places, sigmas[0]) if narrow else self._on_nodes(places, sigmas)

    def _in_cells(self, places: Host, sigma: float) -> _Spread:
        count = len(self.edges) - 1
        own = np.searchsorted(self.edges, places, side="right")
        padded = np.concatenate([[-np.inf], self.edges, [np.inf]])
        below, above = special.ndtr(
            np.array([padded[own] - places, places - padded[own + 1]]) / sigma
        )
        three = own + np.arange(-2, 1)[:, None]
        shares = np.array([below, 1 - below - above, above]) * ((three >= 0) & (three < count))
        return _Spread(count, np.clip(three, 0, count - 1), shares, [])

    def _on_nodes(self, places: Host, sigmas: Host) -> _Spread:
        """These shares keep a point's mean, and have a quarter of the squared spacing as their
        variance, wherever the point lies."""
        spacing = _NODE_SPACING * sigmas[0]
        nearest = np.rint(position := (places - self.edges[0]) / spacing)
        off = position - nearest
        shares = np.array([(0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2])
        nodes, three = _numbered(nearest.astype(int) + np.arange(-1, 2)[:, None])
        offsets = self.edges - self.edges[0] - spacing * nodes[:, None]
        to_cells = [_between(offsets / math.sqrt(s**2 - spacing**2 / 4)) for s in sigmas]
        return _Spread(len(nodes), three, shares, to_cells)


def _summed(across: _Spread, along: _Spread, weights: Host) -> Host:
    """`weights` has a row for each point and a column for each rung."""
    bins = (across.three.T * along.bins)[:, :, None] + along.three.T[:, None, :]
    shares = across.shares.T[:, :, None] * along.shares.T[:, None, :]
    columns = shares.ravel(), bins.ravel(), np.arange(0, bins.size + 1, 9)
    deposit = sparse.csc_array(columns, shape=(across.bins * along.bins, len(weights)))
    total = 0.0
    for rung, column in enumerate(weights.T):
        mass = (deposit @ column).reshape(across.bins, along.bins)
        mass = mass @ along.to_cells[rung] if along.to_cells else mass
        total = total + (across.to_cells[rung].T @ mass if across.to_cells else mass)
    return np.asarray(total)


def _numbered(values: Host) -> tuple[Host, Host]:
    """As `np.unique` with its inverse, for whole numbers in a short range."""
    present = np.bincount((above := values - values.min()).ravel()) > 0
    return np.flatnonzero(present) + values.min(), (np.cumsum(present) - 1)[above]


def _between(z: Host) -> Host:
    """The normal mass between neighbours along a row. It keeps its digits in both tails."""
    tail, near = np.zeros(z.shape), np.abs(z) < _REACH
    tail[near] = special.ndtr(-np.abs(z[near]))
    straddles = (z[:, :-1] < 0) & (z[:, 1:] > 0)
    return np.where(straddles, 1 - tail[:, :-1] - tail[:, 1:], np.abs(np.diff(tail)))
