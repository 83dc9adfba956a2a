"""The b-value and the completeness magnitude, from magnitudes alone."""

import math
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE, bin_magnitudes
from retas_gpu.errors import InputError

LN10 = math.log(10)
_BIN, _CURVATURE_MARGIN, _STABLE_RANGE = 0.1, 0.2, 0.5
FEWEST_FOR_MC = 50


class BValue(NamedTuple):
    b: float
    stderr: float


def b_of_excesses(above: Host, delta_m: float | None) -> BValue:
    """By maximum likelihood, from magnitudes less the least that could have been counted."""
    excess = float(np.mean(above))
    if delta_m is None:
        b = 1 / (excess * LN10)
        return BValue(b, b / math.sqrt(len(above)))
    b = math.log1p(delta_m / excess) / (delta_m * LN10)
    return BValue(b, 1 / (LN10 * math.sqrt(len(above) * excess * (excess + delta_m))))


def b_of_rises(orders: list[Host], delta_m: float | None, least: float) -> BValue | None:
    """b-positive (van der Elst 2021): from each event that exceeds the one before by `least`.
    A network that recorded the one would have recorded the other. None if too few do.

    `orders` has the magnitudes in each of some orders that they may have come in.
    """
    above = np.diff(orders).ravel() - least
    above = np.maximum(above[above > -MAGNITUDE_TOLERANCE], 0.0)
    if (above > MAGNITUDE_TOLERANCE).sum() <= len(orders):
        return None
    b, error = b_of_excesses(above, delta_m)
    return BValue(b, error * math.sqrt(len(orders)))


class McEstimate(NamedTuple):
    """The larger of two estimates, as too low an mc biases a fit and too high a one does not."""

    maximum_curvature: float
    b_stability: float | None

    @property
    def mc(self) -> float:
        return max(value for value in self if value is not None)

    def __str__(self) -> str:
        curvature = f"maximum curvature plus {_CURVATURE_MARGIN:g}"
        if self.b_stability is None:
            return f"mc = {self.mc:g}, by {curvature}; the b-value is nowhere stable, so check it"
        return (
            f"mc = {self.mc:g}, the larger of {curvature} ({self.maximum_curvature:g}) and "
            f"b-value stability ({self.b_stability:g})"
        )


def estimate_mc(m: Host, delta_m: float | None) -> McEstimate:
    if len(m) < FEWEST_FOR_MC:
        raise InputError(
            f"mc cannot be estimated from {len(m)} events, as it takes {FEWEST_FOR_MC}: give "
            "mc, or widen the region or window."
        )
    step = max(delta_m or 0.0, _BIN)
    bins = np.round(bin_magnitudes(m, None, step) / step).astype(np.int64)
    mode = int(bins.min() + np.bincount(bins - bins.min()).argmax())
    stable = _first_stable_bin(bins, mode, step)
    curvature = mode + math.ceil(_CURVATURE_MARGIN / step - 1e-6)
    return McEstimate(
        round(curvature * step, 9), None if stable is None else round(stable * step, 9)
    )


def _first_stable_bin(bins: Host, mode: int, step: float) -> int | None:
    """Where b is within Shi and Bolt's error of its mean over the next half unit (Cao and Gao
    2002; Woessner and Wiemer 2005)."""
    width = max(2, math.ceil(_STABLE_RANGE / step - 1e-6))
    tails = [step * (bins[bins >= low] - low) for low in range(mode, int(bins.max()))]
    b = [b_of_excesses(tail, step).b for tail in tails]
    for k in range(len(tails) - width + 1):
        if len(tails[k]) < FEWEST_FOR_MC:
            break
        error = LN10 * b[k] ** 2 * tails[k].std() / math.sqrt(len(tails[k]) - 1)
        if abs(np.mean(b[k : k + width]) - b[k]) < error:
            return mode + k
    return None
