"""What a catalog's latest events say about the present. A forecast needs no more than that.

The rates at an event depend on earlier events alone. So a forecast that is given an earlier one's
`Workspace` sums only at the events that have come since.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, Sweeps
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.rounding import strictly_rising
from retas_gpu.likelihood import density
from retas_gpu.likelihood.activity import Active
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.exposure import Exposure
from retas_gpu.likelihood.likelihood import Likelihood, forward_backward
from retas_gpu.likelihood.pace import Paced, with_factors
from retas_gpu.likelihood.plan import Plan
from retas_gpu.likelihood.rate_filter import filtered, is_behind
from retas_gpu.likelihood.summation import float32_serves, sums_within
from retas_gpu.likelihood.triggering import Triggering
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.varying_rate import VaryingRate
from retas_gpu.workspace import Same, Workspace

# By how much the chances of the latest main-shock may turn on where the sweep began.
_FORGOTTEN = 1e-4
# Beyond so many times `Thresholds.large` squared pairs, groups over the whole catalog are quicker.
_MOST_EXACT = 16


class Recent:
    """A catalog under one model. Its `window` is how many of the last events on the clock it learns
    from. `kept` must have served only this model, and this catalog with an earlier end."""

    def __init__(
        self, backend: Backend, model: Model, catalog: Catalog, tolerance: float, kept: Workspace
    ) -> None:
        self.backend, self.model, self.tolerance, self.kept = backend, model, tolerance, kept
        self.catalog = catalog = model.observed(catalog)
        self.plan = Plan.of(backend, catalog, model, tolerance)
        self._events = np.flatnonzero(catalog.on_clock)
        self._t, self._magnitudes = catalog.t[self._events], model.require_magnitudes()
        self.window = min(self.plan.recent, len(self._t))
        self._plain = Detection.of(
            catalog, self._magnitudes, model.orphans, self._day_before(self.window)
        )
        self._exposure = Exposure(backend, catalog, self._plain)
        self._triggering = Workspace()

    @cached_property
    def rate(self) -> VaryingRate | None:
        """The model's varying rate, carried to the catalog's end."""
        rate = self.model.rate and self.model.rate.on(self.catalog)
        if rate is None or not is_behind(rate, self.catalog):
            return rate
        held = self._paced(rate)
        later = self._t[self._t > rate.end]
        phi, nu = self._rates(len(later), held)
        return filtered(rate, self.model.renewal, held, self.catalog.end, later, nu / phi)

    @cached_property
    def detection(self) -> Detection:
        return self._paced(self.rate)

    def _paced(self, rate: VaryingRate | None) -> Detection:
        detection = Paced(self._plain, *rate.steps(self.catalog.end)) if rate else self._plain
        return with_factors(detection, self.model, self.catalog)

    def latest_main_shock(self) -> tuple[Host, Host]:
        """The ages that it may have on the renewal clock, and their chances."""
        if self.model.renewal.memoryless:
            return np.zeros(1), np.ones(1)
        ages, sweeps = self._clock
        return ages[-len(sweeps.latest) :], sweeps.latest

    def per_rate(self) -> Host:
        """At the window's events: the chance of being an aftershock, over φ. Times a source's rate
        there, it is the chance that this is the parent."""
        if not self.window:
            return np.empty(0)
        p_main = self.backend.space.download(self._clock[1].p_main)[-self.window :]
        return np.asarray(np.maximum(1 - p_main, 0.0) / self._sums(self.window)[0])

    def parts(self, number: int) -> Host:
        """Of a term whose `Evaluator.each` gives few: a row of each one's rate at those events."""
        term = self.model.terms[number]

        def at(count: int) -> Host:
            evaluator = self._at_last(count).evaluator(number, term)
            return np.array([rates for _, rates in evaluator.each(term)])

        return self._carried(("parts", number), self.window, at)

    @property
    def triggering(self) -> Triggering:
        """Its integrals are over the window. Which events its sums are at is left open."""
        return (self._triggering.results() or [self._at_last(0)])[0]

    def active(self, count: int = 0) -> Active:
        return Active(self.triggering, self.catalog, self._plain, self._last(count))

    def kernel_masses(self) -> Host | None:
        def compute() -> Host | None:
            return density.background_masses(self.backend, self.model, self.catalog.plane_region)

        return self.kept.get("masses", Same(self.model.background), compute)

    def _day_before(self, count: int) -> float:
        """The time of the last event before these, or else the origin."""
        return float(self._t[-count - 1]) if count < len(self._t) else 0.0

    def _last(self, count: int) -> Host:
        marks = np.zeros(len(self.catalog.t), dtype=bool)
        marks[self._events[len(self._events) - count :]] = True
        return marks

    @cached_property
    def _unsorted(self) -> Backend:
        """For so few targets, sorting the sources by place costs more than it saves."""
        return replace(self.backend, skipping=False) if self.model.has_places else self.backend

    def _at_last(self, count: int) -> Triggering:
        def build() -> Triggering:
            targets = self._last(count)
            targets[-1] |= not count
            return Triggering(self._unsorted, self.catalog, self._exposure, targets, self.kept)

        return self._triggering.get("terms", count, build)

    def _carried(self, name: Any, count: int, at: Callable[[int], Host]) -> Host:
        """Columns for the last `count` events, with `at` for those that are not known yet. Rows
        may be added, of sources that came after the known events."""
        store = self.kept.get(name, None, lambda: list[Any]([np.empty((0, 0)), 0]))
        known, stop = store
        new = len(self._t) - stop
        if new >= count or known.shape[1] + new < count:
            known = at(count)
        elif new:
            added = at(new)
            known = np.hstack([np.pad(known, ((0, len(added) - len(known)), (0, 0))), added])
        # More than is asked for is kept, as the next forecast may ask for as much as the last.
        store[:] = known[:, -max(count, known.shape[1] - new) :], len(self._t)
        return np.asarray(known[:, known.shape[1] - count :])

    def _sums(self, count: int) -> Host:
        """Two rows, φ and ν."""
        return self._carried("sums", count, self._summed) if count else np.empty((2, 0))

    def _summed(self, count: int) -> Host:
        model, catalog, space = self.model, self.catalog, self.backend.space
        pairs = count * len(catalog.t)
        if self.plan.grouped_results and pairs > _MOST_EXACT * self.backend.thresholds.large**2:
            whole = Likelihood(self.backend, catalog, False, self._magnitudes, model.orphans)
            rows = (
                sums_within(whole, model, self.tolerance)[0].phi,
                whole.background.density(model.background),
            )
            return (
                np.array([space.download(a)[self._last(count)[whole.targets]] for a in rows]) + TINY
            )
        for mixed in (self.plan.mixed and not self.plan.sampled and self.tolerance > 0, False):
            phi, nu = (
                self._at_last(count).sums(model, False, mixed).phi,
                self._density(count, mixed),
            )
            intensity = phi + nu / model.renewal.mean
            if not mixed or float32_serves(space, catalog.t, model, self.tolerance, intensity):
                break
        return np.array([space.download(phi), space.download(nu)]) + TINY

    def _density(self, count: int, mixed: bool) -> Array:
        kernels, region = self.model.background, self.catalog.plane_region
        if (masses := self.kernel_masses()) is None:
            even = 1 / region.area if region and self.model.has_places else 1.0
            return self.backend.space.zeros(count) + even
        assert isinstance(kernels, KernelDensity)
        weights = density.normalised_weights(kernels.weights, masses)
        x, y = (a[self._events[-count:]] for a in self.catalog.places)
        pairs = density.kernel_pairs(self._unsorted, kernels, slice(None), x, y)
        kernel = density.mixture_kernel(self.backend, kernels, weights)
        return pairs.sums(kernel, density.NO_GRADIENT, mixed)[0, :]

    def _rates(self, count: int, detection: Detection) -> tuple[Host, Host]:
        """φ with the factor of any activity, and ν with `Detection.boost`."""
        phi, nu = self._sums(count)
        if self.model._modulation and count:
            active = self.active(count)
            phi = phi * active.factor(active.course(self.model, detection))
        return phi, nu * detection.boost(self._t[len(self._t) - count :])

    @cached_property
    def _clock(self) -> tuple[Host, Sweeps]:
        """The sweeps take the event before their first for a main-shock. They go back until some
        of half the length end alike."""
        count = self.window
        while True:
            phi, nu = self._rates(count, self.detection)
            odds = np.log(nu) - np.log(phi)
            ages, sweeps = self._swept(odds, smooth=bool(count and self.model.ruptures))
            if count == len(self._t) or self.model.renewal.memoryless:
                return ages, sweeps
            own, other = sweeps.latest[::-1], self._swept(odds[count // 2 :])[1].latest[::-1]
            if 1 - np.minimum(own[: len(other)], other[: len(own)]).sum() < _FORGOTTEN:
                return ages, sweeps
            count = min(4 * count, len(self._t))

    def _swept(self, odds: Host, smooth: bool = False) -> tuple[Host, Sweeps]:
        """Over the last events, which have these log odds. Also the states' ages at the end."""
        days = np.append(self._day_before(len(odds)), self._t[len(self._t) - len(odds) :])
        clock = self.detection.clock(np.append(days, self.catalog.end))
        times = strictly_rising(clock[:-1] - clock[0])
        end = float(max(clock[-1] - clock[0], times[-1]))
        passes, odds = forward_backward(self.backend, self.plan, times, end), np.append(0.0, odds)
        return end - times, passes.run(self.backend.space.upload(odds), self.model.renewal, smooth)
