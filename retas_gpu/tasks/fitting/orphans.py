"""How many of an incomplete period's apparent main-shocks descend from unrecorded events.

If an event has n direct aftershocks through parents below the mc of the time, events with no
recorded ancestor are 1 / (1 - n) times as frequent as main-shocks (Sornette and Werner 2005).
"""

from dataclasses import replace

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.model.incompleteness import Orphans
from retas_gpu.model.model import Model

ROUNDS = 2
LARGEST_FACTOR = 10.0


def orphans_of(model: Model, catalog: Catalog) -> Orphans:
    history, law = catalog.mc_history, model.require_magnitudes()
    assert history is not None
    factors = {}
    ends = (*history.days[1:], catalog.end)
    for level, begin, end in zip(history.levels, history.days, ends, strict=True):
        unseen = 1 - 10 ** (-law.b * (level - law.mc))
        if unseen > 1e-9:
            small = replace(model, magnitudes=replace(law, m_max=level - (law.delta_m or 0.0) / 2))
            # Cascades have had until the middle of the period to unfold.
            unseen *= small.branching_ratio(max(begin + end, end, 0.0) / 2)
        factors[level] = 1 / max(1 - unseen, 1 / LARGEST_FACTOR)
    return Orphans(tuple(factors), tuple(factors.values()))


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
