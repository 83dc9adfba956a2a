"""Q-Q and autocorrelation plots of residuals."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from retas_gpu.interface.files import FileName
from retas_gpu.interface.plots import canvas
from retas_gpu.tasks.residuals.residuals import Residuals, autocorrelations

_TITLES = {"U": "U (time)", "V": "V (longitude)", "W": "W (latitude)", "combined": "Combined"}
_KS_95, _NORMAL_95 = 1.358, 1.96


def plot_residuals(residuals: Residuals, path: FileName | None) -> Figure:
    series = residuals.series
    figure = canvas.new_figure(max(3 * len(series), 4.5), 5.6)
    grid = figure.subplots(2, len(series), squeeze=False, height_ratios=(3, 2))
    for (name, values), (quantiles, lagged) in zip(series.items(), grid.T, strict=True):
        ks, box = residuals.tests.loc[name]
        n = len(values)
        ends, band = np.array([0.0, 1.0]), _KS_95 / np.sqrt(n)
        quantiles.fill_between(ends, ends - band, ends + band, color="0.88")
        quantiles.plot(ends, ends, color=canvas.REFERENCE, linewidth=0.6)
        quantiles.plot((np.arange(n) + 0.5) / n, np.sort(values), color=canvas.OTHER)
        quantiles.set(xlim=(0, 1), ylim=(0, 1), xlabel="Uniform quantile")
        quantiles.set_title(f"{_TITLES[name]}\nKolmogorov-Smirnov p = {ks:.2g}", fontsize="medium")

        lagged.axhspan(-_NORMAL_95 / np.sqrt(n), _NORMAL_95 / np.sqrt(n), color="0.88")
        lagged.axhline(0, color=canvas.REFERENCE, linewidth=0.6)
        lags = np.arange(1, residuals.lags + 1)
        lagged.bar(lags, autocorrelations(values, residuals.lags), 0.4, color=canvas.OTHER)
        lagged.xaxis.set_major_locator(MaxNLocator(integer=True))
        lagged.set_xlabel("Lag (residuals)" if name == "combined" else "Lag (events)")
        lagged.set_title(f"Ljung-Box p = {box:.2g}", fontsize="medium")
    grid[0, 0].set_ylabel("Residual quantile")
    grid[1, 0].set_ylabel("Autocorrelation")
    figure.supxlabel("Grey: 95% bands under the model", fontsize="small")
    return canvas.finish(figure, path)
