"""From a frame or arrays to the fields of a Catalog, counting all that is removed."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host, frozen
from retas_gpu.catalog import mc_history, quality, rounding, zone_shifts
from retas_gpu.catalog.clock import (
    US_PER_DAY,
    format_time,
    microseconds_of,
    to_microseconds,
    utc_time,
    utc_times,
)
from retas_gpu.catalog.mc_history import McHistory
from retas_gpu.catalog.projection import UNITS, Projection
from retas_gpu.catalog.readers.reading import (
    given_zone,
    readings_of,
)
from retas_gpu.catalog.region import Region, require_region
from retas_gpu.catalog.sieve import Sieve
from retas_gpu.catalog.sightings import described
from retas_gpu.catalog.twins import twin_warnings
from retas_gpu.catalog.usable_rows import keep_usable
from retas_gpu.catalog.zones import zone_name
from retas_gpu.errors import InputError, require_choice, require_number

_DISTORTION_WARNING = 1.25
AUTO = "auto"
ASSUMED_REGION = "assumed the region is the events' bounding box"
_STRETCHED = 4.0
Mc = float | str | Mapping[Any, float]


def from_frame(
    events: pd.DataFrame,
    region: Region | None,
    window: tuple[Any, Any, Any],
    given_mc: Mc | None,
    delta_m: float | None,
    units: str,
    filters: dict[str, Any],
    outages: Any = None,
    least_end: float = -math.inf,
) -> dict[str, Any]:
    """Of a `standard_frame`. An end that is assumed is no earlier than `least_end`."""
    require_choice("units", units, UNITS)
    readings, sources = readings_of(events), tuple(events.attrs.get("sources", ()))
    zone = given_zone(readings)
    delta_m, filters = _checked(delta_m, filters)
    region = None if region is None else require_region(region).on_globe()
    origin, start, end = _parsed_window(*window, zone)
    steps, automatic = {}, _is_auto(given_mc)
    if isinstance(given_mc, Mapping):
        steps = mc_history.checked_steps(given_mc, partial(to_microseconds, zone=zone))
        if origin is None or start is None:
            origin = start = _first_covered(events, steps)
        steps = mc_history.steps_from(steps, origin, start)
        given_mc = min(steps.values())
    mc = None if given_mc is None or automatic else require_number("mc", given_mc)

    sieve = Sieve(events)
    keep_usable(sieve, filters, readings)
    if steps and window[1] is None and origin not in steps:
        sieve.notes.append("assumed the window starts with the file, long after the history of mc")
    sieve.rows = sieve.rows.assign(us=microseconds_of(sieve.rows["time"]))
    tick = rounding.clock_resolution(sieve["us"])
    span = " to ".join(
        map(format_time, utc_times(np.array([sieve["us"].min(), sieve["us"].max()])))
    )
    if origin is not None:
        sieve.keep(sieve["us"] >= origin, "before the window", f"the events run from {span}")
    if end is not None:
        sieve.keep(sieve["us"] < end, "after the window", f"the events run from {span}")
    last_in_file = int(sieve["us"].max())
    if mc is not None:
        sieve.keep_complete("magnitude", mc, delta_m)

    projection = None
    if "longitude" in sieve.rows:
        region, projection = _keep_near_region(sieve, region, units, filters["buffer"])
    elif region is not None:
        raise InputError("A region needs longitude and latitude columns, and there are none.")
    else:
        sieve.rows = sieve.rows.assign(inside=True)
    if mc is None:
        scored = sieve["us"] >= (sieve["us"].min() if start is None else start)
        found = sieve.estimated_mc("magnitude", scored, delta_m) if automatic else None
        mc = sieve.keep_complete("magnitude", found, delta_m)

    if origin is None:
        origin = start = int(sieve["us"][sieve["inside"]].min())
        sieve.keep(sieve["us"] >= origin, "before the window")
        sieve.notes.append("assumed the window starts at the first event")
    assert start is not None
    if end is None:
        end = int(max(last_in_file + tick, least_end))
        if end > least_end:
            sieve.notes.append("assumed the window ends just after the file's last event")
        if end <= start:
            raise InputError(f"start is after the last event: the events run from {span}.")
    sieve.rows = sieve.rows.assign(t=(sieve["us"] - origin) / US_PER_DAY)
    days = (start - origin) / US_PER_DAY, (end - origin) / US_PER_DAY
    in_days = {(moment - origin) / US_PER_DAY: level for moment, level in steps.items()}
    history = mc_history.on_grid(in_days, delta_m) if steps else None

    def day_of(name: str, date: Any) -> float:
        return (to_microseconds(name, date, zone) - origin) / US_PER_DAY

    history = mc_history.with_outages(history, mc, outages, day_of)
    fields = _fields(sieve, days, mc, history, delta_m, tick / US_PER_DAY, filters, projection)
    rows = sieve.rows.drop(columns=["us", "t", "x", "y", "m", "inside"], errors="ignore")
    return fields | {
        "rows": rows.reset_index(drop=True),
        "region": region,
        "projection": projection,
        "origin": utc_time(origin),
        "notes": (*fields["notes"], *quality.magnitude_type_notes(rows)),
        "warnings": (
            *fields["warnings"],
            *twin_warnings(rows, fields["t"]),
            *zone_shifts.within(rows),
        ),
        "sources": sources,
        "readings": readings,
        "timezone": zone and zone_name(zone),
    }


def from_arrays(
    columns: tuple[Any, Any, Any, Any],
    region: Region | None,
    window: tuple[float, float],
    given_mc: Mc,
    delta_m: float | None,
    filters: dict[str, Any],
    outages: Any = None,
    others: Any = None,
) -> dict[str, Any]:
    delta_m, filters = _checked(delta_m, filters)
    start, end = require_number("start", window[0]), require_number("end", window[1])
    if not 0 <= start < end:
        raise InputError(f"start ({start:g}) must be at least 0 and before end ({end:g}).")
    history = None
    if isinstance(given_mc, Mapping):
        steps = mc_history.steps_from(mc_history.checked_steps(given_mc, require_number), 0, start)
        history, given_mc = mc_history.on_grid(steps, delta_m), min(steps.values())
    mc = None if _is_auto(given_mc) else require_number("mc", given_mc)
    sieve = Sieve(_with_columns(_frame_of_arrays(*columns), others))
    tick = rounding.day_resolution(sieve["t"])
    sieve.keep(sieve["t"] >= 0, "before the origin", "give t in days from 0")
    sieve.keep(sieve["t"] < end, "after the window", "raise end")
    if mc is not None:
        sieve.keep_complete("m", mc, delta_m)
    sieve.rows = sieve.rows.assign(inside=True)
    if region is not None:
        if "x" not in sieve.rows:
            raise InputError("A region needs x and y: give them, or leave the region out.")
        inside = require_region(region).in_plane().contains(sieve["x"], sieve["y"])
        _keep_within_buffer(sieve, inside, region, filters["buffer"], "check x, y and the region")
    if mc is None:
        mc = sieve.keep_complete(
            "m", sieve.estimated_mc("m", sieve["t"] >= start, delta_m), delta_m
        )
    sieve.warnings += quality.unit_warnings(end)
    history = mc_history.with_outages(history, mc, outages, require_number)
    fields = _fields(sieve, (start, end), mc, history, delta_m, tick, filters, None)
    rows = sieve.rows.drop(columns="inside").rename_axis("event_id").reset_index()
    return fields | {"rows": rows, "region": region}


def _with_columns(rows: pd.DataFrame, columns: Any) -> pd.DataFrame:
    if not isinstance(columns, Mapping | pd.DataFrame | None):
        raise InputError('columns must map names to arrays, like {"depth": depths}.')
    for name, values in {} if columns is None else columns.items():
        if name in ("t", "x", "y", "m", "inside", "event_id") or not isinstance(name, str):
            raise InputError(f"columns cannot have one called {name!r}: rename it.")
        if np.shape(values) != (len(rows),):
            raise InputError(
                f"The column {name} needs one value for each of the {len(rows)} events."
            )
        rows[name] = np.asarray(values)
    return rows


def _is_auto(mc: Any) -> bool:
    return isinstance(mc, str) and mc.lower() == AUTO


def _checked(delta_m: float | None, filters: dict[str, Any]) -> tuple[float | None, dict[str, Any]]:
    filters = dict(filters)
    if filters["buffer"] != math.inf:
        filters["buffer"] = require_number("buffer", filters["buffer"] or 0.0)
    if filters["buffer"] < 0:
        raise InputError(f"buffer must be 0 or more, not {filters['buffer']:g}.")
    for name, above in (("max_depth", None), ("location_resolution", 0)):
        if filters.get(name) is not None:
            filters[name] = require_number(name, filters[name], above)
    if not isinstance(filters.get("event_types"), str | None):
        filters["event_types"] = list(filters["event_types"])
    return (require_number("delta_m", delta_m, 0) if delta_m else None), filters


def _parsed_window(history_start: Any, start: Any, end: Any, zone: Any) -> list[int | None]:
    given = {"history_start": history_start, "start": start, "end": end}
    origin, first, last = (
        None if value is None else to_microseconds(name, value, zone)
        for name, value in given.items()
    )
    if origin is not None and (first is None or origin > first):
        raise InputError("history_start needs a start on or after it, where the scoring begins.")
    if first is not None and last is not None and first >= last:
        raise InputError(f"start ({start}) must be before end ({end}).")
    return [first if origin is None else origin, first, last]


def _frame_of_arrays(t: Any, x: Any, y: Any, m: Any) -> pd.DataFrame:
    if (x is None) != (y is None):
        raise InputError("Give both x and y, or None for both.")
    given = {"t": t, "m": m} if x is None else {"t": t, "x": x, "y": y, "m": m}
    columns: dict[str, Host] = {}
    for name, values in given.items():
        try:
            column = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers.") from None
        if np.asarray(values).dtype.kind in "mM":
            raise InputError(f"{name} must be numbers: use Catalog.from_frame for dates.")
        if column.ndim != 1 or len(column) != len(columns.get("t", column)):
            raise InputError(f"{name} must be one-dimensional and the same length as t.")
        if (bad := np.flatnonzero(~np.isfinite(column))).size:
            raise InputError(f"{name}[{bad[0]}] is NaN or infinite: remove or mend that event.")
        columns[name] = rounding.as_written(column) if name == "m" else column
    return pd.DataFrame(columns)


def _keep_near_region(
    sieve: Sieve, region: Region | None, units: str, buffer: float
) -> tuple[Region, Projection]:
    longitude, latitude = sieve["longitude"], sieve["latitude"]
    if region is None:
        region = _bounding_box(longitude, latitude)
        sieve.notes.append(ASSUMED_REGION)
        sieve.warnings += _stretched_by_few(sieve.rows, region)
    projection = Projection.centred_on(region, units)
    inside = region.contains(projection.unwrap(longitude), latitude)
    fix = "check the region, given as west, east, south, north"
    if not inside.any() and region.contains(projection.unwrap(latitude), longitude).any():
        fix = "latitude and longitude look swapped, in the region or in the file"
    x, y = projection.to_plane(longitude, latitude)
    sieve.rows = sieve.rows.assign(x=x, y=y)
    _keep_within_buffer(sieve, inside, projection.project(region), buffer, fix)
    sieve.warnings += quality.seam_warnings(region, sieve["longitude"])
    if (distortion := projection.distortion(region)) > _DISTORTION_WARNING:
        sieve.warnings.append(
            f"The region is tall: at its northern or southern edge the map distorts shapes by "
            f"a factor of {distortion:.2g}. Narrower latitude bands avoid that."
        )
    return region, projection


def _keep_within_buffer(
    sieve: Sieve, inside: Host, plane_region: Region, buffer: float, fix: str
) -> None:
    sieve.rows = sieve.rows.assign(inside=inside)
    if buffer == 0 or not inside.any():
        sieve.keep(inside, "outside the region", fix)
    elif buffer < math.inf:
        near = plane_region.distance(sieve["x"], sieve["y"]) <= buffer
        sieve.keep(inside | near, "outside the region and its buffer")


def _bounding_box(longitude: Host, latitude: Host) -> Region:
    """The narrowest box holding all points, across 180° if that is narrower."""
    meridians = np.unique(longitude - 360 * np.floor((longitude + 180) / 360))
    widest = int(np.diff(meridians, append=meridians[0] + 360).argmax())
    west, east = meridians[(widest + 1) % len(meridians)], meridians[widest]
    if len(meridians) == 1 or latitude.min() == latitude.max():
        raise InputError("There are too few distinct locations to span a region: give one.")
    return Region.box(west, east + 360 * (east < west), latitude.min(), latitude.max())


def _stretched_by_few(rows: pd.DataFrame, region: Region) -> list[str]:
    """National bulletins list some large events from all over the world."""
    longitude, latitude = rows["longitude"].to_numpy(), rows["latitude"].to_numpy()
    distant = quality.distant(longitude, latitude)
    if not distant.any() or not (np.ptp(longitude[~distant]) and np.ptp(latitude[~distant])):
        return []
    rest = _bounding_box(longitude[~distant], latitude[~distant])
    if region.area < _STRETCHED * rest.area:
        return []
    edges = np.array(rest.bounds) * (-10, 10, -10, 10)
    box = " ".join(f"{edge:g}" for edge in np.ceil(edges) / (-10, 10, -10, 10) + 0.0)
    largest = rows[distant].nlargest(3, "magnitude")
    named = "; ".join(described(event) for _, event in largest.iterrows())
    return [
        f"{distant.sum():,} distant event(s) make the assumed region "
        f"{region.area / rest.area:,.0f} times as large; the largest are {named}. "
        f"The others lie within --region {box}: give that, or your own."
    ]


def _first_covered(events: pd.DataFrame, steps: dict[float, float]) -> int:
    """The first date of a history of mc, unless the file plainly begins later than that."""
    stamps, first = microseconds_of(events["time"]), int(min(steps))
    dated = stamps[events["time"].notna()]
    history = McHistory(tuple(steps), tuple(steps.values()))
    reaching = events["magnitude"].to_numpy() >= history.at(stamps) - rounding.MAGNITUDE_TOLERANCE
    t = np.sort(stamps[reaching & (stamps >= first)]).astype(float)
    late = quality.begins_long_after(history.recorded_time(np.append(first, t)))
    return max(first, int(dated.min())) if late else first


def _fields(
    sieve: Sieve,
    window: tuple[float, float],
    mc: float,
    history: McHistory | None,
    delta_m: float | None,
    tick: float,
    filters: dict[str, Any],
    projection: Projection | None,
) -> dict[str, Any]:
    """Sort the rows, part tied times, and gather what both constructors share."""
    places = [name for name in ("x", "y") if name in sieve.rows]
    keys = [sieve[name] for name in places] + [-sieve["m"], sieve["t"]]
    sieve.rows = sieve.rows.iloc[np.lexsort(keys)]
    t, ties = rounding.spread_ties(sieve["t"], tick, window)
    if ties:
        sieve.notes.append(
            f"{ties:,} events with tied times spread over {tick * rounding.SECONDS_PER_DAY:g} s, "
            "larger first"
        )
    excess = sieve["m"] - (history.at(t) if history else mc)
    inside = sieve["inside"] & (excess > -rounding.MAGNITUDE_TOLERANCE)
    scored = inside & (t >= window[0])
    if not scored.any() and history:
        raise InputError(
            "No event of the window reaches the mc of its time, outside any outage: lower mc."
        )
    sieve.warnings += [
        *quality.magnitude_warnings(excess[inside] + mc, mc, delta_m),
        *quality.uneven_completeness(t[scored], excess[scored] + (delta_m or 0) / 2, window),
        *quality.empty_stretches(t[scored], window, history),
        *quality.tie_warnings(sieve["t"][inside], tick),
    ]
    return {
        "t": frozen(t),
        "x": frozen(sieve["x"]) if places else None,
        "y": frozen(sieve["y"]) if places else None,
        "m": frozen(sieve["m"]),
        "inside": frozen(sieve["inside"], bool),
        "start": window[0],
        "end": window[1],
        "mc": mc,
        "mc_history": history,
        "delta_m": delta_m,
        "resolution": _resolution(sieve, filters, projection) if places else (0.0, 0.0),
        "filters": filters,
        "removed": sieve.removed,
        "ties": ties,
        "notes": tuple(sieve.notes),
        "warnings": tuple(sieve.warnings),
    }


def _resolution(
    sieve: Sieve, filters: dict[str, Any], projection: Projection | None
) -> tuple[float, float]:
    if given := filters["location_resolution"]:
        return given, given
    names = ["longitude", "latitude"] if projection else ["x", "y"]
    repeat = bool(sieve.rows.duplicated(names).any())
    along_x, along_y = (rounding.coordinate_resolution(sieve[name], repeat) for name in names)
    size_x, size_y = projection.degree_size() if projection else (1.0, 1.0)
    return along_x * size_x, along_y * size_y
