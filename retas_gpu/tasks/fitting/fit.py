"""`fit`: from a catalog and options to fits."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.cuda.backend import OutOfGpuMemoryError
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE, Plan
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.scope import Fitted
from retas_gpu.tasks.conformance import require_conforming
from retas_gpu.tasks.fitting import (
    declustered,
    diagnostics,
    orphans,
    ratio_test,
    regular,
    ruptures,
    stages,
    ties,
)
from retas_gpu.tasks.fitting.activity import activity_notes
from retas_gpu.tasks.fitting.blas import one_blas_thread
from retas_gpu.tasks.fitting.magnitudes import Magnitudes
from retas_gpu.tasks.fitting.monitor import Monitor
from retas_gpu.tasks.fitting.request import GAMMA, Options, Request
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Maximum
from retas_gpu.tasks.fitting.varying import Varying
from retas_gpu.tasks.fitting.verdict import judge
from retas_gpu.tasks.progress import Progress


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit.

    Parameters
    ----------
    best : dict
        The best parameters so far, ready for `initial`.
    """

    def __init__(self, best: dict[str, float]) -> None:
        super().__init__()
        self.best = best

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.best,)


def fit(
    catalog: Catalog,
    renewal: str = GAMMA,
    spatial: str | None = Options.spatial,
    background: Any = Options.background,
    *,
    model: Model | None = None,
    priors: Mapping[str, Any] | None = None,
    preset: str | None = None,
    ruptures: bool | None = None,
    incompleteness: bool | None = None,
    sequence_productivity: bool | None = None,
    taper: bool | None = None,
    background_rate: str | None = None,
    driver: Any = None,
    activity: bool | None = None,
    blind_time: bool = False,
    productivity: Sequence[str] | None = None,
    magnitudes: str | None = None,
    min_bandwidth: float | None = None,
    fixed: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    shape_check: bool = True,
    precision: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Fit:
    """Fit RETAS by maximum likelihood. No starting values are needed.

    Parameters
    ----------
    catalog : Catalog
        The events.
    renewal : {"gamma", "exponential", "weibull", "bpt"}
        The law of the gaps between main-shocks; "exponential" is classical ETAS.
    spatial : {"gaussian", "power-law", None}
        The kernel of aftershocks; None fits times alone.
    background : {"kde", "uniform", "declustered", "none"}, KernelDensity or Fit
        Where main-shocks fall. "none", or the `Fit` of earlier years, suits one aftershock
        sequence; both also set the rate of main-shocks.
    model : Model, optional
        The parts to fit, also your own. Its values are the start, and its settings are kept. Any
        option that is given adds its part to the model, replaces it or removes it. A preset keeps
        the model's kernel.
    priors : dict, optional
        A frozen SciPy law for any of the parameters and b. The estimates are then a posterior
        mode.
    preset : {"forecast", "forecast-varying"}, optional
        The power law, the declustered background, `ruptures`, `incompleteness` and
        `sequence_productivity`; the second has a varying `background_rate` too. An option that is
        given overrides it.
    ruptures : bool, optional
        Give large events more aftershocks, along their ruptures.
    incompleteness : bool, optional
        Allow for small events that are missed after large ones.
    sequence_productivity : bool, optional
        Let forecasts learn each rupture's own productivity.
    taper : bool, optional
        Multiply the Omori law by exp(-lag / tau).
    background_rate : {"steady", "varying"}, optional
        "varying" lets the rate of main-shocks drift smoothly, as far as the data call for that.
    driver : pandas.Series or path, optional
        What drives main-shocks, such as injected flow, by date or by day. Each value holds until
        the next, and the rate follows it with a fitted lag.
    activity : bool, optional
        Let the rate of aftershocks follow their recent surplus or deficit: see `Activity`.
    blind_time : bool
        Allow for the seconds after any event in which a network tells no other from it.
    productivity : list of str, optional
        Columns of the catalog, such as "depth", in which the log of the productivity is linear.
    magnitudes : {"gutenberg-richter", "tapered"}, optional
        Their distribution; see `TaperedGutenbergRichter` for the second.
    min_bandwidth : float, optional
        The narrowest kernel of the declustered background, in map units.
    fixed : dict, optional
        Values to hold: of parameters, of b, and of the settings G, m_r, margin, beta, k, roughness,
        scatter, driver_lag and driver_floor.
    initial : dict, optional
        Starting values.
    shape_check : bool
        Where the fit rejects shape = 1, repeat that test under a better kernel and background.
        This is a second, rough fit.
    precision : {"auto", "float64", "mixed"}
        "mixed" uses float32 pair terms in the search, and in the result where that is checked to
        be within `tolerance`. "auto" does so where it pays.
    tolerance : float
        The error allowed in the log-likelihood per event; 0 sums every pair.
    backend : {"auto", "cupy", "numba", "numpy"} or an array-API namespace
        Where to compute.
    device : int, optional
        The GPU to use.
    progress : bool
        Show progress on standard error, once the work has proved slow.

    Returns
    -------
    Fit

    Examples
    --------
    >>> result = rg.fit(catalog, renewal="exponential", background="uniform")
    >>> result.converged, abs(result.params["p"] - 1.3) < 3 * result.stderr["p"]
    (True, True)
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
        min_bandwidth=min_bandwidth,
        taper=taper,
        model=model,
        priors=priors,
        shape_check=shape_check,
        background_rate=background_rate,
        driver=driver,
        activity=activity,
        blind_time=blind_time,
        productivity=productivity,
        magnitudes=magnitudes,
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
    display = Progress(progress)
    monitor = Monitor(display, latest_is_best=request.alternates)
    try:
        with (
            use_backend(backend, device, len(request.catalog.t)) as engine,
            display,
            one_blas_thread(),
        ):
            require_conforming(request.template, engine, request.catalog.end, thorough=True)

            def fits_of(catalog: Catalog) -> list[Fit]:
                setup = stages.set_up(engine, replace(request, catalog=catalog), monitor)
                return list(_fits(stages.calibrated(setup)))

            return ties.steadied(request.catalog, fits_of, engine.thresholds.small)
    except (KeyboardInterrupt, OutOfGpuMemoryError) as stop:
        reached = {k: v for k, v in monitor.best.items() if k not in request.fixed}
        best = {name: float(f"{value:.8g}") for name, value in reached.items()}
        if isinstance(stop, KeyboardInterrupt):
            raise FitInterrupted(best) from None
        values = ",".join(f"{name}={value}" for name, value in best.items())
        resume = f" Resume with --initial {values} (initial= in Python)." if best else ""
        raise OutOfGpuMemoryError(f"{stop}{resume}") from None


def _fits(setup: stages.Setup) -> Iterator[Fit]:
    monitor, etas = setup.monitor, list[Maximum]()
    varying = Varying(setup) if setup.request.varies else None
    for law in setup.request.laws:
        choice = varying.best(law) if varying else None
        if varying and choice and not varying.is_steady(choice):
            result = _judged(varying.setup, varying.maximum(choice), None)
        else:
            result, etas = _steady(setup, law, etas)
        if varying and choice:
            result = varying.finished(result, choice)
        yield replace(
            result,
            warnings=[*result.warnings, *result.catalog.warnings],
            evaluations=monitor.evaluations,
            seconds=monitor.seconds,
        )
        monitor.restart()


def _steady(setup: stages.Setup, law: Renewal, etas: list[Maximum]) -> tuple[Fit, list[Maximum]]:
    maximum, etas, warnings = stages.highest(setup, law, etas)
    result = _judged(setup, maximum, etas)
    check = ratio_test.checked_shape(setup, result) if setup.request.options.shape_check else None
    of_shape = check.warnings(result.params["shape"], result.stderr["shape"]) if check else []
    warnings += [*result.warnings, *of_shape]
    if not (setup.request.options.background_rate or "scale" in result.fixed):
        warnings += diagnostics.drift(result.model, result.catalog)
    return replace(result, warnings=warnings, shape_check=check), etas


def _judged(setup: stages.Setup, maximum: Maximum, etas: list[Maximum] | None) -> Fit:
    """Without `etas`, the shape is not tested."""
    setup.monitor.stage = f"{maximum.point.model.renewal.NAME}, standard errors"
    request, search, catalog = setup.request, setup.search, setup.request.catalog
    verdict = judge(search, maximum.point)
    model, likelihood = verdict.point.model, search.likelihood_of(verdict.point.model)
    setup.monitor.settle(verdict.point)
    require_conforming(model, likelihood.backend, catalog.end)
    sums, sum_error = search.sums.reported(model)
    law = model.require_magnitudes()
    unsettled = (
        f"The fit did not converge: the declustered background did not settle in "
        f'{declustered.MOST_ALTERNATIONS} alternations. Try background="kde".'
    )
    warnings = [
        *likelihood.underflow_warnings(model, sums.phi),
        *[unsettled] * (not maximum.settled),
        *ruptures.generic_warnings(model, catalog, list(setup.generic)),
        *verdict.warnings,
        *regular.warnings(model, catalog.end - catalog.start, verdict.cov.index)
        * (setup.plan.regular_starts and etas is not None),
        *orphans.warnings(model),
        *([] if law.FUSED else Magnitudes(law, catalog, search.fixed, request.priors).warnings()),
        *model._columns.warnings(catalog),
        *diagnostics.absorbed_aftershocks(model, catalog),
        *diagnostics.time_unit(model, catalog),
    ]
    loglik = likelihood.evaluate(model, replace(sums, log_gradient=None)).loglik
    tested = model.renewal.has_shape and "shape" in verdict.cov.index
    maxima = ratio_test.maxima(setup, verdict.point, etas) if tested and etas is not None else {}
    # Values and priors that belong to another law of the same request are left out.
    foreign = {name for other in request.laws for name in other.params} - model.params.keys()
    return Fit(
        model=replace(model, fitted=Fitted.to(catalog)),
        catalog=catalog,
        loglik=loglik,
        cov=verdict.cov,
        converged=verdict.converged and maximum.settled,
        covariance_ok=verdict.covariance_ok,
        sampled_hessian=False,
        on_bound=verdict.on_bound,
        fixed={name: value for name, value in search.fixed.items() if name not in foreign},
        background=request.background_name,
        null_loglik=maxima.get("null_loglik"),
        warnings=warnings,
        backend=likelihood.backend.name + (", mixed precision" if setup.plan.mixed else ""),
        evaluations=0,
        seconds=0.0,
        preset=request.options.preset,
        generic=setup.generic,
        notes=(*request.notes, *activity_notes(likelihood, model, setup.generic)),
        tolerance=request.options.tolerance,
        sum_error=sum_error,
        priors={name: law for name, law in request.priors.items() if name not in foreign},
        max_loglik=maxima.get("max_loglik"),
        plan=Plan.of(
            likelihood.backend, catalog, model, request.options.tolerance, request.options.precision
        ),
    )
