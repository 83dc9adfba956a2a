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


def estimated(likelihood: Likelihood, coordinates: Coordinates, point: Point) -> Host:
    """The outer product of the events' scores, which an evaluation already holds."""
    space, xp = likelihood.space, likelihood.space.xp
    model, evaluation = point.model, point.evaluation
    assert evaluation.sums is not None
    aftershock = evaluation.aftershock
    main = (1 - aftershock) * likelihood.scored_targets
    rows = xp.concat([main[None, :], evaluation.sums.scores * aftershock])
    products = space.download(rows @ rows.mT)

    # Row 0 belongs to the log rate of main-shocks.
    columns = ["rate", *model.trigger_names]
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
            chain_rule[row, columns.index(name)] = slope
    matrix = chain_rule @ products @ chain_rule.T + np.diag(spread)
    return np.asarray(matrix + np.diag(_RIDGE + 1e-9 * np.diag(matrix)))


def measured(objective: Objective, coordinates: Coordinates, point: Point) -> Host:
    """Forward differences of the gradient. A parameter on a bound gets a row of the identity."""
    free = ~coordinates.on_bound(point)
    matrix = np.zeros((len(free), len(free)))
    # Steps that leave the pair sums as they are come first, while those are still cached.
    shaping = point.model.trigger_scores()[0]
    order = [(name in shaping, name in ("h", "a", "s", "c", "p")) for name in coordinates.names]
    for k in sorted(np.flatnonzero(free), key=lambda k: order[k]):
        position = point.position.copy()
        position[k] += _STEP
        nudged = objective(coordinates.moved(point.model, position))
        matrix[k] = (point.gradient - nudged.gradient) * free / _STEP
    return (matrix + matrix.T) / 2 + np.diag(~free)


def is_usable(matrix: Host) -> bool:
    return bool(np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > _FLAT).all())
