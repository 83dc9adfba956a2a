"""What a spatial kernel is: where aftershocks fall around their parent."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model.offsets import Frames, drawn_offsets
from retas_gpu.model.part import Part


@dataclass(frozen=True)
class SpatialKernel(Part):
    """The base class of a spatial kernel of your own, which need not be isotropic.

    Write `log_density`. The other methods are found numerically.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Laplace(rg.SpatialKernel):
    ...     w: float
    ...     PARAMETERS = (rg.Parameter("w", 1e-3, 1e3, unit="length"),)
    ...
    ...     def log_density(self, xp, dx, dy, m):
    ...         return -xp.sqrt(dx**2 + dy**2) / self.w - math.log(2 * math.pi * self.w**2)
    >>> rg.check_part(Laplace(2.0))
    """

    SHORTCUTS: ClassVar[tuple[str, ...]] = ("log_density_gradient", "draw_offsets")

    @property
    def has_density(self) -> bool:
        return True

    def log_density(self, xp: Namespace, dx: Array, dy: Array, m: Array) -> Array:
        """The log density of an aftershock's offset. Over the plane it must integrate to 1.

        Parameters
        ----------
        xp : module
            The array-API namespace of the arrays, which broadcast against each other.
        dx, dy : array
            How far east and north of its parent the aftershock is, in map units.
        m : array
            The parent's magnitude less mc.
        """
        raise self._missing("log_density(self, xp, dx, dy, m)")

    def log_density_gradient(
        self, xp: Namespace, dx: Array, dy: Array, m: Array
    ) -> dict[str, Array]:
        """Optional: the derivatives of `log_density` by any of the parameters, by name.

        Parameters
        ----------
        xp : module
            As for `log_density`.
        dx, dy, m : array
            As for `log_density`.
        """
        return {}

    def draw_offsets(self, u: Host, v: Host, m: Host) -> tuple[Host, Host]:
        """Optional: dx and dy that follow the density.

        Parameters
        ----------
        u, v : numpy.ndarray
            Two independent uniform numbers for each offset, in one dimension.
        m : numpy.ndarray
            Each parent's magnitude less mc.
        """
        return drawn_offsets(partial(self.log_density, np), self.frames, u, v, m)

    @cached_property
    def frames(self) -> Frames:
        return Frames(partial(self.log_density, np))
