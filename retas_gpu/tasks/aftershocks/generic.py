"""What sequences are like before any of their aftershocks is seen, and how much they differ.

A sequence has four numbers of its own, in the order of `NAMES`, each normal beforehand. Two are the
logs of how many direct aftershocks come within a week: of the mainshock, over 10^(b (M - mc)), and
of any other event of magnitude mc. Neither depends on mc, nor does the form of the model.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.circle import Circle
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.errors import InputError
from retas_gpu.model.omori import Omori
from retas_gpu.tasks.aftershocks.sequence import Sequence
from retas_gpu.tasks.fitting.result import Fit

NAMES = ("mainshock", "others", "log c", "p")
WEEK = 7.0
REFERENCE_MC = 4.95
"""The least magnitude, before rounding, of the catalog that the generic values come from."""
DEPTHS_KM = (30.0, 70.0, 300.0)
_WIDEST_RATE = 3.0
Four = tuple[float, float, float, float]


@dataclass(frozen=True)
class Generic:
    """`slopes` are those of the first two means by `features`. `usual_rate` is in events of
    `REFERENCE_MC` a year and km², and the lengths are for that mc too."""

    means: Four
    spreads: Four
    slopes: tuple[tuple[float, ...], tuple[float, ...]]
    usual_rate: float
    b: float
    D: float
    q: float
    gamma: float
    h: float
    a: float
    s: float
    # Settings, which the script compares but does not estimate.
    delta: float = 1.2
    rupture_share: float = 0.07
    b_spread: float = 0.12
    # Where the mainshock's mean holds as it is.
    threshold: float = REFERENCE_MC

    def features(self, sequence: Sequence) -> Host:
        """How far the mainshock is from each of `DEPTHS_KM` to the next, and the log of how much
        busier the place is than usual. Either is 0 where nothing is known."""
        catalog, depth = sequence.catalog, np.nan_to_num(sequence.mainshock.get("depth", 0.0))
        assert isinstance(catalog.region, Circle)
        usual = self.usual_rate * 10 ** (self.b * (REFERENCE_MC - threshold(catalog)))
        expected = usual * math.pi * catalog.region.radius**2 * sequence.earlier_days / 365.25
        busier = math.log((len(sequence.earlier) + 1) / (expected + 1)) if expected else 0.0
        deeper = np.clip((depth - np.array(DEPTHS_KM[:-1])) / np.diff(DEPTHS_KM), 0, 1)
        return np.append(deeper, np.clip(busier, -_WIDEST_RATE, _WIDEST_RATE))

    def prior(self, sequence: Sequence) -> tuple[Host, Host]:
        """The means and the standard deviations. Far from the mc at which the mainshock's
        productivity was measured, the sequence's unknown b-value adds to its spread."""
        means, spreads = np.array(self.means), np.array(self.spreads)
        means[:2] += np.array(self.slopes) @ self.features(sequence)
        carried = LN10 * self.b * self.b_spread * (threshold(sequence.catalog) - self.threshold)
        spreads[0] = math.hypot(spreads[0], carried)
        return means, spreads

    def of_region(self, fit: Fit, magnitude: float) -> "Generic":
        """With a regional fit's values for the means, for a mainshock of this magnitude."""
        if not isinstance(fit, Fit):
            raise InputError(f"prior must be the result of fit, not a {type(fit).__name__}.")
        model, law = fit.model, fit.model.require_magnitudes()
        if not (isinstance(decay := model.decay, Omori) and decay.FUSED and decay.K):
            raise InputError("prior needs a fit with the Omori law: refit, or leave it out.")

        def in_a_week(m: float) -> float:
            arguments = np, np.zeros(1), np.full(1, WEEK), np.array([m - law.mc])
            terms = (t for t in model.terms if getattr(t, "triggers", lambda _: True)(m))
            return sum(float(term.integral(*arguments)[0]) for term in terms)

        least = threshold(fit.catalog)
        main = math.log(in_a_week(magnitude)) - law._b_value * math.log(10) * (magnitude - least)
        # What matters of the others is how many aftershocks they have between them.
        usual = replace(law, m_max=max(magnitude, law.mc + 1))
        others = replace(model, magnitudes=usual).branching_ratio(WEEK) / usual._mean_boost(
            self.delta
        )
        means = main, math.log(others), math.log(decay.c), decay.p
        flat = (0.0,) * len(self.slopes[0])
        return replace(self, means=means, slopes=(flat, flat), b=law._b_value, threshold=least)


def threshold(catalog: Catalog) -> float:
    return catalog.mc - (catalog.delta_m or 0.0) / 2


# From scripts/generic_aftershocks.py: the world's sequences of 1985 to 2012.
GENERIC = Generic(
    means=(-4.36, -1.39, -3.9, 1.14),
    spreads=(0.83, 1.18, 0.901, 0.1),
    slopes=((-1.9, -0.342, 0.214), (-1.3, -1.27, 0.33)),
    usual_rate=3.88e-05,
    b=1.06,
    D=172.0,
    q=2.49,
    gamma=0.721,
    h=19.2,
    a=0.345,
    s=0.402,
)
