"""The model of one sequence, as a function of its four numbers.

It is ETAS with ruptures, in which the mainshock has a productivity of its own: a covariate that
marks it. The usual rate and the kernels' width are set first, and then held.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from retas_gpu.arrays import Host
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.triggering import Triggering
from retas_gpu.model.covariates import Covariates
from retas_gpu.model.gap_laws import NO_MAIN_SHOCKS, Exponential
from retas_gpu.model.incompleteness import ShortTermIncompleteness
from retas_gpu.model.kernels import PowerLaw
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori
from retas_gpu.model.part import Parameter
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.tasks.aftershocks.generic import REFERENCE_MC, WEEK, Generic, threshold
from retas_gpu.tasks.aftershocks.sequence import MARK, RUPTURE_ABOVE_MC, Sequence
from retas_gpu.tasks.fitting.priors import b_value

OWN = "productivity_mainshock"
YEAR, LARGEST_RATIO = 365.0, 0.9
# Unless it is given, the largest magnitude is a unit above the mainshock, but within these.
M_MAX = (7.5, 9.5)
_MARKED = Covariates(
    (MARK,), (0.0,), (0.0,), (Parameter(OWN, -50.0, 50.0, None),), np.zeros((1, 1))
)
# Factors on the generic widths, the standard deviation of their log, and on how many events.
_WIDTHS, _WIDTH_SPREAD, _PLACED_EVENTS = 2.0 ** np.arange(-3.0, 1.6, 0.75), 0.6, 400


@dataclass(frozen=True)
class SequenceModel:
    """`template` has `usual_numbers`. Methods take rows of the four numbers."""

    sequence: Sequence
    generic: Generic
    template: Model
    likelihood: Likelihood

    @classmethod
    def of(
        cls, sequence: Sequence, generic: Generic, m_max: float | None, backend: Backend
    ) -> "SequenceModel":
        catalog, magnitude = sequence.catalog, float(sequence.catalog.m[sequence.main])
        if m_max is None:
            m_max = round(max(float(np.clip(magnitude + 1, *M_MAX)), magnitude + 0.1), 1)
        b = b_value(catalog, b_prior(generic)).b
        narrower = math.exp(generic.gamma * (threshold(catalog) - REFERENCE_MC) / 2)
        least_rupture = min(magnitude, catalog.mc + RUPTURE_ABOVE_MC)
        shapes = narrower * generic.h, generic.a, generic.s
        model = Model(
            Exponential(NO_MAIN_SHOCKS),
            Omori(1.0, generic.delta, 1.0, 1.0),
            PowerLaw(narrower**2 * generic.D, generic.q, generic.gamma),
            magnitudes=GutenbergRichter(b, catalog.mc, catalog.delta_m, m_max),
            region=catalog.region,
            projection=catalog.projection,
            ruptures=Ruptures(generic.rupture_share, *shapes, least_rupture, b * LN10, k=None),
            incompleteness=ShortTermIncompleteness(catalog.G or 0.0),
            covariates=_MARKED,
        )
        own = cls(
            sequence, generic, model, Likelihood(backend, catalog, magnitudes=model.magnitudes)
        )
        own = replace(own, template=own.at(own.usual_numbers))
        own = replace(own, template=own.template.updated({"scale": 1 / own._usual_rate()}))
        return replace(own, template=own._with_own_widths())

    def values(self, numbers: Host) -> dict[str, Host]:
        """The parameters that they stand for."""
        main, others, log_c, p = numbers.T
        K, share = np.exp(others) / _integral(WEEK, np.exp(log_c), p), self.generic.rupture_share
        catalog, ruptures = self.sequence.catalog, self.template.ruptures
        assert ruptures is not None
        magnitude = float(catalog.m[self.sequence.main])
        excess = magnitude - catalog.mc
        usual = math.exp(self.generic.delta * excess) + share * math.exp(ruptures.beta * excess)
        own = main + self.generic.b * LN10 * (magnitude - threshold(catalog))
        factor = own - others - math.log(usual)
        return {"K": K, "c": np.exp(log_c), "p": p, "K_r": share * K, OWN: factor}

    def at(self, numbers: Host) -> Model:
        return self.template.updated({k: float(v) for k, v in self.values(numbers).items()})

    def dies_out(self, numbers: Host, b: Host | None = None) -> Host:
        """Whether an event has, on average, under `LARGEST_RATIO` direct aftershocks in a year:
        with the template's b-value, or with one for each row."""
        boost: Host | float = self._usual_boost
        if b is not None:
            tried = np.linspace(b.min(), b.max(), 30)
            boost = np.interp(b, tried, [*map(self._boost, tried)])
        return np.asarray(numbers[..., 1] < _most_productive(numbers, boost))

    @property
    def usual_numbers(self) -> Host:
        """The prior's medians, of the sequences that die out."""
        numbers, spreads = self.generic.prior(self.sequence)
        most = (_most_productive(numbers, self._usual_boost) - numbers[1]) / spreads[1]
        numbers[1] += spreads[1] * special.ndtri_exp(special.log_ndtr(most) - math.log(2))
        return numbers

    @cached_property
    def _usual_boost(self) -> float:
        return self._boost(self.template.require_magnitudes()._b_value)

    def _boost(self, b: float) -> float:
        """An event's mean productivity, over that of one of magnitude mc."""
        law = self.template.require_magnitudes().updated({"b": b})
        return replace(self.template, magnitudes=law).mean_productivity / self.template.params["K"]

    def _usual_rate(self) -> float:
        """The rate of independent events that best explains the earlier ones, with half an event
        more, so that a quiet place is not taken as dead."""
        if not (days := self.sequence.earlier_days):
            return 1 / NO_MAIN_SHOCKS
        t = self.sequence.earlier
        triggered = self.likelihood.triggering.regional(self.template, t)[0] if len(t) else t
        rate = (len(t) + 0.5) / days
        for _ in range(100):
            rate = (float(np.sum(rate / (rate + triggered))) + 0.5) / days
        return rate

    def _with_own_widths(self) -> Model:
        """Networks locate to a kilometre or to twenty, so the places so far choose the widths.
        What these change in the share of a kernel that lies in the circle is left out of that."""
        catalog, model, likelihood = self.sequence.catalog, self.template, self.likelihood
        if not len(scored := np.flatnonzero(catalog.scored)):
            return model
        chosen = np.zeros(len(catalog.t), bool)
        chosen[scored[:: len(scored) // _PLACED_EVENTS + 1]] = True
        terms = Triggering(likelihood.backend, catalog, likelihood.triggering.exposure, chosen)
        assert catalog.plane_region is not None
        usual, area, values = 1 / model.renewal.mean, catalog.plane_region.area, model.params

        def scaled(factor: float) -> Model:
            return model.updated({"D": factor**2 * values["D"], "h": factor * values["h"]})

        def height(factor: float) -> float:
            there = likelihood.space.download(terms.sums(scaled(factor), gradient=False).phi)
            places = np.log(usual / area + there).sum()
            return float(places - (math.log(factor) / _WIDTH_SPREAD) ** 2 / 2)

        return scaled(max(_WIDTHS.tolist(), key=height))


def b_prior(generic: Generic) -> Any:
    from scipy import stats

    return stats.lognorm(generic.b_spread, scale=generic.b)


def _most_productive(numbers: Host, boost: Host | float) -> Host:
    """The limit on the second number, given the last two."""
    c, p = np.exp(numbers[..., 2]), numbers[..., 3]
    return np.asarray(np.log(LARGEST_RATIO / boost * _integral(WEEK, c, p) / _integral(YEAR, c, p)))


def _integral(days: float, c: Host, p: Host) -> Host:
    """Of (lag + c)^-p from 0 to `days`."""
    rise = np.where(p == 1, 1e-100, 1 - p)
    return np.asarray(c**rise * np.expm1(rise * np.log1p(days / c)) / rise)
