"""How much of each event's Omori decay falls in the scored window, and is recorded there."""

import math
from collections.abc import Hashable, Iterator

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.model.moments import MOMENTS
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import Profile

_LAG_MOMENTS = np.eye(len(MOMENTS))[
    [MOMENTS.index(name) for name in ("inverse_lag", "log_lag", "gap")]
]
# One rule of quadrature serves every c up to this many times its own.
_RULE_STEP = 4.0


class Exposure:
    """∫ w(t) g(t - t_j) dt: the law's own integral in each period of constant mc, less a quadrature
    of what is missed after large events."""

    def __init__(self, backend: Backend, catalog: Catalog, detection: Detection | None) -> None:
        self._backend, self._catalog, self._detection = backend, catalog, detection
        self._periods = (detection and detection.periods) or [(catalog.start, catalog.end, 1.0)]
        self._spans = [
            (share, *map(backend.space.upload, spans))
            for share, *spans in self._overlaps(catalog.t, catalog.t, catalog.end)
        ]
        self._rule: tuple[float, tuple[Host, Host]] | None = None
        self._backwards: tuple[Host, Pairs, Array] | None = None
        self._latest: tuple[Hashable, Array] | None = None

    def missed(self, omori: Omori) -> tuple[Host, Host]:
        """Times in the scored window, and weights, as `Detection.missed`."""
        if self._detection is None or self._catalog.G is None:
            return np.empty(0), np.empty(0)
        c = _RULE_STEP ** math.floor(math.log(omori.c, _RULE_STEP))
        if self._rule is None or self._rule[0] != c:
            times, weights = self._detection.missed(c)
            scored = times > self._catalog.start
            self._rule = c, (times[scored], weights[scored])
        return self._rule[1]

    def moments(self, omori: Omori) -> Array:
        """As `Omori.integral_moments`, per event."""
        if self._latest is None or self._latest[0] != omori.lag_key:
            xp = self._backend.space.xp
            first, *others = (
                omori.integral_moments(xp, *spans)
                if share == 1
                else share * omori.integral_moments(xp, *spans)
                for share, *spans in self._spans
            )
            moments = sum(others, first)
            if len(self.missed(omori)[0]):
                rows = xp.flip(self._missed_sums(omori), axis=1)
                moments = moments - xp.concat([rows[:1, :], rows[1:, :] * rows[0, :]])
            self._latest = omori.lag_key, moments
        return self._latest[1]

    def between(self, omori: Omori, origin: Host, begin: Host, end: Host) -> Host:
        """`moments` over given stretches, before what is `missed` is taken off."""
        overlaps = self._overlaps(origin, begin, end)
        return np.sum([share * omori.integral_moments(np, *s) for share, *s in overlaps], axis=0)

    def _overlaps(
        self, origin: Host, begin: Host, end: Host | float
    ) -> Iterator[tuple[float, Host, Host]]:
        """For each period: its share, and the first lag and the length of each stretch in it."""
        for low, high, share in self._periods:
            first = np.maximum(begin, low)
            yield share, first - origin, np.maximum(np.minimum(end, high) - first, 0.0)

    def _missed_sums(self, omori: Omori) -> Array:
        """With time reversed, the nodes are sources and the events their targets."""
        times, weights = self.missed(omori)
        if self._backwards is None or self._backwards[0] is not times:
            nodes, events = (Points.in_time(-t[::-1]) for t in (times, self._catalog.t))
            log_weights = self._backend.space.upload(np.log(weights[::-1]))
            self._backwards = times, self._backend.pairs(nodes, events), log_weights
        _, pairs, log_weights = self._backwards
        return pairs.sums(PairKernel.decaying(omori, Profile(), log_weights), _LAG_MOMENTS)
