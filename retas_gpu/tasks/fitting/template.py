"""The parts that a fit's options add to a model, or take from it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_choice
from retas_gpu.model.covariates import Covariates
from retas_gpu.model.gap_laws import Exponential, FusedRenewal
from retas_gpu.model.kernels import SPATIALS
from retas_gpu.model.magnitudes import MAGNITUDE_LAWS, GutenbergRichter, TaperedGutenbergRichter
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.model.tapered_decay import with_taper
from retas_gpu.tasks.fitting.activity import generic_activity
from retas_gpu.tasks.fitting.starts import aftershock_distance

if TYPE_CHECKING:
    from retas_gpu.tasks.fitting.request import Options

# A taper starts at this share of the catalog's length, where the likelihood still feels it.
_FIRST_TAU_SHARE = 0.5


class Default(str):
    """An option that was not given, so that a preset or a model may set it."""


def with_law(model: Model, law: Renewal) -> Model:
    """A built-in law takes the model's mean gap; any other keeps its own values."""
    if isinstance(law, FusedRenewal) and law.FUSED:
        law = law.like_exponential(min(model.renewal.mean, Exponential.PARAMETERS[0].upper))
    return replace(model, renewal=law)


def with_parts(model: Model, law: Renewal, catalog: Catalog, options: "Options") -> Model:
    """The `options` are resolved. Parts that they add have placeholders for values."""
    if options.model and type(law) is not type(model.renewal):
        model = with_law(model, law)
    activity = model.activity
    if options.activity is not None:
        activity = activity or generic_activity(catalog) if options.activity else None
    ruptures = model.ruptures or Ruptures(1.0, 1.0, 1.0, 1.0, 0.0, 0.0)
    return replace(
        model,
        triggering=_triggering(model, catalog, options.taper),
        spatial=_kernel(model, catalog, options),
        ruptures=ruptures if options.ruptures else None,
        activity=activity,
        covariates=_covariates(model.covariates, catalog, options.productivity),
        magnitudes=_magnitudes(model.magnitudes, catalog, options.magnitudes),
        sample=None,
    )


def _triggering(model: Model, catalog: Catalog, taper: bool | None) -> Any:
    if taper and not model.decay:
        raise InputError("A taper multiplies a model's decay law: add one, such as Omori(...).")
    if taper is None or not model.decay:
        return model.triggering
    decay = with_taper(model.decay, _FIRST_TAU_SHARE * catalog.end if taper else None)
    rates = [decay if part is model.decay else part for part in model._rates]
    return rates if isinstance(model.triggering, tuple) else decay


def _kernel(model: Model, catalog: Catalog, options: "Options") -> Any:
    if isinstance(name := options.spatial, Default):
        return model.spatial
    require_choice("spatial", name, [*SPATIALS, None])
    if name is None or type(model.spatial) is SPATIALS[name]:
        return name and model.spatial
    return SPATIALS[name].with_width(aftershock_distance(catalog) if options.model else 1.0)


def _covariates(own: Covariates | None, catalog: Catalog, columns: Any) -> Covariates | None:
    columns = own.columns if own and columns is None else columns
    covariates = None if columns is None else Covariates.of(catalog, columns)
    if covariates and own and own.columns == covariates.columns:
        covariates = replace(covariates, means=own.means).updated(own.params)  # K means the same
    return covariates if covariates and covariates.columns else None


def _magnitudes(own: Any, catalog: Catalog, name: str | None) -> Any:
    if own and (name is None or type(own) is MAGNITUDE_LAWS[name]):
        return own
    mc, m_max = (own.mc, own.m_max) if own else (catalog.mc, None)
    if name == TaperedGutenbergRichter.NAME:
        return TaperedGutenbergRichter(1.0, min(catalog.m.max(), 9.0), mc=mc, m_max=m_max)
    return GutenbergRichter(1.0, mc, m_max=m_max)
