"""What rounding in a file does to times, places and magnitudes."""

from collections.abc import Sequence

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError

SECONDS_PER_DAY = 86_400
MAGNITUDE_TOLERANCE = 1e-6
CLOCK_STEPS_US = (86_400_000_000, 3_600_000_000, 60_000_000, 10**6, 10**5, 10**4, 1000, 100, 10)
_DECIMAL_STEPS = tuple(10.0**-digits for digits in range(9))
_DAY_STEPS = sorted([*_DECIMAL_STEPS, 1 / 24, 1 / 1440, 1 / SECONDS_PER_DAY], reverse=True)
# Files mix eras and sources, so a few finer values do not change the resolution.
_MOST = 0.9


def grid_step(values: Host, steps: Sequence[float]) -> float | None:
    """The first of `steps` that most of the values are multiples of."""
    sample = values[:: max(1, len(values) // 50_000)]
    for step in steps:
        ratio = sample / step
        if len(sample) and np.mean(np.abs(ratio - np.round(ratio)) < 1e-4) >= _MOST:
            return step
    return None


def as_written(values: Host) -> Host:
    """Values that have been through float32, as the short decimals that they stand for."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    open_, values = np.flatnonzero(narrow == values), values.copy()
    for digits in range(7):
        rounded = np.round(values[open_], digits)
        same = rounded.astype(np.float32) == narrow[open_]
        values[open_[same]], open_ = rounded[same], open_[~same]
    return values


def clock_resolution(microseconds: Host) -> int:
    """The step, in microseconds, to which most of these times were written."""
    steps = (step for step in CLOCK_STEPS_US if np.mean(microseconds % step == 0) >= _MOST)
    return next(steps, 1)


def day_resolution(t: Host) -> float:
    return grid_step(t, _DAY_STEPS) or 1e-9


def coordinate_resolution(values: Host, locations_repeat: bool) -> float:
    """The step to which a coordinate was rounded, or a negligible length if it was not."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return 1e-6
    step = grid_step(values, _DECIMAL_STEPS) or 0.0
    if locations_repeat:
        # Finds grids that are not decimal, such as arc minutes or rescaled degrees.
        step = max(step, float(np.diff(distinct).min()))
    return max(step, 1e-9 * float(distinct[-1] - distinct[0]))


def spread_ties(t: Host, resolution: float, fences: Sequence[float]) -> tuple[Host, int]:
    """Spread each run of equal sorted times evenly inside the resolution.

    No event passes the next one, or one of the `fences` (the window's start and end).
    Returns the new times and how many events shared a time.
    """
    distinct, first, size = np.unique(t, return_index=True, return_counts=True)
    if len(distinct) == len(t):
        return t, 0
    stops = np.unique(np.concatenate([distinct, fences, [np.inf]]))
    room = np.minimum(resolution, stops[np.searchsorted(stops, distinct, side="right")] - distinct)
    rank = np.arange(len(t)) - np.repeat(first, size)
    spread = t + rank * np.repeat(room / size, size)
    return strictly_rising(spread), int(size[size > 1].sum())


def strictly_rising(t: Host) -> Host:
    """Decades from the origin, a fraction of a microsecond is below float64's spacing."""
    while (stuck := np.flatnonzero(np.diff(t) <= 0)).size:
        t[stuck + 1] = np.nextafter(t[stuck], np.inf)
    return t


def bin_magnitudes(m: Host, mc: float | None, delta_m: float) -> Host:
    """Round to bins of width `delta_m`, one of which is centred on mc."""
    anchor = 0.0
    if mc is not None and not _on_grid(np.array([mc]), delta_m):
        if not _on_grid(m - mc, delta_m):
            raise InputError(
                f"mc = {mc:g} is not a multiple of delta_m = {delta_m:g}: give the centre of the "
                f"lowest bin, such as {np.ceil(mc / delta_m) * delta_m:g}."
            )
        anchor = mc
    return np.round(
        anchor + delta_m * np.floor((m - anchor + MAGNITUDE_TOLERANCE) / delta_m + 0.5), 9
    )


def _on_grid(values: Host, step: float) -> bool:
    error = np.abs(values - step * np.round(values / step))
    return not (error > MAGNITUDE_TOLERANCE).any()
