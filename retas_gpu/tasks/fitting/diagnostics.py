"""Reasons not to take a fit at its word, beyond its own verdicts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.sequence import is_one_sequence
from retas_gpu.model.model import Model

LEVEL = 0.05
_ABSORBED_SHARE, _ABSORBED_EVENTS = 0.05, 3.0
_LONGEST_C = 30.0
_BEYOND_CHANCE, _STRETCHES, _IN_A_ROW, _PLAIN_RATIO = 0.7, 28, 7, 4.0


@dataclass(frozen=True)
class ShapeCheck:
    """The test of shape = 1 again, with this `kernel` and `background`."""

    shape: float
    lr_statistic: float
    background: str
    # Whether the first fit's own kernel is the worse one by AIC, on that background.
    better_kernel: bool
    kernel: str = "power law"

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(1, self.lr_statistic))

    def warnings(self, shape: float, error: float) -> list[str]:
        """A test near its level can fall either way by chance. That alone is no reason to warn."""
        moved = not abs(shape - 1) - abs(self.shape - 1) < error
        crossed = (shape - 1) * (self.shape - 1) < 0
        if (self.p_value < LEVEL and not crossed) or not (self.better_kernel or moved or crossed):
            return []
        kernel = 'spatial="power-law", ' * (self.kernel == ShapeCheck.kernel)
        return [
            f"The evidence for renewal does not survive a better model: with the {self.kernel} and "
            f"the {self.background} background, shape is {self.shape:.2f} (p-value "
            f"{self.p_value:.2g}), not {shape:.2f}. This fit takes distant aftershocks for "
            f"clustered main-shocks: do not report its test of shape = 1, and fit {kernel}"
            'background="declustered".'
        ]


def absorbed_aftershocks(model: Model, catalog: Catalog) -> list[str]:
    """Within one sequence, nothing tells a steady background from slowly decaying aftershocks."""
    main_shocks = (catalog.end - catalog.start) / model.renewal.mean
    if (model.rate and model.rate.response) or main_shocks < max(
        _ABSORBED_EVENTS, _ABSORBED_SHARE * len(catalog)
    ):
        return []
    return [
        f"These events are one aftershock sequence, yet the model has {1 / model.renewal.mean:.3g} "
        "main-shocks a day. Its background has probably absorbed aftershocks, and then forecasts "
        'are far too high: fit with background="none", or as background a fit of earlier years.'
    ] * is_one_sequence(catalog)


def drift(model: Model, catalog: Catalog) -> list[str]:
    """A rise counts if no event plainly caused it, or if it came before that event."""
    t, m = catalog.t[catalog.scored], catalog.m[catalog.scored]
    edges = np.array([catalog.start, catalog.end])
    if catalog.mc_history:
        t, edges = map(catalog.mc_history.recorded_time, (t, edges))
    ratio, surplus = _rise(t, *edges)
    if ratio < _PLAIN_RATIO or is_one_sequence(catalog):
        return []
    # A main-shock is about a unit larger than its aftershocks' number alone would make it. A
    # smaller one still shows by the jump that follows it.
    b = model.require_magnitudes()._b_value
    cause = catalog.mc + math.log10(surplus + 1) / b + _BEYOND_CHANCE
    around = t[m.argmax()] + np.array([-1, 0, 1]) * np.ptp(edges) / _STRETCHES
    before, after = np.histogram(t, around)[0]
    if catalog.m[~catalog.scored].max(initial=-math.inf) >= min(cause, m.max()):
        return []
    if m.max() >= cause or after > _PLAIN_RATIO * (before + 1):
        ratio = _rise(t, edges[0], t[np.argmax(m >= min(cause, m.max() - 0.3))])[0]
    return [
        f"The rate of events drifts, by a factor of {ratio:.0f} or so, with no large event to "
        "cause it. A steady fit takes that for triggering or for clustered main-shocks: fit with "
        'background_rate="varying" (--background-rate varying).'
    ] * (ratio >= _PLAIN_RATIO)


def _rise(t: Host, start: float, end: float) -> tuple[float, float]:
    """The highest rate over the lowest, and how many events are above the lowest. Medians of
    several stretches pass over the bursts of aftershocks."""
    counts = np.histogram(t, np.linspace(start, max(end, start + 1e-9), _STRETCHES + 1))[0]
    medians = np.median(np.lib.stride_tricks.sliding_window_view(counts, _IN_A_ROW), axis=1)
    # The lowest of so many counts is low by chance too.
    low = medians.min() + math.sqrt(medians.min() + 1) / 2
    return float(medians.max() / (low + 0.5)), float(np.maximum(counts - low, 0).sum())


def time_unit(model: Model, catalog: Catalog) -> list[str]:
    c = model.params["c"] if model.decay and model.decay.FUSED else 0.0
    if catalog.origin is not None or c < _LONGEST_C or model.branching_ratio(catalog.end) < 0.05:
        return []
    return [
        f"c is {c:.3g} days, where minutes to hours are usual. If t is in seconds, divide it by "
        "86,400: all times must be in days."
    ]
