"""What a law of the decay of aftershocks is."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.errors import require_number
from retas_gpu.model import numerics
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import PROBES, Parameter, Part, ask

PRODUCTIVITY = ("K", "delta")


@dataclass(frozen=True)
class Decay(Part):
    """The base class of a decay law of your own, in place of Omori's.

    An event of magnitude M has K exp(delta (M - mc)) g(lag) aftershocks a day. Write `log_rate`
    for log g, and start `PARAMETERS` with those of this class. The other methods are found
    numerically.

    Parameters
    ----------
    K : float
        The productivity of an event of magnitude mc.
    delta : float
        How the log of the productivity grows with magnitude.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Fading(rg.Decay):
    ...     life: float
    ...     PARAMETERS = (*rg.Decay.PARAMETERS, rg.Parameter("life", 1e-3, 1e3, unit="days"))
    ...
    ...     def log_rate(self, xp, lag):
    ...         return -lag / self.life
    >>> round(Fading(K=0.1, delta=1.0, life=3.0).A, 6)
    0.3
    """

    K: float
    delta: float
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        Parameter("K", 1e-30, 1e30),
        Parameter("delta", -5.0, 10.0),
    )
    SHORTCUTS: ClassVar[tuple[str, ...]] = (
        *("integral", "log_rate_gradient", "integral_gradient", "draw_waits"),
        *("A", "log_A_slopes", "steps_to"),
    )

    def __post_init__(self) -> None:
        # K = 0 is a process of main-shocks alone, though no search can reach it.
        without_aftershocks = require_number("K", self.K) == 0
        if without_aftershocks:
            object.__setattr__(self, "K", 1.0)
        super().__post_init__()
        if without_aftershocks:
            object.__setattr__(self, "K", 0.0)

    def log_rate(self, xp: Namespace, lag: Array) -> Array:
        """log g, which is without K and delta, and need not integrate to 1.

        Parameters
        ----------
        xp : module
            The array-API namespace of the array.
        lag : array
            Days since the parent, above 0, and of any shape.
        """
        raise self._missing("log_rate(self, xp, lag)")

    def integral(self, xp: Namespace, since: Array, length: Array, *, parent: Any = None) -> Array:
        """Optional if g is smooth, but far quicker: the integral of g over a stretch of lags.

        Parameters
        ----------
        xp : module
            The array-API namespace of the arrays, which have the same shape.
        since, length : array
            The stretch's first lag and its length, in days. Either may be 0.
        parent : object, optional
            As for `Productivity.log_factor`. Any of a part's formulas may ask for it by name.
        """
        since = since + 0 * parent.m if self._reads else since
        log_rate = partial(ask, self.log_rate, xp, parent=parent)
        return numerics.integral_of(xp, log_rate, since, length)

    def log_rate_gradient(self, xp: Namespace, lag: Array) -> dict[str, Array]:
        """Optional: the derivatives of `log_rate` by any of its parameters, by name.

        Parameters
        ----------
        xp : module
            As for `log_rate`.
        lag : array
            As for `log_rate`.
        """
        return {}

    def integral_gradient(self, xp: Namespace, since: Array, length: Array) -> dict[str, Array]:
        """Optional: the derivatives of `integral` by any of its parameters, by name.

        Parameters
        ----------
        xp : module
            As for `integral`.
        since, length : array
            As for `integral`.
        """
        return {}

    def draw_waits(self, u: Host, since: Host, length: Host, *, parent: Any = None) -> Host:
        """Optional: waits from lag `since`, of at most `length`, with a density that goes as g.

        Parameters
        ----------
        u : numpy.ndarray
            One uniform number for each wait.
        since, length : numpy.ndarray
            As for `integral`.
        parent : object, optional
            As for `integral`.
        """
        return numerics.drawn_waits(self, u, since, length, parent if self._reads else None)

    def _probed(self, parent: Parent) -> list[Host]:
        return [ask(self.log_rate, np, PROBES, parent=parent)]

    @property
    def A(self) -> float:
        """The mean number of aftershocks of an event of magnitude mc, which may be infinite. It is
        NaN if that depends on the parent."""
        if self._reads:
            return math.nan
        log_rate, integral = (
            partial(ask, f, np, parent=None) for f in (self.log_rate, self.integral)
        )
        total = numerics.total_of(log_rate, integral)
        return self.K * float(total[0])

    @property
    def shaping(self) -> tuple[Parameter, ...]:
        """The parameters of g."""
        return tuple(p for p in self.PARAMETERS if p.name not in PRODUCTIVITY)

    def log_A_slopes(self) -> dict[str, float]:
        slopes = {"K": 1 / self.K}
        for parameter in self.shaping:
            ends = parameter.around(getattr(self, parameter.name))
            low, high = (self.updated({parameter.name: value}).A for value in ends)
            slopes[parameter.name] = math.log(high / low) / (ends[1] - ends[0])
        return slopes

    def steps_to(self, values: dict[str, Host]) -> dict[str, Host]:
        """For each of `shaping`, the step that its derivative of log g should be multiplied by."""
        steps = {}
        for p in self.shaping:
            step, size = values[p.name] - getattr(self, p.name), p.slope(getattr(self, p.name))
            steps[p.name] = step if p.floor is None else size * np.log1p(step / size)
        return steps
