"""Whether a catalog is one aftershock sequence."""

import numpy as np

from retas_gpu.catalog.catalog import Catalog

_OPENING, _OPENING_EXCESS, _LARGE_ABOVE_MC = 0.1, 3.0, 1.5


def is_one_sequence(catalog: Catalog) -> bool:
    """The largest event is large and comes early, and most of the activity follows close on it."""
    t, m = catalog.t[catalog.inside], catalog.m[catalog.inside]
    if not len(t):
        return False
    main = float(t[m.argmax()])
    if m.max() < catalog.mc + _LARGE_ABOVE_MC or main > max(
        2 * _OPENING * catalog.end, catalog.start
    ):
        return False
    after = (t[t > main] - main) / (catalog.end - main)
    return len(after) >= 10 and bool(np.mean(after < _OPENING) > _OPENING_EXCESS * _OPENING)
