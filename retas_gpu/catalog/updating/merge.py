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
# New rows list a stretch in full if they have about as many events there as were known.
_FEWEST, _AROUND, _SHARE_AROUND, _SHARE_OVERALL = 5, 10, 0.6, 0.9


@dataclass(frozen=True)
class Merge:
    rows: pd.DataFrame
    # The two versions of each event that both lists have, and the rows that only the new one has.
    before: pd.DataFrame
    after: pd.DataFrame
    added: pd.DataFrame
    # Known events of a stretch that the new rows list in full, without them.
    withdrawn: pd.DataFrame
    # Whether they list all of their span so, and whether they repeat the last known events.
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
    own = before[before.columns.difference([*new.columns, CHANGE, "version"])]
    new = new.assign(**{CHANGE: change}).join(own.set_axis(after.index))

    counted, restated = eligible(known), np.isin(np.arange(len(known)), i)
    stamps = microseconds_of(known["time"])
    order = np.flatnonzero(counted)[np.argsort(stamps[counted], kind="stable")]
    listed = new[usable & eligible(new) & new["time"].notna()]
    in_full, covered = _coverage(stamps[order], new["time"], listed["time"])
    withdrawn = np.zeros(len(known), dtype=bool)
    withdrawn[order] = covered
    withdrawn &= ~restated & _within_reach(known, new)
    kept = known[~(restated | withdrawn)]
    rows = pd.concat([kept, new], ignore_index=True) if len(kept) else new
    joins_on = restated[order[-3:]].all() or bool(covered[-1:].any())
    return Merge(
        rows, before, after, new[change == ADDED], known[withdrawn], in_full, joins_on, dropped
    )


def _latest(new: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    older = versions.superseded(new)
    new = new[~older].drop(columns="version" if older.any() else [], errors="ignore")
    repeated = new.duplicated([name for name in versions.VALUES if name in new])
    dropped = {versions.SUPERSEDED: int(older.sum()), versions.REPEATED: int(repeated.sum())}
    return new[~repeated].reset_index(drop=True), dropped


def _coverage(known: Host, span: pd.Series, listed: pd.Series) -> tuple[bool, Host]:
    """Whether the new rows list all of their span in full, and around which known times they do."""
    (first, last), new = microseconds_of([span.min(), span.max()]), np.sort(microseconds_of(listed))
    within = (known >= first) & (known <= last)
    t = known[within]

    def new_from(low: Host, high: Host) -> Host:
        return np.asarray(np.searchsorted(new, high, "right") - np.searchsorted(new, low))

    if len(t) < _FEWEST:
        return False, within & False
    if new_from(first, t[-1]) >= max(_SHARE_OVERALL * len(t), _FEWEST):
        return True, within
    k = np.arange(len(t))
    low, high = np.maximum(k - _AROUND, 0), np.minimum(k + _AROUND, len(t) - 1)
    earlier, later = new_from(t[low], t), new_from(t, t[high])
    both_sides = (earlier >= _SHARE_AROUND * (k - low)) & (later >= _SHARE_AROUND * (high - k))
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
