"""The free parameters as a vector on the search's scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.likelihood import Evaluation
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter
from retas_gpu.tasks.fitting.priors import Priors, prior_terms, within_support

_ON_BOUND = 1e-6


@dataclass(frozen=True)
class Point:
    """`gradient` is that of `height`, and `prior_curvature` the diagonal of the priors' own."""

    model: Model
    evaluation: Evaluation
    position: Host
    gradient: Host
    log_prior: float
    prior_curvature: Host

    @property
    def height(self) -> float:
        """What a search climbs. Results report `loglik` alone."""
        return self.loglik + self.log_prior

    @property
    def loglik(self) -> float:
        return self.evaluation.loglik

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.height) and np.isfinite(self.gradient).all())


class Coordinates:
    def __init__(self, parameters: Sequence[Parameter], priors: Priors) -> None:
        parameters = [
            within_support(p, priors[p.name]) if p.name in priors else p for p in parameters
        ]
        self.parameters, self._priors = parameters, priors
        self.names = [p.name for p in parameters]
        self.lower = np.array([p.to_search(p.lower) for p in parameters])
        self.upper = np.array([p.to_search(p.upper) for p in parameters])

    def position(self, model: Model) -> Host:
        values = model.params
        return np.array([p.to_search(values[p.name]) for p in self.parameters])

    def slopes(self, model: Model) -> Host:
        values = model.params
        return np.array([p.slope(values[p.name]) for p in self.parameters])

    def moved(self, model: Model, position: Host) -> Model:
        """Parameters that stay keep their exact value, so their cached sums still serve."""
        changes = zip(self.parameters, self.position(model), position.tolist(), strict=True)
        return model.updated({p.name: p.from_search(new) for p, old, new in changes if new != old})

    def within_bounds(self, model: Model) -> Model:
        """A value that its prior rules out goes to that prior's median."""
        medians = {
            p.name: float(np.clip(self._priors[p.name].median(), p.lower, p.upper))
            for p in self.parameters
            if p.name in self._priors
            and not math.isfinite(self._priors[p.name].logpdf(model.params[p.name]))
        }
        model = model.updated(medians) if medians else model
        return self.moved(model, np.clip(self.position(model), self.lower, self.upper))

    def point(self, model: Model, evaluation: Evaluation) -> Point:
        gradient = np.array([evaluation.gradient[name] for name in self.names])
        slopes, terms = self.slopes(model), np.zeros((3, len(gradient)))
        for k, p in enumerate(self.parameters):
            if p.name in self._priors:
                terms[:, k] = prior_terms(p, self._priors[p.name], model.params[p.name])
        gradient, stiffness = (gradient + terms[1]) * slopes, np.maximum(terms[2], 0) * slopes**2
        return Point(model, evaluation, self.position(model), gradient, terms[0].sum(), stiffness)

    def on_bound(self, point: Point) -> Host:
        """Which parameters are held back by a bound."""
        low = (point.position <= self.lower + _ON_BOUND) & (point.gradient <= 0)
        return np.asarray(
            low | ((point.position >= self.upper - _ON_BOUND) & (point.gradient >= 0))
        )

    def newton_step(self, point: Point, curvature: Host) -> Host:
        free = ~self.on_bound(point)
        if free.all():
            return np.asarray(np.linalg.solve(curvature, point.gradient))
        step = np.zeros(len(free))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], point.gradient[free])
        return step

    def gain(self, point: Point, curvature: Host) -> float:
        """How much higher the maximum is, if the log-likelihood has this curvature."""
        return float(point.gradient @ self.newton_step(point, curvature)) / 2
