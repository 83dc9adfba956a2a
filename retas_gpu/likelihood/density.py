"""The background density ν at a fixed set of points."""

import math
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError
from retas_gpu.likelihood.gauss_grid import GaussGrid
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.moments import MOMENTS

NO_SCORES = np.empty((0, len(MOMENTS)))
WHOLE_PLANE = (-math.inf, math.inf, -math.inf, math.inf)
_SURE = 1e-11


def kernel_masses(backend: Backend, kernels: KernelDensity, region: Region | None) -> Host:
    """The share of each kernel that lies in the region."""
    x, y, sharpness = map(backend.space.upload, (kernels.x, kernels.y, kernels.stretch**-2.0))
    moments = backend.region_moments(kernels.profile, x, y, sharpness, region)
    return np.maximum(backend.space.download(moments[0, :]), 0.0)


def normalised_weights(weights: Host, masses: Host, least_share: float = 1e-9) -> Host:
    """Weights that give the mixture mass 1 in the region."""
    mass = float(np.sum(weights * masses))
    if mass <= least_share * weights.sum():
        raise InputError(
            "The background has almost no mass in the region: "
            "give its centres and bandwidth in the region's map units."
        )
    return weights / mass


def kernel_pairs(
    backend: Backend, kernels: KernelDensity, chosen: Host | slice, x: Host, y: Host
) -> Pairs:
    """The chosen kernels as sources that come before every point."""
    sources = Points(np.zeros(len(kernels.x)), kernels.x, kernels.y, None, kernels.stretch)[chosen]
    return backend.pairs(sources, Points(np.ones(len(x)), x, y))


def mixture_kernel(backend: Backend, kernels: KernelDensity, weights: Host) -> PairKernel:
    return PairKernel(kernels.profile, backend.space.upload(np.log(weights + TINY)))


class Mixture:
    """Kernels and points, prepared once for any number of weightings.

    Kernels of the narrowest width, usually all or most, go through a grid when that is cheaper.
    The other kernels are summed directly.
    """

    def __init__(
        self, backend: Backend, kernels: KernelDensity, region: Region | None, x: Host, y: Host
    ) -> None:
        self._backend, self._kernels, self._region, self._points = backend, kernels, region, (x, y)
        self.masses = kernel_masses(backend, kernels, region)
        narrowest = kernels.stretch == kernels.stretch.min()
        widths = [width * float(kernels.stretch.min()) for width in kernels.bandwidth]
        self._grid = GaussGrid(
            backend, (kernels.x[narrowest], kernels.y[narrowest]), (x, y), widths
        )
        self._gridded = narrowest & self._grid.pays
        self._remote: tuple[Host, Pairs] | None = None

    def serves(self, kernels: KernelDensity) -> bool:
        return kernels.reweighted(self._kernels.weights) == self._kernels

    def density(self, weights: Host) -> Array:
        weights = normalised_weights(weights, self.masses)
        total = self._backend.space.zeros(len(self._points[0]))
        if self._gridded.any():
            total = total + self._from_grid(weights)
        if not self._gridded.all():
            total = total + self._direct.sums(self._direct_kernel(weights), NO_SCORES)[0, :]
        return total

    def box_ranks(self, weights: Host) -> Array:
        """The four rows of `Pairs.box_ranks`, for a box or the whole plane."""
        weights = normalised_weights(weights, self.masses)
        bounds = self._region.bounds if self._region else WHOLE_PLANE
        total = self._backend.space.zeros((4, len(self._points[0])))
        if self._gridded.any():
            total = total + self._grid.box_ranks(weights[self._gridded], bounds)
        if not self._gridded.all():
            total = total + self._direct.box_ranks(self._direct_kernel(weights), bounds)
        return total

    def _from_grid(self, weights: Host) -> Array:
        """Points that the grid's windows cannot vouch for are summed directly."""
        space, chosen = self._backend.space, self._gridded
        values, left_out = self._grid.density(weights[chosen])
        unsure = left_out > _SURE
        if not unsure.any():
            return values
        if self._remote is None or (unsure & ~self._remote[0]).any():
            # With those near the limit, so that other weights seldom need a new tree.
            remote = left_out > _SURE / 1000
            points = (a[remote] for a in self._points)
            self._remote = remote, kernel_pairs(self._backend, self._kernels, chosen, *points)
        remote, pairs = self._remote
        direct = pairs.sums(
            mixture_kernel(self._backend, self._kernels, weights[chosen]), NO_SCORES
        )
        rows = space.upload(np.maximum(np.cumsum(remote) - 1, 0), "int64")
        return space.xp.where(
            space.upload(unsure, "bool"), space.xp.take(direct[0, :], rows), values
        )

    @cached_property
    def _direct(self) -> Pairs:
        return kernel_pairs(self._backend, self._kernels, ~self._gridded, *self._points)

    def _direct_kernel(self, weights: Host) -> PairKernel:
        return mixture_kernel(self._backend, self._kernels, weights[~self._gridded])


class BackgroundAt:
    """ν at the points, for whichever background is asked; remembers the latest."""

    def __init__(self, backend: Backend, region: Region | None, x: Host, y: Host) -> None:
        self._backend, self._region, self._x, self._y = backend, region, x, y
        self._mixture: Mixture | None = None
        self._latest: tuple[Background, Array] | None = None

    def mixture(self, kernels: KernelDensity) -> Mixture:
        if self._mixture is None or not self._mixture.serves(kernels):
            self._mixture = Mixture(self._backend, kernels, self._region, self._x, self._y)
        return self._mixture

    def density(self, background: Background) -> Array:
        if self._latest is None or self._latest[0] != background:
            if isinstance(background, Uniform):
                assert self._region is not None
                values = self._backend.space.zeros(len(self._x)) + 1 / self._region.area
            else:
                values = self.mixture(background).density(background.weights)
            self._latest = background, values
        return self._latest[1]
