"""A search in which every trial has the varying rate that suits it best.

The triggering sums, which cost most, do not depend on that rate. Where it is at its best, the
gradient by the other parameters is the same as if it were held.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.likelihood import Evaluation, Likelihood
from retas_gpu.likelihood.rate_filter import regularity
from retas_gpu.model.model import Model
from retas_gpu.model.varying_rate import VaryingRate
from retas_gpu.tasks.fitting import curvature
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.rate_solver import LOG_PRIORS, Chances, RateSolver, Slopes
from retas_gpu.tasks.fitting.search import Search

ROUGHLY, CLOSELY = 1e-3, 1e-8
"""How much may be left to gain from the rate."""
_PASSES, _NEWTON_STEPS = 40, 6


class Weighed(NamedTuple):
    """The height with the rate integrated out, by Laplace's approximation; then the log of the rate
    at the window's end, without its scatter, and the variance of that."""

    evidence: float
    last: float
    variance: float


def is_exact(model: Model) -> bool:
    """Whether `RateSolver` finds the very rate that maximises the height."""
    return model.renewal.memoryless and not (model.activity or model._rate_parts)


class RateSearch(Search):
    tolerance = ROUGHLY

    def from_here(self, model: Model) -> Model:
        """Go on from this model's rate and roughness. Returns it with a mean factor of 1."""
        assert model.rate is not None
        self._solver = solver = RateSolver(self.likelihood, model.rate, self.fixed)
        x = solver.position(model.rate)
        mean = solver.mean_factor(x)
        x[: len(model.rate.g)] -= math.log(mean)
        self._move_to(x)
        unknown = Chances(np.zeros(len(self.likelihood.catalog)), solver.log_rate(x), 1.0, 1.0)
        self._level = solver.slopes(x, unknown).level
        model = model.updated(model.renewal._with_mean(model.renewal.mean / mean))
        return self.coordinates(model).within_bounds(replace(model, rate=self.likelihood.rate))

    def likelihood_of(self, model: Model) -> Likelihood:
        assert model.rate is not None
        return self.likelihood.paced(model.rate).under(model)

    def evaluate(self, model: Model) -> Point:
        with np.errstate(all="ignore"):
            sums, before = self.sums(model), self._x
            for passes in range(_PASSES, 0, -1):
                evaluation = self.likelihood.evaluate(model, sums)
                if not math.isfinite(evaluation.loglik) or passes == 1:
                    break
                chances = self._chances(model, evaluation)
                x, gain = self._solver.solved(self._x, chances, self._level, self.tolerance)
                if not gain > self.tolerance:
                    break
                self._move_to(x)
            point = self._point(model, evaluation)
        if not point.finite:
            self._move_to(before)
        self._observe(point, not self.sums.exact)
        return point

    def weighed(self, point: Point) -> Weighed:
        if not point.finite:
            return Weighed(-math.inf, 0.0, 0.0)
        solver, slopes, rate = self._solver, self._slopes(point), _rate_of(point)
        row = solver.latest + np.append(np.zeros(len(rate.g)), slopes.design[-1])
        variance = row @ solver.covariance(slopes, self._level) @ row + solver.latest_variance
        last = solver.log_rate(solver.position(rate))[-1] - rate.g[-1] + rate.latest
        evidence = point.height + solver.log_volume(slopes)
        return Weighed(evidence, float(last) - math.log(point.model.renewal.mean), float(variance))

    def measured_curvature(self, point: Point) -> Host:
        """That with the rate held, less what the rate makes up for by giving way."""
        self._move_to(self._solver.position(_rate_of(point)))
        slopes, coordinates = self._slopes(point), self.coordinates(point.model)
        cross = np.zeros((len(self._x), len(point.position)))

        def with_rate_held(model: Model) -> Point:
            moved = self._point(model, self.likelihood.evaluate(model, self.sums(model)))
            k = int(np.abs(step := moved.position - point.position).argmax())
            cross[:, k] = (self._slopes(moved).gradient - slopes.gradient) / step[k]
            self._observe(moved, False)
            return moved

        held = curvature.measured(with_rate_held, coordinates, point)
        given = self._solver.covariance(slopes, self._level)
        self._linearised = slopes, given, given @ cross
        return np.asarray(held - cross.T @ given @ cross)

    def polished(self, point: Point, matrix: Host, gain: float) -> Point:
        """Where the rate does not quite maximise the height, the gradient alone leads."""
        coordinates = self.coordinates(point.model)
        if is_exact(point.model):
            return super().polished(point, matrix, gain)
        for _ in range(_NEWTON_STEPS):
            if (left := coordinates.gain(point, matrix)) < gain:
                break
            for share in (1.0, 0.5, 0.2):
                to = point.position + share * coordinates.newton_step(point, matrix)
                to = np.clip(to, coordinates.lower, coordinates.upper)
                trial = self.evaluate(coordinates.moved(point.model, to))
                if trial.finite and coordinates.gain(trial, matrix) < left:
                    point = trial
                    break
            else:
                break
        return point

    def with_uncertainty(self, model: Model, cov: Host) -> VaryingRate:
        """After `measured_curvature`. `cov` is that of the free parameters."""
        (slopes, given, moves), rate = self._linearised, model.rate
        assert rate is not None
        coordinates, bins = self.coordinates(model), len(rate.g)
        scales = coordinates.slopes(model)
        cov = np.nan_to_num(cov / np.outer(scales, scales))
        by_rate = model.renewal.rate_slopes()
        with_level = moves.copy()
        with_level[:bins] += [by_rate.get(name, 0.0) for name in coordinates.names]
        whole = given + with_level @ cov @ with_level.T
        middles = slopes.design[rate.cells_per_bin // 2 :: rate.cells_per_bin]
        rows = np.hstack([np.eye(bins), middles])
        # The walk's end, and the logs of the lag and the floor, whether those were free or not.
        picked = np.zeros((3 if rate.response else 1, len(whole)))
        picked[0] = self._solver.latest
        for k, name in enumerate(self._solver.free):
            picked[1 + list(LOG_PRIORS).index(name), bins + k] = 1.0
        covariance = picked @ whole @ picked.T
        covariance[0, 0] += self._solver.latest_variance
        return replace(
            rate,
            errors=tuple(np.sqrt(np.maximum(((rows @ whole) * rows).sum(axis=1), 0.0)).tolist()),
            covariance=tuple(map(tuple, covariance.tolist())),
            freedom=max(float(np.trace(given @ slopes.information)), 0.0),
        )

    def _move_to(self, x: Host) -> None:
        self._x, self.likelihood = x, self.likelihood.paced(self._solver.rate_at(x))

    def _point(self, model: Model, evaluation: Evaluation) -> Point:
        point = self.coordinates(model).point(replace(model, rate=self.likelihood.rate), evaluation)
        return replace(point, log_prior=point.log_prior - self._solver.penalty(self._x))

    def _chances(self, model: Model, evaluation: Evaluation, x: Host | None = None) -> Chances:
        p = self.likelihood.space.download(evaluation.p_main)[self.likelihood.history_states :]
        log_rate = self._solver.log_rate(self._x if x is None else x)
        gap = model.renewal.mean / self._solver.mean_factors(
            model._rate_factors(self.likelihood.catalog)
        )
        return Chances(np.clip(p, 0, 1), log_rate, gap, regularity(model.renewal))

    def _slopes(self, point: Point) -> Slopes:
        x = self._solver.position(_rate_of(point))
        return self._solver.slopes(x, self._chances(point.model, point.evaluation, x))


def _rate_of(point: Point) -> VaryingRate:
    assert point.model.rate is not None
    return point.model.rate
