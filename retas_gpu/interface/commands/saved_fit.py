"""`retas decluster` and `retas simulate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import to_microseconds, utc_time
from retas_gpu.catalog.zones import parse_timezone
from retas_gpu.interface.commands import options
from retas_gpu.interface.tables import with_empty_catalogs, write_csv
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.tasks import decluster as declustering
from retas_gpu.tasks.simulation import simulate as simulation
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS

Csv = Annotated[Path, Option(help="The CSV file to write.")]


def decluster(
    saved: options.SavedFit,
    out: Csv,
    seed: Annotated[int | None, Option(help="Also sample family trees.")] = None,
    n: Annotated[int, Option(help="How many trees to sample.")] = 1,
    tolerance: options.Tolerance = DEFAULT_TOLERANCE,
    plot: options.Plot = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Write each event's chance of being a main-shock, and its likeliest parent."""
    options.check_paths([out], plot, saved.inputs)
    fit = saved.open()
    table = declustering.decluster(
        fit.model, fit.catalog, seed=seed, n=n, tolerance=tolerance, backend=backend, device=device
    )
    write_csv(
        _with_unscored(table, fit.catalog).reset_index(names="row", allow_duplicates=True), out
    )
    options.report(
        as_json,
        f"{len(table):,} scored events, of which {table['p_main'].sum():,.1f} are expected to be "
        f"main-shocks; back end {table.attrs['backend']}. Wrote {out}",
        {"n_events": len(table), "main_shocks": table["p_main"].sum(), "out": str(out)}
        | table.attrs,
    )
    if unscored := fit.n_below_completeness:
        options.informer(as_json)(
            f"Its {unscored:,} events below the completeness of their time have no p_main."
        )
    if plot:
        fit.plot(plot, backend=backend)


def _with_unscored(table: pd.DataFrame, catalog: Catalog) -> pd.DataFrame:
    """With the window's other events: the main-shock on its origin, and those below mc(t)."""
    others = catalog.inside & (catalog.t >= catalog.start) & ~catalog.scored
    if not others.any():
        return table
    links = [name for name in table if name == "parent" or name.startswith("tree_")]
    whole = table.astype(dict.fromkeys(links, "Int64")).reindex(
        np.flatnonzero(others | catalog.scored)
    )
    own = catalog.rows.columns.difference([*links, "p_main", "p_parent", "parent_id"], sort=False)
    whole[own] = catalog.rows.loc[whole.index, own]
    whole.loc[catalog.t[whole.index] == 0, ["p_main", "p_parent", *links]] = [
        1.0,
        0.0,
        *[-1] * len(links),
    ]
    return whole


def simulate(
    saved: options.SavedFit,
    days: options.Days,
    out: Csv,
    n: Annotated[int, Option(help="How many catalogs.")] = 1,
    seed: options.Seed = None,
    start: Annotated[str | None, Option(help="The date of day 0. Default: the fit's.")] = None,
    driver: options.Driver = None,
    m_max: Annotated[float | None, Option(help="The largest magnitude. Default: none.")] = None,
    max_events: Annotated[int, Option(help="Stop with an error past this many.")] = MAX_EVENTS,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Simulate catalogs from a fit, from an empty past."""
    options.check_paths([out], None, [*saved.inputs, driver])
    fit = saved.open()
    origin = fit.catalog.origin
    if start is not None:
        origin = utc_time(to_microseconds("start", start, parse_timezone(fit.catalog.timezone)))
    events = simulation.simulate(
        fit.model,
        days,
        n,
        seed=seed,
        driver=driver,
        m_max=m_max,
        max_events=max_events,
        backend=backend,
        device=device,
    )
    located = simulation.on_the_globe(
        events, origin, fit.model.projection if fit.model.has_places else None
    )
    plain = ["t", *(["x", "y"] if fit.model.has_places and "longitude" not in located else [])]
    table = pd.DataFrame(
        {"catalog_id": events["catalog_id"], "event_id": events.index, **located}
        | {
            "magnitude": events["m"],
            **events[[*plain, "parent", "generation"]],
            **events.filter([*fit.model._columns.drawn, "recorded"]),
        }
    )
    write_csv(with_empty_catalogs(table, range(n)), out)
    options.report(
        as_json,
        f"{n:,} catalog(s) of {days:g} days, {n - events['catalog_id'].nunique():,} of them empty: "
        f"{len(events):,} events; m_max {m_max or 'none'}, seed {events.attrs['seed']}, "
        f"back end {events.attrs['backend']}. Wrote {out}",
        {"n": n, "days": days, "n_events": len(events), "out": str(out)} | events.attrs,
    )
