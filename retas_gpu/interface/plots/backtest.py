"""A backtest's counts against their forecasts."""

import numpy as np
from matplotlib.figure import Figure

from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas
from retas_gpu.tasks.backtest import Backtest

_RANK_BINS = 10


def plot_backtest(backtest: Backtest, path: FileName | None) -> Figure:
    rows, summary = backtest.forecasts, backtest.summary
    figure = canvas.new_figure(10, 4.6)
    counts, ranks = figure.subplots(1, 2, width_ratios=(3, 2))
    for inside, colour, label in (
        (True, canvas.OTHER, "in range"),
        (False, canvas.MAIN, "outside"),
    ):
        own = rows[rows["in_range"] == inside]
        spread = np.array([own["median"] - own["low"], own["high"] - own["median"]])
        counts.errorbar(
            *(own["observed"], own["median"], spread),
            **{"fmt": "o", "color": colour, "markersize": 4, "elinewidth": 0.7, "label": label},
        )
    top = 1.5 * max(rows["observed"].max(), rows["high"].max(), 1)
    counts.plot([0, top], [0, top], color=canvas.REFERENCE, linewidth=0.6)
    counts.set_xscale("symlog", linthresh=1, linscale=0.3)
    counts.set_yscale("symlog", linthresh=1, linscale=0.3)
    counts.set(xlim=(-0.3, top), ylim=(-0.3, top), xlabel="Observed events")
    counts.set_ylabel("Forecast: median and 95% range")
    counts.legend(frameon=False, fontsize="small")

    ranks.hist(rows["rank"], np.linspace(0, 1, _RANK_BINS + 1), color=canvas.OTHER)
    ranks.axhline(len(rows) / _RANK_BINS, color=canvas.REFERENCE, linestyle="--")
    ranks.set(xlim=(0, 1), xlabel="Share of continuations below the count", ylabel="Forecasts")
    ranks.set_title("Level if the forecasts are right", fontsize="small")
    figure.suptitle(
        f"{len(rows)} forecasts of {backtest.days:g} days: {summary['in_range']:.0%} in range, "
        f"bias {summary['bias']:.2f}, CRPS {summary['crps']:.3f}"
    )
    return canvas.finish(figure, path)
