"""Parts as a user writes them. The first ones repeat built-in formulas, and bring no shortcuts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

import retas_gpu as rg


@dataclass(frozen=True)
class OwnOmori(rg.Decay):
    c: float
    p: float
    PARAMETERS = rg.Omori.PARAMETERS

    def log_rate(self, xp, lag):
        return -self.p * xp.log(lag + self.c)


@dataclass(frozen=True)
class OwnTapered(OwnOmori):
    tau: float
    PARAMETERS = rg.TaperedOmori.PARAMETERS

    def log_rate(self, xp, lag):
        return super().log_rate(xp, lag) - lag / self.tau


@dataclass(frozen=True)
class OwnPowerLaw(rg.SpatialKernel):
    D: float
    q: float
    gamma: float
    PARAMETERS = rg.PowerLaw.PARAMETERS

    def log_density(self, xp, dx, dy, m):
        s = self.D * xp.exp(self.gamma * m)
        return xp.log((self.q - 1) / (math.pi * s)) - self.q * xp.log1p((dx**2 + dy**2) / s)


@dataclass(frozen=True)
class OwnGaussian(rg.SpatialKernel):
    sigma_x: float
    sigma_y: float
    PARAMETERS = rg.Gaussian.PARAMETERS

    def log_density(self, xp, dx, dy, m):
        z = (dx / self.sigma_x) ** 2 + (dy / self.sigma_y) ** 2
        return -z / 2 - math.log(2 * math.pi * self.sigma_x * self.sigma_y)


@dataclass(frozen=True)
class OwnGamma(rg.Renewal):
    shape: float
    scale: float
    PARAMETERS = rg.Gamma.PARAMETERS

    def log_density(self, gap):
        x = gap / self.scale
        return (self.shape - 1) * np.log(x) - x - math.lgamma(self.shape) - math.log(self.scale)

    def log_survival(self, gap):
        return stats.gamma.logsf(gap, self.shape, scale=self.scale)


@dataclass(frozen=True)
class OmoriTerm(rg.Term):
    K: float
    delta: float
    c: float
    p: float
    PARAMETERS = rg.Omori.PARAMETERS

    def log_rate(self, xp, lag, m):
        return math.log(self.K) + self.delta * m - self.p * xp.log(lag + self.c)


OWN = {
    rg.Omori: OwnOmori,
    rg.TaperedOmori: OwnTapered,
    rg.PowerLaw: OwnPowerLaw,
    rg.Gaussian: OwnGaussian,
    rg.Gamma: OwnGamma,
}


def as_own(model, slots=("renewal", "triggering", "spatial")):
    parts = {slot: getattr(model, slot) for slot in slots}
    own = {slot: OWN[type(p)](**p.params) for slot, p in parts.items() if type(p) in OWN}
    return replace(model, **own)


@dataclass(frozen=True)
class Remote(rg.Term):
    """Slow aftershocks of the larger events, east of them."""

    N: float
    life: float
    shift: float
    least: float = 0.2
    PARAMETERS = (
        rg.Parameter("N", 1e-6, 10.0),
        rg.Parameter("life", 0.05, 100.0, unit="days"),
        rg.Parameter("shift", -1.0, 1.0),
    )

    def log_rate(self, xp, lag, m):
        return xp.where(m > self.least, math.log(self.N / self.life) - lag / self.life, -math.inf)

    def log_density(self, xp, dx, dy, m):
        return -((dx - self.shift) ** 2 + dy**2) / (2 * 0.05**2) - math.log(2 * math.pi * 0.05**2)


@dataclass(frozen=True)
class Needle(rg.SpatialKernel):
    """A Gaussian along a strike, longer for larger parents."""

    width: float
    aspect: float
    strike: float
    PARAMETERS = (
        rg.Parameter("width", 1e-4, 10.0, unit="length"),
        rg.Parameter("aspect", 1.0, 30.0),
        rg.Parameter("strike", -4.0, 4.0),
    )

    def standardised(self, xp, dx, dy, m):
        cos, sin, length = math.cos(self.strike), math.sin(self.strike), self.length(xp, m)
        return (dx * sin + dy * cos) / length, (dx * cos - dy * sin) / self.width

    def length(self, xp, m):
        return self.width * self.aspect * xp.exp(m / 2)

    def log_density(self, xp, dx, dy, m):
        along, across = self.standardised(xp, dx, dy, m)
        return -(along**2 + across**2) / 2 - xp.log(2 * math.pi * self.width * self.length(xp, m))


@dataclass(frozen=True)
class Drifting(rg.SpatialKernel):
    """A Gaussian that spreads with the lag, and is wider in the east."""

    width: float
    diffusivity: float
    PARAMETERS = (
        rg.Parameter("width", 1e-4, 1e3, unit="length"),
        rg.Parameter("diffusivity", 1e-8, 1e3),
    )

    def variance(self, xp, lag, x):
        return self.width**2 * (1.5 + xp.tanh(x)) + self.diffusivity * lag

    def log_density(self, xp, dx, dy, m, *, lag, parent):
        variance = self.variance(xp, lag, parent.x)
        return -(dx**2 + dy**2) / (2 * variance) - xp.log(2 * math.pi * variance)


@dataclass(frozen=True)
class Tide(rg.BackgroundRate):
    swing: float
    period: float = 20.0
    PARAMETERS = (rg.Parameter("swing", -5.0, 5.0),)

    def log_factor(self, xp, t):
        return self.swing * xp.sin(2 * math.pi * t / self.period)


@dataclass(frozen=True)
class Northern(rg.Productivity):
    rise: float
    PARAMETERS = (rg.Parameter("rise", -5.0, 5.0),)

    def log_factor(self, xp, parent):
        return self.rise * xp.tanh(parent.y) + 0.1 * xp.cos(parent.t / 5)


@dataclass(frozen=True)
class Shallow(rg.Productivity):
    fall: float
    PARAMETERS = (rg.Parameter("fall", -5.0, 5.0),)

    def log_factor(self, xp, parent):
        return -self.fall * xp.log1p(parent.depth / 10)


@dataclass(frozen=True)
class Bent(rg.MagnitudeLaw):
    slope: float
    bend: float
    PARAMETERS = (rg.Parameter("slope", 0.1, 20.0), rg.Parameter("bend", 0.0, 20.0))

    def log_survival(self, xp, m):
        return -self.slope * m - self.bend * m**2
