"""Which events are ruptures, and what a catalog cannot say about them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import KM_PER_DEGREE
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.ruptures import (
    DEFAULT_DISPERSION,
    GENERIC_K_R,
    MARGIN_IN_WIDTHS,
    SETTINGS,
    Ruptures,
)
from retas_gpu.tasks.fitting.declustered import main_shock_weights
from retas_gpu.tasks.fitting.search import Search
from retas_gpu.tasks.fitting.starts import aftershock_distance

FEWEST = 8
_WANTED, _MOST, _LARGEST_SHARE = 30, 300, 0.003
_LEAST_ABOVE_MC = 1.0
_GENERIC = {"K_r": GENERIC_K_R, "a": 2.0, "s": 0.5}
_WIDTH_PER_DISTANCE = 0.6
# A parameter with a larger standard error in its log is not determined.
_VAGUE = 0.7
_REVIEW_GAIN, _REWEIGHTINGS = 0.01, 2


def generic_law(catalog: Catalog, beta: float, located: bool, own_productivity: bool) -> Ruptures:
    """Ruptures are the largest 0.3% of events, but 30 to 300 of them, and a unit above mc."""
    m = np.sort(catalog.m[catalog.inside])[::-1]
    count = min(max(_WANTED, round(_LARGEST_SHARE * len(m))), _MOST, len(m))
    in_degrees = catalog.projection is not None and catalog.projection.units == "degrees"
    return Ruptures(
        h=_WIDTH_PER_DISTANCE * aftershock_distance(catalog) if located else 1.0,
        m_r=max(float(m[count - 1]), catalog.mc + _LEAST_ABOVE_MC),
        beta=beta,
        k=DEFAULT_DISPERSION if own_productivity else None,
        km=1 / KM_PER_DEGREE if in_degrees else 1.0,
        **_GENERIC,
    )


def with_settings(law: Ruptures, fixed: Mapping[str, float]) -> Ruptures:
    return replace(law, **{name: fixed[name] for name in SETTINGS if name in fixed})


def calibrated(
    search: Search, model: Model, generic: Ruptures, alternate: bool
) -> tuple[Model, list[str]]:
    """Fit once, hold what the data leave open at its generic value, and set the margin from h.

    Returns the names that are held, which are added to `search.fixed`.
    """
    catalog, held = search.likelihood.catalog, []
    free = [name for name in model.terms[-1].params if name not in search.fixed | search.priors]
    vague = free if generic.includes(catalog.m).sum() < FEWEST else []
    if search.likelihood.plan(model).pilot_stride:
        model = _levelled(search, model, alternate)
    while True:
        held += vague
        search.fixed |= {name: generic.params[name] for name in vague}
        start = model.updated(search.fixed)
        point = search.maximise(start, _REVIEW_GAIN, alternate, rough=True).point
        errors = search.rough_errors(point) if point.finite else {}
        vague = [name for name in free if errors.get(name, 0.0) > _VAGUE]
        if not vague:
            break
        # With no productivity there is no shape to fit, so that is settled first.
        vague = ["K_r"] if "K_r" in vague else vague
    law = point.model.ruptures
    assert law is not None
    margin = search.fixed.get("margin", MARGIN_IN_WIDTHS * law.h)
    return replace(point.model, ruptures=replace(law, margin=margin)), held


def _levelled(search: Search, model: Model, alternate: bool) -> Model:
    """A generic K_r and an even background are far off, and would throw the other values."""
    for _ in range(_REWEIGHTINGS if alternate else 1):
        point = search.rescaled(model)
        model, background = point.model, point.model.background
        if alternate and point.finite and isinstance(background, KernelDensity):
            weights = main_shock_weights(search.likelihood, point)
            model = replace(model, background=background.reweighted(weights))
    return model


def generic_warnings(model: Model, catalog: Catalog, held: list[str]) -> list[str]:
    held = [name for name in held if model.ruptures and name in model.ruptures.params]
    if not (model.ruptures and held):
        return []
    count = model.ruptures.includes(catalog.m).sum()
    values = ", ".join(f"{name} = {model.params[name]:.3g}" for name in held)
    return [
        f"The catalog has too few large events, or too few aftershocks of them, to fit all of the "
        f"rupture term ({count} of M >= {model.ruptures.m_r:g}). Generic values are used: {values}."
    ]
