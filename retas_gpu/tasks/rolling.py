"""`rolling_forecasts`: one forecast after another, each from the events before it."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import Any

import numpy as np

from retas_gpu.arrays import Host, Seed
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import US_PER_DAY
from retas_gpu.catalog.selection import ASSUMED_REGION
from retas_gpu.errors import InputError, require_number, silenced, warn
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.model.model import Model, require_compatible, require_model
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.maps.rates import Carried
from retas_gpu.tasks.progress import Progress
from retas_gpu.tasks.replicates import Refit
from retas_gpu.tasks.simulation import diagnostics
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.simulation.forecast import Issuer
from retas_gpu.tasks.simulation.forecast_result import Forecast
from retas_gpu.tasks.workers import in_order, worker_count

# A worker takes so many windows at a time, and its first costs as much as a single forecast.
_WINDOWS_PER_SPAN = 64
_MOST_WINDOWS = 10_000_000
_Issued = tuple[Any, list[str]]
"""A window's result, and its warnings."""


def rolling_forecasts(
    fit: Fit | Model,
    events: Any,
    start: Any,
    end: Any,
    days: float = 1.0,
    n: int = 1000,
    seed: Seed = None,
    *,
    every: float | None = None,
    refit_days: float | None = None,
    uncertainty: bool = True,
    driver: Any = None,
    m_max: float | None = None,
    max_events: int | None = None,
    each: Callable[[Forecast], Any] | None = None,
    executor: Executor | None = None,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Iterator[Any]:
    """Forecast one window after another, each from the events before it alone.

    Each is what `forecast` gives for the catalog cut at its start, but takes over the sums of the
    one before. To resume, give the same seed and the first missing window's start.

    Parameters
    ----------
    fit : Fit or Model
        Of events before `start`.
    events : pandas.DataFrame, path, a list of them, or Catalog
        The later events, as for `Catalog.reselect`; or a catalog that holds the earlier ones too,
        which a `Model` needs.
    start, end : date-like
        Windows begin at `start`, and then as long as that is before `end`. For a catalog without
        dates, they are days.
    days : float
        The length of each window.
    n : int
        How many continuations each has.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable. A window's own seed follows from it and the window's start.
    every : float, optional
        The days from one start to the next: by default `days`.
    refit_days : float, optional
        Fit again, with the same settings, each time so many days have passed since the fit's end.
    uncertainty : bool
        Whether continuations draw a fit's parameters.
    driver, m_max, max_events : optional
        As for `forecast`.
    each : callable, optional
        Is given each forecast where that is made, and its result is yielded in the forecast's
        place. With an executor, this spreads maps and tests too.
    executor : concurrent.futures.Executor, optional
        Spreads the work, and changes nothing but rounding errors.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    iterator of Forecast

    Examples
    --------
    >>> early = rg.fit(rg.Catalog.from_frame(quakes, end="2008-01-01", mc=5.0), "exponential")
    >>> weeks = rg.rolling_forecasts(early, quakes, "2008-01-01", "2008-01-15", days=7.0, seed=1)
    >>> [week.start for week in weeks]
    ['2008-01-01', '2008-01-08']
    """
    issuer = Issuer.checked(days, n, m_max, max_events, DEFAULT_TOLERANCE, backend, device)
    every = issuer.days if every is None else require_number("every", every, 0)
    model = fit.model if isinstance(fit, Fit) else require_model(fit)
    if refit_days is not None:
        refit_days = require_number("refit_days", refit_days, 0)
        if not isinstance(fit, Fit):
            raise InputError("refit_days needs the settings of a Fit: give that, not its model.")
    catalog = events_until(fit, events, end)
    require_compatible(model, catalog)
    starts = window_starts(catalog, start, end, every)
    _require_unseen(fit, catalog, float(starts[0]))
    settings = every, refit_days, uncertainty, driver, each
    run = _Run(fit, catalog, issuer, checked_seed(seed), *settings)
    return _announced(_issued(run, starts, executor), len(starts), progress)


def events_until(fit: Fit | Model, events: Any, end: Any) -> Catalog:
    if isinstance(events, Catalog):
        return events
    if not isinstance(fit, Fit):
        raise InputError("A Model does not say how to select events: give a Catalog, or the Fit.")
    # Around an assumed region, a large event would widen the buffer for the days before it too.
    notes = tuple(note for note in fit.catalog.notes if note != ASSUMED_REGION)
    if end is not None and _day(fit.catalog, "end", end) <= fit.catalog.end:
        raise InputError(f"The fit has seen all events before {end}: end later.")
    return replace(fit.catalog, notes=notes).reselect(events, end=end)


def window_starts(catalog: Catalog, start: Any, end: Any, every: float) -> Host:
    """In whole microseconds, so that a window is the same wherever its run began."""
    first, last = _day(catalog, "start", start), _day(catalog, "end", end)
    count = math.ceil((last - first) / every - 1e-6)
    if not 0 < count <= _MOST_WINDOWS:
        raise InputError(
            f"From {start} to {end} there are {max(count, 0):,} windows, and there must be 1 to "
            f"{_MOST_WINDOWS:,}: check start, end and days."
        )
    starts = np.round((first + every * np.arange(count)) * US_PER_DAY) / US_PER_DAY
    if starts[-1] > catalog.end + 1e-9:
        raise InputError(
            f"The catalog ends {starts[-1] - catalog.end:.4g} days before the last window starts: "
            "give later events, or end earlier."
        )
    return starts


def _day(catalog: Catalog, name: str, date: Any) -> float:
    return require_number(name, date) if catalog.origin is None else catalog.day_of(name, date)


def _require_unseen(fit: Fit | Model, catalog: Catalog, first: float) -> None:
    if first <= catalog.t[0]:
        raise InputError("No event comes before start: start later.")
    fitted = (fit.model if isinstance(fit, Fit) else fit).fitted
    if fitted and fitted.days_seen(catalog.until(first), math.inf) > 1e-6:
        raise InputError(
            "The fit has seen events after start, which would reach its forecasts: start at the "
            "fit's end or later, or fit earlier years only (end=, --end)."
        )


@dataclass(frozen=True)
class _Run:
    """All that a worker needs. A window's forecast depends on these and its start alone."""

    fit: Fit | Model
    catalog: Catalog
    issuer: Issuer
    seed: int
    every: float
    refit_days: float | None
    uncertainty: bool
    driver: Any
    each: Callable[[Forecast], Any] | None

    @property
    def span(self) -> float:
        return _WINDOWS_PER_SPAN * self.every

    def refitted_on(self, now: float) -> float | None:
        if not (self.refit_days and isinstance(self.fit, Fit)):
            return None
        end, own = self.fit.catalog.end, self.fit.catalog
        if own.origin is not None:
            end = self.catalog.day_of("the fit's end", own.dates(np.array([end]))[0])
        periods = math.floor((now - end) / self.refit_days + 1e-9)
        return min(end + periods * self.refit_days, now) if periods > 0 else None

    def issued(self, starts: list[float]) -> Iterator[_Issued]:
        if (self.fit.model if isinstance(self.fit, Fit) else self.fit).incompleteness:
            _ = self.catalog.noise_level  # each window then takes a part of it
        for day, own in groupby(starts, self.refitted_on):
            fit, doubts = (self.fit, []) if day is None else self._refitted(day)
            source = fit.model if isinstance(fit, Fit) and not self.uncertainty else fit
            carried = Carried(self.span)
            for now in own:
                words = np.random.SeedSequence([self.seed, round(now * US_PER_DAY)])
                seed, past = int(words.generate_state(1)[0]), self.catalog.until(now)
                with silenced() as messages:
                    forecast = self.issuer.issue(source, past, seed, None, self.driver, carried)
                    messages += doubts + diagnostics.of_forecast(forecast)
                    result = self.each(forecast) if self.each else forecast
                yield result, [f"From {forecast.start}: {message}" for message in messages]

    def _refitted(self, day: float) -> tuple[Fit, list[str]]:
        assert isinstance(self.fit, Fit)
        own = {"model": self.fit.model, "driver": self.driver}
        refit = Refit(Refit.like(self.fit, True).options | own)
        fit = refit(self.catalog.until(day), self.issuer.backend, self.issuer.device)
        return fit, ["The latest refit did not converge."] * (not fit.converged)


@dataclass(frozen=True)
class _Blocks:
    """On a worker. A forecast travels back without its catalog, which its user has."""

    run: _Run
    starts: list[list[float]]

    def __call__(self, number: int) -> list[_Issued]:
        return [
            (result if self.run.each else result.with_fields(catalog=None), messages)
            for result, messages in self.run.issued(self.starts[number])
        ]


def _issued(run: _Run, starts: Host, executor: Executor | None) -> Iterator[_Issued]:
    if executor is None:
        yield from run.issued(starts.tolist())
        return
    workers, carried = worker_count(executor), Carried(run.span)
    # A refit serves one block. Few windows are shared out in smaller ones.
    length = run.span / 2 ** math.ceil(math.log2(max(_WINDOWS_PER_SPAN * workers / len(starts), 1)))
    key = run.refitted_on if run.refit_days else lambda now: now // length
    blocks = [list(own) for _, own in groupby(starts.tolist(), key)]
    with closing(in_order(_Blocks(run, blocks), range(len(blocks)), executor, 2 * workers)) as done:
        for now, (result, messages) in zip(starts.tolist(), chain.from_iterable(done), strict=True):
            if not run.each:
                result = result.with_fields(carried, catalog=run.catalog.until(now))
            yield result, messages


def _announced(issued: Iterator[_Issued], count: int, progress: bool) -> Iterator[Any]:
    """Of warnings that differ in their numbers alone, the first is given, and then their count."""
    said = Counter[str]()
    with Progress(progress, count) as display:
        for done, (result, messages) in enumerate(issued, 1):
            for message in messages:
                said[kind := re.sub(r"[\d.,:+-]+", "", message.partition(": ")[2])] += 1
                if said[kind] == 1:
                    warn(message)
            display.update(f"{done:,} of {count:,} windows", done)
            yield result
    if repeats := said.total() - len(said):
        warn(f"Later windows had {repeats:,} more warnings of the same kinds.")
