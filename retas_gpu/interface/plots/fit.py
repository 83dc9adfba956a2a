"""A fit in panels."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas
from retas_gpu.interface.plots.canvas import MAIN, OTHER, REFERENCE
from retas_gpu.likelihood.density import BackgroundAt
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.renewal_clock import RenewalClock
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.model.gap_laws import Exponential
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.tasks.episodes import find_episodes
from retas_gpu.tasks.evaluate import prepared
from retas_gpu.tasks.fitting.result import Fit

_CELLS, _TIMES, _TIME_BINS, _LABELINGS = 160, 1500, 30, 20
_GREYS = LinearSegmentedColormap.from_list("background", ["white", "0.55"])


def plot_fit(fit: Fit, path: FileName | None, backend: Any) -> Figure:
    model, catalog = fit.model, fit.catalog
    panels = ["rate", *["activity"] * bool(model.activity), "count", "gaps"]
    figure = canvas.new_figure(11 if model.has_places else 7, 2.5 * len(panels))
    rows = [["map", name] if model.has_places else [name] for name in panels]
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    with prepared(model, catalog, backend, None) as likelihood:
        phi = sums_within(likelihood, model)[0].phi
        smoothed = likelihood.sweeps(model, phi, smooth=True)[0].p_main
        p_main = likelihood.space.download(smoothed)[likelihood.history_states :]
        clock = RenewalClock(likelihood, model, phi)
        if model.has_places:
            _epicentres(axes["map"], fit, likelihood, p_main)
        if model.activity:
            _activity(axes["activity"], likelihood, model)
    if model.rate:
        _varying_rate(axes["rate"], fit)
    else:
        _main_shock_rate(axes["rate"], likelihood, clock, p_main)
    _cumulative_counts(axes["count"], catalog, p_main)
    labelings = clock.draw_main_shocks(np.random.default_rng(0), _LABELINGS)
    gaps = [np.diff(clock.t[labels & (clock.t >= likelihood.start)]) for labels in labelings]
    _gap_law(axes["gaps"], model.renewal, np.concatenate(gaps))
    warning = "" if fit.converged else "NOT CONVERGED: "
    figure.suptitle(
        f"{warning}{len(catalog):,} events of M ≥ {catalog.mc:g}, {fit.renewal} renewal"
    )
    return canvas.finish(figure, path, catalog.sources)


def _epicentres(axes: Axes, fit: Fit, likelihood: Likelihood, p_main: Host) -> None:
    catalog, region = fit.catalog, fit.catalog.plane_region
    # An event on the origin is a main-shock, and one below the completeness follows a larger one.
    shown, chances = catalog.inside & (catalog.t >= catalog.start), (catalog.t == 0).astype(float)
    chances[catalog.scored] = p_main
    x, y, m, p_main = (values[shown] for values in (*catalog.places, catalog.m, chances))
    west, east, south, north = region.bounds if region else (x.min(), x.max(), y.min(), y.max())
    edges = np.linspace(west, east, _CELLS + 1), np.linspace(south, north, _CELLS + 1)
    centres = [
        a.ravel() for a in np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    ]
    at_centres = BackgroundAt(likelihood.backend, region, *centres).density(fit.model.background)
    density = likelihood.space.download(at_centres) * (region.contains(*centres) if region else 1)
    unit = catalog.projection.units.removesuffix("s") if catalog.projection else "unit"
    rate = density.reshape(_CELLS, _CELLS) * 365.25 / fit.model.renewal.mean
    label = f"Main-shocks per year per {unit}²"
    canvas.draw_field(axes, *canvas.map_places(catalog, *edges), rate, label, _GREYS)

    east_of, north_of = canvas.map_places(catalog, x, y)
    smallest = float(np.clip(150 / np.sqrt(len(x)), 0.2, 10))
    size = smallest * (250 / smallest) ** ((m - catalog.mc) / max(m.max() - catalog.mc, 3))
    for chosen, colour, name in (
        (p_main < 0.5, OTHER, "aftershock"),
        (p_main >= 0.5, MAIN, "main-shock"),
    ):
        style: dict[str, Any] = {"color": colour, "alpha": 0.6, "linewidths": 0}
        axes.scatter(
            east_of[chosen], north_of[chosen], size[chosen], rasterized=len(x) > 5000, **style
        )
        axes.scatter([], [], 25, label=f"likely {name}", **style)
    axes.scatter([], [], size.max(), color="none", edgecolors=REFERENCE, label=f"M {m.max():.1f}")
    _legend_above(axes)
    canvas.frame_map(axes, catalog)


def _time_axis(axes: Axes, catalog: Catalog) -> Any:
    """Labels the axis, and returns the function from days to its values."""
    if catalog.origin is None:
        axes.set(xlabel="Time (days)", xlim=(catalog.start, catalog.end))
        return np.asarray

    def dates(days: Host) -> Host:
        return np.asarray(catalog.dates(days).tz_localize(None))

    locator = AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set(xlabel="Time (UTC)", xlim=dates(np.array([catalog.start, catalog.end])))
    return dates


def _main_shock_rate(axes: Axes, likelihood: Likelihood, clock: RenewalClock, p_main: Host) -> None:
    catalog = likelihood.catalog
    when = _time_axis(axes, catalog)
    times = np.linspace(catalog.start, catalog.end, _TIMES + 2)[1:-1]
    axes.plot(
        when(times),
        clock.hazard(likelihood.detection.clock(times)),
        color=MAIN,
        linewidth=0.6,
        label="fitted, given the past",
    )
    edges = np.linspace(catalog.start, catalog.end, _TIME_BINS + 1)
    counts = np.histogram(catalog.t[catalog.scored], edges, weights=p_main)[0]
    rates = np.append(counts, counts[-1]) / (edges[1] - edges[0])
    axes.step(
        when(edges), rates, where="post", color="black", linewidth=1, label="declustered, binned"
    )
    axes.set(ylabel="Main-shocks per day", yscale="log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0.03 / clock.law.mean))
    _legend_above(axes)


def _varying_rate(axes: Axes, fit: Fit) -> None:
    catalog, table, rate = fit.catalog, fit.background_rate, fit.model.rate
    when = _time_axis(axes, catalog)
    edges = np.linspace(catalog.start, catalog.end, len(rate.g if rate else table) + 1)
    counts = np.histogram(catalog.t[catalog.scored], edges)[0] / (edges[1] - edges[0])
    axes.fill_between(
        when(edges), np.append(counts, counts[-1]), step="post", color="0.88", label="all events"
    )
    times = when(table["t"].to_numpy())
    axes.fill_between(times, table["low"], table["high"], color=MAIN, alpha=0.3, linewidth=0)
    axes.plot(times, table["rate"], color=MAIN, label="main-shocks, with 95% band")
    if rate and rate.response:
        fine = np.linspace(catalog.start, catalog.end, _TIMES + 1)
        flow = rate.response.driver.means(fine)
        flow *= table["rate"].mean() / flow.mean()
        axes.plot(when(fine[1:]), flow, color="black", linewidth=0.7, label="driver, scaled")
    for span in catalog.outages:
        axes.axvspan(*when(np.array(span)), facecolor="none", edgecolor=REFERENCE, hatch="//")
    axes.set(ylabel="Events per day", ylim=(0, None))
    _legend_above(axes)


def _activity(axes: Axes, likelihood: Likelihood, model: Model) -> None:
    catalog, course = likelihood.catalog, likelihood.course(model)
    assert course is not None
    when, times = _time_axis(axes, catalog), catalog.t[catalog.on_clock]
    style: dict[str, Any] = {"color": "black", "linewidth": 0.5, "rasterized": len(times) > 5000}
    axes.plot(when(times), course.factor[: len(times)], **style)
    axes.axhline(1.0, color=REFERENCE, linewidth=0.7)
    table = find_episodes(likelihood, model)
    for kind, colour in (("surplus", MAIN), ("quiescence", OTHER)):
        shade: dict[str, Any] = {"color": colour, "alpha": 0.4, "zorder": 0}
        # Their edges keep an episode of hours visible in a catalog of years.
        for span in table.loc[table["kind"] == kind, ["start", "end"]].to_numpy():
            axes.axvspan(*when(span), linewidth=1, **shade)
        axes.plot([], [], linewidth=6, label=kind, **shade)
    axes.set(ylabel="Activity", yscale="log")
    _legend_above(axes)


def _legend_above(axes: Axes) -> None:
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small"
    )


def _cumulative_counts(axes: Axes, catalog: Catalog, p_main: Host) -> None:
    times = _time_axis(axes, catalog)(np.r_[catalog.start, catalog.t[catalog.scored], catalog.end])
    for weights, colour, label in (
        (np.ones(len(p_main)), OTHER, "all"),
        (p_main, MAIN, "declustered"),
    ):
        axes.step(times, np.cumsum(np.r_[0, weights, 0]), where="post", color=colour, label=label)
    axes.set(ylabel="Cumulative events", ylim=(0, None))
    axes.legend(frameon=False, fontsize="small")


def _gap_law(axes: Axes, law: Renewal, sampled: Host) -> None:
    """Densities of log10(gap), in which both short and long gaps show."""
    mean = law.mean if math.isfinite(law.mean) else float(np.mean(sampled) if sampled.size else 1)
    exponents = np.log10(mean) + np.linspace(-4, 1.5, 221)
    gaps = 10**exponents
    if sampled.size:
        counts = np.histogram(sampled, gaps[::10])[0] / (
            len(sampled) * (exponents[10] - exponents[0])
        )
        axes.stairs(counts, gaps[::10], fill=True, color="0.85", label="sampled main-shock gaps")
    curves = [(law, MAIN, "-", f"fitted {law.NAME}")]
    if not law.memoryless:
        curves.append((Exponential(mean), REFERENCE, "--", "exponential, same mean"))
    for curve, colour, dashes, label in curves:
        density = np.exp(curve.log_density(gaps)) * gaps * np.log(10)
        axes.plot(gaps, density, dashes, color=colour, label=label)
    axes.set(xscale="log", xlabel="Gap between main-shocks (days)", ylabel="Density per decade")
    axes.set(xlim=(gaps[0], gaps[-1]), ylim=(0, None))
    axes.legend(frameon=False, fontsize="small")
