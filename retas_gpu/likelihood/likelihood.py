"""The ground log-likelihood and its exact gradient."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.contracts import ChainPass
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.chain import Chain
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.density import BackgroundAt
from retas_gpu.likelihood.triggering import Triggering, TriggerSums, event_points
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Exponential

# φ or ν may underflow to 0. Either is then taken as the smallest normal number.
_SMALLEST = 2.3e-308


@dataclass(frozen=True)
class Evaluation:
    """`p_main` is per state. `aftershock` is per target of the triggering sums: the
    derivative of the log-likelihood by log φ_i."""

    loglik: float
    gradient: dict[str, float] = field(default_factory=dict)
    sums: TriggerSums | None = None
    p_main: Array = None
    aftershock: Array = None


class Likelihood:
    """A catalog on a back end, ready to be evaluated under any model.

    φ and ν are computed at `targets`: the events in the region, or with `everywhere`, all events.
    """

    def __init__(self, backend: Backend, catalog: Catalog, everywhere: bool = False) -> None:
        self.backend, self.space, self.catalog = backend, backend.space, catalog
        self.targets = catalog.inside | everywhere
        self.triggering = Triggering(backend, catalog, self.targets)
        points = event_points(catalog)[self.targets]
        self.background = BackgroundAt(backend, catalog.plane_region, points.x, points.y)
        # State 0 is the origin, then come the events on the clock.
        self.state_times = np.concatenate([[0.0], catalog.t[catalog.on_clock]])
        self.history_states = len(self.state_times) - len(catalog)
        on_clock = catalog.on_clock[self.targets]
        self._state_targets = self.space.upload(np.r_[0, np.flatnonzero(on_clock)], "int64")
        self._target_states = self.space.upload(np.cumsum(on_clock) * on_clock, "int64")
        self.scored_targets = self.space.upload(catalog.scored[self.targets])

    @cached_property
    def chain(self) -> Chain:
        return self.backend.chain(self.state_times, self.catalog.end)

    @cached_property
    def _history_chain(self) -> Chain:
        return self.backend.chain(self.state_times[: self.history_states], self.catalog.start)

    def forget_results(self) -> None:
        """Keep the set-up alone, so that no result depends on earlier calls."""
        self.triggering.forget_results()
        for name in ("chain", "_history_chain"):
            if name in self.__dict__:
                getattr(self, name).sufficed.clear()

    def density(self, model: Model) -> Array:
        """ν at the targets; 1 for a time-only model."""
        if model.spatial is None:
            return self.space.zeros(len(self.triggering.pairs.targets)) + 1.0
        return self.background.density(model.background)

    def state_rates(self, model: Model, phi: Array) -> tuple[Array, Array]:
        """φ and ν at the states. The origin's are placeholders."""
        xp = self.space.xp
        phi, nu = (xp.take(a, self._state_targets) for a in (phi, self.density(model)))
        return model.triggering.K * phi + _SMALLEST, nu + _SMALLEST

    def underflow_warnings(self, model: Model, phi: Array) -> list[str]:
        xp = self.space.xp
        nothing = model.triggering.K * phi + self.density(model) < _SMALLEST
        count = int(self.space.download(xp.sum(xp.where(nothing, self.scored_targets, 0.0))))
        message = (
            f"The model's intensity underflows at {count:,} event(s), so the true log-likelihood "
            "is lower than reported: use a background that covers all events."
        )
        return [message] if count else []

    def run_chain(self, model: Model, phi: Array, smooth: bool) -> tuple[ChainPass, Array]:
        """The p_ij pass over the whole catalog, and the odds that it used."""
        phi, nu = self.state_rates(model, phi)
        odds = self.space.xp.log(nu) - self.space.xp.log(phi)
        return self.chain.run(odds, model.renewal, smooth), odds

    def value_and_gradient(self, model: Model) -> Evaluation:
        return self.evaluate(model, self.triggering.sums(model))

    def evaluate(self, model: Model, sums: TriggerSums) -> Evaluation:
        """From given triggering sums; the gradient comes along if they have scores."""
        xp, smooth, K = self.space.xp, sums.scores is not None, model.triggering.K
        events = self._poisson if isinstance(model.renewal, Exponential) else self._renewal
        terms = events(model, sums.phi, smooth)
        integral = self.triggering.integral(model)
        parts = [terms.on_device, integral]
        aftershock = None
        if smooth:
            aftershock = xp.take(terms.aftershock, self._target_states)
            parts += [xp.sum(aftershock, keepdims=True), xp.sum(sums.scores * aftershock, axis=1)]
        # The one copy from the device that is not the chain's.
        values = self.space.download(xp.concat(parts))
        moments = K * values[1 : 1 + integral.shape[0]]
        loglik = float(values[0] + terms.on_host - moments[0])
        if not smooth:
            return Evaluation(loglik)
        aftershocks, *observed = values[1 + len(moments) :].tolist()
        names, matrix = model.trigger_scores()
        gradient = terms.gradient | {"K": float(aftershocks - moments[0]) / K}
        if isinstance(model.renewal, Exponential):
            scale = model.renewal.scale
            days, main_shocks = (
                self.catalog.end - self.catalog.start,
                len(self.catalog) - aftershocks,
            )
            gradient["scale"] = (days / scale - main_shocks) / scale
        gradient |= dict(zip(names, (observed - matrix @ moments).tolist(), strict=True))
        ordered = {name: gradient[name] for name in model.params}
        return Evaluation(loglik, ordered, sums, terms.p_main, aftershock)

    def _poisson(self, model: Model, phi: Array, smooth: bool) -> "_EventTerms":
        """The exponential law forgets the latest main-shock, so it needs no p_ij."""
        xp, rate = self.space.xp, 1 / model.renewal.mean
        phi, nu = self.state_rates(model, phi)
        intensity = rate * nu + phi
        terms, aftershock = xp.log(intensity), phi / intensity
        terms[: self.history_states] = 0.0
        aftershock[: self.history_states] = 0.0
        total = xp.sum(terms, keepdims=True)
        waiting = -rate * (self.catalog.end - self.catalog.start)
        return _EventTerms(total, waiting, {}, rate * nu / intensity, aftershock)

    def _renewal(self, model: Model, phi: Array, smooth: bool) -> "_EventTerms":
        xp, past = self.space.xp, self.history_states
        phi, nu = self.state_rates(model, phi)
        log_nu = xp.log(nu)
        odds = log_nu - xp.log(phi)
        whole = self.chain.run(odds, model.renewal, smooth)
        terms = whole.steps + log_nu
        terms[:past] = 0.0  # the history's steps are the same with and without the rest
        closing, gradient = whole.closing, dict(whole.gradient or {})
        aftershock = 1 - whole.p_main if smooth else None
        if self.catalog.start > 0:
            history = self._history_chain.run(odds[:past], model.renewal, smooth)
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
