"""Where a fit of activity starts, what a catalog cannot say about it, and what it found."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.activity import MEMORIES, STEADY, Activity
from retas_gpu.model.incompleteness import BlindTime
from retas_gpu.model.model import Model
from retas_gpu.tasks.episodes import find_episodes
from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.fitting.search import Search

_SENSITIVITY, _EVENTS, _MEAN_GAPS = 0.3, 30.0, 30.0
# A memory with a larger standard error in its log is not determined.
_VAGUE, _PLAIN = 1.5, 0.9
_LISTED = 3
# From 1 to 45 seconds, but on no grid that times are rounded to.
_BLIND_DAYS = 0.9973 * 2 ** (np.arange(12) / 2) / 86400
_CLEARLY_BLIND, _SETTLED_SHARE, _BLIND_ROUNDS = 5.0, 0.03, 10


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


def with_blind_time(search: Search, point: Point, gain: float) -> Point:
    """c shrinks once the blind time is allowed for, which then proves the blinder."""
    for _ in range(_BLIND_ROUNDS if point.finite else 0):
        start = _blinded(search.likelihood, point.model)
        before, after = ((m._modulation or STEADY).blind_share for m in (point.model, start))
        point = search.maximise(start, gain, rough=True).point
        if abs(after / before - 1) < _SETTLED_SHARE or not point.finite:
            break
    return point


def _blinded(likelihood: Likelihood, model: Model) -> Model:
    """The lag and the share that gain most with all else held, if they gain enough."""
    catalog, sighted = likelihood.catalog, _with_blindness(model, BlindTime(0.0, 1.0))
    t, likelihood = catalog.t[catalog.scored], likelihood.under(model)
    ends = np.minimum(t[:-1, None] + _BLIND_DAYS, t[1:, None])
    counts = likelihood.active.course_at(sighted, likelihood.detection, ends.ravel()).count
    expected = counts[-ends.size :].reshape(ends.shape).sum(axis=0)
    seen = np.searchsorted(np.sort(np.diff(t)), _BLIND_DAYS)
    shares = np.minimum((seen + 0.5) / (expected + 0.5), 1.0)
    best = int(np.argmax(gains := seen * np.log(shares) + (1 - shares) * expected))
    if gains[best] < _CLEARLY_BLIND:
        return replace(sighted, blind_time=None)
    return _with_blindness(model, BlindTime(float(_BLIND_DAYS[best]), float(shares[best])))


def _with_blindness(model: Model, blind: BlindTime) -> Model:
    """Any activity holds it."""
    both = replace(model, blind_time=blind)
    return replace(model, activity=both._modulation, blind_time=None) if model.activity else both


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
