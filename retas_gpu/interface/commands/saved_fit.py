"""The commands that start from a saved fit."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import to_microseconds, utc_times
from retas_gpu.errors import InputError
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.options import say, tell
from retas_gpu.interface.saved import load
from retas_gpu.interface.tables import with_empty_catalogs, write_csv
from retas_gpu.tasks import decluster as declustering
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.residuals.residuals import residuals
from retas_gpu.tasks.simulation import forecast as forecasting
from retas_gpu.tasks.simulation import simulate as simulation
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS

Csv = Annotated[Path, Option(help="The CSV file to write.")]


def _opened(path: Path) -> Fit:
    fit = load(path)
    if not fit.converged:
        tell(f"warning: the fit in {path} did not converge, so do not rely on what follows.")
    return fit


def check(
    fit_file: options.FitFile,
    plot: options.Plot = None,
    lags: Annotated[int | None, Option(help="Lags of the Ljung-Box test. Default: 10.")] = None,
    seed: Annotated[int, Option(help="For V and W where they are randomised ranks.")] = 0,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Test whether a fit's residuals are uniform and independent."""
    options.check_paths([], plot, [fit_file])
    fit = _opened(fit_file)
    result = residuals(fit.model, fit.catalog, lags=lags, seed=seed, backend=backend, device=device)
    say(result)
    if plot:
        result.plot(plot)


def decluster(
    fit_file: options.FitFile,
    out: Csv,
    seed: Annotated[int | None, Option(help="Also sample family trees.")] = None,
    n: Annotated[int, Option(help="How many trees to sample.")] = 1,
    plot: options.Plot = None,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Write each event's chance of being a main-shock, and its likeliest parent."""
    options.check_paths([out], plot, [fit_file])
    fit = _opened(fit_file)
    table = declustering.decluster(
        fit.model, fit.catalog, seed=seed, n=n, backend=backend, device=device
    )
    write_csv(table.reset_index(names="row", allow_duplicates=True), out)
    say(
        f"{len(table):,} events, of which {table['p_main'].sum():,.1f} are expected to be "
        f"main-shocks; back end {table.attrs['backend']}. Wrote {out}"
    )
    if plot:
        fit.plot(plot, backend=backend)


def simulate(
    fit_file: options.FitFile,
    days: options.Days,
    out: Csv,
    n: Annotated[int, Option(help="How many catalogs.")] = 1,
    seed: options.Seed = None,
    start: Annotated[str | None, Option(help="The date of day 0. Default: the fit's.")] = None,
    m_max: Annotated[float | None, Option(help="The largest magnitude. Default: none.")] = None,
    max_events: Annotated[int, Option(help="Stop with an error past this many.")] = MAX_EVENTS,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Simulate catalogs from a fit, from an empty past."""
    options.check_paths([out], None, [fit_file])
    fit = _opened(fit_file)
    origin = fit.catalog.origin
    if start is not None:
        origin = utc_times(np.array([to_microseconds("start", start)]))[0]
    events = simulation.simulate(
        fit.model,
        days,
        n,
        seed=seed,
        m_max=m_max,
        max_events=max_events,
        backend=backend,
        device=device,
    )
    located = simulation.on_the_globe(
        events, origin, fit.model.projection if fit.model.spatial else None
    )
    plain = ["t", *(["x", "y"] if fit.model.spatial and "longitude" not in located else [])]
    table = pd.DataFrame(
        {"catalog_id": events["catalog_id"], "event_id": events.index, **located}
        | {"magnitude": events["m"], **events[[*plain, "parent", "generation"]]}
    )
    write_csv(with_empty_catalogs(table, n), out)
    say(
        f"{n:,} catalog(s) of {days:g} days, {n - events['catalog_id'].nunique():,} of them empty: "
        f"{len(events):,} events; m_max {m_max or 'none'}, seed {events.attrs['seed']}, "
        f"back end {events.attrs['backend']}. Wrote {out}"
    )


def forecast(
    fit_file: options.FitFile,
    days: options.Days,
    out: Annotated[Path | None, Option(help="Write the continuations as pyCSEP's CSV.")] = None,
    n: Annotated[int, Option(help="How many continuations.")] = 10_000,
    seed: options.Seed = None,
    catalog: Annotated[
        list[Path] | None, Option(help="Forecast from this newer catalog; may be repeated.")
    ] = None,
    end: Annotated[
        str | None, Option(help="With --catalog: forecast from this date. Default: last event.")
    ] = None,
    m_max: Annotated[float | None, Option(help="Default: the largest event's plus 1.")] = None,
    max_events: Annotated[int | None, Option(help="Per continuation. Default: 100,000.")] = None,
    rate_map: Annotated[Path | None, Option(help="Write the gridded rates to this CSV.")] = None,
    cell: Annotated[float | None, Option(help="The grid's cell size, in degrees.")] = None,
    plot: options.Plot = None,
    backend: options.BackendName = "auto",
    device: options.Device = None,
    columns: options.Columns = None,
    timezone: options.Timezone = None,
    dayfirst: options.DayFirst = None,
    encoding: options.Encoding = None,
) -> None:
    """Forecast the days after the fit's window, or after a newer catalog."""
    options.check_paths([out, rate_map], plot, [fit_file, *(catalog or [])])
    if end and not catalog:
        raise InputError("--end needs --catalog, as the fit knows no events after its own window.")
    fit = _opened(fit_file)
    past = fit.catalog
    if catalog:
        events = options.read_events(
            catalog, columns, None, timezone=timezone, dayfirst=dayfirst, encoding=encoding
        )
        past = _updated(past, events, end)
        say(f"Read {len(events):,} rows: {past}")
    result = forecasting.forecast(
        fit.model,
        past,
        days,
        n,
        seed,
        m_max=m_max,
        max_events=max_events,
        backend=backend,
        device=device,
    )
    say(result)
    if out and "longitude" in result.events:
        result.to_csep(out)
        say(f"Wrote {out} in pyCSEP's format")
    elif out:
        write_csv(with_empty_catalogs(result.events.dropna(axis=1), n), out)
        say(f"Wrote {out}; without longitudes and latitudes it is not in pyCSEP's format")
    if rate_map:
        write_csv(result.rate_map(cell), rate_map)
    if plot:
        result.plot(plot)


def _updated(fitted: Catalog, events: pd.DataFrame, end: str | None) -> Catalog:
    """A download of recent months only is joined to the events that the fit holds."""
    if fitted.origin is None:
        raise InputError("This fit has no dates, so a dated catalog cannot follow it: use Python.")
    first, fitted_until = events["time"].min(), fitted.dates(np.array([fitted.end]))[0]
    earlier = fitted.rows[fitted.rows["time"] < first]
    if len(earlier):
        say(f"Kept {len(earlier):,} events of the fit from before the new catalog's first.")
        events = pd.concat([earlier, events], ignore_index=True)
    if first > fitted_until:
        gap = (first - fitted_until) / pd.Timedelta(days=1)
        tell(f"warning: the {gap:.3g} days between the fit and the new catalog are taken as quiet.")
    return fitted.reselect(events, end=end)
