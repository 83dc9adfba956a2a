"""Models from the parameters of other ETAS packages. docs/moving.md has the conversions."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.projection import KM_PER_DEGREE, UNITS, Projection
from retas_gpu.catalog.rounding import grid_step
from retas_gpu.errors import InputError, require_choice, require_number, warn
from retas_gpu.model.background import Background, Uniform
from retas_gpu.model.gap_laws import Exponential
from retas_gpu.model.kernels import PowerLaw
from retas_gpu.model.magnitudes import GutenbergRichter, estimate_b
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori, TaperedOmori

_NEARLY_ROUND = 0.9
_ETAS = ("log10_mu", "log10_k0", "a", "log10_c", "omega", "log10_tau", "log10_d", "gamma", "rho")
_R_ETAS = ("A", "c", "alpha", "p", "D", "q", "gamma")


def from_etas(
    parameters: Mapping[str, Any], catalog: Catalog, *, m_ref: float | None = None
) -> Model:
    """The model that the Python package etas means by these parameters, on the catalog's map.

    Parameters
    ----------
    parameters : dict
        By that package's names. b comes from `beta` if that is among them, or else from the
        catalog.
    catalog : Catalog
        It needs a region.
    m_ref : float, optional
        The least magnitude of the events that they describe: by default their own `m_ref` or
        `mc`, or else the catalog's mc. The rate of main-shocks is scaled to the catalog's mc, and
        the branching ratio is kept.

    Returns
    -------
    Model
    """
    log_mu, log_k0, a, log_c, omega, log_tau, log_d, gamma, rho = _numbers(parameters, _ETAS)
    if (region := require_catalog(catalog).plane_region) is None:
        raise InputError("etas has a uniform background, so the catalog needs a region.")
    require_number("rho", rho, 0)
    d, delta = 10**log_d, a - rho * gamma
    area = region.area
    if catalog.projection and catalog.region:
        area = Projection.centred_on(catalog.region, "km").project(catalog.region).area
    K = 10**log_k0 * math.pi / (rho * d**rho)
    theirs = Model(
        Exponential(1 / (10**log_mu * area)),
        TaperedOmori(K, delta, 10**log_c, 1 + omega, 10**log_tau),
        PowerLaw(d, 1 + rho, gamma),
    )
    return _moved(theirs, parameters, catalog, m_ref)


def from_r_etas(
    parameters: Mapping[str, Any],
    catalog: Catalog,
    *,
    main_shocks_per_day: float,
    background: Background | None = None,
    units: str = "degrees",
    m_ref: float | None = None,
) -> Model:
    """The model that the R package ETAS means by these parameters, on the catalog's map.

    Parameters
    ----------
    parameters : dict
        By that package's names. Its `mu` only scales a kernel estimate, and is not used.
    catalog : Catalog
        Gives mc, b and the map.
    main_shocks_per_day : float
        Their rate in the region, from `m_ref` on.
    background : KernelDensity, optional
        Where they fall; by default uniformly.
    units : {"degrees", "km"}
        Those of D.
    m_ref : float, optional
        That package's `mag.threshold`, as for `from_etas`.

    Returns
    -------
    Model

    Examples
    --------
    >>> values = dict(A=0.2, c=0.01, alpha=1.5, p=1.2, D=2.0, q=1.9, gamma=1.0)
    >>> rg.from_r_etas(values, catalog, main_shocks_per_day=0.5, units="km").params["scale"]
    2.0
    """
    A, c, alpha, p, D, q, gamma = _numbers(parameters, _R_ETAS)
    require_choice("units", units, UNITS)
    if units == "degrees" and require_catalog(catalog).projection is None:
        warn(
            "D was converted from square degrees to km², which this catalog's x and y are taken to "
            'be in. If they are in degrees too, give units="km", which leaves D as it is.'
        )
    theirs = Model(
        Exponential(1 / require_number("main_shocks_per_day", main_shocks_per_day, 0)),
        Omori.normalized(A, alpha, c, p),
        PowerLaw(D * (KM_PER_DEGREE**2 if units == "degrees" else 1.0), q, gamma),
        background or Uniform(),
    )
    return _moved(theirs, parameters, require_catalog(catalog), m_ref)


def _numbers(parameters: Mapping[str, Any], names: tuple[str, ...]) -> list[float]:
    if not hasattr(parameters, "keys"):
        raise InputError(f"parameters must map these names to values: {', '.join(names)}.")
    if missing := [name for name in names if name not in parameters]:
        raise InputError(
            f"The parameters lack {', '.join(missing)}: give all of {', '.join(names)}."
        )
    return [require_number(name, parameters[name]) for name in names]


def _km2_per_unit(catalog: Catalog) -> float:
    """The area of the map's unit square. Plane coordinates are taken as km."""
    if catalog.projection is None or catalog.projection.units == "km":
        return 1.0
    if (narrowing := math.cos(math.radians(catalog.projection.latitude))) < _NEARLY_ROUND:
        warn(
            f"On a map in degrees, kernels are only {narrowing:.2f} times as wide as they are "
            'tall here. They keep their area: select the catalog with units="km" for their shape.'
        )
    return KM_PER_DEGREE**2 * narrowing


def _moved(
    theirs: Model, parameters: Mapping[str, Any], catalog: Catalog, m_ref: float | None
) -> Model:
    """From km and magnitudes above `m_ref` to the catalog's map and mc."""
    beta = parameters.get("beta")
    b = estimate_b(catalog)[0] if beta is None else require_number("beta", beta, 0) / math.log(10)
    if m_ref is None:
        named = (parameters.get(name) for name in ("m_ref", "mc"))
        m_ref = next((float(value) for value in named if isinstance(value, Real)), catalog.mc)
    shift = catalog.mc - require_number("m_ref", m_ref)
    # Whole bins change which events count. The rest, as from a bin's edge, only moves the zero.
    step = catalog.delta_m or grid_step(catalog.m - catalog.mc, (0.1,))
    cut = step * math.floor(shift / step + 1e-6) if step else shift
    values = theirs.params
    return replace(
        theirs.updated(
            {
                "scale": values["scale"] * 10 ** (b * cut),
                "K": values["K"] * math.exp(values["delta"] * (shift - cut)),
                "D": values["D"] * math.exp(values["gamma"] * shift) / _km2_per_unit(catalog),
            }
        ),
        magnitudes=GutenbergRichter(b, catalog.mc, catalog.delta_m),
        region=catalog.region,
        projection=catalog.projection,
    )
