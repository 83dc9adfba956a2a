"""The options of a fit, checked and resolved to objects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.errors import InputError, require_choice, require_number
from retas_gpu.model.background import Background, KernelDensity, Uniform, adaptive_kernels
from retas_gpu.model.magnitudes import GutenbergRichter, estimate_b
from retas_gpu.model.model import Model, require_compatible
from retas_gpu.model.omori import Omori
from retas_gpu.model.part import Parameter
from retas_gpu.model.renewal import RENEWALS, Exponential
from retas_gpu.model.spatial import SPATIALS

FEWEST_EVENTS = 10
PRECISIONS = ("auto", "float64", "mixed")
_BACKGROUNDS: dict[str, Callable[[Catalog], Background]] = {
    "kde": KernelDensity.from_catalog,
    "uniform": lambda _: Uniform(),
    "declustered": adaptive_kernels,
}


@dataclass(frozen=True)
class Request:
    """`template` has the parts to be fitted, with placeholder values and an exponential law."""

    catalog: Catalog
    renewals: Sequence[str]
    template: Model
    background_name: str
    fixed: dict[str, float]
    initial: dict[str, float]
    precision: str

    @classmethod
    def checked(
        cls,
        catalog: Catalog,
        renewals: Sequence[str],
        spatial: str | None,
        background: Any,
        fixed: Mapping[str, float] | None,
        initial: Mapping[str, float] | None,
        precision: str,
    ) -> "Request":
        for renewal in renewals:
            require_choice("renewal", renewal, RENEWALS)
        require_choice("spatial", spatial, [*SPATIALS, None])
        require_choice("precision", precision, PRECISIONS)
        if len(require_catalog(catalog)) < FEWEST_EVENTS:
            raise InputError(
                f"Too few events: {len(catalog)} are scored and a fit needs at least "
                f"{FEWEST_EVENTS}, so lower mc or widen the region or window."
            )
        name, density = _background(catalog, spatial, background)
        template = Model(
            Exponential(1.0),
            Omori(1.0, 1.0, 0.01, 1.1),
            SPATIALS[spatial].with_width(1.0) if spatial else None,
            density,
            region=catalog.region,
            projection=catalog.projection,
        )
        require_compatible(template, catalog)
        fixed = _values("fixed", fixed, template, renewals, ["b"])
        for parameter in _parameters(template, renewals):
            if not parameter.lower <= fixed.get(parameter.name, parameter.lower) <= parameter.upper:
                raise InputError(
                    f"A fixed {parameter.name} must be from {parameter.lower:g} to "
                    f"{parameter.upper:g}, not {fixed[parameter.name]:g}."
                )
        # A fit's own params, with any law, are a valid start.
        initial = _values("initial", initial, template, list(RENEWALS), ["b", "A"])
        if "A" in initial and "K" not in initial:
            values = template.params | initial | fixed
            initial["K"] = Omori.normalized(*(values[k] for k in ("A", "delta", "c", "p"))).K
        b = fixed.get("b") or estimate_b(catalog.m[catalog.scored], catalog.mc, catalog.delta_m)[0]
        template = replace(template, magnitudes=GutenbergRichter(b, catalog.mc, catalog.delta_m))
        return cls(catalog, renewals, template, name, fixed, initial, precision)

    def fixed_for(self, model: Model) -> dict[str, float]:
        return {name: value for name, value in self.fixed.items() if name in (*model.params, "b")}


def _background(catalog: Catalog, spatial: str | None, background: Any) -> tuple[str, Background]:
    if not isinstance(background, Background) and not (background is None and spatial is None):
        require_choice("background", background, _BACKGROUNDS)
    if spatial is None:
        return "none", Uniform()
    if isinstance(background, Background):
        return "uniform" if isinstance(background, Uniform) else "given", background
    return background, _BACKGROUNDS[background](catalog)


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
    floors |= dict.fromkeys(others, 0.0)
    for name in (given or {}).keys() - floors.keys():
        raise InputError(
            f"{option} names '{name}', which this model lacks: use {', '.join(floors)}."
        )
    return {
        name: require_number(name, value, floors[name]) for name, value in (given or {}).items()
    }
