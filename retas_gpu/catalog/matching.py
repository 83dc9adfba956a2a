"""Which rows of two lists are the same events: by id, and the rest by nearness."""

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.sightings import Sightings
from retas_gpu.catalog.versions import are_one_event, ids_of

# How far a revision may move an event of each size. The three shares must add up to under 1.
_SIZES, _SECONDS, _KM, _MAGNITUDE = (2.0, 3.0, 5.0, 6.0), (2, 4, 12, 20), (30, 50, 100, 150), 2.5
# Less is allowed to rows whose ids differ, and where times are too coarse to tell events apart.
_UNDER_OTHER_IDS, _ON_A_COARSE_CLOCK, _COARSE_SECONDS = 0.5, 0.15, 60.0
_NEIGHBOURS = 64


def pairs(known: pd.DataFrame, new: pd.DataFrame, allowed: float = 1.0) -> tuple[Host, Host]:
    """The positions in each. No row is in two pairs."""
    i, j = by_id(known, new)
    rest = np.delete(np.arange(len(known)), i), np.delete(np.arange(len(new)), j)
    k, n = _by_nearness(
        known.iloc[rest[0]], new.iloc[rest[1]], allowed * _UNDER_OTHER_IDS if len(i) else allowed
    )
    return np.append(i, rest[0][k]), np.append(j, rest[1][n])


def shared_ids(known: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Each `id` that both have once: its `row` and `row_new`, and the `seconds` between them."""
    sides, named = [], "event_id" in known and "event_id" in new
    for rows in (known, new) if named else (known[:0], new[:0]):
        side = pd.DataFrame({"id": ids_of(rows).to_numpy(), "us": microseconds_of(rows["time"])})
        usable = (side["id"] != "") & rows["time"].notna().to_numpy()
        sides.append(
            side.rename_axis("row").reset_index()[usable].drop_duplicates("id", keep=False)
        )
    both = sides[0].merge(sides[1], on="id", suffixes=("", "_new"))
    return both.assign(seconds=(both["us_new"] - both["us"]) / 1e6)


def by_id(known: pd.DataFrame, new: pd.DataFrame) -> tuple[Host, Host]:
    both = shared_ids(known, new)
    both = both[are_one_event(both["id"], both["seconds"].to_numpy())] if len(both) else both
    return both["row"].to_numpy(), both["row_new"].to_numpy()


def _by_nearness(known: pd.DataFrame, new: pd.DataFrame, allowed: float) -> tuple[Host, Host]:
    a, b = Sightings.of(known), Sightings.of(new)
    # One list may have lost the other's seconds. A few times can look coarse by chance.
    tick = max(side.tick if len(side.m) > 2 else min(side.tick, 1.0) for side in (a, b))
    allowed = (
        min(allowed, _ON_A_COARSE_CLOCK)
        if min(a.tick, b.tick, tick) >= _COARSE_SECONDS
        else allowed
    )
    slack = min(tick, _COARSE_SECONDS)
    reach = _SECONDS[-1] + slack
    low, high = (np.searchsorted(b.seconds, a.seconds + side * reach) for side in (-1, 1))
    # Among hundreds of events of one date, those of the same rank in size are nearest.
    rank = np.arange(len(a.m)) - np.searchsorted(a.seconds, a.seconds)
    low = np.maximum(
        low, np.minimum(np.searchsorted(b.seconds, a.seconds) + rank, high) - _NEIGHBOURS
    )
    counts = np.minimum(high - low, 2 * _NEIGHBOURS)
    i = np.repeat(np.arange(len(a.m)), counts)
    j = np.repeat(low - np.cumsum(counts) + counts, counts) + np.arange(len(i))
    size, apart = np.maximum(a.m[i], b.m[j]), np.abs(a.seconds[i] - b.seconds[j])
    cost = (
        np.maximum(apart - slack, apart / 100) / np.interp(size, _SIZES, _SECONDS)
        + a.km_to(b, i, j) / np.interp(size, _SIZES, _KM)
        + np.abs(a.m[i] - b.m[j]) / _MAGNITUDE
    )
    order = np.argsort(cost, kind="stable")[: (cost <= allowed).sum()]
    chosen: dict[int, int] = {}
    taken = set()
    for own, other in zip(i[order].tolist(), j[order].tolist(), strict=True):
        if own not in chosen and other not in taken:
            chosen[own] = other
            taken.add(other)
    return a.rows[list(chosen)], b.rows[list(chosen.values())]
