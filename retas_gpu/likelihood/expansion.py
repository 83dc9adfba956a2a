"""The first, fused term near one model, with no further sums: a Taylor series of its log."""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.space import Space
from retas_gpu.likelihood.terms.evaluator import TermSums
from retas_gpu.likelihood.terms.fused import FusedEvaluator
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter

_SMALLEST_IN_FLOAT32, _LONGEST_FIRST_STEP = 1e-30, 0.05


class Expansion:
    """To second order on the search's scale, at every target. `hessian` has a row of second
    derivatives for each of the `shaping_parameters` and each from it on."""

    def __init__(self, space: Space, centre: Model, sums: TermSums, hessian: Array) -> None:
        self.centre, self.phi, self.hessian = centre, sums.phi, hessian
        self._space, self._slopes = space, _on_search_scale(space, centre, sums)

    @classmethod
    def of(cls, evaluator: FusedEvaluator, centre: Model, mixed: bool) -> "Expansion":
        """From one sum. Its second derivatives become those of the log in place, to save memory."""
        expansion = cls(
            evaluator.space, centre, *evaluator.sums_with_hessian(_first(centre), mixed)
        )
        shaping, values = shaping_parameters(centre), centre.params
        space, slopes, hessian = evaluator.space, expansion._slopes, expansion.hessian
        scales = np.array([p.slope(values[p.name]) for p in shaping])
        factors = space.upload([[scales[j] * scales[k]] for j, k in _pairs(len(shaping))])
        for j, rows in enumerate(_blocks(len(shaping))):
            second = hessian[rows, :] * factors[rows, :] - slopes[j, :] * slopes[j:, :]
            if shaping[j].floor is not None:
                second[0, :] = second[0, :] + slopes[j, :]
            hessian[rows, :] = second
        return expansion

    def keep_hessian(self, targets: Array) -> None:
        """At the others, the series is of the first order from now on."""
        for rows in _blocks(self._slopes.shape[0]):
            self.hessian[rows, :] = self._space.xp.where(targets, self.hessian[rows, :], 0.0)

    def step_to(self, model: Model) -> Host:
        shaping = shaping_parameters(self.centre)
        return np.asarray(position(shaping, model) - position(shaping, self.centre))

    def __call__(self, model: Model) -> TermSums:
        shaping, moved, values = shaping_parameters(model), self.step_to(model), model.params
        pairs = list(_pairs(len(moved)))
        weights = np.zeros((len(moved), len(pairs)))
        for row, (j, k) in enumerate(pairs):
            weights[j, row], weights[k, row] = moved[k], moved[j]
        per_unit = [1 / p.slope(values[p.name]) for p in shaping]
        table = self._space.upload(np.column_stack([weights, moved / 2, per_unit]))
        rows = self._slopes + table[:, :-2] @ self.hessian if moved.any() else self._slopes
        rise = table[:, -2] @ (self._slopes + rows)
        phi = self.phi * self._space.xp.exp(rise) * (values["K"] / self.centre.params["K"])
        return TermSums(phi, [p.name for p in shaping], rows * table[:, -1:])


class AccurateExpansion(Expansion):
    """The value and slopes are those of `accurate`. The second derivatives matter far less, and
    come from the expansion that `loose` gives at a model.

    That one is halfway to the first other model that is asked for. In a search that is nearly
    the maximum, where the slopes are then right to the next order too.
    """

    def __init__(
        self, space: Space, centre: Model, accurate: TermSums, loose: Callable[[Model], Expansion]
    ) -> None:
        super().__init__(space, centre, accurate, None)
        self._loose, self._first_step = loose, self.step_to(centre)

    def remainder(self, model: Model) -> float:
        """The size of the terms that the slopes lack, but for a third derivative."""
        moved = self.step_to(model)
        return float(np.abs(moved).max() * np.abs(moved - self._first_step).max())

    def __call__(self, model: Model) -> TermSums:
        if self.hessian is None and (moved := self.step_to(model)).any():
            self._first_step = moved * (np.abs(moved).max() < _LONGEST_FIRST_STEP)
            shaping = shaping_parameters(self.centre)
            halfway = position(shaping, self.centre) + self._first_step / 2
            values = {p.name: p.from_search(u) for p, u in zip(shaping, halfway, strict=True)}
            loose = self._loose(self.centre.updated(values))
            # Where φ is nothing beside the background, loose sums need not know it.
            known = (loose.phi > self.phi / 3 + _SMALLEST_IN_FLOAT32) & (loose.phi < 3 * self.phi)
            self.hessian = loose.hessian
            self.keep_hessian(known)
        return super().__call__(model)


def _first(model: Model) -> Any:
    return model.terms[0]


def _pairs(count: int) -> Iterable[tuple[int, int]]:
    return combinations_with_replacement(range(count), 2)


def _blocks(count: int) -> list[slice]:
    """For each parameter, the rows of its `_pairs` with itself and the later ones."""
    return [slice(*ends) for ends in pairwise(accumulate(range(count, 0, -1), initial=0))]


def _on_search_scale(space: Space, model: Model, sums: TermSums) -> Array:
    values, rows = model.params, sums.log_gradient
    return space.xp.stack(
        [rows[p.name] * p.slope(values[p.name]) for p in shaping_parameters(model)]
    )


def shaping_parameters(model: Model) -> list[Parameter]:
    """Those of the first term, but for K."""
    return [p for p in _first(model).parameters if p.name != "K"]


def position(parameters: Sequence[Parameter], model: Model) -> Host:
    values = model.params
    return np.array([p.to_search(values[p.name]) for p in parameters])
