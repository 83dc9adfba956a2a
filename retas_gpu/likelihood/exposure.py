"""How much of each event's decay falls in the scored window, and is recorded there."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.formula_pairs import Tile, formula_sums
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.moments import MOMENTS
from retas_gpu.model.omori import Omori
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
        self._spans = [
            (share, *map(backend.space.upload, spans))
            for share, *spans in self._overlaps(catalog.t, catalog.t, catalog.end)
        ]
        self._kept = Workspace()

    def missed(self, onset: float) -> tuple[Host, Host]:
        """Times in the scored window, and weights, as `Detection.missed`."""

        def compute() -> tuple[Host, Host]:
            times, weights = self._detection.missed(c)
            return times[times > self._catalog.start], weights[times > self._catalog.start]

        c = rule_onset(onset)
        return self._kept.get("rule", c, compute)

    def moments(self, omori: Omori) -> Array:
        """As `Omori.integral_moments`, per event."""

        def compute() -> Array:
            xp = self._backend.space.xp
            moments = _weighted(
                (share, omori.integral_moments(xp, *s)) for share, *s in self._spans
            )
            if not (backwards := self._backwards(omori.c)):
                return moments
            kernel = PairKernel.decaying(omori, Profile(), backwards[1])
            rows = xp.flip(backwards[0].sums(kernel, _LAG_MOMENTS), axis=1)
            return moments - xp.concat([rows[:1, :], rows[1:, :] * rows[0, :]])

        return self._kept.get("moments", omori.lag_key, compute)

    def of(self, term: Any, gradient: bool, events: Host | None = None) -> Array:
        """As `Aftershocks.integral_rows`, for every event or for some."""
        space, xp = self._backend.space, self._backend.space.xp
        chosen = np.arange(len(self._catalog.t)) if events is None else events
        index, m = (
            space.upload(chosen, "int64"),
            space.upload(self._catalog.m[chosen] - self._catalog.mc),
        )
        if term.rate.FUSED:
            return term.rows_from(xp, xp.take(self.moments(term.rate), index, axis=1), m, gradient)
        with np.errstate(all="ignore"):
            rows = _weighted(
                (share, term.integral_rows(xp, *(xp.take(a, index) for a in spans), m, gradient))
                for share, *spans in self._spans
            )
        if not (backwards := self._backwards(term.onset)):
            return rows
        pairs = self._backend.pairs(
            backwards[0].sources, Points.in_time(-self._catalog.t[chosen][::-1])
        )
        weights, own = xp.exp(backwards[1]), xp.flip(m)[:, None]

        def formula(tile: Tile) -> Iterator[Array]:
            rates = term.rate_rows(xp, tile.lag, own[tile.rows, :], gradient)
            return (weights[tile.seen] * row for row in rates)

        return rows - xp.flip(formula_sums(self._backend, pairs, formula, rows.shape[0]), axis=1)

    def between(self, term: Aftershocks, origin: Host, begin: Host, end: Host) -> Host:
        """`of` over given stretches and for a magnitude of mc, before what is `missed`."""
        overlaps, m = self._overlaps(origin, begin, end), np.zeros(1)
        return np.asarray(
            _weighted((w, term.integral_rows(np, a, b, m, True)) for w, a, b in overlaps)
        )

    def _overlaps(
        self, origin: Host, begin: Host, end: Host | float
    ) -> Iterator[tuple[float, Host, Host]]:
        """For each period: its share, and the first lag and the length of each stretch in it."""
        for low, high, share in self._detection.periods:
            first = np.maximum(begin, low)
            yield share, first - origin, np.maximum(np.minimum(end, high) - first, 0.0)

    def _backwards(self, onset: float) -> tuple[Pairs, Array] | None:
        """With time reversed, the nodes are sources, of these log weights, and the events their
        targets. None if nothing is missed."""

        def build() -> tuple[Pairs, Array]:
            nodes, events = (Points.in_time(-t[::-1]) for t in (times, self._catalog.t))
            return self._backend.pairs(nodes, events), self._backend.space.upload(
                np.log(weights[::-1])
            )

        times, weights = self.missed(onset)
        return self._kept.get("backwards", Same(times), build) if len(times) else None


def _weighted(parts: Iterable[tuple[float, Array]]) -> Array:
    first, *others = (rows if share == 1 else share * rows for share, rows in parts)
    return sum(others, first)
