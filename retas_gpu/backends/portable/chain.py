"""The p_ij pass: a forward and a backward sweep over the possible latest main-shocks.

Index 0 is the origin. With odds_i = log(ν_i / φ_i), let A_j be the log weight of all labelings
up to j that make j a main-shock, relative to "all aftershocks". Then

    step_i = logsumexp_j(A_j - A_(i-1) + log h(t_i - t_j)),    A_i = A_(i-1) + step_i + odds_i.

Only differences of A are kept, so nothing overflows. Going backwards, main-shock i passes its
probability to its predecessor j in proportion to the same terms.

A state is dropped once a newer one outweighs it by e^CUT at every future time. For shape >= 1 the
ratio of their densities only falls, so today's terms decide. For shape < 1 it rises, but never
past the ratio of exp(-e) at the end of the window (see `GapForm`), so that decides. Under a law
with an onset, the newer state counts only once that holds it back by less than e^RIPE. Each dropped
state changes the likelihood by a factor within e^-CUT of 1.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import ChainPass
from retas_gpu.backends.space import Space
from retas_gpu.model.renewal import GapForm, GapMoments, Renewal

CUT = 28.0
RIPE = 4.0
_PRUNE_EVERY = 16
_BAND_VALUES = 2**16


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


class Chain:
    """The times of the origin and of the events after it, observed until `end`."""

    def __init__(self, space: Space, t: Host, end: float, skipping: bool) -> None:
        self.space, self.times, self.end = space, t, end
        self.cut = CUT if skipping else math.inf
        self.count = len(t)
        self.t, self._final_ages = space.upload(t), space.upload(end - t)
        # By law, the warm-up that last sufficed where the pass runs in stretches. A fit tries
        # similar models in a row, so it starts from there.
        self.sufficed: dict[str, float] = {}

    def run(self, odds: Array, law: Renewal, smooth: bool) -> ChainPass:
        """With `smooth`, also the main-shock probabilities and the gradient by the law."""
        steps, first, live = self._forward(odds, law.form)
        result = self._closed(steps, first, odds, live, law)
        if not smooth:
            return result
        p_main, moments = self._backward(result, odds, law.form)
        return self._smoothed(result, p_main, moments, law)

    def clock_sums(
        self, increments: Host, oldest: Host, law: Renewal, times: Host, newest: Host
    ) -> Host:
        """Two rows: log Σ_j exp(A_j - A_newest) h(time - t_j), and the same with R, on the host.

        `increments` lead from each A to the next, and j runs from `oldest[newest]` to `newest`.
        """
        out = np.empty((2, len(times)))
        for rows, states, weights in live_bands(increments, oldest, newest):
            ages = times[rows, None] - self.times[states]
            for row, log_function in enumerate((law.log_density, law.log_survival)):
                out[row, rows] = logsumexp(weights + log_function(ages), axis=1)
        return out

    def _closed(
        self, steps: Array, first: Array, odds: Array, live: int, law: Renewal
    ) -> ChainPass:
        """Weigh the last live states by their survival to the end: few values, on the host."""
        tail = slice(live, self.count)
        weights = relative_weights(self.space.download(steps[tail] + odds[tail])[1:])
        weights = weights + law.log_survival(self.end - self.times[live:])
        top = weights.max()
        shares = np.exp(weights - top)
        return ChainPass(steps, first, shares / shares.sum(), float(top + np.log(shares.sum())))

    def _smoothed(self, result: ChainPass, p_main: Array, moments: Host, law: Renewal) -> ChainPass:
        gradient = law.log_density_gradient(GapMoments(*moments.tolist()))
        ages = self.end - self.times[self.count - len(result.latest) :]
        for name, slopes in law.log_survival_gradient(ages).items():
            gradient[name] += float(np.sum(slopes * result.latest))
        return replace(result, p_main=p_main, gradient=gradient)

    def final_decay(self, form: GapForm) -> Array:
        """e at each state's age at the end of the window."""
        ages = self._final_ages * math.exp(-form.log_scale)
        return ages**form.power if form.power < 1 else ages

    def _forward(self, odds: Array, form: GapForm) -> tuple[Array, Array, int]:
        xp, space = self.space.xp, self.space
        decay = self.final_decay(form)
        steps, first = space.zeros(self.count), np.zeros(self.count, dtype=np.int64)
        newest = space.zeros(1)
        weights, live = newest, 0
        for i in range(1, self.count):
            first[i] = live
            terms = weights + form.terms(xp, self.t[i] - self.t[live:i])[0]
            top = xp.max(terms)
            steps[i] = step = top + xp.log(xp.sum(xp.exp(terms - top)))
            weights = xp.concat([weights - (step + odds[i]), newest])
            if i % _PRUNE_EVERY == 0:
                keys = space.download(terms if form.shape >= 1 else weights - decay[live : i + 1])
                ages = (self.times[i] - self.times[live : live + len(keys)]) * math.exp(
                    -form.log_scale
                )
                ripe = keys[ages * RIPE >= form.onset]
                dead = int(
                    np.argmax(
                        keys >= ripe.max(initial=-math.inf) - self.cut - RIPE * (form.onset > 0)
                    )
                )
                weights, live = weights[dead:], live + dead
        return steps, space.upload(first, "int64"), live

    def _backward(self, result: ChainPass, odds: Array, form: GapForm) -> tuple[Array, Host]:
        xp, space = self.space.xp, self.space
        first = space.download(result.first).tolist()
        increments = result.steps + odds
        p_main = space.upload(np.pad(result.latest, (self.count - len(result.latest), 0)))
        moments = space.zeros(4)
        for i in range(self.count - 1, 0, -1):
            live = first[i]
            back = xp.cumulative_sum(xp.flip(increments[live + 1 : i]), include_initial=True)
            log_density, log_gap, decay = form.terms(xp, self.t[i] - self.t[live:i])
            terms = log_density - xp.flip(back)
            shares = xp.exp(terms - xp.max(terms))
            shares = shares * (p_main[i] / xp.sum(shares))
            p_main[live:i] = p_main[live:i] + shares
            products = [
                shares,
                shares * log_gap,
                shares * decay,
                shares / decay if form.onset else shares * decay * log_gap,
            ]
            moments = moments + xp.sum(xp.stack(products), axis=1)
        return p_main, space.download(moments)
