"""`fit`: checks the request, climbs through nested models, and assembles the result."""

import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import DEFAULT_TOLERANCE, Accuracy
from retas_gpu.model.model import Model
from retas_gpu.model.profile import GAUSSIAN
from retas_gpu.model.renewal import RENEWALS, Exponential, Renewal
from retas_gpu.tasks.fitting import declustered, ruptures, starts
from retas_gpu.tasks.fitting.blas import one_blas_thread
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.request import Options, Request
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Maximum, Search
from retas_gpu.tasks.fitting.verdict import CONVERGED_GAIN, judge
from retas_gpu.tasks.progress import Progress

# The Gaussian's likelihood can peak at several widths. Smaller catalogs can afford to try these.
_WIDTH_FACTORS = (1.0, 0.25, 4.0)
_SMALL_CATALOG = 5000
# Below this, compiling float32 kernels costs more than they save.
_MIXED_FROM_EVENTS = 20_000
# The ETAS fit under a RETAS one only enters the likelihood-ratio test.
_NULL_GAIN = 1e-3
_SAME_MAXIMUM = 0.01


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `best` holds the best parameters so far, ready for `initial`."""

    def __init__(self, best: dict[str, float]) -> None:
        super().__init__()
        self.best = best


def fit(
    catalog: Catalog,
    renewal: str = "gamma",
    spatial: str | None = Options.spatial,
    background: Any = Options.background,
    *,
    preset: str | None = None,
    ruptures: bool | None = None,
    incompleteness: bool | None = None,
    sequence_productivity: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    precision: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Fit:
    """Fit RETAS by maximum likelihood; no starting values are needed.

    `renewal` is "exponential", "weibull" or "gamma". `spatial` is "gaussian", "power-law" or None.
    `background` is "kde", "uniform", "declustered" or a `KernelDensity`.

    `preset="forecast"` chooses the power law and the declustered background, and turns on
    `ruptures`, `incompleteness` and `sequence_productivity`. An option that is given overrides it.
    `fixed` can also hold b, and those parts' settings G, m_r, margin, beta and k.

    `tolerance` is the error allowed in the log-likelihood per event; 0 sums every pair.
    `precision="mixed"` searches with float32 pair terms and finishes in float64; "auto" does so
    where it pays.
    """
    options = Options(
        spatial,
        background,
        fixed=fixed,
        initial=initial,
        preset=preset,
        ruptures=ruptures,
        incompleteness=incompleteness,
        sequence_productivity=sequence_productivity,
        precision=precision,
        tolerance=tolerance,
    )
    request = Request.checked(catalog, [renewal], options)
    try:
        return fit_each(request, backend, device, progress)[0]
    except FitInterrupted as stop:
        if stop.best:
            print(f"Interrupted. Resume with initial={stop.best}", file=sys.stderr)
        raise


def fit_each(request: Request, backend: Any, device: Any, progress: bool) -> list[Fit]:
    """One fit per renewal law. They share the upload, the background and the ETAS stage."""
    with use_backend(backend, device) as engine, Progress(progress) as display, one_blas_thread():
        fitter = _Fitter(engine, request, display)
        try:
            return [fitter.fit(RENEWALS[name]) for name in request.renewals]
        except KeyboardInterrupt:
            best = {name: float(f"{value:.8g}") for name, value in fitter.best_so_far().items()}
    raise FitInterrupted(best)


class _Fitter:
    def __init__(self, backend: Backend, request: Request, display: Progress) -> None:
        self._started = time.perf_counter()
        self._backend, self._request, self._display = backend, request, display
        self._catalog = catalog = request.catalog
        self._alternate = request.background_name == "declustered"
        self._small = len(catalog.t) <= _SMALL_CATALOG
        # An alternation feeds each climb's error back into the background, which enlarges it.
        tight = self._small or (self._alternate and len(catalog.t) < _MIXED_FROM_EVENTS)
        self._gain = CONVERGED_GAIN / (5000 if tight else 5)
        options, b = request.options, request.template.require_magnitudes().b
        pays = backend.FUSED and len(catalog.t) >= _MIXED_FROM_EVENTS
        self._mixed = options.precision == "mixed" or (options.precision == "auto" and pays)
        likelihood = Likelihood(backend, catalog, self._alternate, b)
        accuracy = Accuracy(options.tolerance, self._mixed)
        self._search = Search(likelihood, request.fixed, accuracy, self._observe)
        self._template, self._generic = request.template, list[str]()
        self._etas: list[Maximum] = []
        wanted = Exponential.NAME in request.renewals and not self._alternate
        self._rough_etas = not (wanted or self._small)
        self._stage, self._evaluations = "", 0
        self._best: tuple[float, Model] | None = None

    def fit(self, law: type[Renewal]) -> Fit:
        search, request = self._search, self._request
        if self._template.ruptures and self._template is request.template:
            self._stage = "ruptures"
            start = self._guesses(Exponential, request.initial | request.fixed)[0]
            self._template, self._generic = ruptures.calibrated(
                search, start, self._template.ruptures, self._alternate
            )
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
            warnings=[*notes, *verdict.warnings, *self._catalog.warnings],
            backend=self._backend.name + (", mixed precision" if self._mixed else ""),
            evaluations=self._evaluations,
            seconds=time.perf_counter() - self._started,
            preset=request.options.preset,
            generic=tuple(self._generic),
            notes=tuple(request.notes),
            tolerance=request.options.tolerance,
            sum_error=sum_error,
        )
        self._started, self._evaluations, self._best = time.perf_counter(), 0, None
        return result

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
            for guess in self._guesses(Exponential, search.fixed):
                found = search.maximise(guess, self._gain, rough=self._rough_etas)
                if all(
                    abs(found.point.loglik - m.point.loglik) > _SAME_MAXIMUM for m in self._etas
                ):
                    self._etas.append(found)
        if law is Exponential and not self._alternate:
            return self._etas
        self._stage = law.NAME
        models = [_with_law(m.point.model, law).updated(search.fixed) for m in self._etas]
        return [search.maximise(model, self._gain, self._alternate) for model in models]

    def _guesses(self, law: type[Renewal], given: dict[str, float]) -> list[Model]:
        model = _with_law(self._template, law)
        if self._template is not self._request.template:
            return [model.updated(given)]  # already fitted once, for its ruptures
        model = model.updated(starts.temporal_start(self._backend, self._catalog) | given)
        model = self._search.coordinates(model).within_bounds(model)
        model = starts.balanced(model, self._catalog).updated(given)
        if model.spatial is None:
            return [model]
        width = starts.aftershock_distance(self._catalog)
        several = self._small and model.spatial.profile.kind == GAUSSIAN
        factors: Sequence[float] = _WIDTH_FACTORS if several else (1.0,)
        kernels = [model.spatial.with_width(width * factor).updated(given) for factor in factors]
        return [replace(model, spatial=kernel) for kernel in dict.fromkeys(kernels)]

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
