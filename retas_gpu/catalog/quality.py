"""Signs that a selection will mislead the model."""

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.projection import KM_PER_DEGREE, wrap_longitude
from retas_gpu.catalog.rounding import SECONDS_PER_DAY, grid_step

_TWIN_SECONDS = 10.0
_TWIN_KM = 100.0
_TWIN_MAGNITUDES = 0.7
# With no agency to tell them apart, only very close pairs are suspect.
_ANONYMOUS_TWIN_SECONDS = 5.0
_ANONYMOUS_TWIN_KM = 50.0
_SAME_AGENCY_SECONDS = 1.0
_TWIN_NEIGHBOURS = 5
_FEWEST_FOR_MAGNITUDE_CHECKS = 30


def twin_warnings(rows: pd.DataFrame, t: Host) -> list[str]:
    """Pairs that look like one earthquake reported by two agencies."""
    if "longitude" not in rows:
        return []
    lon, lat, m = (rows[name].to_numpy() for name in ("longitude", "latitude", "magnitude"))
    agency = _agency_codes(rows)
    later_events = []
    for lag in range(1, _TWIN_NEIGHBOURS + 1):
        i = np.flatnonzero((t[lag:] - t[:-lag]) * SECONDS_PER_DAY <= _TWIN_SECONDS)
        j = i + lag
        east = wrap_longitude(lon[j] - lon[i]) * np.cos(np.radians(lat[i]))
        km = KM_PER_DEGREE * np.hypot(east, lat[j] - lat[i])
        close = ((t[j] - t[i]) * SECONDS_PER_DAY <= _ANONYMOUS_TWIN_SECONDS) & (
            km <= _ANONYMOUS_TWIN_KM
        )
        two_agencies = (agency[i] != agency[j]) & (km <= _TWIN_KM)
        # One agency seldom lists an event twice, but often lists two in quick succession.
        if "agency" in rows:
            close &= (t[j] - t[i]) * SECONDS_PER_DAY <= _SAME_AGENCY_SECONDS
        later_events.append(j[(close | two_agencies) & (np.abs(m[j] - m[i]) <= _TWIN_MAGNITUDES)])
    twins = np.unique(np.concatenate(later_events))
    if not twins.size:
        return []
    first = rows["time"].iloc[twins[0]].isoformat()[:19]
    return [
        f"{twins.size:,} event(s) follow one of similar size by seconds and some kilometres "
        f"(first at {first}), and may be the same earthquake listed twice. They were kept: "
        "remove true duplicates, which bias c and K."
    ]


def _agency_codes(rows: pd.DataFrame) -> Host:
    if "agency" not in rows:
        return np.zeros(len(rows), dtype=int)
    return np.asarray(pd.factorize(rows["agency"])[0])


def magnitude_warnings(m: Host, mc: float, delta_m: float | None) -> list[str]:
    if len(m) < _FEWEST_FOR_MAGNITUDE_CHECKS:
        return []
    messages = []
    step = delta_m or grid_step(m, (1.0, 0.5, 0.25, 0.2, 0.1, 0.05))
    if step and delta_m is None:
        messages.append(
            f"Magnitudes look rounded to {step:g} but delta_m is not given, which biases b "
            f"upwards: set delta_m={step:g} (--delta-m {step:g})."
        )
    width = 0.1 if not step or step <= 0.1 else step
    counts = np.bincount(np.minimum((m - mc) / width + 1e-4, 200).astype(int))
    peak = int(counts.argmax())
    # Under Gutenberg-Richter the lowest bin is the fullest; allow three standard deviations.
    if counts[peak] - counts[0] > 3 * np.sqrt(counts[peak] + counts[0]):
        commonest = mc + peak * width
        messages.append(
            f"mc = {mc:g} looks below the completeness magnitude: the commonest magnitude is "
            f"near {commonest:.1f}. Consider mc = {commonest + 0.2:.1f} or more."
        )
    return messages


def gap_warnings(days: float, t: Host) -> list[str]:
    """Of the days between a catalog's end and the first of the events that are joined to it."""
    if days <= np.quantile(np.diff(t, prepend=0.0), 0.99):
        return []
    return [
        f"The {days:.3g} days between the earlier catalog and the new events are taken as quiet: "
        "if they were not, give events that go back further."
    ]
