"""The stage that fits a varying rate of main-shocks, and chooses its roughness by the evidence."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.catalog.clock import to_microseconds
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.varying_rate import (
    FLOOR,
    LAG,
    ROUGHNESS,
    SCATTER,
    Outlook,
    Response,
    VaryingRate,
)
from retas_gpu.tasks.fitting import starts
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.rate_search import CLOSELY, ROUGHLY, RateSearch, Weighed, is_exact
from retas_gpu.tasks.fitting.rate_solver import LOG_PRIORS
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Maximum
from retas_gpu.tasks.fitting.stages import POISSON, Setup, with_law
from retas_gpu.tasks.fitting.verdict import CONVERGED_GAIN

BINS = 48
# How far the log rate may drift over the window, and scatter about that. All pairs are as likely.
DRIFTS = (0.0, *(0.25 * 2 ** (k / 2) for k in range(10)))
SCATTERS = (0.0, 0.15, 0.3, 0.5, 0.8)
# A flat rate is kept unless another has this much more evidence.
_CLEARLY = 2.5
_ROUNDS, _GAIN = 4, 1e-2
_TESTED = "the test of shape = 1 is against ETAS with a varying rate, by their evidence"
Node = tuple[int, int]
"""The positions of a roughness and a scatter among those that are tried."""
_FLAT: Node = (0, 0)


@dataclass(frozen=True)
class Choice:
    """A rough maximum at one node, and what was found for it and for those around it."""

    point: Point
    node: Node
    around: dict[Node, Weighed]

    @property
    def evidence(self) -> float:
        return self.around[self.node].evidence


def default_priors(setup: Setup) -> dict[str, Any]:
    """A free rate and slow, weak triggering explain much the same, so without these the Omori law
    may run to its bounds."""
    from scipy import stats

    if not (setup.template.decay and setup.template.decay.FUSED):
        return {}

    def with_mode(mode: float, spread: float) -> Any:
        return stats.lognorm(spread, 0, float(f"{mode * math.exp(spread**2):.3g}"))

    priors = {"K": with_mode(0.02, 3), "delta": stats.norm(1, 0.7)}
    priors |= {"c": with_mode(0.005, 2), "p": stats.norm(1.15, 0.2)}
    return {name: law for name, law in priors.items() if name not in setup.search.fixed}


class Varying:
    """Fits of one request, which share those of classical ETAS."""

    def __init__(self, setup: Setup) -> None:
        old, request = setup.search, setup.request
        priors = default_priors(setup) | request.priors
        self.search = RateSearch(
            old.likelihood, old.fixed, old.wanted, setup.monitor.observe, priors
        )
        self.setup = replace(setup, search=self.search, request=replace(request, priors=priors))
        self._days = request.catalog.end - request.catalog.start
        tried = {ROUGHNESS: [drift / math.sqrt(self._days) for drift in DRIFTS], SCATTER: SCATTERS}
        free = request.options.background_rate == "varying"
        self._values = [
            [request.fixed[name]] if name in request.fixed else values[: None if free else 1]
            for name, values in tried.items()
        ]
        setup.monitor.stage = "ETAS with a varying rate"
        self._flat_etas = self._climbed(self._start(setup), _FLAT)
        self.etas = self._best([self._flat_etas, *self._rough_start()], self._flat_etas)

    def best(self, law: Renewal) -> Choice:
        if law.memoryless:
            return self.etas
        self.setup.monitor.stage = f"{law.NAME} with a varying rate"
        found = [
            self._climbed(with_law(etas.point.model, law).updated(self.search.fixed), etas.node)
            for etas in {choice.node: choice for choice in (self._flat_etas, self.etas)}.values()
        ]
        return self._best(found, found[0])

    @staticmethod
    def is_steady(choice: Choice) -> bool:
        return choice.point.model.rate is None or choice.point.model.rate.is_flat

    def maximum(self, choice: Choice) -> Maximum:
        self.search.tolerance = CLOSELY
        start = self._at(choice.point.model, choice.node)
        # Otherwise the last steps are left to `RateSearch.polished`.
        gain = self.setup.gain if is_exact(start) else _GAIN
        maximum = self.search.maximise(start, gain, self.setup.request.alternates)
        point = self.search.evaluate(self.search.from_here(maximum.point.model))
        if point.finite and not is_exact(start):
            matrix = self.search.estimated_curvature(point)
            point = self.search.polished(point, matrix, CONVERGED_GAIN / 5)
        return replace(maximum, point=point)

    def finished(self, fit: Fit, choice: Choice) -> Fit:
        """With the rate's uncertainty, and the test of shape = 1. The fit of a steady choice has
        no rate yet; its forecasts still allow for the drifts that the data do not rule out."""
        self.search.tolerance = ROUGHLY
        if fit.model.rate:
            rate = self.search.with_uncertainty(fit.model, fit.cov.to_numpy())
        else:
            rate = self._flat_rate(None)
        own, best = choice.around[choice.node], max(w.evidence for w in choice.around.values())
        chances = {node: math.exp(w.evidence - best) for node, w in choice.around.items()}
        outlooks = [
            Outlook(
                *self._of(node),
                chances[node] / sum(chances.values()),
                w.last - own.last,
                w.variance - own.variance,
            )
            for node, w in sorted(choice.around.items())
        ]
        fit = replace(fit, model=replace(fit.model, rate=replace(rate, outlooks=tuple(outlooks))))
        tops = zip((ROUGHNESS, SCATTER), choice.node, self._values, strict=True)
        notes = [
            f"{name} is the largest that is tried"
            for name, k, tried in tops
            if 0 < k == len(tried) - 1
        ]
        fit = replace(fit, notes=(*fit.notes, *notes))
        if "shape" not in fit.cov.index or (self.is_steady(choice) and self.is_steady(self.etas)):
            return fit
        null = fit.loglik - max(choice.evidence - self.etas.evidence, 0.0)
        return replace(fit, null_loglik=null, max_loglik=None, notes=(*fit.notes, _TESTED))

    def _flat_rate(self, response: Response | None) -> VaryingRate:
        catalog = self.setup.request.catalog
        origin = None if catalog.origin is None else to_microseconds("origin", catalog.origin)
        where: dict[str, Any] = {"response": response, "origin_us": origin, "end": catalog.end}
        return VaryingRate(catalog.start, self._days / BINS, (0.0,) * BINS, **where)

    def _start(self, setup: Setup) -> Model:
        request, catalog, response = setup.request, setup.request.catalog, None
        given = request.initial | request.fixed
        if driver := request.driver:
            lag, floor = (math.exp(middle) for middle, _ in LOG_PRIORS.values())
            unit = float(driver.means(np.array([catalog.start, catalog.end]))[0])
            response = Response(
                driver, given.get(LAG, lag * self._days), given.get(FLOOR, floor), unit
            )
        model = setup.guesses(POISSON, {k: v for k, v in given.items() if k != "scale"})[0]
        return replace(model, rate=self._flat_rate(response))

    def _rough_start(self) -> list[Choice]:
        """Where a steady fit takes all for triggering, a rate is left nothing to explain."""
        model, catalog = self._flat_etas.point.model, self.setup.request.catalog
        plenty = self._days / model.renewal.mean > 0.1 * len(catalog) and self.setup.plan.large
        if plenty or len(self._values[0]) == 1:
            return []
        model = starts.balanced(model, catalog) if model.decay else model
        return [self._climbed(model.updated(self.search.fixed), (len(DRIFTS) - 3, 0))]

    def _of(self, node: Node) -> tuple[float, float]:
        return self._values[0][node[0]], self._values[1][node[1]]

    def _at(self, model: Model, node: Node) -> Model:
        assert model.rate is not None
        roughness, scatter = self._of(node)
        rate = replace(model.rate, roughness=roughness, scatter=scatter)
        return self.search.from_here(replace(model, rate=rate))

    def _climbed(self, model: Model, node: Node) -> Choice:
        start = self._at(model, node)
        point = self.search.maximise(start, _GAIN, self.setup.request.alternates, rough=True).point
        return Choice(point, node, {node: self.search.weighed(point)})

    def _best(self, choices: list[Choice], flat: Choice) -> Choice:
        """In turn, the best node for the parameters and the best parameters for that."""
        choice = max(choices, key=lambda each: each.evidence)
        for rounds in range(_ROUNDS, -1, -1):
            choice = replace(choice, around=(around := self._around(choice)))
            if (node := max(around, key=lambda k: around[k].evidence)) == choice.node or not rounds:
                break
            choice = self._climbed(choice.point.model, node)
        if choice.node == _FLAT or choice.evidence > flat.evidence + _CLEARLY * self.is_steady(
            flat
        ):
            return choice
        return replace(flat, around=self._around(flat))

    def _around(self, choice: Choice) -> dict[Node, Weighed]:
        """Outwards from the best node so far for as long as nodes count, with the parameters
        held."""
        found, waiting = dict(choice.around), {choice.node: choice.point.model}
        while waiting:
            node = max(waiting, key=lambda k: found[k].evidence)
            model, (i, j) = waiting.pop(node), node
            if not found[node].evidence > max(w.evidence for w in found.values()) - _CLEARLY:
                break
            for other in ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)):
                listed = all(0 <= k < len(own) for k, own in zip(other, self._values, strict=True))
                if listed and other not in found:
                    point = self.search.evaluate(self._at(model, other))
                    found[other], waiting[other] = self.search.weighed(point), point.model
        return found
