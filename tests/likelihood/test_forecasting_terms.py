"""Ruptures, the taper incompleteness, activity and covariates, against their plain formulas."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import retas_gpu as rg
from retas_gpu.catalog.completeness import NoiseLevel
from retas_gpu.model.incompleteness import Orphans
from tests.support import samples
from tests.support.plain import plain_of
from tests.support.samples import (
    ACTIVITY,
    BOX,
    CONCAVE,
    COVARIATES,
    FORECASTING,
    MODEL,
    RUPTURES,
    scaled_gradient,
)

BLIND = replace(ACTIVITY, blind_days=0.02, blind_share=0.3)
SETTINGS = {
    "both": ({}, {"region": BOX}),
    "polygon, history, buffer": ({}, {"region": CONCAVE, "start": 12.0, "buffer": 0.3}),
    "ruptures": ({"incompleteness": None, "spatial": MODEL.spatial}, {"region": CONCAVE}),
    "incompleteness, binned": (
        {"ruptures": None, "renewal": rg.Weibull(1.5, 1.0)},
        {"region": BOX, "delta_m": 0.1},
    ),
    "time only": ({"spatial": None, "renewal": rg.Exponential(1.0)}, {"start": 5.0}),
    "taper": ({"triggering": samples.TAPERED}, {"region": BOX, "start": 4.0}),
    "taper, time only": (
        {"triggering": samples.TAPERED, "spatial": None, "incompleteness": None},
        {},
    ),
    "history of mc": (
        {"incompleteness": None},
        {"region": BOX, "start": 3.0, "mc": {0: 6.3, 9.5: 6.0, 14.2: 6.1, 99: 6.4}},
    ),
    "history of mc and all else": (
        {"triggering": samples.TAPERED, "orphans": Orphans((6.0, 6.2), (1.0, 1.4))},
        {"region": CONCAVE, "delta_m": 0.1, "mc": {0: 6.2, 11.0: 6.0}},
    ),
    "activity, time only": (
        {
            "activity": ACTIVITY,
            "spatial": None,
            "incompleteness": None,
            "renewal": rg.Exponential(1.0),
        },
        {},
    ),
    "covariates": ({"covariates": COVARIATES, "incompleteness": None}, {"region": BOX}),
    "activity and all else": (
        {"activity": ACTIVITY, "covariates": COVARIATES, "triggering": samples.TAPERED},
        {
            "region": CONCAVE,
            "start": 12.0,
            "buffer": 0.3,
            "mc": {0: 6.2, 15.0: 6.0},
            "outages": [(20, 21)],
        },
    ),
    "activity, blind time, Gaussian": (
        {"activity": BLIND, "spatial": MODEL.spatial, "ruptures": None, "incompleteness": None},
        {"region": BOX, "start": 3.0, "mc": {0: 6.1, 15.0: 6.0}},
    ),
    "small c, p = 1": (
        {"triggering": rg.Omori(0.02, 1.0, 1e-5, 1.0), "renewal": rg.Exponential(1.0)},
        {"region": BOX},
    ),
}


# The plain integrals under incompleteness take seconds, so the quick run has two settings.
MOSTLY_SLOW = [
    pytest.param(n, marks=[pytest.mark.slow] * (n not in ("both", "ruptures"))) for n in SETTINGS
]


@cache
def case(name):
    parts, selection = SETTINGS[name]
    model = replace(FORECASTING, **parts)
    events = rg.simulate(
        replace(FORECASTING, ruptures=replace(RUPTURES, k=None)), 30.0, seed=4, backend="numba"
    )
    events[["depth", "thrust"]] = COVARIATES.sample.T[: len(events)]
    catalog = samples.as_catalog(events, model, 30.0, **selection)
    return model, catalog, plain_of(model, catalog)


def test_the_sample_exercises_both_parts():
    model, catalog, plain = case("both")
    assert model.observed(catalog).n_below_completeness >= 5
    assert sum(len(outline) > 3 for outline in plain.ruptures.outline.values()) >= 2
    assert_array_equal(model.observed(catalog).on_clock, plain.on_clock)


@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_the_likelihood_is_the_plain_one(name, anywhere):
    model, catalog, plain = case(name)
    assert rg.loglik(model, catalog, **anywhere) == pytest.approx(
        plain.loglik(), abs=1e-9 * len(catalog)
    )


@cache
def differences(name):
    model, catalog, _ = case(name)

    def at(parameter, factor):
        return rg.loglik(
            model.updated({parameter: model.params[parameter] * factor}), catalog, backend="numba"
        )

    return [(at(name, 1 + 1e-5) - at(name, 1 - 1e-5)) / 2e-5 for name in model.params]


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.slow
def test_the_gradient_is_that_of_differences(name, anywhere):
    model, catalog, _ = case(name)
    assert_allclose(scaled_gradient(model, catalog, **anywhere)[1:], differences(name), atol=2e-6)


@pytest.mark.parametrize("name", MOSTLY_SLOW)
def test_scores_and_parents_are_the_plain_ones(name, anywhere):
    model, catalog, plain = case(name)
    rows, times = plain.recursion(catalog.end)[1], np.r_[0, plain.t]
    states = np.array([plain.clock(t) for t in times])
    temporal, spatial = [], []
    for i in np.flatnonzero(plain.t >= catalog.start):
        weights = rows[i] / plain.law.sf(states[i] - states[: i + 1])
        ages, now = states[i + 1] - states[: i + 1], times[i + 1]
        quiet = weights @ plain.law.sf(ages)
        hazard = weights @ plain.law.pdf(ages) / quiet
        rate = hazard * plain.boost_at(now) + plain.aftershock_rate(now)
        triggered = plain.compensator(now) - plain.compensator(times[i])
        temporal.append(np.log(plain.share(now) * rate * quiet) - triggered)
        spatial.append(np.log((hazard * plain.nu[i] + plain.phi[i]) / rate))
    found = rg.score(model, catalog, **anywhere)
    assert_allclose(found.events["temporal"], temporal, atol=1e-8)
    if model.spatial:
        assert_allclose(found.events["spatial"], spatial, atol=1e-8)
    assert (
        found.n_below_completeness
        == (catalog.inside & (catalog.t >= catalog.start) & ~plain.on_clock).sum()
    )

    table = rg.decluster(model, catalog, seed=1, n=1500, **anywhere)
    terms = plain.terms[table.index]
    chances = terms / (terms.sum(axis=1)[:, None] + 1e-300) * (1 - table[["p_main"]].to_numpy())
    assert_allclose(table["p_parent"], chances.max(axis=1), atol=1e-9)
    assert (table["parent"] == terms.argmax(axis=1))[terms.any(axis=1)].all()
    trees = table.filter(like="tree_").to_numpy()
    shares = np.array([np.bincount(row + 1, minlength=len(catalog.t) + 1) for row in trees]) / 1500
    assert_allclose(shares[:, 1:], chances, atol=0.06)


def test_an_outline_stops_at_256_events_and_after_7_days(fused):
    rng = np.random.default_rng(0)
    t = np.r_[1, 1 + np.sort(rng.random(300)), 20, 20 + np.sort(rng.uniform(5, 9, 30))]
    m = np.where(np.isin(t, (1, 20)), 7.5, 6.1)
    x, y = rng.normal(0, 0.05, (2, len(t)))
    catalog = rg.Catalog.from_arrays(t, x, y, m, end=30, mc=6)
    model = replace(FORECASTING, incompleteness=None, renewal=rg.Exponential(1.0))
    plain = plain_of(model, catalog)
    first, second = map(len, plain.ruptures.outline.values())
    assert first == 256
    assert 5 < second < 25
    assert rg.loglik(model, catalog, **fused) == pytest.approx(plain.loglik(), abs=1e-7)


def test_a_catalog_without_a_rupture_is_that_of_the_ordinary_term():
    model, catalog, _ = case("both")
    none = replace(model, ruptures=replace(RUPTURES, m_r=9.0))
    value, gradient = rg.loglik_and_gradient(none, catalog)
    assert value == rg.loglik(replace(model, ruptures=None), catalog)
    assert gradient["K_r"] == gradient["h"] == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_noise_level_is_the_maximum_over_earlier_events(seed):
    rng = np.random.default_rng(seed)
    t, m = (
        np.cumsum(10 ** rng.uniform(-5, 1, 300)),
        rng.exponential(0.8, 300).round(seed % 2 * 5 + 1),
    )
    times = np.concatenate([t[1:], t + 10 ** rng.uniform(-6, 2, 300)])
    expected = [np.max(m[t < now] - 0.75 * np.log10(now - t[t < now])) for now in times]
    assert_allclose(NoiseLevel(t, m).at(times), expected, atol=1e-9)


@pytest.mark.parametrize("region", [BOX, CONCAVE], ids=["box", "polygon"])
@pytest.mark.slow
def test_simulated_catalogs_pass_their_own_residual_tests(region):
    """The simulator and the likelihood agree on times, places and the growth of outlines."""
    model = replace(FORECASTING, renewal=rg.Exponential(1.0), ruptures=replace(RUPTURES, k=None))
    catalog = samples.simulated(model, 2500, region)
    found = rg.residuals(model, catalog)
    assert len(found.U) == len(model.observed(catalog)) < len(catalog)
    assert found.tests.min().min() > 1e-3
    wrong = model.updated({"h": 1e-3, "s": 0.01, "K_r": 0.1})
    assert rg.residuals(wrong, catalog).tests.loc[["V", "W"], "ks"].max() < 1e-3
    assert rg.residuals(replace(model, ruptures=None), catalog).tests.loc["U", "ks"] < 1e-3


def test_later_events_change_no_earlier_intensity_or_forecast():
    events = rg.simulate(FORECASTING, 200.0, region=BOX, seed=3)
    large = events[(events["m"] > 7.2) & (events["t"] > 50)].iloc[0]
    now = large["t"] + 0.2
    later = events["t"] >= now
    changed = events.assign(
        x=events["x"].where(~later, large["x"] + 0.01),
        m=events["m"].where(~later, 7.9 - events["m"] + 6).clip(6),
    )
    assert (later & (events["t"] < now + 5)).sum() > 3, "the outline is still growing"
    one, other = (samples.as_catalog(e, FORECASTING, 200.0, region=BOX) for e in (events, changed))
    scores = [rg.score(FORECASTING, catalog).events for catalog in (one, other)]
    earlier = scores[0].index[one.t[scores[0].index] < now]
    assert_allclose(scores[0].loc[earlier], scores[1].loc[earlier], atol=1e-9)
    assert abs(scores[0]["spatial"].mean() - scores[1]["spatial"].mean()) > 0.1
    forecasts = [rg.forecast(FORECASTING, c.until(now), 7.0, 200, seed=1) for c in (one, other)]
    assert forecasts[0].events.equals(forecasts[1].events)
    cut = samples.as_catalog(events, FORECASTING, now, region=BOX)
    assert forecasts[0].events.equals(rg.forecast(FORECASTING, cut, 7.0, 200, seed=1).events)
