"""V and W as randomised ranks, for whatever has no closed form.

For each event, places are drawn from the model's density at that time (for W: on the event's
meridian), and those outside the region are rejected. Under the model the event is one more such
draw, so (draws below it + a uniform) / (draws + 1) is exactly uniform for any number of draws.

A user's kernel cannot be drawn on a meridian, so a heavy-tailed one proposes its places there. Each
counts by the ratio of the two densities, and so does the event itself, through a parent drawn for
it. Such a weighted rank is exactly uniform too (Tibshirani et al. 2019).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.likelihood import density
from retas_gpu.likelihood.intensity import Intensity
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.sample_check import main_shock_rate
from retas_gpu.likelihood.summation import for_parents
from retas_gpu.likelihood.terms.evaluator import Emitters, Evaluator, event_points
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.profile import Profile
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.tasks.residuals import strips

_DRAWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class _Draws:
    """Places from one part of the intensity, a row per event, and that part's whole mass.
    A place is NaN where the part rejects its draw."""

    mass: Host
    x: Host
    y: Host
    weights: Host | float = 1.0


class _Source(NamedTuple):
    """A triggering term, and the pairs of its emitters with the scored events."""

    evaluator: Evaluator
    term: Aftershocks
    emitters: Emitters
    pairs: Pairs

    def is_proposed(self, on_meridian: bool) -> bool:
        """A kernel that differs from pair to pair is slow to draw from, unless it says how."""
        kernel = self.term.kernel
        slow = kernel._varies and type(kernel).draw_offsets is SpatialKernel.draw_offsets
        return self.emitters.own_density and (on_meridian or slow)

    def weights(self, parents: Host, t: Host, x: Host, y: Host) -> Host:
        """The term's own density over the proposal's."""
        chosen, parent = self.emitters.points[parents], self.evaluator.parent[parents]
        assert chosen.stretch is not None
        dx, dy, lag = x - chosen.x, y - chosen.y, _lags(t, chosen.t)
        with np.errstate(all="ignore"):
            proposed = self.emitters.kernel.profile.log_density(np, dx, dy, chosen.stretch**-2.0)
            own = self.term.in_space.rows(np, parent, False, dx=dx, dy=dy, lag=lag)[0]
            return np.asarray(np.exp(own - proposed[0]))


def _lags(t: Host, of_parents: Host) -> Host:
    """An event that has no parent is given the last one, which counts for nothing."""
    return np.where(t > of_parents, t - of_parents, 1.0)


class Ranker:
    def __init__(self, likelihood: Likelihood, model: Model, seed: int, tolerance: float) -> None:
        self._likelihood, self._model = likelihood, model
        self._backend, self._plan = likelihood.backend, likelihood.plan(model, tolerance)
        catalog = likelihood.catalog
        self._region, self._scored = catalog.plane_region, catalog.scored[likelihood.targets]
        self._events = event_points(catalog)[catalog.scored]
        self._sources = []
        for evaluator, term in likelihood.triggering.terms(model):
            emitters = evaluator.emitters(term)
            pairs = emitters.pairs(self._events)
            self._sources.append(_Source(evaluator, term, emitters, pairs))
        self._rng, self.draws = np.random.default_rng(seed), self._plan.rank_draws

    def ranks(self, intensity: Intensity, phi: Array) -> tuple[Host, Host]:
        scored = self._likelihood.space.download(phi)[self._scored]
        self._scale = phi + main_shock_rate(self._likelihood, self._model)
        return self._rank(intensity, scored, False), self._rank(intensity, scored, True)

    def _rank(self, intensity: Intensity, phi: Host, on_meridian: bool) -> Host:
        rng, events, main = self._rng, self._events, self._main(self._events, on_meridian)
        x, y, weights = main.x, main.y, main.weights
        below_mass = intensity.main_rate / intensity.factor * main.mass
        # For groups: a meridian has at least its event's own intensity, over the kernel's width.
        profile = self._sources[0].emitters.kernel.profile
        least = below_mass + phi * math.exp(profile.marginal.log_peak - profile.log_peak)
        parts = [self._triggered(source, on_meridian, least) for source in self._sources]
        level = rng.random(x.shape) * sum((part.mass for part in parts), below_mass)[:, None]
        for part in parts:
            chosen, below_mass = level > below_mass[:, None], below_mass + part.mass
            x, y = np.where(chosen, part.x, x), np.where(chosen, part.y, y)
            weights = np.where(chosen, part.weights, weights)
        kept = ~np.isnan(y)
        if self._region:
            kept[kept] = self._region.contains(x[kept], y[kept])
        weights = np.where(kept, weights, 0.0)
        below = y < events.y[:, None] if on_meridian else x < events.x[:, None]
        share, own = rng.random(len(x)), self._own_weights(intensity, on_meridian)
        rank = (weights * below).sum(axis=1) + share * own
        return np.asarray(rank / (weights.sum(axis=1) + own))

    def _triggered(self, source: _Source, on_meridian: bool, least: Host) -> _Draws:
        emitters, space, events = source.emitters, self._backend.space, self._events
        points, profile = emitters.points, emitters.kernel.profile
        weighing = replace(emitters.kernel, profile=profile.marginal if on_meridian else Profile())
        scale = space.upload(least / (emitters.productivity or 1.0))
        mass, chosen = self._choose(source.pairs, weighing, scale if on_meridian else None)
        centres, mass = (points.x[chosen], points.y[chosen]), emitters.productivity * mass
        if emitters.own_density and not source.is_proposed(on_meridian):
            dx, dy = self._own_offsets(source, chosen)
            return _Draws(mass, centres[0] + dx, centres[1] + dy)
        sharpness = space.download(source.pairs.sharpness(profile))[chosen]
        x, y = self._scatter(profile, centres, sharpness, events, on_meridian)
        if emitters.accepted:
            y[self._rng.random(y.shape) >= emitters.accepted(chosen, events.t[:, None])] = np.nan
        return _Draws(
            mass,
            x,
            y,
            source.weights(chosen, events.t[:, None], x, y) if emitters.own_density else 1.0,
        )

    def _own_offsets(self, source: _Source, parents: Host) -> Host:
        lags = _lags(self._events.t[:, None], source.emitters.points.t[parents]).ravel()
        (u, v), parent = (
            1 - self._rng.random((2, len(lags))),
            source.evaluator.parent[parents.ravel()],
        )
        pieces = (slice(k, k + _DRAWS_AT_ONCE) for k in range(0, len(lags), _DRAWS_AT_ONCE))
        drawn = [source.term.draw_offsets(u[k], v[k], lags[k], parent[k]) for k in pieces]
        return np.hstack(drawn).reshape(2, *parents.shape)

    def _own_weights(self, intensity: Intensity, on_meridian: bool) -> Host:
        """Each event goes to a part of the intensity at its own place, and there to a parent."""
        space, events, weights = self._backend.space, self._events, np.ones(len(self._events))
        proposed = [source for source in self._sources if source.is_proposed(on_meridian)]
        level = intensity.local / intensity.factor
        level = self._rng.random(len(events)) * level if proposed else level
        for source in proposed:
            pairs, kernel, _ = source.evaluator.parent_pairs(source.term)
            uniforms = space.upload(self._rng.random((len(pairs.targets), 1)))
            found = for_parents(self._plan, pairs, kernel, self._scale).parents(
                kernel, uniforms, False
            )
            total, parent = (space.download(a)[self._scored] for a in (found.total, found.drawn))
            own = source.weights(parent[:, 0], events.t, events.x, events.y)
            weights, level = np.where((level >= 0) & (level < total), own, weights), level - total
        return weights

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
        strip = strips.strip_width(widths, events.x) if self._plan.strips else None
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
        parents = for_parents(self._plan, pairs, kernel, scale).parents(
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
        tail, turn = 1 - self._rng.random((2, *sharpness.shape))
        dx, dy = profile.offsets(np, tail, turn, sharpness)
        return centres[0] + dx, centres[1] + dy
