"""A completeness magnitude that changes over the years."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError, require_number


@dataclass(frozen=True)
class McHistory:
    """`levels[k]` holds from `days[k]` on, and the first also before that. An outage, in which
    nothing is recorded, has an infinite level."""

    days: tuple[float, ...]
    levels: tuple[float, ...]

    @property
    def steps(self) -> dict[float, float]:
        """The days on which mc changes, and its values, as if there were no outage."""
        known = [pair for pair in zip(self.days, self.levels, strict=True) if pair[1] < math.inf]
        return dict(pair for k, pair in enumerate(known) if not k or pair[1] != known[k - 1][1])

    @property
    def outages(self) -> list[tuple[float, float]]:
        return [
            (self.days[k], self.days[k + 1]) for k, mc in enumerate(self.levels) if mc == math.inf
        ]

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


def checked_pairs(outages: Any) -> list[tuple[Any, Any]]:
    try:
        return [(first, last) for first, last in (() if outages is None else outages)]
    except (TypeError, ValueError):
        raise InputError("outages must be a list of pairs, like [(start, end)].") from None


def with_outages(
    history: McHistory | None, mc: float, given: Any, day_of: Callable[[str, Any], float]
) -> McHistory | None:
    """`given` are pairs of a start and an end, which `day_of` reads. They may overlap."""
    pairs = checked_pairs(given)
    spans = np.array(
        [[day_of("an outage's start or end", when) for when in pair] for pair in pairs]
    )
    for pair, span in zip(pairs, spans, strict=True):
        if span[0] >= span[1]:
            raise InputError(f"The outage from {pair[0]} to {pair[1]} must start before it ends.")
    if not pairs or not len(spans := spans[spans[:, 1] > 0].clip(0)):
        return history
    plain = history or McHistory((0.0,), (mc,))
    days = np.unique([*plain.days, *spans.ravel()])
    out = ((spans[:, :1] <= days) & (days < spans[:, 1:])).any(axis=0)
    # The first level is never an outage's, so that a table can be told from it.
    days, levels = (
        np.append(days[0], days),
        np.append(plain.levels[0], np.where(out, math.inf, plain.at(days))),
    )
    changes = np.append(True, levels[1:] != levels[:-1])
    return McHistory(tuple(days[changes].tolist()), tuple(levels[changes].tolist()))
