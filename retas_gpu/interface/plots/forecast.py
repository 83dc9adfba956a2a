"""A forecast's map, counts and chances."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import KM_PER_DEGREE
from retas_gpu.errors import InputError, require_number
from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas
from retas_gpu.model.model import require_compatible
from retas_gpu.tasks.maps.grid import Grid
from retas_gpu.tasks.maps.rates import rates_on
from retas_gpu.tasks.simulation.forecast_result import Forecast

_MOST_BARS = 60


def plot_forecast(
    forecast: Forecast, path: FileName | None, observed: Catalog | None, cell: float | None
) -> Figure:
    located = forecast.model.has_places
    figure = canvas.new_figure(10.5 if located else 6, 6)
    axes = figure.subplot_mosaic(
        [["map", name] if located else [name] for name in ("count", "chance")]
    )
    happened = None if observed is None else _in_window(forecast, observed)
    if located:
        _rate_map(axes["map"], forecast, cell)
    if located and observed is not None:
        places = canvas.map_places(observed, *(a[happened] for a in observed.places))
        axes["map"].scatter(*places, 2, "black", linewidths=0, label="what happened")
        axes["map"].legend(fontsize="small", markerscale=3)
    _counts(axes["count"], forecast, None if happened is None else int(happened.sum()))
    mc = forecast.catalog.mc
    magnitudes = np.linspace(mc, max(forecast.largest.max(), mc + 0.1), 300)
    axes["chance"].plot(magnitudes, forecast.probability(magnitudes), color=canvas.OTHER)
    axes["chance"].set(ylim=(0.5 / forecast.n, 1.5), xlabel="Magnitude M")
    axes["chance"].set(yscale="log", ylabel="Chance of an event of M or more")
    axes["chance"].grid(color="0.9")
    figure.suptitle(
        f"{forecast.days:g} days from {forecast.start}: {forecast.n:,} continuations, "
        f"M {mc:g} to {forecast.m_max:g}"
    )
    return canvas.finish(figure, path, forecast.catalog.sources)


def _in_window(forecast: Forecast, observed: Catalog) -> Host:
    past = forecast.catalog
    require_compatible(forecast.model, observed)
    if observed.origin != past.origin or observed.end < past.end + forecast.days - 1e-9:
        raise InputError(
            "observed must share the forecast's clock and cover its days: make it with reselect."
        )
    return observed.inside & (observed.t >= past.end) & (observed.t < past.end + forecast.days)


def mapped_rates(
    forecast: Forecast, cell: float | None, most: float = math.inf
) -> tuple[Host, Host, Host]:
    """The cells' edges in the coordinates of `canvas.map_places`, and their expected events.
    Continuations with over `most` events are left out."""
    catalog = forecast.catalog
    if canvas.is_azimuthal(catalog):
        catalog = replace(catalog, projection=None, region=catalog.plane_region)
        cell = cell and require_number("cell", cell, 0) * KM_PER_DEGREE
    grid = Grid.square(catalog, cell, forecast.batches())
    batches = (own.subset(forecast.counts[own.catalog] <= most) for own in forecast.batches())
    rates = rates_on(grid, forecast, batches)
    return *grid.edges, rates.reshape(grid.shape)


def _rate_map(axes: Axes, forecast: Forecast, size: float | None) -> None:
    x, y, rates = mapped_rates(forecast, size)
    unit = (
        " km" if canvas.is_azimuthal(forecast.catalog) else "°" * bool(forecast.catalog.projection)
    )
    side = f"{x[1] - x[0]:g}{unit}"
    canvas.draw_field(axes, x, y, rates, f"Expected events per {side} × {side} cell", "YlOrRd")
    canvas.frame_map(axes, forecast.catalog)


def _counts(axes: Axes, forecast: Forecast, observed: int | None) -> None:
    counts = forecast.counts
    top = max(int(np.quantile(counts, 0.99)), observed or 0, 4)
    width = -(-(top + 1) // _MOST_BARS)
    edges = np.arange(0, top + width + 1, width) - 0.5
    shares = np.histogram(counts, edges)[0] / forecast.n
    axes.stairs(shares, edges, fill=True, color=canvas.OTHER)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel=f"Number of events of M ≥ {forecast.catalog.mc:g}", ylabel="Share of continuations"
    )
    notes = [f"mean {float(f'{counts.mean():.3g}'):,g}, median {np.median(counts):,g}"]
    if observed is not None:
        axes.axvline(observed, color="black")
        notes.append(f"observed {observed:,}")
    if beyond := int((counts > edges[-1]).sum()):
        notes.append(f"{beyond:,} beyond the axis, up to {counts.max():,}")
    if forecast.capped.any():
        notes.append(f"{forecast.capped.sum():,} hit the event limit")
    axes.set_title(
        "\n".join(filter(None, map("; ".join, (notes[:2], notes[2:])))), fontsize="small"
    )
