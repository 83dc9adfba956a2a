"""`retas fetch` and `retas mc`, which come before a fit."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from retas_gpu.catalog.magnitude_estimates import estimate_mc
from retas_gpu.catalog.selection import AUTO
from retas_gpu.errors import silenced
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.selecting import (
    Box,
    Files,
    Polygon,
    Reading,
    Selecting,
    region_of,
)
from retas_gpu.interface.download.fetch import fetch_catalog
from retas_gpu.interface.download.services import HOSTS
from retas_gpu.interface.plots import plot_magnitudes
from retas_gpu.model.magnitudes import b_positive, estimate_b


def fetch(
    service: Annotated[str, Argument(help=f"{', '.join(HOSTS)}, or an FDSN event service's URL.")],
    start: Annotated[str, Option(help="From this date.")],
    out: Annotated[Path, Option(help="The CSV file to write.")],
    end: Annotated[str | None, Option(help="Until before this date. Default: now.")] = None,
    region: Box = None,
    polygon: Polygon = None,
    min_magnitude: Annotated[float | None, Option(help="Default: all events.")] = None,
    as_json: options.Json = False,
) -> None:
    """Download a catalog. After an interruption, the same command resumes."""
    options.check_paths([out], None, [polygon])
    events = fetch_catalog(
        service,
        start=start,
        end=end,
        region=region_of(region, polygon),
        min_magnitude=min_magnitude,
        out=out,
    )
    first, last, largest = events["time"].min(), events["time"].max(), events["magnitude"].max()
    options.report(
        as_json,
        f"{len(events):,} events from {first:%Y-%m-%d} to {last:%Y-%m-%d}, up to M {largest:g}. "
        f"Wrote {out}",
        {
            "n_events": len(events),
            "first": first,
            "last": last,
            "largest": largest,
            "out": str(out),
        },
    )


def mc(
    files: Files,
    selecting: Selecting,
    reading: Reading,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Estimate the completeness magnitude and b, and draw the plots to choose mc by."""
    options.check_paths([], plot, [*files, *selecting.inputs])
    # What this selection would warn of is what the command is there to show.
    with silenced():
        everything = replace(selecting, mc=None).catalog(reading, files)[0]
    complete = replace(selecting, mc=selecting.mc or AUTO).catalog(reading, files)[0]
    scored = everything.inside & (everything.t >= everything.start)
    found = estimate_mc(everything.m[scored], everything.delta_m)
    (b, error), positive = estimate_b(complete), b_positive(complete)
    options.report(
        as_json,
        f"{complete}\n\nEstimated {found}\nb = {b:.3f}, standard error {error:.2g}; "
        f"b-positive = {positive.b:.3f}, standard error {positive.stderr:.2g}",
        {
            "mc": found.mc,
            **found._asdict(),
            "n_events": len(complete),
            "b": {"b": b, "stderr": error},
            "b_positive": positive._asdict(),
        },
    )
    if plot:
        plot_magnitudes(everything, plot)
