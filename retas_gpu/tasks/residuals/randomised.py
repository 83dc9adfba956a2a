"""V and W as randomised ranks, for the power law, ruptures and polygons.

For each event, places are drawn from the model's density at that time (for W: on the event's
meridian), and those outside the region are rejected. Under the model the event is one more such
draw, so (draws below it + a uniform) / (draws + 1) is exactly uniform for any number of draws.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.likelihood import density
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import for_parents
from retas_gpu.likelihood.terms.term import Emitters, event_points
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.profile import Profile
from retas_gpu.tasks.residuals import strips

_MANY_EVENTS = 20_000
_DRAWS_UP_TO = {_MANY_EVENTS: 99, 60_000: 7, math.inf: 3}
"""Coarser ranks are as exactly uniform, and so many events leave the tests power to spare."""


@dataclass(frozen=True)
class _Draws:
    """Places from one part of the intensity, a row per event, and that part's whole mass.
    A place is NaN where the part rejects its draw."""

    mass: Host
    x: Host
    y: Host


class Ranker:
    def __init__(self, likelihood: Likelihood, model: Model, seed: int, tolerance: float) -> None:
        self._likelihood, self._model, self._tolerance = likelihood, model, tolerance
        self._backend, self._region = likelihood.backend, likelihood.catalog.plane_region
        self._events = event_points(likelihood.catalog)[likelihood.catalog.scored]
        emitters = [term.emitters(model) for term in likelihood.triggering.terms(model)]
        self._terms = [(term, self._backend.pairs(term.points, self._events)) for term in emitters]
        self._rng = np.random.default_rng(seed)
        self.draws = next(k for most, k in _DRAWS_UP_TO.items() if len(self._events) <= most)

    def ranks(self, main_rate: Host, phi: Array) -> tuple[Host, Host]:
        likelihood = self._likelihood
        scored = likelihood.space.download(phi)[likelihood.catalog.scored[likelihood.targets]]
        return self._rank(main_rate, scored, False), self._rank(main_rate, scored, True)

    def _rank(self, main_rate: Host, phi: Host, on_meridian: bool) -> Host:
        rng, events, model = self._rng, self._events, self._model
        main, profile = self._main(events, on_meridian), model.kernel.profile
        x, y, below_mass = main.x, main.y, main_rate * main.mass
        # A meridian has at least its event's own intensity, over the kernel's width.
        least = below_mass + phi * math.exp(profile.marginal.log_peak - profile.log_peak)
        parts = [self._triggered(*term, on_meridian, least) for term in self._terms]
        level = rng.random(x.shape) * sum((part.mass for part in parts), below_mass)[:, None]
        for part in parts:
            chosen, below_mass = level > below_mass[:, None], below_mass + part.mass
            x, y = np.where(chosen, part.x, x), np.where(chosen, part.y, y)
        kept = ~np.isnan(y)
        if self._region:
            kept[kept] = self._region.contains(x[kept], y[kept])
        below = y < events.y[:, None] if on_meridian else x < events.x[:, None]
        return np.asarray(
            ((kept & below).sum(axis=1) + rng.random(len(x))) / (kept.sum(axis=1) + 1)
        )

    def _triggered(self, term: Emitters, pairs: Pairs, on_meridian: bool, least: Host) -> _Draws:
        sources, profile, events = term.points, term.kernel.profile, self._events
        weighing = replace(term.kernel, profile=profile.marginal if on_meridian else Profile())
        scale = self._backend.space.upload(least / (term.productivity or 1.0))
        mass, chosen = self._choose(pairs, weighing, scale if on_meridian else None)
        sharpness = self._backend.space.download(pairs.sharpness(profile))[chosen]
        centres = sources.x[chosen], sources.y[chosen]
        x, y = self._scatter(profile, centres, sharpness, events, on_meridian)
        if term.accepted:
            y[self._rng.random(y.shape) >= term.accepted(chosen, events.t[:, None])] = np.nan
        return _Draws(term.productivity * mass, x, y)

    def _main(self, events: Points, on_meridian: bool) -> _Draws:
        kernels, shape = self._model.background, (len(events), self.draws)
        if not isinstance(kernels, KernelDensity):
            assert self._region is not None
            west, east, south, north = self._region.bounds
            x, y = self._rng.uniform(west, east, shape), self._rng.uniform(south, north, shape)
            size = (north - south) * (1 if on_meridian else east - west)
            mass = np.full(len(events), size / self._region.area)
            return _Draws(mass, np.broadcast_to(events.x[:, None], shape) if on_meridian else x, y)
        masses = self._likelihood.background.mixture(kernels).masses
        weights = density.normalised_weights(kernels.weights, masses)
        widths, kept = kernels.bandwidth[0] * kernels.stretch, np.ones(shape, dtype=bool)
        strip = strips.strip_width(widths, events.x) if len(events) > _MANY_EVENTS else None
        if on_meridian and strip:
            mass, chosen, kept = strips.draw_kernels(
                self._rng, kernels.x, widths, weights, events.x, self.draws, strip
            )
        elif on_meridian:
            pairs = density.kernel_pairs(self._backend, kernels, slice(None), events.x, events.y)
            kernel = density.mixture_kernel(self._backend, kernels, weights)
            mass, chosen = self._choose(pairs, replace(kernel, profile=kernels.profile.marginal))
        else:
            mass = np.full(len(events), weights.sum())
            chosen = self._rng.choice(len(weights), shape, p=weights / weights.sum())
        centres, sharpness = (kernels.x[chosen], kernels.y[chosen]), kernels.stretch[chosen] ** -2.0
        x, y = self._scatter(kernels.profile, centres, sharpness, events, on_meridian)
        return _Draws(mass, x, np.where(kept, y, np.nan))

    def _choose(self, pairs: Pairs, kernel: PairKernel, scale: Array = None) -> tuple[Host, Host]:
        space = self._backend.space
        uniforms = np.sort(self._rng.random((len(pairs.targets), self.draws)), axis=1)
        parents = for_parents(self._backend, pairs, kernel, self._tolerance, scale).parents(
            kernel, space.upload(uniforms), largest=False
        )
        return space.download(parents.total), space.download(parents.drawn)

    def _scatter(
        self,
        profile: Profile,
        centres: tuple[Host, Host],
        sharpness: Host,
        events: Points,
        on_meridian: bool,
    ) -> tuple[Host, Host]:
        if on_meridian:
            x = np.broadcast_to(events.x[:, None], sharpness.shape)
            return x, centres[1] + profile.draw_dy(self._rng, sharpness, x - centres[0])
        dx, dy = profile.draw_offsets(self._rng, sharpness)
        return centres[0] + dx, centres[1] + dy
