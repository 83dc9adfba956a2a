"""What a factor on the rate of background events is. The renewal clock runs in its integral."""

from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.errors import InputError
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import PROBES, Part

_FEWEST_CELLS, _MOST_CELLS, _MOST_HALVINGS = 1024, 4_000_000, 40
# Lobatto's rule of five nodes, and by how much Simpson's on three of them differs from it.
_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_MEAN = np.array([9, 49, 64, 49, 9]) / 180
_ROUGHNESS = _MEAN - np.array([1, 0, 4, 0, 1]) / 6
_SMOOTH, _NEGLIGIBLE = 1e-6, 1e-13


@dataclass(frozen=True)
class BackgroundRate(Part):
    """The base class of a factor of your own on the rate of background events.

    Write `log_factor`, and give the part to a model in `factors`. The renewal law sets the level,
    so the factor needs no parameter for that. Its integral is found numerically.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Trend(rg.BackgroundRate):
    ...     growth: float
    ...     PARAMETERS = (rg.Parameter("growth", -0.1, 0.1, unit="per day", size=0.01),)
    ...
    ...     def log_factor(self, xp, t):
    ...         return self.growth * t
    >>> rising = replace(model, factors=[Trend(math.log(2) / 100)])
    >>> rg.intensity(rising, catalog, [100.0, 200.0])["main_shock"].round(6).tolist()
    [1.0, 2.0]
    """

    def log_factor(self, xp: Namespace, t: Array) -> Array:
        """The log of the factor at each time; -inf for no background events.

        Parameters
        ----------
        xp : module
            The array-API namespace of the array.
        t : array
            Days since the origin of the catalog that the model was fitted to, of any shape.
        """
        raise self._missing("log_factor(self, xp, t)")

    def _probed(self, parent: Parent) -> list[Host]:
        return [self.log_factor(np, 10 * PROBES)]


@dataclass(frozen=True)
class RateFactors:
    """The product of some, on a clock whose day 0 is their day `ahead`."""

    parts: tuple[BackgroundRate, ...]
    ahead: float = 0.0

    def at(self, times: Host) -> Host:
        with np.errstate(all="ignore"):
            logs = sum(part.log_factor(np, times + self.ahead) for part in self.parts)
            return np.asarray(np.exp(logs) + 0 * times)

    def cells(self, knots: Host, flat: float = np.inf) -> tuple[Host, Host]:
        """Edges that include these times, and the mean between each and the next. Cells are halved
        until that is known, and until the factor changes by less than the share `flat`."""
        first, last = knots.min(), knots.max()
        edges = np.union1d(knots, np.linspace(first, last, _FEWEST_CELLS + 1))
        low, width, done, count = edges[:-1], np.diff(edges), [], 0
        level = self.at(low + width / 2) @ width / (last - first)
        for halvings_left in range(_MOST_HALVINGS, -1, -1):
            values = self.at(low + width * _NODES[:, None])
            mean = _MEAN @ values
            with np.errstate(invalid="ignore"):
                errors = np.abs(_ROUGHNESS @ values) - _SMOOTH * mean
                errors = np.maximum(errors, np.ptp(values, axis=0) - flat * (mean + level))
            # Across a jump, the cell that holds it soon holds nothing else.
            rough = (errors > 0) & (mean * width > _NEGLIGIBLE * level * (last - first))
            rough &= bool(halvings_left)
            done.append(np.array([low, mean])[:, ~rough])
            if not rough.any():
                break
            if (count := count + int(rough.sum())) > _MOST_CELLS:
                names = " and ".join(part.NAME for part in self.parts)
                raise InputError(
                    f"{names} changes too fast to be integrated over {last - first:g} days in "
                    f"{_MOST_CELLS:,} steps: smooth it, or take fewer days."
                )
            width = np.tile(width[rough] / 2, 2)
            low = np.tile(low[rough], 2) + width * np.repeat([0, 1], rough.sum())
        low, mean = np.hstack(done)
        low, order = np.unique(low, return_index=True)
        return np.append(low, last), mean[order]
