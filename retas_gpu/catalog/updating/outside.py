"""New events outside a catalog's region, whose aftershocks may fall in it."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.projection import KM_PER_DEGREE, Projection
from retas_gpu.catalog.selection import ASSUMED_REGION
from retas_gpu.catalog.sightings import largest_of
from retas_gpu.catalog.updating.merge import CHANGE, KNOWN

if TYPE_CHECKING:
    from retas_gpu.catalog.catalog import Catalog

RECENT_DAYS = 30.0
_LARGE_ABOVE_MC, _FEWEST = 2.0, 10


def large_from(catalog: "Catalog") -> float:
    return float(max(min(catalog.mc + _LARGE_ABOVE_MC, catalog.m.max() - 0.5), catalog.mc + 1))


def inside(catalog: "Catalog", rows: pd.DataFrame) -> Host:
    assert catalog.region is not None
    assert catalog.projection is not None
    longitude, latitude = rows["longitude"].to_numpy(), rows["latitude"].to_numpy()
    return catalog.region.contains(catalog.projection.unwrap(longitude), latitude)


def distances(catalog: "Catalog", rows: pd.DataFrame, units: str | None = None) -> Host:
    """From the region, by default in the catalog's units; NaN without a place."""
    assert catalog.region is not None
    assert catalog.projection is not None
    on = Projection.centred_on(catalog.region, units or catalog.projection.units)
    x, y = on.to_plane(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
    found, located = np.full(len(rows), np.nan), np.isfinite(x + y)
    found[located] = on.project(catalog.region).distance(x[located], y[located])
    return found


def allowed_for(
    catalog: "Catalog", rows: pd.DataFrame, end: pd.Timestamp
) -> tuple[float, list[str]]:
    """The buffer to use, and any warning. Only a region that was assumed gets a wider one."""
    buffer = catalog.filters["buffer"]
    if catalog.region is None or catalog.projection is None:
        return buffer, []
    rows = rows[
        rows["time"].between(catalog.origin, end, "left") & (rows["magnitude"] >= catalog.mc)
    ]
    new = rows[rows[CHANGE] != KNOWN]
    lost = new[~inside(catalog, new) & (distances(catalog, new) > buffer)]
    large = lost[lost["magnitude"] >= large_from(catalog)]
    # Two of Wells and Coppersmith's rupture lengths.
    reach, km = 10 + 2 * 10 ** (-2.44 + 0.59 * large["magnitude"]), distances(catalog, large, "km")
    near = large[km <= reach]
    if ASSUMED_REGION not in catalog.notes:
        return buffer, _beside_given(catalog, rows, near, end)
    assumed = f"the region, which was only assumed from the earlier events ({catalog.region})"
    if len(near):
        unit = 1.0 if catalog.projection.units == "km" else KM_PER_DEGREE
        return float((distances(catalog, near) + reach[near.index] / unit).max()), [
            f"The {largest_of(near)} lies just outside {assumed}. It and its neighbours now "
            "trigger, but only events inside are scored and forecast: fit again with a region "
            "that holds it."
        ]
    width = math.sqrt(catalog.projection.project(catalog.region).area)
    around = lost[distances(catalog, lost) <= width]
    if (around["magnitude"] > catalog.m.max()).any() or len(around) > max(_FEWEST, len(new) / 2):
        return buffer, [
            f"{len(around):,} new event(s), up to the {largest_of(around)}, lie around {assumed}, "
            "and were left out: fit again with a region of your own."
        ]
    return buffer, []


def _beside_given(
    catalog: "Catalog", rows: pd.DataFrame, near: pd.DataFrame, end: pd.Timestamp
) -> list[str]:
    """An old event, or one beside a larger sequence inside, hardly bears on a forecast."""
    since = end - pd.Timedelta(days=RECENT_DAYS)
    recent = rows[rows["time"] >= since]
    largest = recent["magnitude"][inside(catalog, recent)].max()
    if not len(near := near[(near["time"] >= since) & ~(near["magnitude"] < largest)]):
        return []
    return [
        f"The recent {largest_of(near)} lies just outside the region and was left out, though its "
        "aftershocks may fall inside: fit again with a buffer (--buffer), or with a region that "
        "holds it."
    ]
