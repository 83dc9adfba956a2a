"""Where main-shocks fall. Each density is divided by its mass in the catalog's region."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from retas_gpu.arrays import Host, frozen
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.projection import Projection
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.profile import GAUSSIAN, Profile

_NEIGHBOUR, _FLOORS_ACROSS = 5, 16
_NARROWEST_KM, _NARROWEST_ELSEWHERE = 5.56, 0.05


@dataclass(frozen=True)
class Uniform:
    """A background density that is the same all over the region."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class KernelDensity:
    """A background density that is a mixture of Gaussians.

    Parameters
    ----------
    x, y : array_like
        Their centres, in map units.
    bandwidth : float or pair of floats
        Their standard deviation, or one along each axis.
    weights : float or array_like
        The weight of each.
    stretch : float or array_like
        How many times as wide as `bandwidth` each is.
    projection : Projection, optional
        The map of the centres, as `catalog.projection`. A catalog on another map is refused.
    """

    x: Host
    y: Host
    bandwidth: tuple[float, float]
    weights: Host
    stretch: Host
    projection: Projection | None

    def __init__(
        self,
        x: Any,
        y: Any,
        bandwidth: Any,
        *,
        weights: Any = 1.0,
        stretch: Any = 1.0,
        projection: Projection | None = None,
    ) -> None:
        try:
            x, y = frozen(x), frozen(y)
            widths = frozen(np.broadcast_to(bandwidth, 2))
            weights, stretch = (frozen(np.broadcast_to(a, x.shape)) for a in (weights, stretch))
        except (TypeError, ValueError):
            raise InputError(
                "KernelDensity needs numbers: x, y, weights and stretch of one length, "
                "and one bandwidth or a pair."
            ) from None
        if x.ndim != 1 or x.shape != y.shape or not x.size:
            raise InputError("KernelDensity needs x and y of the same length, at least 1.")
        if not all(np.isfinite(a).all() for a in (x, y, widths, weights, stretch)):
            raise InputError("KernelDensity was given a NaN or an infinity: remove it.")
        if min(widths.min(), stretch.min(), weights.max()) <= 0 or weights.min() < 0:
            raise InputError("KernelDensity needs a positive bandwidth, stretch and weights.")
        fields = {"x": x, "y": y, "weights": weights, "stretch": stretch, "projection": projection}
        self.__dict__.update(fields, bandwidth=tuple(widths.tolist()))

    @classmethod
    def from_catalog(cls, catalog: Catalog) -> "KernelDensity":
        """A kernel on every event in the region, of width sd * n ** (-1/6) along each axis.

        Parameters
        ----------
        catalog : Catalog
            The events, which need places.
        """
        x, y = (values[catalog.inside] for values in require_catalog(catalog).places)
        if np.ptp(x) == 0 or np.ptp(y) == 0:
            raise InputError(
                "The events do not spread along both axes, so they give no kernel density: "
                'use background="uniform".'
            )
        bandwidth = np.array([x.std(ddof=1), y.std(ddof=1)]) * len(x) ** (-1 / 6)
        return cls(x, y, bandwidth, projection=catalog.projection)

    @property
    def profile(self) -> Profile:
        return Profile(GAUSSIAN, self.bandwidth[0] ** -2, self.bandwidth[1] ** -2, dimensions=2)

    def reweighted(self, weights: Host) -> "KernelDensity":
        return KernelDensity(
            self.x,
            self.y,
            self.bandwidth,
            weights=weights,
            stretch=self.stretch,
            projection=self.projection,
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, KernelDensity)
            and all(
                np.array_equal(value, other.__dict__[name]) for name, value in self.__dict__.items()
            )
        )

    def __hash__(self) -> int:
        return hash((self.bandwidth, len(self.x)))

    def __repr__(self) -> str:
        bandwidth = ", ".join(f"{width:.4g}" for width in self.bandwidth)
        return f"KernelDensity({len(self.x):,} kernels, bandwidth=({bandwidth}))"


Background = Uniform | KernelDensity


def adaptive_kernels(catalog: Catalog, narrowest: float | None = None) -> KernelDensity:
    """Zhuang's kernels, unweighted: on every event, as wide as the way to its 5th neighbour.

    By default none is narrower than Zhuang's floor, or a sixteenth of a small catalog's extent.
    """
    from scipy.spatial import KDTree

    points = np.column_stack(catalog.places)
    in_km = catalog.projection is not None and catalog.projection.units == "km"
    if narrowest is None:
        extent = np.ptp(np.quantile(points, [0.01, 0.99], axis=0), axis=0).max()
        usual = _NARROWEST_KM if in_km else _NARROWEST_ELSEWHERE
        narrowest = min(usual, max(float(extent) / _FLOORS_ACROSS, *catalog.resolution))
    narrowest = require_number("min_bandwidth", narrowest, 0)
    distance = KDTree(points).query(points, k=[min(_NEIGHBOUR + 1, len(points))])[0][:, 0]
    stretch = np.maximum(distance / narrowest, 1.0)
    x, y = points.T
    return KernelDensity(x, y, narrowest, stretch=stretch, projection=catalog.projection)
