"""Priors: frozen SciPy laws, each the density of one parameter in its own units."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.magnitude_estimates import LN10, BValue
from retas_gpu.errors import InputError
from retas_gpu.model.magnitudes import estimate_b
from retas_gpu.model.part import Parameter

Priors = Mapping[str, Any]
_CALL = re.compile(r"\s*([a-z]\w*)\s*\(([^()]*)\)\s*")
_B, _B_CELLS = Parameter("b", 0.01, 100.0), 2000
# A density may be 0 or infinite on the very edge of its support.
_INSIDE = 1e-9


@dataclass(frozen=True)
class UnsavedPrior:
    """Stands in a loaded fit for a law that SciPy has no name for. `stderr` is that of the
    estimate under it."""

    text: str
    bounds: tuple[float, float]
    stderr: float

    def support(self) -> tuple[float, float]:
        return self.bounds


def checked_priors(priors: Any, names: Collection[str], fixed: Collection[str]) -> dict[str, Any]:
    if not isinstance(priors, Mapping | None):
        raise InputError("priors must map names to laws, like {'p': scipy.stats.norm(1.1, 0.1)}.")
    for name, law in (priors or {}).items():
        if name not in names:
            raise InputError(f"priors names '{name}', which is not fitted: use {', '.join(names)}.")
        if name in fixed:
            raise InputError(f"{name} is fixed, so it cannot have a prior too: leave one out.")
        if isinstance(law, UnsavedPrior):
            raise InputError(
                f"The saved fit could not hold the prior of {name}: fit with it again."
            )
        try:
            # An unfrozen law can be called, and would stand for the standard one.
            usable = not callable(law) and math.isfinite(
                law.logpdf(law.median()) + len(law.support())
            )
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                f"The prior of {name} must be a frozen, continuous SciPy law of one number, with "
                "valid arguments, such as scipy.stats.norm(1.1, 0.1)."
            )
    return dict(priors or {})


def within_support(parameter: Parameter, law: Any) -> Parameter:
    low, high = map(float, law.support())
    lower = max(parameter.lower, low + _INSIDE * min(abs(low) or 1e-3, 1e300))
    upper = min(parameter.upper, high - _INSIDE * min(abs(high) or 1e-3, 1e300))
    if not lower < upper:
        raise InputError(
            f"The prior of {parameter.name} has no mass between its bounds, {parameter.lower:g} "
            f"and {parameter.upper:g}: choose another."
        )
    return replace(parameter, lower=lower, upper=upper)


def prior_terms(parameter: Parameter, law: Any, value: float) -> tuple[float, float, float]:
    """The log density, its derivative by the value, and minus its second derivative."""
    (low, high), (far_low, far_high) = parameter.around(value), parameter.around(value, 1e-4)
    logs = law.logpdf([value, low, high, far_low, (far_low + far_high) / 2, far_high]).tolist()
    second = (logs[3] - 2 * logs[4] + logs[5]) / ((far_high - far_low) / 2) ** 2
    return logs[0], (logs[2] - logs[1]) / (high - low), -second


def b_value(catalog: Catalog, law: Any = None) -> BValue:
    """By maximum likelihood, or with a prior, at the posterior mode."""
    if law is None:
        return BValue(*estimate_b(catalog))
    above, step, bounded = catalog.above_completeness, catalog.delta_m, within_support(_B, law)

    def loss(log_b: float) -> float:
        b = math.exp(log_b)
        return -float(_b_loglik(np.array(b), above, step) + law.logpdf(b))

    bounds = np.log([bounded.lower, bounded.upper])
    b = math.exp(optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).x)
    each = (LN10 * step / (2 * math.sinh(b * LN10 * step / 2))) ** 2 if step else b**-2
    return BValue(b, (len(above) * each + max(prior_terms(bounded, law, b)[2], 0.0)) ** -0.5)


def b_draws(above: Host, step: float | None, law: Any, n: int, rng: np.random.Generator) -> Host:
    """From the posterior of b, which is tabulated: first all of it, then where it has any mass.
    Without a prior `law`, log b is uniform."""
    bounded = _B if law is None else within_support(_B, law)
    ends = np.log([bounded.lower, bounded.upper])
    for _ in range(2):
        edges = np.linspace(ends[0], ends[1], _B_CELLS + 1)
        b = np.exp((edges[1:] + edges[:-1]) / 2)
        logs = _b_loglik(b, above, step) + (0.0 if law is None else law.logpdf(b) + np.log(b))
        held = np.flatnonzero(logs > logs.max() - 30)
        ends = edges[[max(held[0] - 1, 0), min(held[-1] + 2, _B_CELLS)]]
    cumulative = np.append(0.0, np.cumsum(np.exp(logs - logs.max())))
    return np.asarray(np.exp(np.interp(rng.random(n) * cumulative[-1], cumulative, edges)))


def _b_loglik(b: Host, above: Host, step: float | None) -> Host:
    rate = b * LN10
    heights = np.log(-np.expm1(-rate * step) if step else rate)
    return np.asarray(len(above) * heights - rate * above.sum())


def prior_text(law: Any) -> str:
    """As `prior_from_text` reads it, if SciPy has a name for the law."""
    from scipy import stats

    if isinstance(law, UnsavedPrior):
        return law.text
    family: Any = getattr(law, "dist", law)
    namesake = getattr(stats, getattr(family, "name", None) or "", None)
    if not isinstance(namesake, stats.rv_continuous) or type(family) is not type(namesake):
        return f"a {type(family).__name__}"
    names = [*re.findall(r"\w+", family.shapes or ""), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    return f"{family.name}({', '.join(repr(float(values[name])) for name in names)})"


def prior_from_text(text: str) -> Any:
    """One of SciPy's continuous laws, such as norm(1.1, 0.1). Nothing else is ever looked up."""
    from scipy import stats

    call = _CALL.fullmatch(text)
    if call and isinstance(family := getattr(stats, call[1], None), stats.rv_continuous):
        try:
            return family(*map(float, call[2].split(",")))
        except (TypeError, ValueError):
            pass
    raise InputError(
        f"'{text}' is no prior: give a continuous law of scipy.stats with its shapes, location and "
        "scale, such as norm(1.1,0.1)."
    )
