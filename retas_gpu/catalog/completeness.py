"""How far the completeness magnitude rises after each event (Helmstetter et al. 2006).

    mc(t) = max(mc, max over earlier j of m_j - G - SLOPE log10(t - t_j))

The inner maximum, without G, is the noise level. It belongs to the j with the least
(t - t_j) / 10^(m_j / SLOPE), so it follows the lower envelope of straight lines.
"""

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
        starts, sources = [], []
        # Events that may still set the level: time, duration, when the one below takes over, index.
        stack: list[tuple[float, float, float, int]] = []
        durations = recovery_days(m - m.min()).tolist()
        for j, (now, duration) in enumerate(zip(t.tolist(), durations, strict=True)):
            while stack and stack[-1][2] < now:
                starts.append(stack.pop()[2])
                sources.append(stack[-1][3])
            until = math.inf
            while stack:
                since, older, handover, _ = stack[-1]
                if older > duration:
                    until = now + (now - since) * duration / (older - duration)
                    if until < handover:
                        break
                until = math.inf
                stack.pop()
            stack.append((now, duration, until, j))
            starts.append(now)
            sources.append(j)
        while len(stack) > 1:
            starts.append(stack.pop()[2])
            sources.append(stack[-1][3])
        self.starts, self.sources = np.array(starts), np.array(sources)

    def at(self, times: Host) -> Host:
        """The level just before each time; minus infinity up to the first event."""
        piece = np.searchsorted(self.starts, times) - 1
        source = self.sources[np.maximum(piece, 0)]
        lag = np.where(piece >= 0, times - self.t[source], math.inf)
        return np.asarray(self.m[source] - SLOPE * np.log10(lag))


def is_recorded(m: Host, completeness: Host, delta_m: float | None) -> Host:
    """A binned magnitude counts when the top of its bin reaches the completeness."""
    return np.asarray(m + (delta_m or 0.0) / 2 >= completeness - 1e-9)
