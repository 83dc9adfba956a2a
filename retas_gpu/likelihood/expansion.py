"""The ordinary term near one model, with no further sums: a Taylor series of its log."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.space import Space
from retas_gpu.likelihood.terms.term import TermSums
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter

# On the search's scale. Shorter steps would show the rounding of float32.
_STEP = 2e-4
_SMALLEST_IN_FLOAT32 = 1e-30


class Expansion:
    """To second order on the search's scale, at every target. The value and slopes are those of
    `accurate`. The second derivatives matter far less, and come from differences of `loose`."""

    def __init__(
        self, space: Space, anchor: Model, accurate: TermSums, loose: Callable[[Model], TermSums]
    ) -> None:
        self._space, self._anchor, self._loose = space, anchor, loose
        self._shaping = shaping_parameters(anchor)
        self._phi, self._slopes = accurate.phi, self._on_search_scale(anchor, accurate)

    def __call__(self, model: Model) -> TermSums:
        xp, K = self._space.xp, model.triggering.K
        moved = position(self._shaping, model) - position(self._shaping, self._anchor)
        rows = self._slopes
        for change, bend in zip(moved.tolist(), self._bends, strict=True) if moved.any() else ():
            rows = rows + change * bend
        rise = xp.sum((self._slopes + rows) * self._space.upload(moved / 2)[:, None], axis=0)
        phi = self._phi * xp.exp(rise) * (K / self._anchor.triggering.K)
        scores = {
            p.name: rows[k, :] / p.slope(model.params[p.name]) for k, p in enumerate(self._shaping)
        }
        return TermSums(phi, {"K": xp.full_like(phi, 1 / K)} | scores)

    @cached_property
    def _bends(self) -> list[Array]:
        """For each parameter, how all the slopes change with it."""
        xp, anchor, loose = self._space.xp, self._anchor, self._loose(self._anchor)
        # Where φ is nothing beside the background, loose sums need not know it.
        known = (xp.abs(loose.phi - self._phi) < self._phi / 2) & (loose.phi > _SMALLEST_IN_FLOAT32)
        base, bends = self._on_search_scale(anchor, loose), []
        for parameter, at in zip(self._shaping, position(self._shaping, anchor), strict=True):
            nudged = anchor.updated({parameter.name: parameter.from_search(float(at) + _STEP)})
            change = self._on_search_scale(nudged, self._loose(nudged)) - base
            bends.append(xp.where(known, change / _STEP, 0.0))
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
