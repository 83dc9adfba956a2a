"""What drives main-shocks from outside, such as injected flow or uplift."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError

# A last value may be held for this many of the longest steps, or this share of the days in
# question.
_HELD_STEPS, _HELD_SHARE = 2.0, 0.1


@dataclass(frozen=True, repr=False)
class Driver:
    """`values[k]` holds from `days[k]` until the next. Before the first, the driver is 0."""

    days: tuple[float, ...]
    values: tuple[float, ...]

    def require_covers(self, start: float, end: float) -> None:
        """A first or last value of 0 says that nothing happens before or after."""
        if self.values[0] and self.days[0] > start + 1e-3 * (end - start):
            raise InputError(
                f"The driver does not cover the window: it begins on day {self.days[0]:g} and the "
                f"window on day {start:g}. Give earlier values, 0 if it was off, or start later."
            )
        self.require_reaches(start, end)

    def require_reaches(self, start: float, end: float) -> None:
        steps = np.diff(self.days) if len(self.days) > 1 else [math.inf]
        held = max(_HELD_STEPS * float(np.max(steps)), _HELD_SHARE * (end - start))
        if self.values[-1] and end > self.days[-1] + held:
            raise InputError(
                f"The driver does not cover the window: it ends on day {self.days[-1]:g} and the "
                f"window on day {end:g}. Give later values, as `driver` of the fit or the forecast "
                "(--driver); to hold the last, repeat it at the end."
            )

    def then(self, later: "Driver") -> "Driver":
        kept = int(np.searchsorted(self.days, later.days[0]))
        return Driver(self.days[:kept] + later.days, self.values[:kept] + later.values)

    def shifted(self, days: float) -> "Driver":
        return Driver(tuple(day + days for day in self.days), self.values)

    def means(self, edges: Host) -> Host:
        days, values = self._arrays
        volumes = np.append(0.0, np.cumsum(np.diff(days) * values[:-1]))
        k = np.maximum(np.searchsorted(days, edges, "right") - 1, 0)
        volume = volumes[k] + values[k] * np.maximum(edges - days[k], 0.0)
        return np.asarray(np.maximum(np.diff(volume), 0.0) / np.diff(edges))

    def response(self, edges: Host, lag: float) -> Host:
        """In each of some equal cells, the mean of the driver smoothed by exp(-age / lag) / lag.
        Within a cell, the driver counts as its mean there."""
        from scipy.signal import lfilter

        days, values = self._arrays
        ages = np.maximum(edges[0] - np.append(days, math.inf), 0.0)
        first = float(values @ np.diff(np.exp(-ages / lag)))
        means, ratio = self.means(edges), (edges[1] - edges[0]) / lag
        kept, mean_kept = math.exp(-ratio), -math.expm1(-ratio) / ratio
        at_ends = lfilter([1 - kept], [1, -kept], means, zi=[kept * first])[0]
        return np.asarray(means * (1 - mean_kept) + np.append(first, at_ends[:-1]) * mean_kept)

    @cached_property
    def _arrays(self) -> tuple[Host, Host]:
        return np.array(self.days), np.array(self.values)

    def __repr__(self) -> str:
        return f"Driver({len(self.days):,} values, days {self.days[0]:g} to {self.days[-1]:g})"
