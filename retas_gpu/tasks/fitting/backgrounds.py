"""From the `background` option to a density, and for some choices a fixed rate."""

from typing import Any, NamedTuple

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_choice
from retas_gpu.likelihood.density import background_mass
from retas_gpu.model.background import Background, KernelDensity, Uniform, adaptive_kernels
from retas_gpu.model.gap_laws import NO_MAIN_SHOCKS
from retas_gpu.model.scope import threshold_of
from retas_gpu.tasks.fitting.result import Fit

NAMES = ("kde", "uniform", "declustered", "none")


class Choice(NamedTuple):
    """`scale` is the mean gap between main-shocks, where the choice fixes that too."""

    name: str
    density: Background
    scale: float | None = None


def chosen(catalog: Catalog, located: bool, background: Any, min_bandwidth: float | None) -> Choice:
    if isinstance(background, Fit):
        return _carried_over(background, catalog, located)
    if not isinstance(background, Background) and not (background is None and not located):
        require_choice("background", background, NAMES)
    if min_bandwidth is not None and not (located and background == "declustered"):
        raise InputError('min_bandwidth belongs to background="declustered": leave it out.')
    if background == "none":
        return _none(catalog, located)
    if not located:
        return Choice("none", Uniform())
    if isinstance(background, Background):
        return Choice("uniform" if isinstance(background, Uniform) else "given", background)
    if background == "declustered":
        return Choice(background, adaptive_kernels(catalog, min_bandwidth))
    return Choice(
        background, Uniform() if background == "uniform" else KernelDensity.from_catalog(catalog)
    )


def _none(catalog: Catalog, located: bool) -> Choice:
    if catalog.scored[0]:
        raise InputError(
            'With background="none" every scored event needs a parent, and the first has none: '
            "leave out start, so that the first event is the origin, or give earlier events with "
            "history_start."
        )
    unbounded = located and catalog.region is None
    return Choice(
        "none", KernelDensity.from_catalog(catalog) if unbounded else Uniform(), NO_MAIN_SHOCKS
    )


def _carried_over(fit: Fit, catalog: Catalog, located: bool) -> Choice:
    """Another fit's main-shocks, as far as they fall in this region and above this mc."""
    model, old = fit.model, fit.catalog
    if model._rate_parts or (model.rate and not model.rate.is_flat):
        raise InputError("A fit whose rate varies has no one rate to hand on: give a steady fit.")
    own, other = threshold_of(old), threshold_of(catalog)
    rise = catalog.mc - old.mc if own is None or other is None else other - own
    rate = float(model.require_magnitudes()._share_above(rise)) / model.renewal.mean
    units = [c.projection and c.projection.units for c in (old, catalog)]
    if not model.has_places or catalog.x is None:
        if located or old.region != catalog.region:
            raise InputError(
                "A background without places serves only a time-only fit of the same region: fit "
                "the earlier years with a spatial kernel, and keep this catalog's locations."
            )
        return Choice("given", Uniform(), 1 / rate)
    if units[0] != units[1]:
        raise InputError("The background's fit has other map units: select both catalogs alike.")
    if old.region and not (catalog.region and _covers(old, catalog)):
        raise InputError("The background's fit does not cover this region: fit it on a larger one.")
    kernels = model.background
    if isinstance(kernels, Uniform):
        assert catalog.plane_region is not None
        assert old.plane_region is not None
        return Choice("given", kernels, old.plane_region.area / catalog.plane_region.area / rate)
    x, y, widths = kernels.x, kernels.y, np.array(kernels.bandwidth)
    if old.projection and catalog.projection:
        x, y = catalog.projection.to_plane(*old.projection.to_globe(x, y))
        widths *= (
            catalog.projection.degree_size()[0] / old.projection.degree_size()[0]
        ) ** np.array([1, -1])
    marks = {"weights": kernels.weights, "stretch": kernels.stretch}
    moved = KernelDensity(x, y, widths, **marks, projection=catalog.projection)
    share = background_mass(moved, catalog.plane_region) / background_mass(
        kernels, old.plane_region
    )
    scale = float(min(1 / max(rate * share, 1e-300), NO_MAIN_SHOCKS))
    return Choice("given", moved if located else Uniform(), scale)


def _covers(old: Catalog, catalog: Catalog) -> bool:
    assert old.region is not None
    assert catalog.region is not None
    x, y = catalog.region.ring.T
    return bool(old.region.contains(old.projection.unwrap(x) if old.projection else x, y).all())
