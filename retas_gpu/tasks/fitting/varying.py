"""The stage that fits a varying rate of main-shocks, and chooses its roughness by the evidence."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.catalog.clock import to_microseconds
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.varying_rate import FLOOR, LAG, ROUGHNESS, Response, VaryingRate
from retas_gpu.tasks.fitting import starts
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.rate_search import CLOSELY, RateSearch
from retas_gpu.tasks.fitting.rate_solver import LOG_PRIORS
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Maximum
from retas_gpu.tasks.fitting.stages import POISSON, Setup, with_law

BINS = 48
# How far the log rate may wander over the window.
SPREADS = (0.0, *(0.125 * 2 ** (k / 2) for k in range(12)))
# A flat rate is kept unless another has this much more evidence, as a steady source gives about
# once in forty times.
_CLEARLY = 2.0
_ROUNDS, _GAIN = 4, 1e-2
_FLAT = "the rate of main-shocks was free to vary, and the data call for a flat one"


@dataclass(frozen=True)
class Choice:
    """A rough maximum at one of `SPREADS`, and the evidence for it and for its neighbours."""

    point: Point
    index: int
    evidence: float
    around: dict[int, float]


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
        held = request.fixed.get(
            ROUGHNESS, None if request.options.background_rate == "varying" else 0.0
        )
        self._roughnesses = [s / math.sqrt(self._days) for s in SPREADS] if held is None else [held]
        setup.monitor.stage = "ETAS with a varying rate"
        self._flat_etas = self._climbed(self._start(setup), 0)
        self.etas = self._best([self._flat_etas, *self._rough_start()], self._flat_etas)

    def best(self, law: Renewal) -> Choice:
        if law.memoryless:
            return self.etas
        self.setup.monitor.stage = f"{law.NAME} with a varying rate"
        flat, *other = (
            self._climbed(with_law(etas.point.model, law).updated(self.search.fixed), etas.index)
            for etas in {choice.index: choice for choice in (self._flat_etas, self.etas)}.values()
        )
        return self._best(other or [flat], flat)

    def is_steady(self, choice: Choice) -> bool:
        return not (self._roughnesses[choice.index] or self.setup.request.driver)

    def maximum(self, choice: Choice) -> Maximum:
        self.search.tolerance = CLOSELY
        start = self._at(choice.point.model, choice.index)
        maximum = self.search.maximise(start, self.setup.gain, self.setup.request.alternates)
        point = self.search.evaluate(self.search.from_here(maximum.point.model))
        return replace(maximum, point=point)

    def finished(self, model: Model, cov: Any, choice: Choice) -> Model:
        rate = self.search.with_uncertainty(model, cov)
        self.search.tolerance = RateSearch.tolerance
        weights = np.exp(np.array(list(choice.around.values())) - max(choice.around.values()))
        values = (self._roughnesses[index] for index in choice.around)
        chances = sorted(zip(values, (weights / weights.sum()).tolist(), strict=True))
        return replace(model, rate=replace(rate, roughnesses=tuple(chances)))

    def with_test(self, fit: Fit, choice: Choice) -> Fit:
        """The test of shape = 1 compares the evidence, since each side has its own rate."""
        notes = [_FLAT] * self.is_steady(choice)
        if "shape" not in fit.cov.index or (self.is_steady(choice) and self.is_steady(self.etas)):
            return replace(fit, notes=(*fit.notes, *notes))
        null = fit.loglik - max(choice.evidence - self.etas.evidence, 0.0)
        notes.append("the test of shape = 1 is against ETAS with a varying rate, by their evidence")
        return replace(fit, null_loglik=null, max_loglik=None, notes=(*fit.notes, *notes))

    def _start(self, setup: Setup) -> Model:
        request, catalog = setup.request, setup.request.catalog
        given = request.initial | request.fixed
        response = None
        if driver := request.driver:
            lag, floor = (math.exp(middle) for middle, _ in LOG_PRIORS.values())
            unit = float(driver.means(np.array([catalog.start, catalog.end]))[0])
            response = Response(
                driver, given.get(LAG, lag * self._days), given.get(FLOOR, floor), unit
            )
        origin = None if catalog.origin is None else to_microseconds("origin", catalog.origin)
        rate = VaryingRate(
            catalog.start, self._days / BINS, (0.0,) * BINS, 0.0, response, origin, catalog.end
        )
        model = setup.guesses(POISSON, {k: v for k, v in given.items() if k != "scale"})[0]
        return replace(model, rate=rate)

    def _rough_start(self) -> list[Choice]:
        """Where a steady fit takes all for triggering, a rate is left nothing to explain."""
        if len(self._roughnesses) == 1:
            return []
        model, catalog = self._flat_etas.point.model, self.setup.request.catalog
        if self._days / model.renewal.mean > 0.2 * len(catalog) and self.setup.plan.large:
            return []
        model = starts.balanced(model, catalog) if model.decay else model
        return [self._climbed(model.updated(self.search.fixed), len(SPREADS) - 3)]

    def _at(self, model: Model, index: int) -> Model:
        assert model.rate is not None
        rate = replace(model.rate, roughness=self._roughnesses[index])
        return self.search.from_here(replace(model, rate=rate))

    def _climbed(self, model: Model, index: int) -> Choice:
        start = self._at(model, index)
        point = self.search.maximise(start, _GAIN, self.setup.request.alternates, rough=True).point
        evidence = self.search.evidence(point)
        return Choice(point, index, evidence, {index: evidence})

    def _best(self, choices: list[Choice], flat: Choice) -> Choice:
        """In turn, the best roughness for the parameters and the best parameters for that."""
        choice = max(choices, key=lambda each: each.evidence)
        for _ in range(_ROUNDS):
            around = self._around(choice)
            choice = replace(choice, around=around)
            if (index := max(around, key=lambda k: around[k])) == choice.index:
                break
            choice = replace(self._climbed(choice.point.model, index), around=around)
        if choice.evidence > flat.evidence + _CLEARLY:
            return choice
        # A forecast still allows for the walks that the data do not rule out.
        return replace(flat, around=choice.around | flat.around)

    def _around(self, choice: Choice) -> dict[int, float]:
        """The evidence on each side, for as long as it counts, with the parameters held."""
        found = {choice.index: choice.evidence}
        for side in (1, -1):
            index, model = choice.index + side, choice.point.model
            while 0 <= index < len(self._roughnesses):
                point = self.search.evaluate(self._at(model, index))
                found[index], model = self.search.evidence(point), point.model
                if not found[index] > max(found.values()) - _CLEARLY:
                    break
                index += side
        return found
