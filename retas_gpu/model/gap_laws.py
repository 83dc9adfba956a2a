"""The built-in laws of the gap between main-shocks."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model.part import Parameter
from retas_gpu.model.renewal import Renewal

_SHAPE = Parameter("shape", 0.02, 50.0)
_SCALE = Parameter("scale", 1e-9, 1e9, unit="days")
NO_MAIN_SHOCKS = _SCALE.upper
"""A mean gap of 2.7 million years stands for no background."""
# Keeps exp() finite; such a gap is impossible either way.
LARGEST_EXPONENT = 600.0
_NUDGE = 1e-5


class GapForm(NamedTuple):
    """The form of a density, which is all that the back ends know of a law.

    With l = log(gap) - log_scale and e = exp(power * l),

        log h = log_norm + (shape - 1) l - e - onset / e.

    Without `onset` it is a generalised gamma density. With it, power is 1 and shape is below 1.
    """

    log_norm: float
    shape: float
    log_scale: float
    power: float
    onset: float = 0.0

    def terms(self, xp: Namespace, gap: Array) -> tuple[Array, Array, Array]:
        """log h, l and e."""
        log_gap = xp.log(gap) - self.log_scale
        decay = xp.exp(xp.minimum(self.power * log_gap, LARGEST_EXPONENT))
        log_density = self.log_norm + (self.shape - 1) * log_gap - decay
        return log_density - self.onset / decay if self.onset else log_density, log_gap, decay


class GapMoments(NamedTuple):
    """Expected sums of 1, l and e over the gaps between consecutive main-shocks, and of e l, or
    for a form with an onset, of 1 / e."""

    gaps: Any
    log_gap: Any
    decay: Any
    last: Any


@dataclass(frozen=True)
class FusedRenewal(Renewal):
    """A law whose density has a `GapForm`."""

    FUSED: ClassVar[bool] = True

    @property
    def form(self) -> GapForm:
        raise NotImplementedError

    @property
    def sampler(self) -> tuple[Any, Any, Any]:
        """The shape, log scale and power of `form`, also of a stacked law. A power of 0 stands
        for Brownian passage times, with their aperiodicity and the log of their mean."""
        raise NotImplementedError

    def gradient_from_moments(self, moments: GapMoments) -> dict[str, Any]:
        raise NotImplementedError

    def log_density(self, gap: Host) -> Host:
        return self.form.terms(np, gap)[0]

    def log_density_gradient(self, gap: Host) -> dict[str, Host]:
        _, log_gap, decay = self.form.terms(np, gap)
        last = 1 / decay if self.form.onset else decay * log_gap
        return self.gradient_from_moments(GapMoments(1.0, log_gap, decay, last))

    @property
    def has_shape(self) -> bool:
        return self.FUSED and _SHAPE.name in self.params

    def information(self) -> tuple[Host, Host]:
        """From how the mean and the coefficient of variation change."""
        variation, slopes = self.std / self.mean, np.empty((2, len(self.PARAMETERS)))
        for k, parameter in enumerate(self.PARAMETERS):
            value = getattr(self, parameter.name)
            nudged = self.updated({parameter.name: value + _NUDGE * parameter.slope(value)})
            changes = self.mean / nudged.mean, nudged.std / nudged.mean / variation
            slopes[:, k] = [math.log(change) / _NUDGE for change in changes]
        return slopes[0] / min(max(variation, 0.3), 3.0), np.diag(2 * slopes[1] ** 2)

    def log_mills_ratio(self, gap: Host) -> Host:
        """log(R / h), where h is without its onset: smooth in the log of the gap."""
        return np.asarray(self.log_survival(gap) - self.form._replace(onset=0.0).terms(np, gap)[0])

    def _raw_moment(self, order: int) -> float:
        form = self.form
        ratio = math.lgamma((form.shape + order) / form.power) - math.lgamma(
            form.shape / form.power
        )
        return math.exp(min(order * form.log_scale + ratio, LARGEST_EXPONENT))

    @property
    def mean(self) -> float:
        return self._raw_moment(1)

    @property
    def std(self) -> float:
        return math.sqrt(max(self._raw_moment(2) - self.mean * self.mean, 0.0))

    @classmethod
    def like_exponential(cls, scale: float) -> Self:
        """The member of this family with the exponential law's mean and spread."""
        return cls(**{p.name: scale if p.name == _SCALE.name else 1.0 for p in cls.PARAMETERS})


@dataclass(frozen=True)
class Exponential(FusedRenewal):
    """Poisson main-shocks: classical ETAS.

    Parameters
    ----------
    scale : float
        The mean gap, in days.
    """

    scale: float
    NAME: ClassVar[str] = "exponential"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (_SCALE,)

    @property
    def memoryless(self) -> bool:
        return self.FUSED

    @property
    def form(self) -> GapForm:
        return GapForm(-math.log(self.scale), 1.0, math.log(self.scale), 1.0)

    @property
    def sampler(self) -> tuple[Any, Any, Any]:
        return 1.0, np.log(self.scale), 1.0

    def log_survival(self, gap: Host) -> Host:
        return -gap / self.scale

    def log_survival_gradient(self, gap: Host) -> dict[str, Host]:
        return {"scale": gap / self.scale**2}

    def gradient_from_moments(self, moments: GapMoments) -> dict[str, Any]:
        return {"scale": (moments.decay - moments.gaps) / self.scale}


@dataclass(frozen=True)
class Weibull(FusedRenewal):
    """Gaps with survival exp(-(gap / scale) ** shape).

    Parameters
    ----------
    shape : float
        Below 1, main-shocks cluster; above 1, they are more regular than Poisson.
    scale : float
        In days.
    """

    shape: float
    scale: float
    NAME: ClassVar[str] = "weibull"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (_SHAPE, _SCALE)

    @property
    def form(self) -> GapForm:
        log_scale = math.log(self.scale)
        return GapForm(math.log(self.shape) - log_scale, self.shape, log_scale, self.shape)

    @property
    def sampler(self) -> tuple[Any, Any, Any]:
        return self.shape, np.log(self.scale), self.shape

    def log_survival(self, gap: Host) -> Host:
        with np.errstate(divide="ignore"):
            exponent = self.shape * np.log(gap / self.scale)
        return np.asarray(-np.exp(np.minimum(exponent, LARGEST_EXPONENT)))

    def log_mills_ratio(self, gap: Host) -> Host:
        return np.asarray((1 - self.shape) * np.log(gap / self.scale) - self.form.log_norm)

    def log_survival_gradient(self, gap: Host) -> dict[str, Host]:
        decay = -self.log_survival(gap)
        return {
            "shape": -special.xlogy(decay, gap / self.scale),
            "scale": decay * self.shape / self.scale,
        }

    def gradient_from_moments(self, moments: GapMoments) -> dict[str, Any]:
        return {
            "shape": moments.gaps / self.shape + moments.log_gap - moments.last,
            "scale": (moments.decay - moments.gaps) * self.shape / self.scale,
        }


@dataclass(frozen=True)
class Gamma(FusedRenewal):
    """Gaps with a density proportional to gap ** (shape - 1) * exp(-gap / scale).

    Parameters
    ----------
    shape : float
        Below 1, main-shocks cluster; above 1, they are more regular than Poisson.
    scale : float
        In days. The mean gap is shape times this.

    Examples
    --------
    >>> round(rg.Gamma(shape=0.5, scale=4.0).mean, 6)
    2.0
    """

    shape: float
    scale: float
    NAME: ClassVar[str] = "gamma"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (_SHAPE, _SCALE)

    @property
    def form(self) -> GapForm:
        log_scale = math.log(self.scale)
        return GapForm(-math.lgamma(self.shape) - log_scale, self.shape, log_scale, 1.0)

    @property
    def sampler(self) -> tuple[Any, Any, Any]:
        return self.shape, np.log(self.scale), 1.0

    def log_survival(self, gap: Host) -> Host:
        x = gap / self.scale
        return _log_scaled_upper_gamma(self.shape, x) - x

    def log_survival_gradient(self, gap: Host) -> dict[str, Host]:
        x = gap / self.scale
        # The derivative by the shape has no closed form; this difference is good to 1e-9.
        step = 1e-5 * self.shape
        shapes = self.shape + np.reshape([step, 0, -step], (3, *[1] * np.ndim(x)))
        above, here, below = _log_scaled_upper_gamma(shapes, np.array([x] * 3))
        gap_hazard = np.exp(special.xlogy(self.shape, x) - math.lgamma(self.shape) - here)
        return {"shape": (above - below) / (2 * step), "scale": gap_hazard / self.scale}

    def gradient_from_moments(self, moments: GapMoments) -> dict[str, Any]:
        return {
            "shape": moments.log_gap - moments.gaps * float(special.digamma(self.shape)),
            "scale": (moments.decay - moments.gaps * self.shape) / self.scale,
        }


@dataclass(frozen=True)
class BrownianPassageTime(FusedRenewal):
    """Gaps of the inverse Gaussian law.

    Parameters
    ----------
    aperiodicity : float
        The coefficient of variation.
    scale : float
        The mean gap, in days.
    """

    aperiodicity: float
    scale: float
    NAME: ClassVar[str] = "bpt"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (Parameter("aperiodicity", 0.02, 1000.0), _SCALE)

    @property
    def form(self) -> GapForm:
        spread = 2 * self.aperiodicity**2
        log_norm = 2 / spread - math.log(self.scale * spread**2 * math.sqrt(math.pi))
        return GapForm(log_norm, -0.5, math.log(self.scale * spread), 1.0, spread**-2)

    @property
    def sampler(self) -> tuple[Any, Any, Any]:
        return self.aperiodicity, np.log(self.scale), 0.0

    @property
    def mean(self) -> float:
        return self.scale

    @property
    def std(self) -> float:
        return self.scale * self.aperiodicity

    def _tails(self, gap: Host) -> tuple[Host, Host, Host, Host]:
        """With z = (x - 1) / width, R is P(Z > z) less a second tail. Returns log R, that tail and
        the normal density at z, both over R, and the width."""
        x = np.maximum(gap / self.scale, 1e-100)
        width = self.aperiodicity * np.sqrt(x)
        z, second = (x - 1) / width, special.erfcx((x + 1) / (width * math.sqrt(2))) / 2
        # Past the mean, both tails share a factor that may underflow.
        shared, bell = np.where(z > 0, -z * z / 2, 0.0), np.exp(np.where(z > 0, 0.0, -z * z / 2))
        first = np.where(z > 0, special.erfcx(np.abs(z) / math.sqrt(2)) / 2, special.ndtr(-z))
        rest = np.maximum(first - second * bell, 1e-300)
        return (
            shared + np.log(rest),
            second * bell / rest,
            bell / (math.sqrt(2 * math.pi) * rest),
            width,
        )

    def log_survival(self, gap: Host) -> Host:
        return self._tails(gap)[0]

    def log_survival_gradient(self, gap: Host) -> dict[str, Host]:
        _, second, density, width = self._tails(gap)
        alpha = self.aperiodicity
        return {
            "aperiodicity": (4 * second / alpha**2 - 2 * density / width) / alpha,
            "scale": density / (width * self.scale),
        }

    def gradient_from_moments(self, moments: GapMoments) -> dict[str, Any]:
        alpha, onset = self.aperiodicity, self.form.onset * moments.last
        return {
            "aperiodicity": (2 * (moments.decay + onset) - (1 + 2 / alpha**2) * moments.gaps)
            / alpha,
            "scale": (moments.gaps / 2 + moments.decay - onset) / self.scale,
        }


def _log_scaled_upper_gamma(shapes: float | Host, x: Host) -> Host:
    """log Q(shape, x) + x, also where Q underflows after a long quiet gap."""
    shapes = np.broadcast_to(shapes, np.shape(x))
    far = x > 3 * shapes + 50
    result = np.empty(np.shape(x))
    with np.errstate(divide="ignore"):
        result[~far] = np.log(special.gammaincc(shapes[~far], x[~far])) + x[~far]
    if far.any():
        tail, shape = x[far], shapes[far]
        fraction = tail.copy()
        for k in range(20, 0, -1):
            fraction = tail + 2 * k - 1 - shape - k * (k - shape) / fraction
        result[far] = shape * np.log(tail) - special.gammaln(shape) - np.log(fraction)
    return result


RENEWALS: dict[str, type[FusedRenewal]] = {
    law.NAME: law for law in (Exponential, Weibull, Gamma, BrownianPassageTime)
}
