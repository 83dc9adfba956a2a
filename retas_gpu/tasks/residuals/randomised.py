"""V and W as randomised ranks, for the power law and for polygons.

For each event, places are drawn from the model's density at that time (for W: on the event's
meridian), and those outside the region are rejected. Under the model the event is one more such
draw, so (draws below it + a uniform) / (draws + 1) is exactly uniform for any number of draws.
"""

from dataclasses import dataclass, replace

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.likelihood import density
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.triggering import event_points
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.profile import Profile

DRAWS = 99
_EVENTS_PER_BLOCK = 8192


@dataclass(frozen=True)
class _Draws:
    """Places from one part of the intensity, a row per event, and that part's whole mass."""

    mass: Host
    x: Host
    y: Host


def randomised_ranks(
    likelihood: Likelihood, model: Model, main_rate: Host, seed: int
) -> tuple[Host, Host]:
    ranker = _Ranker(likelihood, model, np.random.default_rng(seed))
    events = event_points(likelihood.catalog)[likelihood.catalog.scored]
    blocks = [slice(k, k + _EVENTS_PER_BLOCK) for k in range(0, len(events), _EVENTS_PER_BLOCK)]
    V, W = (
        np.concatenate([ranker.rank(events[rows], main_rate[rows], on_meridian) for rows in blocks])
        for on_meridian in (False, True)
    )
    return V, W


class _Ranker:
    def __init__(self, likelihood: Likelihood, model: Model, rng: np.random.Generator) -> None:
        self._likelihood, self._model, self._rng = likelihood, model, rng
        self._backend, self._region = likelihood.backend, likelihood.catalog.plane_region

    def rank(self, events: Points, main_rate: Host, on_meridian: bool) -> Host:
        rng = self._rng
        triggered, main = self._triggered(events, on_meridian), self._main(events, on_meridian)
        main_mass = main_rate * main.mass
        total = main_mass + self._model.triggering.K * triggered.mass
        is_main = rng.random(main.x.shape) * total[:, None] <= main_mass[:, None]
        x, y = np.where(is_main, main.x, triggered.x), np.where(is_main, main.y, triggered.y)
        kept = self._region.contains(x, y) if self._region else np.ones(x.shape, dtype=bool)
        below = y < events.y[:, None] if on_meridian else x < events.x[:, None]
        return np.asarray(
            ((kept & below).sum(axis=1) + rng.random(len(x))) / (kept.sum(axis=1) + 1)
        )

    def _triggered(self, events: Points, on_meridian: bool) -> _Draws:
        triggering = self._likelihood.triggering
        sources, kernel = triggering.pairs.sources, triggering.kernel(self._model)
        assert sources.m is not None
        pairs = self._backend.pairs(sources, events)
        profile = kernel.profile
        weighing = replace(kernel, profile=profile.marginal if on_meridian else Profile())
        mass, chosen = self._choose(pairs, weighing)
        sharpness = np.exp(-profile.gamma * sources.m[chosen])
        centres = sources.x[chosen], sources.y[chosen]
        return _Draws(mass, *self._scatter(profile, centres, sharpness, events, on_meridian))

    def _main(self, events: Points, on_meridian: bool) -> _Draws:
        kernels, shape = self._model.background, (len(events), DRAWS)
        if not isinstance(kernels, KernelDensity):
            assert self._region is not None
            west, east, south, north = self._region.bounds
            x, y = self._rng.uniform(west, east, shape), self._rng.uniform(south, north, shape)
            size = (north - south) * (1 if on_meridian else east - west)
            mass = np.full(len(events), size / self._region.area)
            return _Draws(mass, np.broadcast_to(events.x[:, None], shape) if on_meridian else x, y)
        masses = self._likelihood.background.mixture(kernels).masses
        weights = density.normalised_weights(kernels.weights, masses)
        if on_meridian:
            pairs = density.kernel_pairs(self._backend, kernels, slice(None), events.x, events.y)
            kernel = density.mixture_kernel(self._backend, kernels, weights)
            mass, chosen = self._choose(pairs, replace(kernel, profile=kernels.profile.marginal))
        else:
            mass = np.full(len(events), weights.sum())
            chosen = self._rng.choice(len(weights), shape, p=weights / weights.sum())
        centres, sharpness = (kernels.x[chosen], kernels.y[chosen]), kernels.stretch[chosen] ** -2.0
        return _Draws(
            mass, *self._scatter(kernels.profile, centres, sharpness, events, on_meridian)
        )

    def _choose(self, pairs: Pairs, kernel: PairKernel) -> tuple[Host, Host]:
        space = self._backend.space
        uniforms = np.sort(self._rng.random((len(pairs.targets), DRAWS)), axis=1)
        parents = pairs.parents(kernel, space.upload(uniforms))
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
