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
from retas_gpu.model.activity import STEADY, Activity
from retas_gpu.model.aftershocks import Aftershocks, DecayingAftershocks, aftershocks_of
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.background_rate import BackgroundRate, RateFactors
from retas_gpu.model.covariates import NO_COVARIATES, Covariates
from retas_gpu.model.decay import PRODUCTIVITY, Decay
from retas_gpu.model.gap_laws import NO_MAIN_SHOCKS
from retas_gpu.model.incompleteness import BlindTime, MissedEvents, Orphans, ShortTermIncompleteness
from retas_gpu.model.kernels import NO_PLACES
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.parent import LOCATION, NO_COLUMNS, EventSample, ParentColumns, days_ahead
from retas_gpu.model.part import Pair, Parameter, Part, is_built_in, overridden
from retas_gpu.model.productivity import Productivity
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
    "magnitudes": (MagnitudeLaw | None, "a MagnitudeLaw, such as GutenbergRichter(...)"),
    "orphans": (Orphans | None, "that of a fitted model, or None"),
    "rate": (VaryingRate | None, "that of a fitted model, or None"),
    "covariates": (Covariates | None, "that of a fitted model, or None"),
    "activity": (Activity | None, "Activity(...) or None"),
    "ruptures": (Ruptures | None, "Ruptures(...) or None"),
    "incompleteness": (ShortTermIncompleteness | None, "ShortTermIncompleteness(...)"),
    "blind_time": (BlindTime | None, "that of a fitted model, or None"),
}
# The slots whose parts have parameters of the ground process, in the order of those.
_FITTED = ("renewal", "triggering", "spatial", "ruptures", "covariates", "factors", "activity")
_SETTLED = ("magnitudes", "orphans", "rate", "blind_time", "incompleteness")
_KINDS = {
    BackgroundRate: "factor on the background rate",
    Productivity: "factor on productivity",
    MagnitudeLaw: "magnitudes",
    object: "further part",
}
_ALL_RECORDED = MissedEvents()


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
    magnitudes : MagnitudeLaw, optional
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
        A factor on all terms that follows recent events.
    covariates : Covariates, optional
        From a fit with `productivity`: how that depends on other columns of the catalog.
    fitted : Fitted, optional
        From a fit: the days that it has seen, and how its magnitudes were rounded.
    factors : list of BackgroundRate and Productivity, optional
        Factors of your own on the rate of background events, and on each event's aftershocks.
    blind_time : BlindTime, optional
        From a fit with `blind_time` and no activity, which otherwise holds it.
    sample : EventSample, optional
        From a fit whose formulas read the parent: the events that simulated ones take columns from.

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
    magnitudes: MagnitudeLaw | None = None
    region: Region | None = None
    projection: Projection | None = None
    ruptures: Ruptures | None = None
    incompleteness: ShortTermIncompleteness | None = None
    orphans: Orphans | None = None
    rate: VaryingRate | None = None
    activity: Activity | None = None
    covariates: Covariates | None = None
    fitted: Fitted | None = field(default=None, compare=False, repr=False)

    factors: Sequence[BackgroundRate | Productivity] = ()
    blind_time: BlindTime | None = None
    sample: EventSample | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.background is None:
            object.__setattr__(self, "background", Uniform())
        if isinstance(self.triggering, list):
            object.__setattr__(self, "triggering", tuple(self.triggering))
        if self.factors != ():
            object.__setattr__(self, "factors", _checked_factors(self.factors))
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
        own = self.magnitudes and not self.magnitudes.FUSED
        if (
            own
            or len(self._rates) > 1
            or not all(type(part).FUSED and is_built_in(type(part)) for part in self.parts)
        ):
            _require_coherent(self)

    @property
    def _rates(self) -> Sequence[Any]:
        return self.triggering if isinstance(self.triggering, tuple) else (self.triggering,)

    @property
    def parts(self) -> list[Part]:
        """Those that have parameters."""
        return self._in(_FITTED)

    def _in(self, slots: Sequence[str]) -> list[Any]:
        found: list[Any] = []
        for slot in slots:
            if own := getattr(self, slot):
                found += own if isinstance(own, tuple) else [own]
        return found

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
        productivity = self._in(("covariates", "factors"))
        shared = {
            "productivity": tuple(part for part in productivity if isinstance(part, Productivity)),
            "columns": self._columns,
        }
        terms = [aftershocks_of(part, self.kernel, **shared) for part in rates]
        if self.ruptures and self.decay:
            terms.append(RuptureAftershocks.of(self.ruptures, terms[0]))
        return tuple(terms)

    @cached_property
    def _columns(self) -> ParentColumns:
        if self.fused and not self.covariates:
            return NO_COLUMNS
        names = tuple(dict.fromkeys(name for part in self.parts for name in part._reads))
        sample, fill = self.sample, dict(self.sample.means if self.sample else {})
        if covariates := self.covariates:
            fill |= zip(covariates.columns, covariates.means, strict=True)
            if not (sample and sample.values.keys() >= set(covariates.columns)):
                sample = EventSample(dict(zip(covariates.columns, covariates.sample, strict=True)))
        return ParentColumns(
            names,
            tuple((name, fill[name]) for name in names if name in fill and name != "t"),
            self.fitted.origin_us if self.fitted and "t" in names else None,
            self.magnitudes.mc if self.magnitudes else 0.0,
            self.projection,
            sample,
        )

    def _with_sample(self, catalog: Catalog, anew: bool = False) -> "Model":
        """With this catalog's events as its sample, if it needs one and has none."""
        columns = self._columns
        known = columns.sample and columns.sample.values.keys() >= set(columns.of_catalog)
        if not columns.names or (known and not anew):
            return self
        own = self.covariates or NO_COVARIATES
        fill = dict(zip(own.columns, own.means, strict=True))
        return replace(
            self, sample=EventSample.of(catalog, columns.of_catalog, self.has_places, fill)
        )

    @cached_property
    def _rate_parts(self) -> tuple[BackgroundRate, ...]:
        return tuple(part for part in self.factors if isinstance(part, BackgroundRate))

    def _rate_factors(self, catalog: Catalog) -> RateFactors:
        """On this catalog's clock."""
        return RateFactors(self._rate_parts, self._days_ahead(catalog))

    def _days_ahead(self, catalog: Catalog) -> float:
        """The day of the formulas on which a catalog has its origin."""
        return days_ahead(catalog, self.fitted.origin_us if self.fitted else None)

    @cached_property
    def _modulation(self) -> Activity | None:
        """Activity and the blind time as one factor on the rate of aftershocks, if there is one."""
        if not (blind := self.blind_time):
            return self.activity
        return replace(self.activity or STEADY, blind_days=blind.days, blind_share=blind.share)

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
        owners: list[Any] = [self.renewal, *self.terms, self.activity, *self._rate_parts]
        return {name: value for own in owners if own for name, value in own.params.items()}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        others = (p for part in (self.activity, *self._rate_parts) if part for p in part.PARAMETERS)
        return (*self.renewal.PARAMETERS, *self.trigger_parameters, *others)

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
        changed: dict[str, Any] = {
            slot: tuple(part.updated(values) for part in own)
            if isinstance(own, tuple)
            else own.updated(values)
            for slot in _FITTED
            if (own := getattr(self, slot))
        }
        return replace(self, **changed)

    def branching_ratio(self, days: float = math.inf) -> float:
        """The mean number of direct aftershocks of an event, on the whole plane, where any
        `activity` is 1.

        Parameters
        ----------
        days : float
            Within how long of their parent they count.
        """
        return sum(term.branching_ratio(self.require_magnitudes(), days) for term in self.terms)

    @property
    def mean_productivity(self) -> float:
        """The mean over magnitudes of what multiplies the decay law."""
        terms = (term for term in self.terms if isinstance(term, DecayingAftershocks))
        return sum(term.mean_productivity(self.require_magnitudes()) for term in terms)

    @property
    def steepest_growth(self) -> str:
        """In words, what makes the branching ratio infinite if that is."""
        return max(
            self.terms[::-1], key=lambda t: t.branching_ratio(self.require_magnitudes(), 1.0)
        ).growth

    def report(self, catalog: Catalog) -> list[str]:
        """The parts' own lines of a fit's report."""
        lines = [line for term in self.terms for line in term.report(catalog)]
        for part in self._in(("covariates", "factors", "activity", *_SETTLED)):
            if isinstance(part, ShortTermIncompleteness):
                lines += part.report(catalog.n_below_completeness)
            elif is_built_in(type(part)) or isinstance(part, GutenbergRichter | Activity):
                lines += part.report()
            else:
                kind = next(text for kind, text in _KINDS.items() if isinstance(part, kind))
                lines.append(f"{kind}: {part.NAME}")
        return lines

    def observed(self, catalog: Catalog) -> Catalog:
        """The catalog, scoring those events that this model takes as recorded."""
        return (self.incompleteness or _ALL_RECORDED)._observed(catalog)

    def require_magnitudes(self) -> MagnitudeLaw:
        if self.magnitudes is None:
            raise InputError("This needs a magnitude law: give magnitudes=GutenbergRichter(b, mc).")
        return self.magnitudes


def _checked_factors(factors: Any) -> tuple[Any, ...]:
    listed = tuple(factors) if isinstance(factors, list | tuple) else (factors,) * bool(factors)
    for part in listed:
        if not isinstance(part, BackgroundRate | Productivity) or part.FUSED:
            raise InputError(
                "A model's factors must be a list of your own BackgroundRate and Productivity "
                f"parts, with values, not {part!r}."
            )
    return listed


def _require_coherent(model: Model) -> None:
    """What can only go wrong with parts of one's own."""
    names = Counter(p.name for part in model.parts for p in part.PARAMETERS)
    usual = model.magnitudes is None or model.magnitudes.FUSED
    names.update(("b", "b_large") if usual else model.require_magnitudes().params.keys())
    taken = [*["A"] * bool(model.decay), *["G"] * bool(model.incompleteness)]
    taken += [*SETTINGS * bool(model.ruptures), *(model.rate.params if model.rate else ())]
    for name in (name for name, count in names.items() if count > 1 or name in taken):
        raise InputError(f"Two things in this model are called {name}: rename your parameter.")
    if model.decay and not model.decay.params.keys() >= set(PRODUCTIVITY):
        raise InputError(f"Start the PARAMETERS of {model.decay.NAME} with *Decay.PARAMETERS.")
    if model.ruptures and not model.decay:
        raise InputError("Ruptures share a model's decay law: add one, such as Omori(...).")
    if not model.has_places and any(name in LOCATION for name in model._columns.names):
        raise InputError(
            "A formula reads its parent's location, so the model needs a spatial kernel."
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
        changed = sorted(overridden(kind, ours) - {"log_survival", *MagnitudeLaw.SHORTCUTS})
        if changed and ours is not MagnitudeLaw:
            raise InputError(
                f"{kind.__name__} changes {changed[0]} of {ours.__name__}, whose formulas are "
                "built in: docs/extending.md lists the kinds of part that can be your own."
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
        model.covariates.require_usable(model._columns.of(catalog))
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
