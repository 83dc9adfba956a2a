"""The stages of a fit that find its maximum: set up, calibrate, start and climb."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from retas_gpu.backends.portable.backend import Backend
from retas_gpu.errors import InputError
from retas_gpu.likelihood.likelihood import Evaluation, Likelihood
from retas_gpu.likelihood.plan import Plan
from retas_gpu.likelihood.summation import Accuracy
from retas_gpu.model.gap_laws import Exponential
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.tasks.fitting import activity, orphans, regular, ruptures, starts
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.monitor import Monitor
from retas_gpu.tasks.fitting.request import Request
from retas_gpu.tasks.fitting.search import Maximum, Search
from retas_gpu.tasks.fitting.template import with_law
from retas_gpu.tasks.fitting.verdict import CONVERGED_GAIN

POISSON = Exponential(1.0)
ROUGH_GAIN = 1e-3
"""Enough for a fit that only enters a likelihood-ratio test."""
_SAME_MAXIMUM, _REGULAR_ROUNDS = 0.01, 3
# An ETAS fit that is only a start stops with this much left to gain.
_START_GAIN_PER_EVENT = 5e-5


@dataclass(frozen=True)
class Setup:
    """`template` has the parts to fit. Its values are worth starting from only if `has_values`.
    `generic` names the parameters that the data could not determine, which are held."""

    request: Request
    plan: Plan
    monitor: Monitor
    search: Search
    template: Model
    has_values: bool
    generic: tuple[str, ...] = ()

    @property
    def gain(self) -> float:
        """An alternation feeds each climb's error back into the background, which enlarges it."""
        tight = self.plan.several_starts or (
            self.request.alternates and self.plan.tight_alternation
        )
        return CONVERGED_GAIN / (5000 if tight else 5)

    @property
    def etas_is_rough(self) -> bool:
        """Whether the fit of classical ETAS is no more than a start."""
        wanted = any(law.memoryless for law in self.request.laws) and not self.request.alternates
        return not (wanted or self.plan.several_starts)

    def guesses(self, law: Renewal, given: dict[str, float]) -> list[Model]:
        model = with_law(self.template, law)
        if self.has_values:
            return [model.updated(given)]
        return starts.guesses(self.search, self.plan, model, given)

    def climb(self, start: Model) -> Maximum:
        return self.search.maximise(start, self.gain, self.request.alternates)

    def rough_maximum(self, start: Model, alternate: bool = False) -> Point:
        """Good to a digit or two in the log-likelihood."""
        start = start.updated(self.search.fixed)
        return self.search.maximise(start, ROUGH_GAIN, alternate, rough=True).point


def set_up(backend: Backend, request: Request, monitor: Monitor) -> Setup:
    template, options = request.template, request.options
    whole = replace(template, renewal=request.laws[-1])
    plan = Plan.of(backend, request.catalog, whole, options.tolerance, options.precision)
    law = template.require_magnitudes()
    likelihood = Likelihood(backend, request.catalog, request.alternates, law, template.orphans)
    accuracy = Accuracy(options.tolerance, plan.mixed)
    search = Search(likelihood, request.fixed, accuracy, monitor.observe, request.priors)
    return Setup(request, plan, monitor, search, template, not plan.default_starts)


def calibrated(setup: Setup) -> Setup:
    """With the settings that come from rough fits, and that the real one holds."""
    request, given = setup.request, setup.request.initial | setup.request.fixed
    if generic := setup.template.ruptures:
        setup.monitor.stage = "ruptures"
        start = setup.guesses(POISSON, given)[0]
        template, held = ruptures.calibrated(setup.search, start, generic, request.alternates)
        setup = replace(setup, template=template, has_values=True, generic=tuple(held))
    if setup.template.activity or request.options.blind_time:
        setup = _with_memories(setup, {} if generic else given)
    history = request.catalog.mc_history
    for done in range(orphans.ROUNDS if history and len(history.steps) > 1 else 0):
        setup.monitor.stage = "unrecorded events"
        start = setup.guesses(POISSON, {} if done else given)[0]
        model = setup.rough_maximum(start, request.alternates).model
        model = replace(model, orphans=orphans.orphans_of(model, request.catalog))
        again = replace(request, template=model, fixed=setup.search.fixed)
        search = set_up(setup.search.likelihood.backend, again, setup.monitor).search
        setup = replace(setup, search=search, template=model, has_values=True)
    return setup


def _with_memories(setup: Setup, given: dict[str, float]) -> Setup:
    setup.monitor.stage = "activity"
    search, generic = setup.search, activity.generic_activity(setup.request.catalog)
    gain = max(_START_GAIN_PER_EVENT * len(setup.request.catalog), ROUGH_GAIN)
    found = (search.maximise(guess, gain, rough=True) for guess in setup.guesses(POISSON, given))
    point = max((maximum.point for maximum in found), key=_height)
    if setup.request.options.blind_time:
        point = activity.with_blind_time(search, point, gain)
    if not point.finite:
        return setup
    held = {}
    if point.model.activity:
        errors = {k: e for k, e in search.rough_errors(point).items() if k not in search.priors}
        search.fixed |= (held := activity.undetermined(point.model, generic, errors))
    template = point.model.updated(held)
    return replace(setup, template=template, has_values=True, generic=(*setup.generic, *held))


def highest(
    setup: Setup, law: Renewal, etas: list[Maximum]
) -> tuple[Maximum, list[Maximum], list[str]]:
    """Climb from the user's start, from the nested models, or on a small catalog from both.

    `etas` are the maxima of classical ETAS that are known, which every law starts from. Returns
    the best maximum, those of ETAS, and any warning.
    """
    own = [from_initial(setup, law)] if setup.request.initial else []
    trusted = own and not setup.plan.several_starts and _has_aftershocks(setup, own[0].point)
    nested: list[Maximum] = []
    if setup.plan.default_starts and not trusted:
        etas = etas or classical_maxima(setup)
        nested = from_nested(setup, law, etas)
    if nested and setup.plan.scattered_starts:
        nested = nested + from_scattered(setup, law, etas[0], own + nested)
        if setup.plan.regular_starts:
            nested = nested + from_regular(setup, own + nested)
        if not setup.request.alternates:
            # The test of shape = 1 needs the highest maximum of ETAS too.
            etas = (
                nested if law.memoryless else etas + from_scattered(setup, POISSON, etas[0], etas)
            )
    maxima = [maximum for maximum in own + nested if maximum.point.finite]
    if not maxima:
        raise InputError(
            "The likelihood is not finite at the starting values: change initial or fixed."
        )
    best = max(maxima, key=lambda maximum: maximum.point.height)
    lower = own and not own[0].point.height > best.point.height - _SAME_MAXIMUM
    start = "The model's own values" if setup.request.options.model else "initial"
    return (
        best,
        etas,
        [f"{start} led to a lower maximum than the default start, which was used."] * bool(lower),
    )


def from_initial(setup: Setup, law: Renewal) -> Maximum:
    search, given = setup.search, setup.request.initial | setup.search.fixed
    model = with_law(setup.template, law).updated(given)
    if not model.params.keys() - {"shape"} <= given.keys():
        model = setup.guesses(law, given)[0]
    model = search.coordinates(model).within_bounds(model)
    setup.monitor.stage = law.NAME
    return setup.climb(starts.made_plausible(model, setup.request.catalog, search.fixed))


def classical_maxima(setup: Setup) -> list[Maximum]:
    """The distinct maxima of ETAS that the default starts lead to."""
    search, rough, found = setup.search, setup.etas_is_rough, list[Maximum]()
    setup.monitor.stage = "ETAS"
    gain = _START_GAIN_PER_EVENT * len(setup.request.catalog) if rough else setup.gain
    for guess in setup.guesses(POISSON, search.fixed):
        maximum = search.maximise(guess, gain, rough=rough)
        if all(abs(maximum.point.height - m.point.height) > _SAME_MAXIMUM for m in found):
            found.append(_without_arrays(maximum) if rough else maximum)
    return found


def _without_arrays(maximum: Maximum) -> Maximum:
    """A start is kept to the end of the fit."""
    point = maximum.point
    return replace(maximum, point=replace(point, evaluation=Evaluation(point.loglik)))


def from_nested(setup: Setup, law: Renewal, etas: list[Maximum]) -> list[Maximum]:
    if type(law) is Exponential and not setup.request.alternates:
        return etas
    setup.monitor.stage = law.NAME
    return [setup.climb(with_law(m.point.model, law).updated(setup.search.fixed)) for m in etas]


def from_scattered(
    setup: Setup, law: Renewal, etas: Maximum, known: list[Maximum]
) -> list[Maximum]:
    """The best of many starts, if that is another and higher maximum than those `known`."""
    setup.monitor.stage = f"{law.NAME}, other starts"
    models = starts.scattered(with_law(etas.point.model, law), setup.request.catalog)
    return _best_of(setup, models, known)


def from_regular(setup: Setup, known: list[Maximum]) -> list[Maximum]:
    """Likewise. A higher maximum has other aftershocks, and so other peaks to try."""
    found: list[Maximum] = []
    for _ in range(_REGULAR_ROUNDS):
        best = max((maximum.point for maximum in known + found), key=_height)
        models = regular.starts(setup.search, best.model) if best.finite else []
        found += _best_of(setup, models, known + found) if models else []
        if not found or _height(found[-1].point) < best.height + _SAME_MAXIMUM:
            break
    return found


def _best_of(setup: Setup, models: Iterable[Model], known: list[Maximum]) -> list[Maximum]:
    best = max(map(setup.rough_maximum, models), key=_height)
    higher = best.height > max(maximum.point.height for maximum in known)
    return [setup.climb(best.model)] if higher or setup.request.alternates else []


def _height(point: Point) -> float:
    return point.height if point.finite else -math.inf


def _has_aftershocks(setup: Setup, point: Point) -> bool:
    space = setup.search.likelihood.space
    return point.finite and bool(space.download(space.xp.sum(point.evaluation.aftershock)) >= 1)
