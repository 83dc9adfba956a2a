"""Newer events against all that a catalog took for granted of its own."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from retas_gpu.catalog import quality
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.completeness import NoiseLevel
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.catalog.matching import shared_ids
from retas_gpu.catalog.readers.reading import Reading
from retas_gpu.catalog.rounding import grid_step, strictly_rising
from retas_gpu.catalog.sightings import Sightings, largest_of
from retas_gpu.catalog.updating.merge import Merge
from retas_gpu.catalog.updating.outside import RECENT_DAYS, inside, large_from
from retas_gpu.catalog.usable_rows import require_depths
from retas_gpu.catalog.zone_shifts import shift_between
from retas_gpu.errors import InputError

if TYPE_CHECKING:
    from retas_gpu.catalog.catalog import Catalog

_FEWEST, _SHIFTED_MAGNITUDES, _BLAST_SHARE, _ROUTINE_SHARE = 10, 0.15, 0.005, 0.05
# A network may miss events below M - 3.5 a day after one of M, so those prove nothing.
_CAUTIOUS_G, _UNLIKELY = 3.5, 1e-4
# Seconds, km and difference in magnitude.
_SECOND_LOOK = 120.0, 100.0, 0.5


def require_comparable(
    catalog: "Catalog", known: pd.DataFrame, new: pd.DataFrame, readings: tuple[Reading, ...]
) -> list[str]:
    """Refuse new rows that cannot be joined to the known ones. Returns any warning."""
    if new["time"].isna().all() or (new["magnitude"].isna().all() and "event_type" not in new):
        raise InputError("None of the new rows has a time and a magnitude: check their columns.")
    if catalog.region is not None and "longitude" not in new:
        raise InputError(
            "The new events have no longitude and latitude, so there is no telling which are in "
            "the region: name those columns with --columns (columns= of read_catalog)."
        )
    if catalog.region is not None and len(new) > 2 and not inside(catalog, new).any():
        swapped = new.rename(columns={"longitude": "latitude", "latitude": "longitude"})
        if inside(catalog, swapped).mean() > 0.5:
            raise InputError(
                "None of the new events is in the region, and their latitude and longitude look "
                "swapped: exchange the two columns."
            )
    if hours := _hours_later(known, new):
        raise InputError(
            f"The new events include known ones, but {abs(hours):g} hours "
            f"{'later' if hours > 0 else 'earlier'}, so one of the two was read in the wrong time "
            "zone: give the right --timezone (timezone= of read_catalog), or fit again with it."
        )
    if (max_depth := catalog.filters.get("max_depth")) is None:
        return []
    # The depths of a few events may well all be unknown, tiny or above sea level.
    few = len(new) < _FEWEST and all("depth" in reading.columns for reading in readings)
    if few and "depth" in new and new["depth"].isna().all():
        return []
    return require_depths(new, max_depth, readings) * (not few)


def _hours_later(known: pd.DataFrame, new: pd.DataFrame) -> float:
    hours = shared_ids(known, new)["seconds"].to_numpy() / 3600
    whole = np.round(4 * hours) / 4
    shifted = (np.abs(hours - whole) < 2 / 3600) & (np.abs(whole) >= 0.5) & (np.abs(whole) <= 14)
    if 2 * shifted.sum() > len(hours):
        return float(whole[shifted][0])
    shift = shift_between(Sightings.of(known), Sightings.of(new))
    return shift.hours if shift else 0.0


def of_merge(catalog: "Catalog", merge: Merge, new: pd.DataFrame, until: pd.Timestamp) -> list[str]:
    """`until` is the end of what was known before."""
    later = new[(new["time"] >= until) & new["magnitude"].notna()]
    return [
        *_gap(catalog, merge, later, until),
        *_withdrawn(catalog, merge),
        *_doubled(catalog, merge),
        *_moved_far(catalog, merge),
        *_elsewhere(catalog, later),
        *_higher_threshold(catalog, later),
        *_other_magnitudes(merge),
        *_no_types(catalog, new),
    ]


def _gap(catalog: "Catalog", merge: Merge, later: pd.DataFrame, until: pd.Timestamp) -> list[str]:
    if merge.joins_on or not len(later):
        return []
    days = (later["time"].min() - until) / pd.Timedelta(days=1)
    return quality.gap_warnings(days, catalog.t)


def _withdrawn(catalog: "Catalog", merge: Merge) -> list[str]:
    rows = merge.withdrawn
    many = len(rows) > max(_FEWEST, _ROUTINE_SHARE * len(merge.before))
    if not (many or (rows["magnitude"] >= large_from(catalog)).any()):
        return []
    return [
        f"The new events list their days in full, but not the known {largest_of(rows)} and "
        f"{len(rows) - 1:,} smaller one(s), which were taken as withdrawn. If they did happen, add "
        "their rows."
    ]


def _doubled(catalog: "Catalog", merge: Merge) -> list[str]:
    known = catalog.rows["time"]
    added = merge.added["time"][merge.added["time"].between(known.min(), known.max())]
    if merge.in_full or len(added) < max(2 * _FEWEST, len(merge.before)):
        return []
    if len(added) < (there := known.between(added.min(), added.max()).sum()) / 2:
        return []
    return [
        f"{len(added):,} new events fall among {there:,} known ones, and repeat few of them. Both "
        "were kept: if the new ones are to replace them, select with Catalog.from_frame."
    ]


def _moved_far(catalog: "Catalog", merge: Merge) -> list[str]:
    """A revision past what nearness allows looks like a second large event."""
    old, new = (
        rows[rows["magnitude"] >= large_from(catalog)] for rows in (merge.unlisted, merge.added)
    )
    a, b = Sightings.of(old), Sightings.of(new)
    if not len(a.m) or not len(b.m):
        return []
    seconds, km, difference = _SECOND_LOOK
    j = np.arange(len(b.m))
    i = np.searchsorted((a.seconds[1:] + a.seconds[:-1]) / 2, b.seconds)
    near = (np.abs(a.seconds[i] - b.seconds) <= seconds) & (a.km_to(b, i, j) <= km)
    if not (near := near & (np.abs(a.m[i] - b.m) <= difference)).any():
        return []
    return [
        f"The new {largest_of(new.iloc[b.rows[near]])} may be a revision of the known "
        f"{largest_of(old.iloc[a.rows[i[near]]])}. Both were kept: if they are one, give the known "
        'row again with the type "not existing".'
    ]


def _elsewhere(catalog: "Catalog", later: pd.DataFrame) -> list[str]:
    sizable = later[later["magnitude"] >= catalog.mc]
    if catalog.region is None or len(sizable) < _FEWEST:
        return []
    if inside(catalog, sizable).any():
        return []
    # A download of a wider area has as many events outside in any quiet spell.
    days = (sizable["time"].max() - sizable["time"].min()) / pd.Timedelta(days=1)
    if days <= np.quantile(np.diff(catalog.t, prepend=0.0), 0.99):
        return []
    return [
        f"None of the {len(sizable):,} later events is in the region ({catalog.region}), which is "
        "taken as quiet since: check that the download covers it."
    ]


def _higher_threshold(catalog: "Catalog", later: pd.DataFrame) -> list[str]:
    """The chance that no new event lies between mc and the smallest of them."""
    if len(later) < 2:
        return []
    events = Sightings.of(later)
    origin = microseconds_of([catalog.origin])[0] / 1e6
    t = np.maximum((events.seconds - origin) / 86_400, catalog.end)
    recent = catalog.t > catalog.end - RECENT_DAYS
    times = strictly_rising(np.append(catalog.t[recent], t))
    noise = NoiseLevel(times, np.append(catalog.m[recent], events.m)).at(times[-len(t) :])
    floors = np.maximum(catalog.long_term_mc(t), noise - _CAUTIOUS_G)
    least = float(events.m.min())
    empty = np.maximum(least - (catalog.delta_m or 0.1) / 2 - floors, 0.0).sum()
    if LN10 * empty < -math.log(_UNLIKELY):
        return []
    return [
        f"The later events start at M {least:g}, but the model needs all from mc = "
        f"{catalog.mc:g}. Its forecasts are then too low: download the smaller ones too."
    ]


def _other_magnitudes(merge: Merge) -> list[str]:
    shifts = merge.after["magnitude"].to_numpy() - merge.before["magnitude"].to_numpy()
    if len(shifts) >= _FEWEST and abs(shift := np.nanmedian(shifts)) >= _SHIFTED_MAGNITUDES:
        return [
            f"Of {len(shifts):,} known events, the new magnitudes differ by {shift:+.2f} as a "
            "rule. The model's rates hold only on the old scale: fit again on the new one."
        ]
    return []


def rounding_notes(catalog: "Catalog", added: pd.DataFrame) -> list[str]:
    """Only a note, as agencies often round their first magnitudes."""
    rounded = len(added) >= 3 * _FEWEST and grid_step(added["magnitude"].to_numpy(), (0.1,))
    if not rounded or np.isclose(catalog.m, catalog.m.round(1)).mean() > 0.5:
        return []
    return ["update: the new magnitudes are rounded to 0.1, so up to 12% more of them reach mc"]


def _no_types(catalog: "Catalog", new: pd.DataFrame) -> list[str]:
    removed = sum(n for reason, n in catalog.removed.items() if reason.startswith("of type"))
    read = len(catalog.t) + sum(catalog.removed.values())
    if "event_type" in new or removed <= _BLAST_SHARE * read:
        return []
    return [
        f"The new events have no types, so blasts among them pass as earthquakes, where "
        f"{removed:,} earlier rows were removed by type: download a format that has them."
    ]
