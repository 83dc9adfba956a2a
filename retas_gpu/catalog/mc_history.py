"""A completeness magnitude that changes over the years."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError, require_number


@dataclass(frozen=True)
class McHistory:
    """`levels[k]` holds from `days[k]` on, and the first also before that."""

    days: tuple[float, ...]
    levels: tuple[float, ...]

    def period(self, t: Host) -> Host:
        return np.asarray(np.searchsorted(self.days[1:], t, side="right"))

    def at(self, t: Host) -> Host:
        return np.asarray(np.array(self.levels)[self.period(t)])

    def recorded_time(self, t: Host) -> Host:
        """A clock on which a steady source gives a steady stream of recorded events, if b is 1."""
        days, shares = np.array(self.days), 10.0 ** (min(self.levels) - np.array(self.levels))
        elapsed, period = np.append(0.0, np.cumsum(np.diff(days) * shares[:-1])), self.period(t)
        return np.asarray(elapsed[period] + (t - days[period]) * shares[period])


def checked_steps(
    given: Mapping[Any, Any], moment: Callable[[str, Any], float]
) -> dict[float, float]:
    """The user's table in time order; `moment` reads a key."""
    steps = {
        moment("a date of mc", key): require_number("mc", level) for key, level in given.items()
    }
    if not steps or len(steps) < len(given):
        raise InputError(
            "A history of mc needs one magnitude for each date, like "
            '{"1932-01-01": 3.5, "1981-01-01": 2.5}.'
        )
    return dict(sorted(steps.items()))


def steps_from(steps: dict[float, float], origin: float, start: float) -> dict[float, float]:
    """Without the periods that end before the origin."""
    if min(steps) > start:
        raise InputError(
            "The history of mc begins after the window does: give mc for the earlier years too, "
            "or start later."
        )
    first = max((moment for moment in steps if moment <= origin), default=min(steps))
    return {moment: level for moment, level in steps.items() if moment >= first}


def on_grid(steps: dict[float, float], delta_m: float | None) -> McHistory | None:
    """For steps in days; None if mc never changes. A level between two bins takes the upper."""
    levels = np.array(list(steps.values()))
    if delta_m:
        levels = levels.min() + delta_m * np.ceil((levels - levels.min()) / delta_m - 1e-6)
    return McHistory(tuple(steps), tuple(levels.round(9).tolist())) if np.ptp(levels) else None
