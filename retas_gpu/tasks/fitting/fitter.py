"""Climbs through nested models to each renewal law, and assembles the result."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.errors import InputError
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import Accuracy
from retas_gpu.model.model import Model
from retas_gpu.model.profile import GAUSSIAN
from retas_gpu.model.renewal import Exponential, Renewal
from retas_gpu.model.spatial import Gaussian
from retas_gpu.tasks.deferred import Deferred
from retas_gpu.tasks.fitting import declustered, doubts, orphans, ruptures, starts
from retas_gpu.tasks.fitting.blas import one_blas_thread
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.request import Options, Request
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Maximum, Search
from retas_gpu.tasks.fitting.verdict import CONVERGED_GAIN, judge
from retas_gpu.tasks.progress import Progress

# The Gaussian's likelihood can peak at several widths. Smaller catalogs can afford to try these.
_WIDTH_FACTORS = (1.0, 0.25, 4.0)
_SMALL_CATALOG, _FEW_TIMES = 5000, 2000
# Below this, compiling float32 kernels costs more than they save.
_MIXED_FROM_EVENTS = 20_000
# The ETAS fit under a RETAS one only enters the likelihood-ratio test.
_NULL_GAIN = 1e-3
_SAME_MAXIMUM = 0.01
# An ETAS fit that is only a start stops with this much left to gain.
_START_GAIN_PER_EVENT = 5e-5


class Fitter:
    def __init__(
        self, backend: Backend, request: Request, display: Progress, where: tuple[Any, Any]
    ) -> None:
        self._where = where
        self._started = time.perf_counter()
        self._backend, self._request, self._display = backend, request, display
        self._catalog = catalog = request.catalog
        self._alternate = request.background_name == "declustered"
        self._small = len(catalog.t) <= _SMALL_CATALOG
        # An alternation feeds each climb's error back into the background, which enlarges it.
        tight = self._small or (self._alternate and len(catalog.t) < _MIXED_FROM_EVENTS)
        self._gain = CONVERGED_GAIN / (5000 if tight else 5)
        options = request.options
        pays = backend.FUSED and len(catalog.t) >= _MIXED_FROM_EVENTS
        self._mixed = options.precision == "mixed" or (options.precision == "auto" and pays)
        self._search = self._new_search(request.template, request.fixed)
        self._template, self._generic = request.template, list[str]()
        self._etas: list[Maximum] = []
        # Without places, or within one sequence, quite different models can explain the same times.
        few_times = request.template.spatial is None and len(catalog.t) <= _FEW_TIMES
        self._several_maxima = few_times or (self._small and doubts.is_one_sequence(catalog))
        wanted = Exponential.NAME in request.renewals and not self._alternate
        self._rough_etas = not (wanted or self._small)
        self._stage, self._evaluations = "", 0
        self._best: tuple[float, Model] | None = None

    def fit(self, law: type[Renewal]) -> Fit:
        if self._template is self._request.template:
            self._calibrate()
        search, request = self._search, self._request
        maximum, notes = self._highest(law)
        self._stage = f"{law.NAME}, standard errors"
        verdict = judge(search, maximum.point)
        model = verdict.point.model
        sums, sum_error = search.sums.reported(model)
        notes += search.likelihood.underflow_warnings(model, sums.phi)
        if not maximum.settled:
            notes.append(
                f"The fit did not converge: the declustered background did not settle in "
                f'{declustered.MOST_ALTERNATIONS} alternations. Try background="kde".'
            )
        notes += ruptures.generic_warnings(model, self._catalog, self._generic)
        notes += verdict.warnings + orphans.warnings(model)
        notes += doubts.absorbed_aftershocks(model, self._catalog) + doubts.time_unit(
            model, self._catalog
        )
        result = Fit(
            model=model,
            catalog=self._catalog,
            loglik=search.likelihood.evaluate(model, replace(sums, scores=None)).loglik,
            cov=verdict.cov,
            converged=verdict.converged and maximum.settled,
            covariance_ok=verdict.covariance_ok,
            sampled_hessian=False,
            on_bound=verdict.on_bound,
            fixed={k: v for k, v in search.fixed.items() if k in model.params or k != "shape"},
            background=request.background_name,
            null_loglik=self._null_loglik(verdict.point) if "shape" in verdict.cov.index else None,
            warnings=Deferred(partial(_with_shape_doubts, notes, self._catalog.warnings)),
            backend=self._backend.name + (", mixed precision" if self._mixed else ""),
            evaluations=self._evaluations,
            seconds=time.perf_counter() - self._started,
            preset=request.options.preset,
            generic=tuple(self._generic),
            notes=tuple(request.notes),
            tolerance=request.options.tolerance,
            sum_error=sum_error,
            shape_check=Deferred(
                partial(_shape_check, request.options, self._where, self._display.enabled)
            ),
        )
        self._started, self._evaluations, self._best = time.perf_counter(), 0, None
        return result

    def _new_search(self, model: Model, fixed: dict[str, float]) -> Search:
        b = model.require_magnitudes().b
        likelihood = Likelihood(self._backend, self._catalog, self._alternate, b, model.orphans)
        accuracy = Accuracy(self._request.options.tolerance, self._mixed)
        return Search(likelihood, fixed, accuracy, self._observe)

    def _calibrate(self) -> None:
        """Settings that come from rough fits, and that the real one holds."""
        given = self._request.initial | self._request.fixed
        if self._template.ruptures:
            self._stage = "ruptures"
            start = self._guesses(Exponential, given)[0]
            self._template, self._generic = ruptures.calibrated(
                self._search, start, self._template.ruptures, self._alternate
            )
        for _ in range(orphans.ROUNDS if self._catalog.mc_history else 0):
            self._stage = "unrecorded events"
            start = self._guesses(Exponential, {} if self._template.orphans else given)[0]
            model = self._search.maximise(
                start, _NULL_GAIN, self._alternate, rough=True
            ).point.model
            self._template = replace(model, orphans=orphans.orphans_of(model, self._catalog))
            self._search = self._new_search(self._template, self._search.fixed)

    def rough_maximum(self, model: Model, alternate: bool = False) -> Point:
        """Good to a digit or two in the log-likelihood."""
        self._stage = "checking the test of shape = 1"
        start = model.updated(self._search.fixed)
        return self._search.maximise(start, _NULL_GAIN, alternate, rough=True).point

    def first_guess(self) -> Model:
        return self._guesses(Exponential, self._search.fixed)[0]

    def best_so_far(self) -> dict[str, float]:
        if self._best is None:
            return {}
        return {k: v for k, v in self._best[1].params.items() if k not in self._request.fixed}

    def _observe(self, point: Point, rough: bool) -> None:
        self._evaluations += 1
        if point.finite and (self._best is None or self._alternate or point.loglik > self._best[0]):
            self._best = point.loglik, point.model
        about = "about " if rough else ""
        self._display.update(
            f"{self._stage}: evaluation {self._evaluations}, loglik {about}{point.loglik:.3f}"
        )

    def _highest(self, law: type[Renewal]) -> tuple[Maximum, list[str]]:
        """Climb from the user's start, from the nested models, or on a small catalog from both."""
        own = self._from_initial(law) if self._request.initial else []
        trusted = own and not self._small and self._has_aftershocks(own[0].point)
        nested = [] if trusted else self._from_nested(law)
        if nested and self._several_maxima:
            nested += self._from_scattered(law, max(m.point.loglik for m in own + nested))
        maxima = [maximum for maximum in own + nested if maximum.point.finite]
        if not maxima:
            raise InputError(
                "The likelihood is not finite at the starting values: change initial or fixed."
            )
        best = max(maxima, key=lambda maximum: maximum.point.loglik)
        if own and not own[0].point.loglik > best.point.loglik - _SAME_MAXIMUM:
            return best, ["initial led to a lower maximum than the default start, which was used."]
        return best, []

    def _has_aftershocks(self, point: Point) -> bool:
        space = self._backend.space
        return point.finite and bool(space.download(space.xp.sum(point.evaluation.aftershock)) >= 1)

    def _from_initial(self, law: type[Renewal]) -> list[Maximum]:
        given = self._request.initial | self._search.fixed
        model = _with_law(self._template, law).updated(given)
        if not model.params.keys() - {"shape"} <= given.keys():
            model = self._guesses(law, given)[0]
        model = self._search.coordinates(model).within_bounds(model)
        model = starts.made_plausible(model, self._catalog, self._search.fixed)
        self._stage = law.NAME
        return [self._search.maximise(model, self._gain, self._alternate)]

    def _from_nested(self, law: type[Renewal]) -> list[Maximum]:
        search = self._search
        if not self._etas:
            self._stage = "ETAS"
            gain = _START_GAIN_PER_EVENT * len(self._catalog) if self._rough_etas else self._gain
            for guess in self._guesses(Exponential, search.fixed):
                found = search.maximise(guess, gain, rough=self._rough_etas)
                if all(
                    abs(found.point.loglik - m.point.loglik) > _SAME_MAXIMUM for m in self._etas
                ):
                    self._etas.append(found)
        if law is Exponential and not self._alternate:
            return self._etas
        self._stage = law.NAME
        models = [_with_law(m.point.model, law).updated(search.fixed) for m in self._etas]
        return [search.maximise(model, self._gain, self._alternate) for model in models]

    def _from_scattered(self, law: type[Renewal], to_beat: float) -> list[Maximum]:
        """The best of many starts, if that is another and higher maximum."""
        search, self._stage = self._search, f"{law.NAME}, other starts"
        model = _with_law(self._etas[0].point.model, law)
        found = [
            search.maximise(start.updated(search.fixed), _NULL_GAIN, rough=True).point
            for start in starts.scattered(model, self._catalog)
        ]
        best = max(found, key=lambda point: point.loglik if point.finite else -math.inf)
        if law is not Exponential and not self._alternate:
            # The test of shape = 1 needs the highest maximum of ETAS too.
            self._etas += self._from_scattered(Exponential, max(m.point.loglik for m in self._etas))
        if not self._alternate and not best.loglik > to_beat:
            return []
        return [search.maximise(best.model, self._gain, self._alternate)]

    def _guesses(self, law: type[Renewal], given: dict[str, float]) -> list[Model]:
        model = _with_law(self._template, law)
        if self._template is not self._request.template:
            return [model.updated(given)]  # already fitted once, for its settings
        model = model.updated(starts.temporal_start(self._backend, self._catalog) | given)
        model = self._search.coordinates(model).within_bounds(model)
        model = starts.balanced(model, self._catalog).updated(given)
        if model.spatial is None:
            return [model]
        width = starts.aftershock_distance(self._catalog)
        several = self._small and model.spatial.profile.kind == GAUSSIAN
        factors: Sequence[float] = _WIDTH_FACTORS if several else (1.0,)
        kernels = [model.spatial.with_width(width * factor).updated(given) for factor in factors]
        guesses = [replace(model, spatial=kernel) for kernel in dict.fromkeys(kernels)]
        return [starts.from_pilot(self._search, guess).updated(given) for guess in guesses]

    def _null_loglik(self, point: Point) -> float:
        if self._etas and not (self._alternate or self._rough_etas):
            return max(maximum.point.loglik for maximum in self._etas)
        self._stage = "ETAS, for the likelihood-ratio test"
        start = _with_law(point.model, Exponential).updated(self._search.fixed)
        if self._etas and not self._alternate:
            start = self._etas[0].point.model
        return self._search.maximise(start, _NULL_GAIN, near=True).point.loglik


def _with_law(model: Model, law: type[Renewal]) -> Model:
    return replace(model, renewal=law.like_exponential(model.renewal.mean))


def _with_shape_doubts(notes: list[str], of_catalog: Sequence[str], fit: Fit) -> list[str]:
    check = fit.shape_check
    of_shape = check.warnings(fit.params["shape"], fit.stderr["shape"]) if check else []
    return [*notes, *of_shape, *of_catalog]


def _shape_check(
    options: Options, where: tuple[Any, Any], progress: bool, fit: Fit
) -> doubts.ShapeCheck | None:
    """Where a fit rejects shape = 1, the same test under a better kernel and background."""
    model, background = fit.model, "given" if fit.background == "given" else "declustered"
    rejects = fit.converged and fit.derived.get("lr_p_value", 1.0) < doubts.LEVEL
    if (
        not rejects
        or fit.catalog.x is None
        or (model.kernel.NAME, fit.background) == ("power-law", background)
    ):
        return None
    settings = {"G": model.incompleteness.G} if model.incompleteness else {}
    better = replace(
        options,
        spatial="power-law",
        background=model.background if background == "given" else background,
        fixed=settings | {k: v for k, v in fit.fixed.items() if not k.startswith("sigma")},
        initial=None,
    )
    request = Request.checked(fit.catalog, [fit.renewal], better)
    with use_backend(*where) as engine, Progress(progress) as display, one_blas_thread():
        fitter = Fitter(engine, request, display, where)
        start = _with_law(fitter.rough_maximum(fitter.first_guess()).model, type(model.renewal))
        best = fitter.rough_maximum(start, alternate=background == "declustered")
        null = fitter.rough_maximum(_with_law(best.model, Exponential))
        better_kernel = model.spatial is None
        if isinstance(model.spatial, Gaussian):
            gaussian = fitter.rough_maximum(replace(best.model, spatial=model.spatial))
            better_kernel = best.loglik > gaussian.loglik + 1
    statistic = max(2 * (best.loglik - null.loglik), 0.0)
    return doubts.ShapeCheck(best.model.params["shape"], statistic, background, better_kernel)
