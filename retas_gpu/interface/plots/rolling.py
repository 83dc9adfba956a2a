"""Rolling forecasts over time: the counts, and any of CSEP's tests."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from retas_gpu.interface.csep.evaluation import LEVEL, TESTS
from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas


def plot_windows(windows: pd.DataFrame, path: FileName | None) -> Figure:
    tests = [test for test in TESTS if f"{test}_below" in windows]
    heights = [2.4, *[1.2] * len(tests), *[1.8] * ("gain" in windows)]
    figure = canvas.new_figure(10, sum(heights) + 1)
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    _counts(panels[0], windows)
    for axes, test in zip(panels[1:], tests, strict=False):
        _quantiles(axes, windows, test)
    if "gain" in windows:
        panels[-1].step(windows["end"], windows["gain"].cumsum(), where="post", color=canvas.OTHER)
        panels[-1].axhline(0, color=canvas.REFERENCE, linewidth=0.6)
        panels[-1].set_ylabel("Log-likelihood less\nthe rival's, so far")
    axis = panels[-1].xaxis
    axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    return canvas.finish(figure, path)


def _counts(axes: Axes, windows: pd.DataFrame) -> None:
    t, low, high, observed = (windows[name] for name in ("start", "low", "high", "observed"))
    style = {"color": canvas.OTHER, "linewidth": 0, "alpha": 0.25}
    axes.fill_between(t, low, high, step="mid", label="95% range", **style)  # type: ignore[arg-type]
    axes.step(t, windows["mean"], where="mid", color=canvas.OTHER, linewidth=0.8, label="expected")
    outside = (observed < low) | (observed > high)
    axes.plot(t[~outside], observed[~outside], ".", color="black", markersize=3, label="observed")
    axes.plot(t[outside], observed[outside], ".", color=canvas.MAIN, label="outside the range")
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set(ylabel="Events in a window", ylim=(-0.3, None))
    axes.legend(frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1))


def _quantiles(axes: Axes, windows: pd.DataFrame, test: str) -> None:
    """The lesser of the two, on a scale that shows the failures."""
    least = np.minimum(windows[f"{test}_above"], windows[f"{test}_below"])
    for chosen, colour in ((least >= LEVEL, canvas.OTHER), (least < LEVEL, canvas.MAIN)):
        axes.plot(windows["start"][chosen], least[chosen], ".", color=colour, clip_on=False)
    axes.axhline(LEVEL, color=canvas.REFERENCE, linestyle="--", linewidth=0.8)
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    axes.set(ylabel=f"{test.capitalize()} test,\nlesser quantile", ylim=(0, 1))
