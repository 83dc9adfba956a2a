"""Where a fit of activity starts, what a catalog cannot say about it, and what it found."""

from collections.abc import Collection, Mapping

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.episodes import find_episodes
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.activity import MEMORIES, Activity
from retas_gpu.model.model import Model

_SENSITIVITY, _EVENTS, _MEAN_GAPS = 0.3, 30.0, 30.0
# A memory with a larger standard error in its log is not determined.
_VAGUE, _PLAIN = 1.5, 0.9
_LISTED = 3


def generic_activity(catalog: Catalog) -> Activity:
    days = _MEAN_GAPS * (catalog.end - catalog.start) / len(catalog)
    return Activity(_SENSITIVITY, _EVENTS, max(float(f"{days:.2g}"), 1e-3))


def undetermined(model: Model, generic: Activity, errors: Mapping[str, float]) -> dict[str, float]:
    """The memories to hold, given standard errors on the search's scale. Where activity is plain,
    a vague memory has a bound from the data, and stays as it was found."""
    values = model.params
    # On its upper bound it has no error, and is plain enough.
    if values["sensitivity"] <= min(2 * errors.get("sensitivity", 0.0), _PLAIN):
        return {name: generic.params[name] for name in MEMORIES if name in errors}
    vague = [name for name in MEMORIES if errors.get(name, 0.0) > _VAGUE]
    return {name: float(f"{values[name]:.2g}") for name in vague}


def activity_notes(likelihood: Likelihood, model: Model, held: Collection[str]) -> list[str]:
    """What was held; then how many episodes there are of each kind, and the plainest."""
    if not model.activity:
        return []
    table, catalog = find_episodes(likelihood, model), likelihood.catalog
    vague = " and ".join(name for name in MEMORIES if name in held)
    lines = [f"held, as the data say too little of it: {vague}"] * bool(vague)
    for kind in ("surplus", "quiescence"):
        own = table[table["kind"] == kind]
        lines.append(f"episodes of {kind}: {len(own):,}" + ", the plainest being" * bool(len(own)))
        for row in own.nlargest(_LISTED, "evidence").itertuples():
            dated = catalog.origin is not None
            when = (
                f"{catalog.dates(np.array([row.start]))[0]:%Y-%m-%d %H:%M}"
                if dated
                else f"day {row.start:.6g}"
            )
            lines.append(
                f"  from {when}, {row.end - row.start:.3g} days: {row.events:,} events for "
                f"{row.expected:,.1f} expected" + f", up to M {row.largest:.1f}" * bool(row.events)
            )
    return lines
