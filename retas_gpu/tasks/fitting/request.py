"""The options of a fit, checked and resolved to objects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.catalog.series import in_days
from retas_gpu.errors import InputError, require_choice, require_number
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE, checked_tolerance
from retas_gpu.model import varying_rate
from retas_gpu.model.driver import Driver
from retas_gpu.model.gap_laws import RENEWALS, Exponential
from retas_gpu.model.magnitudes import MAGNITUDE_LAWS, estimate_b, with_large_b
from retas_gpu.model.model import Model, require_compatible, require_model
from retas_gpu.model.omori import Omori
from retas_gpu.model.part import Parameter
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.ruptures import SETTINGS
from retas_gpu.model.varying_rate import FLOOR, LAG, ROUGHNESS, SCATTER
from retas_gpu.tasks.fitting import backgrounds
from retas_gpu.tasks.fitting.incompleteness import choose_incompleteness
from retas_gpu.tasks.fitting.magnitudes import Magnitudes
from retas_gpu.tasks.fitting.priors import Priors, b_value, checked_priors
from retas_gpu.tasks.fitting.ruptures import generic_law, with_settings
from retas_gpu.tasks.fitting.template import Default, with_parts

FEWEST_EVENTS = 10
_SWITCHES = ("ruptures", "incompleteness", "sequence_productivity", "taper")
_PLACEHOLDER = Model(Exponential(1.0), Omori(1.0, 1.0, 0.01, 1.1))
RATES = ("steady", "varying")
PRECISIONS = ("auto", "float64", "mixed")
PRESETS: dict[str, dict[str, Any]] = {
    "forecast": {
        "spatial": "power-law",
        "background": "declustered",
        "ruptures": True,
        "incompleteness": True,
        "sequence_productivity": True,
    }
}
PRESETS["forecast-varying"] = PRESETS["forecast"] | {"background_rate": "varying"}


GAMMA, _GAUSSIAN, _KDE = Default("gamma"), Default("gaussian"), Default("kde")


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` that say what to fit, and how accurately."""

    spatial: str | None = _GAUSSIAN
    background: Any = _KDE
    preset: str | None = None
    ruptures: bool | None = None
    incompleteness: bool | None = None
    sequence_productivity: bool | None = None
    fixed: Mapping[str, float] | None = None
    initial: Mapping[str, float] | None = None
    precision: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    min_bandwidth: float | None = None
    taper: bool | None = None
    model: Model | None = None
    priors: Priors | None = None
    shape_check: bool = True
    background_rate: str | None = None
    driver: Any = None
    activity: bool | None = None
    productivity: Any = None
    blind_time: bool = False
    magnitudes: str | None = None

    def resolved(self) -> "Options":
        """With the preset's value, or else the default, for whatever was not given."""
        require_choice("preset", self.preset, [*PRESETS, None])
        require_choice("shape_check", self.shape_check, [True, False])
        require_choice("blind_time", self.blind_time, [True, False])
        require_choice("activity", self.activity, [True, False, None])
        require_choice("background_rate", self.background_rate, [*RATES, None])
        require_choice("magnitudes", self.magnitudes, [*MAGNITUDE_LAWS, None])
        values: dict[str, Any] = {"spatial": str(_GAUSSIAN), "background": str(_KDE)}
        values |= dict.fromkeys(_SWITCHES, False)
        if self.model is not None:
            values = _as_options(require_model(self.model))
        preset = PRESETS.get(self.preset or "", {})
        values |= preset | ({"spatial": self.spatial} if self.model else {})
        chosen: dict[str, Any] = {
            name: values[name]
            for name in ("spatial", "background")
            if isinstance(getattr(self, name), Default)
        }
        for name in _SWITCHES:
            require_choice(name, getattr(self, name), [True, False, None])
            if getattr(self, name) is None:
                chosen[name] = values.get(name)
        chosen["background_rate"] = self.background_rate or values.get("background_rate")
        options = replace(self, **chosen)
        if self.sequence_productivity and not options.ruptures:
            raise InputError(
                "sequence_productivity scales each rupture's aftershocks: add ruptures=True "
                "(--ruptures)."
            )
        return options


def _as_options(model: Model) -> dict[str, Any]:
    """What a model says of the options that were not given."""
    varies = model.rate and model.rate.table[:2].any()
    return {
        "background": model.background,
        "ruptures": bool(model.ruptures),
        "incompleteness": bool(model.incompleteness),
        "background_rate": "varying" if varies else None,
    }


@dataclass(frozen=True)
class Request:
    """`template` has the parts to be fitted, each of `laws` taking its turn. `catalog` scores the
    events that it does."""

    catalog: Catalog
    laws: Sequence[Renewal]
    template: Model
    background_name: str
    fixed: dict[str, float]
    initial: dict[str, float]
    priors: dict[str, Any]
    options: Options
    notes: list[str]
    driver: Driver | None = None

    @property
    def varies(self) -> bool:
        return self.options.background_rate == "varying" or self.driver is not None

    @property
    def alternates(self) -> bool:
        """Whether the background is refitted in turn with the parameters."""
        return self.background_name == "declustered"

    @classmethod
    def checked(cls, catalog: Catalog, renewals: Sequence[str], options: Options) -> "Request":
        options = replace(options.resolved(), tolerance=checked_tolerance(options.tolerance))
        require_choice("precision", options.precision, PRECISIONS)
        own, laws = options.model, _laws(renewals, options.model)
        catalog = _with_enough_events(require_catalog(catalog).with_incompleteness(None))
        template = with_parts(own or _PLACEHOLDER, laws[0], catalog, options)
        background = backgrounds.chosen(
            catalog, template.has_places, options.background, options.min_bandwidth
        )
        if background.scale is not None:
            named = [
                law
                for law, name in zip(laws, renewals, strict=True)
                if own or not isinstance(name, Default)
            ]
            if not all(law.memoryless for law in named):
                raise InputError(
                    "This background sets the rate of main-shocks, so there is no renewal law to "
                    "fit: leave out renewal, or give the model an Exponential law."
                )
            laws = named[:1] or [Exponential(1.0)]
        template = replace(
            template, background=background.density, orphans=None, rate=None, fitted=None
        )
        require_compatible(replace(template, region=None), catalog)
        template = replace(template, region=catalog.region, projection=catalog.projection)
        driver = _driver(catalog, options)
        of_rate = [ROUGHNESS, SCATTER] * (options.background_rate == "varying") + [
            LAG,
            FLOOR,
        ] * bool(driver)
        fixed = _fixed(options, template, laws, of_rate)
        if of_rate and (
            background.scale
            or not all(math.isfinite(law.std) and law._level for law in laws)
            or any(law._level and law._level.name in fixed for law in laws)
        ):
            raise InputError(
                "A varying rate needs a renewal law with a free `scale` and a finite spread: do "
                "not fix scale or give a background that sets the rate, or else give "
                'background_rate="steady".'
            )
        if background.scale is not None:
            fixed = {"scale": background.scale} | fixed
        kept = {k: v for k, v in template.params.items() if own and k in own.params}
        initial = kept | _initial(options, template, fixed)
        names = [*dict.fromkeys(p.name for p in _parameters(template, laws))]
        priors = checked_priors(options.priors, names, fixed)

        notes, incompleteness = [], None
        if options.incompleteness:
            G = fixed.get("G", template.incompleteness.G if template.incompleteness else None)
            incompleteness, note = choose_incompleteness(catalog, G)
            catalog = _with_enough_events(catalog.with_incompleteness(incompleteness.G))
            notes.append(note)
        magnitudes, fixed, more = _magnitudes(catalog, template, fixed, priors, initial)
        if ruptures := template.ruptures:
            varied, beta = bool(options.sequence_productivity), magnitudes._b_value * LN10
            generic = generic_law(catalog, beta, template.has_places, varied)
            if own and own.ruptures:
                k = ruptures.k if options.sequence_productivity is None else ruptures.k or generic.k
                k = None if options.sequence_productivity is False else k
                ruptures = with_settings(replace(ruptures.updated(generic.params), k=k), fixed)
                fixed = {"margin": ruptures.margin or 0.0} | fixed
            else:
                ruptures = with_settings(generic, fixed)
                if "b" not in fixed and magnitudes.FUSED and not magnitudes.m_large:
                    # With ruptures a forecast turns on large events' rate, but small ones set b.
                    magnitudes = with_large_b(magnitudes, catalog)
        template = replace(
            template, magnitudes=magnitudes, incompleteness=incompleteness, ruptures=ruptures
        )._with_sample(catalog, anew=True)
        return cls(
            catalog,
            laws,
            template,
            background.name,
            fixed,
            initial,
            priors,
            options,
            notes + more,
            driver,
        )


def _driver(catalog: Catalog, options: Options) -> Driver | None:
    rate = options.model.rate if options.model else None
    if options.driver is not None:
        driver = Driver(*(tuple(a.tolist()) for a in in_days(options.driver, catalog)))
    elif rate and (response := rate.on(catalog).response) and options.background_rate != "steady":
        driver = response.driver
    else:
        return None
    driver.require_covers(catalog.start, catalog.end)
    if not driver.means(np.array([catalog.start, catalog.end]))[0]:
        raise InputError(
            "The driver is 0 all through the window: check that its times are dates, or days since "
            "the catalog's origin."
        )
    return driver


def _laws(renewals: Sequence[str], model: Model | None) -> list[Renewal]:
    if model and all(isinstance(name, Default) for name in renewals):
        return [model.renewal]
    for name in renewals:
        require_choice("renewal", str(name) if isinstance(name, Default) else name, RENEWALS)
    return [RENEWALS[name].like_exponential(1.0) for name in renewals]


def _magnitudes(
    catalog: Catalog,
    template: Model,
    fixed: dict[str, float],
    priors: dict[str, Any],
    initial: dict[str, float],
) -> tuple[Any, dict[str, float], list[str]]:
    """The fitted law, `fixed` with whatever the magnitudes leave open, and any note on that."""
    law: Any = replace(template.require_magnitudes(), delta_m=catalog.delta_m)
    notes = []
    if law.m_max and catalog.m.max() > law.m_max + MAGNITUDE_TOLERANCE:
        raise InputError(
            f"The catalog has an M {catalog.m.max():g}, above the model's m_max: raise that."
        )
    if np.ptp(catalog.m) == 0 and catalog.m[0] <= catalog.mc + MAGNITUDE_TOLERANCE:
        if "delta" in template.params.keys() - fixed.keys():
            raise InputError(
                f"Every magnitude equals mc = {catalog.mc:g}, so there is no b-value and no "
                "delta: lower mc, or hold delta with fixed={'delta': 0} (--fixed delta=0)."
            )
        # Nothing depends on these then, and simulated magnitudes stay at mc.
        fixed = {"b": 1.0} | dict.fromkeys(template.params.keys() & {"gamma"}, 0.0) | fixed
        law = replace(law, m_max=catalog.mc + MAGNITUDE_TOLERANCE / 10)
        notes.append("every magnitude equals mc, so b has no meaning")
    if not law.FUSED:
        return Magnitudes(law.updated(initial), catalog, fixed, priors).estimate(), fixed, notes
    b_large = law.m_large and estimate_b(catalog, law.m_large)[0]
    b = fixed.get("b") or b_value(catalog, priors.get("b")).b
    return replace(law, b=b, b_large=b_large), fixed, notes


def _with_enough_events(catalog: Catalog) -> Catalog:
    if len(catalog) < FEWEST_EVENTS:
        unscored = catalog.n_below_completeness
        besides = f" ({unscored} more are below the completeness of their time)" if unscored else ""
        raise InputError(
            f"Too few events: {len(catalog)} are scored{besides} and a fit needs at least "
            f"{FEWEST_EVENTS}, so lower mc or widen the region or window."
        )
    return catalog


def _initial(options: Options, template: Model, fixed: dict[str, float]) -> dict[str, float]:
    """A fit's own params, with any law, are a valid start."""
    laws = _laws(list(RENEWALS), None) if template.renewal.FUSED else []
    initial = _values(
        "initial", options.initial, template, laws, ["b", "b_large", "A", *varying_rate.SETTINGS]
    )
    if template.decay and "A" in initial and "K" not in initial:
        unit = template.decay.updated(initial | fixed | {"K": 1.0})
        if not math.isfinite(unit.A):
            raise InputError("A exists only for p > 1, or with a taper: give K in its place.")
        initial["K"] = initial["A"] / unit.A
    return initial


def _fixed(
    options: Options, template: Model, laws: Sequence[Renewal], of_rate: list[str]
) -> dict[str, float]:
    settings = [
        *["G"] * bool(options.incompleteness),
        *SETTINGS * bool(template.ruptures),
        *of_rate,
    ]
    fixed = _values("fixed", options.fixed, template, laws, settings)
    for parameter in _parameters(template, laws):
        if not parameter.lower <= fixed.get(parameter.name, parameter.lower) <= parameter.upper:
            raise InputError(
                f"A fixed {parameter.name} must be from {parameter.lower:g} to "
                f"{parameter.upper:g}, not {fixed[parameter.name]:g}."
            )
    return fixed


def _parameters(template: Model, laws: Sequence[Renewal]) -> list[Parameter]:
    return [
        *(p for law in laws for p in law.PARAMETERS),
        *template.parameters,
        *template.require_magnitudes().PARAMETERS,
    ]


def _values(
    option: str,
    given: Mapping[str, float] | None,
    template: Model,
    laws: Sequence[Renewal],
    others: list[str],
) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{option} must map names to values, like {{'p': 1.0}}.")
    floors = {p.name: p.floor for p in _parameters(template, laws)}
    floors |= {name: None if name in ("m_r", "margin") else 0.0 for name in others}
    for name in (given or {}).keys() - floors.keys():
        raise InputError(
            f"{option} names '{name}', which this model lacks: use {', '.join(floors)}."
        )
    # These two may be 0.
    floors |= {name: -1e-300 for name in (ROUGHNESS, SCATTER) if name in floors}
    return {
        name: require_number(name, value, floors[name]) for name, value in (given or {}).items()
    }
