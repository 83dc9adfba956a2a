"""`residuals`: Rosenblatt residuals, and tests that they are uniform and independent."""

import math
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from retas_gpu.arrays import Host, Seed
from retas_gpu.backends.choose import for_one_pass
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_count
from retas_gpu.likelihood.intensity import intensity_at_events
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE, checked_tolerance
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.model.model import Model
from retas_gpu.tasks.evaluate import prepared
from retas_gpu.tasks.fitting.blas import one_blas_thread
from retas_gpu.tasks.residuals.closed_form import exact_ranks
from retas_gpu.tasks.residuals.randomised import Ranker
from retas_gpu.tasks.simulation.cascade import checked_seed

_DEFAULT_LAGS, _EXACT_TEST_UP_TO = 10, 60_000
# φ only weighs the candidates for the latest main-shock here. U's mean error is then about half of
# the tolerance.
_LOOSER = 1000.0


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """What `residuals` returns. Print it for the tests.

    Attributes
    ----------
    U, V, W : numpy.ndarray
        Per scored event: for its time, its longitude and its latitude. A time-only model has U
        alone, and None for the others.
    lags : int
        Of the Ljung-Box test.
    method : str
        How V and W were found.
    backend : str
        Where they were computed.
    """

    U: Host
    V: Host | None
    W: Host | None
    lags: int
    method: str
    backend: str

    @property
    def series(self) -> dict[str, Host]:
        """U, V, W and their `combined` series, by name."""
        if self.V is None or self.W is None:
            return {"U": self.U}
        combined = np.column_stack([self.U, self.V, self.W]).ravel()
        return {"U": self.U, "V": self.V, "W": self.W, "combined": combined}

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The p-values of Kolmogorov-Smirnov and of Ljung-Box at `lags`, a row per series."""
        rows = {
            name: (kolmogorov_smirnov(values), ljung_box(values, self.lags))
            for name, values in self.series.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["ks", "ljung_box"])

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Q-Q and autocorrelation plots, as a Matplotlib figure.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .pdf or .svg file to write.
        """
        from retas_gpu.interface.plots.residuals import plot_residuals

        return plot_residuals(self, path)

    def __repr__(self) -> str:
        lines = [
            f"Residuals of {len(self.U):,} events ({self.method}; back end {self.backend})",
            f"  {'p-values':10}{'Kolmogorov-Smirnov':>20}{f'Ljung-Box, {self.lags} lags':>22}",
            *(f"  {name:10}{ks:>20.3g}{box:>22.3g}" for name, ks, box in self.tests.itertuples()),
        ]
        return "\n".join(lines)


def kolmogorov_smirnov(values: Host) -> float:
    """Against the uniform law. For many values the exact tail is slow, and the limiting one with
    its first correction is as good."""
    n = len(values)
    if n <= _EXACT_TEST_UP_TO:
        from scipy import stats

        return float(stats.ks_1samp(values, lambda u: u).pvalue)
    distance = np.abs(np.sort(values) - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    return float(special.kolmogorov(math.sqrt(n) * distance + 1 / (6 * math.sqrt(n))))


def autocorrelations(values: Host, lags: int) -> Host:
    """At lags 1 to `lags`."""
    centred = values - values.mean()
    products = np.array([np.sum(centred[k:] * centred[:-k]) for k in range(1, lags + 1)])
    with np.errstate(invalid="ignore"):
        return np.asarray(products / np.sum(centred**2))


def ljung_box(values: Host, lags: int) -> float:
    n = len(values)
    if n <= lags:
        return float("nan")
    statistic = (
        n * (n + 2) * np.sum(autocorrelations(values, lags) ** 2 / (n - np.arange(1, lags + 1)))
    )
    return float(special.chdtrc(lags, statistic))


def residuals(
    model: Model,
    catalog: Catalog,
    *,
    lags: int | None = None,
    seed: Seed = 0,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> Residuals:
    """Rosenblatt residuals, which under the true model are independent and uniform on 0..1.

    Parameters
    ----------
    model : Model
        Such as `fit.model`.
    catalog : Catalog
        With the model's mc and map.
    lags : int, optional
        Of the Ljung-Box test: by default 10, or a fifth of the events if that is less.
    seed : int or numpy.random.Generator
        It matters only where V and W are randomised ranks: for all but a Gaussian kernel on a box.
    tolerance : float
        As for `fit`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    Residuals

    Examples
    --------
    >>> tests = rg.residuals(fit.model, catalog).tests
    >>> bool(tests.loc["combined", "ks"] > 0.01)
    True
    """
    seed = checked_seed(seed)
    backend = for_one_pass(backend, device, catalog)
    with prepared(model, catalog, backend, device) as likelihood, one_blas_thread():
        observed = likelihood.catalog
        if lags is None:
            lags = max(1, min(_DEFAULT_LAGS, len(observed) // 5))
        else:
            lags = require_count("lags", lags, most=len(observed) - 1)
        loose = min(_LOOSER * checked_tolerance(tolerance), 0.01)
        phi = sums_within(likelihood, model, loose)[0].phi
        intensity = intensity_at_events(likelihood, model, phi)
        ranks: tuple[Host | None, Host | None]
        if not model.has_places:
            ranks, method = (None, None), "time only"
        elif not likelihood.plan(model).rank_draws:
            ranks, method = (
                exact_ranks(likelihood, model, intensity.main_rate / intensity.factor),
                "exact",
            )
        else:
            ranker = Ranker(likelihood, model, seed, tolerance)
            ranks = ranker.ranks(intensity, phi)
            method = f"V and W are randomised ranks among {ranker.draws} draws, seed {seed}"
        if unscored := observed.n_below_completeness:
            method += f"; {unscored:,} more are below the completeness of their time"
    for values in ranks:
        if values is not None and np.isnan(values).any():
            raise InputError(
                f"The model gives scored event {np.isnan(values).argmax()} no density at its "
                "longitude: use a background that covers all events."
            )
    V, W = ranks
    return Residuals(-np.expm1(-intensity.waited), V, W, lags, method, likelihood.backend.name)
