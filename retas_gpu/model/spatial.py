"""What a spatial kernel is: where aftershocks fall around their parent."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model.offsets import Frames, drawn_offsets, each_drawn
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import PROBED_M, PROBES, Part, ask, keywords_of


@dataclass(frozen=True)
class SpatialKernel(Part):
    """The base class of a spatial kernel of your own, which need not be isotropic.

    Write `log_density`. The other methods are found numerically. Any of them may also name the
    keywords `lag`, in days, and `parent`, which is as for `Productivity.log_factor`.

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

    def draw_offsets(
        self, u: Host, v: Host, m: Host, *, lag: Any = None, parent: Any = None
    ) -> tuple[Host, Host]:
        """Optional: dx and dy that follow the density.

        Parameters
        ----------
        u, v : numpy.ndarray
            Two independent uniform numbers for each offset, in one dimension.
        m : numpy.ndarray
            Each parent's magnitude less mc.
        lag : numpy.ndarray, optional
            Each aftershock's days since its parent.
        parent : object, optional
            Each one's parent.
        """
        if not self._varies:
            return drawn_offsets(
                partial(ask, self.log_density, np, parent=None), self.frames, u, v, m
            )

        def log_density(dx: Host, dy: Host, rows: Host) -> Host:
            offered = {
                "lag": lag[rows] if self._spreads else None,
                "parent": parent and parent[rows],
            }
            return np.asarray(ask(self.log_density, np, dx, dy, m[rows], **offered))

        return each_drawn(log_density, u, v)

    @cached_property
    def frames(self) -> Frames:
        return Frames(partial(ask, self.log_density, np, parent=None))

    @property
    def _spreads(self) -> bool:
        """Whether the density depends on the lag."""
        return "lag" in keywords_of(self.log_density, 4)

    @property
    def _varies(self) -> bool:
        """Whether it depends on more than the parent's magnitude."""
        return self._spreads or bool(self._reads and "parent" in keywords_of(self.log_density, 4))

    def _probed(self, parent: Parent) -> list[Host]:
        arguments = np, 0.8 * PROBES, -0.5 * PROBES, PROBED_M
        return [ask(self.log_density, *arguments, lag=PROBES[::-1], parent=parent)]
