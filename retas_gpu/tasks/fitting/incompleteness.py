"""G, from the b-value inside the incomplete stretches against the b-value elsewhere.

Where G is too large, events are still missing above mc(t), and b there comes out too low.
"""

import math

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.model.incompleteness import DEFAULT_G, ShortTermIncompleteness

_CANDIDATES = np.arange(110, 69, -1) / 20
_FEWEST_EVENTS = 100
# The two b-values agree within a standard error, or this share.
_ALIKE = 0.05


def choose_incompleteness(
    catalog: Catalog, G: float | None, default: float = DEFAULT_G
) -> tuple[ShortTermIncompleteness, str]:
    """The given G, or the largest under which the b-values agree, or the default; and which."""
    if G is not None:
        return ShortTermIncompleteness(G), "G was given"
    _ = catalog.noise_level  # once, for all candidates
    reason = "too few events follow large ones closely to estimate it"
    for candidate in _CANDIDATES.tolist():
        marked = catalog.with_incompleteness(candidate)
        excess = marked.above_completeness + (catalog.delta_m or 0.0) / 2
        raised = (marked.completeness > catalog.long_term_mc(catalog.t))[marked.scored]
        count = int(raised.sum())
        if min(count, len(raised) - count) < _FEWEST_EVENTS:
            continue
        if excess[~raised].mean() >= excess[raised].mean() * (
            1 - max(_ALIKE, 1 / math.sqrt(count))
        ):
            note = (
                f"G is the largest at which b above mc(t), from {count:,} events, is as elsewhere"
            )
            return ShortTermIncompleteness(candidate), note
        reason = f"none from {_CANDIDATES[-1]:g} up makes b above mc(t) as high as elsewhere"
    return ShortTermIncompleteness(default), f"G is the default, as {reason}"
