"""The sampler, a fit's posterior, and forecasts that draw from it."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import retas_gpu as rg
from retas_gpu.tasks.fitting.priors import b_draws
from retas_gpu.tasks.sampler import sample
from tests.support.dated import heard
from tests.support.samples import scattered, simulated, variant

TIMES = variant(renewal=rg.Exponential(1.5), spatial=None, background=None)
HELD = {"delta": 1.0, "c": 0.01, "p": 1.4}


@cache
def small_fit():
    catalog, prior = simulated(TIMES, 25.0), {"K": stats.gamma(2.0, scale=0.02)}
    return rg.fit(catalog, "exponential", spatial=None, fixed=HELD, priors=prior)


@cache
def draws():
    return rg.posterior(small_fit(), 700, seed=1)


def test_the_sampler_finds_a_distant_bent_density():
    def banana(x):
        return (
            -(((x[:, 0] - 30) / 0.1) ** 2) / 2
            - ((x[:, 1] - 50 * (x[:, 0] - 30) ** 2) / 0.5) ** 2 / 2
        )

    chains = sample(banana, np.zeros(2), 100 * np.eye(2), 3000, 1, 32, 3000)
    x, y = (chains.draws - [30, 0]).T
    assert chains.converged
    for z in (x / 0.1, (y - 50 * x**2) / 0.5):
        assert stats.kstest(z, "norm").statistic < 0.05


def test_chains_that_stay_apart_are_not_converged():
    def two_peaks(x):
        return -(((np.abs(x) - 1) / 1e-3) ** 2).sum(axis=1) / 2

    assert not sample(two_peaks, np.zeros(3), np.eye(3), 500, 1, 12, 100).converged


def test_the_posterior_is_that_of_a_grid():
    """Without a prior, the scale is uniform in its log. K has a density in its own units."""
    fit, scales, Ks = small_fit(), np.geomspace(0.3, 8, 24), np.geomspace(1e-3, 0.15, 24)
    heights = [
        [rg.loglik(fit.model.updated({"scale": s, "K": K}), fit.catalog) for K in Ks]
        for s in scales
    ]
    mass = np.exp(np.array(heights) - fit.loglik) * fit.priors["K"].pdf(Ks) * Ks
    for name, values, weights in (("scale", scales, mass.sum(1)), ("K", Ks, mass.sum(0))):
        mean = np.average(np.log(values), weights=weights)
        spread = np.average((np.log(values) - mean) ** 2, weights=weights) ** 0.5
        assert np.log(draws()[name]).mean() == pytest.approx(mean, abs=0.12 * spread)
        assert np.log(draws()[name]).std() == pytest.approx(spread, rel=0.1)
    assert draws().attrs["converged"]
    assert min(draws().attrs["effective"].values()) >= 700
    assert (draws()[list(HELD)] == pd.Series(HELD)).all(axis=None)


@pytest.mark.parametrize("count", [3, 100_000])
@pytest.mark.parametrize("prior", [None, stats.gamma(4.0, scale=0.25)])
def test_b_has_its_conjugate_law(count, prior):
    rng = np.random.default_rng(1)
    above, (shape, rate) = rng.exponential(0.4, count), (4.0, 4.0) if prior else (0.0, 0.0)
    exact = stats.gamma(count + shape, scale=1 / (np.log(10) * above.sum() + rate))
    assert stats.kstest(b_draws(above, None, prior, 20_000, rng), exact.cdf).pvalue > 0.01


def test_a_forecast_takes_the_draws_in_turn():
    fit = small_fit()
    week = rg.forecast(fit, fit.catalog, 7.0, 1000, 1, parameters=draws())
    pd.testing.assert_frame_equal(week.parameters[:700], draws()[list(week.parameters)])
    two = pd.DataFrame({"scale": [1e-1, 1e9], "K": 1e-12})
    counts = rg.forecast(fit.model, fit.catalog, 7.0, 100, 1, parameters=two).counts
    assert (counts[::2].mean(), counts[1::2].sum()) == (pytest.approx(70, rel=0.1), 0)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"K": [0.1]}, "must be a frame"),
        (pd.DataFrame({"sigma": [1.0]}), "column sigma, which is none of this model's"),
        (pd.DataFrame({"K": [0.1, -1.0]}), "Draw 2 of parameters has K = -1"),
        (pd.DataFrame({"b": ["one"]}), "has b = one"),
    ],
)
def test_wrong_draws_are_refused(table, message):
    with pytest.raises(rg.InputError, match=message):
        rg.forecast(small_fit(), small_fit().catalog, 7.0, 10, parameters=table)


@pytest.mark.slow
def test_an_undetermined_parameter_is_reported():
    fit = rg.fit(scattered(12), "exponential", spatial=None)
    with heard() as said:
        found = rg.posterior(fit, 1000, 1, max_steps=60)
    assert not found.attrs["converged"]
    assert "NOT CONVERGED" in said[0]
    assert any("reach the bounds" in message for message in said)


@pytest.mark.slow
def test_with_many_events_it_is_the_normal_approximation():
    fit = rg.fit(simulated(days=250.0), fixed={"delta": 1.0, "c": 0.01}, shape_check=False)
    found = rg.posterior(fit, 300, 1)
    for name in [*fit.cov.index, "b"]:
        assert found[name].median() == pytest.approx(fit.params[name], abs=0.5 * fit.stderr[name])
        assert found[name].std() == pytest.approx(fit.stderr[name], rel=0.25)


def test_the_commands_hand_the_draws_on(retas, tmp_path):
    held = HELD | {"scale": 1.5}
    rg.fit(small_fit().catalog, "exponential", spatial=None, fixed=held).save(tmp_path / "f.retas")
    code, out, _ = retas(
        "posterior", tmp_path / "f.retas", "--n", 50, "--out", tmp_path / "d.csv", "--json"
    )
    report = json.loads(out)
    assert (code, report["converged"], list(report["params"])) == (0, True, ["K", "b"])
    assert report["params"]["K"]["r_hat"] < 1.1
    code, out, _ = retas(
        "forecast", tmp_path / "f.retas", "--parameters", tmp_path / "d.csv", "--n", 50
    )
    assert (code, "drawn for each continuation" in out) == (0, True)
    code, _, err = retas("forecast", tmp_path / "f.retas", "--parameters", tmp_path / "f.retas")
    assert (code, "no table of draws" in err) == (2, True)
