"""How much of each event's decay falls in the scored window, and is recorded there."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.moments import MOMENTS
from retas_gpu.model.omori import Omori
from retas_gpu.model.parent import Parent
from retas_gpu.model.profile import Profile
from retas_gpu.workspace import Same, Workspace

_LAG_MOMENTS = np.eye(len(MOMENTS))[
    [MOMENTS.index(name) for name in ("inverse_lag", "log_lag", "gap")]
]
# One rule of quadrature serves every c up to this many times its own.
_RULE_STEP = 4.0


def rule_onset(onset: float) -> float:
    return float(_RULE_STEP ** math.floor(math.log(onset, _RULE_STEP)))


class Exposure:
    """∫ w(t) g(t - t_j) dt: the law's own integral in each period of constant mc, less a quadrature
    of what is missed after large events."""

    def __init__(self, backend: Backend, catalog: Catalog, detection: Detection) -> None:
        self._backend, self._catalog, self._detection = backend, catalog, detection
        self.start, self._kept = detection.periods[0][0], Workspace()

    def missed(self, onset: float) -> tuple[Host, Host]:
        """Times in the scored window, and weights, as `Detection.missed`."""
        c = rule_onset(onset)
        return self._kept.get("rule", c, lambda: self._detection.missed(c, self.start))

    def moments(self, omori: Omori, events: Host | None = None) -> Array:
        """As `Omori.integral_moments`, for every event or for some."""
        space, xp = self._backend.space, self._backend.space.xp

        def compute() -> Array:
            moments = _weighted(
                (w, omori.integral_moments(xp, *s)) for w, *s in self._spans(events)
            )
            if not (backwards := self._backwards(omori.c, events)):
                return moments
            kernel = PairKernel.decaying(omori, Profile(), backwards[1])
            rows = xp.flip(backwards[0].sums(kernel, _LAG_MOMENTS), axis=1)
            return moments - xp.concat([rows[:1, :], rows[1:, :] * rows[0, :]])

        if events is None:
            return self._kept.get("moments", omori.lag_key, compute)
        if self._kept.holds("moments", omori.lag_key):
            return xp.take(self.moments(omori), space.constant(events, "int64"), axis=1)
        return compute()

    def of(self, term: Any, gradient: bool, events: Host | None = None) -> Array:
        """As `Aftershocks.integral_rows` of a fused decay law, for every event or for some."""
        space, own = self._backend.space, slice(None) if events is None else events
        m = space.constant(self._catalog.m[own] - self._catalog.mc)
        return term.rows_from(space.xp, self.moments(term.rate, events), m, gradient)

    def of_few(self, term: Aftershocks, events: Host, parent: Parent) -> Host:
        """The same on the host, with the gradient and for any decay law."""
        if term.rate.FUSED:
            return self._backend.space.download(self.of(term, True, events))
        t, (nodes, weights) = self._catalog.t[events], self.missed(term.onset)
        rows = self.between(term, parent, t, t, self._catalog.end)
        for j, first in enumerate(np.searchsorted(nodes, t, "right") if len(nodes) else ()):
            lags = nodes[first:] - t[j]
            with np.errstate(all="ignore"):
                rates = term.rate_rows(np, lags, parent[j : j + 1], True)
            rows[:, j] -= [row @ weights[first:] for row in rates]
        return rows

    def between(
        self, term: Aftershocks, parent: Parent, origin: Host, begin: Host, end: Host | float
    ) -> Host:
        """`of_few` over given stretches, before what is `missed`."""
        overlaps = self.overlaps(origin, begin, end)
        with np.errstate(all="ignore"):
            parts = ((w, term.integral_rows(np, a, b, parent, True)) for w, a, b in overlaps)
            return np.asarray(_weighted(parts))

    def overlaps(
        self, origin: Host, begin: Host, end: Host | float
    ) -> Iterator[tuple[float, Host, Host]]:
        """For each period: its share, and the first lag and the length of each stretch in it."""
        for low, high, share in self._detection.periods:
            first = np.maximum(begin, low)
            yield share, first - origin, np.maximum(np.minimum(end, high) - first, 0.0)

    def _times(self, events: Host | None) -> Host:
        return self._catalog.t if events is None else self._catalog.t[events]

    def _spans(self, events: Host | None) -> list[tuple[float, Array, Array]]:
        """`overlaps` from these events on."""

        def compute() -> list[tuple[float, Array, Array]]:
            t, upload = self._times(events), self._backend.space.upload
            return [(w, upload(a), upload(b)) for w, a, b in self.overlaps(t, t, self._catalog.end)]

        return self._kept.get(("spans", events is None), Same(events), compute)

    def _backwards(self, onset: float, events: Host | None) -> tuple[Pairs, Array] | None:
        """With time reversed, the nodes are sources, of these log weights, and the events their
        targets. None if nothing is missed."""

        def build() -> tuple[Pairs, Array]:
            nodes, targets = (Points.in_time(-t[::-1]) for t in (times, self._times(events)))
            log_weights = self._backend.space.upload(np.log(weights[::-1]))
            return self._backend.pairs(nodes, targets), log_weights

        times, weights = self.missed(onset)
        key = Same(times), Same(events)
        return self._kept.get(("backwards", events is None), key, build) if len(times) else None


def _weighted(parts: Iterable[tuple[float, Array]]) -> Array:
    first, *others = (rows if share == 1 else share * rows for share, rows in parts)
    return sum(others, first)
