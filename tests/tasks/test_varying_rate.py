"""A rate of main-shocks that varies, a driver, and outages."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.model.driver import Driver
from retas_gpu.model.varying_rate import Outlook, Response, VaryingRate
from retas_gpu.tasks.fitting.diagnostics import drift
from retas_gpu.tasks.fitting.request import Options
from retas_gpu.tasks.replicates import Replicates
from tests.support import dated, samples
from tests.support.own_parts import OwnGamma, OwnOmori
from tests.support.plain import plain_of
from tests.support.samples import as_catalog, simulated, variant

FLOW = pd.Series([0.0, 1.0, 3.0, 0.5, 4.0, 0.0], [-5.0, 10.0, 30.0, 50.0, 60.0, 80.0])
DRIVER = Driver(tuple(FLOW.index), tuple(FLOW))
DRIVEN = VaryingRate(0.0, 100.0, (0.0,), response=Response(DRIVER, 3.0, 0.05, 1.65), end=100.0)
SWELL = VaryingRate(0.0, 2.0, tuple(1.2 * np.sin(np.arange(50) / 8) - 0.3), end=100.0)
TIMES_ALONE = rg.Model(
    rg.Exponential(0.15),
    rg.Omori.normalized(0.2, 1.0, 0.002, 1.25),
    magnitudes=rg.GutenbergRichter(1.0, 3.0, m_max=6.0),
)
SHORT = VaryingRate(4.0, 4.0, (0.5, -0.7, 0.1, 0.9), end=20.0)
SHORT_DRIVEN = replace(
    SHORT, response=Response(Driver((1.0, 6.3, 11.0), (1.0, 3.0, 0.0)), 2.0, 0.1, 1.5)
)


def drawn(rate, seed=1, model=TIMES_ALONE, days=100.0):
    model = replace(model, rate=rate)
    return as_catalog(rg.simulate(model, days, seed=seed), model, days)


def fine(rate):
    """The same rate in cells that are short beside its lag."""
    return replace(rate, width=1.0, g=(0.0,) * 100)


def assert_within_band(band, true_rate):
    """In one catalog, misses of the 95% band come in runs, so this asks for 4 standard errors."""
    errors = np.log(band["high"] / band["rate"]) / 1.96
    assert (np.abs(np.log(band["rate"] / true_rate)) < 4 * errors).all()
    assert errors.median() < 0.4


CASES = {
    "exponential": (variant(renewal=rg.Exponential(1.0), rate=SHORT_DRIVEN), {}),
    "gamma, times alone": (variant(spatial=None, rate=SHORT), {}),
    "bpt": (variant(renewal=rg.BrownianPassageTime(0.9, 1.0), rate=SHORT_DRIVEN), {}),
    "activity": (variant(activity=samples.ACTIVITY, rate=SHORT_DRIVEN), {}),
    "an outage": (variant(), {"outages": [(2.0, 5.0), (9.0, 11.5), (11.0, 12.0)]}),
    "all at once": (
        replace(samples.FORECASTING, renewal=rg.Weibull(0.7, 0.8), rate=SHORT),
        {"outages": [(9.0, 11.5)], "mc": {0: 6.2, 10: 6.0}},
    ),
}


@cache
def plain_case(name):
    model, options = CASES[name]
    catalog = simulated(model, 20.0, start=4.0, **options)
    return model, catalog, plain_of(model, catalog).loglik()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_the_plain_one_and_has_its_gradient(name, anywhere):
    model, catalog, expected = plain_case(name)
    value, gradient = rg.loglik_and_gradient(model, catalog, **anywhere)
    assert value == pytest.approx(expected, abs=1e-9 * len(catalog))
    for name, size in model.params.items():
        low, high = (
            rg.loglik(model.updated({name: size * factor}), catalog)
            for factor in (0.99999, 1.00001)
        )
        assert gradient[name] * size == pytest.approx((high - low) / 2e-5, abs=1e-5), name


@pytest.mark.parametrize("law", [rg.Exponential(0.15), rg.Gamma(0.6, 0.25)])
def test_simulations_follow_the_rate_and_have_uniform_residuals(law, anywhere):
    model = replace(TIMES_ALONE, renewal=law, rate=fine(DRIVEN))
    events = rg.simulate(model, 100.0, 30, seed=1, **anywhere)
    counts = np.histogram(events.query("parent < 0")["t"], np.arange(0, 101, 10))[0] / 30
    expected = model.rate.steps(100.0)[1].reshape(10, -1).mean(axis=1) * 10 / 0.15
    assert_allclose(counts, expected, rtol=0.08, atol=1.5)
    assert_allclose(events["t"], rg.simulate(model, 100.0, 30, seed=1)["t"], atol=1e-7)
    catalog = as_catalog(events.query("catalog_id == 0"), model, 100.0)
    assert rg.residuals(model, catalog).tests.loc["U", "ks"] > 0.01
    assert rg.residuals(replace(model, rate=None), catalog).tests.loc["U", "ks"] < 1e-6


@pytest.fixture(scope="module")
def driven():
    return rg.fit(drawn(fine(DRIVEN)), "exponential", None, background_rate="varying", driver=FLOW)


def test_a_drivers_lag_is_recovered(driven):
    assert driven.converged
    for name, truth in {"driver_lag": 3.0, "driver_floor": 0.05, **TIMES_ALONE.params}.items():
        if name != "scale":
            estimate = driven.params[name]
            assert abs(np.log(estimate / truth)) < 3 * driven.stderr[name] / estimate, name
    assert rg.loglik(driven.model, driven.catalog) == pytest.approx(driven.loglik, abs=1e-8)
    rates = rg.intensity(driven.model, driven.catalog, driven.background_rate["t"])
    assert_allclose(rates["main_shock"], driven.background_rate["rate"])
    main_shocks = rg.decluster(driven.model, driven.catalog)["p_main"].sum()
    assert main_shocks == pytest.approx(driven.background_rate["rate"].mean() * 100, rel=1e-3)


def test_the_second_preset_is_the_first_with_a_varying_rate():
    def resolved(**options):
        return replace(Options(**options).resolved(), preset=None)

    assert resolved(preset="forecast").background_rate is None
    assert resolved(preset="forecast-varying") == resolved(
        preset="forecast", background_rate="varying"
    )
    assert resolved(preset="forecast-varying", background_rate="steady").background_rate == "steady"


def test_a_forecast_follows_the_plan(driven):
    means = [
        rg.forecast(driven, driven.catalog, 10.0, 400, 1, driver=plan).counts.mean()
        for plan in (None, pd.Series([0.0], [100.0]), pd.Series([4.0], [100.0]))
    ]
    response = 4 / 1.65 * (10 - 3 * (1 - np.exp(-10 / 3))) / 0.15
    assert means[0] == means[1] < 20
    assert means[2] - means[1] == pytest.approx(response / (1 - 0.3), rel=0.3)
    with pytest.raises(rg.InputError, match="does not cover"):
        rg.forecast(driven, driven.catalog, 10.0, driver=pd.Series([1.0, 2.0], [100.0, 101.0]))
    with pytest.raises(rg.InputError, match="no driver"):
        rg.forecast(TIMES_ALONE, driven.catalog, 10.0, driver=FLOW)


def test_a_forecast_carries_the_band_and_the_walk_forward():
    outlooks = (Outlook(0.1, 0.0, 0.5, -0.2), Outlook(0.1, 0.0, 0.5, 0.2))
    rate = VaryingRate(0.0, 1e-3, (0.0,), end=1e-3, covariance=((0.09,),), outlooks=outlooks)
    model = replace(TIMES_ALONE, renewal=rg.Exponential(0.01), rate=rate).updated({"K": 0.0})
    past = rg.Catalog.from_arrays([5e-4], None, None, [3.0], end=1e-3, mc=3)
    logs = np.log(rg.forecast(model, past, 6.0, 2000, 1).counts / 600)
    # The mean of a walk over a span has a third of the variance of its end.
    assert logs.var() == pytest.approx(0.09 + 0.04 + 0.01 * 6 / 3, rel=0.1)
    assert abs(logs.mean()) < 0.03
    with pytest.warns(rg.RetasWarning, match="forecast fewer days"):
        rg.forecast(model.updated({"scale": 100.0}), past, 1000.0, 5, 1)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (FLOW.replace(0.5, np.nan), "gap: no number at 50"),
        (FLOW.replace(0.5, -1), "negative at 50"),
        (FLOW.iloc[[0, 2, 1, 3, 4, 5]], "unsorted.* at 10"),
        (FLOW.iloc[2:], "does not cover the window: it begins"),
        (pd.Series(1.0, np.arange(50.0)), "does not cover the window: it ends"),
        (FLOW * 0, "0 all through"),
        (FLOW.set_axis(pd.date_range("2000", periods=6)), "no dates"),
        (list(FLOW), "must be a pandas Series"),
    ],
)
def test_a_drivers_faults_are_named(flow, message):
    with pytest.raises(rg.InputError, match=message):
        rg.fit(drawn(None), "exponential", None, driver=flow)


def test_a_hole_in_a_regular_driver_draws_a_warning():
    flow = pd.Series(1.0, np.r_[0:40:0.5, 60:101:0.5])
    with pytest.warns(rg.RetasWarning, match=r"gap of 20\.5 days after 39\.5"):
        rg.fit(drawn(None), "exponential", None, driver=flow)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["exponential", "gamma", "weibull", "bpt"])
def test_every_law_finds_the_rate_where_a_steady_fit_warns(law):
    truth = rg.Exponential(0.15) if law != "bpt" else rg.BrownianPassageTime(0.9, 0.15)
    catalog = drawn(SWELL, model=replace(TIMES_ALONE, renewal=truth))
    fit = rg.fit(catalog, law, None, background_rate="varying")
    band = fit.background_rate
    true_rate = SWELL.at(band["t"].to_numpy()) / 0.15
    assert (fit.converged, fit.covariance_ok) == (True, True)
    assert_within_band(band, true_rate)
    assert fit.derived.get("lr_p_value", 1) > 0.01
    steady = rg.fit(catalog, law, None)
    assert fit.aic < steady.aic
    assert any("background_rate" in text for text in steady.warnings)


@pytest.mark.slow
def test_parts_of_ones_own_give_the_fit_of_the_built_in_ones():
    catalog, options = (
        drawn(SWELL, 3, TIMES_ALONE.updated({"scale": 0.5})),
        {"background_rate": "varying"},
    )
    fit = rg.fit(catalog, "gamma", None, **options)
    own = rg.Model(OwnGamma(1.0, 0.5), OwnOmori(0.01, 1.0, 0.003, 1.2))
    found = rg.fit(catalog, model=own, priors=fit.priors, **options)
    assert_allclose(found.background_rate, fit.background_rate, rtol=0.02)


@pytest.mark.slow
def test_standard_errors_allow_for_the_rate():
    """Against the curvature of the height itself, with the rate fitted anew at each side."""
    catalog, options = drawn(SWELL), {"background_rate": "varying"}
    held = {"roughness": 0.15, "scatter": 0.0}
    fit = rg.fit(catalog, "exponential", None, fixed=held, **options)

    def height(p):
        other = rg.fit(catalog, "exponential", None, fixed=held | {"p": p}, **options)
        rate, priors = other.model.rate, fit.priors.items()
        penalty = (np.diff(rate.g) ** 2).sum() / (2 * 0.15**2 * rate.width)
        return other.loglik + sum(law.logpdf(other.params[k]) for k, law in priors) - penalty

    step = fit.stderr["p"] / 5
    low, middle, high = (height(fit.params["p"] + k * step) for k in (-1, 0, 1))
    assert abs(high - low) < 0.005
    assert step / np.sqrt(2 * middle - low - high) == pytest.approx(fit.stderr["p"], rel=0.03)


@pytest.mark.slow
def test_clustered_main_shocks_are_not_taken_for_a_drift():
    catalog = simulated(variant(renewal=rg.Gamma(0.5, 2.0)), 400.0)
    steady, fit = (rg.fit(catalog, background_rate=kind) for kind in (None, "varying"))
    assert fit.background_rate["rate"].nunique() == 1
    assert {name: fit.params[name] for name in steady.params} == pytest.approx(steady.params)
    assert fit.derived["lr_p_value"] < 0.01
    assert "call for a flat one" in str(fit)


@pytest.mark.parametrize("law", [rg.Exponential(0.15), rg.Gamma(0.6, 0.25)])
def test_later_events_change_no_earlier_score_and_update_the_rate(law):
    rate = VaryingRate(0.0, 1.0, (0.0,) * 40, 0.15, 0.1, end=40.0, covariance=((0.04,),))
    model = replace(TIMES_ALONE, renewal=law, rate=rate)
    step_up = VaryingRate(0.0, 50.0, (0.0, 1.5), end=100.0)
    whole = replace(drawn(step_up, model=model), start=40.0)
    scores = rg.score(model, whole).events["temporal"]
    for end in (55.3, 70.0):
        early = rg.score(model, whole.until(end)).events["temporal"]
        assert_allclose(early, scores[: len(early)], rtol=0, atol=1e-6)
    assert scores.mean() > rg.score(replace(model, rate=None), whole).temporal + 0.1
    main_shocks = sum(b.main.sum() for b in rg.forecast(model, whole, 2.0, 300, 1).batches()) / 300
    assert main_shocks == pytest.approx(2 * np.exp(1.5) / 0.15, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"preset": "forecast", "renewal": "exponential"},
        {"spatial": "power-law", "background": "declustered", "taper": True},
    ],
)
def test_in_space_and_time_with_other_options(options, fused, tmp_path):
    truth = replace(dated.ETAS, renewal=rg.Exponential(0.3), rate=SWELL)
    box = rg.Region.box(0, 200, 0, 200)
    events = rg.simulate(truth, 100.0, region=box, seed=1)
    events = events[~events["t"].between(20, 24)]
    catalog = as_catalog(events, truth, 100.0, region=box, start=5.0, outages=[(20, 24)])
    fit = rg.fit(catalog, **options, background_rate="varying", **fused)
    band = fit.background_rate
    true_rate = SWELL.at(band["t"].to_numpy()) / 0.3
    assert fit.converged
    assert_within_band(band, true_rate)
    assert (rg.residuals(fit.model, catalog, **fused).tests["ks"] > 0.005).all()
    fit.save(tmp_path / "fit")
    loaded = rg.load(tmp_path / "fit")
    assert (loaded.model, str(loaded)) == (fit.model, str(fit))
    assert rg.loglik(loaded.model, loaded.catalog) == pytest.approx(fit.loglik, abs=1e-4)
    forecast = rg.forecast(loaded, catalog, 5.0, 200, 1, **fused)
    assert_array_equal(forecast.counts, rg.forecast(fit, catalog, 5.0, 200, 1).counts)
    assert forecast.rate_map()["rate"].sum() == pytest.approx(forecast.counts.mean(), rel=0.1)
    fit.plot(tmp_path / "fit.png")


@pytest.mark.slow
def test_a_bootstrap_fits_the_rate_and_the_lag_again(driven):
    table = rg.bootstrap(driven, 8, seed=1)
    assert table["converged"].all()
    assert 0.4 < table["driver_lag"].std() / driven.stderr["driver_lag"] < 2.5


@pytest.mark.slow
def test_from_files_on_the_command_line(retas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    catalog = drawn(fine(DRIVEN))

    def dates(days):
        return (dated.START + pd.to_timedelta(days, "D")).tz_localize(None)

    pd.DataFrame({"time": dates(catalog.t), "mag": catalog.m}).to_csv("events.csv", index=False)
    FLOW.set_axis(dates(FLOW.index)).to_csv("flow.csv", sep=";", decimal=",")
    options = "--spatial none --renewal exponential --mc 3 --start 2000-01-01 --end 2000-03-11"
    options += " --timezone +09:00 --outages 2000-01-21/2000-01-22 --driver flow.csv --out fit"
    code, out, _ = retas("fit", "events.csv", *options.split(), "--json", "--plot", "fit.png")
    (summary,) = json.loads(out)
    assert (code, summary["params"]["driver_lag"]) == (0, pytest.approx(3, abs=1.5))
    assert rg.load("fit").catalog.outages == [(20, 21)]
    (tmp_path / "stop.csv").write_text("2000-03-11 00:00,0\n")
    on, off = (
        json.loads(retas("forecast", "fit", "--days", 9, "--n", 200, "--json", *plan)[1])
        for plan in ((), ("--driver", "stop.csv"))
    )
    assert off["mean_count"] < 0.6 * on["mean_count"]
    assert retas("score", "fit", "--catalog", "events.csv")[0] == 0


def test_an_outage_is_not_taken_for_quiet():
    rows, spans = dated.events(1500.0), [(dated.day(200), dated.day(600))]
    seen = rows[~rows["time"].between(*spans[0])]
    with dated.heard() as said:
        catalog = dated.known(seen, 1400, outages=spans)
    assert (said, catalog.outages) == ([], [(200, 600)])
    assert "1 outage(s) take 400 days" in str(catalog)
    fit = rg.fit(catalog, "gamma", "power-law", "uniform")
    assert fit.derived["gap_mean"] == pytest.approx(2.5, rel=0.12)
    assert stats.norm.sf(abs(fit.params["shape"] - 1) / fit.stderr["shape"]) > 0.005
    newer = catalog.reselect(rows[-40:], outages=[(dated.day(1410), dated.day(1420))])
    assert newer.outages == [(200, 600), (1410, 1420)]
    with pytest.raises(rg.InputError, match="same events"):
        rg.compare([fit, rg.fit(dated.known(seen, 1400), "gamma", "power-law", "uniform")])
    for wrong, message in (([spans[0][::-1]], "must start before"), (spans[0], "list of pairs")):
        with pytest.raises(rg.InputError, match=message):
            dated.known(seen, outages=wrong)


def test_replicates_have_the_outages_too():
    events = rg.simulate(TIMES_ALONE, 100.0, seed=1).query("t < 30 or t > 60")
    fit = rg.fit(as_catalog(events, TIMES_ALONE, 100.0, outages=[(30, 60)]), "exponential", None)
    replicate = Replicates(fit.model, fit.catalog, 1, 1, None, None, ("numba", None))[0]
    assert (replicate.outages, np.histogram(replicate.t, [30, 60])[0]) == ([(30, 60)], 0)
    assert len(replicate) == pytest.approx(len(events), rel=0.3)


def test_version_5_still_opens():
    """Never regenerate this file."""
    fit = rg.load(samples.DATA / "version_5.retas")
    assert rg.loglik(fit.model, fit.catalog) == pytest.approx(fit.loglik, abs=1e-7)
    assert (fit.catalog.outages, round(fit.params["driver_lag"])) == ([(40, 42)], 3)
    assert rg.forecast(fit, fit.catalog, 1.0, 50, 1, driver=FLOW[-1:] + 1).counts.mean() > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("box", "days"),
    [
        ((-117.2, -116, 33.7, 34.8), ("1992-04-23T02:00", "1992-06-01")),
        ((-117.2, -116, 33.7, 34.8), ("1992-03-01", "1992-06-20")),
        ((-117.2, -116, 33.7, 34.8), ("1990", "1996")),
        ((-119, -118, 34, 34.6), ("1993-06", "1995")),
        ((-121.5, -114, 32, 37), ("1981", "2019")),
    ],
)
def test_aftershocks_are_not_called_a_drift(shared, box, days):
    options = {"region": rg.Region.box(*box), "start": days[0], "end": days[1], "mc": 3}
    assert not drift(TIMES_ALONE, rg.Catalog.from_frame(southern_california(shared), **options))


@cache
def southern_california(shared):
    return rg.read_catalog(shared / "catalogs/socal_1981_2018.csv.gz").query("magnitude >= 3")
