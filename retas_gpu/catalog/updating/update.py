"""From a catalog and newer events to the fields of the catalog that holds them all."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import selection
from retas_gpu.catalog.clock import format_time, microseconds_of, to_microseconds, utc_times
from retas_gpu.catalog.readers.reading import Reading, attach, given_zone, readings_of
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.catalog.sightings import described, largest_of
from retas_gpu.catalog.updating import checks, same_reading
from retas_gpu.catalog.updating.merge import ADDED, CHANGE, KNOWN, REVISED, Merge, merged
from retas_gpu.catalog.zones import parse_timezone, zone_name

if TYPE_CHECKING:
    from retas_gpu.catalog.catalog import Catalog

_ROW = "row of the update"


def updated(catalog: "Catalog", events: Any, start: Any, end: Any) -> dict[str, Any]:
    catalog_id = catalog.rows["catalog_id"].iloc[0] if "catalog_id" in catalog.rows else None
    frames, warnings = same_reading.frames_of(events, catalog.readings, catalog_id)
    readings = [reading for frame in frames for reading in readings_of(frame)]
    sources = [name for frame in frames for name in frame.attrs.get("sources", ())]
    zone = given_zone(readings) or parse_timezone(catalog.timezone)
    first, known_until = microseconds_of(catalog.dates(np.array([catalog.start, catalog.end])))
    first = first if start is None else to_microseconds("start", start, zone)
    last = None if end is None else to_microseconds("end", end, zone)

    rows, merges, until = catalog.rows.assign(**{CHANGE: KNOWN}), list[Merge](), int(known_until)
    # Of two downloads, the one that ends later is the newer.
    for new in sorted(frames, key=lambda frame: microseconds_of(frame["time"]).max()):
        own, new.attrs = readings_of(new), {}
        if catalog.region is None:
            new = new.drop(columns=["longitude", "latitude"], errors="ignore")
        warnings += checks.require_comparable(catalog, rows, new, own)
        merge = merged(rows, new, lambda rows: _eligible(catalog, rows))
        wanted = new if last is None else new[microseconds_of(new["time"]) < last]
        warnings += checks.of_merge(catalog, merge, wanted, until)
        rows, until = merge.rows, max(until, int(microseconds_of(new["time"]).max()))
        merges.append(merge)
    rows, notes = _on_the_same_origin(catalog, rows, merges)
    later = rows[rows["time"] > new["time"].max()]
    if last is None and merges[-1].in_full and len(later):
        rows, known_until = rows.drop(later.index), 0
        warnings.append(
            f"The new events end on {format_time(new['time'].max())}, and so does the catalog, "
            f"without {len(later):,} later ones that it had: give end (--end) to keep them."
        )

    filters, changed = dict(catalog.filters), rows[rows[CHANGE] != KNOWN]
    filters["buffer"], beside = checks.beside_region(catalog, changed, last or until + 1)
    rows = rows.assign(**{_ROW: rows.index})
    attach(rows, readings)
    fields = selection.from_frame(
        rows,
        catalog.region,
        (catalog.origin, *(t if t is None else utc_times(np.array([t]))[0] for t in (first, last))),
        catalog.mc_by_date() or catalog.mc,
        catalog.delta_m,
        catalog.projection.units if catalog.projection else "km",
        filters,
        least_end=int(known_until),
    )
    taken = fields["rows"]
    assumed = [selection.ASSUMED_REGION] * (selection.ASSUMED_REGION in catalog.notes)
    dropped = sum((Counter(merge.dropped) for merge in merges), Counter(fields["removed"]))
    left_out = changed.drop(taken[_ROW], errors="ignore")
    notes = [*_changes(catalog, taken, left_out, merges, last), *notes]
    return fields | {
        "rows": taken.drop(columns=[CHANGE, _ROW]),
        "removed": dict(dropped),
        "notes": (*assumed, *fields["notes"], *notes),
        "warnings": tuple(dict.fromkeys([*fields["warnings"], *warnings, *beside])),
        "sources": tuple(sources),
        "readings": _distinct([*catalog.readings, *readings]),
        "timezone": zone and zone_name(zone),
    }


def _eligible(catalog: "Catalog", rows: pd.DataFrame) -> Host:
    least = catalog.mc - (catalog.delta_m or 0.0) / 2 - MAGNITUDE_TOLERANCE
    marks = rows["magnitude"].to_numpy() >= least
    if catalog.region is None or catalog.projection is None:
        return np.asarray(marks)
    places = catalog.projection.to_plane(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
    marks &= np.isfinite(places[0] + places[1])
    away = catalog.projection.project(catalog.region).distance(*(a[marks] for a in places))
    marks[marks.copy()] = away <= catalog.filters["buffer"] + 1e-6
    return np.asarray(marks)


def _on_the_same_origin(
    catalog: "Catalog", rows: pd.DataFrame, merges: list[Merge]
) -> tuple[pd.DataFrame, list[str]]:
    """An event on the origin stays there. A moment earlier, it would fall out of the window."""
    if catalog.t[0] > 0:
        return rows, []
    event = catalog.rows.iloc[0]
    for merge in merges:
        if (same := _is_event(merge.before, event)).any():
            event = merge.after[same].iloc[0]
    if not (seconds := (event["time"] - catalog.origin).total_seconds()):
        return rows, []
    rows = rows.assign(time=rows["time"].mask(_is_event(rows, event), catalog.origin))
    return rows, [f"the event on the origin keeps its time, which was revised by {seconds:+.3g} s"]


def _is_event(rows: pd.DataFrame, event: pd.Series) -> Host:
    return np.asarray((rows["time"] == event["time"]) & (rows["magnitude"] == event["magnitude"]))


def _changes(
    catalog: "Catalog",
    taken: pd.DataFrame,
    left_out: pd.DataFrame,
    merges: list[Merge],
    last: int | None,
) -> list[str]:
    groups = {
        "added": taken[taken[CHANGE] == ADDED],
        "revised": taken[taken[CHANGE] == REVISED],
        "revised out of the selection": left_out[left_out[CHANGE] == REVISED],
        "withdrawn, as the new events list their days in full without them": pd.concat(
            [merge.withdrawn for merge in merges]
        ),
        "new and above mc, but left out": left_out[
            (left_out[CHANGE] == ADDED) & (left_out["magnitude"] >= catalog.mc)
        ],
    }
    notes = [f"update: {(taken[CHANGE] == KNOWN).sum():,} known events are as they were"]
    for what, rows in groups.items():
        in_window = rows[~(rows["time"] < catalog.origin)]
        rows = in_window[microseconds_of(in_window["time"]) < (last or 2**62)]
        if len(rows) or what in ("added", "revised"):
            sized = rows["magnitude"].notna().any()
            largest = f"; the largest is the {largest_of(rows)}" if sized else ""
            notes.append(f"update: {len(rows):,} {what}{largest}{_earlier(rows, merges)}")
    return notes


def _earlier(rows: pd.DataFrame, merges: list[Merge]) -> str:
    """What the largest of these was before its revision."""
    if not rows["magnitude"].notna().any():
        return ""
    event = rows.iloc[int(np.nanargmax(rows["magnitude"]))]
    for merge in merges:
        if event[CHANGE] == REVISED and (same := _is_event(merge.after, event)).any():
            return f", which was the {described(merge.before[same].iloc[0])}"
    return ""


def _distinct(readings: list[Reading]) -> tuple[Reading, ...]:
    """So that daily updates do not pile up."""
    kinds = [(reading.options, reading.columns) for reading in readings]
    return tuple(r for k, r in enumerate(readings) if kinds.index(kinds[k]) == k)
