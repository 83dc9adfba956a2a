"""Stretches with far more, or far fewer, aftershocks than a model expects without its activity."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.likelihood.activity import END, START
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.model import Model

# The evidence is for this many times the aftershocks.
_KINDS = {"surplus": 2.0, "quiescence": 0.5}
_COLUMNS = ["kind", "start", "end", "events", "expected", "activity", "largest", "evidence"]


def find_episodes(likelihood: Likelihood, model: Model) -> pd.DataFrame:
    """As `episodes`. Each scored event closes a gap, and the window's end one more."""
    catalog, course = likelihood.catalog, likelihood.course(model)
    assert course is not None
    events = np.flatnonzero(catalog.scored)
    scored = np.flatnonzero(catalog.scored[catalog.on_clock])
    counts = np.array([course.expected.number, course.count])
    steady, active = in_window = counts[:, np.append(scored, END)]
    in_window[:, 0] -= counts[:, START]
    chances = np.append(course.chances[scored], 0.0)
    edges = np.r_[catalog.start, catalog.t[events], catalog.end]
    main_shocks = np.diff(likelihood.detection.clock(edges)) / model.renewal.mean
    rows, places = [], dict(zip("xy", catalog.places, strict=True)) if model.has_places else {}
    for kind, ratio in _KINDS.items():
        gains = np.log1p((ratio - 1) * chances) - (ratio - 1) * steady
        for first, stop in _runs(gains, math.log(len(events) + 20)):
            own, members = slice(first, stop), events[first:stop]
            row = {"kind": kind, "start": edges[first], "end": edges[stop], "events": len(members)}
            row["expected"] = steady[own].sum() + main_shocks[own].sum()
            row["activity"] = active[own].sum() / steady[own].sum()
            row["largest"] = catalog.m[members].max() if len(members) else np.nan
            row["evidence"] = gains[own].sum()
            rows.append(row | {k: np.median(a[members]) for k, a in places.items() if ratio > 1})
    table = pd.DataFrame(rows, columns=[*_COLUMNS, *places])
    table = table.astype(dict.fromkeys(table.columns[1:], float) | {"events": int})
    return table.sort_values("start", ignore_index=True)


def _runs(gains: Host, least: float) -> Iterator[tuple[int, int]]:
    """Those that add up to `least`. One ends at its peak, once that much is lost again."""
    first, stop, total, peak = 0, 0, 0.0, 0.0
    for i, gain in enumerate([*gains.tolist(), -math.inf]):
        total += gain
        if total > peak:
            stop, peak = i + 1, total
        elif total <= max(peak - least, 0.0):
            if peak > least:
                yield first, stop
            first, total, peak = i + 1, 0.0, 0.0
