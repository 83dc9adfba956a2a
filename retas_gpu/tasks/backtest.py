"""`backtest`: forecasts after each large event of years that the fit has not seen."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host, Seed
from retas_gpu.backends.choose import sized
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import format_time
from retas_gpu.catalog.completeness import SLOPE, is_recorded
from retas_gpu.catalog.projection import wrap_longitude
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.errors import InputError, require_count, require_number, silenced, warn
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.maps.grid import Grid
from retas_gpu.tasks.maps.rates import rates_on
from retas_gpu.tasks.planned import with_driver
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.simulation.forecast import forecast
from retas_gpu.tasks.workers import map_in_order

DELAYS = (1 / 24, 1.0)
CELL = 0.1
_QUIET_DAYS = 7.0
# Helmstetter's value. It is the same for every model, so that they all count the same events.
_COUNTED_G = 4.5


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` returns. Print it for the table.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each: its large event and `delay`, the `observed` count, the forecast's `median`,
        `low` and `high`, and its scores.
    days : float
        How far ahead each went.
    n : int
        How many continuations each had.
    seed : int
        Gives the same backtest again.
    """

    forecasts: pd.DataFrame
    days: float
    n: int
    seed: int

    @cached_property
    def summary(self) -> pd.Series:
        """The share of counts `in_range`; the `bias`, which is above 1 if the forecasts were too
        low; the mean `crps` of log(1 + count), lower being better; and the `spatial_score`: over
        all observed events, the mean log of their cell's share of the forecast."""
        rows = self.forecasts
        located = rows["observed"].where(rows["spatial_score"].notna(), 0)
        values = {
            "n_forecasts": len(rows),
            "in_range": rows["in_range"].mean(),
            "bias": np.exp(np.log((rows["observed"] + 0.5) / (rows["median"] + 0.5)).mean()),
            "crps": rows["crps"].mean(),
            "spatial_score": (rows["spatial_score"] * located).sum() / located.sum()
            if located.any()
            else np.nan,
        }
        return pd.Series(values, dtype=float)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Each count against its forecast, and the counts' ranks, as a Matplotlib figure.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .pdf or .svg file to write.
        """
        from retas_gpu.interface.plots.backtest import plot_backtest

        return plot_backtest(self, path)

    def __repr__(self) -> str:
        from retas_gpu.interface.forecast_report import describe_backtest

        return describe_backtest(self)


@dataclass(frozen=True)
class _Trial:
    """All that a worker needs; forecast k depends on k and these alone."""

    fit: Fit
    uncertainty: bool
    catalog: Catalog
    issues: list[tuple[int, float]]
    days: float
    n: int
    seed: int
    options: dict[str, Any]

    def __call__(self, number: int) -> dict[str, Any]:
        (event, delay), catalog, model = self.issues[number], self.catalog, self.fit.model
        now, magnitude = float(catalog.t[event]) + delay, float(catalog.m[event])
        seed = int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0])
        # What these would warn of is what the backtest measures.
        with silenced():
            issued = forecast(
                self.fit if self.uncertainty else model,
                *(catalog.until(now), self.days, self.n, seed),
                **self.options,
                progress=False,
            )

        def counted(days_ahead: Host, m: Host) -> Host:
            level = magnitude - _COUNTED_G - SLOPE * np.log10(days_ahead + delay)
            level = np.maximum(level, catalog.long_term_mc(now + days_ahead))
            return is_recorded(m, level, catalog.delta_m)

        later = np.flatnonzero(catalog.inside & (catalog.t >= now) & (catalog.t < now + self.days))
        seen = later[counted(catalog.t[later] - now, catalog.m[later])]
        counts = np.zeros(self.n, np.int64)

        def recorded() -> Any:
            for batch in issued.batches():
                batch = batch.subset(counted(batch.t, batch.m))
                np.add.at(counts, batch.catalog, 1)
                yield batch

        spatial = np.nan
        if model.has_places and len(seen):
            grid = Grid.square(catalog, CELL)
            # One more event, spread evenly, keeps the score finite far from every kernel.
            expected = rates_on(grid, issued, recorded()) * self.n + grid.area_shares()
            cells = grid.cells_of(*(a[seen] for a in catalog.places))
            spatial = float(np.log(expected[cells] / expected.sum()).mean())
        else:
            for _ in recorded():
                pass
        return count_scores(counts, len(seen)) | {
            "spatial_score": spatial,
            "capped": int(issued.capped.sum()),
        }


def count_scores(counts: Host, observed: int) -> dict[str, Any]:
    median, low, high = np.quantile(counts, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
    logs, n = np.sort(np.log1p(counts)), len(counts)
    half_spread = np.sum((2 * np.arange(n) + 1 - n) * logs) / n**2
    return {
        "observed": observed,
        "median": median,
        "low": low,
        "high": high,
        "in_range": bool(low <= observed <= high),
        "rank": float(np.mean(counts < observed) + np.mean(counts == observed) / 2),
        "crps": float(np.abs(logs - np.log1p(observed)).mean() - half_spread),
    }


def backtest(
    fit: Fit,
    events: Any,
    min_magnitude: float | None = None,
    *,
    start: Any = None,
    end: Any = None,
    delays: Sequence[float] = DELAYS,
    days: float = 7.0,
    n: int = 500,
    seed: Seed = None,
    uncertainty: bool = True,
    driver: Any = None,
    m_max: float | None = None,
    executor: Executor | None = None,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Backtest:
    """Forecast after every large event of later years, and compare with what followed.

    Parameters
    ----------
    fit : Fit
        Of earlier years, with dates.
    events : pandas.DataFrame, path, or a list of them
        The later events, as for `Catalog.reselect`.
    min_magnitude : float, optional
        A large event reaches it, with none as large in the week before. By default it is the size
        of the fit's tenth largest event.
    start, end : date-like, optional
        When large events are taken from. `start` is by default, and at the earliest, the fit's end.
    delays : sequence of float
        How many days after each a forecast is issued, from the events until then.
    days : float
        How far ahead each goes.
    n : int
        How many continuations each has.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    uncertainty : bool
        Whether continuations draw their parameters.
    driver : pandas.Series or path, optional
        For a model with a driver, its values since the fit: from their first time on, they replace
        the fit's.
    m_max : float, optional
        As for `forecast`.
    executor : concurrent.futures.Executor, optional
        Spreads the work, and does not change the result.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> early = rg.fit(rg.Catalog.from_frame(quakes, end="2008-01-01", mc=5.0), "exponential")
    >>> test = rg.backtest(early, quakes, min_magnitude=6.0, n=100, seed=1)
    >>> sorted(test.summary.index)
    ['bias', 'crps', 'in_range', 'n_forecasts', 'spatial_score']
    """
    if not isinstance(fit, Fit):
        raise InputError(f"backtest needs the result of fit, not a {type(fit).__name__}.")
    fitted, days = fit.catalog, require_number("days", days, 0)
    delays = [require_number("delays", delay, 0) for delay in np.atleast_1d(delays).tolist()]
    if not delays:
        raise InputError("delays is empty: give the days after each large event, such as [1].")
    n, seed = require_count("n", n), checked_seed(seed)
    if min_magnitude is None:
        min_magnitude = float(np.sort(fitted.m[fitted.inside])[-10:][0])
    min_magnitude = require_number("min_magnitude", min_magnitude)
    catalog = fitted.reselect(events, end=end)
    first = _first_day(fitted, catalog, start)
    large_events = _large_events(
        catalog, min_magnitude, first, catalog.end - (max(delays) + days + 1)
    )
    issues = [(event, delay) for event in large_events for delay in delays]
    options = {"m_max": m_max, "backend": sized(backend, device, len(catalog.t)), "device": device}
    last = float(catalog.t[large_events[-1]]) + max(delays) + days
    fit = replace(fit, model=with_driver(fit.model, catalog, first, last, driver))
    # Workers need only the columns that the model reads.
    bare = replace(catalog, rows=catalog.rows.filter(fit.model._columns.of_catalog))
    trial = _Trial(fit, uncertainty, bare, issues, days, n, seed, options)
    scores = pd.DataFrame(map_in_order(trial, range(len(issues)), executor, progress, "forecasts"))

    rows = np.array([event for event, _ in issues])
    table = pd.DataFrame({"time": catalog.dates(catalog.t[rows]), "magnitude": catalog.m[rows]})
    if catalog.projection:
        longitude, latitude = catalog.projection.to_globe(*(a[rows] for a in catalog.places))
        table = table.assign(longitude=wrap_longitude(longitude), latitude=latitude)
    table = pd.concat([table.assign(delay=[delay for _, delay in issues]), scores], axis=1)
    if cut := int((table["capped"] > 0.025 * n).sum()):
        warn(
            f"In {cut} forecast(s), over 2.5% of the continuations hit the event limit, "
            "so the top of their range is too low: lower m_max."
        )
    return Backtest(table, days, n, seed)


def _first_day(fitted: Catalog, later: Catalog, start: Any) -> float:
    if start is None:
        return fitted.end
    day = later.day_of("start", start)
    if day < fitted.end - 1e-9:
        raise InputError(
            f"The fit has seen the events up to {_date(fitted, fitted.end)}, so a backtest from "
            f"{start} would flatter it: start later, or fit earlier years only."
        )
    return day


def _large_events(catalog: Catalog, magnitude: float, first: float, last: float) -> list[int]:
    large = np.flatnonzero(catalog.inside & (catalog.m >= magnitude - MAGNITUDE_TOLERANCE))
    t, m = catalog.t[large], catalog.m[large]
    week = np.searchsorted(t, t - _QUIET_DAYS)
    found = [
        int(large[k])
        for k in np.flatnonzero((t >= first) & (t < last))
        if not (m[week[k] : k] >= m[k] - MAGNITUDE_TOLERANCE).any()
    ]
    if last <= first:
        raise InputError(
            f"The events end on {_date(catalog, catalog.end)}, and a backtest cannot start before "
            f"{_date(catalog, first)}, as it scores no years that the fit has seen: give later "
            "events, or fit earlier years only (end=, --end)."
        )
    if not found:
        raise InputError(
            f"No event of M >= {magnitude:g} falls between {_date(catalog, first)} and "
            f"{_date(catalog, last)}: lower min_magnitude, or give later events."
        )
    return found


def _date(catalog: Catalog, day: float) -> str:
    return format_time(catalog.dates(np.array([day]))[0])
