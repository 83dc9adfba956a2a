"""From a catalog and newer events to the fields of the catalog that holds them all."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import selection
from retas_gpu.catalog.clock import format_time, microseconds_of, to_microseconds, utc_time
from retas_gpu.catalog.mc_history import checked_pairs
from retas_gpu.catalog.readers.reading import Reading, attach, given_zone, readings_of
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.catalog.sightings import described, largest_of
from retas_gpu.catalog.updating import checks, outside, same_reading
from retas_gpu.catalog.updating.merge import ADDED, CHANGE, KNOWN, REVISED, Merge, merged
from retas_gpu.catalog.zones import parse_timezone, zone_name

if TYPE_CHECKING:
    from retas_gpu.catalog.catalog import Catalog

_ROW = "row of the update"
_MINUTE = pd.Timedelta(minutes=1)


def updated(catalog: "Catalog", events: Any, start: Any, end: Any, outages: Any) -> dict[str, Any]:
    catalog_id = catalog.rows["catalog_id"].iloc[0] if "catalog_id" in catalog.rows else None
    frames, warnings = same_reading.frames_of(events, catalog.readings, catalog_id)
    readings = [reading for frame in frames for reading in readings_of(frame)]
    sources = [name for frame in frames for name in frame.attrs.get("sources", ())]
    zone = given_zone(readings) or parse_timezone(catalog.timezone)
    first, known_end = catalog.dates(np.array([catalog.start, catalog.end]))
    first = first if start is None else utc_time(to_microseconds("start", start, zone))
    last = None if end is None else utc_time(to_microseconds("end", end, zone))

    merges, doubts = _merges(catalog, frames, known_end, last)
    rows, notes = _on_the_same_origin(catalog, merges[-1].rows, merges)
    # A full list from the catalog's own start, or from a given one, asks for an earlier catalog.
    (since, until), known = merges[-1].span, catalog.rows["time"]
    earlier = merges[-1].in_full and (start is not None or since <= known.min() + _MINUTE)
    if earlier and last is None and (later := rows["time"] > until).any():
        rows, known_end = rows[~later], until
        doubts.append(
            f"The new events end on {format_time(until)}, and so does the catalog, without "
            f"{later.sum():,} later ones that it had: give end (--end) to keep them."
        )
    buffer, beside = outside.allowed_for(catalog, rows, last or max(until, known_end) + _MINUTE)
    changed, rows = rows[rows[CHANGE] != KNOWN], rows.assign(**{_ROW: rows.index})
    attach(rows, readings)
    outages = [
        [utc_time(to_microseconds("an outage's start or end", d, zone)) for d in pair]
        for pair in checked_pairs(outages)
    ]
    fields = selection.from_frame(
        rows,
        catalog.region,
        (catalog.origin, first, last),
        catalog.mc_by_date() or catalog.mc,
        catalog.delta_m,
        catalog.projection.units if catalog.projection else "km",
        {**catalog.filters, "buffer": buffer},
        [*(catalog.dates(np.array(span)) for span in catalog.outages), *outages],
        least_end=to_microseconds("end", known_end),
    )
    taken = fields["rows"]
    assumed = [selection.ASSUMED_REGION] * (selection.ASSUMED_REGION in catalog.notes)
    dropped = sum((Counter(merge.dropped) for merge in merges), Counter(fields["removed"]))
    left_out = changed.drop(taken[_ROW], errors="ignore")
    notes = [*_changes(catalog, taken, left_out, merges, last), *notes]
    notes += checks.rounding_notes(catalog, taken[taken[CHANGE] == ADDED])
    return fields | {
        "rows": taken.drop(columns=[CHANGE, _ROW]),
        "removed": dict(dropped),
        "notes": (*assumed, *fields["notes"], *notes),
        "warnings": tuple(dict.fromkeys([*fields["warnings"], *warnings, *doubts, *beside])),
        "sources": tuple(sources),
        "readings": _distinct([*catalog.readings, *readings]),
        "timezone": zone and zone_name(zone),
    }


def _merges(
    catalog: "Catalog", frames: list[pd.DataFrame], until: pd.Timestamp, last: pd.Timestamp | None
) -> tuple[list[Merge], list[str]]:
    """Each frame in turn, and their warnings. Of two, the one that ends later is the newer."""
    rows, merges, warnings = catalog.rows.assign(**{CHANGE: KNOWN}), list[Merge](), list[str]()
    for new in sorted(frames, key=lambda frame: microseconds_of(frame["time"]).max()):
        readings, new.attrs = readings_of(new), {}
        if catalog.region is None:
            new = new.drop(columns=["longitude", "latitude"], errors="ignore")
        warnings += checks.require_comparable(catalog, rows, new, readings)
        merges.append(merge := merged(rows, new, partial(_eligible, catalog)))
        warnings += checks.of_merge(catalog, merge, _before(new, last), until)
        rows, until = merge.rows, max(until, merge.span[1])
    return merges, warnings


def _before(rows: pd.DataFrame, last: pd.Timestamp | None) -> pd.DataFrame:
    return rows if last is None else rows[~(rows["time"] >= last)]


def _eligible(catalog: "Catalog", rows: pd.DataFrame) -> Host:
    least = catalog.mc - (catalog.delta_m or 0.0) / 2 - MAGNITUDE_TOLERANCE
    marks = rows["magnitude"].to_numpy() >= least
    if catalog.region is not None:
        marks &= outside.distances(catalog, rows) <= catalog.filters["buffer"] + 1e-6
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
    last: pd.Timestamp | None,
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
        rows = _before(rows[~(rows["time"] < catalog.origin)], last)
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
