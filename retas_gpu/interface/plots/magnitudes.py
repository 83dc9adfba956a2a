"""The two plots by which people choose mc."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.magnitude_estimates import b_of_excesses, estimate_mc
from retas_gpu.catalog.rounding import bin_magnitudes
from retas_gpu.errors import InputError
from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas

_MOST_WINDOWS, _EVENTS_PER_WINDOW = 30, 300


def draw(catalog: Catalog, path: FileName | None) -> Figure:
    figure = canvas.new_figure(11, 4.2)
    frequency, history = figure.subplots(1, 2, width_ratios=(2, 3))
    t, m = catalog.t[catalog.inside], catalog.m[catalog.inside]
    _draw_frequency(frequency, m[t >= catalog.start], catalog.delta_m)
    _draw_history(history, catalog, t, m)
    return canvas.finish(figure, path, catalog.sources)


def _draw_frequency(axes: Axes, m: Host, delta_m: float | None) -> None:
    step = max(delta_m or 0.0, 0.1)
    m = bin_magnitudes(m, None, step).round(9)
    levels, counts = np.unique(m, return_counts=True)
    above = np.cumsum(counts[::-1])[::-1]
    axes.semilogy(levels, above, "s", markersize=3, color=canvas.OTHER, label="At least M")
    axes.semilogy(levels, counts, "o", markersize=3, color=canvas.REFERENCE, label="In the bin")
    try:
        mc = estimate_mc(m, delta_m).mc
    except InputError:
        mc = np.inf
    if (m > mc).any():
        b, ends = b_of_excesses(m[m >= mc] - mc, step).b, np.array([mc, levels[-1]])
        line = (m >= mc).sum() * 10 ** (-b * (ends - mc))
        axes.semilogy(ends, line, color=canvas.MAIN, label=f"b = {b:.2f} from mc = {mc:g} on")
        axes.axvline(mc, color=canvas.MAIN, linewidth=0.6, linestyle=":")
    axes.set(xlabel="Magnitude", ylabel="Events")
    axes.legend(frameon=False, fontsize="small")


def _draw_history(axes: Axes, catalog: Catalog, t: Host, m: Host) -> None:
    def when(days: Host) -> Host:
        return days if catalog.origin is None else catalog.dates(days).tz_localize(None).to_numpy()

    axes.plot(when(t), m, ".", markersize=2, alpha=0.5, color=canvas.OTHER, rasterized=True)
    if (count := min(_MOST_WINDOWS, len(t) // _EVENTS_PER_WINDOW)) > 1:
        parts = np.array_split(np.arange(len(t)), count)
        levels = [estimate_mc(m[part], catalog.delta_m).maximum_curvature for part in parts]
        edges = np.array([t[part[0]] for part in parts] + [t[-1]])
        label = "Maximum curvature + 0.2"
        axes.step(when(edges), [*levels, levels[-1]], where="post", color=canvas.MAIN, label=label)
    steps = catalog.mc_history.days[1:] if catalog.mc_history else ()
    edges = np.clip([0.0, *steps, catalog.end], 0.0, catalog.end)
    axes.step(when(edges), catalog.long_term_mc(edges), "k", where="post", linewidth=1, label="mc")
    axes.set(xlabel="Days" if catalog.origin is None else "Time", ylabel="Magnitude")
    axes.legend(frameon=False, fontsize="small", loc="upper left")
