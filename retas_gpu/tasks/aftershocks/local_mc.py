"""From which magnitude on a catalog is complete around one earthquake.

A file may be cut above that, and may mix networks: the USGS lists M 2.5 in California, and hardly
anything below M 4.5 in Fiji. So only events near the place can tell.
"""

import math

import numpy as np
from scipy import special

from retas_gpu.arrays import Host
from retas_gpu.catalog.magnitude_estimates import FEWEST_FOR_MC, estimate_mc
from retas_gpu.catalog.quality import commonest_above

GUESS = "a guess, as the catalog has too few events here to tell"
_WORLDWIDE_MC, _BELOW_MAINSHOCK = 4.5, 2.0
_NEARBY_KM, _LATEST, _FEWEST_IN_FILE = (300.0, 1000.0), 5000, 10
# A sample is incomplete if even this low a b-value makes its lack of small events so unlikely.
_LOW_B, _UNLIKELY = 0.7, 0.01


def least_useful_mc(magnitude: float) -> float:
    """Smaller events would cost time, and add nothing to a forecast of those that are felt."""
    return math.ceil(10 * max(magnitude - 4.5, min(magnitude - 2.5, 2.5)) - 1e-6) / 10


def choose_mc(
    m: Host, km: Host, ages: Host, radius: float, magnitude: float, delta_m: float | None
) -> tuple[float, str]:
    """And how. `ages` are days before the sequence began, and `magnitude` is the mainshock's."""
    step = max(delta_m or 0.0, 0.1)
    smallest = step * math.ceil(float(m.min()) / step - 0.5)
    guess = min(_WORLDWIDE_MC, magnitude - _BELOW_MAINSHOCK)
    name, sample = _telling(m, km, ages, radius)
    if len(m) < _FEWEST_IN_FILE:
        mc, how = min(smallest, guess), GUESS
    elif not len(sample):
        mc, how = max(smallest, guess), GUESS
    elif _looks_complete(sample, smallest, delta_m):
        mc, how = smallest, f"the catalog's smallest magnitude, which is complete in {name}"
    elif len(sample) >= FEWEST_FOR_MC:
        mc, how = estimate_mc(sample, delta_m).mc, f"estimated from {name}"
    else:
        mc, how = float(np.quantile(sample, 0.5, method="lower")), f"the median of {name}"
    if mc < (floor := least_useful_mc(magnitude)) and how != GUESS:
        how = f"as smaller events add little after an M {magnitude:.1f}"
    return round(step * round(max(mc, floor) / step), 9), how


def _telling(m: Host, km: Host, ages: Host, radius: float) -> tuple[str, Host]:
    """A network is at its worst just after a large event, so other times judge it better."""
    earlier = np.flatnonzero((km <= radius) & (ages > 0))
    if len(earlier) >= FEWEST_FOR_MC:
        return "the place's earlier events", m[earlier[np.argsort(ages[earlier])[:_LATEST]]]
    since = np.flatnonzero((km <= radius) & (ages < 0))
    if len(since) >= 2 * FEWEST_FOR_MC:
        return "the later half of the sequence", m[
            since[np.argsort(ages[since])[: len(since) // 2]]
        ]
    for reach in (max(radius, reach) for reach in _NEARBY_KM):
        if len(near := m[(km <= reach) & (ages != 0)]):
            break
    return f"the {len(near):,} event(s) within {reach:,.0f} km", near


def _looks_complete(m: Host, mc: float, delta_m: float | None) -> bool:
    widths = np.array([0.3, 1.0, 2.0])
    counts = (m[:, None] < mc + widths - 1e-6).sum(axis=0)
    chances = special.bdtr(counts, len(m), 1 - 10 ** (-_LOW_B * widths))
    return bool(chances.min() > _UNLIKELY) and commonest_above(m, mc, delta_m) is None
