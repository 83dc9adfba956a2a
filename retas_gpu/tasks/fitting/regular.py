"""Starts with regular main-shocks, for one aftershock sequence.

Few of a sequence's events are main-shocks, so some evenly spaced ones can play that part. The
likelihood then has a peak at each spacing that fits, and a climb finds only the nearest.
"""

import math
from collections.abc import Collection

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting.search import Search

# Values that give gaps an ever smaller spread.
_REGULAR = {"shape": (4.0, 15.0, 50.0), "aperiodicity": (0.4, 0.15, 0.05)}
_SPACINGS, _PEAKS, _TELLING_SPREAD = 100, 3, 0.55
# With such shares of main-shocks the peaks merge, and the aftershocks' law must give way too.
_SHARES = (0.04, 0.1, 0.25)


def starts(search: Search, best: Model) -> list[Model]:
    """With the aftershocks of the `best` model so far, whose sums all trials share."""
    catalog = search.likelihood.catalog
    names = (_REGULAR.keys() & best.params.keys()) - search.fixed.keys()
    if not names or "scale" in search.fixed:
        return []
    name, days, size = names.pop(), catalog.end - catalog.start, len(catalog)
    aftershocks = max(size - days / best.renewal.mean, size / 4)

    def trial(value: float, count: float) -> Model:
        law = best.renewal.updated({name: value})
        values = {"scale": law.params["scale"] * days / count / law.mean, name: value}
        values["K"] = best.params["K"] * max(size - count, size / 4) / aftershocks
        return search.coordinates(best).within_bounds(best.updated(values | search.fixed))

    found = [trial(value, share * size) for value in _REGULAR[name][1:] for share in _SHARES]
    for value in _REGULAR[name]:
        law = trial(value, 1.0).renewal
        # The k-th main-shock strays by sqrt(k) spreads, so peaks are evenly wide in sqrt(count).
        roots = 1 + 0.5 * law.std / law.mean * np.arange(_SPACINGS)
        models = [trial(value, root**2) for root in roots[roots < math.sqrt(size / 4)]]
        heights = np.array([search.evaluate(model).height for model in models])
        found += [models[k] for k in _peaks(np.nan_to_num(heights, nan=-np.inf))[:_PEAKS]]
    return found


def _peaks(heights: Host) -> list[int]:
    """The highest first."""
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    return sorted(peaks.tolist(), key=lambda k: -heights[k])


def warnings(model: Model, days: float, free: Collection[str]) -> list[str]:
    law = model.renewal
    if _REGULAR.keys().isdisjoint(free) or law.std > _TELLING_SPREAD * law.mean or law.mean > days:
        return []
    return [
        f"The highest maximum has main-shocks at even gaps of {law.mean:.3g} days. Within one "
        "sequence some spacing nearly always fits by chance, so this is no evidence for renewal: "
        'fit with background="none", or renewal="exponential".'
    ]
