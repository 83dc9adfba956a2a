"""`episodes`: when aftershocks were in surplus, and when they were lacking."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import wrap_longitude
from retas_gpu.errors import InputError
from retas_gpu.likelihood.activity import END, START
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.model import Model, require_model
from retas_gpu.tasks.evaluate import prepared

# The evidence is for this many times the aftershocks.
_KINDS = {"surplus": 2.0, "quiescence": 0.5}
_COLUMNS = ["kind", "start", "end", "events", "expected", "activity", "largest", "evidence"]


def episodes(
    model: Model, catalog: Catalog, *, backend: Any = "auto", device: Any = None
) -> pd.DataFrame:
    """The episodes of surplus, such as swarms, and of quiescence.

    An episode is a run of events that speaks for twice, or for half, the aftershocks that the
    model expects without its activity. The log of that likelihood ratio must exceed the log of the
    number of events, so that a steady catalog seldom has one.

    Parameters
    ----------
    model : Model
        One with `activity`.
    catalog : Catalog
        With the model's mc and map.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        In time order: the `kind`, the `start` and `end` in days (and `start_time` and `end_time`),
        the number of `events`, how many were `expected` without activity, the mean factor of
        `activity`, the `largest` magnitude, and that log ratio as `evidence`. A surplus has the
        median place of its events too.

    Examples
    --------
    >>> active = rg.fit(catalog, "exponential", background="uniform", activity=True)
    >>> len(rg.episodes(active.model, catalog))
    0
    """
    if not require_model(model).activity:
        raise InputError(
            "Episodes need a model with activity: fit with activity=True (--activity)."
        )
    with prepared(model, catalog, backend, device) as likelihood:
        table = find_episodes(likelihood, model)
    if catalog.origin is not None:
        for k, edge in enumerate(("start", "end"), 1):
            table.insert(k, f"{edge}_time", catalog.dates(table[edge].to_numpy()))
    if catalog.projection and model.has_places:
        longitude, latitude = catalog.projection.to_globe(*table[["x", "y"]].to_numpy().T)
        table = table.assign(longitude=wrap_longitude(longitude), latitude=latitude)
    return table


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
