"""What a whole triggering term of one's own is."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model import numerics
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import PROBED_M, PROBES, ask, overridden
from retas_gpu.model.spatial import SpatialKernel


@dataclass(frozen=True)
class Term(SpatialKernel):
    """The base class of a triggering term of your own: any rate by lag and magnitude.

    Write `log_rate`. Its aftershocks fall by the model's spatial kernel, unless you also write
    `log_density`, as for a `SpatialKernel`. The other methods are found numerically.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Slow(rg.Term):
    ...     N: float
    ...     PARAMETERS = (rg.Parameter("N", 1e-9, 10.0),)
    ...
    ...     def log_rate(self, xp, lag, m):
    ...         return math.log(self.N / 30) + m - lag / 30
    >>> both = replace(model, triggering=[model.triggering, Slow(0.05)])
    >>> list(both.params)[-1]
    'N'
    """

    SHORTCUTS: ClassVar[tuple[str, ...]] = (
        *SpatialKernel.SHORTCUTS,
        *("integral", "log_rate_gradient", "integral_gradient", "draw_waits"),
    )

    @property
    def has_density(self) -> bool:
        return "log_density" in overridden(type(self), Term)

    def log_rate(self, xp: Namespace, lag: Array, m: Array) -> Array:
        """The log of an event's aftershocks a day, over the whole plane; -inf for none.

        Parameters
        ----------
        xp : module
            The array-API namespace of the arrays, which broadcast against each other.
        lag : array
            Days since the parent, above 0.
        m : array
            The parent's magnitude less mc.
        """
        raise self._missing("log_rate(self, xp, lag, m)")

    def integral(
        self, xp: Namespace, since: Array, length: Array, m: Array, *, parent: Any = None
    ) -> Array:
        """Optional if the rate is smooth in the lag, but far quicker: its integral over a stretch.

        Parameters
        ----------
        xp : module
            The array-API namespace of the arrays.
        since, length : array
            The stretch's first lag and its length, in days. Either may be 0.
        m : array
            The parent's magnitude less mc. It broadcasts against the others.
        parent : object, optional
            As for `Productivity.log_factor`. Any of a part's formulas may ask for it by name.
        """
        return numerics.integral_of(
            xp, lambda lag: ask(self.log_rate, xp, lag, m, parent=parent), since + 0 * m, length
        )

    def log_rate_gradient(self, xp: Namespace, lag: Array, m: Array) -> dict[str, Array]:
        """Optional: the derivatives of `log_rate` by any of the parameters, by name.

        Parameters
        ----------
        xp : module
            As for `log_rate`.
        lag, m : array
            As for `log_rate`.
        """
        return {}

    def integral_gradient(
        self, xp: Namespace, since: Array, length: Array, m: Array
    ) -> dict[str, Array]:
        """Optional: the derivatives of `integral` by any of the parameters, by name.

        Parameters
        ----------
        xp : module
            As for `integral`.
        since, length, m : array
            As for `integral`.
        """
        return {}

    def draw_waits(
        self, u: Host, since: Host, length: Host, m: Host, *, parent: Any = None
    ) -> Host:
        """Optional: waits from lag `since`, of at most `length`, that follow the rate.

        Parameters
        ----------
        u : numpy.ndarray
            One uniform number for each wait.
        since, length, m : numpy.ndarray
            As for `integral`.
        parent : object, optional
            As for `integral`.
        """
        return numerics.drawn_waits(self, u, since, length, parent if self._reads else None, m)

    def _probed(self, parent: Parent) -> list[Host]:
        own = [ask(self.log_rate, np, PROBES, PROBED_M, parent=parent)]
        return own + (super()._probed(parent) if self.has_density else [])
