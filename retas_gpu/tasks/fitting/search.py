"""From a starting model to the maximum of the likelihood times any priors, at a stated accuracy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.likelihood.summation import Accuracy, Summation, Use, summation
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting import curvature, declustered
from retas_gpu.tasks.fitting.climb import climb
from retas_gpu.tasks.fitting.coordinates import Coordinates, Point
from retas_gpu.tasks.fitting.priors import Priors
from retas_gpu.workspace import Workspace

_MOST_ANCHORS = 25
# A rough search ends when no weight of the background would change by more than this.
_ROUGH_CHANGE = 0.02
_RESCALED_GAIN = 100.0


@dataclass(frozen=True)
class Maximum:
    point: Point
    settled: bool = True


class Search:
    """`observe` sees every point evaluated, and whether its sums only guide the search."""

    def __init__(
        self,
        likelihood: Likelihood,
        fixed: Mapping[str, float],
        accuracy: Accuracy,
        observe: Callable[[Point, bool], None] = lambda *_: None,
        priors: Priors | None = None,
    ) -> None:
        self.likelihood, self.fixed, self._observe = likelihood, dict(fixed), observe
        self.wanted, self.priors = accuracy, dict(priors or {})
        # Each accuracy brings the search close to the maximum under the next.
        tolerances = dict.fromkeys([accuracy.tolerance or DEFAULT_TOLERANCE, accuracy.tolerance])
        self._accuracies = [replace(accuracy, tolerance=t) for t in (None, *tolerances)]
        self._accuracy: Accuracy | None = None
        self.sums = Summation(likelihood.triggering)
        self._phi: Array = None
        self._kept = Workspace()
        catalog = likelihood.catalog
        self._extent = 1.0 if catalog.x is None else max(float(np.ptp(a)) for a in catalog.places)
        # Rough sums hide a smaller gain than this in their own error.
        self._rough_gain = max(1e-2, 2e-6 * len(catalog))

    def on(self, catalog: Catalog, fixed: Mapping[str, float]) -> "Search":
        """The same search on other events, unobserved and without priors."""
        own = self.likelihood
        likelihood = Likelihood(
            own.backend, catalog, magnitudes=own.magnitudes, orphans=own.orphans
        )
        return Search(likelihood, fixed, self.wanted)

    def without_priors(self) -> "Search":
        return Search(self.likelihood, self.fixed, self.wanted, self._observe)

    def coordinates(self, model: Model) -> Coordinates:
        def build() -> Coordinates:
            parameters = model.bounded(self.likelihood.catalog.resolution, self._extent)
            return Coordinates([p for p in parameters if p.name not in self.fixed], self.priors)

        return self._kept.get("coordinates", (model.parameters, *self.fixed), build)

    def evaluate(self, model: Model) -> Point:
        # Trial steps may overflow; `Point.finite` catches that.
        with np.errstate(all="ignore"):
            evaluation = self.likelihood.evaluate(model, self.sums(model))
            point = self.coordinates(model).point(model, evaluation)
        self._observe(point, self._accuracy is self._accuracies[0] and not self.sums.exact)
        return point

    def estimated_curvature(self, point: Point) -> Host:
        return curvature.estimated(self.likelihood, self.coordinates(point.model), point)

    def rough_errors(self, point: Point) -> dict[str, float]:
        """Standard errors on the search's scale; infinite on a bound."""
        coordinates = self.coordinates(point.model)
        free = ~coordinates.on_bound(point)
        errors = np.full(len(free), np.inf)
        matrix = self.estimated_curvature(point)[np.ix_(free, free)]
        errors[free] = np.sqrt(np.diag(np.linalg.inv(matrix)))
        return dict(zip(coordinates.names, errors.tolist(), strict=True))

    def measured_curvature(self, point: Point) -> Host:
        return curvature.measured(self.evaluate, self.coordinates(point.model), point)

    def polished(self, point: Point, matrix: Host, gain: float) -> Point:
        return climb(self.evaluate, lambda _: matrix, self.coordinates(point.model), point, gain)

    def likelihood_of(self, model: Model) -> Likelihood:
        return self.likelihood.under(model)

    def maximise(
        self,
        model: Model,
        gain: float,
        alternate: bool = False,
        rough: bool = False,
        near: bool = False,
    ) -> Maximum:
        """Climb until less than `gain` is left. With `alternate`, the background's weights are
        refitted in turn with the parameters. A `rough` maximum is only good as a start. A
        model that is `near` the last maximum goes on at that one's accuracy, and only its
        height matters."""
        model = self.coordinates(model).within_bounds(model)
        use = Use.VALUE if rough or near else Use.ESTIMATE
        first = self._accuracies.index(self._accuracy) if near and self._accuracy else 0
        for accuracy in self._accuracies[first : 1 if rough else None]:
            for attempt in range(_MOST_ANCHORS):
                stale = attempt or accuracy is not self._accuracy or self.sums.exact
                if stale or not self._serves(model, rough):
                    self._anchor(model, accuracy)
                guiding = accuracy.tolerance is None and (rough or not self.sums.exact)
                maximum = self._settle(model, gain, alternate, guiding)
                model = maximum.point.model
                if not maximum.point.finite:
                    break
                self._phi = maximum.point.evaluation.phi
                if self.sums.serves(model, use) or not maximum.settled:
                    break
            if self.sums.exact:
                break
        return maximum

    def rescaled(self, model: Model) -> Point:
        """With the best factors on its rates, roughly. That takes no sums but the first."""
        fixed, factors = self.fixed, {"scale"}.union(*(term.factor for term in model.terms))
        self.fixed = {k: v for k, v in model.params.items() if k not in factors} | fixed
        try:
            return self.maximise(model, _RESCALED_GAIN, rough=True).point
        finally:
            self.fixed = fixed

    def accurately(self, point: Point) -> Point:
        """The point under the final accuracy, which `evaluate` then has too."""
        final = self._accuracies[-1]
        if self.sums.exact or (
            self._accuracy is final and self.sums.serves(point.model, Use.VALUE)
        ):
            return point
        self._anchor(point.model, final)
        return self.evaluate(point.model)

    def _serves(self, start: Model, rough: bool) -> bool:
        """Rough sums are quickly made again, so a climb that is to go on starts with fresh ones."""
        fresh = not rough and self._accuracy is self._accuracies[0]
        return self.sums.serves(start, Use.ESTIMATE if fresh else Use.GUIDE)

    def _guides(self, model: Model) -> bool:
        return self.sums.serves(model, Use.GUIDE)

    def _anchor(self, model: Model, accuracy: Accuracy) -> None:
        series = self.sums.series_near(model) if accuracy.tolerance is None else None
        self.sums = Summation(self.likelihood.triggering)  # frees the old groups first
        self.sums = summation(self.likelihood, model, accuracy, self._phi, series)
        self._accuracy = accuracy

    def _settle(self, model: Model, gain: float, alternate: bool, guiding: bool) -> Maximum:
        coordinates, settled = self.coordinates(model), _ROUGH_CHANGE
        if guiding:
            gain = max(gain, self._rough_gain)
        else:
            settled = declustered.settled_change(len(self.likelihood.catalog.t))
        change, acceleration = 1.0, declustered.Acceleration()
        learned = curvature.Learned(self.estimated_curvature)
        for _ in range(declustered.MOST_ALTERNATIONS):
            # While the background still moves, a rough climb is enough.
            moving = alternate and change > settled
            start, enough = self.evaluate(model), max(gain, 10 * change) if moving else gain
            point = climb(self.evaluate, learned, coordinates, start, enough, self._guides)
            learned.add(start, point)
            if not (alternate and point.finite and self._guides(point.model)):
                return Maximum(point)
            background = point.model.background
            assert isinstance(background, KernelDensity)
            weights = declustered.main_shock_weights(self.likelihood, point)
            change = float(np.abs(weights - background.weights).max())
            unmoved, model = point.model is model, point.model
            if change > settled:
                weights = acceleration.next_weights(background.weights, weights, unmoved)
                model = replace(model, background=background.reweighted(weights))
            elif not moving:
                return Maximum(point)
        return Maximum(point, settled=False)
