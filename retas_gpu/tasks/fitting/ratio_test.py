"""The ratio test of shape = 1, and its check under a better model. Both ignore priors."""

from dataclasses import replace
from typing import Any

from retas_gpu.model.kernels import Gaussian, PowerLaw
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting import stages, starts
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.diagnostics import LEVEL, ShapeCheck
from retas_gpu.tasks.fitting.request import GAMMA, Options, Request
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Maximum
from retas_gpu.tasks.fitting.stages import POISSON, ROUGH_GAIN, Setup
from retas_gpu.tasks.fitting.template import with_law


def maxima(setup: Setup, point: Point, etas: list[Maximum]) -> dict[str, float]:
    """`Fit.null_loglik`, and where the estimates are a posterior mode, `Fit.max_loglik`."""
    search, alternates = setup.search, setup.request.alternates
    if etas and not (alternates or setup.etas_is_rough or search.priors):
        return {"null_loglik": max(maximum.point.loglik for maximum in etas)}
    setup.monitor.stage = "ETAS, for the likelihood-ratio test"
    found, nulls = {}, [maximum.point.model for maximum in etas if not alternates]
    if search.priors:
        search = search.without_priors()
        point = search.maximise(point.model, ROUGH_GAIN).point
        found["max_loglik"] = point.loglik
    nulls += [with_law(point.model, POISSON).updated(search.fixed)]
    tried = nulls if found else nulls[:1]
    heights = [search.maximise(start, ROUGH_GAIN, near=True).point.loglik for start in tried]
    return found | {"null_loglik": max(heights)}


def better_model(fit: Fit, model: Model) -> tuple[Model, Any, dict[str, float]]:
    """The power law in place of a Gaussian or of no kernel, and the declustered background unless
    one was given; then what can still be held. A user's kernel stays."""
    better = model
    if not model.has_places or (isinstance(model.spatial, Gaussian) and model.spatial.FUSED):
        better = replace(
            model, spatial=PowerLaw.with_width(starts.aftershock_distance(fit.catalog))
        )
    gone = model.params.keys() - better.params.keys()
    fixed = {name: value for name, value in fit.fixed.items() if name not in gone}
    return better, model.background if fit.background == "given" else "declustered", fixed


def checked_shape(setup: Setup, fit: Fit) -> ShapeCheck | None:
    """Where a fit rejects shape = 1, the same test under a better kernel and background."""
    model, options = fit.model, setup.request.options
    if not (fit.converged and fit.derived.get("lr_p_value", 1.0) < LEVEL) or fit.catalog.x is None:
        return None
    better, background, fixed = better_model(fit, model)
    if better is model and fit.background in ("given", "declustered"):
        return None
    fixed |= {"G": model.incompleteness.G} if model.incompleteness else {}
    parts: dict[str, Any] = {"spatial": "power-law"}
    if options.model:
        parts = {"model": better, "spatial": Options.spatial}
    options = replace(
        options,
        background=background,
        fixed=fixed,
        initial=None,
        priors=None,
        background_rate="steady",
        **parts,
    )
    request = Request.checked(fit.catalog, [GAMMA if options.model else fit.renewal], options)
    setup = stages.set_up(setup.search.likelihood.backend, request, setup.monitor)
    setup.monitor.stage = "checking the test of shape = 1"
    if better is model and setup.plan.large and not model.ruptures:
        # Only the background is new, and so many events leave no other maximum to find.
        start = replace(model, background=setup.template.background)
    else:
        etas = setup.rough_maximum(setup.guesses(POISSON, request.fixed)[0])
        start = with_law(etas.model, model.renewal)
    best = setup.rough_maximum(start, request.alternates)
    null = setup.rough_maximum(with_law(best.model, POISSON))
    is_better = better is not model
    if is_better and model.has_places:
        is_better = (
            best.loglik > setup.rough_maximum(replace(best.model, spatial=model.spatial)).loglik + 1
        )
    kernel = ShapeCheck.kernel if type(better.spatial) is PowerLaw else "same kernel"
    statistic = max(2 * (best.loglik - null.loglik), 0.0)
    return ShapeCheck(
        best.model.params["shape"], statistic, request.background_name, is_better, kernel
    )
