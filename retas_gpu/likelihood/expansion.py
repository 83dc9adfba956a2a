"""The ordinary term near one model, with no further sums: a Taylor series of its log."""

from collections.abc import Callable, Sequence

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.space import Space
from retas_gpu.likelihood.terms.term import TermSums
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter

# On the search's scale. Shorter steps would show the rounding of float32.
_STEP = 2e-4
_SMALLEST_IN_FLOAT32, _LONGEST_FIRST_STEP = 1e-30, 0.05


class Expansion:
    """To second order on the search's scale, at every target. The value and slopes are those of
    `accurate`. The second derivatives matter far less, and come from differences of `loose`.

    Those are taken halfway to the first other model that is asked for. In a search that is nearly
    the maximum, where the slopes are then right to the next order too.
    """

    def __init__(
        self, space: Space, anchor: Model, accurate: TermSums, loose: Callable[[Model], TermSums]
    ) -> None:
        self._space, self._anchor, self._loose = space, anchor, loose
        self._shaping = shaping_parameters(anchor)
        self._phi, self._slopes = accurate.phi, self._on_search_scale(anchor, accurate)
        self._start = position(self._shaping, anchor)
        self._first_step = np.zeros(len(self._shaping))
        self._bends: list[Array] = []

    def remainder(self, model: Model) -> float:
        """The size of the terms that the slopes lack, but for a third derivative."""
        moved = position(self._shaping, model) - self._start
        return float(np.abs(moved).max() * np.abs(moved - self._first_step).max())

    def __call__(self, model: Model) -> TermSums:
        xp, K = self._space.xp, model.triggering.K
        moved, rows = position(self._shaping, model) - self._start, self._slopes
        if moved.any() and not self._bends:
            self._first_step = moved * (np.abs(moved).max() < _LONGEST_FIRST_STEP)
            self._bends = self._bends_at(self._start + self._first_step / 2)
        for change, bend in zip(moved.tolist(), self._bends, strict=False):
            rows = rows + change * bend
        rise = xp.sum((self._slopes + rows) * self._space.upload(moved / 2)[:, None], axis=0)
        phi = self._phi * xp.exp(rise) * (K / self._anchor.triggering.K)
        scores = {
            p.name: rows[k, :] / p.slope(model.params[p.name]) for k, p in enumerate(self._shaping)
        }
        return TermSums(phi, {"K": xp.full_like(phi, 1 / K)} | scores)

    def _bends_at(self, centre: Host) -> list[Array]:
        """For each parameter, how all the slopes change with it."""
        xp = self._space.xp

        def loose_at(place: Host) -> tuple[Array, Array]:
            values = zip(self._shaping, place.tolist(), strict=True)
            model = self._anchor.updated({p.name: p.from_search(value) for p, value in values})
            sums = self._loose(model)
            return sums.phi, self._on_search_scale(model, sums)

        phi, base = loose_at(centre)
        # Where φ is nothing beside the background, loose sums need not know it.
        known = (phi > self._phi / 3 + _SMALLEST_IN_FLOAT32) & (phi < 3 * self._phi)
        bends = [
            xp.where(known, (loose_at(centre + nudge)[1] - base) / _STEP, 0.0)
            for nudge in _STEP * np.eye(len(centre))
        ]
        # The series' gradient is that of its value only if these are symmetric.
        for j, bend in enumerate(bends):
            for k in range(j):
                bend[k, :] = bends[k][j, :] = (bend[k, :] + bends[k][j, :]) / 2
        return bends

    def _on_search_scale(self, model: Model, sums: TermSums) -> Array:
        rows = [sums.scores[p.name] * p.slope(model.params[p.name]) for p in self._shaping]
        return self._space.xp.stack(rows)


def shaping_parameters(model: Model) -> list[Parameter]:
    """Those of the ordinary term, but for K."""
    names = model.trigger_scores()[0]
    return [p for p in model.trigger_parameters if p.name in names]


def position(parameters: Sequence[Parameter], model: Model) -> Host:
    values = model.params
    return np.array([p.to_search(values[p.name]) for p in parameters])
