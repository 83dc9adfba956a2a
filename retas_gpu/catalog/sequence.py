"""Whether a catalog is one aftershock sequence."""

import math

import numpy as np

from retas_gpu.catalog.catalog import Catalog

_OPENING, _OPENING_EXCESS, _LARGE_ABOVE_MC = 0.1, 3.0, 1.5


def opens_with_largest(catalog: Catalog) -> bool:
    """So do a sequence's first hours, in which missed events hide the decay."""
    m = catalog.m[catalog.inside]
    first = m[: math.ceil(0.02 * len(m))]
    return len(m) > 0 and bool(first.max() == m.max() >= catalog.mc + 2 * _LARGE_ABOVE_MC)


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
