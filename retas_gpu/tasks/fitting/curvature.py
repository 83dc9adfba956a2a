"""Minus the Hessian of the log-likelihood on the search's scale: estimated, and measured."""

import math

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
_CONFIRMED_WITHIN = 0.02


def estimated(likelihood: Likelihood, coordinates: Coordinates, point: Point) -> Host:
    """The outer product of the events' scores, which an evaluation already holds."""
    space, xp = likelihood.space, likelihood.space.xp
    model, evaluation = point.model, point.evaluation
    assert evaluation.sums is not None
    aftershock = evaluation.aftershock
    main = (1 - aftershock) * likelihood.scored_targets
    rows = xp.concat([xp.stack([main, aftershock]), evaluation.sums.scores * aftershock])
    products = space.download(
        xp.stack([xp.sum(rows * rows[k, :], axis=1) for k in range(rows.shape[0])])
    )

    # Row 0 belongs to the log rate of main-shocks, and row 1 to log K.
    columns = ["rate", "K", *model.trigger_scores()[0]]
    law = model.renewal
    variation = min(max(law.std / law.mean, 0.3), 3.0)
    chain_rule = np.zeros((len(coordinates.names), len(columns)))
    spread = np.zeros(len(chain_rule))
    for row, (name, slope) in enumerate(
        zip(coordinates.names, coordinates.slopes(model), strict=True)
    ):
        if name in law.params:
            nudged = law.updated({name: law.params[name] + _STEP * slope})
            chain_rule[row, 0] = math.log(law.mean / nudged.mean) / (_STEP * variation)
            widening = math.log((nudged.std / nudged.mean) / (law.std / law.mean)) / _STEP
            spread[row] = 2 * products[0, 0] * widening**2
        else:
            chain_rule[row, columns.index(name)] = 1.0 if name == "K" else slope
    matrix = chain_rule @ products @ chain_rule.T + np.diag(spread)
    return np.asarray(matrix + np.diag(_RIDGE + 1e-9 * np.diag(matrix)))


def measured(objective: Objective, coordinates: Coordinates, point: Point) -> Host:
    """Forward differences of the gradient. A parameter on a bound gets a row of the identity."""
    free = ~coordinates.on_bound(point)
    matrix = np.zeros((len(free), len(free)))
    # Steps that leave the pair sums as they are come first, while those are still cached.
    shaping = point.model.trigger_scores()[0]
    for k in sorted(np.flatnonzero(free), key=lambda k: coordinates.names[k] in shaping):
        position = point.position.copy()
        position[k] += _STEP
        nudged = objective(coordinates.moved(point.model, position))
        matrix[k] = (point.gradient - nudged.gradient) * free / _STEP
    return (matrix + matrix.T) / 2 + np.diag(~free)


def is_usable(matrix: Host) -> bool:
    return bool(np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > _FLAT).all())


def confirmed(matrix: Host, exact: Objective, coordinates: Coordinates, point: Point) -> bool:
    """Step equally along every principal axis, and compare the exact gradient's change with the
    one that `matrix` predicts. An error of 2% in an axis' curvature is 1% in its standard error.
    """
    if not is_usable(matrix):
        return False
    free = ~coordinates.on_bound(point)
    values, axes = np.linalg.eigh(matrix[np.ix_(free, free)])
    whitening = axes / np.sqrt(values)
    direction = np.zeros(len(free))
    direction[free] = whitening.sum(axis=1)
    size = _STEP / np.abs(direction).max(initial=_STEP)
    nudged = exact(coordinates.moved(point.model, point.position + size * direction))
    response = (point.gradient - nudged.gradient)[free] @ whitening / size
    return bool(np.abs(response - 1).max(initial=0) < _CONFIRMED_WITHIN)
