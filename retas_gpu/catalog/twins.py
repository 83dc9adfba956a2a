"""Pairs that look like one earthquake listed twice.

A dense sequence has real pairs seconds apart, so they are suspect only if there are far more of
them than of like pairs a little further apart in time.
"""

import numpy as np
import pandas as pd
from scipy import special

from retas_gpu.arrays import Host
from retas_gpu.catalog.projection import KM_PER_DEGREE, wrap_longitude
from retas_gpu.catalog.rounding import SECONDS_PER_DAY

# Seconds, km and difference in magnitude. One agency seldom lists an event twice, but often lists
# two in quick succession.
_TWO_AGENCIES = (10.0, 100.0, 0.7)
_NO_AGENCY = (5.0, 50.0, 0.7)
_ONE_AGENCY = (1.0, 50.0, 0.7)
_NEAR_COPIES = (0.5, 10.0, 0.2)
_LARGE_COPIES, _LARGE = (3.0, 30.0, 1.0), 5.5
# Like pairs are counted out to these multiples of the seconds. Omori's decay may make up to
# `_DECAY` times as many close ones.
_FURTHER, _DECAY, _LEVEL = (4.0, 30.0), 3.0, 0.01
_NEIGHBOURS = 12


def twin_warnings(rows: pd.DataFrame, t: Host) -> list[str]:
    if "longitude" not in rows:
        return []
    lon, lat, m = (rows[name].to_numpy() for name in ("longitude", "latitude", "magnitude"))
    agency = pd.factorize(rows["agency"])[0] if "agency" in rows else np.zeros(len(rows), dtype=int)
    furthest = _TWO_AGENCIES[0] * _FURTHER[-1] / SECONDS_PER_DAY
    earlier = [np.flatnonzero(t[lag:] - t[:-lag] <= furthest) for lag in range(1, _NEIGHBOURS + 1)]
    i, j = np.concatenate(earlier), np.concatenate([k + lag for lag, k in enumerate(earlier, 1)])
    seconds, size = (t[j] - t[i]) * SECONDS_PER_DAY, np.abs(m[j] - m[i])
    east = wrap_longitude(lon[j] - lon[i]) * np.cos(np.radians(lat[i]))
    km = KM_PER_DEGREE * np.hypot(east, lat[j] - lat[i])

    suspects = np.zeros(len(i), dtype=bool)
    for (within, reach, difference), eligible in (
        (_TWO_AGENCIES, agency[i] != agency[j]),
        (_ONE_AGENCY if "agency" in rows else _NO_AGENCY, True),
        (_NEAR_COPIES, True),
    ):
        alike = eligible & (km <= reach) & (size <= difference)
        close = alike & (seconds <= within)
        usual = max((alike & ~close & (seconds <= within * f)).sum() / (f - 1) for f in _FURTHER)
        if close.any() and special.pdtrc(close.sum() - 1, _DECAY * usual) < _LEVEL:
            suspects |= close
    # No sequence has two large events within moments.
    within, reach, difference = _LARGE_COPIES
    suspects |= (
        (seconds <= within)
        & (km <= reach)
        & (size <= difference)
        & (np.maximum(m[i], m[j]) >= _LARGE)
    )
    twins = np.unique(j[suspects])
    if not twins.size:
        return []
    first = rows["time"].iloc[twins[0]].isoformat()[:19]
    return [
        f"{twins.size:,} event(s) follow one of similar size by seconds and some kilometres "
        f"(first at {first}), and may be the same earthquake listed twice. They were kept: "
        "remove true duplicates, which bias c and K."
    ]
