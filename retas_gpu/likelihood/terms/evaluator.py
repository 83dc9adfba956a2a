"""What a triggering term does on a catalog: for the likelihood, and for the tasks after a fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.formula_pairs import Tile, WeightedPairs, formula_sums
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.moments import combined
from retas_gpu.workspace import Workspace


class TermSums(NamedTuple):
    """A term at every target. `slopes` has a row for each of `names`: the derivative of its log by
    that parameter. Those leave out the term's `factor`."""

    phi: Array
    names: Sequence[str]
    slopes: Array

    @property
    def log_gradient(self) -> dict[str, Array]:
        return {name: self.slopes[k, :] for k, name in enumerate(self.names)}

    @classmethod
    def of(cls, xp: Namespace, phi: Array, log_gradient: dict[str, Array]) -> "TermSums":
        return cls(phi, list(log_gradient), xp.stack([phi, *log_gradient.values()])[1:, :])


class Integral(NamedTuple):
    """The expected number of recorded aftershocks in the region and window, and its gradient."""

    value: float
    gradient: dict[str, float]


@dataclass(frozen=True)
class Emitters:
    """A term as point sources, to draw parents and places from. Source j adds `productivity`
    times its term of `kernel`, times exp(log_factor) where there is one.

    `accepted(sources, times)` is the share of that which the term really has at those times. With
    `own_density`, places follow the term's own kernel, and the profile only proposes them.
    """

    points: Points
    kernel: PairKernel
    productivity: float
    accepted: Callable[[Host, Host], Host] | None = None
    log_factor: Callable[[Tile], Array] | None = None
    own_density: bool = False

    def pairs(self, backend: Backend, targets: Points) -> Pairs:
        if self.log_factor:
            return WeightedPairs(backend, self.points, targets, self.log_factor)
        return backend.pairs(self.points, targets)


class Sources(NamedTuple):
    """A fused term's rate over the whole region, as copies of its decay in time. Each has a weight,
    and sets in at an event's time, by when it has an age. `gradient` is that of the weights."""

    events: Host
    ages: Host
    weights: Host
    gradient: dict[str, Host]


def mass_gradient(kernel: Any, one: Array, s0: Array, s1: Array, m: Array) -> dict[str, Array]:
    """Of a fused kernel's mass in the region, from the rows of `Backend.region_moments`."""
    moments = {"one": one, "m": one * m, "s0": s0, "s1": s1, "s0_m": s0 * m}
    return combined(kernel.gradient_coefficients(), moments)


def event_points(catalog: Catalog) -> Points:
    x, y = (np.zeros(len(catalog.t)),) * 2 if catalog.x is None else catalog.places
    return Points(catalog.t, x, y, catalog.m - catalog.mc)


class Evaluator:
    """One term on one catalog. Sums and integrals are made, and kept, for a `factor` of 1."""

    FUSED: ClassVar[bool] = False
    """Such a term has float32 sums too, and its integral always comes with the gradient."""

    def __init__(
        self,
        term: Any,
        backend: Backend,
        catalog: Catalog,
        exposure: Exposure,
        targets: Host,
        carried: Workspace | None,
    ) -> None:
        """What is `carried` was left by this very term, on this catalog with an earlier end."""
        self.carried = carried
        self.backend, self.space = backend, backend.space
        self.catalog, self.exposure = catalog, exposure
        self.sources = event_points(catalog)
        self.targets = self.sources if targets.all() else self.sources[targets]
        # Every event's values, by the name of their slope.
        self.covariates = dict(
            zip(term.covariates.params, term.covariates.centred(catalog), strict=True)
        )
        self._sums = Workspace()
        # Shared with the grouped copies, as integrals are never approximate.
        self._integrals = Workspace()

    @classmethod
    def of(cls, term: Any, *setting: Any) -> Self | None:
        """None where the term adds nothing to this catalog."""
        return cls(term, *setting)

    def sums(self, term: Aftershocks, gradient: bool, mixed: bool = False) -> TermSums:
        key = term.key, mixed and self.FUSED
        unit = self._sums.get("sums", key, lambda: self._unit_sums(term, gradient, mixed), gradient)
        return unit._replace(phi=math.prod(term.factor.values()) * unit.phi)

    def integral(self, term: Aftershocks, gradient: bool) -> Integral:
        gradient |= self.FUSED
        unit = self._integrals.get(
            "all", term.key, lambda: self._unit_integral(term, gradient), gradient
        )
        for name, factor in term.factor.items():
            slopes = {key: factor * slope for key, slope in unit.gradient.items()}
            return Integral(factor * unit.value, slopes | {name: unit.value})
        return unit

    def grouped(self, term: Any, allowed: Array, wanted: Array = None) -> Self:
        """A copy whose sums are those of `Pairs.grouped`."""
        return self

    def regional(self, term: Any, times: Host) -> Host:
        """Two rows: the rate over the whole region at ascending times, and its integral so far."""
        raise NotImplementedError

    def regional_sources(self, term: Any) -> Sources:
        raise NotImplementedError

    def emitters(self, term: Any) -> Emitters:
        raise NotImplementedError

    def parent_pairs(self, term: Any) -> tuple[Pairs, PairKernel, float]:
        """For a term of every event: what draws the targets' parents, and a factor on its terms."""
        raise NotImplementedError

    def each(self, term: Any) -> Iterator[tuple[int, Host]]:
        """Every event that has a part in the term, and that part at the targets."""
        return ((event, self.of_event(term, event)) for event in range(len(self.sources)))

    def of_event(self, term: Aftershocks, event: int) -> Host:
        source = self.sources[event : event + 1]
        later = self.targets[int(np.searchsorted(self.targets.t, source.t[0], side="right")) :]
        with np.errstate(all="ignore"):
            log_term = term.log_rate(np, later.t - source.t, source.m) + np.zeros(len(later))
            log_term += sum(
                term.covariates.params[k] * z[event] for k, z in self.covariates.items()
            )
            log_term += term.kernel.log_density(
                np, later.x - source.x, later.y - source.y, source.m
            )
        return np.pad(np.exp(log_term), (len(self.targets) - len(later), 0))

    def log_factors(self, term: Aftershocks) -> Array:
        """What the covariates add to the log of each event's productivity, or 0.0 without any."""

        def compute() -> Array:
            slopes = term.covariates.params
            return self.space.upload(sum(slopes[name] * z for name, z in self.covariates.items()))

        key = term.covariates.slopes
        return self._integrals.get("covariates", key, compute) if self.covariates else 0.0

    def factors(self, term: Aftershocks) -> Array:
        return self.space.xp.exp(self.log_factors(term)) if self.covariates else 1.0

    def forget_sums(self) -> None:
        self._sums.clear()

    def forget_results(self) -> None:
        self._sums.clear()
        self._integrals.clear()

    @cached_property
    def pairs(self) -> Pairs:
        return self.backend.pairs(self.sources, self.targets)

    def _unit_sums(self, term: Any, gradient: bool, mixed: bool) -> TermSums:
        raise NotImplementedError

    def _unit_integral(self, term: Any, gradient: bool) -> Integral:
        raise NotImplementedError

    def _by_covariates(self, parts: Array) -> dict[str, float]:
        """The derivatives by the covariates' slopes of a sum that has a part for each event."""
        on_host = self.space.download(parts) if self.covariates else None
        return {name: float(on_host @ z) for name, z in self.covariates.items()}

    def _region_moments(self, term: Any) -> Array:
        """As `Backend.region_moments`, for a fused kernel on each event."""

        def compute() -> Array:
            profile, (_, x, y) = term.kernel.profile, self.pairs.source_columns
            sharpness, region = self.pairs.sharpness(profile), self.catalog.plane_region
            return self.backend.region_moments(profile, x, y, sharpness, region)

        return self._integrals.get("region", term.kernel.key, compute)

    def _elapsed(self, term: Any, sources: Points, weights: Array, times: Host) -> Host:
        """`regional`, of sources that have these shares of their aftershocks in the region."""
        xp, pairs = self.space.xp, self.backend.pairs(sources, Points.in_time(times))
        if term.rate.FUSED:
            return self.space.download(pairs.elapsed(weights * term.boost(xp, pairs.m), term.rate))

        def formula(tile: Tile) -> Iterator[Array]:
            yield weights[tile.seen] * xp.exp(term.log_rate(xp, tile.lag, tile.m))
            yield weights[tile.seen] * term.integral(xp, 0 * tile.lag, tile.lag, tile.m)

        return self.space.download(formula_sums(self.backend, pairs, formula, 2))
