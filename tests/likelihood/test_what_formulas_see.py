"""Formulas of the lag and the parent, and factors, against a likelihood written out in full."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import retas_gpu as rg
from retas_gpu.model.incompleteness import BlindTime
from tests.support import dated, plain
from tests.support.own_parts import Bent, Drifting, Needle, Northern, Tide, as_own
from tests.support.samples import ACTIVITY, BOX, INCOMPLETE, simulated, variant

MODEL = variant(spatial=Drifting(0.1, 0.02), factors=[Tide(0.8), Northern(0.7)])


class InFull(plain.Plain):
    def __init__(self, model, catalog):
        self.own = model
        super().__init__(replace(model, spatial=rg.Gaussian(1, 1), factors=()), catalog)
        t, x, y = catalog.t, catalog.x, catalog.y
        factors = np.exp(model.factors[1].rise * np.tanh(y) + 0.1 * np.cos(t / 5))
        self.boost, lag = self.boost * factors, np.abs(t[:, None] - t)
        variance = model.spatial.variance(np, lag, x)
        density = np.exp(-((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2) / (2 * variance))
        self.phi = (self.rates * factors * density / (2 * np.pi * variance)).sum(axis=1)
        self.phi, self.complete = self.phi[self.on_clock], False

    def boost_at(self, now):
        return np.exp(self.own.factors[0].log_factor(np, now))

    def _share_above(self, level):
        return np.exp(self.own.magnitudes.log_survival(np, level - self.catalog.mc))

    def aftershock_rate(self, now):
        return self.rate_after(np.nextafter(now, 0), 0.0)

    def rate_after(self, low, lag):
        catalog, (west, east, south, north) = self.catalog, BOX.bounds
        own = catalog.t <= low
        x, y, lags = catalog.x[own], catalog.y[own], low - catalog.t[own] + lag
        width = np.sqrt(self.own.spatial.variance(np, lags, x))
        masses = special.ndtr((east - x) / width) - special.ndtr((west - x) / width)
        masses *= special.ndtr((north - y) / width) - special.ndtr((south - y) / width)
        return np.sum(self.boost[own] * masses * plain.decay(self.own.triggering, lags))

    def _between(self, low, high):
        completeness, top = self.completeness(low, high), np.log(high - low)

        def integrand(log_lag):
            lag = np.exp(log_lag)
            rates = np.array([self.boost_at(low + lag), self.rate_after(low, lag)])
            return self._share_above(completeness(lag)) * lag * rates

        return integrate.quad_vec(integrand, -40, top, epsabs=1e-11, points=top - np.arange(1, 9))[
            0
        ]


class ActiveInFull(plain.PlainActivity, InFull):
    pass


SETTINGS = {
    "alone": {},
    "incomplete": {"incompleteness": INCOMPLETE, "magnitudes": Bent(2.0, 0.8, mc=6.0)},
    "activity": {"activity": ACTIVITY},
    "blind and incomplete": {
        "activity": replace(ACTIVITY, blind_days=0.01, blind_share=0.4),
        "incompleteness": INCOMPLETE,
    },
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "alone")) for n in SETTINGS]
)
def test_the_likelihood_and_its_gradient(name):
    model = replace(MODEL, **SETTINGS[name])
    catalog = simulated(MODEL, 25.0, start=3.0)
    right = (ActiveInFull if model.activity else InFull)(model, catalog).loglik()
    for backend in ("numpy", "numba"):
        value, gradient = rg.loglik_and_gradient(model, catalog, backend=backend)
        assert value == pytest.approx(right, abs=1e-6 * len(catalog))
    for key, size in model.params.items():
        ends = [rg.loglik(model.updated({key: size * k}), catalog) for k in (0.999, 1.001)]
        assert gradient[key] * size == pytest.approx(np.diff(ends)[0] / 0.002, abs=2e-3), key


def test_the_clock_of_a_fitted_model_keeps_its_dates():
    model = replace(dated.ETAS, factors=[Tide(0.8, 90.0)], magnitudes=None, spatial=None)
    fit = rg.fit(dated.known(), model=model, fixed={"swing": 0.8})
    later = dated.known(start=dated.day(33))
    for catalog, ahead in ((fit.catalog, 0), (later, 33)):
        rates = rg.intensity(fit.model, catalog, np.array([100.0, 130.0]) - ahead)["main_shock"]
        factors = np.exp(0.8 * np.sin(2 * np.pi * np.array([100, 130]) / 90))
        assert_allclose(rates, factors / fit.params["scale"])
    band = fit.background_rate
    assert_allclose(band["rate"].max() / band["rate"].min(), np.exp(1.6), rtol=1e-3)
    assert all(a < b for a, b in itertools.pairwise(band.loc[5, ["low", "rate", "high"]]))


def test_a_catalog_keeps_nothing_of_one_model_for_the_next():
    catalog, own = simulated(MODEL, 15.0), as_own(variant(), ["triggering"])
    models = [
        replace(own, spatial=None),
        own,
        replace(own, factors=[Northern(0.5)]),
        replace(own, factors=[Tide(0.5)]),
        replace(own, factors=[Tide(0.5, period=7.0)]),
        replace(own, activity=ACTIVITY),
        replace(own, spatial=None, activity=ACTIVITY),
        replace(own, blind_time=BlindTime(0.01, 0.3)),
        replace(own, incompleteness=INCOMPLETE),
        replace(own, incompleteness=INCOMPLETE, magnitudes=Bent(2.0, 0.8, mc=6.0)),
        MODEL,
        replace(MODEL, spatial=Needle(0.02, 3.0, 0.4)),
    ]
    alone = [rg.loglik(model, replace(catalog), backend="numba") for model in models]
    assert len(set(alone)) == len(models)
    for k in (*range(len(models)), *range(len(models))[::-2], *range(len(models))[::3]):
        assert rg.loglik(models[k], catalog, backend="numba") == pytest.approx(alone[k], abs=1e-9)
