"""The forward-backward algorithm: two sweeps over the possible latest main-shocks.

Index 0 is the origin. With odds_i = log(ν_i / φ_i), let A_j be the log weight of all labelings
up to j that make j a main-shock, relative to "all aftershocks". Then

    step_i = logsumexp_j(A_j - A_(i-1) + log h(t_i - t_j)),    A_i = A_(i-1) + step_i + odds_i.

Only differences of A are kept, so nothing overflows. Going backwards, main-shock i passes its
probability to its predecessor j in proportion to the same terms.

This version calls the law's own formulas, so it serves every law. Each step needs the one before,
which leaves a device nothing to do at once: it runs on the host. A state is dropped once a newer
one outweighs it by e^CUT at every future time, which changes the likelihood by under e^-CUT.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Sweeps
from retas_gpu.backends.space import Space
from retas_gpu.model.renewal import Renewal, floored

CUT = 28.0
_EVENTS_AT_ONCE, _BAND_VALUES = 32, 2**16
_AGES_PER_E_FOLD = 32


def relative_weights(increments: Host) -> Host:
    """A_j - A_last along the last axis, from the increments that lead from each j to the next."""
    padded = np.concatenate([increments, np.zeros((*increments.shape[:-1], 1))], axis=-1)
    return -np.flip(np.cumsum(np.flip(padded, -1), axis=-1), -1)


def live_bands(increments: Host, oldest: Host, newest: Host) -> Iterator[tuple[Host, Host, Host]]:
    """Groups of rows with their live states and log weights, padded on the left with -inf."""
    widths = newest - oldest[newest] + 1
    order = np.argsort(-widths, kind="stable")
    start = 0
    while start < len(order):
        width = int(widths[order[start]])
        rows = order[start : start + max(1, _BAND_VALUES // width)]
        states = newest[rows, None] + np.arange(1 - width, 1)
        live = states >= oldest[newest[rows], None]
        states = np.where(live, states, newest[rows, None])
        yield rows, states, np.where(live, relative_weights(increments[states[:, 1:]]), -np.inf)
        start += len(rows)


class ForwardBackward:
    """The times of the origin and of the events after it, observed until `end`."""

    def __init__(self, space: Space, t: Host, end: float, skipping: bool) -> None:
        self.space, self.times, self.end = space, t, end
        self.cut = CUT if skipping else math.inf
        self.count = len(t)

    def forget_results(self) -> None:
        """So that no result depends on earlier calls."""

    def run(self, odds: Array, law: Any, smooth: bool) -> Sweeps:
        """With `smooth`, also the main-shock probabilities and the gradient by the law."""
        upload, on_host = self.space.upload, self.space.download(odds)
        with np.errstate(all="ignore"):
            steps, first, live = self._forward(on_host, law)
            result = self._closed(upload(steps), upload(first, "int64"), odds, live, law)
            if not smooth:
                return result
            p_main, gradient = self._backward(steps + on_host, first, result.latest, law)
            return self._completed(result, upload(p_main), gradient, law)

    def hazard_sums(
        self, increments: Host, oldest: Host, law: Renewal, times: Host, newest: Host
    ) -> Host:
        """Two rows: log Σ_j exp(A_j - A_newest) h(time - t_j), and the same with R, on the host.

        `increments` lead from each A to the next, and j runs from `oldest[newest]` to `newest`.
        """
        out = np.empty((2, len(times)))
        for rows, states, weights in live_bands(increments, oldest, newest):
            ages = times[rows, None] - self.times[states]
            for row, log_function in enumerate((law.log_density, law.log_survival)):
                out[row, rows] = logsumexp(weights + floored(log_function, ages), axis=1)
        return out

    def _closed(self, steps: Array, first: Array, odds: Array, live: int, law: Renewal) -> Sweeps:
        """Weigh the last live states by their survival to the end: few values, on the host."""
        tail = slice(live, self.count)
        weights = relative_weights(self.space.download(steps[tail] + odds[tail])[1:])
        weights = weights + floored(law.log_survival, self.end - self.times[live:])
        top = weights.max()
        shares = np.exp(weights - top)
        return Sweeps(steps, first, shares / shares.sum(), float(top + np.log(shares.sum())))

    def _completed(
        self, result: Sweeps, p_main: Array, gradient: dict[str, float], law: Renewal
    ) -> Sweeps:
        """The gradient of the gaps between main-shocks lacks that of the last, open one."""
        ages = self.end - self.times[self.count - len(result.latest) :]
        for name, slopes in law.gradient_of("log_survival", ages).items():
            gradient[name] += _expected(slopes, result.latest)
        return replace(result, p_main=p_main, gradient=gradient)

    def _forward(self, odds: Host, law: Renewal) -> tuple[Host, Host, int]:
        t, live = self.times, 0
        steps, weights = np.zeros((2, self.count))
        first = np.zeros(self.count, dtype=np.int64)
        pruning = _Pruning(law, t, self.end) if self.cut < math.inf and self.count > 1 else None
        for start in range(1, self.count, _EVENTS_AT_ONCE):
            stop = min(start + _EVENTS_AT_ONCE, self.count)
            first[start:stop] = live
            rows = floored(law.log_density, self._gaps(start, stop, live))
            for i, log_density in enumerate(rows, start):
                terms = weights[live:i] + log_density[: i - live]
                top = terms.max()
                steps[i] = step = top + np.log(np.exp(terms - top).sum())
                weights[live:i] -= step + odds[i]
            if pruning:
                live += pruning.dead(weights[live:stop], t[stop - 1] - t[live:stop], self.cut)
        return steps, first, live

    def _backward(
        self, increments: Host, first: Host, latest: Host, law: Renewal
    ) -> tuple[Host, dict[str, float]]:
        p_main = np.pad(latest, (self.count - len(latest), 0))
        gradient = dict.fromkeys(law.params, 0.0)
        for start in reversed(range(1, self.count, _EVENTS_AT_ONCE)):
            stop, live = min(start + _EVENTS_AT_ONCE, self.count), first[start]
            gaps = self._gaps(start, stop, live)
            states, events = np.arange(live, stop - 1), np.arange(start, stop)[:, None]
            weights = relative_weights(np.where(states < events, increments[states], 0.0)[:, 1:])
            terms = np.where(states < events, weights + floored(law.log_density, gaps), -np.inf)
            shares = np.exp(terms - terms.max(axis=1, keepdims=True))
            shares /= shares.sum(axis=1, keepdims=True)
            for i in range(stop - 1, start - 1, -1):
                shares[i - start] *= p_main[i]
                p_main[live : stop - 1] += shares[i - start]
            for name, slopes in law.gradient_of("log_density", gaps).items():
                gradient[name] += _expected(slopes, shares)
        return p_main, gradient

    def _gaps(self, start: int, stop: int, live: int) -> Host:
        """From the states before `stop` to those from `start` on; 1 where there is no such gap."""
        gaps = self.times[start:stop, None] - self.times[live : stop - 1]
        return np.where(gaps > 0, gaps, 1.0)


def _expected(slopes: Host, chances: Host) -> float:
    """An impossible gap may have no slope."""
    return float(np.sum(np.where(chances > 0, slopes * chances, 0.0)))


class _Pruning:
    """Bounds how much an older state can ever gain on a newer one, for any law.

    Its lead in log weight, less `rate` times their distance in time, can grow by no more than
    log h + rate age, or log R + rate age, ever rises beyond the newer state's age. Any rate gives
    a true bound; one that the hazard exceeds at great ages gives a close one.
    """

    def __init__(self, law: Renewal, t: Host, end: float) -> None:
        low, high = math.log(np.diff(t).min()) - 0.1, math.log(end - t[0])
        self._ages = np.exp(np.linspace(low, high, int((high - low) * _AGES_PER_E_FOLD) + 2))
        logs = np.array([floored(f, self._ages) for f in (law.log_density, law.log_survival)])
        late = logs[1] <= max(-1.0, logs[1, -1])
        self._rate = float((-logs[1] / self._ages)[late].min(initial=math.inf))
        tilted = logs + self._rate * self._ages
        rises = (_largest_from(tilted) - tilted).max(axis=0)
        self._rise = np.append(math.inf, _largest_from(rises))

    def dead(self, weights: Host, ages: Host, cut: float) -> int:
        """How many of the oldest states no longer matter."""
        keys = weights - self._rate * ages
        assured = keys - self._rise[np.searchsorted(self._ages, ages, side="right")]
        return int(np.argmax(keys >= _largest_from(assured) - cut))


def _largest_from(values: Host) -> Host:
    return np.flip(np.maximum.accumulate(np.flip(values, -1), axis=-1), -1)
