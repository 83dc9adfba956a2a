"""From a starting model to the maximum of the exact likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.sampled import SampledParents
from retas_gpu.likelihood.triggering import TriggerSums
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.profile import GAUSSIAN
from retas_gpu.tasks.fitting import curvature, declustered
from retas_gpu.tasks.fitting.climb import climb
from retas_gpu.tasks.fitting.coordinates import Coordinates, Point

Sums = Callable[[Model], TriggerSums]

SAMPLED_FROM_EVENTS = 4000
SAMPLED_HESSIAN_FROM_EVENTS = 40_000
_MOST_ANCHORS = 25
# Sampled parents are drawn again this far from where they were drawn, and trusted this far.
_REDRAW_DISTANCE, _SAMPLED_REACH = 0.5, 2.5


@dataclass(frozen=True)
class Maximum:
    point: Point
    settled: bool = True


class Search:
    """`observe` sees every point evaluated, and whether it is of the exact model in float64."""

    def __init__(
        self,
        likelihood: Likelihood,
        fixed: Mapping[str, float],
        mixed: bool,
        observe: Callable[[Point, bool], None],
    ) -> None:
        self.likelihood, self.fixed, self.mixed, self._observe = likelihood, fixed, mixed, observe
        self._parents: SampledParents | None = None
        catalog = likelihood.catalog
        self._extent = 1.0 if catalog.x is None else max(float(np.ptp(a)) for a in catalog.places)
        # Below this, float32 terms hide the remaining gain in their rounding.
        self._mixed_noise = max(1e-2, 2e-6 * len(catalog))

    def coordinates(self, model: Model) -> Coordinates:
        spatial = model.kernel.bounded(self.likelihood.catalog.resolution, self._extent)
        parameters = model.renewal.PARAMETERS + model.triggering.PARAMETERS + spatial
        return Coordinates([p for p in parameters if p.name not in self.fixed])

    def exact(self, model: Model) -> Point:
        return self._point(None, model)

    def estimated_curvature(self, point: Point) -> Host:
        return curvature.estimated(self.likelihood, self.coordinates(point.model), point)

    def sampled_curvature(self, point: Point) -> Host | None:
        """Where exact sweeps are dear, the Hessian of the sampled likelihood, if one more exact
        sweep confirms it."""
        if self._parents is None or len(self.likelihood.catalog.t) < SAMPLED_HESSIAN_FROM_EVENTS:
            return None
        coordinates = self.coordinates(point.model)
        objective = partial(self._point, self._anchored(point))
        matrix = curvature.measured(objective, coordinates, point)
        return matrix if curvature.confirmed(matrix, self.exact, coordinates, point) else None

    def maximise(self, model: Model, tolerance: float, alternate: bool = False) -> Maximum:
        """With `alternate`, the background's weights are refitted in turn with the parameters."""
        model = self.coordinates(model).within_bounds(model)
        skips_pairs = model.kernel.profile.kind == GAUSSIAN
        if not skips_pairs and len(self.likelihood.catalog.t) >= SAMPLED_FROM_EVENTS:
            model = self._follow_samples(model, tolerance, alternate)
        elif self.mixed:
            rough = partial(self.likelihood.triggering.sums, mixed=True)
            model = self._settle(rough, model, max(tolerance, self._mixed_noise), False).point.model
        return self._settle(None, model, tolerance, alternate)

    def _point(self, sums: Sums | None, model: Model) -> Point:
        # Trial steps may overflow; `Point.finite` catches that.
        with np.errstate(all="ignore"):
            given = (sums or self.likelihood.triggering.sums)(model)
            point = self.coordinates(model).point(model, self.likelihood.evaluate(model, given))
        self._observe(point, sums is None)
        return point

    def _settle(
        self,
        sums: Sums | None,
        model: Model,
        tolerance: float,
        alternate: bool,
        reach: float = np.inf,
    ) -> Maximum:
        objective, coordinates = partial(self._point, sums), self.coordinates(model)
        origin = coordinates.position(model)
        change, settled = 1.0, declustered.settled_change(len(self.likelihood.catalog.t))
        for _ in range(declustered.MOST_ALTERNATIONS):
            # While the background still moves, a rough climb is enough.
            rough = alternate and change > settled
            point = climb(
                objective,
                self.estimated_curvature,
                coordinates,
                objective(model),
                max(tolerance, 10 * change) if rough else tolerance,
                reach,
            )
            if (
                not (alternate and point.finite)
                or np.abs(point.position - origin).max(initial=0) >= reach
            ):
                return Maximum(point)
            background = point.model.background
            assert isinstance(background, KernelDensity)
            weights = declustered.main_shock_weights(self.likelihood, point)
            change = float(np.abs(weights - background.weights).max())
            model = point.model
            if change > settled:
                model = replace(model, background=background.reweighted(weights))
            elif not rough:
                return Maximum(point)
        return Maximum(point, settled=False)

    def _follow_samples(self, model: Model, tolerance: float, alternate: bool) -> Model:
        """Alternate exact sweeps with climbs on sampled parents, until a climb stays put."""
        triggering = self.likelihood.triggering
        mixed = self.mixed and not triggering.knows(model)
        previous = None
        for _ in range(_MOST_ANCHORS):
            anchor = self._point(partial(triggering.sums, mixed=True) if mixed else None, model)
            if (
                previous
                and not alternate
                and not anchor.loglik > previous.loglik - self._mixed_noise
            ):
                # The samples misled: go half of the way.
                middle = (anchor.position + previous.position) / 2
                model = self.coordinates(model).moved(model, middle)
                continue
            if not anchor.finite:
                break
            if not (mixed or alternate) and self._gain(anchor) < tolerance:
                break
            sampled = self._anchored(anchor)
            # Climbing further than the next anchor could confirm is wasted.
            enough = max(tolerance / 3, min(1e-5 * self._gain(anchor), 1.0))
            maximum = self._settle(sampled, model, enough, alternate, _SAMPLED_REACH)
            stride = np.abs(maximum.point.position - anchor.position).max(initial=0)
            model, previous = maximum.point.model, anchor
            if (stride < 1e-4 and not mixed) or not maximum.settled:
                break
            mixed = mixed and stride > 0.03
        return model

    def _anchored(self, anchor: Point) -> Sums:
        if self._parents is None or self._parents.distance(anchor.model) > _REDRAW_DISTANCE:
            self._parents = None  # frees the old draws first
            self._parents = SampledParents(self.likelihood.triggering, anchor.model, self.mixed)
        assert anchor.evaluation.sums is not None
        self._parents.anchor(anchor.model, anchor.evaluation.sums)
        return self._parents.sums

    def _gain(self, point: Point) -> float:
        return self.coordinates(point.model).gain(point, self.estimated_curvature(point))
