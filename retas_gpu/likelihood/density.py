"""The background density ν at a fixed set of points."""

import math

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.backends.space import Space
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError
from retas_gpu.likelihood.gauss_grid import GaussGrid, Wider
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.model import Model
from retas_gpu.model.moments import MOMENTS
from retas_gpu.workspace import Workspace

NO_GRADIENT = np.empty((0, len(MOMENTS)))
WHOLE_PLANE = (-math.inf, math.inf, -math.inf, math.inf)
_SURE = 1e-11


def kernel_masses(backend: Backend, kernels: KernelDensity, region: Region | None) -> Host:
    """The share of each kernel that lies in the region."""
    x, y, sharpness = backend.space.upload_rows(kernels.x, kernels.y, kernels.stretch**-2.0)
    moments = backend.region_moments(kernels.profile, x, y, sharpness, region)
    return np.maximum(backend.space.download(moments[0, :]), 0.0)


def background_masses(backend: Backend, model: Model, region: Region | None) -> Host | None:
    """`kernel_masses`, if the model's main-shocks have kernels."""
    kernels = model.background
    located = model.has_places and isinstance(kernels, KernelDensity)
    return kernel_masses(backend, kernels, region) if located else None  # type: ignore[arg-type]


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

    Kernels go through a grid when that is cheaper, and the others are summed directly.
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
        self._stretch = kernels.stretch / kernels.stretch.min()
        self._narrow = narrowest & self._grid.pays
        covered = self._grid.covers((kernels.x, kernels.y))
        self._wider = ~narrowest & covered & self._grid.pays_for_wider(self._stretch)
        self._wider_kernels = Wider(
            *(a[self._wider] for a in (kernels.x, kernels.y, self._stretch))
        )
        self._kept = Workspace()
        self._remote: tuple[Host, Pairs] | None = None

    def density(self, weights: Host) -> Array:
        weights = normalised_weights(weights, self.masses)
        total = self._backend.space.zeros(len(self._points[0]))
        direct = ~(self._narrow | self._wider)
        if self._narrow.any():
            total = total + self._from_grid(weights)
        if direct.any():
            kernel = self._kernel(weights[direct])
            total = total + self._pairs(direct).sums(kernel, NO_GRADIENT)[0, :]
        return total

    def box_ranks(self, weights: Host) -> Array:
        """The four rows of `Pairs.box_ranks`, for a box or the whole plane. The grid does not hold
        all the mass of wider kernels."""
        weights = normalised_weights(weights, self.masses)
        bounds = self._region.bounds if self._region else WHOLE_PLANE
        total, direct = self._backend.space.zeros((4, len(self._points[0]))), ~self._narrow
        if self._narrow.any():
            total = total + self._grid.box_ranks(weights[self._narrow], bounds)
        if direct.any():
            total = total + self._pairs(direct).box_ranks(self._kernel(weights[direct]), bounds)
        return total

    def _from_grid(self, weights: Host) -> Array:
        """Points that the grid's windows cannot vouch for are summed directly."""
        space, chosen = self._backend.space, self._narrow | self._wider
        of_narrow, of_wider = weights[self._narrow], weights[self._wider]
        values, left_out = self._grid.density(of_narrow, self._wider_kernels, of_wider)
        unsure = left_out > _SURE
        if not unsure.any():
            return values
        if self._remote is None or (unsure & ~self._remote[0]).any():
            # With those near the limit, so that other weights seldom need a new tree.
            remote = left_out > _SURE / 1000
            points = (a[remote] for a in self._points)
            self._remote = remote, kernel_pairs(self._backend, self._kernels, chosen, *points)
        remote, pairs = self._remote
        direct = pairs.sums(self._kernel(weights[chosen]), NO_GRADIENT)
        rows = space.upload(np.maximum(np.cumsum(remote) - 1, 0), "int64")
        return space.xp.where(
            space.upload(unsure, "bool"), space.xp.take(direct[0, :], rows), values
        )

    def _pairs(self, chosen: Host) -> Pairs:
        def build() -> Pairs:
            return kernel_pairs(self._backend, self._kernels, chosen, *self._points)

        return self._kept.get("pairs", chosen.tobytes(), build)

    def _kernel(self, weights: Host) -> PairKernel:
        return mixture_kernel(self._backend, self._kernels, weights)


class BackgroundAt:
    """ν at the points, for whichever background is asked; remembers the latest."""

    def __init__(self, backend: Backend, region: Region | None, x: Host, y: Host) -> None:
        self._backend, self._region, self._x, self._y = backend, region, x, y
        self._kept = Workspace()

    def mixture(self, kernels: KernelDensity) -> Mixture:
        def build() -> Mixture:
            return Mixture(self._backend, kernels, self._region, self._x, self._y)

        return self._kept.get("mixture", kernels.reweighted(np.ones(1)), build)

    def density(self, background: Background) -> Array:
        def compute() -> Array:
            if isinstance(background, Uniform):
                assert self._region is not None
                return self._backend.space.zeros(len(self._x)) + 1 / self._region.area
            return self.mixture(background).density(background.weights)

        return self._kept.get("density", background, compute)


def background_mass(background: Background, region: Region | None) -> float:
    """In proportion to the main-shocks that a background puts in a region of the plane."""
    if isinstance(background, Uniform):
        return region.area if region else math.inf
    return float(
        background.weights @ kernel_masses(Backend("numpy", Space(np)), background, region)
    )
