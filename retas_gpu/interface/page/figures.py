"""The page's two figures, drawn small so that their lettering is legible on a phone."""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, NullLocator
from scipy import ndimage

from retas_gpu.arrays import Host
from retas_gpu.interface.plots import canvas
from retas_gpu.interface.plots.forecast import mapped_rates
from retas_gpu.tasks.intensity import intensity
from retas_gpu.tasks.simulation.forecast_result import Forecast

# The smallest areas that hold these shares of the expected events, from the outermost in.
_ZONES = {0.95: "#fee8a8", 0.8: "#fdb366", 0.5: "#e8613c"}
_TICKS = {1 / 144: "10 min", 1 / 24: "hour", 1: "day", 7: "week", 30: "month", 365: "year"}
_TICKS |= {3650: "10 years"}
_FIRST_DAYS, _BINS_PER_DECADE, _TIMES_PER_BIN = 0.005, 4, 24
_FEW, _MOSTLY_RECORDED, _MOST_TICKS = 20, 0.8, 6
_SIZE = 4.4, 4.4


def draw_map(forecast: Forecast) -> Figure:
    figure, catalog, main = canvas.new_figure(*_SIZE), forecast.catalog, forecast.main_event
    axes = figure.add_subplot()
    # A continuation with a new large earthquake would leave a blot where that chanced to fall.
    x, y, rates = mapped_rates(forecast, None, max(np.quantile(forecast.counts, 0.95), _FEW))
    rates = np.pad(ndimage.gaussian_filter(rates, 0.7), 1)
    descending = np.sort(rates.ravel())[::-1]
    levels = descending[np.searchsorted(descending.cumsum(), np.array(list(_ZONES)) * rates.sum())]
    centres = [
        np.append(edges, 2 * edges[-1] - edges[-2]) - (edges[1] - edges[0]) / 2 for edges in (x, y)
    ]
    # An area that reaches down to an even background would have an outline of mere noise.
    zones = {
        share: own for share, own in zip(_ZONES, levels, strict=True) if own > 2 * np.median(rates)
    }
    for share, level in zones.items():
        axes.contourf(
            *centres, rates.T, [level * 0.999, np.inf], colors=[_ZONES[share]], alpha=0.75
        )
    east, north = canvas.map_places(catalog, *catalog.places)
    since = catalog.inside & (catalog.t > catalog.t[main])
    sizes = float(np.clip(60 / np.sqrt(since.sum() + 1), 1, 9)) * 2.5 ** (catalog.m - catalog.mc)
    dots = axes.scatter(
        east[since], north[since], np.minimum(sizes[since], 40), "0.1", linewidths=0, alpha=0.6
    )
    star = axes.scatter(
        east[main], north[main], 170, "white", marker="*", edgecolors="black", zorder=4
    )
    canvas.frame_map(axes, catalog, land=True)
    figure.legend(
        [*(Patch(color=_ZONES[share]) for share in reversed(zones)), star, dots],
        [*(f"{share:.0%}" for share in reversed(zones)), f"M {catalog.m[main]:.1f}", "since"],
        loc="outside upper center",
        ncols=5,
        frameon=False,
        handlelength=1,
        columnspacing=1.2,
        handletextpad=0.4,
    )
    return figure


def draw_decay(forecast: Forecast) -> Figure:
    figure, catalog = canvas.new_figure(*_SIZE), forecast.catalog
    axes, origin = figure.add_subplot(), float(catalog.t[forecast.main_event])
    age, magnitude = max(catalog.end - origin, 1e-6), catalog.m[forecast.main_event]
    if age > 2 * _FIRST_DAYS:
        _past(axes, forecast, origin, _log_edges(_FIRST_DAYS, age))
    edges = _log_edges(max(age, min(_FIRST_DAYS, forecast.days / 10)), age + forecast.days)
    _future(axes, forecast, edges, age)
    axes.set(xscale="log", yscale="log")
    ticks = [days for days in _TICKS if axes.get_xlim()[0] <= days <= axes.get_xlim()[1]]
    ticks = [days for days in ticks if days != 7 or len(ticks) < _MOST_TICKS]
    if len(ticks) > 1:
        axes.set_xticks(ticks, [_TICKS[days] for days in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.set(
        xlabel=f"{'Time' if len(ticks) > 1 else 'Days'} since the M {magnitude:.1f}",
        ylabel=f"Earthquakes a day, of M {catalog.mc:g} or more",
    )
    axes.grid(color="0.92")
    figure.legend(
        loc="outside upper center", ncols=3, frameon=False, columnspacing=1.2, handlelength=1.2
    )
    return figure


def _log_edges(first: float, last: float) -> Host:
    return np.geomspace(first, last, 2 + max(int(_BINS_PER_DECADE * np.log10(last / first)), 1))


def _past(axes: Axes, forecast: Forecast, origin: float, edges: Host) -> None:
    catalog, middles = forecast.catalog, np.sqrt(edges[1:] * edges[:-1])
    steps = (np.arange(_TIMES_PER_BIN) + 0.5) / _TIMES_PER_BIN
    times = origin + edges[:-1, None] + np.outer(np.diff(edges), steps)
    table = intensity(forecast.model, catalog, times.ravel())
    rates, shares = (
        table[k].to_numpy().reshape(times.shape).mean(1) for k in ("total", "recorded")
    )
    if blind := int(np.append(shares < _MOSTLY_RECORDED, False).argmin()):
        axes.axvspan(edges[0], edges[blind], color="0.93", zorder=0)
    seen = np.histogram(catalog.t[catalog.inside] - origin, edges)[0] / np.diff(edges)
    axes.plot(
        middles[seen > 0],
        seen[seen > 0],
        "o",
        color="0.1",
        markersize=5,
        label="recorded",
        zorder=3,
    )
    axes.plot(middles, rates, color=canvas.OTHER, label="expected")


def _future(axes: Axes, forecast: Forecast, edges: Host, age: float) -> None:
    horizons = np.clip(edges - age, 0, forecast.days).tolist()
    rates = np.diff(forecast.tally(horizons, [forecast.catalog.mc]).counts[:, :, 0]) / np.diff(
        edges
    )
    low, high, cut = np.quantile(rates, [0.025, 0.975, 0.995], axis=0)
    # One continuation with a giant earthquake would otherwise set the mean.
    usual = np.minimum(rates, np.maximum(cut, 1 / np.diff(edges))).mean(axis=0)
    usual = np.maximum(usual, 0.5 / forecast.n / np.diff(edges))
    middles, floor = np.sqrt(edges[1:] * edges[:-1]), usual.min() / 4
    band = np.maximum(low, floor), np.maximum(high, floor)
    axes.stairs(
        band[1], edges, baseline=band[0], fill=True, color=canvas.MAIN, alpha=0.2, linewidth=0
    )
    axes.plot(middles, usual, color=canvas.MAIN, label="forecast")


def as_address(figure: Figure) -> str:
    """The picture itself, as an image's source."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=200, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
