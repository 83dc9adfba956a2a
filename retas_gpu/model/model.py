"""A whole model."""

import math
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement, product

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.projection import Projection
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.incompleteness import Orphans, ShortTermIncompleteness
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.moments import MOMENTS, second_row
from retas_gpu.model.omori import Omori
from retas_gpu.model.part import Parameter
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.model.spatial import Spatial

_LARGEST_LOG_TERM = 550.0


@dataclass(frozen=True)
class Model:
    """A RETAS model. `spatial=None` is time only, and then the background is not used.

    A fitted model also holds the region and the map that it was fitted on. `ruptures` is a second
    triggering term, and `incompleteness` says which events a network misses. `orphans` comes from a
    fit with a history of mc, and acts only on such a catalog.
    """

    renewal: Renewal
    triggering: Omori
    spatial: Spatial | None = None
    background: Background = field(default_factory=Uniform)
    magnitudes: GutenbergRichter | None = None
    region: Region | None = None
    projection: Projection | None = None
    ruptures: Ruptures | None = None
    incompleteness: ShortTermIncompleteness | None = None
    orphans: Orphans | None = None

    def __post_init__(self) -> None:
        if self.background is None:
            object.__setattr__(self, "background", Uniform())
        for name, kind, example in (
            ("renewal", Renewal, "Exponential(...), Weibull(...) or Gamma(...)"),
            ("triggering", Omori, "Omori(...)"),
            ("spatial", Spatial | None, "Gaussian(...), PowerLaw(...) or None"),
            ("background", Background, "KernelDensity(...) or Uniform()"),
            ("magnitudes", GutenbergRichter | None, "GutenbergRichter(...)"),
            ("orphans", Orphans | None, "that of a fitted model, or None"),
            ("ruptures", Ruptures | None, "Ruptures(...) or None"),
            ("incompleteness", ShortTermIncompleteness | None, "ShortTermIncompleteness(...)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InputError(
                    f"A model's {name} must be {example}, not {getattr(self, name)!r}."
                )
        if self.incompleteness:
            self.require_magnitudes()

    @property
    def kernel(self) -> Spatial:
        """The spatial kernel, or the flat one of a time-only model."""
        return self.spatial or Spatial()

    @property
    def params(self) -> dict[str, float]:
        """The parameters of the ground process."""
        values = self.renewal.params | self.triggering.params | self.kernel.params
        return values | {p.name: getattr(self.ruptures, p.name) for p in self.rupture_parameters}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.renewal.PARAMETERS + self.trigger_parameters

    @property
    def trigger_parameters(self) -> tuple[Parameter, ...]:
        return self.triggering.PARAMETERS + self.kernel.PARAMETERS + self.rupture_parameters

    @property
    def rupture_parameters(self) -> tuple[Parameter, ...]:
        """Without places, a rupture has only its productivity."""
        return self.ruptures.PARAMETERS[: None if self.spatial else 1] if self.ruptures else ()

    @property
    def trigger_names(self) -> list[str]:
        return [p.name for p in self.trigger_parameters]

    @property
    def plane_region(self) -> Region | None:
        if self.region is None or self.projection is None:
            return self.region
        return self.projection.project(self.region)

    def bounded(self, resolution: tuple[float, float], extent: float) -> tuple[Parameter, ...]:
        """`parameters`, with the bounds that rounded locations over this extent set on lengths."""
        lengths = self.kernel.bounded(resolution, extent)
        if self.ruptures:
            step = math.sqrt(resolution[0] * resolution[1])
            lengths += (replace(Ruptures.PARAMETERS[1], lower=step, upper=max(extent, 2 * step)),)
        named = {parameter.name: parameter for parameter in lengths}
        return tuple(named.get(parameter.name, parameter) for parameter in self.parameters)

    def updated(self, values: dict[str, float]) -> "Model":
        return replace(
            self,
            renewal=self.renewal.updated(values),
            triggering=self.triggering.updated(values),
            spatial=self.spatial and self.spatial.updated(values),
            ruptures=self.ruptures and self.ruptures.updated(values),
        )

    def trigger_scores(self) -> tuple[list[str], Host]:
        """The parameters that shape the ordinary term, and the matrix that takes `MOMENTS` to
        the derivatives of its log by them."""
        rows = self.triggering.score_coefficients() | self.kernel.score_coefficients()
        return list(rows), np.array([[row.get(m, 0.0) for m in MOMENTS] for row in rows.values()])

    def trigger_bends(self) -> Host:
        """The matrix that takes `SECOND_MOMENTS` to that term's second derivatives over the term
        itself, with a row for each of those parameters and each from it on."""
        slopes = self.triggering.score_coefficients() | self.kernel.score_coefficients()
        bends = self.triggering.bend_coefficients() | self.kernel.bend_coefficients()
        rows = []
        for first, second in combinations_with_replacement(slopes, 2):
            factors = product(slopes[first].items(), slopes[second].items())
            squared = {(a, b): u * v for (a, u), (b, v) in factors}
            rows.append(np.add(second_row(squared), second_row(bends.get((first, second), {}))))
        return np.array(rows)

    def branching_ratio(self, days: float = math.inf) -> float:
        """The mean number of direct aftershocks of an event within `days`, on the whole plane."""
        omori = self.triggering
        if not (productivity := self.mean_productivity):
            return 0.0
        unit = replace(omori, K=1.0)
        return productivity * (unit.A if math.isinf(days) else float(unit.integral(np, 0.0, days)))

    @property
    def mean_productivity(self) -> float:
        """The mean over magnitudes of what multiplies the decay in time."""
        omori, ruptures = self.triggering, self.ruptures
        total = omori.K and omori.K * self.require_magnitudes().mean_boost(omori.delta)
        if ruptures:
            total += ruptures.K_r * self.require_magnitudes().mean_boost(
                ruptures.beta, ruptures.m_r
            )
        return total

    def observed(self, catalog: Catalog) -> Catalog:
        """The catalog, scoring those events that this model takes as recorded."""
        return catalog.with_incompleteness(self.incompleteness.G if self.incompleteness else None)

    def require_magnitudes(self) -> GutenbergRichter:
        if self.magnitudes is None:
            raise InputError("This needs a magnitude law: give magnitudes=GutenbergRichter(b, mc).")
        return self.magnitudes


def require_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, such as fit.model, not a {type(model).__name__}.")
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
    omori, profile = model.triggering, model.kernel.profile
    steepest = max(abs(omori.delta), abs(model.ruptures.beta) if model.ruptures else 0.0)
    exponent = (steepest + abs(profile.gamma)) * float(catalog.m.max() - catalog.mc)
    if exponent + omori.p * abs(math.log(omori.c)) > _LARGEST_LOG_TERM:
        raise InputError(
            "The triggering terms would overflow on this catalog: use a smaller delta, gamma or p."
        )
    if model.spatial is None:
        return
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
