"""The background density ν at a fixed set of points."""

import math
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends import normal
from retas_gpu.backends.contracts import TINY, Bounds, PairKernel, Points
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.model import MOMENTS

NO_SCORES = np.empty((0, len(MOMENTS)))
WHOLE_PLANE = (-math.inf, math.inf, -math.inf, math.inf)
# In bandwidths. The trapezoid rule then errs by 2 exp(-π² / (2 * 0.4²)) < 1e-13 of each term.
_GRID_STEP, _GRID_MARGIN = 0.4, 6.0
_LARGEST_GRID = 2**24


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

    Kernels of the narrowest width, usually all or most, go through a grid when that is cheaper:
    a Gaussian is the convolution of two narrower ones, so the sum factors into matrix products
    that are linear in the number of events. All terms are positive, which keeps the relative
    accuracy far from every kernel. The other kernels are summed directly.
    """

    def __init__(
        self, backend: Backend, kernels: KernelDensity, region: Region | None, x: Host, y: Host
    ) -> None:
        self._backend, self._kernels, self._region, self._points = backend, kernels, region, (x, y)
        self.masses = kernel_masses(backend, kernels, region)
        self._widths = [width * float(kernels.stretch.min()) for width in kernels.bandwidth]
        self._axes = [
            (
                min(a.min(), b.min()) - _GRID_MARGIN * width,
                max(a.max(), b.max()) + _GRID_MARGIN * width,
            )
            for a, b, width in zip((kernels.x, kernels.y), (x, y), self._widths, strict=True)
        ]
        self._nodes = [
            int((high - low) / (_GRID_STEP * width)) + 2
            for (low, high), width in zip(self._axes, self._widths, strict=True)
        ]
        narrowest = kernels.stretch == kernels.stretch.min()
        self._gridded = narrowest & self._grid_pays(int(narrowest.sum()), len(x))

    def serves(self, kernels: KernelDensity) -> bool:
        return kernels.reweighted(self._kernels.weights) == self._kernels

    def density(self, weights: Host) -> Array:
        weights = normalised_weights(weights, self.masses)
        total = self._backend.space.zeros(len(self._points[0]))
        if self._gridded.any():
            total = total + self._from_grid(weights, None)[0, :]
        if not self._gridded.all():
            total = total + self._direct.sums(self._direct_kernel(weights), NO_SCORES)[0, :]
        return total

    def box_ranks(self, weights: Host) -> Array:
        """The four rows of `Pairs.box_ranks`, for a box or the whole plane."""
        weights = normalised_weights(weights, self.masses)
        bounds = self._region.bounds if self._region else WHOLE_PLANE
        total = self._backend.space.zeros((4, len(self._points[0])))
        if self._gridded.any():
            total = total + self._from_grid(weights, bounds)
        if not self._gridded.all():
            total = total + self._direct.box_ranks(self._direct_kernel(weights), bounds)
        return total

    def _grid_pays(self, kernels: int, points: int) -> bool:
        """Compares rough nanoseconds; a direct sum skips all but about 40 nodes each way."""
        along_x, along_y = self._nodes
        grid = (kernels + points) * (0.05 * along_x * along_y + 5 * (along_x + along_y))
        direct = kernels * points * min(1.0, 100 / along_x) * min(1.0, 100 / along_y)
        return grid < direct and along_x * along_y <= _LARGEST_GRID

    @cached_property
    def _direct(self) -> Pairs:
        return kernel_pairs(self._backend, self._kernels, ~self._gridded, *self._points)

    def _direct_kernel(self, weights: Host) -> PairKernel:
        return mixture_kernel(self._backend, self._kernels, weights[~self._gridded])

    def _offsets(self, axis: int, values: Array) -> Array:
        """From each node to each value, in standard deviations of the narrower Gaussian."""
        width = self._widths[axis]
        nodes = self._backend.space.arange(self._nodes[axis], "float64") * (_GRID_STEP * width)
        return ((values - float(self._axes[axis][0]))[:, None] - nodes) * (math.sqrt(2) / width)

    def _bell(self, offsets: Array) -> Array:
        # Values stay normal in every product, since subnormal ones are very slow; e^-340 is nil.
        xp = self._backend.space.xp
        return xp.exp(xp.minimum(offsets * offsets, 680.0) * -0.5) * normal.INVERSE_ROOT_TWO_PI

    def _from_grid(self, weights: Host, bounds: Bounds | None) -> Array:
        space, xp = self._backend.space, self._backend.space.xp
        step = max(256, 4 * self._backend.TILE_VALUES // sum(self._nodes))
        kernels = self._kernels
        x, y, weight = (space.upload(a[self._gridded]) for a in (kernels.x, kernels.y, weights))
        grid = space.zeros(tuple(self._nodes))
        for start in range(0, x.shape[0], step):
            tile = slice(start, min(start + step, x.shape[0]))
            across, along = (
                self._bell(self._offsets(0, x[tile])),
                self._bell(self._offsets(1, y[tile])),
            )
            grid = grid + (across * weight[tile][:, None]).mT @ along
        grid = grid * (2 * _GRID_STEP**2)
        x, y = map(space.upload, self._points)
        parts = []
        for start in range(0, x.shape[0], step):
            tile = slice(start, min(start + step, x.shape[0]))
            parts.append(
                self._read_grid(grid, self._offsets(0, x[tile]), self._offsets(1, y[tile]), bounds)
            )
        return xp.concat(parts, axis=1)

    def _read_grid(self, grid: Array, zx: Array, zy: Array, bounds: Bounds | None) -> Array:
        """The grid is itself a mixture of the narrower Gaussians, one on each node."""
        space, xp = self._backend.space, self._backend.space.xp
        on_line = self._bell(zx) @ grid * (math.sqrt(2) / self._widths[0])
        if bounds is None:
            return xp.sum(on_line * self._bell(zy), axis=1)[None, :] * (
                math.sqrt(2) / self._widths[1]
            )
        west, east, south, north = (
            normal.cumulative(xp, self._offsets(side // 2, space.upload([edge])))
            for side, edge in enumerate(bounds)
        )
        columns = xp.sum(grid * (north - south), axis=1)
        masses = (
            (normal.cumulative(xp, zx) - west) * columns,
            xp.broadcast_to((east - west) * columns, zx.shape),
            on_line * (normal.cumulative(xp, zy) - south),
            on_line * (north - south),
        )
        return xp.stack([xp.sum(mass, axis=1) for mass in masses])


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
