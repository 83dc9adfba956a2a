"""A factor on the rate of aftershocks that follows their recent surplus or deficit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.incompleteness import BlindTime
from retas_gpu.model.part import Parameter, Part

MEMORIES = ("memory_events", "memory_days")
_LASTING_EVENTS = 20_000


@dataclass(frozen=True)
class Activity(Part):
    """Multiplies the rate of all aftershocks by G = (1 - s + s N) / (1 - s + s E).

    N counts the recent aftershocks, and E is how many the model expected without G. Both fade at
    each event, by exp(-1 / memory_events - gap / memory_days).

    Parameters
    ----------
    sensitivity : float
        s, from 0 to below 1. With 0, G is always 1; near 1, it is N / E.
    memory_events, memory_days : float
        After how many events, and after how many days, the past has faded by a factor of e.
    blind_days, blind_share : float
        For this long after each event, a network records only this share of aftershocks, which
        then multiplies G. A fit holds both, unless it is asked for `blind_time`.

    Examples
    --------
    >>> omori, activity = rg.Omori(0.02, 1.0, 0.01, 1.2), rg.Activity(0.5, 20.0, 10.0)
    >>> rg.Model(rg.Exponential(2.0), omori, activity=activity).params["sensitivity"]
    0.5
    """

    sensitivity: float
    memory_events: float
    memory_days: float
    blind_days: float = 0.0
    blind_share: float = 1.0
    NAME: ClassVar[str] = "activity"
    FUSED: ClassVar[bool] = True
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        Parameter("sensitivity", 0.0, 0.95),
        Parameter("memory_events", 1.0, 1e5, unit="events"),
        Parameter("memory_days", 1e-4, 1e6, unit="days"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.sensitivity < 1:
            raise InputError(f"sensitivity must be from 0 to below 1, not {self.sensitivity:g}.")
        days, share = (
            require_number(name, getattr(self, name)) for name in ("blind_days", "blind_share")
        )
        if not (days >= 0 and 0 < share <= 1):
            raise InputError("blind_days must be 0 or more, and blind_share above 0 and at most 1.")

    @property
    def odds(self) -> float:
        """v, with which G = (1 + v N) / (1 + v E)."""
        return self.sensitivity / (1 - self.sensitivity)

    @property
    def lasting_peak(self) -> Host:
        """G's highest value, where it can stay high for so many events that a cascade may run away;
        else 1."""
        peak = 1 + self.odds * self.memory_events
        return np.where(peak * self.memory_events > _LASTING_EVENTS, peak, 1.0)

    def sight(self, lags: Host) -> Host:
        """The share that is recorded, this long after an event."""
        return np.where(lags < self.blind_days, self.blind_share, 1.0)

    def report(self) -> list[str]:
        return BlindTime(self.blind_days, self.blind_share).report()

    def kept(self, gaps: Host) -> Host:
        """The share of N and E that outlasts the event at the end of each gap."""
        return np.asarray(np.exp(-1 / self.memory_events - gaps / self.memory_days))


STEADY = Activity(0.0, 1.0, 1.0)
"""G is 1 throughout."""
