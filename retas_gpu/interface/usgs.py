"""A forecast as the USGS's forecast.json (Barall 2026, "oaf" product specification, version 3)."""

import json
import math
import time
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.circle import Circle
from retas_gpu.catalog.clock import to_microseconds
from retas_gpu.catalog.completeness import SLOPE
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.catalog.projection import wrap_longitude
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.errors import EventLimitError, InputError, silenced, warn
from retas_gpu.interface.files import FileName, atomic_write, check_outputs
from retas_gpu.interface.forecast_report import DISCLAIMER
from retas_gpu.tasks.simulation import diagnostics
from retas_gpu.tasks.simulation.forecast import affordable
from retas_gpu.tasks.simulation.forecast import forecast as simulate_ahead
from retas_gpu.tasks.simulation.forecast_result import Forecast
from retas_gpu.tasks.simulation.tally import MAGNITUDES
from retas_gpu.version import __version__

WINDOWS = {1.0: "1 Day", 7.0: "1 Week", 30.0: "1 Month", 365.0: "1 Year"}
FRACTILES = np.arange(2, 199) / 200
BARS = (0, 1, 2, 5, 10, 20, 50, 100, 200, 500)
# Until the mainshock is this many days old, the advice is for this window.
_ADVICE = {14.0: "1 Week", 180.0: "1 Month", math.inf: "1 Year"}
_VERY_LARGE = 8.0
_MS_PER_DAY = 86_400_000


def write_usgs(forecast: Forecast, path: FileName) -> None:
    check_outputs([path], forecast.catalog.sources)
    text = json.dumps(document(forecast), allow_nan=False, separators=(",", ":"))
    with atomic_write(path, forecast.catalog.sources) as stream:
        stream.write(text.encode())


def document(forecast: Forecast) -> dict[str, Any]:
    catalog, main = forecast.catalog, forecast.main_event
    magnitude = float(catalog.m[main])
    magnitudes = [
        m
        for m in (*MAGNITUDES, *[_VERY_LARGE] * (magnitude >= _VERY_LARGE))
        if m >= catalog.mc - MAGNITUDE_TOLERANCE and not forecast.is_unknown(m)
    ] or [catalog.mc]
    larger = magnitude + 2 * MAGNITUDE_TOLERANCE
    runs = [forecast, *_year_ahead(forecast)]
    counts = _counts(runs, [*magnitudes, larger])
    if catalog.origin is None:
        warn("This catalog has no dates, so the file's times count from day 0 as 1970-01-01.")
    origin = 0 if catalog.origin is None else to_microseconds("origin", catalog.origin) / 1000
    start = round(origin + catalog.end * _MS_PER_DAY)
    windows = []
    for days, (*by_magnitude, above) in counts.items():
        window = {
            "timeStart": start,
            "timeEnd": start + round(days * _MS_PER_DAY),
            "label": WINDOWS[days],
            "bins": [_bin(m, own) for m, own in zip(magnitudes, by_magnitude, strict=True)],
        }
        if not forecast.is_unknown(larger):
            window["aboveMainshockMag"] = {"magnitude": magnitude} | _distribution(above)
        windows.append(window)
    since = catalog.m[catalog.inside & (catalog.t > catalog.t[main])]
    advice = next(name for age, name in _ADVICE.items() if catalog.end - catalog.t[main] < age)
    return {
        "creationTime": time.time_ns() // 10**6,
        "expireTime": windows[-1]["timeEnd"],
        "advisoryTimeFrame": advice if advice in map(WINDOWS.get, counts) else windows[-1]["label"],
        "template": "Mainshock",
        "injectableText": DISCLAIMER,
        "observations": [
            {"magnitude": m, "count": int((since >= m - MAGNITUDE_TOLERANCE).sum())}
            for m in magnitudes
        ],
        "model": {
            "name": f"ETAS model of retas_gpu {__version__}",
            "reference": "#url",
            "parameters": _parameters(runs[-1]) | {"magMain": magnitude},
        },
        "fractileProbabilities": FRACTILES.tolist(),
        "barLabels": list(BARS),
        "forecast": windows,
        "nextForecastTime": -1,
    }


def _year_ahead(short: Forecast) -> list[Forecast]:
    """Nothing if the forecast is that long already, or if its model cannot go so far."""
    if short.days >= (year := max(WINDOWS)):
        return []
    setting = short.model, short.catalog, year
    options: dict[str, Any] = {"parameters": short.parameters, "m_max": short.m_max}
    try:
        with silenced():
            n = min(short.n, affordable(*setting, **options))
            long = simulate_ahead(*setting, n, short.seed, **options)
    except (InputError, EventLimitError) as error:
        if short.days < min(WINDOWS):
            raise InputError(f"The file needs a forecast of a day or more. {error}") from None
        warn(f"The file has no window longer than the forecast's {short.days:g} days. {error}")
        return []
    for message in diagnostics.of_longer_run(long):
        warn(f"Over the file's year: {message}")
    return [long]


def _counts(runs: list[Forecast], magnitudes: list[float]) -> dict[float, Host]:
    """For each window, from the first run that covers it: a row of sorted counts per magnitude."""
    found: dict[float, Host] = {}
    for run in runs:
        if not (windows := [days for days in WINDOWS if days <= run.days and days not in found]):
            continue
        tally = run.tally(windows, magnitudes)
        counts = np.sort(tally.counts[:, :, [tally.magnitudes.index(m) for m in magnitudes]].T)
        if found:
            # By chance, another run could give a longer window fewer events than a shorter one.
            shorter = found[max(found)]
            ranks = np.ceil(np.arange(1, run.n + 1) * shorter.shape[1] / run.n).astype(int) - 1
            counts = np.maximum(counts, shorter[:, None, ranks])
        found |= {days: counts[:, k] for k, days in enumerate(windows)}
    return found


def _bin(magnitude: float, counts: Host) -> dict[str, Any]:
    low, high, median = _fractiles(counts, np.array([0.025, 0.975, 0.5]))
    spread = {"magnitude": magnitude, "p95minimum": low, "p95maximum": high, "median": median}
    return spread | _distribution(counts)


def _distribution(counts: Host) -> dict[str, Any]:
    chance = float(np.mean(counts > 0))
    shares = np.histogram(counts, [*BARS, math.inf])[0] / len(counts)
    rounded = 100 if chance > 0.99 else 0 if chance < 0.01 else math.floor(100 * chance + 0.5)
    return {
        "probability": chance,
        "fractileValues": _fractiles(counts, FRACTILES),
        "barPercentages": [100 - rounded, *np.floor(100 * shares[1:] + 0.5).astype(int).tolist()],
    }


def _fractiles(counts: Host, shares: Host) -> list[int]:
    """The least numbers that are not exceeded with at least these chances."""
    return list(counts[np.ceil(shares * len(counts) - 1e-9).astype(int) - 1].tolist())


def _parameters(run: Forecast) -> dict[str, Any]:
    """Those that the specification has a name for; of draws, the median."""
    model, catalog, region = run.model, run.catalog, run.catalog.region
    values = model.params | {"b": model.require_magnitudes()._b_value}
    values |= {} if run.parameters is None else run.parameters.median().to_dict()
    named: dict[str, Any] = {name: values[name] for name in ("b", "p", "c") if name in values}
    named |= {"alpha": values["delta"] / LN10} if "delta" in values else {}
    named = {name: float(f"{value:.4g}") for name, value in named.items()}
    named |= {"simCount": run.n, "simDuration": run.days}
    if missed := model.incompleteness:
        named |= {"Mcat": catalog.mc, "F": 1.0, "G": missed.G, "H": SLOPE}
    else:
        named["Mc"] = catalog.mc
    if isinstance(region, Circle):
        return named | {
            "regionType": "circle",
            "regionCenterLat": region.latitude,
            "regionCenterLon": float(wrap_longitude(np.array(region.longitude))),
            "regionRadius": float(region.radius),
        }
    if region is None or catalog.projection is None:
        return named
    west, east, south, north = region.bounds
    turns = 360 * math.floor((west + 180) / 360)
    return named | {
        "regionType": "rectangle",
        "regionMinLat": south,
        "regionMaxLat": north,
        "regionMinLon": west - turns,
        "regionMaxLon": east - turns,
    }
