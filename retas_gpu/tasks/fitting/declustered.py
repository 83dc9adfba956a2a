"""Zhuang's background: kernels weighted by each event's chance of being a main-shock."""

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.likelihood.clock import Clock
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks.fitting.coordinates import Point

MOST_ALTERNATIONS = 300


def settled_change(events: int) -> float:
    """The alternation has settled when no weight would change by more than this."""
    return max(1e-6, 1e-10 * events)


def main_shock_weights(likelihood: Likelihood, point: Point) -> Host:
    """A weight for every event; the likelihood must compute φ and ν `everywhere`."""
    catalog, model, download = likelihood.catalog, point.model, likelihood.space.download
    weights = np.ones(len(catalog.t))
    weights[catalog.on_clock] = download(point.evaluation.p_main)[1:]
    # Buffer events and unrecorded ones get the background's share of their own intensity.
    buffer = ~catalog.on_clock & (catalog.t > 0)
    if buffer.any():
        phi = point.evaluation.phi
        rate = Clock(likelihood, model, phi).hazard(likelihood.clock_time(catalog.t[buffer]))
        background = rate * download(likelihood.density(model))[buffer] + TINY
        weights[buffer] = background / (background + download(phi)[buffer])
    return weights
