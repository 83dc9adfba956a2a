"""The options of a fit, checked and resolved to objects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.errors import InputError, require_choice, require_number
from retas_gpu.likelihood.summation import DEFAULT_TOLERANCE, checked_tolerance
from retas_gpu.model.magnitudes import GutenbergRichter, estimate_b, with_large_b
from retas_gpu.model.model import Model, require_compatible
from retas_gpu.model.omori import Omori, TaperedOmori
from retas_gpu.model.part import Parameter
from retas_gpu.model.renewal import RENEWALS, Exponential
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.model.spatial import SPATIALS
from retas_gpu.tasks.fitting import backgrounds
from retas_gpu.tasks.fitting.incompleteness import choose_incompleteness
from retas_gpu.tasks.fitting.ruptures import SETTINGS, generic_law

FEWEST_EVENTS = 10
# A taper starts at this share of the catalog's length, where the likelihood still feels it.
_FIRST_TAU_SHARE = 0.5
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


class Default(str):
    """An option that was not given, so that a preset may set it."""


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

    def resolved(self) -> "Options":
        """With the preset's value, or else the default, for whatever was not given."""
        require_choice("preset", self.preset, [*PRESETS, None])
        values = {"spatial": str(_GAUSSIAN), "background": str(_KDE)} | PRESETS.get(
            self.preset or "", {}
        )
        chosen: dict[str, Any] = {
            name: values[name]
            for name in ("spatial", "background")
            if isinstance(getattr(self, name), Default)
        }
        for name in ("ruptures", "incompleteness", "sequence_productivity", "taper"):
            require_choice(name, getattr(self, name), [True, False, None])
            if getattr(self, name) is None:
                chosen[name] = values.get(name, False)
        options = replace(self, **chosen)
        if self.sequence_productivity and not options.ruptures:
            raise InputError(
                "sequence_productivity scales each rupture's aftershocks: add ruptures=True "
                "(--ruptures)."
            )
        return options


@dataclass(frozen=True)
class Request:
    """`template` has the parts to be fitted, with placeholder values and an exponential law.
    `catalog` scores the events that it does."""

    catalog: Catalog
    renewals: Sequence[str]
    template: Model
    background_name: str
    fixed: dict[str, float]
    initial: dict[str, float]
    options: Options
    notes: list[str]

    @classmethod
    def checked(cls, catalog: Catalog, renewals: Sequence[str], options: Options) -> "Request":
        options = replace(options.resolved(), tolerance=checked_tolerance(options.tolerance))
        for renewal in renewals:
            require_choice(
                "renewal", str(renewal) if isinstance(renewal, Default) else renewal, RENEWALS
            )
        require_choice("spatial", spatial := options.spatial, [*SPATIALS, None])
        require_choice("precision", options.precision, PRECISIONS)
        catalog = _with_enough_events(require_catalog(catalog).with_incompleteness(None))
        background = backgrounds.chosen(
            catalog, bool(spatial), options.background, options.min_bandwidth
        )
        if background.scale is not None:
            if not all(isinstance(law, Default) or law == Exponential.NAME for law in renewals):
                raise InputError(
                    "This background sets the rate of main-shocks, so there is no renewal law to "
                    "fit: leave out renewal."
                )
            renewals = [Exponential.NAME]
        template = Model(
            Exponential(1.0),
            TaperedOmori(1.0, 1.0, 0.01, 1.1, _FIRST_TAU_SHARE * catalog.end)
            if options.taper
            else Omori(1.0, 1.0, 0.01, 1.1),
            SPATIALS[spatial].with_width(1.0) if spatial else None,
            background.density,
            region=catalog.region,
            projection=catalog.projection,
        )
        require_compatible(template, catalog)
        if options.ruptures:
            template = replace(template, ruptures=Ruptures(1.0, 1.0, 1.0, 1.0, 0.0, 0.0))
        fixed = _fixed(options, template, renewals)
        if background.scale is not None:
            fixed = {"scale": background.scale} | fixed
        # A fit's own params, with any law, are a valid start.
        initial = _values(
            "initial", options.initial, template, list(RENEWALS), ["b", "b_large", "A"]
        )
        if "A" in initial and "K" not in initial:
            values = template.params | initial | fixed
            initial["K"] = template.triggering.normalized(
                values["A"], *(values[k] for k in list(template.triggering.params)[1:])
            ).K

        notes, incompleteness = [], None
        if options.incompleteness:
            incompleteness, note = choose_incompleteness(catalog, fixed.get("G"))
            catalog = _with_enough_events(catalog.with_incompleteness(incompleteness.G))
            notes.append(note)
        m_max = None
        if np.ptp(catalog.m) == 0 and catalog.m[0] <= catalog.mc + MAGNITUDE_TOLERANCE:
            if "delta" not in fixed:
                raise InputError(
                    f"Every magnitude equals mc = {catalog.mc:g}, so there is no b-value and no "
                    "delta: lower mc, or hold delta with fixed={'delta': 0} (--fixed delta=0)."
                )
            # Nothing depends on these then, and simulated magnitudes stay at mc.
            fixed = {"b": 1.0} | dict.fromkeys(template.params.keys() & {"gamma"}, 0.0) | fixed
            m_max = catalog.mc + MAGNITUDE_TOLERANCE / 10
            notes.append("every magnitude equals mc, so b has no meaning")
        b = fixed.get("b") or estimate_b(catalog)[0]
        magnitudes = GutenbergRichter(b, catalog.mc, catalog.delta_m, m_max)
        if options.ruptures and "b" not in fixed:
            # Ruptures make a forecast turn on how often large events come, and small ones set b.
            magnitudes = with_large_b(magnitudes, catalog)
        template = replace(
            template,
            magnitudes=magnitudes,
            incompleteness=incompleteness,
            ruptures=template.ruptures
            and generic_law(
                catalog, magnitudes.rate, bool(spatial), bool(options.sequence_productivity), fixed
            ),
        )
        return cls(catalog, renewals, template, background.name, fixed, initial, options, notes)


def _with_enough_events(catalog: Catalog) -> Catalog:
    if len(catalog) < FEWEST_EVENTS:
        unscored = catalog.n_below_completeness
        besides = f" ({unscored} more are below the completeness of their time)" if unscored else ""
        raise InputError(
            f"Too few events: {len(catalog)} are scored{besides} and a fit needs at least "
            f"{FEWEST_EVENTS}, so lower mc or widen the region or window."
        )
    return catalog


def _fixed(options: Options, template: Model, renewals: Sequence[str]) -> dict[str, float]:
    settings = ["b", *["G"] * bool(options.incompleteness), *SETTINGS * bool(options.ruptures)]
    fixed = _values("fixed", options.fixed, template, renewals, settings)
    for parameter in _parameters(template, renewals):
        if not parameter.lower <= fixed.get(parameter.name, parameter.lower) <= parameter.upper:
            raise InputError(
                f"A fixed {parameter.name} must be from {parameter.lower:g} to "
                f"{parameter.upper:g}, not {fixed[parameter.name]:g}."
            )
    return fixed


def _parameters(template: Model, renewals: Sequence[str]) -> list[Parameter]:
    return [*(p for name in renewals for p in RENEWALS[name].PARAMETERS), *template.parameters]


def _values(
    option: str,
    given: Mapping[str, float] | None,
    template: Model,
    renewals: Sequence[str],
    others: list[str],
) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{option} must map names to values, like {{'p': 1.0}}.")
    floors = {p.name: p.floor for p in _parameters(template, renewals)}
    floors |= {name: None if name in ("m_r", "margin") else 0.0 for name in others}
    for name in (given or {}).keys() - floors.keys():
        raise InputError(
            f"{option} names '{name}', which this model lacks: use {', '.join(floors)}."
        )
    return {
        name: require_number(name, value, floors[name]) for name, value in (given or {}).items()
    }
