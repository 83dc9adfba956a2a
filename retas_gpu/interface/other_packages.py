"""Models from the parameters of other ETAS packages. docs/moving.md has the conversions."""

import math
from collections.abc import Mapping
from typing import Any

from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.projection import KM_PER_DEGREE, UNITS
from retas_gpu.errors import InputError, require_choice, require_number
from retas_gpu.model.background import Background, Uniform
from retas_gpu.model.gap_laws import Exponential
from retas_gpu.model.kernels import PowerLaw
from retas_gpu.model.magnitudes import GutenbergRichter, estimate_b
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori, TaperedOmori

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
        The magnitude that the parameters count from: by default the catalog's mc.

    Returns
    -------
    Model
    """
    log_mu, log_k0, a, log_c, omega, log_tau, log_d, gamma, rho = _numbers(parameters, _ETAS)
    if (region := require_catalog(catalog).plane_region) is None:
        raise InputError("etas has a uniform background, so the catalog needs a region.")
    require_number("rho", rho, 0)
    shift = 0.0 if m_ref is None else catalog.mc - require_number("m_ref", m_ref)
    km = 1 / _map_unit_in_km(catalog)
    d, delta = 10**log_d, a - rho * gamma
    K = 10**log_k0 * math.pi / (rho * d**rho) * math.exp(delta * shift)
    return _on_map(
        catalog,
        parameters,
        Exponential(km**2 / (10**log_mu * region.area)),
        TaperedOmori(K, delta, 10**log_c, 1 + omega, 10**log_tau),
        PowerLaw(d * math.exp(gamma * shift) * km**2, 1 + rho, gamma),
        Uniform(),
    )


def from_r_etas(
    parameters: Mapping[str, Any],
    catalog: Catalog,
    *,
    main_shocks_per_day: float,
    background: Background | None = None,
    units: str = "degrees",
) -> Model:
    """The model that the R package ETAS means by these parameters, on the catalog's map.

    Parameters
    ----------
    parameters : dict
        By that package's names. Its `mu` only scales a kernel estimate, and is not used.
    catalog : Catalog
        Gives mc, b and the map.
    main_shocks_per_day : float
        Their rate in the region.
    background : KernelDensity, optional
        Where they fall; by default uniformly.
    units : {"degrees", "km"}
        Those of D.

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
    length = (KM_PER_DEGREE if units == "degrees" else 1.0) / _map_unit_in_km(
        require_catalog(catalog)
    )
    return _on_map(
        catalog,
        parameters,
        Exponential(1 / require_number("main_shocks_per_day", main_shocks_per_day, 0)),
        Omori.normalized(A, alpha, c, p),
        PowerLaw(D * length**2, q, gamma),
        background or Uniform(),
    )


def _numbers(parameters: Mapping[str, Any], names: tuple[str, ...]) -> list[float]:
    if not hasattr(parameters, "keys"):
        raise InputError(f"parameters must map these names to values: {', '.join(names)}.")
    if missing := [name for name in names if name not in parameters]:
        raise InputError(
            f"The parameters lack {', '.join(missing)}: give all of {', '.join(names)}."
        )
    return [require_number(name, parameters[name]) for name in names]


def _map_unit_in_km(catalog: Catalog) -> float:
    """Plane coordinates are taken as km."""
    return KM_PER_DEGREE if catalog.projection and catalog.projection.units == "degrees" else 1.0


def _on_map(
    catalog: Catalog,
    parameters: Mapping[str, Any],
    renewal: Exponential,
    omori: Omori,
    kernel: PowerLaw,
    background: Background,
) -> Model:
    beta = parameters.get("beta")
    b = estimate_b(catalog)[0] if beta is None else require_number("beta", beta, 0) / math.log(10)
    magnitudes = GutenbergRichter(b, catalog.mc, catalog.delta_m)
    return Model(renewal, omori, kernel, background, magnitudes, catalog.region, catalog.projection)
