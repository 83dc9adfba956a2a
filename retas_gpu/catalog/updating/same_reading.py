"""Newer events, read as the known ones were."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from retas_gpu.catalog.depths import KM_PER_UNIT
from retas_gpu.catalog.frames import standard_frame
from retas_gpu.catalog.readers import headers
from retas_gpu.catalog.readers.joining import joined
from retas_gpu.catalog.readers.read import listed, read_each
from retas_gpu.catalog.readers.reading import Reading, attach, given_zone, readings_of
from retas_gpu.catalog.zones import clock_change, localized, zone_name
from retas_gpu.errors import InputError


def frames_of(
    events: Any, earlier: Sequence[Reading], catalog_id: Any
) -> tuple[list[pd.DataFrame], list[str]]:
    """A standard frame for each file or frame, and warnings of those that were read otherwise."""
    skip = any("skip_bad_rows" in reading.options for reading in earlier)
    frames, warnings = [], []
    for item in listed(events) or [None]:
        given = item if isinstance(item, pd.DataFrame) else joined(read_each([item], None, earlier))
        if catalog_id is not None and "catalog_id" in given and given["catalog_id"].nunique() > 1:
            given = given[given["catalog_id"].astype(str) == str(catalog_id)]
        if not len(given):
            raise InputError(
                "There are no events to update with: download from before the last known."
            )
        frames.append(frame := standard_frame(given, skip))
        if readings := readings_of(frame):
            attach(frame, _with_depth_unit(frame, _with_zone(frame, readings, earlier), earlier))
        warnings += _differences(readings_of(frame), earlier)
    return frames, list(dict.fromkeys(warnings))


def _with_zone(
    frame: pd.DataFrame, readings: Sequence[Reading], earlier: Sequence[Reading]
) -> Sequence[Reading]:
    """Times that were taken as UTC, under the same headers as those that were local, are local."""
    alike = [r for r in earlier if all(r.time_columns == own.time_columns for own in readings)]
    zone = None if any(r.unmarked for r in alike) else given_zone(alike)
    if zone is None or not all(reading.unmarked for reading in readings):
        return readings
    clock = pd.DatetimeIndex(frame["time"]).tz_localize(None)
    frame["time"] = times = localized(clock, zone)
    if (lost := times.isna() & clock.notna()).any():
        raise InputError(f"{clock_change(clock[lost.argmax()], zone)}: give that time its offset.")
    option = {"timezone": zone_name(zone)}
    return [replace(r, unmarked=False, options=r.options | option) for r in readings]


def _with_depth_unit(
    frame: pd.DataFrame, readings: Sequence[Reading], earlier: Sequence[Reading]
) -> Sequence[Reading]:
    alike = [r for r in earlier if all(r.columns == own.columns for own in readings)]
    units = {str(r.options.get("depth_unit", "")) for r in alike}
    given = any("depth_unit" in reading.options for reading in readings)
    if given or len(units) != 1 or "" in units or "depth" not in readings[0].columns:
        return readings
    unit, stated = units.pop(), headers.length_unit_of(readings[0].columns["depth"])
    frame["depth"] *= KM_PER_UNIT[unit] / KM_PER_UNIT[stated]
    return [replace(r, options=r.options | {"depth_unit": unit}) for r in readings]


def _differences(readings: Sequence[Reading], earlier: Sequence[Reading]) -> list[str]:
    warnings = []
    zones = sorted(
        {str(r.options["timezone"]) for r in earlier if "timezone" in r.options} - {"UTC"}
    )
    for own in readings:
        like_utc = any(r.unmarked and r.name == own.name for r in earlier)
        if own.unmarked and zones and not like_utc:
            warnings.append(
                f"The times of {own.name} state no zone and were taken as UTC, but earlier ones "
                f"were in {' and '.join(zones)}: say which holds with --timezone (timezone= of "
                "read_catalog)."
            )
        warnings += [
            f"The {role} of {own.name} was read from column {own.columns[role]}, but the earlier "
            f"one from {header}: choose with --columns {role}=HEADER (columns= of read_catalog)."
            for reading in earlier
            for role, header in reading.columns.items()
            if header in own.unread and role in own.columns and "columns" not in own.options
        ]
    return warnings
