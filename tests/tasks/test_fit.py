import _thread
import math
import signal
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks.fitting import climb, declustered, verdict
from tests.support import samples
from tests.support.samples import BOX, CONCAVE, MODEL, POWER_LAW, simulated, variant


@pytest.fixture(scope="module")
def catalog():
    return simulated(days=400)


@pytest.fixture(scope="module")
def fit(catalog):
    return rg.fit(catalog, background=MODEL.background, backend="numba")


def assert_same_estimates(found, expected, errors=0.01):
    assert found.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)
    for name in expected.cov.index:
        assert abs(found.params[name] - expected.params[name]) < 0.01 * expected.stderr[name], name
        assert found.stderr[name] == pytest.approx(expected.stderr[name], rel=errors), name


@pytest.mark.parametrize(
    ("model", "region"),
    [
        (MODEL, BOX),
        (variant(renewal=rg.Weibull(2.0, 1.0), spatial=POWER_LAW), CONCAVE),
        (
            variant(
                renewal=rg.Exponential(1.0),
                triggering=rg.Omori(0.03, 1.0, 0.01, 0.9),
                background=rg.Uniform(),
            ),
            BOX,
        ),
        (variant(spatial=None), None),
    ],
)
def test_recovers_the_truth(model, region):
    catalog = simulated(model, 800, region)
    fit = rg.fit(
        catalog, model.renewal.NAME, model.spatial and model.spatial.NAME, model.background
    )
    assert (fit.converged, fit.covariance_ok, fit.on_bound) == (True, True, ())
    for name, truth in (model.params | {"b": model.magnitudes.b}).items():
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name], name
    assert fit.loglik == pytest.approx(rg.loglik(fit.model, catalog), abs=1e-8)
    assert fit.aic == 2 * len(model.params) - 2 * fit.loglik
    assert ("A" in fit.params) == (fit.params["p"] > 1)


def test_covariance_is_the_inverse_hessian(fit, catalog):
    def gradient(name, factor):
        model = fit.model.updated({name: fit.params[name] * factor})
        return np.array(list(rg.loglik_and_gradient(model, catalog)[1].values()))

    hessian = [
        (gradient(k, 1 - 1e-4) - gradient(k, 1 + 1e-4)) / (2e-4 * v)
        for k, v in fit.model.params.items()
    ]
    assert_allclose(np.sqrt(np.diag(fit.cov)), np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)


def test_derived_quantities(fit, catalog):
    p, derived = fit.params, fit.derived
    law = stats.gamma(p["shape"], scale=p["scale"])
    assert (derived["gap_mean"], derived["gap_std"]) == pytest.approx((law.mean(), law.std()))
    assert p["A"] == pytest.approx(p["K"] * p["c"] ** (1 - p["p"]) / (p["p"] - 1))
    rate = p["b"] * math.log(10)
    assert derived["branching_ratio"] == pytest.approx(p["A"] * rate / (rate - p["delta"]))
    etas = rg.fit(catalog, "exponential", background=MODEL.background)
    assert derived["lr_p_value"] == pytest.approx(
        stats.chi2.sf(2 * (fit.loglik - etas.loglik), 1), rel=1e-3
    )
    names = ["K", "c", "p"]
    K, c, power = (
        np.random.default_rng(0)
        .multivariate_normal([p[k] for k in names], fit.cov.loc[names, names] / 1e4, 20_000)
        .T
    )
    assert fit.stderr["A"] == pytest.approx(
        100 * np.std(K * c ** (1 - power) / (power - 1)), rel=0.03
    )
    assert all(0 < low < p[name] < high for name, (low, high) in fit.intervals.items())
    assert list(rg.compare([etas, fit])["renewal"]) == ["gamma", "exponential"]
    with pytest.raises(rg.InputError, match="same events"):
        rg.compare([fit, rg.fit(simulated(days=100))])


def test_the_report_says_when_productivity_has_no_upper_limit(fit):
    assert "no upper limit" not in repr(fit)
    vague = replace(fit, cov=fit.cov * 1e4)
    assert vague.intervals["p"][0] < 1 < vague.params["p"]
    assert "no upper limit" in repr(vague)


def test_fixed_parameters(catalog, fit):
    held = rg.fit(catalog, background=MODEL.background, fixed={"p": 1.0, "shape": 0.5, "b": 1.5})
    assert [held.params[k] for k in ("p", "shape", "b")] == [1.0, 0.5, 1.5]
    assert (held.converged, held.stderr["p"], len(held.cov)) == (True, 0.0, 6)
    assert held.loglik < fit.loglik
    assert held.derived["branching_days"] == 400
    assert "as p <= 1" in str(held)
    assert "lr_p_value" not in held.derived
    assert rg.fit(catalog, background=MODEL.background, fixed=MODEL.params).loglik == pytest.approx(
        rg.loglik(MODEL, catalog)
    )


@pytest.mark.slow
def test_initial_values_and_the_portable_back_end(catalog, fit):
    for initial in (fit.params, {"p": 3.0, "sigma_x": 1.0}):
        assert_same_estimates(rg.fit(catalog, background=MODEL.background, initial=initial), fit)
    short = simulated(days=70)
    assert_same_estimates(rg.fit(short, backend="numpy"), rg.fit(short, backend="numba"))


def test_binned_b_value():
    model = variant(magnitudes=rg.GutenbergRichter(1.6, 6.0, delta_m=0.2))
    fit = rg.fit(simulated(model, 1500, delta_m=0.2), "exponential")
    assert abs(fit.params["b"] - 1.6) < 3 * fit.stderr["b"] < 0.12


@pytest.mark.parametrize("kernel", [MODEL.spatial, POWER_LAW])
def test_mixed_precision_for_events_a_millisecond_apart_after_40_years(kernel, fused):
    model = variant(
        spatial=kernel,
        renewal=rg.Exponential(1.0),
        triggering=rg.Omori.normalized(0.5, 1.0, 3e-8, 1.3),
    )
    events = rg.simulate(model, 100.0, region=BOX, seed=2, backend="numba")
    events = events.assign(t=(events["t"] + 14_610) * 864e5 // 1 / 864e5, x=events["x"] + 5000)
    region = rg.Region.box(4999.4, 5000.7, -0.9, 1.0)
    catalog = samples.as_catalog(
        events.drop_duplicates("t"), model, 14_710, start=14_610, region=region
    )
    assert np.diff(catalog.t).min() * 864e5 < 1.01
    exact, mixed = (
        rg.fit(catalog, "exponential", kernel.NAME, precision=p, **fused)
        for p in ("float64", "mixed")
    )
    assert "mixed" in mixed.backend
    assert_same_estimates(mixed, exact)
    # The float32 sums themselves resolve those lags; the float64 finish does not hide a fault.
    with rg.backends.choose.use_backend(**fused) as engine:
        sums = [
            Likelihood(engine, catalog).triggering.sums(exact.model, mixed=m).phi
            for m in (True, False)
        ]
        assert_allclose(*map(engine.space.download, sums), rtol=2e-3, atol=1e-20)


def test_acceleration_ends_at_the_plain_alternations_weights_sooner(monkeypatch):
    catalog = simulated(days=300)
    quick = rg.fit(catalog, background="declustered")
    monkeypatch.setattr(declustered, "_CLOSE", 0.0)
    plain = rg.fit(catalog, background="declustered")
    assert_allclose(quick.model.background.weights, plain.model.background.weights, atol=1e-4)
    assert quick.evaluations < plain.evaluations


def test_declustered_weights_are_the_fits_own_probabilities():
    events = rg.simulate(MODEL, 300.0, seed=3)
    catalog = samples.as_catalog(events, MODEL, 300.0, region=CONCAVE, buffer=0.2, start=30.0)
    fit = rg.fit(catalog, background="declustered")
    weights = fit.model.background.weights
    assert fit.converged
    assert_allclose(weights[catalog.scored], rg.decluster(fit.model, catalog)["p_main"], atol=1e-4)
    assert 0.2 < weights[~catalog.inside].mean() < 0.8
    assert fit.derived["lr_statistic"] > 0


def test_a_background_that_does_not_settle_is_reported(catalog, monkeypatch):
    monkeypatch.setattr(declustered, "MOST_ALTERNATIONS", 2)
    fit = rg.fit(catalog, background="declustered")
    assert not fit.converged
    assert "did not settle" in fit.warnings[0]


def test_a_search_that_stops_short_never_looks_converged(catalog, monkeypatch):
    monkeypatch.setattr(climb, "_ROUNDS", 0)
    monkeypatch.setattr(verdict, "_POLISHES", 0)
    fit = rg.fit(catalog)
    assert not fit.converged
    assert str(fit).startswith("NOT CONVERGED")
    with pytest.raises(rg.InputError, match="did not converge"):
        rg.bootstrap(fit)


def test_shared_coordinates_end_on_the_resolution():
    model = variant(spatial=rg.Gaussian(0.004, 0.004))
    events = rg.simulate(model, 300.0, region=BOX, seed=1).round({"x": 1, "y": 1})
    fit = rg.fit(samples.as_catalog(events, model, 300.0, region=BOX))
    assert (fit.converged, fit.covariance_ok, fit.on_bound) == (True, True, ("sigma_x", "sigma_y"))
    assert fit.params["sigma_x"] == pytest.approx(0.1)
    assert math.isnan(fit.stderr["sigma_x"])
    assert "resolution of the locations" in fit.warnings[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_catalog_without_aftershocks_is_flagged(seed):
    model = variant(renewal=rg.Exponential(1.0), triggering=rg.Omori(0, 1, 0.01, 1.2))
    fit = rg.fit(simulated(model, 200, seed=seed), background=model.background)
    assert fit.warnings
    assert "warning" in str(fit)


@pytest.fixture
def ctrl_c():
    """A job that is started in the background inherits the signal as ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_gives_parameters_to_resume_from(catalog, fit, monkeypatch, capsys, ctrl_c):
    evaluate, calls = Likelihood.evaluate, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 30:
            _thread.interrupt_main()
        return evaluate(*arguments)

    monkeypatch.setattr(Likelihood, "evaluate", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        rg.fit(catalog, background=MODEL.background)
    assert f"initial={stop.value.best}" in capsys.readouterr().err
    assert_same_estimates(
        rg.fit(catalog, background=MODEL.background, initial=stop.value.best), fit
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"renewal": "lognormal"}, "renewal must be one of"),
        ({"spatial": "cauchy"}, "spatial must be one of"),
        ({"background": "flat"}, "background must be one of"),
        ({"precision": "half"}, "precision must be one of"),
        ({"fixed": {"q": 2}}, "fixed names 'q'"),
        ({"fixed": {"c": -1}}, "c must be greater than 0"),
        ({"fixed": {"delta": 900}}, "A fixed delta must be from -5 to 10"),
        ({"initial": {"p": float("nan")}}, "p must be a finite"),
        ({"renewal": "exponential", "fixed": {"shape": 1}}, "fixed names 'shape'"),
    ],
)
def test_bad_options_are_explained(catalog, options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.fit(catalog, **options)


def test_too_few_events_and_other_maps_are_refused(fit, catalog):
    with pytest.raises(rg.InputError, match="Too few events"):
        rg.fit(samples.scattered(5))
    mapped = replace(fit.model, projection=rg.catalog.projection.Projection("km", 0, 0))
    with pytest.raises(rg.InputError, match="same region and units"):
        rg.loglik(mapped, replace(catalog, projection=replace(mapped.projection, units="degrees")))
