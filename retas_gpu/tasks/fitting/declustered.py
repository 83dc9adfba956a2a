"""Zhuang's background: kernels weighted by each event's chance of being a main-shock."""

from collections import deque

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.renewal_clock import RenewalClock
from retas_gpu.tasks.fitting.coordinates import Point

MOST_ALTERNATIONS = 300
# Farther out, a shortcut could end at other weights than the plain alternation does.
_CLOSE, _REMEMBERED = 0.02, 4


def settled_change(events: int) -> float:
    """The alternation has settled when no weight would change by more than this. In a large
    catalog the slowest of so many weights says little about the estimates."""
    return max(1e-6, 1e-9 * (events - 10_000))


class Acceleration:
    """Anderson's: the next weights are the mix of the last few updates that should change least."""

    def __init__(self) -> None:
        self._latest: tuple[Host, Host] | None = None
        self._differences: deque[tuple[Host, Host]] = deque(maxlen=_REMEMBERED)

    def next_weights(self, weights: Host, updated: Host, same_parameters: bool) -> Host:
        change, latest = updated - weights, self._latest
        self._latest = updated, change
        size = np.abs(change).max()
        if latest and same_parameters:
            self._differences.append((updated - latest[0], change - latest[1]))
            if not size < np.abs(latest[1]).max() < _CLOSE:
                self._differences.clear()
        if not self._differences or size > _CLOSE:
            return updated
        of_updates, of_changes = map(np.array, zip(*self._differences, strict=True))
        mix = np.linalg.lstsq(of_changes.T, change, rcond=1e-6)[0]
        return np.asarray(np.clip(updated - mix @ of_updates, updated / 2, 1.0))


def main_shock_weights(likelihood: Likelihood, point: Point) -> Host:
    """A weight for every event; the likelihood must compute φ and ν `everywhere`."""
    likelihood = likelihood.under(point.model)
    catalog, model, download = likelihood.catalog, point.model, likelihood.space.download
    weights = np.ones(len(catalog.t))
    weights[catalog.on_clock] = download(point.evaluation.p_main)[1:]
    # Buffer events and unrecorded ones get the background's share of their own intensity.
    buffer = ~catalog.on_clock & (catalog.t > 0)
    if buffer.any():
        phi, rate = point.evaluation.phi, np.array(1 / model.renewal.mean)
        if not model.renewal.memoryless:
            times = likelihood.detection.clock(catalog.t[buffer])
            rate = RenewalClock(likelihood, model, phi).hazard(times)
        background = rate * download(likelihood.density(model))[buffer] + TINY
        triggered = download(likelihood.aftershock_rate(model, phi))[buffer]
        weights[buffer] = background / (background + triggered)
    return weights
