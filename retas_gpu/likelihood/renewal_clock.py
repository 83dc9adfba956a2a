"""What the forward sweep says about the renewal clock: who is the latest main-shock, and when.

This works on the host, since it needs survival functions.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.portable.forward_backward import live_bands, relative_weights
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import floored


class RenewalClock:
    """States are the origin (0) and the events on the clock (1, 2, ...). All times are those of
    `Detection.clock`."""

    def __init__(self, likelihood: Likelihood, model: Model, phi: Array) -> None:
        result, odds = likelihood.sweeps(model, phi, smooth=False)
        download = likelihood.space.download
        self.law, self.t = model.renewal, likelihood.state_times
        self.latest, self._forward_backward = result.latest, likelihood.forward_backward(model)
        self._steps = download(result.steps)
        self._increments = self._steps + download(odds)
        # The oldest state still live once state i is the newest.
        self._oldest = np.append(download(result.first)[1:], len(self.t) - len(self.latest))

    def hazard(self, times: Host) -> Host:
        """The main-shock rate at times after the origin, averaged over the latest main-shock."""
        if self.law.memoryless:
            return np.full(len(times), 1 / self.law.params["scale"])
        ending, waiting = self._sums(times, np.searchsorted(self.t, times) - 1)
        return np.asarray(np.exp(ending - waiting))

    @cached_property
    def at_events(self) -> tuple[Host, Host]:
        """Per event: `hazard`, and the log chance of no main-shock since the event before."""
        if self.law.memoryless:
            return self.hazard(self.t[1:]), -np.diff(self.t) / self.law.params["scale"]
        waiting = self._sums(self.t[1:], np.arange(len(self.t) - 1))[1]
        # Just after an event, the weight is that of the older states plus the event's own.
        before = np.append(0.0, np.logaddexp(waiting - self._increments[1:], 0.0)[:-1])
        return np.exp(self._steps[1:] - waiting), waiting - before

    def probabilities(self) -> Iterator[tuple[Host, Host, Host]]:
        """Blocks of (i, j, p_ij), for i up to one past the last state."""
        for rows, states, weights in live_bands(
            self._increments, self._oldest, np.arange(len(self.t))
        ):
            terms = weights + floored(self.law.log_survival, self.t[rows, None] - self.t[states])
            p = np.exp(terms - logsumexp(terms, axis=1, keepdims=True))
            row, column = np.nonzero(p)
            yield rows[row] + 1, states[row, column], p[row, column]

    def draw_main_shocks(self, rng: np.random.Generator, count: int) -> Host:
        """Whole labelings, as masks over the states: each main-shock draws the one before."""
        labels = np.zeros((count, len(self.t)), dtype=bool)
        current = len(self.t) - len(self.latest) + _draw(rng, self.latest, count)
        while (i := int(current.max())) > 0:
            here = np.flatnonzero(current == i)
            labels[here, i] = True
            oldest = self._oldest[i - 1]
            terms = relative_weights(self._increments[oldest + 1 : i])
            terms += floored(self.law.log_density, self.t[i] - self.t[oldest:i])
            current[here] = oldest + _draw(rng, np.exp(terms - terms.max()), len(here))
        return labels

    def _sums(self, times: Host, newest: Host) -> Host:
        return self._forward_backward.hazard_sums(
            self._increments, self._oldest, self.law, times, newest
        )


def _draw(rng: np.random.Generator, weights: Host, count: int) -> Host:
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, rng.random(count) * cumulative[-1], side="right")
