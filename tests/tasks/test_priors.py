"""Priors: the posterior mode, and what must not depend on them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import retas_gpu as rg
from tests.support.samples import MODEL, simulated, variant

PRIORS = {
    "p": stats.norm(1.2, 0.02),
    "c": stats.lognorm(0.3, scale=0.02),
    "delta": stats.gamma(9, 0, 0.2),
}
OPTIONS = {"background": MODEL.background, "shape_check": False}


@pytest.fixture(scope="module")
def catalog():
    return simulated(days=200)


@pytest.fixture(scope="module")
def plain(catalog):
    return rg.fit(catalog, **OPTIONS)


@pytest.fixture(scope="module")
def mode(catalog):
    return rg.fit(catalog, priors=PRIORS, **OPTIONS)


def test_the_estimates_and_errors_are_those_of_the_posterior(mode, plain, catalog):
    names, values = list(mode.cov.index), np.array(list(mode.model.params.values()))

    def log_posterior(point):
        named = dict(zip(names, point, strict=True))
        beliefs = sum(law.logpdf(named[name]) for name, law in PRIORS.items())
        return rg.loglik(mode.model.updated(named), catalog) + beliefs

    errors = np.sqrt(np.diag(mode.cov))
    steps = np.diag(0.01 * errors)
    slopes = [(log_posterior(values + h) - log_posterior(values - h)) / 0.02 for h in steps]
    assert_allclose(slopes, 0, atol=0.01)
    hessian = [
        [
            sum(a * b * log_posterior(values + a * u + b * v) for a in (1, -1) for b in (1, -1))
            for u in steps
        ]
        for v in steps
    ]
    assert_allclose(np.diag(np.linalg.inv(np.divide(hessian, -4e-4))), 1, rtol=0.01)
    assert abs(mode.params["p"] - plain.params["p"]) > mode.stderr["p"]


def test_loglik_aic_and_the_ratio_test_leave_out_the_priors(mode, plain, catalog):
    assert mode.loglik == pytest.approx(rg.loglik(mode.model, catalog), abs=1e-8)
    assert mode.loglik < plain.loglik - 1
    assert mode.aic == 2 * 8 - 2 * mode.loglik
    of_gaps = rg.fit(catalog, priors={"scale": stats.norm(3, 0.01)}, **OPTIONS)
    for fit in (mode, of_gaps):
        assert fit.derived["lr_statistic"] == pytest.approx(plain.derived["lr_statistic"], abs=0.01)
    assert "posterior mode, under the priors p ~ norm(1.2, 0.02)" in str(mode)
    assert "posterior" not in str(plain)


def test_a_priors_support_bounds_the_search_and_the_forecasts_draws(catalog, plain):
    wide = rg.fit(catalog, priors={"p": stats.uniform(0.5, 3)}, **OPTIONS)
    assert wide.params == pytest.approx(plain.params, rel=1e-3)
    narrow = rg.fit(
        catalog, priors={"p": stats.uniform(2, 1), "c": stats.beta(2, 2, 0.1, 0.1)}, **OPTIONS
    )
    assert (narrow.converged, 0.1 < narrow.params["c"] < 0.2, 2 <= narrow.params["p"] <= 3) == (
        True,
    ) * 3
    draws = rg.forecast(narrow, catalog, 1.0, 2000, 1).parameters
    assert draws["c"].between(0.1, 0.2).all()


@pytest.mark.parametrize("delta_m", [None, 0.2])
def test_a_prior_on_b(delta_m):
    model = variant(magnitudes=rg.GutenbergRichter(1.6, 6.0, delta_m))
    catalog, law = simulated(model, delta_m=delta_m), stats.norm(1.0, 0.1)
    above = catalog.m - 6

    def loss(b):
        rate = b * np.log(10)
        if delta_m:
            each = stats.geom.logpmf(np.round(above / delta_m) + 1, -np.expm1(-rate * delta_m))
        return -(each if delta_m else stats.expon.logpdf(above, scale=1 / rate)).sum() - law.logpdf(
            b
        )

    b = optimize.minimize_scalar(loss, (1.0, 1.5)).x
    error = ((loss(b + 1e-3) - 2 * loss(b) + loss(b - 1e-3)) / 1e-6) ** -0.5
    fit = rg.fit(catalog, "exponential", priors={"b": law})
    assert (fit.params["b"], fit.stderr["b"]) == pytest.approx((b, error), rel=1e-4)


@pytest.mark.slow
def test_a_prior_serves_a_fit_through_groups():
    catalog = simulated(variant(spatial=rg.PowerLaw(0.002, 1.8, 0.7)), 1400)
    options = OPTIONS | {"spatial": "power-law", "priors": {"q": stats.norm(1.5, 0.02)}}
    fast, exact = (rg.fit(catalog, "exponential", **options, tolerance=t) for t in (1e-6, 0))
    assert fast.plan.grouped_search
    for name in exact.cov.index:
        assert abs(fast.params[name] - exact.params[name]) < 0.02 * exact.stderr[name], name


@pytest.mark.slow
def test_priors_are_saved_and_bootstrapped(mode, catalog, tmp_path):
    mode.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas")
    assert (str(loaded), loaded.derived) == (str(mode), mode.derived)
    assert loaded.priors["c"].logpdf(0.03) == PRIORS["c"].logpdf(0.03)
    assert_allclose(rg.bootstrap(loaded, 3, 1)["p"], 1.2, atol=0.08)

    drawn = stats.rv_histogram(([1, 1], [0.5, 1.5, 2.5]), density=True).freeze()
    odd = rg.fit(catalog, priors={"b": drawn}, **OPTIONS)
    odd.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas")
    assert str(loaded) == str(odd)
    assert rg.forecast(loaded, catalog, 1.0, 10, 1).n == 10
    with pytest.raises(rg.InputError, match="could not hold the prior of b"):
        rg.bootstrap(loaded, 2, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": [stats.norm()]}, "must map names"),
        ({"priors": {"q": stats.norm()}}, "priors names 'q'"),
        ({"priors": {"A": stats.norm()}}, "priors names 'A'"),
        ({"priors": {"p": 1.1}}, "frozen, continuous"),
        ({"priors": {"p": stats.norm}}, "frozen, continuous"),
        ({"priors": {"p": stats.poisson(1)}}, "frozen, continuous"),
        ({"priors": {"p": stats.norm(1, -1)}}, "valid arguments"),
        ({"priors": {"p": stats.uniform(-2, 1)}}, "no mass between its bounds"),
        ({"priors": {"p": stats.norm()}, "fixed": {"p": 1}}, "p is fixed"),
    ],
)
def test_bad_priors_are_explained(catalog, options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.fit(catalog, **options)


def test_the_command_takes_priors(retas, tmp_path):
    retas("demo", "--out", path := tmp_path / "quakes.csv")
    laws = "p=norm(1.3,0.001),c=lognorm(1,0,0.01)"
    code, out, _ = retas("fit", path, "--priors", laws, "--no-shape-check", "--json")
    (fit,) = json.loads(out)
    assert (code, fit["shape_check"], fit["priors"]["p"]) == (0, None, "norm(1.3, 0.001)")
    assert fit["params"]["p"] == pytest.approx(1.3, abs=0.004)
    for text in ("p=describe(1)", "p=norm(a)", "p=1.1"):
        code, _, message = retas("fit", path, "--priors", text)
        assert (code, "is no prior" in message) == (2, True)
