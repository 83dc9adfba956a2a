"""The conformance suite: our own parts pass it, and each fault is named."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import retas_gpu as rg
from tests.support import samples
from tests.support.own_parts import Needle, OmoriTerm, OwnGamma, OwnGaussian, OwnOmori, Remote
from tests.support.samples import MODEL, simulated, variant


@dataclass(frozen=True)
class Disc(rg.SpatialKernel):
    radius: float
    PARAMETERS = (rg.Parameter("radius", 0.01, 10.0),)

    def log_density(self, xp, dx, dy, m):
        height = -math.log(math.pi * self.radius**2)
        return xp.where(dx**2 + dy**2 < self.radius**2, height + 0 * dx, -math.inf)


@dataclass(frozen=True)
class Stretched(rg.Decay):
    beta: float
    PARAMETERS = (*rg.Decay.PARAMETERS, rg.Parameter("beta", 0.1, 1.0))

    def log_rate(self, xp, lag):
        return (self.beta - 1) * xp.log(lag) - lag**self.beta


@dataclass(frozen=True)
class WithMean(rg.Renewal):
    mean: float
    shape: float
    PARAMETERS = (rg.Parameter("mean", 0.1, 10.0), rg.Parameter("shape", 0.1, 10.0))

    def log_density(self, gap):
        return rg.Gamma(self.shape, self.mean / self.shape).log_density(gap)

    def log_survival(self, gap):
        return rg.Gamma(self.shape, self.mean / self.shape).log_survival(gap)


@pytest.mark.parametrize(
    "part",
    [
        *samples.LAWS,
        *(MODEL.triggering, samples.TAPERED, rg.Omori(0.1, 1.0, 1e-5, 1.0)),
        *(MODEL.spatial, samples.POWER_LAW, rg.PowerLaw(1e4, 1.1, 2.0)),
        *(
            OwnGamma(0.3, 2.0),
            WithMean(2.0, 0.5),
            OwnOmori(0.1, 1.0, 0.01, 1.2),
            Stretched(1, 1, 0.25),
        ),
        *(OwnGaussian(1e-3, 4e-3), Needle(2.0, 15.0, 0.4), Disc(0.3)),
        *(OmoriTerm(0.1, 1.0, 0.01, 0.9), Remote(0.3, 2.0, 0.2)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_sound_parts_pass(part, anywhere):
    assert rg.check_part(part, **anywhere) is None


def changed(base, *values, **methods):
    return type("Faulty", (base,), methods)(*values)


GAUSSIAN, OMORI, GAMMA = (
    (OwnGaussian, 1.0, 1.0),
    (OwnOmori, 0.1, 1.0, 0.01, 1.2),
    (OwnGamma, 2.0, 1.0),
)


def normal(self, xp, dx, dy, m):
    return -((dx / self.sigma_x) ** 2 + (dy / self.sigma_y) ** 2) / 2 - math.log(2 * math.pi)


FAULTS = {
    "integrates to 2.7183 over": changed(*GAUSSIAN, log_density=lambda *a: normal(*a) + 1),
    r"sigma_x=1.2.*integrates to 1.2 over": changed(*GAUSSIAN, log_density=normal),
    "for a parent 0.7 above mc": changed(*GAUSSIAN, log_density=lambda *a: normal(*a) + a[-1]),
    "draw_offsets puts": changed(*GAUSSIAN, draw_offsets=lambda self, u, v, m: (u, v)),
    "log_density raised TypeError": changed(
        *GAUSSIAN, log_density=lambda s, xp, dx, dy, m: math.log(dx)
    ),
    "needs the method log_density": rg.SpatialKernel(),
    "integral disagrees with log_rate": changed(
        *OMORI, integral=lambda self, xp, since, length: length
    ),
    "Faulty.*integral disagrees": changed(
        rg.Omori, 0.1, 1, 0.01, 1.2, integral=lambda *a: 1.01 * rg.Omori.integral(*a)
    ),
    "needs its own integral": changed(*OMORI, log_rate=lambda self, xp, lag: -9.0 * (lag > 3.3)),
    "gives nan at.*overflow": changed(
        *OMORI, log_rate=lambda self, xp, lag: np.log(np.exp(lag) / np.exp(2 * lag))
    ),
    "gives shape": changed(*OMORI, log_rate=lambda self, xp, lag: 0.0),
    "log_rate_gradient gives .* for p": changed(
        *OMORI, log_rate_gradient=lambda self, xp, lag: {"p": xp.log(lag + self.c)}
    ),
    "names 'P'": changed(*OMORI, log_rate_gradient=lambda self, xp, lag: {"P": lag}),
    "draws of draw_waits are off": changed(
        *OMORI, draw_waits=lambda self, u, since, length: u * length
    ),
    "log_survival disagrees with log_density": changed(
        rg.Weibull, 2.0, 1.0, log_density=lambda self, gap: -gap
    ),
    "survival is 0.36": changed(*GAMMA, log_survival=lambda self, gap: -1 - gap),
    "draws of draw_gaps are off": changed(*GAMMA, draw_gaps=lambda self, u: -np.log(u)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_named(message):
    with pytest.raises(rg.InputError, match=message):
        rg.check_part(FAULTS[message])


def test_formulas_that_need_numpy_are_named_on_another_back_end(stand_in):
    part = changed(*OMORI, log_rate=lambda self, xp, lag: -self.p * np.log(lag + self.c))
    rg.check_part(part)
    with pytest.raises(rg.ContractError, match=r"on the cupy back end, log_rate.*xp's functions"):
        rg.check_part(part, backend="cupy")


def test_every_task_checks_a_users_parts():
    catalog, model = (
        simulated(),
        variant(spatial=changed(OwnGaussian, 0.04, 0.06, log_density=normal)),
    )
    for task in (
        lambda: rg.fit(catalog, model=model),
        lambda: rg.simulate(model, 10.0),
        lambda: rg.forecast(model, catalog, 1.0),
        *(
            lambda task=task: task(model, catalog)
            for task in (rg.loglik, rg.residuals, rg.score, rg.decluster)
        ),
    ):
        with pytest.raises(rg.ContractError, match=r"integrates to 0\.0024"):
            task()


def test_a_fault_that_shows_only_at_the_estimates_is_found_there():
    def lopsided(self, *arguments):
        return OwnGaussian.log_density(self, *arguments) + 0.01 * (self.sigma_x < 0.08)

    model = variant(
        renewal=rg.Exponential(1.0), spatial=changed(OwnGaussian, 0.2, 0.2, log_density=lopsided)
    )
    with pytest.raises(rg.ContractError, match=r"integrates to 1\.01"):
        rg.fit(simulated(region=None), model=model)
