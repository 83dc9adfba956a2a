"""A forecast's map, counts and chances."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas
from retas_gpu.tasks.simulation.forecast_result import Forecast

_MOST_BARS = 60


def plot_forecast(forecast: Forecast, path: FileName | None) -> Figure:
    located = forecast.model.spatial is not None
    figure = canvas.new_figure(10.5 if located else 6, 6)
    axes = figure.subplot_mosaic(
        [["map", name] if located else [name] for name in ("count", "chance")]
    )
    if located:
        _rate_map(axes["map"], forecast)
    _counts(axes["count"], forecast)
    mc = forecast.catalog.mc
    magnitudes = np.linspace(mc, np.max(forecast.events["m"].to_numpy(), initial=mc + 0.1), 300)
    axes["chance"].plot(magnitudes, forecast.probability(magnitudes), color=canvas.OTHER)
    axes["chance"].set(ylim=(0.5 / forecast.n, 1.5), xlabel="Magnitude M")
    axes["chance"].set(yscale="log", ylabel="Chance of an event of M or more")
    axes["chance"].grid(color="0.9")
    figure.suptitle(
        f"{forecast.days:g} days from {forecast.start}: {forecast.n:,} continuations, "
        f"M {mc:g} to {forecast.m_max:g}"
    )
    return canvas.finish(figure, path, forecast.catalog.sources)


def _rate_map(axes: Axes, forecast: Forecast) -> None:
    table = forecast.rate_map()
    cell = table.attrs["cell"]
    x, y = (np.unique(table.iloc[:, k]) for k in (0, 1))
    edges = [np.append(centres, centres[-1] + cell) - cell / 2 for centres in (x, y)]
    unit = "°" if forecast.catalog.projection else ""
    label = f"Expected events per {cell:g}{unit} × {cell:g}{unit} cell"
    rates = table["rate"].to_numpy().reshape(len(x), len(y))
    canvas.draw_field(axes, edges[0], edges[1], rates, label, "YlOrRd")
    canvas.frame_map(axes, forecast.catalog)


def _counts(axes: Axes, forecast: Forecast) -> None:
    counts = forecast.counts
    top = max(int(np.quantile(counts, 0.99)), 4)
    width = -(-(top + 1) // _MOST_BARS)
    edges = np.arange(0, top + width + 1, width) - 0.5
    shares = np.histogram(counts, edges)[0] / forecast.n
    axes.stairs(shares, edges, fill=True, color=canvas.OTHER)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel=f"Number of events of M ≥ {forecast.catalog.mc:g}", ylabel="Share of continuations"
    )
    notes = [f"mean {counts.mean():.3g}, median {np.median(counts):g}"]
    if beyond := int((counts > edges[-1]).sum()):
        notes.append(f"{beyond:,} beyond the axis, up to {counts.max():,}")
    if forecast.capped.any():
        notes.append(f"{forecast.capped.sum():,} hit the event limit")
    axes.set_title("; ".join(notes), fontsize="small")
