"""Signs that a selection will mislead the model."""

import math

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.mc_history import McHistory
from retas_gpu.catalog.readers.headers import candidates
from retas_gpu.catalog.region import Region
from retas_gpu.catalog.rounding import SECONDS_PER_DAY, grid_step
from retas_gpu.catalog.sightings import points_on_globe

_FEWEST_FOR_CHECKS = 30
# How many times the usual longest gap is suspect: at an end of the window, and inside it.
_EMPTY_AT_END, _EMPTY_INSIDE, _EMPTY_SHARE = 4.0, 8.0, 0.1
_UNEVEN_RATIO, _UNEVEN_Z = 1.3, 4.5
_COARSE_TIED_SHARE = 0.02
_LONGEST_DAYS = 1e6
_DISTANT_RATIO, _DISTANT_KM = 3.0, 300.0
_SEAM_DEGREES, _SEAM_SHARE = 2.0, 0.002


def magnitude_warnings(m: Host, mc: float, delta_m: float | None) -> list[str]:
    if len(m) < _FEWEST_FOR_CHECKS or np.ptp(m) == 0:
        return []
    messages = []
    step = delta_m or grid_step(m, (1.0, 0.5, 0.25, 0.2, 0.1, 0.05))
    if step and delta_m is None:
        messages.append(
            f"Magnitudes look rounded to {step:g} but delta_m is not given, which biases b "
            f"upwards: set delta_m={step:g} (--delta-m {step:g})."
        )
    if (commonest := commonest_above(m, mc, step)) is not None:
        messages.append(
            f"mc = {mc:g} looks below the completeness magnitude: the commonest magnitude is "
            f"near {commonest:.1f}. Consider mc = {commonest + 0.2:.1f} or more."
        )
    return messages


def commonest_above(m: Host, mc: float, step: float | None) -> float | None:
    """Under Gutenberg-Richter the lowest bin is the fullest: any other that plainly is."""
    width = 0.1 if not step or step <= 0.1 else step
    counts = np.bincount(np.clip((m - mc) / width + 1e-4, 0, 200).astype(int))
    peak = int(counts.argmax())
    plainly = counts[peak] - counts[0] > 3 * np.sqrt(counts[peak] + counts[0])
    return mc + peak * width if plainly else None


def uneven_completeness(t: Host, excess: Host, window: tuple[float, float]) -> list[str]:
    """A part of the window that lacks small events has larger ones on average."""
    if len(t) < _FEWEST_FOR_CHECKS or not excess.any():
        return []
    found = []
    for share in (0.1, 0.25, 0.5, 0.75, 0.9):
        early = t < window[0] + share * (window[1] - window[0])
        sizes = int(early.sum()), int((~early).sum())
        if min(sizes) >= 10:
            log_ratio = math.log((excess[early].mean() + 1e-9) / (excess[~early].mean() + 1e-9))
            found.append(
                (abs(log_ratio) / math.sqrt(1 / sizes[0] + 1 / sizes[1]), log_ratio, share)
            )
    z, log_ratio, share = max(found, default=(0.0, 0.0, 0.0))
    if z < _UNEVEN_Z or abs(log_ratio) < math.log(_UNEVEN_RATIO):
        return []
    part = f"first {share:.0%}" if log_ratio > 0 else f"last {1 - share:.0%}"
    return [
        f"The {part} of the window looks incomplete: its events are {math.exp(abs(log_ratio)):.2g} "
        "times as far above mc as the others. That biases the rate and the shape: raise mc, "
        "give it date by date, or leave that part out. After a large event, fit with "
        "incompleteness=True (--incompleteness)."
    ]


def empty_stretches(t: Host, window: tuple[float, float], history: McHistory | None) -> list[str]:
    """Stretches without events that are far longer than the catalog's own quiet spells."""
    if len(t) < _FEWEST_FOR_CHECKS:
        return []
    edges = np.concatenate([window[:1], t, window[1:]])
    # Under a higher mc, gaps are longer.
    clock = history.recorded_time(edges) if history else edges
    days, gaps, longest = np.diff(edges), np.diff(clock), _usual_longest_gap(clock[1:-1])
    found = [
        (k, f"The window's {side} {days[k]:,.4g} days have", fix)
        for k, side, fix in ((0, "first", "start later"), (-1, "last", "end earlier"))
        if gaps[k] > _EMPTY_AT_END * longest
    ]
    k = 1 + int(gaps[1:-1].argmax())
    if gaps[k] > max(
        _EMPTY_INSIDE * longest, _EMPTY_SHARE * min(np.ptp(clock), days.sum() * gaps[k] / days[k])
    ):
        stretch = f"{days[k]:,.4g} days from day {edges[k] - window[0]:,.4g} of the window have"
        found.append((k, stretch, "fit one side only"))
    return [
        f"{stretch} no event, where long gaps last {longest * days[k] / gaps[k]:.3g} days. The "
        "model takes them as truly quiet, which lowers its rate and shape: if the catalog does "
        f"not cover them, {fix}."
        for k, stretch, fix in found
    ]


def begins_long_after(t: Host) -> bool:
    """Whether the events, from the second time on, begin long after the first."""
    return len(t) > _FEWEST_FOR_CHECKS and t[1] - t[0] > _EMPTY_AT_END * _usual_longest_gap(t[1:])


def ended_long_before(t: Host, end: float) -> bool:
    return len(t) >= _FEWEST_FOR_CHECKS // 3 and end - t[-1] > _EMPTY_AT_END * _usual_longest_gap(t)


def _usual_longest_gap(t: Host) -> float:
    """The fourth longest, so that a few holes do not hide each other."""
    return float(np.sort(np.diff(t))[-4])


def gap_warnings(days: float, t: Host) -> list[str]:
    """Of the days between a catalog's end and the first of the events that are joined to it."""
    if days <= np.quantile(np.diff(t, prepend=0.0), 0.99):
        return []
    return [
        f"The {days:.3g} days between the earlier catalog and the new events are taken as quiet: "
        "if they were not, give events that go back further."
    ]


def tie_warnings(t: Host, tick: float) -> list[str]:
    """Of sorted times as the file has them, written to a step of `tick` days."""
    gaps = np.diff(t)
    tied, real = int((gaps == 0).sum()), gaps[gaps > 0]
    if not tied or len(t) < _FEWEST_FOR_CHECKS:
        return []
    seconds = tick * SECONDS_PER_DAY
    if tied > _COARSE_TIED_SHARE * len(t) and (real < 10 * tick).sum() > tied / 10:
        return [
            f"Times are rounded to {seconds:g} s, and {tied:,} events share theirs with an earlier "
            "one. Spreading them evenly makes main-shocks look regular and hides early "
            "aftershocks, so shape, its test and c mean little: use finer times, or raise mc."
        ]
    # Ties by chance come with many more gaps of just a few steps.
    if (real < 1000 * tick).sum() < tied:
        return [
            f"{tied:,} event(s) are tied in time with an earlier one, which chance does not "
            f"explain. They were put within {seconds:g} s of it, and such short gaps pull c and "
            "shape down: remove them if they are duplicates, or mend their times."
        ]
    return []


def unit_warnings(days: float) -> list[str]:
    return [
        f"The window is {days / 365.25:,.0f} years long. If t is in seconds, divide it by 86,400: "
        "all times must be in days."
    ] * (days > _LONGEST_DAYS)


def seam_warnings(region: Region, longitude: Host) -> list[str]:
    """The map of a region that goes round the globe has two edges where the Earth has none."""
    west, east = region.bounds[:2]
    if east - west < 360 - _SEAM_DEGREES:
        return []

    def near(meridian: float) -> int:
        return int((np.abs((longitude - meridian + 180) % 360 - 180) < _SEAM_DEGREES).sum())

    quietest = min(range(-180, 180, 5), key=near)
    if near(west) <= max(2 * near(quietest), _SEAM_SHARE * len(longitude), 1):
        return []
    return [
        f"The region goes round the globe, and no event triggers across its seam at {west:g}, "
        f"within {_SEAM_DEGREES:g} degrees of which lie {near(west):,} events. Put the seam where "
        f"few are: longitudes {quietest} to {quietest + 360}."
    ]


def distant(longitude: Host, latitude: Host) -> Host:
    """Marks the events that are several times as far from the middle as nearly all the others."""
    if len(longitude) < _FEWEST_FOR_CHECKS // 2:
        return np.zeros(len(longitude), dtype=bool)
    points = points_on_globe(longitude, latitude)
    km = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    usual = np.quantile(km, 0.9, method="lower")
    return np.asarray(km > max(_DISTANT_RATIO * usual, usual + _DISTANT_KM))


def magnitude_type_notes(rows: pd.DataFrame) -> list[str]:
    names = [rows.columns[k] for k in candidates(list(rows.columns)).get("magnitude_type", [])]
    if len(names) != 1:
        return []
    counts = rows[names[0]].value_counts()
    # Mww, Mwc and the like are ways to measure one thing, and SCEDC leaves out the M.
    scales = ["m" + str(name).strip().lower().removeprefix("m")[:1] for name in counts.index]
    counts = counts.groupby(np.array(scales)).sum().drop("m", errors="ignore")
    if (counts > 0).sum() < 2:
        return []
    listed = ", ".join(f"{n:,} {name}" for name, n in counts.nlargest(6).items())
    return [f"magnitudes are of several types, taken as one scale: {listed}"]
