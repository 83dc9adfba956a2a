"""`retas rolling`, and `retas floatcsep`."""

import hashlib
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.readers.source import require_file
from retas_gpu.errors import InputError, require_number
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.forecasting import Uncertainty, write_events
from retas_gpu.interface.commands.selecting import Reading
from retas_gpu.interface.csep import evaluation, pycsep
from retas_gpu.interface.csep.archive import Archive, file_name
from retas_gpu.interface.csep.floatcsep import forecast_for
from retas_gpu.interface.csep.gridded import write_gridded
from retas_gpu.interface.csep.regions import bins_from, bins_of
from retas_gpu.interface.files import explained
from retas_gpu.tasks import rolling as task
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.maps.bins import Bins
from retas_gpu.tasks.simulation.forecast_result import Forecast


@dataclass(frozen=True)
class Products:
    continuations: Annotated[bool, Option(help="Write each window's as pyCSEP's CSV.")] = True
    gridded: Annotated[
        bool, Option("--gridded", help="Write each window's rates as pyCSEP's .dat file.")
    ] = False
    tests: Annotated[
        bool, Option("--tests", help="Run pyCSEP's number, spatial and magnitude tests.")
    ] = False
    cells: Annotated[
        str | None,
        Option(help="A file of south-west corners, or a region such as california_relm."),
    ] = None
    min_magnitude: Annotated[
        float | None, Option(help="Where the bins of 0.1 begin, such as 3.95. Default: at mc.")
    ] = None
    against: Annotated[
        Path | None,
        Option(
            help="Test the gain over this .dat file, or over another run's --out with --gridded."
        ),
    ] = None
    against_days: Annotated[
        float | None, Option(help="How many days the rates of that .dat file are for.")
    ] = None

    def rival(self, forecast: Forecast | None = None) -> Any:
        """Of this window; without one, any."""
        path, days = self.against, self.against_days
        if path is None:
            return None
        if path.is_dir() and forecast:
            path, days = path / "forecasts" / file_name(forecast, ".dat"), forecast.days
        elif path.is_dir():
            path, days = min(path.glob("forecasts/*.dat"), default=path / "forecasts/*.dat"), 1.0
        elif days is None:
            raise InputError(f"Say how many days the rates of {path} are for, with --against-days.")
        start = datetime(2000, 1, 1)
        end = start + timedelta(require_number("--against-days", days, 0))
        source, load = require_file(path), pycsep("core.forecasts").GriddedForecast.load_ascii
        try:
            return load(str(source), start, end)
        except (ValueError, IndexError, TypeError):
            raise InputError(f"{path} is no gridded forecast: give pyCSEP's .dat file.") from None

    def bins(self, fit: Fit, rival: Any) -> Bins | None:
        if not (self.gridded or self.tests or rival):
            if self.cells or self.min_magnitude is not None or self.against_days:
                raise InputError(
                    "These bins would serve nothing: add --gridded, --tests or --against."
                )
            return None
        least = self.min_magnitude
        edges = (
            None
            if least is None
            else bins_from(require_number("--min-magnitude", least), fit.catalog)
        )
        return bins_of(fit.catalog, self.cells or getattr(rival, "region", None), edges)


@dataclass(frozen=True)
class _Publish:
    """Writes a window's files where its forecast is made, and returns its row."""

    products: Products
    folder: Path
    observed: Catalog
    bins: Bins | None
    rival: Any

    def __call__(self, forecast: Forecast) -> dict[str, Any]:
        own, bins, observed = self.products, self.bins, self.observed
        if own.continuations:
            write = Forecast.to_csep if forecast.model.has_places else write_events
            write(forecast, self.folder / file_name(forecast, ".csv"))
        if bins and own.gridded:
            path = self.folder / file_name(forecast, ".dat")
            write_gridded(forecast, bins, bins.rates(forecast), path)
        if bins and (own.tests or own.against):
            rival = own.rival(forecast) if own.against and own.against.is_dir() else self.rival
            return evaluation.tested(forecast, observed, bins, rival)
        count = int(evaluation.in_window(forecast, observed).sum())
        complete = evaluation.is_observed(forecast, observed)
        return evaluation.counted(forecast, forecast.counts, count if complete else None)


def rolling(
    saved: options.SavedFit,
    catalog: Annotated[
        list[Path], Option(help="Events that go on after the fit's window; may be repeated.")
    ],
    out: Annotated[Path, Option(help="The folder to write. A run in it is resumed.")],
    start: Annotated[str | None, Option(help="Default: the end of the fit's window.")] = None,
    end: Annotated[str | None, Option(help="Windows start before it. Default: last event.")] = None,
    days: options.Days = 1.0,
    every: Annotated[float | None, Option(help="Days between starts. Default: --days.")] = None,
    n: Annotated[int, Option(help="Continuations for each window.")] = 1000,
    seed: options.Seed = None,
    refit_days: Annotated[float | None, Option(help="Fit again after so many days.")] = None,
    uncertainty: Uncertainty = None,
    driver: options.Driver = None,
    m_max: options.MMax = None,
    max_events: options.MaxEvents = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
    *,
    products: Products,
    reading: Reading,
) -> None:
    """Forecast one window after another, each from the events before it, and test them."""
    fit, inform = saved.open(), options.informer(as_json)
    if plot and plot.parent.resolve() == out.resolve():
        with explained(out):
            out.mkdir(parents=True, exist_ok=True)
    options.check_paths([], plot, [*saved.inputs, *catalog])
    days = require_number("days", days, 0)
    step = days if every is None else require_number("every", every, 0)
    events = _events(fit, reading.updates(catalog, fit.catalog), end, days)
    first, last = events.dates(np.array([fit.catalog.end, events.end]))
    last = end or last
    starts = events.dates(task.window_starts(events, start or first, last, step))
    settings: dict[str, Any] = {"days": days, "every": step, "n": n, "refit_days": refit_days}
    settings |= {"m_max": m_max, "max_events": max_events}
    settings["uncertainty"] = bool(fit.preset) if uncertainty is None else uncertainty
    rival = products.rival()
    bins = products.bins(fit, rival)
    named = vars(products) | {"against": products.against and str(products.against)}
    identity = {"fit": hashlib.sha256(require_file(saved.path).read_bytes()).hexdigest()}
    archive = Archive(out, identity | {"start": str(starts[0])} | settings | named, seed)
    if len(archive):
        inform(f"Resuming after {len(archive):,} window(s) in {out}")
    with options.executor_of(workers, scheduler) as executor:
        bare = replace(events, rows=events.rows[[]])
        rows = len(archive) < len(starts) and task.rolling_forecasts(
            *(fit, events, starts[len(archive)], last),
            **settings,
            seed=archive.seed,
            driver=driver,
            each=_Publish(products, archive.forecasts.resolve(), bare, bins, rival),
            executor=executor,
            backend=backend,
            device=device,
        )
        archive.open()
        for row in rows or ():
            archive.add(row)
    _report(archive.windows(), plot, as_json)
    inform(f"Wrote {out}")


def _events(fit: Fit, frames: list[pd.DataFrame], end: str | None, days: float) -> Catalog:
    """Until the last window ends, if they reach so far: it is tested against them."""
    events = task.events_until(fit, frames, None)
    if end is None:
        return events
    day = events.day_of("end", end)
    if day > events.end:
        return task.events_until(fit, frames, end)
    return events.until(min(day + days, events.end)) if day > fit.catalog.end else events


def _report(windows: pd.DataFrame, plot: Path | None, as_json: bool) -> None:
    done = windows.dropna(subset="observed").astype({"observed": int})
    if "number_below" in done:
        tests = evaluation.CsepTests(done)
        options.report(as_json, tests, tests.summary.to_dict())
    else:
        inside = int(done["observed"].between(done["low"], done["high"]).sum())
        values = {"windows": len(done), "observed": done["observed"].sum()}
        values |= {"expected": done["mean"].sum(), "in_range": inside}
        text = (
            "{windows:,} window(s): {observed:,} events observed, {expected:,.1f} expected\n"
            "  the count is within its 95% range in {in_range:,}"
        )
        options.report(as_json, text.format(**values), values)
    if len(windows) > len(done):
        options.informer(as_json)(f"{len(windows) - len(done):,} more end after the events do")
    if plot:
        from retas_gpu.interface.plots.rolling import plot_windows

        plot_windows(windows.astype({"observed": float}), plot)


def floatcsep(
    folder: Annotated[Path, Argument(help="The model's folder, which holds input/.")],
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Answer floatCSEP's call for one window's forecast."""
    path = forecast_for(folder, backend, device)
    options.report(as_json, f"Wrote {path}", {"forecast": str(path)})
