"""How far the completeness magnitude rises after each event (Helmstetter et al. 2006).

    mc(t) = max(mc, max over earlier j of m_j - G - SLOPE log10(t - t_j))

The inner maximum, without G, is the noise level. It belongs to the j with the least
(t - t_j) / 10^(m_j / SLOPE), so it follows the lower envelope of straight lines.
"""

import copy
import math

import numpy as np

from retas_gpu.arrays import Host

SLOPE = 0.75


def recovery_days(excess: Host | float) -> Host:
    """How long the completeness stays above mc, for events with this m - G - mc."""
    return np.asarray(10.0 ** (excess / SLOPE))


class NoiseLevel:
    """In piece k, from `starts[k]` to the next start, event `sources[k]` sets the level.

    Every event starts a piece of its own.
    """

    def __init__(self, t: Host, m: Host) -> None:
        self.t, self.m = t, m
        until, heir = _handovers(t, recovery_days(m - m.min()))
        gap = source = np.arange(len(t))
        following, pieces = np.append(t[1:], math.inf), [(gap, t, source)]
        while (passes := until[source] < following[gap]).any():
            gap, start, source = gap[passes], until[source[passes]], heir[source[passes]]
            pieces.append((gap, start, source))
        gap, starts, sources = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(gap, kind="stable")
        self.starts, self.sources = starts[order], sources[order]

    def until(self, end: float) -> "NoiseLevel":
        """Of the events before `end`, and good until then."""
        earlier, pieces = copy.copy(self), slice(np.searchsorted(self.starts, end))
        earlier.starts, earlier.sources = self.starts[pieces], self.sources[pieces]
        return earlier

    def at(self, times: Host) -> Host:
        """The level just before each time; minus infinity up to the first event."""
        piece = np.searchsorted(self.starts, times) - 1
        source = self.sources[np.maximum(piece, 0)]
        lag = np.where(piece >= 0, times - self.t[source], math.inf)
        return np.asarray(self.m[source] - SLOPE * np.log10(lag))


def _handovers(t: Host, durations: Host) -> tuple[Host, Host]:
    """When an earlier event first outlasts each one, and which. It can only be the last larger
    event, or the last that is larger still, and so on."""
    larger, own = np.arange(len(t)) - 1, np.arange(1, len(t))
    while len(own := own[(larger[own] >= 0) & (durations[larger[own]] <= durations[own])]):
        larger[own] = larger[larger[own]]
    until, heir, own = np.full(len(t), math.inf), larger.copy(), np.flatnonzero(larger >= 0)
    rival = larger[own]
    while len(own):
        now, duration = t[own], durations[own]
        crossing = now + (now - t[rival]) * duration / (durations[rival] - duration)
        sooner = crossing <= until[own]
        until[own[sooner]], heir[own[sooner]] = crossing[sooner], rival[sooner]
        more = larger[rival] >= 0
        own, rival = own[more], larger[rival[more]]
    return until, heir


def is_recorded(m: Host, completeness: Host, delta_m: float | None) -> Host:
    """A binned magnitude counts when the top of its bin reaches the completeness."""
    return np.asarray(m + (delta_m or 0.0) / 2 >= completeness - 1e-9)
