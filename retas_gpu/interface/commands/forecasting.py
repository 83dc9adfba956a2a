"""`retas forecast` and `retas backtest`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Option

from retas_gpu.catalog.readers.source import require_file
from retas_gpu.errors import InputError
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.selecting import Outages, Reading, parse_outages
from retas_gpu.interface.forecast_report import backtest_summary, forecast_summary
from retas_gpu.interface.tables import with_empty_catalogs, write_csv
from retas_gpu.interface.terminal import say
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.tasks import backtest as backtesting
from retas_gpu.tasks.simulation import forecast as forecasting
from retas_gpu.tasks.simulation.forecast_result import Forecast

Uncertainty = Annotated[
    bool | None,
    Option(help="Draw the parameters for each continuation. Default: for fits with a preset."),
]


@dataclass(frozen=True)
class Outputs:
    out: Annotated[Path | None, Option(help="Write the continuations as pyCSEP's CSV.")] = None
    events_out: Annotated[
        Path | None, Option("--events", help="Write the continuations' own columns to this CSV.")
    ] = None
    usgs: Annotated[Path | None, Option(help="Write the USGS's forecast.json.")] = None
    html: Annotated[Path | None, Option(help="Write one page that can be handed on.")] = None
    rate_map: Annotated[Path | None, Option(help="Write the gridded rates to this CSV.")] = None
    cell: Annotated[float | None, Option(help="The grid's cell size, in degrees.")] = None
    plot: options.Plot = None

    def check(self, inputs: list[Any]) -> None:
        files = [self.out, self.events_out, self.usgs, self.html, self.rate_map]
        options.check_paths(files, self.plot, inputs)

    def write(self, result: Forecast, as_json: bool) -> None:
        options.print_json(forecast_summary(result)) if as_json else say(result)
        inform = options.informer(as_json)
        if self.out and result.catalog.projection:
            result.to_csep(self.out)
            inform(f"Wrote {self.out} in pyCSEP's format")
        elif self.out:
            write_events(result, self.out)
            inform(
                f"Wrote {self.out}; without longitudes and latitudes it is not in pyCSEP's format"
            )
        if self.events_out:
            write_events(result, self.events_out)
        if self.rate_map:
            write_csv(result.rate_map(self.cell), self.rate_map)
        if self.plot:
            result.plot(self.plot, cell=self.cell)
        for path, write in ((self.html, result.to_html), (self.usgs, result.to_usgs)):
            if path:
                write(path)
                inform(f"Wrote {path}")


def forecast(
    saved: options.SavedFit,
    days: options.Days = 30.0,
    n: Annotated[int, Option(help="How many continuations.")] = 10_000,
    seed: options.Seed = None,
    catalog: Annotated[
        list[Path] | None, Option(help="Forecast from this newer catalog; may be repeated.")
    ] = None,
    end: Annotated[
        str | None, Option(help="With --catalog: forecast from this date. Default: last event.")
    ] = None,
    outages: Outages = None,
    driver: options.Driver = None,
    uncertainty: Uncertainty = None,
    parameters: Annotated[
        Path | None, Option(help="Draw the parameters from this file of retas posterior.")
    ] = None,
    m_max: options.MMax = None,
    max_events: options.MaxEvents = None,
    as_json: options.Json = False,
    tolerance: options.Tolerance = DEFAULT_TOLERANCE,
    backend: options.BackendName = "auto",
    device: options.Device = None,
    *,
    outputs: Outputs,
    reading: Reading,
) -> None:
    """Forecast the days after the fit's window, or after a newer catalog."""
    outputs.check([*saved.inputs, driver, parameters, *(catalog or [])])
    if (end or outages) and not catalog:
        name = "--end" if end else "--outages"
        raise InputError(
            f"{name} needs --catalog, as the fit knows no events after its own window."
        )
    fit, inform = saved.open(), options.informer(as_json)
    past = fit.catalog
    if not fit.model.has_places and (outputs.rate_map or (outputs.out and past.origin is not None)):
        raise InputError(
            "A time-only model forecasts no places, which a CSEP file and a rate map need: fit one "
            "with a spatial kernel, or write the times and magnitudes with --events."
        )
    if catalog:
        events = reading.updates(catalog, past)
        past = past.reselect(events, end=end, outages=parse_outages(outages))
        inform(f"Read {sum(map(len, events)):,} rows: {past}")
    result = forecasting.forecast(
        fit if (fit.preset if uncertainty is None else uncertainty) else fit.model,
        *(past, days, n, seed),
        parameters=_draws(parameters) if parameters else None,
        driver=driver,
        m_max=m_max,
        max_events=max_events,
        tolerance=tolerance,
        backend=backend,
        device=device,
    )
    outputs.write(result, as_json)


def _draws(path: Path) -> pd.DataFrame:
    source = require_file(path)
    try:
        return pd.read_csv(source, float_precision="round_trip")
    except (ValueError, OSError):
        raise InputError(f"{path} is no table of draws: write one with retas posterior.") from None


def write_events(result: Forecast, path: Path) -> None:
    unknown = [] if result.model.has_places else ["x", "y"]
    frames = result.frames()
    write_csv(
        (with_empty_catalogs(f.drop(columns=unknown), f.attrs["catalogs"]) for f in frames), path
    )


def backtest(
    saved: options.SavedFit,
    catalog: Annotated[
        list[Path], Option(help="Events that go on after the fit's window; may be repeated.")
    ],
    min_magnitude: Annotated[
        float | None, Option(help="Of a large event. Default: the fit's tenth largest event's.")
    ] = None,
    start: Annotated[str | None, Option(help="Default: the end of the fit's window.")] = None,
    end: Annotated[str | None, Option(help="Default: the last event.")] = None,
    delays: Annotated[
        list[float] | None,
        Option(help="Days after a large event; may be repeated. Default: an hour and a day."),
    ] = None,
    days: options.Days = 7.0,
    n: Annotated[int, Option(help="Continuations for each forecast.")] = 500,
    seed: options.Seed = None,
    uncertainty: Uncertainty = None,
    driver: options.Driver = None,
    m_max: options.MMax = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    out: Annotated[Path | None, Option(help="Write a row for each forecast to this CSV.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
    *,
    reading: Reading,
) -> None:
    """Forecast after each large event of later years, and compare with what followed."""
    options.check_paths([out], plot, [*saved.inputs, driver, *catalog])
    fit = saved.open()
    events = reading.updates(catalog, fit.catalog)
    with options.executor_of(workers, scheduler) as executor:
        result = backtesting.backtest(
            *(fit, events, min_magnitude),
            start=start,
            end=end,
            delays=delays or backtesting.DELAYS,
            days=days,
            n=n,
            seed=seed,
            uncertainty=bool(fit.preset) if uncertainty is None else uncertainty,
            driver=driver,
            m_max=m_max,
            executor=executor,
            backend=backend,
            device=device,
        )
    options.print_json(backtest_summary(result)) if as_json else say(result)
    if out:
        write_csv(result.forecasts, out)
    if plot:
        result.plot(plot)
