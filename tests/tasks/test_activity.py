"""Activity in simulations, forecasts and fits. Its likelihood is in test_forecasting_terms.py."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.cpu.backend import CpuBackend
from retas_gpu.backends.space import Space
from retas_gpu.backends.thresholds import Thresholds
from retas_gpu.model.varying_rate import VaryingRate
from retas_gpu.tasks.simulation import continuations, stepping
from tests.support import samples
from tests.support.own_parts import OwnGamma
from tests.support.samples import BOX, CONCAVE, COVARIATES, RUPTURES, as_catalog, simulated, variant

LIVELY = rg.Activity(0.5, 20.0, 8.0)
STILL = replace(LIVELY, sensitivity=0.0)
TIMES_ALONE = rg.Model(
    rg.Exponential(1.0),
    rg.Omori.normalized(0.3, 1.0, 0.01, 1.2),
    magnitudes=rg.GutenbergRichter(1.0, 3.0, m_max=6.5),
    activity=LIVELY,
)
# Wide kernels, so that much is lost over the edge.
EVERYTHING = replace(
    samples.FORECASTING,
    triggering=samples.TAPERED,
    spatial=rg.PowerLaw(0.03, 1.6, 0.7),
    ruptures=replace(RUPTURES, k=None, K_r=0.008, h=0.15, s=3.0),
    incompleteness=None,
    activity=replace(LIVELY, blind_days=0.004, blind_share=0.3),
    covariates=COVARIATES,
)
MODELS = {
    "times alone": (TIMES_ALONE, None),
    "gaussian": (variant(spatial=rg.Gaussian(0.1, 0.4), activity=LIVELY), BOX),
    "everything": (EVERYTHING, CONCAVE),
    "a varying rate": (
        replace(
            TIMES_ALONE, rate=VaryingRate(0.0, 50.0, (-1.0, 1.2, 0.0, -2.0, 1.0, 0.3), end=300.0)
        ),
        None,
    ),
    "own gaps": (replace(TIMES_ALONE, renewal=OwnGamma(0.5, 2.0)), None),
}


def pooled_residuals(model, catalogs):
    found = [rg.residuals(model, catalog).series for catalog in catalogs]
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def assert_uniform(series):
    for name, values in series.items():
        assert stats.kstest(values, "uniform").pvalue > 0.002, name


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "times alone")) for n in MODELS]
)
def test_simulations_have_uniform_residuals(name):
    model, region = MODELS[name]
    events = rg.simulate(model, 300.0, 20, region, seed=1)
    catalogs = [
        as_catalog(own, model, 300.0, region=region) for _, own in events.groupby("catalog_id")
    ]
    assert_uniform(pooled_residuals(model, catalogs))
    steady = pooled_residuals(replace(model, activity=None), catalogs)["U"]
    assert stats.kstest(steady, "uniform").pvalue < 1e-4
    children = events.query("parent >= 0")
    parents = events.loc[children["parent"]]
    assert (parents["t"].to_numpy() < children["t"]).all()
    assert_array_equal(parents["catalog_id"], children["catalog_id"])
    assert_array_equal(parents["generation"] + 1, children["generation"])


@pytest.mark.slow
def test_the_score_of_simulations_has_a_mean_of_zero():
    """Far more telling than residuals, as it weighs each parameter's own part of the law."""
    events = rg.simulate(EVERYTHING, 150.0, 300, CONCAVE, seed=2)
    rows = [
        rg.loglik_and_gradient(EVERYTHING, as_catalog(own, EVERYTHING, 150.0, region=CONCAVE))[1]
        for _, own in events.groupby("catalog_id")
    ]
    scores = pd.DataFrame(rows)
    assert (scores.mean() / scores.sem()).abs().max() < 3.5


@pytest.fixture(scope="module")
def past():
    """It ends in a swarm, near a young rupture on the region's edge."""
    events = rg.simulate(EVERYTHING, 60.0, region=CONCAVE, seed=3)
    swarm = pd.DataFrame({"t": np.linspace(59.0, 59.9, 12), "x": 0.6, "m": 6.1, "depth": 5.0})
    swarm = swarm.assign(y=np.linspace(-0.75, -0.6, 12), thrust=1.0)
    swarm.loc[3, "m"] = 7.4
    return pd.concat([events, swarm]).sort_values("t")


@pytest.mark.slow
def test_a_forecast_goes_on_by_the_same_law(past):
    catalog = as_catalog(past, EVERYTHING, 60.0, region=CONCAVE)
    frames = rg.forecast(EVERYTHING, catalog, 1.0, 300, seed=1).events
    catalogs = [
        as_catalog(pd.concat([past, own]), EVERYTHING, 61.0, region=CONCAVE, start=60.0)
        for own in (frames[frames["catalog_id"] == k] for k in range(300))
    ]
    scores = pd.DataFrame([rg.loglik_and_gradient(EVERYTHING, each)[1] for each in catalogs])
    assert (scores.mean() / scores.sem()).abs().max() < 3.5


def test_a_forecast_is_empty_as_often_as_the_likelihood_says(past):
    model = replace(EVERYTHING, activity=replace(LIVELY, sensitivity=0.75))
    now, later = (as_catalog(past, model, end, region=CONCAVE) for end in (60.0, 60.03))
    chance = np.exp(rg.loglik(model, later) - rg.loglik(model, now))
    empty = rg.forecast(model, now, 0.03, 20_000, seed=1).counts == 0
    assert 0.1 < chance < 0.9
    assert empty.mean() == pytest.approx(chance, abs=0.012)


@pytest.mark.slow
def test_without_sensitivity_a_forecast_is_the_branching_one():
    truth = replace(EVERYTHING, activity=None, ruptures=replace(EVERYTHING.ruptures, k=0.6))
    catalog = simulated(truth, 400.0, CONCAVE, seed=5)
    catalog = catalog.until(catalog.t[np.flatnonzero(catalog.m > 7.2)[-1]] + 0.02)
    fit = rg.fit(catalog, model=truth, fixed={"h": 0.15, "a": 1.5, "s": 3.0}, shape_check=False)
    still = replace(fit, model=replace(fit.model, activity=STILL))
    first, second = (rg.forecast(each, catalog, 2.0, 6000, seed=1) for each in (fit, still))
    assert stats.ks_2samp(first.counts, second.counts).pvalue > 0.002
    for column in ("t", "x", "y", "m", "depth"):
        a, b = (f.events.groupby("catalog_id")[column].mean() for f in (first, second))
        assert stats.ks_2samp(a, b).pvalue > 0.002, column
    assert_allclose(first.sequences["productivity"], second.sequences["productivity"])


def test_a_catalog_is_the_same_however_it_is_drawn(past, anywhere, monkeypatch):
    catalog = as_catalog(past, EVERYTHING, 60.0, region=CONCAVE)
    expected = rg.forecast(EVERYTHING, catalog, 2.0, 40, seed=1).events
    monkeypatch.setattr(stepping, "_FIRST_ROOM", 2)
    monkeypatch.setattr(continuations, "EVENTS_PER_BATCH", 300)
    found = rg.forecast(EVERYTHING, catalog, 2.0, 30, seed=1, **anywhere).events
    assert_allclose(found, expected.query("catalog_id < 30"), atol=1e-6)


def test_limits_are_kept_and_named(past):
    with pytest.raises(rg.EventLimitError, match="limit of 100 events"):
        rg.simulate(TIMES_ALONE.updated({"K": 0.2}), 30.0, seed=1, max_events=100)
    catalog = as_catalog(past, EVERYTHING, 60.0, region=CONCAVE)
    free = rg.forecast(EVERYTHING, catalog, 2.0, 50, seed=1)
    limit = int(np.median(free.counts))
    with pytest.warns(rg.RetasWarning, match="hit the limit"):
        held = rg.forecast(EVERYTHING, catalog, 2.0, 50, seed=1, max_events=limit)
    assert_array_equal(held.capped, free.counts > limit)
    assert_array_equal(held.counts, np.minimum(free.counts, limit))


def test_activity_that_can_run_away_counts_as_explosive(past):
    catalog = as_catalog(past, EVERYTHING, 60.0, region=CONCAVE)
    assert not rg.forecast(EVERYTHING, catalog, 2.0, 5, seed=1).explosive.any()
    lasting = rg.forecast(EVERYTHING.updated({"memory_events": 1000}), catalog, 2.0, 5, seed=1)
    assert lasting.explosive.all()
    assert lasting.max_events == 100_000


@pytest.mark.parametrize("seconds", [0.0, 7.98])
def test_a_blind_time_is_found_where_there_is_one(seconds):
    law = replace(LIVELY, blind_days=seconds / 86400, blind_share=0.1)
    truth = replace(TIMES_ALONE, triggering=rg.Omori.normalized(0.3, 1.0, 1e-4, 1.2), activity=law)
    fit = rg.fit(simulated(truth, 2000.0), "exponential", None, activity=True, blind_time=True)
    found = fit.model.activity
    assert found.blind_days == pytest.approx(law.blind_days, rel=0.01)
    assert found.blind_share == (pytest.approx(0.1, abs=0.04) if seconds else 1.0)
    assert fit.params["c"] == pytest.approx(1e-4, rel=0.5)
    assert ("blind time: for 8 s" in repr(fit)) == bool(seconds)


def test_later_events_change_no_earlier_intensity(past, anywhere):
    model = replace(EVERYTHING, incompleteness=samples.INCOMPLETE, activity=LIVELY)
    changed = past.assign(m=past["m"].where(past["t"] < 40, 7.5)).query("t < 45 or t > 58")
    first, second = (as_catalog(each, model, 60.0, region=CONCAVE) for each in (past, changed))
    times = np.linspace(0.5, 40, 60)
    rates, others = (rg.intensity(model, each, times, **anywhere) for each in (first, second))
    assert rates["activity"].std() > 0.1
    assert_allclose(rates, others, rtol=1e-9)
    scores = [rg.score(model, each, **anywhere).events for each in (first, second)]
    early = [own[each.t[own.index] < 40] for own, each in zip(scores, (first, second), strict=True)]
    assert_allclose(*early, atol=1e-9)


def test_the_intensity_is_the_steady_one_times_the_factor(past):
    catalog, times = as_catalog(past, EVERYTHING, 60.0, region=CONCAVE), [59.95, 3.0, 59.95, 70.0]
    rates = rg.intensity(EVERYTHING, catalog, times)
    steady = rg.intensity(replace(EVERYTHING, activity=None), catalog, times)
    assert_allclose(rates["aftershock"], steady["aftershock"] * rates["activity"])
    assert rates["activity"][3] < 0.7 * rates["activity"][0]


@pytest.fixture(scope="module")
def fitted():
    return rg.fit(simulated(TIMES_ALONE, 2000.0), "exponential", None, activity=True)


def test_a_fit_recovers_the_truth(fitted):
    assert fitted.converged
    assert fitted.covariance_ok
    gain = fitted.loglik - rg.loglik(TIMES_ALONE, fitted.catalog)
    assert 0 < 2 * gain < stats.chi2.ppf(0.99, len(TIMES_ALONE.params))
    assert abs(fitted.params["sensitivity"] - 0.5) < 3 * fitted.stderr["sensitivity"] < 0.4
    assert fitted.aic < rg.fit(fitted.catalog, "exponential", None).aic - 20
    assert rg.loglik(fitted.model, fitted.catalog) == pytest.approx(fitted.loglik, abs=1e-8)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_steady_catalog_keeps_its_estimates_and_their_errors(seed):
    catalog = simulated(replace(TIMES_ALONE, activity=None), 1500.0, seed=seed)
    steady, active = (rg.fit(catalog, "exponential", None, activity=on) for on in (False, True))
    assert active.converged
    assert active.covariance_ok
    assert active.generic == ("memory_events", "memory_days")
    assert 0 <= active.loglik - steady.loglik + 1e-4 < 3
    assert rg.episodes(active.model, catalog).empty


def test_episodes_find_a_swarm_and_a_lull(tmp_path):
    model = replace(TIMES_ALONE, triggering=rg.Omori.normalized(0.5, 0.5, 0.01, 1.1), activity=None)
    events = rg.simulate(model, 1000.0, seed=1)
    events = events[~events["t"].between(600, 760) | (events["parent"] < 0)]
    swarm = pd.DataFrame({"t": np.linspace(300, 300.3, 40), "m": 3.1})
    catalog = as_catalog(pd.concat([events, swarm]), model, 1000.0)
    table = rg.episodes(replace(model, activity=LIVELY), catalog)
    surplus, lull = table.itertuples()
    assert (surplus.kind, lull.kind) == ("surplus", "quiescence")
    assert_allclose([surplus.start, surplus.end], [300, 300.3], atol=0.5)
    assert_allclose([lull.start, lull.end], [600, 760], atol=30)
    assert surplus.activity > 1.5 > 1 > lull.activity
    for row in (surplus, lull):
        assert row.events == ((catalog.t > row.start) & (catalog.t <= row.end)).sum()
        window = replace(catalog.until(row.end + 1e-9), start=row.start + 1e-9)
        rates = rg.intensity(model, window, window.t[window.scored])["total"]
        assert row.expected == pytest.approx(np.log(rates).sum() - rg.loglik(model, window))
    with pytest.raises(rg.InputError, match="activity=True"):
        rg.episodes(model, catalog)


@pytest.mark.slow
def test_it_is_saved_reported_and_refitted(fitted, tmp_path):
    fitted.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas")
    assert loaded.model == fitted.model
    count = (rg.episodes(fitted.model, fitted.catalog)["kind"] == "surplus").sum()
    assert f"episodes of surplus: {count}, the plainest" in repr(loaded)
    assert "Activity" in [axes.get_ylabel() for axes in loaded.plot().axes]
    table = rg.bootstrap(loaded, 2, seed=1)
    assert_allclose(table["sensitivity"], fitted.params["sensitivity"], atol=0.3)
    assert rg.fit(fitted.catalog, model=fitted.model, activity=False).model.activity is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"renewal": "gamma", "spatial": "power-law", "background": "declustered"},
        {"renewal": "weibull", "background_rate": "varying"},
        {"renewal": "exponential", "background_rate": "varying", "spatial": None},
        {"preset": "forecast-varying", "taper": True, "productivity": ["depth"]},
    ],
)
def test_it_is_fitted_with_the_other_options(options):
    truth = replace(EVERYTHING, spatial=samples.POWER_LAW, rate=MODELS["a varying rate"][0].rate)
    catalog = simulated(truth.updated({"scale": 0.8}), 300.0, CONCAVE, seed=2)
    fit = rg.fit(catalog, activity=True, **options)
    assert fit.converged
    assert fit.params["sensitivity"] > 0.2
    assert rg.loglik(fit.model, catalog) == pytest.approx(fit.loglik, abs=1e-5)
    assert rg.forecast(fit, catalog, 3.0, 200, seed=1).counts.mean() > 1


@pytest.mark.slow
def test_a_fit_is_the_same_on_every_back_end(anywhere):
    catalog, held = simulated(TIMES_ALONE, 60.0), {"memory_events": 20, "memory_days": 8}
    usual, fit = (
        rg.fit(catalog, model=TIMES_ALONE, fixed=held, **where) for where in ({}, anywhere)
    )
    assert fit.loglik == pytest.approx(usual.loglik, abs=1e-5)


@pytest.mark.slow
def test_a_large_fit_through_a_pilot_and_groups_is_that_of_every_pair():
    truth = variant(renewal=rg.Exponential(0.6), spatial=samples.POWER_LAW, activity=LIVELY)
    catalog = simulated(replace(truth, covariates=COVARIATES), 1000.0)
    options = {"renewal": "exponential", "spatial": "power-law", "productivity": ["depth"]}
    sizes = Thresholds(small=0, pilot=100, large=500, grouped_search=500)
    backend = CpuBackend("numba", Space(np), thresholds=sizes)
    exact = rg.fit(catalog, activity=True, tolerance=0, **options)
    fast = rg.fit(catalog, activity=True, backend=backend, **options)
    assert fast.plan.pilot_stride
    assert fast.plan.grouped_results
    for name in exact.cov.index:
        assert fast.params[name] == pytest.approx(exact.params[name], abs=0.05 * exact.stderr[name])
        assert fast.stderr[name] == pytest.approx(exact.stderr[name], rel=0.03)


def test_a_sensitivity_has_its_range():
    with pytest.raises(rg.InputError, match="from 0 to below 1"):
        rg.Activity(-0.1, 10.0, 10.0)


@pytest.mark.slow
def test_the_command_reports_dated_episodes(retas, tmp_path):
    model = replace(EVERYTHING, spatial=samples.POWER_LAW)
    events = rg.simulate(model, 500.0, region=BOX, seed=1)
    events = events.assign(time=pd.Timestamp("2001") + pd.to_timedelta(events["t"], "D"))
    events = events.rename(columns={"x": "longitude", "y": "latitude", "m": "magnitude"})
    events[["time", "longitude", "latitude", "depth", "magnitude"]].to_csv(
        tmp_path / "a.csv", index=False
    )
    options = "--mc 6 --renewal exponential --spatial power-law --activity --productivity depth"
    saved, plot = tmp_path / "fit.retas", tmp_path / "fit.png"
    code, out, _ = retas(
        "fit", tmp_path / "a.csv", *options.split(), "--json", "--out", saved, "--plot", plot
    )
    (summary,) = json.loads(out)
    assert code == 0
    assert summary["params"]["productivity_depth"] < -2 * summary["stderr"]["productivity_depth"]
    swarm = next(each for each in summary["episodes"] if each["kind"] == "surplus")
    assert swarm["start_time"] < swarm["end_time"]
    assert BOX.contains(np.array([swarm["longitude"]]), np.array([swarm["latitude"]]))
    for command in (["check"], ["forecast", "--days", 3, "--n", 100]):
        assert retas(command[0], saved, *command[1:])[0] == 0
