"""How much of each event's Omori decay falls in the scored window, and is recorded there."""

import math

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.model.model import MOMENTS
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import Profile

_LAG_MOMENTS = np.eye(len(MOMENTS))[[MOMENTS.index("inverse_lag"), MOMENTS.index("log_lag")]]
# One rule of quadrature serves every c up to this many times its own.
_RULE_STEP = 4.0


class Exposure:
    """∫ w(t) (t - t_j + c) ** -p dt, as the closed form for w = 1 less a quadrature of the rest."""

    def __init__(self, backend: Backend, catalog: Catalog, detection: Detection | None) -> None:
        self._backend, self._catalog, self._detection = backend, catalog, detection
        self._since = backend.space.upload(np.maximum(catalog.start - catalog.t, 0))
        self._length = backend.space.upload(catalog.end - np.maximum(catalog.t, catalog.start))
        self._rule: tuple[float, tuple[Host, Host]] | None = None
        self._backwards: tuple[Host, Pairs, Array] | None = None
        self._latest: tuple[tuple[float, float], list[Array]] | None = None

    def missed(self, omori: Omori) -> tuple[Host, Host]:
        """Times in the scored window, and weights, that integrate 1 - w times a rate."""
        if self._detection is None:
            return np.empty(0), np.empty(0)
        c = _RULE_STEP ** math.floor(math.log(omori.c, _RULE_STEP))
        if self._rule is None or self._rule[0] != c:
            times, weights = self._detection.missed(c)
            scored = times > self._catalog.start
            self._rule = c, (times[scored], weights[scored])
        return self._rule[1]

    def moments(self, omori: Omori) -> list[Array]:
        """As `Omori.integral_moments`, per event."""
        if self._latest is None or self._latest[0] != (omori.c, omori.p):
            xp = self._backend.space.xp
            moments = omori.integral_moments(xp, self._since, self._length)
            if len(self.missed(omori)[0]):
                rows = xp.flip(self._missed_sums(omori), axis=1)
                lost = [rows[0, :], rows[0, :] * rows[1, :], rows[0, :] * rows[2, :]]
                moments = [whole - part for whole, part in zip(moments, lost, strict=True)]
            self._latest = (omori.c, omori.p), moments
        return self._latest[1]

    def _missed_sums(self, omori: Omori) -> Array:
        """With time reversed, the nodes are sources and the events their targets."""
        times, weights = self.missed(omori)
        if self._backwards is None or self._backwards[0] is not times:
            nodes, events = (Points.in_time(-t[::-1]) for t in (times, self._catalog.t))
            log_weights = self._backend.space.upload(np.log(weights[::-1]))
            self._backwards = times, self._backend.pairs(nodes, events), log_weights
        _, pairs, log_weights = self._backwards
        return pairs.sums(PairKernel(Profile(), log_weights, omori.c, omori.p), _LAG_MOMENTS)
