"""The free parameters as a vector on the search's scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.likelihood import Evaluation
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter

_ON_BOUND = 1e-6


@dataclass(frozen=True)
class Point:
    model: Model
    evaluation: Evaluation
    position: Host
    gradient: Host

    @property
    def loglik(self) -> float:
        return self.evaluation.loglik

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loglik) and np.isfinite(self.gradient).all())


class Coordinates:
    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = parameters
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
        return self.moved(model, np.clip(self.position(model), self.lower, self.upper))

    def point(self, model: Model, evaluation: Evaluation) -> Point:
        gradient = np.array([evaluation.gradient[name] for name in self.names])
        return Point(model, evaluation, self.position(model), gradient * self.slopes(model))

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
