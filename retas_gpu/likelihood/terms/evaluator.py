"""What a triggering term does on a catalog: for the likelihood, and for the tasks after a fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.regional import Masses, Named, RegionalRates, weights_of
from retas_gpu.likelihood.stepwise import stepwise
from retas_gpu.model.aftershocks import Aftershocks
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
    times its term of `kernel`. `pairs` are with some targets, and may weigh that by more.

    `accepted(sources, times)` is the share of that which the term really has at those times. With
    `own_density`, places follow the term's own kernel, and the profile only proposes them.
    """

    points: Points
    kernel: PairKernel
    productivity: float
    pairs: Callable[[Points], Pairs]
    accepted: Callable[[Host, Host], Host] | None = None
    own_density: bool = False


class Sources(NamedTuple):
    """A fused term's rate over the whole region, as copies of its decay in time. Each has a weight,
    and sets in at an event's time, by when it has an age. `gradient` is that of the weights."""

    events: Host
    ages: Host
    weights: Host
    gradient: dict[str, Host]


def event_points(catalog: Catalog) -> Points:
    x, y = (np.zeros(len(catalog.t)),) * 2 if catalog.x is None else catalog.places
    return Points(catalog.t, x, y, catalog.m - catalog.mc)


class Evaluator:
    """One term on one catalog. Sums and integrals are made, and kept, for a `factor` of 1."""

    FUSED: ClassVar[bool] = False
    """Such a term's integral always comes with the gradient."""
    MIXED: ClassVar[bool] = False
    """Whether it has float32 sums too."""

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
        self.parent, self.has_places = term.columns.of(catalog), term.has_places
        self._sums = Workspace()
        # Shared with the grouped copies, as integrals are never approximate.
        self._integrals = Workspace()

    @classmethod
    def of(cls, term: Any, *setting: Any) -> Self | None:
        """None where the term adds nothing to this catalog."""
        return cls(term, *setting)

    def sums(self, term: Aftershocks, gradient: bool, mixed: bool = False) -> TermSums:
        key = term.key, mixed and self.MIXED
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
        rate, integral = np.maximum(self.stepwise(term, times, False).rows[0], 0.0)
        return np.array([rate, np.cumsum(integral)])

    def stepwise(self, term: Any, times: Host, gradient: bool, scales: Host | None = None) -> Named:
        """Each row has that rate, and its integral from each time to the next. `scales` multiply
        the productivities of ruptures."""
        rates = self._regional_rates(term.unit, gradient, float(times[-1]))
        rows = stepwise(rates, 1 + len(rates.names), self.catalog.t, 0 * self.catalog.t, times)
        return with_factor(term, rates.names, rows.swapaxes(0, 1), gradient)

    def regional_sources(self, term: Any) -> Sources:
        raise NotImplementedError

    def emitters(self, term: Any) -> Emitters:
        raise NotImplementedError

    def parent_pairs(self, term: Any) -> tuple[Pairs, PairKernel, float]:
        """For a term of every event: what draws the targets' parents, and a factor on its terms."""
        raise NotImplementedError

    def of_event(self, term: Aftershocks, event: int) -> Host:
        source = self.sources[event : event + 1]
        later = self.targets[int(np.searchsorted(self.targets.t, source.t[0], side="right")) :]
        offsets = {"lag": later.t - source.t, "dx": later.x - source.x, "dy": later.y - source.y}
        with np.errstate(all="ignore"):
            log_term = term.formula.rows(np, self.parent[event : event + 1], False, **offsets)[0]
            log_term = log_term + np.log(math.prod(term.factor.values())) + 0 * later.t
        return np.pad(np.exp(log_term), (len(self.targets) - len(later), 0))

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

    def _regional_rates(
        self, term: Aftershocks, gradient: bool, until: float = 0.0
    ) -> RegionalRates:
        def compute() -> Masses:
            places, region = (self.sources.x, self.sources.y), self.catalog.plane_region
            return Masses.of(self.backend, term, self.parent, places, region, longest, gradient)

        longest = max(self.catalog.end, until)
        masses = self._integrals.get("masses", (term.kernel.key, longest), compute, gradient)
        if not gradient:
            masses = replace(masses, names=[], series=masses.series[:, :1])
        weights = weights_of(term, self.parent, gradient)
        return RegionalRates(term, self.parent, weights, masses, gradient)


def with_factor(term: Aftershocks, names: Sequence[str], unit: Host, gradient: bool) -> Named:
    """From rows for a `factor` of 1."""
    for name, factor in term.factor.items():
        own = [unit[:1]] * gradient
        return Named([*names, *[name] * gradient], np.concatenate([factor * unit, *own]))
    return Named(names, unit)


def elapsed(backend: Backend, sources: Points, weights: Array, omori: Any, times: Host) -> Host:
    """`Evaluator.regional`, of sources that have these weights on a fused decay law."""
    pairs = backend.pairs(sources, Points.in_time(times))
    return backend.space.download(pairs.elapsed(weights, omori))
