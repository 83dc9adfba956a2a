"""Rows that are versions of one event, by their id."""

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.clock import microseconds_of

VALUES = ("time", "longitude", "latitude", "depth", "magnitude", "event_type")
MARK = "superseded"
"""The column that says so where sorting has lost the order of the rows."""
SUPERSEDED, REPEATED = "older versions of revised events", "repeated rows"
_CLOSE_SECONDS, _FURTHEST_SECONDS = 10.0, 30 * 3600.0
_FEW, _LONG_ID = 3, 7


def ids_of(rows: pd.DataFrame) -> pd.Series:
    """As text, whichever type a frame gave them; blank where there is none."""
    if "event_id" not in rows:
        return pd.Series("", rows.index, dtype=object)
    ids = rows["event_id"].astype(object)
    return ids.where(ids.notna(), "").astype(str).str.strip().str.removesuffix(".0")


def bare_ids_of(rows: pd.DataFrame) -> pd.Series:
    """QuakeML puts an address before each id."""
    return ids_of(rows).str.replace(r"(?i).*(eventid=|/)|&.*", "", regex=True)


def are_one_event(ids: pd.Series, seconds: Host) -> Host:
    """Of pairs of rows that share an id and lie so many seconds apart.

    An "id" may also be a row number or a cluster's name, and then most pairs are far apart.
    """
    telling = len(ids) < _FEW and (ids.str.len() >= _LONG_ID).all()
    trusted = telling or 2 * (np.abs(seconds) <= _CLOSE_SECONDS).sum() > len(ids)
    return np.asarray(trusted & (np.abs(seconds) <= _FURTHEST_SECONDS))


def differ(first: pd.DataFrame, second: pd.DataFrame) -> Host:
    """Row by row, in any of the values that both have."""
    found = np.zeros(len(first), dtype=bool)
    for name in (name for name in VALUES if name in first and name in second):
        a, b = (rows[name].reset_index(drop=True) for rows in (first, second))
        found |= ((a != b) & (a.notna() | b.notna())).to_numpy(dtype=bool, na_value=True)
    return found


def superseded(rows: pd.DataFrame) -> Host:
    """Marks the rows that a newer one with other values replaces."""
    marks = np.array(rows[MARK].isin([True]) if MARK in rows else np.zeros(len(rows)), dtype=bool)
    at = np.flatnonzero(~marks)
    if len(listed := _listed_again(rows := rows.iloc[at])):
        newest = listed.groupby("event")["row"].transform("last").to_numpy()
        marks[at[listed["row"]]] = differ(rows.iloc[listed["row"]], rows.iloc[newest])
    return marks


def _listed_again(rows: pd.DataFrame) -> pd.DataFrame:
    """The position and the event of each row whose id comes more than once, the oldest first."""
    if "event_id" not in rows or not rows["event_id"].astype(str).duplicated().any():
        return pd.DataFrame()
    ids = ids_of(rows)
    at = np.flatnonzero(ids.duplicated(keep=False) & (ids != "") & rows["time"].notna())
    if not at.size:
        return pd.DataFrame()
    again = rows.iloc[at]
    listed = pd.DataFrame({"row": at, "id": ids.to_numpy()[at], "age": _ages(again)})
    listed = listed.assign(us=microseconds_of(again["time"])).sort_values(["id", "us"])
    follows = listed["id"].duplicated().to_numpy(copy=True)
    seconds = np.diff(listed["us"], prepend=0)[follows] / 1e6
    follows[follows.copy()] = are_one_event(listed["id"][follows], seconds)
    return listed.assign(event=np.cumsum(~follows)).sort_values(["age", "row"])


def _ages(rows: pd.DataFrame) -> Host:
    """Higher for newer rows. With nothing to tell by, later rows are newer."""
    if "updated" in rows:
        stamps = pd.to_datetime(rows["updated"], "coerce", utc=True, format="ISO8601")
        if stamps.notna().all():
            return microseconds_of(stamps)
    return np.zeros(len(rows))
