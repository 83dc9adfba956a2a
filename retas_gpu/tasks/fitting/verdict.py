"""Is this a maximum, and how well do the data pin it down?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from retas_gpu.tasks.fitting import curvature
from retas_gpu.tasks.fitting.coordinates import Coordinates, Point
from retas_gpu.tasks.fitting.priors import Priors
from retas_gpu.tasks.fitting.search import Search

CONVERGED_GAIN = 5e-5
"""At most this much log-likelihood is left, so every estimate is within 0.01 standard errors."""
# A standard error this large on the search's scale says little.
VAGUE = 2.0
_POLISHES = 4
_NO_MAIN_SHOCK = 0.05


@dataclass(frozen=True)
class Verdict:
    point: Point
    cov: pd.DataFrame
    converged: bool
    covariance_ok: bool
    on_bound: tuple[str, ...]
    warnings: list[str]


def judge(search: Search, point: Point) -> Verdict:
    """Measure the Hessian, and climb on with it if it shows that the search stopped short."""
    coordinates = search.coordinates(point.model)
    of_law = np.isin(coordinates.names, list(point.model.renewal.params))
    for polishes_left in range(_POLISHES, -1, -1):
        point = search.accurately(point)
        hessian = search.measured_curvature(point)
        # With no main-shocks left, their law is flat, and says nothing against the rest.
        idle = of_law & (_main_shocks(search, point) < _NO_MAIN_SHOCK)
        hessian = hessian * np.outer(~idle, ~idle) + np.diag(idle)
        usable = curvature.is_usable(hessian)
        matrix = hessian if usable else search.estimated_curvature(point)
        gain = coordinates.gain(point, matrix)
        if gain < CONVERGED_GAIN or not polishes_left:
            break
        point = search.polished(point, matrix, CONVERGED_GAIN / 10)

    bounded = coordinates.on_bound(point) & ~idle
    held = bounded | idle
    names = np.array(coordinates.names, dtype=object)
    cov = np.full((len(held), len(held)), np.nan)
    warnings = [
        _bound_warning(coordinates, point, k, search.priors)
        for k in np.flatnonzero(bounded).tolist()
    ]
    if idle.any():
        warnings.append(
            f"The fit found no main-shocks: their rate went to zero, which leaves "
            f"{' and '.join(names[idle])} open. The other standard errors hold for no background; "
            'background="none" fits that directly.'
        )
    if not gain < CONVERGED_GAIN:
        warnings.insert(
            0,
            f"The fit did not converge: about {gain:.2g} of log-likelihood is left to gain. "
            "Do not use these values; fix a parameter, or select more events.",
        )
    if not usable:
        unused = ", ".join(names[~hessian.any(axis=0)])
        warnings.append(
            "The Hessian is flat or not negative definite, so there are no standard errors: "
            "the data do not determine every parameter. Fix one, or select more events."
            + f" Nothing depends on {unused}."
            * bool(unused)
        )
    else:
        free = np.ix_(~held, ~held)
        cov[free] = np.linalg.inv(hessian[free])
        if (vague := names[np.diag(cov) > VAGUE**2]).size:
            warnings.append(
                f"The data barely determine {', '.join(vague)}: prefer bootstrap intervals."
            )
    slopes = coordinates.slopes(point.model)
    frame = pd.DataFrame(cov * np.outer(slopes, slopes), coordinates.names, coordinates.names)
    converged = gain < CONVERGED_GAIN
    return Verdict(point, frame, converged, usable, tuple(names[held]), warnings)


def _main_shocks(search: Search, point: Point) -> float:
    """How many of the scored events are expected to be main-shocks."""
    space, scored = search.likelihood.space, search.likelihood.scored_targets
    return float(space.download(space.xp.sum((1 - point.evaluation.aftershock) * scored)))


def _bound_warning(coordinates: Coordinates, point: Point, k: int, priors: Priors) -> str:
    parameter = coordinates.parameters[k]
    low = point.position[k] < (coordinates.lower[k] + coordinates.upper[k]) / 2
    side, bound = ("lower", parameter.lower) if low else ("upper", parameter.upper)
    rounding = low and parameter.unit.startswith("length")
    reason = ", set by the resolution of the locations" if rounding else ""
    reason = ", with its prior" if parameter.name in priors else reason
    return (
        f"{parameter.name} ended on its {side} bound ({bound:.4g}{reason}). It has no standard "
        "error, and the others hold for that value."
    )
