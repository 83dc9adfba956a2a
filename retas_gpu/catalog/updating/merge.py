"""The known rows and newer ones, with each event once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import event_types, versions
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.matching import pairs

CHANGE = "change of the update"
"""The column that says what became of each row."""
KNOWN, ADDED, REVISED = range(3)
# New rows list a stretch in full if they repeat nearly all of its known events.
_FEWEST, _AROUND, _MOST, _NEARLY_ALL = 5, 10, 0.8, 0.9


@dataclass(frozen=True)
class Merge:
    rows: pd.DataFrame
    # The two versions of each event that both lists have, and the eligible ones that only the new
    # has.
    before: pd.DataFrame
    after: pd.DataFrame
    added: pd.DataFrame
    # The known events that the new rows do not list.
    unlisted: pd.DataFrame
    # Known events of a stretch that the new rows list in full, without them.
    withdrawn: pd.DataFrame
    # Their first and last times, whether they list all between in full, and whether they repeat
    # the last known events.
    span: tuple[pd.Timestamp, pd.Timestamp]
    in_full: bool
    joins_on: bool
    # How many rows were repeats, or older versions of others.
    dropped: dict[str, int]


def merged(
    known: pd.DataFrame, new: pd.DataFrame, eligible: Callable[[pd.DataFrame], Host]
) -> Merge:
    """`eligible` marks the rows that the selection could take."""
    new, dropped = _latest(new)
    # A row that lacks a value replaces nothing, unless it says that there was no earthquake.
    usable = new.filter(["time", "longitude", "latitude", "magnitude"]).notna().all(axis=1)
    if "event_type" in new:
        usable |= ~event_types.wanted(event_types.normalised(new["event_type"]), None)
    i, j = pairs(known, new[usable])
    j = np.flatnonzero(usable)[j]
    before, after = known.iloc[i], new.iloc[j]
    change = np.full(len(new), ADDED)
    change[j] = np.where(versions.differ(before, after), REVISED, before[CHANGE])
    own = before[before.columns.difference([*new.columns, CHANGE, versions.MARK])]
    new = new.assign(**{CHANGE: change}).join(own.set_axis(after.index))

    counted, restated = eligible(known), np.isin(np.arange(len(known)), i)
    stamps = microseconds_of(known["time"])
    order = np.flatnonzero(counted)[np.argsort(stamps[counted], kind="stable")]
    listed = microseconds_of(new["time"][usable & eligible(new)].dropna())
    span = new["time"].min(), new["time"].max()
    in_full, covered = _coverage(
        stamps[order], restated[order], microseconds_of(list(span)), listed
    )
    withdrawn = np.zeros(len(known), dtype=bool)
    withdrawn[order] = covered
    withdrawn &= ~restated & _within_reach(known, new[new["time"] <= known["time"].max()])
    kept = known[~(restated | withdrawn)]
    rows = pd.concat([kept, new], ignore_index=True) if len(kept) else new
    joins_on = bool(restated[order[-3:]].all() or covered[-1:].any())
    return Merge(
        rows,
        before,
        after,
        new[(change == ADDED) & eligible(new)],
        kept,
        known[withdrawn],
        span,
        in_full,
        joins_on,
        dropped,
    )


def _latest(new: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    older = versions.superseded(new)
    new = new[~older].drop(columns=versions.MARK, errors="ignore")
    repeated = new.duplicated([name for name in versions.VALUES if name in new])
    dropped = {versions.SUPERSEDED: int(older.sum()), versions.REPEATED: int(repeated.sum())}
    return new[~repeated].reset_index(drop=True), dropped


def _coverage(known: Host, restated: Host, span: Host, listed: Host) -> tuple[bool, Host]:
    """Whether the new rows list all of their span in full, and around which known events they do.

    `known`, `span` and `listed` are times: of the known events, of the first and last new rows, and
    of those that the selection could take.
    """
    within = (known >= span[0]) & (known <= span[1])
    again, size = restated[within], int(within.sum())
    if size < _FEWEST:
        return False, within & False
    as_many = (listed <= known[within][-1]).sum() / size
    # Another agency's list has as many events, but repeats only the larger ones.
    another = again.mean() >= 0.5 and as_many >= _NEARLY_ALL
    unrelated = within.mean() >= _MOST and as_many >= 0.5 > 5 * again.mean()
    if again.mean() >= _NEARLY_ALL or another or unrelated:
        return True, within
    k, total = np.arange(size), np.append(0, np.cumsum(again))
    low, high = np.maximum(k - _AROUND, 0), np.minimum(k + _AROUND, size - 1)
    earlier, later = total[k] - total[low], total[high + 1] - total[k + 1]
    both_sides = (earlier >= _MOST * (k - low)) & (later >= _MOST * (high - k))
    within[within.copy()] = both_sides & (earlier + later >= _FEWEST)
    return False, within


def _within_reach(known: pd.DataFrame, new: pd.DataFrame) -> Host:
    """A download of a smaller box, or of larger or shallower events, says nothing of the others."""
    reach = known["magnitude"].to_numpy() >= new["magnitude"].min() - 0.1
    for name in known.columns.intersection(["longitude", "latitude", "depth"]):
        own, theirs = known[name], new[name]
        if name == "longitude":
            own, theirs = ((side - own.iloc[0] + 180) % 360 for side in (own, theirs))
        margin = 0.05 * (theirs.max() - theirs.min())
        reach &= ~((own < theirs.min() - margin) | (own > theirs.max() + margin)).to_numpy()
    return np.asarray(reach)
