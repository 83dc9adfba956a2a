"""`csep_tests`: CSEP's verdict on forecasts, through pyCSEP."""

import io
import math
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from os import PathLike
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, warn
from retas_gpu.interface.csep import pycsep
from retas_gpu.interface.csep.gridded import NAME, as_gridded, window_of
from retas_gpu.interface.csep.regions import bins_of, csep_region
from retas_gpu.tasks.backtest import count_scores
from retas_gpu.tasks.maps.bins import DECIMALS, Bins
from retas_gpu.tasks.maps.rates import require_places
from retas_gpu.tasks.simulation.forecast_result import Forecast

TESTS = ("number", "spatial", "magnitude")
LEVEL = 0.025
"""A window passes a test if both its quantiles reach this."""
# pyCSEP prints its remarks, and standard output is one for all threads.
_PRINTING = Lock()


@dataclass(frozen=True, eq=False, repr=False)
class CsepTests:
    """What `csep_tests` returns. Print it for the summary.

    Attributes
    ----------
    windows : pandas.DataFrame
        A row for each: its `start` and `end`; the `observed` count in the bins, and the forecast's
        `mean`, `median`, `low` and `high`; each test's two quantiles, such as `number_above` and
        `number_below`, which are blank where pyCSEP could not test; and with a rival, the `gain`
        in log-likelihood.
    """

    windows: pd.DataFrame

    def passed(self, test: str) -> pd.Series:
        """Of the windows that a test applies to, those in which both quantiles reach 0.025.

        Parameters
        ----------
        test : {"number", "spatial", "magnitude"}
            Which one.
        """
        quantiles = self.windows[[f"{test}_above", f"{test}_below"]].dropna()
        return quantiles.min(axis=1) >= LEVEL

    @cached_property
    def summary(self) -> pd.Series:
        """The numbers of `windows`, and of `observed` and `expected` events; how many windows each
        test `passed` and `tested`; and with a rival, the information `gain` per event and its
        `gain_stderr`, as in the paired t-test."""
        rows = self.windows
        count = rows["observed"].sum()
        values = {"windows": len(rows), "observed": count, "expected": rows["mean"].sum()}
        for test in TESTS:
            passed = self.passed(test)
            values |= {f"{test}_passed": passed.sum(), f"{test}_tested": len(passed)}
        if "gain" in rows:
            total, squares = rows["log_ratios"].sum(), rows["squared_log_ratios"].sum()
            variance = (squares - total**2 / count) / (count - 1) if count > 1 else np.nan
            values["gain"] = rows["gain"].sum() / count if count else np.nan
            values["gain_stderr"] = np.sqrt(np.maximum(variance, 0.0) / max(count, 1))
        return pd.Series(values, dtype=float)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """The counts, each test and any gain over time, as a Matplotlib figure.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .pdf or .svg file to write.
        """
        from retas_gpu.interface.plots.rolling import plot_windows

        return plot_windows(self.windows, path)

    def __repr__(self) -> str:
        own = self.summary
        lines = [
            f"CSEP's tests of {own['windows']:,.0f} window(s): {own['observed']:,.0f} events "
            f"observed, {own['expected']:,.1f} expected",
            *(
                f"  {test} test: passed in {own[test + '_passed']:,.0f} of "
                f"{own[test + '_tested']:,.0f}"
                for test in TESTS
            ),
            f"  a window passes if both quantiles reach {LEVEL}, as 95% or more of true ones do",
        ]
        if "gain" in own:
            lines.append(
                f"  information gain per event: {own['gain']:.3f}, standard error "
                f"{own['gain_stderr']:.3f}"
            )
        return "\n".join(lines)


def csep_tests(
    forecasts: Forecast | Iterable[Forecast],
    events: Any,
    region: Any = None,
    magnitudes: Sequence[float] | None = None,
    *,
    against: Any = None,
    end: Any = None,
) -> CsepTests:
    """pyCSEP's number, spatial and magnitude tests of the continuations, window by window.

    Parameters
    ----------
    forecasts : Forecast, or an iterable of them
        As from `rolling_forecasts`.
    events : pandas.DataFrame, path, a list of them, or Catalog
        What happened, as for `Catalog.reselect`.
    region : pyCSEP region, str, path or array_like, optional
        As for `Forecast.cell_rates`. By default that of a gridded rival.
    magnitudes : sequence of float, optional
        As for `Forecast.cell_rates`.
    against : GriddedForecast, Forecast, or an iterable of either, optional
        A rival, for the information gain. One GriddedForecast is scaled from its own dates to
        each window.
    end : date-like, optional
        Until when the events are complete: by default their last.

    Returns
    -------
    CsepTests

    Examples
    --------
    >>> early = rg.fit(rg.Catalog.from_frame(quakes, end="2008-01-01", mc=5.0), "exponential")
    >>> years = rg.rolling_forecasts(early, quakes, "2008-01-01", "2009-12-31", 365.0, 200, seed=1)
    >>> int(rg.csep_tests(years, quakes).summary["number_tested"])
    2
    """
    own = iter([forecasts] if isinstance(forecasts, Forecast) else forecasts)
    if not isinstance(first := next(own, None), Forecast):
        raise InputError("csep_tests needs a Forecast or several, as from rolling_forecasts.")
    single = against is None or isinstance(against, Forecast) or hasattr(against, "region")
    rivals = repeat(against) if single else iter(against)
    rival = next(rivals, None)
    bins = bins_of(
        first.catalog, getattr(rival, "region", None) if region is None else region, magnitudes
    )
    observed = events if isinstance(events, Catalog) else first.catalog.reselect(events, end=end)
    rows, unfinished = [], 0
    for forecast in chain([first], own):
        if against is not None and rival is None:
            raise InputError("against has fewer windows than the forecasts: give one for each.")
        if is_observed(forecast, observed):
            rows.append(tested(forecast, observed, bins, rival))
        unfinished, rival = unfinished + (not is_observed(forecast, observed)), next(rivals, None)
    late = "end after the events do: give later ones, or the `end` until which they are complete."
    if not rows:
        raise InputError(f"All windows {late}")
    if unfinished:
        warn(f"{unfinished:,} window(s) are not tested, as they {late}")
    return CsepTests(pd.DataFrame(rows))


def is_observed(forecast: Forecast, observed: Catalog) -> bool:
    return observed.day_of("end", window_of(forecast)[1]) <= observed.end + 1e-9


def in_window(forecast: Forecast, observed: Catalog) -> Host:
    start, end = (observed.day_of("a window's end", date) for date in window_of(forecast))
    return observed.inside & (observed.t >= start) & (observed.t < end)


def counted(forecast: Forecast, counts: Host, observed: int | None) -> dict[str, Any]:
    (start, end), scores = window_of(forecast), count_scores(counts, 0)
    row = {"start": start, "end": end, "observed": observed, "mean": counts.mean()}
    return row | {name: scores[name] for name in ("median", "low", "high")}


def tested(forecast: Forecast, observed: Catalog, bins: Bins, rival: Any) -> dict[str, Any]:
    """A row of `CsepTests.windows`. If the window ends after the events, it has no verdict."""
    require_places(forecast)
    if (observed.region, observed.projection) != (
        forecast.catalog.region,
        forecast.catalog.projection,
    ):
        raise InputError("The events are of another region or map: select them with reselect.")
    chosen, complete = in_window(forecast, observed), is_observed(forecast, observed)
    chosen &= complete
    x, y, m = (a[chosen] for a in (*observed.places, observed.m))
    seen = _catalog(_binned(observed, bins, x, y, m)[0], bins)
    simulated, counts = _simulated(forecast, bins)
    row = counted(forecast, counts, seen.event_count if complete else None)
    for test in TESTS:
        quantiles: Any = None, None
        if (test == "number" and complete) or (seen.event_count and counts.any()):
            with _PRINTING, redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                run = getattr(pycsep("core.catalog_evaluations"), f"{test}_test")
                quantiles = run(simulated, seen).quantile
        for side, value in zip(("above", "below"), quantiles, strict=True):
            row[f"{test}_{side}"] = math.nan if value is None or value < 0 else float(value)
    gain = {} if rival is None else _gain(forecast, bins, rival, seen)
    return row | (gain if complete else dict.fromkeys(gain))


def _binned(catalog: Catalog, bins: Bins, x: Host, y: Host, m: Host) -> tuple[Host, Host]:
    """Those in the bins as pyCSEP's rows, which the tests need no times for, and which they are."""
    assert catalog.projection is not None
    cells, m = bins.cells_of(catalog, x, y), m.round(DECIMALS)
    kept = (cells >= 0) & (m >= bins.magnitudes[0])
    rows = np.zeros(int(kept.sum()), pycsep("core.catalogs").CSEPCatalog.dtype)
    # At their cells' centres, no rounding can put them in another.
    centres = (bins.cells[cells[kept], :2] + bins.cells[cells[kept], 2:]) / 2
    (rows["longitude"], rows["latitude"]), rows["magnitude"] = centres.T, m[kept]
    return rows, kept


def _catalog(rows: Host, bins: Bins) -> Any:
    return pycsep("core.catalogs").CSEPCatalog(
        data=rows, region=csep_region(bins), compute_stats=False
    )


def _simulated(forecast: Forecast, bins: Bins) -> tuple[Any, Host]:
    """As pyCSEP's CatalogForecast, and each continuation's count in the bins."""
    catalogs, totals = list[Any](), np.zeros((len(bins.cells), len(bins.magnitudes)))
    for batch in forecast.batches():
        rows, kept = _binned(forecast.catalog, bins, batch.x, batch.y, batch.m)
        firsts = np.searchsorted(batch.catalog[kept], batch.catalogs[1:])
        catalogs += [_catalog(own, bins) for own in np.split(rows, firsts)]
        totals += _catalog(rows, bins).spatial_magnitude_counts()
    result = pycsep("core.forecasts").CatalogForecast(
        catalogs=catalogs,
        n_cat=forecast.n,
        name=NAME,
        region=csep_region(bins),
        # What pyCSEP would find itself, with an array of all bins for each continuation.
        expected_rates=as_gridded(forecast, bins, totals / forecast.n),
    )
    return result, np.array([catalog.event_count for catalog in catalogs])


def _gain(forecast: Forecast, bins: Bins, rival: Any, seen: Any) -> dict[str, float]:
    """The Poisson log-likelihood less the rival's, and the sums for its standard error."""
    ours, scale = as_gridded(forecast, bins, bins.rates(forecast)), 1.0
    if isinstance(rival, Forecast):
        if window_of(rival) != window_of(forecast):
            raise InputError(
                f"The rival of the forecast from {forecast.start} is of another window."
            )
        rival = as_gridded(rival, bins, bins.rates(rival))
    elif not hasattr(rival, "target_event_rates") or None in (rival.start_time, rival.end_time):
        raise InputError(
            "against must be forecasts, or GriddedForecasts with the dates that their rates are "
            "for: give start_date and end_date to csep.load_gridded_forecast."
        )
    else:
        scale = forecast.days * 86400 / (rival.end_time - rival.start_time).total_seconds()
    _require_same_bins(rival, bins)
    totals = ours.sum(), scale * rival.sum()
    rates = [
        own.target_event_rates(seen)[0] if seen.event_count else np.empty(0)
        for own in (ours, rival)
    ]
    if not (rates[0].all() and rates[1].all()):
        warn(
            f"An event fell in a bin of rate 0 in the window from {forecast.start}, so the gain "
            "is not finite: raise m_max, or fit a larger region."
        )
    with np.errstate(all="ignore"):
        logs = np.log(rates[0]) - np.log(scale * rates[1])
    gain = logs.sum() - (totals[0] - totals[1])
    return {"gain": gain, "log_ratios": logs.sum(), "squared_log_ratios": (logs**2).sum()}


def _require_same_bins(rival: Any, bins: Bins) -> None:
    def listed(cells: Host) -> Host:
        return np.asarray(cells[np.lexsort(cells.T)])

    pairs = (
        (listed(np.round(rival.region.bounds, DECIMALS)), listed(bins.cells)),
        (rival.magnitudes, bins.magnitudes),
    )
    if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 0, 1e-6) for a, b in pairs):
        raise InputError(
            "The rival has other cells or magnitude bins: leave out region and magnitudes (--cells "
            "and --min-magnitude), so that its own are used."
        )
