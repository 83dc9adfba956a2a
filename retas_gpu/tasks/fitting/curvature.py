"""Minus the Hessian of the objective on the search's scale: estimated, and measured."""

from collections import deque
from collections.abc import Callable

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks.fitting.climb import Objective
from retas_gpu.tasks.fitting.coordinates import Coordinates, Point

# Keeps the estimate invertible when the data say nothing about a parameter.
_RIDGE = 1e-3
# Truncation errs by about this share, and rounding and skipping by less.
_STEP = 1e-5
# A standard error of 100 on the search's scale is a flat direction.
_FLAT = 1e-4
# A climb teaches if it is this short, and its curvature is within this factor of the estimate.
_REMEMBERED, _SHORT, _TRUSTED = 4, 0.1, 5.0


def estimated(likelihood: Likelihood, coordinates: Coordinates, point: Point) -> Host:
    """The outer product of the events' gradients, which an evaluation already holds."""
    space, xp = likelihood.space, likelihood.space.xp
    model, evaluation = point.model, point.evaluation
    aftershock = evaluation.aftershock
    main = (1 - aftershock) * likelihood.scored_targets
    rows = xp.concat([main[None, :], likelihood.log_gradient(model, evaluation)])
    products = space.download(rows @ rows.mT)

    # Row 0 belongs to the log rate of main-shocks.
    (by_rate, rest), of_law = model.renewal.information(), list(model.renewal.params)
    columns = ["rate", *(p.name for p in model.parameters[len(of_law) :])]
    chain_rule = np.zeros((len(coordinates.names), len(columns)))
    from_law = np.zeros((len(chain_rule), len(of_law)))
    for row, (name, slope) in enumerate(
        zip(coordinates.names, coordinates.slopes(model), strict=True)
    ):
        if name in of_law:
            from_law[row, of_law.index(name)] = 1.0
        else:
            chain_rule[row, columns.index(name)] = slope
    chain_rule[:, 0] = from_law @ by_rate
    matrix = chain_rule @ products @ chain_rule.T + np.diag(point.prior_curvature)
    matrix += abs(products[0, 0]) * from_law @ rest @ from_law.T
    return np.asarray(matrix + np.diag(_RIDGE + 1e-9 * np.diag(matrix)))


class Learned:
    """An estimate, corrected as in BFGS by the last short climbs. Where the model is not the
    true one, the estimate is off by a factor, and each climb from afresh would stop short."""

    def __init__(self, estimate: Callable[[Point], Host]) -> None:
        self._estimate, self._climbs = estimate, deque[tuple[Host, Host]](maxlen=_REMEMBERED)

    def add(self, start: Point, end: Point) -> None:
        step, fall = end.position - start.position, start.gradient - end.gradient
        if np.abs(step).max(initial=0.0) > _SHORT:
            self._climbs.clear()
        elif step @ fall > 0:
            self._climbs.append((step, fall))

    def __call__(self, point: Point) -> Host:
        matrix = self._estimate(point)
        for step, fall in self._climbs:
            expected = matrix @ step
            if 1 / _TRUSTED < (step @ fall) / (step @ expected) < _TRUSTED:
                matrix = matrix - np.outer(expected, expected) / (step @ expected)
                matrix += np.outer(fall, fall) / (step @ fall)
        return matrix


def measured(objective: Objective, coordinates: Coordinates, point: Point) -> Host:
    """Forward differences of the gradient. A parameter on a bound gets a row of the identity."""
    free = ~coordinates.on_bound(point)
    matrix = np.zeros((len(free), len(free)))
    steps = {
        k: coordinates.moved(point.model, point.position + _STEP * np.eye(len(free))[k])
        for k in np.flatnonzero(free).tolist()
    }

    def changed_terms(k: int) -> list[bool]:
        return [a.key != b.key for a, b in zip(point.model.terms, steps[k].terms, strict=True)]

    # A term keeps only its latest sums, so the steps that leave those as they are come first.
    for k in sorted(steps, key=changed_terms):
        matrix[k] = (point.gradient - objective(steps[k]).gradient) * free / _STEP
    return (matrix + matrix.T) / 2 + np.diag(~free)


def is_usable(matrix: Host) -> bool:
    return bool(np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > _FLAT).all())
