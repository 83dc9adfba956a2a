"""How many of an incomplete period's apparent main-shocks descend from unrecorded events.

If an event has n direct aftershocks through parents below the mc of the time, events with no
recorded ancestor are 1 / (1 - n) times as frequent as main-shocks (Sornette and Werner 2005).
Small events that the file does hold trigger in the fit, so they are taken out of n.
"""

import math
from dataclasses import replace

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.completeness import is_recorded
from retas_gpu.model.incompleteness import Orphans
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.model import Model

ROUNDS = 2
LARGEST_FACTOR = 10.0


def orphans_of(model: Model, catalog: Catalog) -> Orphans:
    history, law = catalog.mc_history, model.require_magnitudes()
    assert history is not None
    factors = {}
    ends = (*list(history.steps)[1:], catalog.end)
    for (begin, level), end in zip(history.steps.items(), ends, strict=True):
        unseen = 1 - float(law._share_above(level - law.mc))
        if unseen > 1e-9:
            small = replace(model, magnitudes=replace(law, m_max=level - (law.delta_m or 0.0) / 2))
            # Cascades have had until the middle of the period to unfold.
            days = max(begin + end, end, 0.0) / 2
            unseen *= small.branching_ratio(days) * (1 - _explained(small, catalog, level, days))
        factors[level] = 1 / max(1 - unseen, 1 / LARGEST_FACTOR)
    return Orphans(tuple(factors), tuple(factors.values()))


def held_share(catalog: Catalog, law: MagnitudeLaw, level: float) -> float:
    """Of the events below mc(t) where that is `level`, how many the catalog has all the same."""
    if level == math.inf:
        return 0.0
    small, large = (int(marks.sum()) for marks in _split(catalog, level))
    odds = 1 / float(law._share_above(level - catalog.mc)) - 1
    # Within two standard errors of all is all.
    enough = max(odds * large - 2 * math.sqrt(odds * (1 + odds) * large), odds * large / 2, 1)
    return 1.0 if small >= enough else small / max(odds * large, 1)


def _split(catalog: Catalog, level: float) -> tuple[Host, Host]:
    """The region's events of the periods with this mc: those below it, and the others."""
    own = catalog.inside & (catalog.long_term_mc(catalog.t) == level)
    reach = is_recorded(catalog.m, np.array(level), catalog.delta_m)
    return own & ~reach, own & reach


def _explained(small: Model, catalog: Catalog, level: float, days: float) -> float:
    """The share of the small events' aftershocks whose parents the catalog has."""
    share = held_share(catalog, small.require_magnitudes(), level)
    if share in (0, 1) or not (usual := small.branching_ratio(days)):
        return share
    # A network misses the smallest first, so those that it has are the more productive.
    m = catalog.m[_split(catalog, level)[0]] - catalog.mc
    own = sum(
        np.mean(term.integral(np, 0 * m, 0 * m + days, m) * term.mean_weights(m))
        for term in small.terms
    )
    return min(share * float(own) / usual, 1.0)


def warnings(model: Model) -> list[str]:
    if not model.orphans or max(model.orphans.factors) < LARGEST_FACTOR - 1e-9:
        return []
    return [
        "In the least complete period, unrecorded events alone are close to critical. The "
        "allowance "
        f"for their aftershocks stops at a factor of {LARGEST_FACTOR:g}, so the rate of "
        "main-shocks "
        "may be too high: leave that period out."
    ]
