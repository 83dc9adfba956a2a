"""A whole model."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.projection import Projection
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError
from retas_gpu.model.activity import BLIND_AND_INCOMPLETE, Activity
from retas_gpu.model.aftershocks import Aftershocks, DecayingAftershocks, aftershocks_of
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.covariates import NO_COVARIATES, Covariates
from retas_gpu.model.decay import PRODUCTIVITY, Decay
from retas_gpu.model.gap_laws import NO_MAIN_SHOCKS
from retas_gpu.model.incompleteness import Orphans, ShortTermIncompleteness
from retas_gpu.model.kernels import NO_PLACES
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.part import Pair, Parameter, Part, is_built_in, overridden
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.ruptures import SETTINGS, RuptureAftershocks, Ruptures
from retas_gpu.model.scope import Fitted, holds_most_events, is_same_area, threshold_of
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term
from retas_gpu.model.varying_rate import VaryingRate

_SLOTS: dict[str, tuple[Any, str]] = {
    "renewal": (Renewal, "a Renewal, such as Exponential(...), Weibull(...) or Gamma(...)"),
    "spatial": (SpatialKernel | None, "a SpatialKernel, such as Gaussian(...) or PowerLaw(...)"),
    "background": (Background, "KernelDensity(...) or Uniform()"),
    "magnitudes": (GutenbergRichter | None, "GutenbergRichter(...)"),
    "orphans": (Orphans | None, "that of a fitted model, or None"),
    "rate": (VaryingRate | None, "that of a fitted model, or None"),
    "covariates": (Covariates | None, "that of a fitted model, or None"),
    "activity": (Activity | None, "Activity(...) or None"),
    "ruptures": (Ruptures | None, "Ruptures(...) or None"),
    "incompleteness": (ShortTermIncompleteness | None, "ShortTermIncompleteness(...)"),
}


@dataclass(frozen=True)
class Model:
    """A RETAS model: a renewal law, a background, triggering terms and a law of magnitudes.

    Parameters
    ----------
    renewal : Renewal
        The law of the gaps between main-shocks.
    triggering : Decay, Term, or a list of them
        The rate of aftershocks, such as `Omori`. The terms of a list add up; one of them at most
        is a `Decay`.
    spatial : SpatialKernel, optional
        Where aftershocks fall, unless their term says so itself. With no kernel at all, the
        model is of times alone.
    background : Uniform or KernelDensity
        Where main-shocks fall.
    magnitudes : GutenbergRichter, optional
        Needed to simulate, and for incompleteness.
    region : Region, optional
        Where its rate of main-shocks holds, and it simulates. A catalog of another is refused.
    projection : Projection, optional
        The map of a fitted model. A catalog on another map is refused.
    ruptures : Ruptures, optional
        One more term, which shares the `Decay`.
    incompleteness : ShortTermIncompleteness, optional
        Which events a network misses after large ones.
    orphans : Orphans, optional
        From a fit with a history of mc: how aftershocks of unrecorded events raise the
        main-shock rate. It acts only on such a catalog.
    rate : VaryingRate, optional
        From a fit with `background_rate` or `driver`: how the rate of main-shocks varies.
    activity : Activity, optional
        A factor on all terms that follows recent events. They must be built in.
    covariates : Covariates, optional
        From a fit with `productivity`: how that depends on other columns of the catalog.
    fitted : Fitted, optional
        From a fit: the days that it has seen, and how its magnitudes were rounded.

    Examples
    --------
    >>> etas = rg.Model(rg.Exponential(2.0), rg.Omori(0.02, 1.0, 0.01, 1.2), rg.Gaussian(3, 3))
    >>> list(etas.params)
    ['scale', 'K', 'delta', 'c', 'p', 'sigma_x', 'sigma_y']
    """

    renewal: Renewal
    triggering: Any
    spatial: SpatialKernel | None = None
    background: Background = field(default_factory=Uniform)
    magnitudes: GutenbergRichter | None = None
    region: Region | None = None
    projection: Projection | None = None
    ruptures: Ruptures | None = None
    incompleteness: ShortTermIncompleteness | None = None
    orphans: Orphans | None = None
    rate: VaryingRate | None = None
    activity: Activity | None = None
    covariates: Covariates | None = None
    fitted: Fitted | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.background is None:
            object.__setattr__(self, "background", Uniform())
        if isinstance(self.triggering, list):
            object.__setattr__(self, "triggering", tuple(self.triggering))
        for name, (kind, example) in _SLOTS.items():
            if not isinstance(part := getattr(self, name), kind) or isinstance(part, Term):
                raise InputError(f"A model's {name} must be {example}, not {part!r}.")
        if not (self._rates and all(isinstance(part, Decay | Term) for part in self._rates)):
            raise InputError(
                "A model's triggering must be a Decay such as Omori(...), a Term, or a list of "
                f"them, not {self.triggering!r}."
            )
        if self.incompleteness:
            self.require_magnitudes()
            if self.activity and self.activity.blind_days:
                raise InputError(BLIND_AND_INCOMPLETE)
        if len(self._rates) > 1 or not all(is_built_in(type(part)) for part in self.parts):
            _require_coherent(self)

    @property
    def _rates(self) -> Sequence[Any]:
        return self.triggering if isinstance(self.triggering, tuple) else (self.triggering,)

    @property
    def parts(self) -> list[Part]:
        """Those that have parameters."""
        parts = self.renewal, *self._rates, self.spatial, self.ruptures, self.activity
        return [part for part in parts if part]

    @property
    def decay(self) -> Decay | None:
        """The `Decay` of `triggering`, if it has one."""
        return next((part for part in self._rates if isinstance(part, Decay)), None)

    @property
    def kernel(self) -> SpatialKernel:
        """The spatial kernel, or the flat one of a time-only model."""
        return self.spatial or NO_PLACES

    @cached_property
    def terms(self) -> tuple[Aftershocks, ...]:
        """Each with its kernel. That of the decay law comes first, and the ruptures last."""
        rates = sorted(self._rates, key=lambda part: part is not self.decay)
        terms = [
            aftershocks_of(part, self.kernel, self.covariates or NO_COVARIATES) for part in rates
        ]
        if self.ruptures and self.decay:
            terms.append(RuptureAftershocks.of(self.ruptures, terms[0]))
        return tuple(terms)

    @property
    def has_places(self) -> bool:
        """False for a model of times alone."""
        return self.terms[0].has_places

    @property
    def fused(self) -> bool:
        """Whether the back ends have kernels for every part."""
        return all(part.FUSED for part in self.parts)

    @property
    def params(self) -> dict[str, float]:
        """The values of the parameters by name, without those of the magnitudes."""
        return dict(self._values)

    @cached_property
    def _values(self) -> dict[str, float]:
        owners: list[Any] = [self.renewal, *self.terms, self.activity]
        return {name: value for own in owners if own for name, value in own.params.items()}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        of_activity = self.activity.PARAMETERS if self.activity else ()
        return (*self.renewal.PARAMETERS, *self.trigger_parameters, *of_activity)

    @cached_property
    def trigger_parameters(self) -> tuple[Parameter, ...]:
        return tuple({p.name: p for term in self.terms for p in term.parameters}.values())

    @property
    def trigger_names(self) -> list[str]:
        return [p.name for p in self.trigger_parameters]

    @property
    def plane_region(self) -> Region | None:
        if self.region is None or self.projection is None:
            return self.region
        return self.projection.project(self.region)

    def bounded(self, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        """`parameters`, with the bounds that rounded locations over this extent set on lengths."""
        named = {p.name: p for term in self.terms for p in term.bounded(resolution, extent)}
        return tuple(named.get(parameter.name, parameter) for parameter in self.parameters)

    def updated(self, values: dict[str, float]) -> "Model":
        """A copy with other values of some parameters.

        Parameters
        ----------
        values : dict
            By name, as in `params`.
        """
        rates = tuple(part.updated(values) for part in self._rates)
        return replace(
            self,
            renewal=self.renewal.updated(values),
            triggering=rates if isinstance(self.triggering, tuple) else rates[0],
            spatial=self.spatial and self.spatial.updated(values),
            ruptures=self.ruptures and self.ruptures.updated(values),
            activity=self.activity and self.activity.updated(values),
            covariates=self.covariates and self.covariates.updated(values),
        )

    def branching_ratio(self, days: float = math.inf) -> float:
        """The mean number of direct aftershocks of an event, on the whole plane, where any
        `activity` is 1.

        Parameters
        ----------
        days : float
            Within how long of their parent they count.
        """
        ratio = sum(term.branching_ratio(self.require_magnitudes(), days) for term in self.terms)
        return ratio * self.terms[0].covariates.mean_factor

    @property
    def mean_productivity(self) -> float:
        """The mean over magnitudes of what multiplies the decay law."""
        terms = (term for term in self.terms if isinstance(term, DecayingAftershocks))
        total = sum(term.mean_productivity(self.require_magnitudes()) for term in terms)
        return total * self.terms[0].covariates.mean_factor

    @property
    def steepest_growth(self) -> str:
        """In words, what makes the branching ratio infinite if that is."""
        return max(
            self.terms[::-1], key=lambda t: t.branching_ratio(self.require_magnitudes(), 1.0)
        ).growth

    def report(self, catalog: Catalog) -> list[str]:
        """The parts' own lines of a fit's report."""
        lines = [line for term in self.terms for line in term.report(catalog)]
        lines += [
            line
            for part in (self.covariates, self.activity, self.magnitudes, self.orphans, self.rate)
            if part
            for line in part.report()
        ]
        unscored = catalog.n_below_completeness
        return lines + (self.incompleteness.report(unscored) if self.incompleteness else [])

    def observed(self, catalog: Catalog) -> Catalog:
        """The catalog, scoring those events that this model takes as recorded."""
        return catalog.with_incompleteness(self.incompleteness.G if self.incompleteness else None)

    def require_magnitudes(self) -> GutenbergRichter:
        if self.magnitudes is None:
            raise InputError("This needs a magnitude law: give magnitudes=GutenbergRichter(b, mc).")
        return self.magnitudes


def _require_coherent(model: Model) -> None:
    """What can only go wrong with parts of one's own."""
    names = Counter(p.name for part in model.parts for p in part.PARAMETERS)
    taken = ["b", "b_large", *["A"] * bool(model.decay), *["G"] * bool(model.incompleteness)]
    taken += [*SETTINGS * bool(model.ruptures), *(model.covariates or NO_COVARIATES).params]
    for name in (name for name, count in names.items() if count > 1 or name in taken):
        raise InputError(f"Two things in this model are called {name}: rename your parameter.")
    if model.decay and not model.decay.params.keys() >= set(PRODUCTIVITY):
        raise InputError(f"Start the PARAMETERS of {model.decay.NAME} with *Decay.PARAMETERS.")
    if model.ruptures and not model.decay:
        raise InputError("Ruptures share a model's decay law: add one, such as Omori(...).")
    if model.activity and not (len(model._rates) == 1 and model.terms[0].fused):
        raise InputError(
            "Activity needs the built-in decay laws and kernels, for it is simulated event by "
            "event: leave out either it or your own triggering parts."
        )
    if len({term.has_places for term in model.terms}) > 1:
        raise InputError("Only some terms say where their aftershocks fall: give spatial= too.")
    if model.spatial and not any(term.kernel is model.spatial for term in model.terms):
        raise InputError("Every term has a log_density of its own: leave out spatial.")


def require_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, such as fit.model, not a {type(model).__name__}.")
    for name in ("background", "magnitudes", "ruptures", "incompleteness", "orphans", "activity"):
        kind = type(getattr(model, name))
        ours = next(filter(is_built_in, kind.__mro__), kind)
        if changed := sorted(overridden(kind, ours)):
            raise InputError(
                f"{kind.__name__} changes {changed[0]} of {ours.__name__}, whose formulas are "
                "built in: only a Decay, SpatialKernel, Renewal or Term can be your own."
            )
    return model


def require_compatible(model: Model, catalog: Catalog) -> None:
    """Refuse a catalog in which the model's numbers would mean something else."""
    require_model(model)
    require_catalog(catalog)
    if model.magnitudes and abs(model.magnitudes.mc - catalog.mc) > 1e-9:
        raise InputError(
            f"The model has mc = {model.magnitudes.mc:g} but the catalog has mc = {catalog.mc:g}: "
            "select the catalog with the model's mc."
        )
    if any(term.overflows(float(catalog.m.max() - catalog.mc)) for term in model.terms):
        raise InputError(
            "The triggering terms would overflow on this catalog: use a smaller delta, gamma or p."
        )
    if model.covariates:
        model.covariates.require_usable(catalog)
    own = model.fitted.threshold if model.fitted else None
    if own is not None and (other := threshold_of(catalog)) is not None and abs(own - other) > 0.02:
        raise InputError(
            f"Before rounding, the model counts magnitudes from {own:g} and the catalog from "
            f"{other:g}, so their rates differ: select both with the same delta_m."
        )
    if model.has_places:
        _require_same_map(model, catalog)
    _require_same_region(model, catalog)


def _require_same_region(model: Model, catalog: Catalog) -> None:
    region, on_plane = model.region, model.plane_region
    if region is None or on_plane is None or NO_MAIN_SHOCKS / 2 < model.renewal.mean < math.inf:
        return
    if model.has_places and catalog.region is None:
        same = bool(on_plane.contains(*catalog.places).all())
    elif model.has_places:
        same = region == catalog.region or is_same_area(on_plane, catalog.plane_region)
    else:
        same = holds_most_events(region if catalog.projection else on_plane, catalog)
    if not same:
        raise InputError(
            f"The model's rate of main-shocks is that of the {region}, but the catalog is of "
            f"{catalog.region or 'the whole plane'}: select it with the model's region, as "
            "reselect does, or fit it with the earlier fit as background, which rescales the rate."
        )


def _require_same_map(model: Model, catalog: Catalog) -> None:
    _ = catalog.places
    maps = {"model": model.projection}
    if isinstance(model.background, KernelDensity):
        maps["background"] = model.background.projection
    for owner, projection in maps.items():
        if projection and catalog.projection and projection != catalog.projection:
            raise InputError(
                f"The {owner}'s map ({projection}) is not the catalog's ({catalog.projection}): "
                "select both with the same region and units."
            )
    if isinstance(model.background, Uniform) and catalog.region is None:
        raise InputError("A uniform background needs a bounded region: give the catalog one.")
