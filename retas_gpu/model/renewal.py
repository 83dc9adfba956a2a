"""What a law of the gaps between main-shocks is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.model import numerics
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import PROBES, Parameter, Part

_NEWTON_STEPS = 4
_LOG_IMPOSSIBLE, _LONGEST_GAP = -1e5, 1e30
_QUANTILES = (np.arange(64) + 0.5) / 64


@dataclass(frozen=True)
class Renewal(Part):
    """The base class of a law of your own for the gaps between main-shocks.

    Write `log_density` and `log_survival`. They get NumPy arrays on every back end, so they may
    call SciPy. The other methods, and the `mean` and `std` of a gap, are found numerically.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Rayleigh(rg.Renewal):
    ...     scale: float
    ...     PARAMETERS = (rg.Parameter("scale", 1e-6, 1e6, unit="days"),)
    ...
    ...     def log_density(self, gap):
    ...         return np.log(gap / self.scale**2) + self.log_survival(gap)
    ...
    ...     def log_survival(self, gap):
    ...         return -((gap / self.scale) ** 2) / 2
    >>> round(Rayleigh(2.0).mean, 4)
    2.5066
    """

    SHORTCUTS: ClassVar[tuple[str, ...]] = (
        *("log_density_gradient", "log_survival_gradient", "draw_gaps"),
        *("mean", "std", "information"),
    )

    def log_density(self, gap: Host) -> Host:
        """The log of the density of a gap.

        Parameters
        ----------
        gap : numpy.ndarray
            In days, above 0, and of any shape.
        """
        raise self._missing("log_density(self, gap)")

    def log_survival(self, gap: Host) -> Host:
        """The log of the chance of a longer gap.

        Parameters
        ----------
        gap : numpy.ndarray
            In days, from 0 on, and of any shape.
        """
        raise self._missing("log_survival(self, gap)")

    def log_density_gradient(self, gap: Host) -> dict[str, Host]:
        """Optional: the derivatives of `log_density` by any of the parameters, by name.

        Parameters
        ----------
        gap : numpy.ndarray
            As for `log_density`.
        """
        return {}

    def log_survival_gradient(self, gap: Host) -> dict[str, Host]:
        """Optional: the derivatives of `log_survival` by any of the parameters, by name.

        Parameters
        ----------
        gap : numpy.ndarray
            As for `log_survival`.
        """
        return {}

    def draw_gaps(self, u: Host) -> Host:
        """Optional: gaps that follow the law.

        Parameters
        ----------
        u : numpy.ndarray
            One uniform number for each gap.
        """
        return numerics.solved_for(
            lambda gap: -self.log_survival(gap),
            lambda gap: self.log_density(gap) - self.log_survival(gap),
            -np.log(u),
            _LONGEST_GAP,
        )

    @cached_property
    def mean(self) -> float:
        """The mean gap, in days."""
        return self._moment(1)

    @cached_property
    def std(self) -> float:
        """The standard deviation of a gap, in days."""
        square = self._moment(2)
        return math.sqrt(max(square - self.mean**2, 0.0)) if square < math.inf else square

    @property
    def memoryless(self) -> bool:
        """Whether main-shocks are known to be Poisson, so that the latest one does not matter."""
        return False

    @property
    def has_shape(self) -> bool:
        """Whether shape = 1 is known to give the exponential law."""
        return False

    def information(self) -> tuple[Host, Host]:
        """What one gap says of the parameters, on the search's scale, to guide a search: their
        slopes of the log rate of main-shocks, and the rest of Fisher's matrix."""
        gradient = self.gradient_of("log_density", self.draw_gaps(_QUANTILES))
        rows = [gradient[p.name] * p.slope(getattr(self, p.name)) for p in self.PARAMETERS]
        table = np.nan_to_num([row + 0 * _QUANTILES for row in rows]).reshape(-1, len(_QUANTILES))
        return np.zeros(len(table)), table @ table.T / len(_QUANTILES)

    def rate_slopes(self) -> dict[str, float]:
        """The derivatives of the log of the mean rate, on the search's scale."""
        slopes = {}
        for p in self.PARAMETERS:
            ends = p.around(getattr(self, p.name))
            low, high = (self.updated({p.name: value}).mean for value in ends)
            slopes[p.name] = math.log(low / high) / (p.to_search(ends[1]) - p.to_search(ends[0]))
        return slopes

    @property
    def _level(self) -> Parameter | None:
        """The parameter that sets the mean gap: `scale`, one in days, or what moves that most."""
        slopes = {} if "scale" in self.params else self.rate_slopes()

        def fitness(p: Parameter) -> tuple[bool, bool, float]:
            return p.name == "scale", p.unit == "days", abs(slopes.get(p.name, 0.0))

        return max(self.PARAMETERS, key=fitness, default=None)

    def _with_mean(self, mean: float) -> dict[str, float]:
        """The value of `_level` that gives about this mean gap."""
        law, p = self, self._level
        if p is None or p.name == "scale":
            return {"scale": self.params["scale"] * mean / self.mean} if p else {}
        for _ in range(_NEWTON_STEPS):
            if not (slope := law.rate_slopes()[p.name]) or abs(law.mean / mean - 1) < 1e-9:
                break
            position = p.to_search(law.params[p.name]) + math.log(law.mean / mean) / slope
            position = min(max(position, p.to_search(p.lower)), p.to_search(p.upper))
            law = law.updated({p.name: p.from_search(position)})
        return {p.name: law.params[p.name]}

    def _probed(self, parent: Parent) -> list[Host]:
        return [self.log_density(PROBES)]

    def _moment(self, order: int) -> float:
        """Between quantiles, where even a narrow law is smooth, and then beyond the last."""
        edges = np.sort(self.draw_gaps(1 / (1 + np.exp(np.arange(-20, 20.1, 0.25)))))

        def log_rate(gap: Host) -> Host:
            return np.asarray(floored(self.log_density, gap) + order * np.log(gap))

        inner = numerics.over_panels(np, log_rate, np.log(edges[:-1]), np.log(edges[1:])).sum()
        return float(inner + numerics.beyond(log_rate, edges[-1])[0])


def floored(log_function: Callable[[Host], Host], gap: Host) -> Host:
    """A gap that a law rules out counts as very unlikely, so that a search can leave that law."""
    with np.errstate(divide="ignore"):
        values = log_function(gap)
    return np.where(values == -np.inf, _LOG_IMPOSSIBLE, values)
