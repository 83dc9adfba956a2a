"""A forecast's rates by cell and magnitude bin, as pyCSEP's object and as its file."""

from datetime import datetime
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError
from retas_gpu.interface.csep import pycsep
from retas_gpu.interface.csep.regions import bins_of, csep_region
from retas_gpu.interface.files import FileName, atomic_write
from retas_gpu.tasks.maps.bins import Bins
from retas_gpu.tasks.simulation.forecast_result import Forecast

NAME = "retas"
# The file needs depths, and an upper edge for the open bin. pyCSEP reads neither.
_DEPTH_KM, _TOP_MAGNITUDE = 30.0, 10.0


def gridded(forecast: Forecast, region: Any, magnitudes: Any, path: FileName | None) -> Any:
    bins = bins_of(forecast.catalog, region, magnitudes)
    rates = bins.rates(forecast)
    result = as_gridded(forecast, bins, rates)
    if path is not None:
        write_gridded(forecast, bins, rates, path)
    return result


def window_of(forecast: Forecast) -> tuple[datetime, datetime]:
    catalog = forecast.catalog
    start, end = catalog.dates(catalog.end + np.array([0.0, forecast.days])).round("us")
    return start.to_pydatetime(), end.to_pydatetime()


def as_gridded(forecast: Forecast, bins: Bins, rates: Host) -> Any:
    own = {"region": csep_region(bins), "magnitudes": bins.magnitudes, "name": NAME}
    return pycsep("core.forecasts").GriddedForecast(*window_of(forecast), data=rates, **own)


def write_gridded(forecast: Forecast, bins: Bins, rates: Host, path: FileName) -> None:
    if np.ptp(bins.cells[:, 2:] - bins.cells[:, :2]) > 1e-6:
        raise InputError(
            "pyCSEP reads this file as square cells of one size, which these are not: leave out "
            "the path, and use the GriddedForecast itself."
        )
    depth = forecast.catalog.filters.get("max_depth") or _DEPTH_KM
    tops = np.append(bins.magnitudes[1:], max(_TOP_MAGNITUDE, bins.magnitudes[-1] + 0.1))
    magnitudes = [f"{low:.10g} {top:.10g}" for low, top in zip(bins.magnitudes, tops, strict=True)]
    with atomic_write(path, forecast.catalog.sources) as stream:
        for (west, south, east, north), row in zip(bins.cells.tolist(), rates, strict=True):
            cell = f"{west:.11g} {east:.11g} {south:.11g} {north:.11g} 0 {depth:g}"
            pairs = zip(magnitudes, row.tolist(), strict=True)
            stream.write("".join(f"{cell} {m} {rate:.6e} 1\n" for m, rate in pairs).encode())
