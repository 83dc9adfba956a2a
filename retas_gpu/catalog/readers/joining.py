"""The events of several files as one frame."""

from itertools import combinations

import numpy as np
import pandas as pd

from retas_gpu.catalog import versions, zone_shifts
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.matching import pairs
from retas_gpu.catalog.readers import headers
from retas_gpu.catalog.readers.reading import attach, readings_of
from retas_gpu.errors import warn

# With so few pairs that none need be a plain repeat, only a close one is taken for a revision.
_FEW, _CLOSE = 3, 0.3


def joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """In time order, and with the `attrs` of them all."""
    attrs = {
        name: [value for frame in frames for value in frame.attrs.get(name, ())]
        for name in ("sources", "skipped_rows")
    }
    readings = [reading for frame in frames for reading in readings_of(frame)]
    for message in zone_shifts.between_files(frames, [reading.name for reading in readings]):
        warn(message)
    for frame in frames:
        frame.attrs = {}
    events = in_time_order(_with_versions(frames))
    events.attrs["sources"] = list(dict.fromkeys(attrs["sources"]))
    if any("skip_bad_rows" in reading.options for reading in readings):
        events.attrs["skipped_rows"] = attrs["skipped_rows"]
    attach(events, readings)
    return events


def in_time_order(events: pd.DataFrame) -> pd.DataFrame:
    events = events.fillna(dict.fromkeys(events.columns.intersection(headers.TEXT_ROLES), ""))
    keys = [events[name] for name in ("depth", "latitude", "longitude") if name in events]
    order = np.lexsort([*keys, -events["magnitude"], microseconds_of(events["time"])])
    return events.take(order).reset_index(drop=True)


def _with_versions(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """What the rows' order and the columns about versions say, put where it outlasts sorting."""
    rows = pd.concat(frames, ignore_index=True)
    if "status" in rows and (deleted := rows["status"].isin(["deleted", "Deleted"])).any():
        rows.loc[deleted, "event_type"] = "not existing"
    older, offsets = versions.superseded(rows), np.cumsum([0, *map(len, frames)])
    spans = [(frame["time"].min(), frame["time"].max()) for frame in frames]
    for pair in combinations(range(len(frames)), 2):
        # Of two downloads, the one that ends later is the newer.
        old, new = pair[::-1] if spans[pair[0]][1] > spans[pair[1]][1] else pair
        if spans[new][0] <= spans[old][1] + pd.Timedelta(seconds=2):
            older[offsets[old] + _revised_without_ids(frames[old], frames[new])] = True
    rows = rows.drop(columns=list(headers.VERSION_ROLES), errors="ignore")
    return rows.assign(**{versions.MARK: older}) if older.any() else rows


def _revised_without_ids(old: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """Two downloads of one catalog repeat most of what they share; two agencies' lists do not."""
    if all((versions.ids_of(frame) != "").any() for frame in (old, new)):
        return np.empty(0, dtype=int)
    i, j = pairs(old, new)
    if len(i) < _FEW:
        i, j = pairs(old, new, _CLOSE)
    changed = versions.differ(old.iloc[i], new.iloc[j])
    return np.asarray(i[changed & (len(i) < _FEW or changed.mean() <= 0.5)])
