"""SciPy's SLSQP in coordinates where the log-likelihood is nearly a round hill.

Each round rescales by an estimate of the curvature, so the first step is already close to
Newton's and a fit needs few evaluations. Bounds then become linear constraints, which SLSQP
takes. A box around the round's start keeps trial steps away from absurd, slow models.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import linalg, optimize

from retas_gpu.arrays import Host
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting.coordinates import Coordinates, Point

Objective = Callable[[Model], Point]

_ROUNDS = 60
_STRIDE = 2.0
_SNAP = 1e-5
# With more than this left to gain, the curvature is soon out of date.
_FAR = 30.0
_ITERATIONS_WHEN_FAR, _ITERATIONS_WHEN_NEAR = 4, 40


class _RoundOver(Exception):
    pass


def climb(
    objective: Objective,
    curvature: Callable[[Point], Host],
    coordinates: Coordinates,
    start: Point,
    tolerance: float,
    within: Callable[[Model], bool] = lambda _: True,
) -> Point:
    """Climb until less than `tolerance` is left to gain, or the model is no longer `within`."""
    best = start
    for _ in range(_ROUNDS if start.finite else 0):
        matrix = curvature(best)
        if coordinates.gain(best, matrix) < tolerance or not within(best.model):
            break
        for caution in (1.0, 30.0, 1000.0):
            higher = _round(objective, matrix * caution, coordinates, best, tolerance / caution)
            if higher is not best:
                break
        else:
            break
        best = higher
    return best


def _rounded(u: Host) -> Host:
    """SLSQP's last bits depend on where its buffers lie in memory; fits should repeat exactly."""
    step = 2.0 ** (math.frexp(np.abs(u).max())[1] - 22)
    return np.asarray(np.round(u / step) * step)


def _round(
    objective: Objective, curvature: Host, coordinates: Coordinates, start: Point, tolerance: float
) -> Point:
    lower = np.maximum(coordinates.lower, start.position - _STRIDE)
    upper = np.minimum(coordinates.upper, start.position + _STRIDE)
    # Damping keeps the first step in the box where the estimate misses curvature.
    damped = curvature + np.diag(np.abs(start.gradient) * ~coordinates.on_bound(start) / _STRIDE)
    to_search = linalg.solve_triangular(
        np.linalg.cholesky(damped), np.eye(len(lower)), lower=True
    ).T
    best = start

    def loss(u: Host) -> tuple[float, Host]:
        nonlocal best
        if not np.isfinite(u).all():
            raise _RoundOver
        position = start.position + to_search @ _rounded(u)
        position = np.where(position < lower + _SNAP, lower, position)
        position = np.where(position > upper - _SNAP, upper, position)
        point = objective(coordinates.moved(start.model, position)) if u.any() else start
        if not point.finite:
            raise _RoundOver
        if point.height > best.height:
            best = point
            at_box = np.abs(position - start.position).max() > _STRIDE - 1e-6
            if at_box or coordinates.gain(point, curvature) < tolerance:
                raise _RoundOver
        return start.height - point.height, -point.gradient @ to_search

    far = coordinates.gain(start, curvature) > _FAR
    with suppress(_RoundOver):
        optimize.minimize(
            loss,
            np.zeros(len(lower)),
            jac=True,
            method="SLSQP",
            constraints=optimize.LinearConstraint(
                to_search, lower - start.position, upper - start.position
            ),
            options={
                "maxiter": _ITERATIONS_WHEN_FAR if far else _ITERATIONS_WHEN_NEAR,
                "ftol": tolerance / 100,
            },
        )
    return best
