"""One call of floatCSEP: it leaves a catalog and arguments in input/, and reads forecasts/."""

import hashlib
from pathlib import Path
from typing import Any

import pandas as pd

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import to_microseconds, utc_time
from retas_gpu.catalog.readers.read import read_catalog
from retas_gpu.catalog.readers.source import require_file
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError, require_count, require_number
from retas_gpu.interface.csep.gridded import NAME
from retas_gpu.interface.files import explained
from retas_gpu.interface.saved import load
from retas_gpu.tasks.fitting.fit import fit
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.rolling import rolling_forecasts

_NEEDED = ("start_date", "end_date", "mc", "region")
_DEFAULTS = {"name": NAME, "n_sims": 1000, "seed": 0, "refit_days": 365, "preset": "forecast"}
_OF_CATALOG = ("mc", "delta_m", "max_depth", "start")
_OF_FIT = ("preset", "renewal", "min_bandwidth")


def forecast_for(folder: Path, backend: Any, device: Any) -> Path:
    given = _arguments(folder / "input" / "args.txt")
    events = read_catalog(folder / "input" / "catalog.csv")
    start, end = (_date(name, given[name]) for name in ("start_date", "end_date"))
    engine = {"backend": backend, "device": device}
    fitted = _fit_until(start, events, given, folder, engine)
    catalog = fitted.catalog
    if catalog.day_of("start_date", start) > catalog.end:
        catalog = catalog.reselect(events, end=start)
    days, n, seed = (end - start) / pd.Timedelta(days=1), given["n_sims"], given["seed"]
    counts = require_count("n_sims", n), require_count("seed", seed, 0)
    (forecast,) = rolling_forecasts(
        fitted, catalog, start, end, days, *counts, m_max=given.get("m_max"), **engine
    )
    path = folder / "forecasts" / f"{given['name']}_{start:%Y-%m-%d}_{end:%Y-%m-%d}.csv"
    with explained(path):
        path.parent.mkdir(exist_ok=True)
    forecast.to_csep(path)
    return path


def _arguments(path: Path) -> dict[str, Any]:
    lines = require_file(path).read_text(errors="replace").splitlines()
    pairs = (line.partition("=") for line in lines if line.strip() and line.lstrip()[0] != "#")
    given = {name.strip(): _value(value.strip()) for name, _, value in pairs}
    known = dict.fromkeys([*_NEEDED, *_DEFAULTS, *_OF_CATALOG, *_OF_FIT, "m_max"])
    given.pop("force", None)  # floatCSEP's own
    for name in given.keys() - known.keys():
        raise InputError(f"{path} has '{name}', which is unknown: use {', '.join(known)}.")
    for name in (name for name in _NEEDED if name not in given):
        raise InputError(f"{path} lacks {name}: add a line '{name} = ...'.")
    return _DEFAULTS | given


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _date(name: str, text: Any) -> pd.Timestamp:
    return utc_time(to_microseconds(name, text))


def _fit_until(
    start: pd.Timestamp, events: pd.DataFrame, given: dict[str, Any], folder: Path, engine: Any
) -> Fit:
    """The latest that earlier calls saved with these settings, unless it is too old."""
    selection, options = (
        {k: given[k] for k in own if k in given} for own in (_OF_CATALOG, _OF_FIT)
    )
    selection["region"] = _region(str(given["region"]), folder)
    if isinstance(selection.get("start"), float):
        selection["start"] = f"{selection['start']:g}"
    key = hashlib.sha256(
        repr((selection, selection["region"].vertices, options)).encode()
    ).hexdigest()[:12]
    oldest = start - pd.Timedelta(days=require_number("refit_days", given["refit_days"], 0))
    first, last = (f"{key}_{date:%Y-%m-%dT%H%M%S}.retas" for date in (oldest, start))
    if usable := [path for path in folder.glob("fits/*.retas") if first < path.name <= last]:
        return load(max(usable))
    catalog = Catalog.from_frame(events, end=start, **selection)
    result = fit(catalog, **options, shape_check=False, **engine)
    with explained(folder / "fits"):
        (folder / "fits").mkdir(exist_ok=True)
    result.save(folder / "fits" / last)
    return result


def _region(text: str, folder: Path) -> Region:
    """West, east, south and north, or a file of a polygon's corners."""
    numbers = [_value(word) for word in text.replace(",", " ").split()]
    if len(numbers) == 4 and all(isinstance(number, float) for number in numbers):
        return Region.box(*numbers)
    return Region.polygon(folder / text)
