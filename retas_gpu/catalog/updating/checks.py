"""Newer events against all that a catalog took for granted of its own."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import quality, selection
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.completeness import NoiseLevel
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.catalog.matching import shared_ids
from retas_gpu.catalog.projection import KM_PER_DEGREE, Projection
from retas_gpu.catalog.readers.reading import Reading
from retas_gpu.catalog.rounding import grid_step, strictly_rising
from retas_gpu.catalog.sightings import Sightings, largest_of
from retas_gpu.catalog.updating.merge import Merge
from retas_gpu.catalog.usable_rows import require_depths
from retas_gpu.catalog.zone_shifts import shift_between
from retas_gpu.errors import InputError

if TYPE_CHECKING:
    from retas_gpu.catalog.catalog import Catalog

_LARGE_ABOVE_MC, _RECENT_DAYS = 2.0, 30.0
_FEWEST, _SHIFTED_MAGNITUDES, _BLAST_SHARE = 10, 0.15, 0.005
# A network may miss events below M - 3.5 a day after one of M, so those prove nothing.
_CAUTIOUS_G, _UNLIKELY = 3.5, 1e-4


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
    if catalog.region is not None:
        longitude, latitude = new["longitude"].to_numpy(), new["latitude"].to_numpy()
        if (
            not _inside(catalog, longitude, latitude).any()
            and _inside(catalog, latitude, longitude).any()
        ):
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
    return require_depths(new, max_depth, readings)


def _hours_later(known: pd.DataFrame, new: pd.DataFrame) -> float:
    hours = shared_ids(known, new)["seconds"].to_numpy() / 3600
    whole = np.round(4 * hours) / 4
    shifted = (np.abs(hours - whole) < 2 / 3600) & (np.abs(whole) >= 0.5) & (np.abs(whole) <= 14)
    if 2 * shifted.sum() > len(hours):
        return float(whole[shifted][0])
    shift = shift_between(Sightings.of(known), Sightings.of(new))
    return shift.hours if shift else 0.0


def _inside(catalog: "Catalog", longitude: Host, latitude: Host) -> Host:
    assert catalog.region is not None
    assert catalog.projection is not None
    return catalog.region.contains(catalog.projection.unwrap(longitude), latitude)


def of_merge(catalog: "Catalog", merge: Merge, new: pd.DataFrame, until: int) -> list[str]:
    """`until` is the end of what was known before, in microseconds since 1970."""
    later = new[(microseconds_of(new["time"]) >= until) & new["magnitude"].notna()]
    return [
        *_gap(catalog, merge, later, until),
        *_withdrawn(catalog, merge.withdrawn),
        *_elsewhere(catalog, later),
        *_higher_threshold(catalog, later),
        *_other_magnitudes(catalog, merge, later),
        *_no_types(catalog, new),
    ]


def _gap(catalog: "Catalog", merge: Merge, later: pd.DataFrame, until: int) -> list[str]:
    if merge.joins_on or not len(later):
        return []
    days = (microseconds_of(later["time"]).min() - until) / 86_400e6
    return quality.gap_warnings(days, catalog.t)


def _withdrawn(catalog: "Catalog", rows: pd.DataFrame) -> list[str]:
    if not (rows["magnitude"] >= _large(catalog)).any():
        return []
    return [
        f"The new events list their days in full, but not the known {largest_of(rows)}, which was "
        "taken as withdrawn. If it did happen, add its row to them."
    ]


def _large(catalog: "Catalog") -> float:
    return float(max(min(catalog.mc + _LARGE_ABOVE_MC, catalog.m.max() - 0.5), catalog.mc + 1))


def _elsewhere(catalog: "Catalog", later: pd.DataFrame) -> list[str]:
    sizable = later[later["magnitude"] >= catalog.mc]
    if catalog.region is None or len(sizable) < _FEWEST:
        return []
    if _inside(catalog, *(sizable[name].to_numpy() for name in ("longitude", "latitude"))).any():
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
    recent = catalog.t > catalog.end - _RECENT_DAYS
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


def _other_magnitudes(catalog: "Catalog", merge: Merge, later: pd.DataFrame) -> list[str]:
    shifts = merge.after["magnitude"].to_numpy() - merge.before["magnitude"].to_numpy()
    if len(shifts) >= _FEWEST and abs(shift := np.nanmedian(shifts)) >= _SHIFTED_MAGNITUDES:
        return [
            f"Of {len(shifts):,} known events, the new magnitudes differ by {shift:+.2f} as a "
            "rule. The model's rates hold only on the old scale: fit again on the new one."
        ]
    step = grid_step(later["magnitude"].to_numpy(), (0.1,)) if len(later) >= 3 * _FEWEST else None
    if step and not catalog.delta_m and not grid_step(catalog.m, (0.1,)):
        return [
            "The later magnitudes are rounded to 0.1 and the known ones are not, so more of them "
            "reach mc: fit again with delta_m=0.1 (--delta-m 0.1)."
        ]
    return []


def _no_types(catalog: "Catalog", new: pd.DataFrame) -> list[str]:
    removed = sum(n for reason, n in catalog.removed.items() if reason.startswith("of type"))
    if "event_type" in new or removed <= _BLAST_SHARE * (
        len(catalog.t) + sum(catalog.removed.values())
    ):
        return []
    return [
        f"The new events have no types, so blasts among them pass as earthquakes, where "
        f"{removed:,} earlier rows were removed by type: download a format that has them."
    ]


def beside_region(catalog: "Catalog", added: pd.DataFrame, end: int) -> tuple[float, list[str]]:
    """Large events outside the region and its buffer, whose aftershocks may fall in it.

    Returns the buffer to use, and any warning. Only a region that was assumed gets a wider one.
    """
    buffer, region = catalog.filters["buffer"], catalog.region
    large = added[added["magnitude"] >= _large(catalog)].dropna(subset="time")
    if region is None or catalog.projection is None or not len(large):
        return buffer, []
    large = large.dropna(subset=["longitude", "latitude"])
    unit = 1.0 if catalog.projection.units == "km" else KM_PER_DEGREE
    places = large["longitude"].to_numpy(), large["latitude"].to_numpy()
    in_km = Projection.centred_on(region, "km")
    km = in_km.project(region).distance(*in_km.to_plane(*places))
    away = catalog.projection.project(region).distance(*catalog.projection.to_plane(*places))
    # Two of Wells and Coppersmith's rupture lengths.
    reach = 10 + 2 * 10 ** (-2.44 + 0.59 * large["magnitude"].to_numpy())
    ages = (end - microseconds_of(large["time"])) / 86_400e6
    near = ~_inside(catalog, *places) & (away > buffer) & (km <= reach) & (ages > 0)
    near &= (large["time"] >= catalog.origin).to_numpy()
    if selection.ASSUMED_REGION in catalog.notes and near.any():
        buffer = float(np.max((away + reach / unit)[near]))
        return buffer, [
            f"The {largest_of(large[near])} lies just outside the region, which was only assumed "
            f"from the earlier events ({region}). It and its neighbours now trigger, but only "
            "events inside are scored and forecast: fit again with a region that holds it."
        ]
    if (near := near & (ages <= _RECENT_DAYS)).any():
        return buffer, [
            f"The recent {largest_of(large[near])} lies just outside the region and was left out, "
            "though its aftershocks may fall inside: fit again with a buffer (--buffer), or with "
            "a region that holds it."
        ]
    return buffer, []
