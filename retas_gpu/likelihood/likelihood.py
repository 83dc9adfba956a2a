"""The ground log-likelihood and its exact gradient."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Sweeps
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.forward_backward import ForwardBackward
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.rounding import strictly_rising
from retas_gpu.likelihood.activity import Active
from retas_gpu.likelihood.course import Course
from retas_gpu.likelihood.density import BackgroundAt
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.pace import Paced, with_factors
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE, FORMULAS, POISSON, Plan
from retas_gpu.likelihood.terms.evaluator import event_points
from retas_gpu.likelihood.triggering import Triggering, TriggerSums
from retas_gpu.model.incompleteness import Orphans
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.model import Model
from retas_gpu.model.varying_rate import VaryingRate
from retas_gpu.workspace import Same, Workspace

# φ or ν may underflow to 0. Either is then taken as the smallest normal number.
_SMALLEST = 2.3e-308
# Differences of the whole log-likelihood need a longer step than those of a formula.
_CLOCK_STEP = 1e-4


@dataclass(frozen=True)
class Evaluation:
    """`p_main` is per state. `aftershock` is per target of the triggering sums: the
    derivative of the log-likelihood by log φ_i."""

    loglik: float
    gradient: dict[str, float] = field(default_factory=dict)
    sums: TriggerSums | None = None
    p_main: Array = None
    aftershock: Array = None

    @property
    def phi(self) -> Array:
        assert self.sums is not None
        return self.sums.phi


def forward_backward(backend: Backend, plan: Plan, times: Host, end: float) -> ForwardBackward:
    if plan.renewal == FORMULAS:
        return ForwardBackward(backend.space, times, end, backend.skipping)
    return backend.forward_backward(times, end)


class Likelihood:
    """A catalog on a back end, ready to be evaluated under any model.

    φ and ν are computed at `targets`: the events in the region, or with `everywhere`, all events.
    A catalog in which mc(t) varies needs the `magnitudes` that say how many events it misses.
    """

    def __init__(
        self,
        backend: Backend,
        catalog: Catalog,
        everywhere: bool = False,
        magnitudes: MagnitudeLaw | None = None,
        orphans: Orphans | None = None,
    ) -> None:
        self.backend, self.space, self.catalog = backend, backend.space, catalog
        self.magnitudes = magnitudes
        self.detection, self.orphans = Detection.of(catalog, magnitudes, orphans), orphans
        self.targets = catalog.inside | everywhere
        exposure = Exposure(backend, catalog, self.detection)
        self.triggering = Triggering(backend, catalog, exposure, self.targets)
        self.active = Active(self.triggering, catalog, self.detection, self.targets)
        points = event_points(catalog)[self.targets]
        self.background = BackgroundAt(backend, catalog.plane_region, points.x, points.y)
        self.plain_detection = self.detection
        self.rate: VaryingRate | None = None
        # Of a copy under `BackgroundRate` parts: their keys, and the detection without them.
        self._factors: list[Any] = []
        self._unfactored = self.detection
        self._set_clock()
        self._log_recorded = float(np.log(self.detection.share(catalog.t[catalog.scored])).sum())
        self.set_up = Workspace()
        on_clock = catalog.on_clock[self.targets]
        self._state_targets = self.space.upload(np.r_[0, np.flatnonzero(on_clock)], "int64")
        self._target_states = self.space.upload(np.cumsum(on_clock) * on_clock, "int64")
        self.scored_targets = self.space.upload(catalog.scored[self.targets])

    def _set_clock(self) -> None:
        catalog, clock = self.catalog, self.detection.clock
        boosts = self.detection.boost(catalog.t[self.targets])
        self._boosts = self.space.upload(boosts) if (boosts != 1).any() else None
        # State 0 is the origin, then come the events on the clock, which may all but stand still.
        self.state_times = strictly_rising(clock(np.append(0.0, catalog.t[catalog.on_clock])))
        self.history_states = len(self.state_times) - len(catalog)
        start, end = clock(np.array([catalog.start, catalog.end])).tolist()
        self.start = max(start, float(self.state_times[self.history_states - 1]))
        self.end = max(end, float(self.state_times[-1]))
        self._passes, self._results = Workspace(), Workspace()

    def paced(self, rate: VaryingRate) -> "Likelihood":
        """A copy under a varying rate of main-shocks, which shares all triggering sums."""
        other = copy.copy(self)
        other.detection = Paced(self.plain_detection, *rate.steps(self.catalog.end))
        other.rate, other._factors, other._unfactored = rate, [], other.detection
        other._set_clock()
        return other

    def under(self, model: Model) -> "Likelihood":
        """Itself, or a copy whose clock follows the model's `BackgroundRate` parts. `evaluate`,
        `aftershock` and `log_gradient` ask for that themselves."""
        if (keys := [part.key for part in model._rate_parts]) == self._factors:
            return self
        return self._results.get("under", keys, lambda: self._with_factors(model))

    def _with_factors(self, model: Model) -> "Likelihood":
        other = copy.copy(self)
        other.detection = with_factors(self._unfactored, model, self.catalog)
        other._factors = [part.key for part in model._rate_parts]
        other._set_clock()
        return other

    def plan(self, model: Model, tolerance: float = DEFAULT_TOLERANCE) -> Plan:
        def make() -> Plan:
            return Plan.of(self.backend, self.catalog, model, tolerance)

        return self.set_up.get(("plan", tolerance), list(map(type, model.parts)), make)

    def forward_backward(self, model: Model, history: bool = False) -> ForwardBackward:
        def build() -> ForwardBackward:
            times, end = self.state_times, self.end
            if history:
                times, end = times[: self.history_states], self.start
            return forward_backward(self.backend, self.plan(model), times, end)

        return self._passes.get(history, self.plan(model).renewal == FORMULAS, build)

    def sample(self, size: int) -> tuple[Host, Triggering]:
        """Evenly spaced targets, by their position among all, and the terms at those alone."""

        def build() -> tuple[Host, Triggering]:
            rows = np.unique(np.linspace(0, self.targets.sum() - 1, size).astype(int))
            return rows, self.at_targets(rows)

        return self.set_up.get("sample", size, build)

    def at_targets(self, rows: Host) -> Triggering:
        chosen = np.isin(np.arange(len(self.targets)), np.flatnonzero(self.targets)[rows])
        return Triggering(self.backend, self.catalog, self.triggering.exposure, chosen)

    def forget_results(self) -> None:
        """Keep the set-up alone, so that no result depends on earlier calls."""
        self._results.clear()
        self.active.kept.clear()
        for part in (self.triggering, *self.set_up.results(), *self._passes.results()):
            part = part[-1] if isinstance(part, tuple) else part
            if isinstance(part, Triggering | ForwardBackward):
                part.forget_results()

    def density(self, model: Model) -> Array:
        """ν at the targets, which is 1 for a time-only model, times `Detection.boost`."""
        if not model.has_places:
            density = self.space.zeros(self.scored_targets.shape[0]) + 1.0
        else:
            density = self.background.density(model.background)
        if self._boosts is None:
            return density
        return self._results.get("boosted", Same(density), lambda: density * self._boosts)

    def course(self, model: Model) -> Course | None:
        return self.active.course(model, self.detection) if model._modulation else None

    def aftershock_rate(self, model: Model, phi: Array) -> Array:
        """At the targets: φ, times the factor of any activity."""
        if course := self.course(model):
            return phi * self.space.upload(self.active.factor(course))
        return phi

    def state_rates(self, model: Model, phi: Array) -> tuple[Array, Array]:
        """That rate and ν at the states. The origin's are placeholders."""
        rate = self.aftershock_rate(model, phi)
        return self._at_states(rate), self._density_at_states(self.density(model))

    def _at_states(self, values: Array) -> Array:
        return self.space.xp.take(values, self._state_targets) + _SMALLEST

    def _density_at_states(self, density: Array) -> Array:
        return self._results.get("density", Same(density), lambda: self._at_states(density))

    def underflow_warnings(self, model: Model, phi: Array) -> list[str]:
        xp = self.space.xp
        nothing = phi + self.density(model) < _SMALLEST
        count = int(self.space.download(xp.sum(xp.where(nothing, self.scored_targets, 0.0))))
        message = (
            f"The model's intensity underflows at {count:,} event(s), so the true log-likelihood "
            "is lower than reported: use a background that covers all events."
        )
        return [message] if count else []

    def sweeps(self, model: Model, phi: Array, smooth: bool) -> tuple[Sweeps, Array]:
        """The forward-backward algorithm over the whole catalog, and the odds that it used. The
        last is kept, since sums are checked with the very pass that their user needs next."""

        def compute() -> tuple[Sweeps, Array]:
            at_states, nu = self.state_rates(model, phi)
            odds = self.space.xp.log(nu) - self.space.xp.log(at_states)
            return self.forward_backward(model).run(odds, model.renewal, smooth), odds

        key = Same(phi), Same(self.density(model)), model.renewal.key, Same(self.course(model))
        return self._results.get("sweeps", key, compute, smooth)

    def evaluate(self, model: Model, sums: TriggerSums) -> Evaluation:
        """From given triggering sums; the gradient comes along if they have theirs."""
        found = self.under(model)._evaluated(model, sums)
        for parameter in (
            p for part in model._rate_parts for p in part.PARAMETERS if found.gradient
        ):
            # Such a parameter moves every time on the clock, but no sum.
            ends = parameter.around(model.params[parameter.name], _CLOCK_STEP)
            moved = (model.updated({parameter.name: value}) for value in ends)
            low, high = (
                self._with_factors(own)._evaluated(own, TriggerSums(sums.phi, None)).loglik
                for own in moved
            )
            found.gradient[parameter.name] = (high - low) / (ends[1] - ends[0])
        return found

    def _evaluated(self, model: Model, sums: TriggerSums) -> Evaluation:
        xp, smooth = self.space.xp, sums.log_gradient is not None
        if model._modulation:
            self.active.rates(model, smooth)
        terms = self._events(model, sums.phi, smooth)
        if model._modulation:
            chances = self.space.download(terms.aftershock)[1:] if smooth else None
            integral = self.active.integral(model, self.detection, chances)
        else:
            integral = self.triggering.integral(model, smooth)
        parts = [terms.on_device]
        aftershock = None
        if smooth:
            aftershock = xp.take(terms.aftershock, self._target_states)
            parts += [
                xp.sum(aftershock, keepdims=True),
                xp.sum(sums.log_gradient * aftershock, axis=1),
            ]
        values = self.space.download(xp.concat(parts)).tolist()
        loglik = values[0] + terms.on_host + self._log_recorded - integral.value
        if not smooth:
            return Evaluation(loglik)
        aftershocks, *observed = values[1:]
        gradient = dict(terms.gradient)
        if self.plan(model).renewal == POISSON:
            scale, main_shocks = model.params["scale"], len(self.catalog) - aftershocks
            gradient["scale"] = ((self.end - self.start) / scale - main_shocks) / scale
        gradient |= zip(model.trigger_names, observed, strict=True)
        ordered = {k: gradient.get(k, 0.0) - integral.gradient.get(k, 0.0) for k in model.params}
        return Evaluation(loglik, ordered, sums, terms.p_main, aftershock)

    def log_gradient(self, model: Model, evaluation: Evaluation) -> Array:
        """Of each target's intensity, a row for each parameter that is not the renewal law's.
        Under activity this is rough, and only guides a search."""
        assert evaluation.sums is not None
        rows, space, chance = evaluation.sums.log_gradient, self.space, evaluation.aftershock
        if model.activity and (course := self.under(model).course(model)):
            rows = space.upload(
                self.active.log_gradient(course, *map(space.download, (rows, chance)))
            )
        if not model._rate_parts:
            return rows * chance
        t = self.catalog.t[self.targets] + model._days_ahead(self.catalog)
        with np.errstate(all="ignore"):
            slopes = [
                part.difference(p, "log_factor", np, t) + 0 * t
                for part in model._rate_parts
                for p in part.PARAMETERS
            ]
        of_rate = space.upload(np.nan_to_num(slopes).reshape(-1, len(t)))
        return space.xp.concat([rows * chance, of_rate * ((1 - chance) * self.scored_targets)])

    def aftershock(self, model: Model, phi: Array) -> Array:
        """As in `Evaluation`."""
        terms = self.under(model)._events(model, phi, True)
        return self.space.xp.take(terms.aftershock, self._target_states)

    def _events(self, model: Model, phi: Array, smooth: bool) -> "_EventTerms":
        events = self._poisson if self.plan(model).renewal == POISSON else self._renewal
        return events(model, phi, smooth)

    def _poisson(self, model: Model, phi: Array, smooth: bool) -> "_EventTerms":
        """The exponential law forgets the latest main-shock, so it needs no p_ij."""
        xp, rate = self.space.xp, 1 / model.renewal.mean
        phi, nu = self.state_rates(model, phi)
        intensity = rate * nu + phi
        terms, aftershock = xp.log(intensity), phi / intensity
        terms[: self.history_states] = 0.0
        aftershock[: self.history_states] = 0.0
        total = xp.sum(terms, keepdims=True)
        waiting = -rate * (self.end - self.start)
        return _EventTerms(total, waiting, {}, rate * nu / intensity, aftershock)

    def _renewal(self, model: Model, phi: Array, smooth: bool) -> "_EventTerms":
        xp, past = self.space.xp, self.history_states
        whole, odds = self.sweeps(model, phi, smooth)
        terms = whole.steps + xp.log(self._density_at_states(self.density(model)))
        terms[:past] = 0.0  # the history's steps are the same with and without the rest
        closing, gradient = whole.closing, dict(whole.gradient or {})
        aftershock = 1 - whole.p_main if smooth else None
        if self.catalog.start > 0:
            history = self.forward_backward(model, history=True).run(
                odds[:past], model.renewal, smooth
            )
            closing -= history.closing
            for name, slope in (history.gradient or {}).items():
                gradient[name] -= slope
            if aftershock is not None:
                aftershock[:past] = history.p_main - whole.p_main[:past]
        if aftershock is not None:
            aftershock[:1] = 0.0
        return _EventTerms(
            xp.sum(terms, keepdims=True), closing, gradient, whole.p_main, aftershock
        )


@dataclass(frozen=True)
class _EventTerms:
    """The log-likelihood but for -Φ, in two parts, and per state what `Evaluation` describes."""

    on_device: Array
    on_host: float
    gradient: dict[str, float]
    p_main: Array
    aftershock: Array
