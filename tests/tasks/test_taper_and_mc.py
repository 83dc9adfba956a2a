"""The taper, a history of mc, estimates of mc and b, and other packages' parameters."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import retas_gpu as rg
from retas_gpu.catalog.magnitude_estimates import estimate_mc
from tests.support import plain, samples
from tests.support.samples import BOX, POWER_LAW, TAPERED, simulated, variant

ETAS = variant(renewal=rg.Exponential(1.0), spatial=POWER_LAW, background=rg.Uniform())
WITH_TAPER = replace(ETAS, triggering=TAPERED)


@pytest.mark.parametrize(
    ("c", "p", "tau"), [(1e-6, 0.5, 1e4), (0.01, 1.0, 3.0), (0.1, 2.5, 1e7), (100.0, 1.1, 0.02)]
)
def test_the_tapered_integrals_are_those_of_quadrature(c, p, tau):
    omori = rg.TaperedOmori(1.0, 1.0, c, p, tau)
    since, length = np.array([0.0, 0.0, 0.3 * tau, c]), np.array([c / 7, 60 * tau, tau, 5.0])

    def integrand(log_lag):
        lag = np.exp(log_lag)
        return lag * plain.decay(omori, lag) * np.array([1, 1 / (lag + c), np.log(lag + c), lag])

    ends = np.log([np.maximum(since, 1e-30), since + length]).T
    expected = np.array(
        [
            integrate.quad_vec(integrand, *pair, epsabs=0, epsrel=1e-13, limit=300)[0]
            for pair in ends
        ]
    ).T
    scale = np.abs(expected).max(axis=1, keepdims=True)
    assert_allclose(omori.integral_moments(np, since, length) / scale, expected / scale, atol=1e-10)
    assert pytest.approx(expected[0, 1], rel=1e-10) == omori.A


@cache
def tapered_fit():
    return rg.fit(simulated(WITH_TAPER, 2000), "exponential", "power-law", "uniform", taper=True)


def assert_recovers(fit, truth):
    assert fit.converged
    for name, value in (truth.params | {"b": truth.magnitudes.b}).items():
        assert abs(fit.params[name] - value) < 3.5 * fit.stderr[name], name


@pytest.mark.slow
def test_a_fit_recovers_a_taper_and_a_finite_branching_ratio(tmp_path):
    fit = tapered_fit()
    assert_recovers(fit, WITH_TAPER)
    assert fit.params["p"] < 1
    assert fit.derived["branching_ratio"] == pytest.approx(WITH_TAPER.branching_ratio(), rel=0.1)
    assert abs(fit.params["A"] - 0.4) < 3 * fit.stderr["A"] < 0.1
    assert rg.fit(fit.catalog, "exponential", "power-law", "uniform").aic > fit.aic + 20
    assert rg.residuals(fit.model, fit.catalog).tests.min().min() > 1e-3
    fit.save(tmp_path / "fit")
    assert rg.load(tmp_path / "fit").model.triggering == fit.model.triggering
    assert rg.bootstrap(fit, 2, 1)["tau"].between(1, 9).all()
    assert rg.forecast(fit, fit.catalog, 1.0, 200, 1).parameters["tau"].std() > 0


def test_a_taper_that_is_not_there_does_no_harm():
    catalog = simulated(ETAS, 500)
    with_taper, without = (
        rg.fit(catalog, "exponential", "power-law", "uniform", taper=t) for t in (True, False)
    )
    assert with_taper.converged
    assert -0.01 < with_taper.loglik - without.loglik < 3


def test_a_forecast_fades_with_the_taper(anywhere):
    """One old parent, and so little productivity that grandchildren do not count."""
    omori = rg.TaperedOmori(1e-5, 4.0, 0.01, 0.7, 2.0)
    model = replace(
        ETAS,
        renewal=rg.Exponential(1e9),
        triggering=omori,
        spatial=None,
        magnitudes=rg.GutenbergRichter(3.0, 6.0, m_max=6.5),
    )
    catalog = rg.Catalog.from_arrays([1.0], None, None, [9.5], end=2.5, mc=6)
    counts = rg.forecast(model, catalog, 10.0, 1000, 1, **anywhere).counts
    expected = 1e-5 * np.exp(14) * integrate.quad(lambda u: plain.decay(omori, u), 1.5, 11.5)[0]
    assert abs(counts.mean() - expected) < 4 * np.sqrt(expected / 1000)


def dated(events):
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2000-01-01") + pd.to_timedelta(events["t"], "D"),
            "longitude": events["x"],
            "latitude": events["y"],
            "magnitude": events["m"],
        }
    )


@cache
def thinned_events():
    truth = ETAS
    events = rg.simulate(truth, 2192.0, region=BOX, seed=2)
    return truth, dated(events[(events["t"] >= 1096) | (events["m"] >= 6.4)])


HISTORY = {"2000-01-01": 6.4, "2003-01-01": 6.0}


@pytest.mark.slow
def test_a_fit_with_a_history_of_mc_recovers_the_truth(tmp_path):
    truth, events = thinned_events()
    options = {"region": BOX, "end": "2006", "units": "degrees"}
    catalog = rg.Catalog.from_frame(events, mc=HISTORY, **options)
    assert (catalog.mc, len(catalog), catalog.warnings) == (6.0, len(events), ())
    assert "6.4 from 2000-01-01, 6 from 2003-01-01" in str(catalog)
    fit = rg.fit(catalog, "exponential", "power-law", "uniform")
    assert_recovers(fit, truth)
    assert fit.model.orphans.factors == pytest.approx((1, 1.66), abs=0.1)
    assert rg.residuals(fit.model, catalog).tests.loc["U", "ks"] > 0.01
    blind = rg.Catalog.from_frame(events, mc=6.0, start="2000", **options)
    assert any("incomplete" in message for message in blind.warnings)
    assert rg.residuals(fit.model, blind).tests.loc["U", "ks"] < 1e-6

    fit.save(tmp_path / "fit")
    loaded = rg.load(tmp_path / "fit")
    assert rg.loglik(loaded.model, loaded.catalog) == pytest.approx(fit.loglik, abs=1e-6)
    assert catalog.reselect(events, start="2005").mc_history == catalog.mc_history
    sizes = rg.bootstrap(fit, 3, 1)["n_events"]
    assert_allclose(sizes, len(catalog), rtol=0.15)


def test_events_below_the_mc_of_their_time_trigger_and_are_counted():
    events = thinned_events()[1]
    catalog = rg.Catalog.from_frame(
        events, mc={"1990": 7.0, "2000": 6.6, "2003": 6.0}, start="2000"
    )
    early = events[events["time"] < "2003"]
    assert catalog.mc_history.levels == (6.6, 6.0)
    assert catalog.n_below_completeness == (early["magnitude"] < 6.6).sum() > 0
    assert len(catalog.t) == len(events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mc": {}}, "one magnitude for each date"),
        ({"mc": {"soon": 6}}, "must be a date"),
        ({"mc": {"2001": "high"}}, "mc must be a number"),
        ({"mc": {"2001": 6}, "start": "2000"}, "begins after the window"),
        ({"mc": {"2000": 9.5, "2010": 6}}, "reaches the mc of its time"),
        ({"mc": "auto", "end": "2000-01-20"}, "cannot be estimated"),
        ({"mc": "automatic"}, "mc must be a number"),
    ],
)
def test_a_bad_mc_is_explained(options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.Catalog.from_frame(thinned_events()[1], **options)


def fading_magnitudes(seed, size=30_000):
    """b = 1, with half of the events recorded at 1.6 and nearly all at 2."""
    rng = np.random.default_rng(seed)
    m = 1 + rng.exponential(1 / np.log(10), size)
    return m[m > rng.normal(1.6, 0.17, size)].round(1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_mc_and_b_positive_are_those_of_seismostats(seed):
    analysis = pytest.importorskip("seismostats.analysis")
    m = fading_magnitudes(seed, 3000 * (seed + 1))
    found = estimate_mc(m, 0.1)
    assert found.maximum_curvature == pytest.approx(analysis.estimate_mc_maxc(m, 0.1)[0])
    # In tenths: with steps of 0.1, rounding gives its average a sixth term at some magnitudes.
    tenths, tried = (10 * m).round(), np.arange(round(10 * found.maximum_curvature) - 2, 35.0)
    theirs = analysis.estimate_mc_b_stability(tenths, 1.0, tried, stability_range=5.0)[0]
    assert found.b_stability == pytest.approx(theirs / 10)
    catalog = rg.Catalog.from_arrays(
        np.arange(len(m)) + 1.0, None, None, m, end=1e5, mc=1.5, delta_m=0.1
    )
    for rise in (0.1, 0.3):
        theirs = analysis.BPositiveBValueEstimator().calculate(m, mc=1.5, delta_m=0.1, dmc=rise)
        assert rg.b_positive(catalog, rise).b == pytest.approx(theirs, rel=1e-9)


def test_auto_finds_an_mc_above_which_b_is_right(tmp_path):
    m = fading_magnitudes(0)
    catalog = rg.Catalog.from_arrays(
        np.arange(len(m)) + 1.0, None, None, m, end=len(m) + 1, mc="auto", delta_m=0.1
    )
    assert 1.8 <= catalog.mc <= 2.2
    assert f"estimated mc = {catalog.mc:g}, the larger of maximum curvature" in str(catalog)
    b, error = rg.b_positive(catalog)
    assert abs(b - 1) < 3 * error < 0.1
    frequency, history = rg.plot_magnitudes(catalog, tmp_path / "mc.png").axes
    assert frequency.lines[0].get_ydata()[0] == len(history.lines[0].get_xdata()) == len(catalog)


THEIRS = {
    "log10_mu": -5.0, "log10_k0": -2.7, "a": 1.6, "log10_c": -2.8, "omega": -0.06,
    "log10_tau": 1.7, "log10_d": -0.8, "gamma": 1.0, "rho": 0.56, "beta": 2.1,
}  # fmt: skip


def rate_of_etas(theirs, catalog, m_ref):
    """Its formula at each event."""
    value = {name.removeprefix("log10_"): 10**v for name, v in theirs.items() if "log10_" in name}
    lag, m = catalog.t[:, None] - catalog.t, catalog.m - m_ref
    squared = (catalog.x[:, None] - catalog.x) ** 2 + (catalog.y[:, None] - catalog.y) ** 2
    terms = value["k0"] * np.exp(theirs["a"] * m - np.abs(lag) / value["tau"])
    terms *= (np.abs(lag) + value["c"]) ** (-1 - theirs["omega"])
    terms *= (squared + value["d"] * np.exp(theirs["gamma"] * m)) ** (-1 - theirs["rho"])
    return value["mu"] + (terms * (lag > 0)).sum(axis=1)


def rate_at_events(model, catalog):
    spatial = rg.score(model, catalog).events["spatial"]
    return (
        np.exp(spatial)
        * rg.intensity(model, catalog, catalog.t[catalog.scored])["total"].to_numpy()
    )


def small_catalog(units="km", delta_m=None):
    return rg.Catalog.from_frame(
        thinned_events()[1][:150], region=BOX, start="2000", mc=6.0, units=units, delta_m=delta_m
    )


@pytest.mark.parametrize("m_ref", [None, 5.95])
def test_a_model_from_etas_has_the_rate_of_its_formula(m_ref):
    catalog, in_degrees = small_catalog("km", 0.1), small_catalog("degrees", 0.1)
    found = rate_at_events(rg.from_etas(THEIRS, catalog, m_ref=m_ref), catalog)
    assert_allclose(found, rate_of_etas(THEIRS, catalog, m_ref or 6.0), rtol=1e-9)
    per_square_degree = rate_at_events(rg.from_etas(THEIRS, in_degrees, m_ref=m_ref), in_degrees)
    assert_allclose(per_square_degree / found, 111.195**2, rtol=1e-3)
    with pytest.raises(rg.InputError, match="lack rho"):
        rg.from_etas({k: v for k, v in THEIRS.items() if k != "rho"}, catalog)


def test_the_benchmarks_parameters_give_the_rate_of_their_formula(shared):
    for setting in json.loads((shared / "earthquakenpp/benchmark.json").read_text()).values():
        events = thinned_events()[1][:150]
        shifted = events.assign(magnitude=events["magnitude"] - 6 + setting["mc"])
        catalog = rg.Catalog.from_frame(shifted, region=BOX, start="2000", mc=setting["mc"])
        found = rate_at_events(rg.from_etas(setting, catalog), catalog)
        assert_allclose(found, rate_of_etas(setting, catalog, setting["mc"]), rtol=1e-9)


def test_a_model_from_r_has_the_rate_of_its_formula():
    A, c, alpha, p, D, q, gamma = values = 0.17, 0.03, 1.66, 1.15, 0.0018, 1.95, 1.07
    theirs = dict(zip(["A", "c", "alpha", "p", "D", "q", "gamma"], values, strict=True))
    catalog = small_catalog("degrees")
    lag, m = catalog.t[:, None] - catalog.t, catalog.m - 6
    squared, s = (
        (catalog.x[:, None] - catalog.x) ** 2 + (catalog.y[:, None] - catalog.y) ** 2,
        D * np.exp(gamma * m) / np.cos(np.radians(catalog.projection.latitude)),
    )
    terms = A * np.exp(alpha * m) * (p - 1) / c * (1 + np.abs(lag) / c) ** -p * (lag > 0)
    terms *= (q - 1) / (np.pi * s) * (1 + squared / s) ** -q
    model = rg.from_r_etas(theirs, catalog, main_shocks_per_day=0.2)
    assert_allclose(
        rate_at_events(model, catalog), 0.2 / catalog.plane_region.area + terms.sum(axis=1)
    )
    in_km = rg.from_r_etas(theirs, small_catalog(), main_shocks_per_day=0.2)
    assert pytest.approx(D * 111.2**2, rel=1e-3) == in_km.spatial.D


def test_the_intensity_is_the_plain_one(anywhere):
    model = replace(samples.FORECASTING, incompleteness=None)
    catalog = simulated(model, 20.0)
    times, reference = np.array([17.3, 0.4, 20.0, catalog.t[5], 23.0]), plain.Plain(model, catalog)
    found = rg.intensity(model, catalog, times, **anywhere)
    assert_allclose(found["aftershock"], [reference.aftershock_rate(t) for t in times], rtol=1e-8)
    rows, states = reference.recursion(20.0)[1], np.r_[0, reference.t]
    for now, rate in zip(times, found["main_shock"], strict=True):
        earlier = states[states < now]
        weights = rows[len(earlier) - 1] / reference.law.sf(earlier[-1] - earlier)
        law, ages = reference.law, now - earlier
        assert rate == pytest.approx(weights @ law.pdf(ages) / (weights @ law.sf(ages)), rel=1e-8)
    assert_allclose(found["total"], found["main_shock"] + found["aftershock"])


def test_the_intensity_takes_dates():
    catalog = small_catalog()
    model = rg.from_etas(THEIRS, catalog)
    by_date, by_day = (
        rg.intensity(model, catalog, t) for t in (["2000-02-01", "2000-01-11"], [31, 10])
    )
    assert by_date.equals(by_day)
    with pytest.raises(rg.InputError, match="before the catalog"):
        rg.intensity(model, catalog, ["1999-01-01"])
