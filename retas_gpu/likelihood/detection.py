"""The share w(t) = 10 ** (-b (mc(t) - mc)) of events that a network records, and its integrals.

Each period of a history of mc has a constant share. While event j raises the completeness above
that, the share is multiplied by ((t - t_j) / T_j) ** (0.75 b), until its recovery time T_j.
Under another distribution of magnitudes, the share is its chance of reaching mc(t).
"""

import copy
import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy import linalg

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.completeness import SLOPE, recovery_days
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.catalog.mc_history import McHistory
from retas_gpu.model.incompleteness import Orphans
from retas_gpu.model.magnitude_law import WIDEST_SPAN, MagnitudeLaw

# Nodes of a Gauss rule, and up to which length it is good to 1e-10, as a share of the distance
# to the integrand's nearest singularity.
_RULES = ((2, 0.006), (4, 0.14), (8, 1.0))
Rule = tuple[Host, Host]
Regional = Callable[[Host], Host]
"""From times to two rows: a rate, and its integral so far."""


class Detection:
    """Of a catalog in which every event is recorded."""

    def __init__(self, start: float, end: float) -> None:
        # Those of the scored window: from, to, and the share.
        self.periods = [(start, end, 1.0)]

    @staticmethod
    def of(
        catalog: Catalog,
        law: MagnitudeLaw | None,
        orphans: Orphans | None,
        start: float | None = None,
    ) -> "Detection":
        """`start` replaces that of the catalog's scored window."""
        start = catalog.start if start is None else start
        if law is None or (catalog.G is None and catalog.mc_history is None):
            return Detection(start, catalog.end)
        return (PartialDetection if law.FUSED else _UnderAnyLaw)(catalog, law, orphans, start)

    def share(self, times: Host) -> Host:
        """w just before each time."""
        return np.ones(len(times))

    def long_term_share(self, times: Host) -> Host:
        """w as it would be if no event raised the completeness."""
        return np.ones(len(times))

    def boost(self, times: Host) -> Host:
        """By how much orphans and a varying rate raise the rate of main-shocks."""
        return np.ones(len(times))

    def pace(self, times: Host) -> Host:
        """The part of `boost` that is a change in the true rate."""
        return np.ones(len(times))

    def clock(self, times: Host) -> Host:
        """The integral of w times `boost`: the time in which the renewal clock runs."""
        return times

    def missed(self, c: float, since: float = -math.inf) -> Rule:
        """Times and positive weights that integrate the period's share less w, times any rate
        that is smooth in the log of its lag plus c. `since` is the window's start, or earlier."""
        return np.empty(0), np.empty(0)

    def cut_at(self, days: Host) -> "Detection":
        """A copy whose `missed` also serves a rate that jumps on these days: one at most after
        each event."""
        return self

    def recorded(self, times: Host, integral: Host, regional: Regional, c: float) -> Host:
        """From such a rate's integral up to each time, that of the rate times w."""
        return integral


class PartialDetection(Detection):
    """The incomplete stretches of a catalog, in pieces that no event interrupts."""

    # A piece's first panel is up to this many times the onset of the rate.
    _HEAD = 1.0

    def __init__(
        self, catalog: Catalog, law: MagnitudeLaw, orphans: Orphans | None, start: float
    ) -> None:
        super().__init__(start, catalog.end)
        self._law, self._power, self._t = law, SLOPE * law._b_value, catalog.t
        self._history = history = catalog.mc_history or McHistory((0.0,), (catalog.mc,))
        self._shares = law._share_above(np.array(history.levels) - catalog.mc)
        self._boosts = (
            orphans.at(np.array(history.levels)) if orphans else np.ones(len(self._shares))
        )
        self._steps = np.array(history.days[1:])
        edges = np.clip([0.0, *self._steps, math.inf], start, catalog.end).tolist()
        periods = zip(edges, edges[1:], self._shares.tolist(), strict=False)
        self.periods = [period for period in periods if period[0] < period[1]] or self.periods
        self._set_pieces(_pieces(catalog, [start, *self._steps]))

    def _set_pieces(self, pieces: tuple[Host, ...]) -> None:
        self._starts, self._lengths, self._offsets, self._recovery = pieces
        self._periods = self._history.period(self._starts)
        self._level = (self._shares * self._boosts)[self._periods]
        everything = np.arange(len(self._starts))
        self._lost_before = np.append(0.0, np.cumsum(self._lost(everything, self._lengths)))

    def cut_at(self, days: Host) -> Detection:
        piece, elapsed = self._locate(days)
        inside = (elapsed > 0) & (elapsed < self._lengths[piece])
        piece, elapsed, shorter = piece[inside], elapsed[inside], self._lengths.copy()
        shorter[piece] = elapsed
        rests = (
            days[inside],
            self._lengths[piece] - elapsed,
            self._offsets[piece] + elapsed,
            self._recovery[piece],
        )
        heads = self._starts, shorter, self._offsets, self._recovery
        other = copy.copy(self)
        other._set_pieces(
            tuple(np.insert(a, piece + 1, b) for a, b in zip(heads, rests, strict=True))
        )
        return other

    def share(self, times: Host) -> Host:
        piece, elapsed = self._locate(times)
        inside = (elapsed > 0) & (elapsed <= self._lengths[piece])
        short = np.where(inside, self._share(piece, np.maximum(elapsed, 0.0)), 1.0)
        return np.asarray(self.long_term_share(times) * short)

    def long_term_share(self, times: Host) -> Host:
        return np.asarray(self._shares[self._history.period(times)])

    def boost(self, times: Host) -> Host:
        return np.asarray(self._boosts[self._history.period(times)])

    def clock(self, times: Host) -> Host:
        piece, elapsed = self._locate(times)
        lost = self._lost(piece, np.clip(elapsed, 0.0, self._lengths[piece]))
        return np.asarray(
            self._scaled(self._shares * self._boosts, times, times, self._steps)
            - (self._lost_before[piece] + lost)
        )

    def recorded(self, times: Host, integral: Host, regional: Regional, c: float) -> Host:
        if len(self._steps):
            integral = self._scaled(self._shares, times, integral, regional(self._steps)[1])
        nodes, weights = self.missed(c)
        if not len(nodes):
            return integral
        missed = np.append(0.0, np.cumsum(weights * regional(nodes)[0]))
        return np.asarray(integral - missed[np.searchsorted(nodes, times)])

    def _scaled(self, factors: Host, times: Host, integral: Host, at_steps: Host) -> Host:
        period = self._history.period(times)
        carried = np.append(0.0, np.cumsum(-np.diff(factors) * at_steps))
        return np.asarray(factors[period] * integral + carried[period])

    def missed(self, c: float, since: float = -math.inf) -> Rule:
        lengths = self._lengths * (self._starts >= since)
        if not lengths.any():
            return super().missed(c)
        since_event = self._starts - self._t[np.searchsorted(self._t, self._starts, "right") - 1]
        own = (self._offsets == 0) & (lengths > 0)
        # A piece that starts on its own event begins with a singular panel.
        head = np.where(own, np.minimum(self._lengths, self._HEAD * c), 0.0)
        parts = self._singular_panels(np.flatnonzero(own), head[own], c)
        # Each further panel is at most as long as the way back to the nearest singularity.
        back = np.minimum(self._offsets, since_event + c)
        piece = np.flatnonzero(head < lengths)
        low = head[piece]
        while piece.size:
            distance = low + back[piece]
            high = np.minimum(low + distance, self._lengths[piece])
            for chosen, nodes in _by_order((high - low) / distance):
                places, weights = _legendre(nodes)
                width = (high - low)[chosen, None]
                elapsed = low[chosen, None] + width * places
                unseen = 1 - self._share(piece[chosen, None], elapsed)
                parts.append(
                    (self._starts[piece[chosen], None] + elapsed, width * weights * unseen)
                )
            more = high < self._lengths[piece]
            piece, low = piece[more], high[more]
        times, weights = (
            np.concatenate([a.ravel() for a in column]) for column in zip(*parts, strict=True)
        )
        weights *= self._shares[self._history.period(times)]
        order = np.argsort(times, kind="stable")
        order = order[weights[order] > 0]
        return times[order], weights[order]

    def _singular_panels(self, piece: Host, length: Host, c: float) -> list[Rule]:
        """With x from 0 to 1 along the panel, 1 - w = (1 - top) + top (1 - x ** power)."""
        top, parts = self._share(piece, length), []
        for chosen, nodes in _by_order(length / c):
            start, width = self._starts[piece[chosen], None], length[chosen, None]
            for (places, weights), factor in (
                (_legendre(nodes), 1 - top),
                (_fading_rule(nodes, self._power), top),
            ):
                parts.append((start + width * places, width * weights * factor[chosen, None]))
        return parts

    def _locate(self, times: Host) -> tuple[Host, Host]:
        piece = np.maximum(np.searchsorted(self._starts, times) - 1, 0)
        return piece, times - self._starts[piece]

    def _share(self, piece: Host, elapsed: Host) -> Host:
        return np.asarray(((self._offsets[piece] + elapsed) / self._recovery[piece]) ** self._power)

    def _lost(self, piece: Host, elapsed: Host) -> Host:
        seen = self._seen(piece, elapsed) - self._seen(piece, 0 * elapsed)
        return np.asarray(self._level[piece] * (elapsed - seen))

    def _seen(self, piece: Host, elapsed: Host) -> Host:
        """The integral of `_share` from the event on."""
        since = self._offsets[piece] + elapsed
        return np.asarray(since * self._share(piece, elapsed) / (1 + self._power))


class _UnderAnyLaw(PartialDetection):
    """The first panel's rule is that of an exponential distribution, so it is kept short."""

    _HEAD = 1 / 256
    # The time since an event falls by a factor of e while mc(t) rises by one over this.
    _RATE, _STEP = LN10 / SLOPE, 1e-3

    def _share(self, piece: Host, elapsed: Host) -> Host:
        base, level = self._excesses(piece, elapsed)
        return np.asarray(np.exp(self._law._logs(level) - self._law._logs(base)))

    def _seen(self, piece: Host, elapsed: Host) -> Host:
        base, level = self._excesses(piece, elapsed)
        logs = np.interp(level, *self._tail, right=-np.inf) + self._RATE * base
        return np.asarray(self._recovery[piece] * self._RATE * np.exp(logs - self._law._logs(base)))

    def _excesses(self, piece: Host, elapsed: Host) -> tuple[Host, Host]:
        """The period's mc and mc(t), less the catalog's. An outage's only piece is empty."""
        base = np.nan_to_num(np.array(self._history.levels) - self._law.mc, posinf=0.0)[
            self._periods[piece]
        ]
        with np.errstate(divide="ignore"):
            return base, base - np.log(
                (self._offsets[piece] + elapsed) / self._recovery[piece]
            ) / self._RATE

    @cached_property
    def _tail(self) -> tuple[Host, Host]:
        """Magnitudes, and the log of the integral above each of the share times exp(-_RATE m)."""
        m = np.arange(0.0, WIDEST_SPAN, self._STEP / 2)[:-1]
        values = np.exp(self._law._logs(m) - self._RATE * m)
        steps = (values[:-2:2] + 4 * values[1::2] + values[2::2]) * self._STEP / 6
        return m[:-2:2], np.log(np.cumsum(steps[::-1])[::-1] + 1e-300)


def _pieces(catalog: Catalog, cuts: list[float]) -> tuple[Host, Host, Host, Host]:
    """Of each: the start, the length, the time since the event that raises mc, and its recovery
    time. Without short-term incompleteness there is one, of no length."""
    if catalog.G is None:
        return np.zeros(1), np.zeros(1), np.ones(1), np.ones(1)
    starts, sources = catalog.noise_level.starts, catalog.noise_level.sources
    # More cuts, so that a piece lies in one period, and is wholly scored or wholly history.
    for day in cuts:
        if cut := int(np.searchsorted(starts, day)):
            starts, sources = np.insert(starts, cut, day), np.insert(sources, cut, sources[cut - 1])
    origins = catalog.t[sources]
    recovery = recovery_days(catalog.m[sources] - catalog.G - catalog.long_term_mc(starts))
    ends = np.minimum(np.append(starts[1:], math.inf), catalog.end)
    lengths = np.minimum(ends - starts, recovery - (starts - origins))
    kept = lengths > 0
    return starts[kept], lengths[kept], (starts - origins)[kept], recovery[kept]


def _by_order(ratio: Host) -> list[tuple[Host, int]]:
    rule = np.searchsorted([longest for _, longest in _RULES[:-1]], ratio)
    return [(rule == k, nodes) for k, (nodes, _) in enumerate(_RULES)]


@cache
def _legendre(nodes: int) -> Rule:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2


@cache
def _fading_rule(nodes: int, power: float) -> Rule:
    """Gauss's rule for the weight 1 - x ** power on 0..1, by Stieltjes's procedure."""
    # The substitution x = y⁸ smooths the weight's corner at 0.
    y, weights = _legendre(128)
    x, weights = y**8, weights * 8 * y**7 * (1 - y ** (8 * power))
    older, newer = np.zeros(len(x)), np.full(len(x), weights.sum() ** -0.5)
    diagonal, beside = [], [0.0]
    for _ in range(nodes):
        diagonal.append(weights @ (x * newer**2))
        following = (x - diagonal[-1]) * newer - beside[-1] * older
        beside.append(math.sqrt(weights @ following**2))
        older, newer = newer, following / beside[-1]
    places, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return places, vectors[0] ** 2 * weights.sum()
