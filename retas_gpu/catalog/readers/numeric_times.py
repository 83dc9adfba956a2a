"""Times that are plain numbers. A unit is worked out only where no other is plausible."""

import time
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.clock import US_PER_DAY, to_microseconds
from retas_gpu.catalog.readers import times
from retas_gpu.catalog.readers.cells import Cells
from retas_gpu.errors import InputError, warn

_MICROSECONDS = {
    "years": 365.25 * US_PER_DAY,
    "days": US_PER_DAY,
    "hours": 3.6e9,
    "minutes": 6e7,
    "seconds": 1e6,
    "milliseconds": 1e3,
    "microseconds": 1.0,
    "nanoseconds": 1e-3,
}
_SHORT = dict(zip(("yr", "d", "h", "min", "s", "ms", "us", "ns"), _MICROSECONDS, strict=True))
_OF_THE_EPOCH = ("seconds", "milliseconds", "microseconds", "nanoseconds")
# Ten years: a count that comes closer to 0 may as well run from a catalog's own start.
_NEAREST_SECONDS = 3e8
_EARLIEST_YEAR, _FARTHEST_YEARS = 1500, 100_000


def unit_named(name: str) -> str | None:
    name = _SHORT.get(name, name).removesuffix("s") + "s"
    return name if name in _MICROSECONDS else None


def checked_unit(name: Any) -> str:
    if unit := unit_named(str(name).strip().lower()):
        return unit
    raise InputError(f"time_unit must be one of {', '.join(_MICROSECONDS)}, not {name!r}.")


def readings(values: Host, column: Cells, options: times.TimeOptions) -> Host:
    """A `times.READING` for each number. A count from a given origin is in the origin's zone."""
    unit, known = options.unit, values[~np.isnan(values)]
    origin = None if options.origin is None else to_microseconds("time_origin", options.origin)
    where, header = column.source, column.header.strip()
    if origin is None and known.size:
        latest = time.time() + 4e7
        if (
            unit in (None, "years")
            and known.min() >= _EARLIEST_YEAR
            and known.max() < 1970 + latest / 3.156e7
        ):
            warn(f"{where}: column {header} was read as decimal years.")
            return times.from_decimal_years(values, column)
        for name in [name for name in _OF_THE_EPOCH if unit in (None, name)]:
            low, high = (value * _MICROSECONDS[name] / 1e6 for value in (known.min(), known.max()))
            relative = name == "seconds" and 0 <= low < _NEAREST_SECONDS
            if _NEAREST_SECONDS < high < latest and low > -10 * latest and not relative:
                warn(f"{where}: column {header} was read as {name} since 1970.")
                unit, origin = name, 0
    if unit is None or origin is None:
        raise InputError(
            f"{where}: column {header} holds numbers, not dates. Give their unit and the date of "
            "their 0, as in --time-unit days --time-origin 2000-01-01 (time_unit= and time_origin= "
            "of read_catalog), or give days to Catalog.from_arrays."
        )
    offsets = np.nan_to_num(values) * _MICROSECONDS[unit]
    if np.abs(offsets).max() > _FARTHEST_YEARS * _MICROSECONDS["years"]:
        raise InputError(
            f"{where}: in {unit}, column {header} spans over {_FARTHEST_YEARS:,} years: correct "
            "--time-unit."
        )
    stamps = np.where(
        np.isnan(values), times.NOT_A_TIME, origin + np.round(offsets).astype(np.int64)
    )
    return times.unambiguous(stamps, options.origin is None or bool(options.origin.tzinfo))
