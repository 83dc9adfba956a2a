"""Fitting, simulating, checking, forecasting and saving models that have a user's parts."""

import json
import pickle
import zipfile
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
from retas_gpu.tasks.simulation import continuations
from tests.support import samples
from tests.support.own_parts import (
    Needle,
    OwnGamma,
    OwnGaussian,
    OwnOmori,
    OwnPowerLaw,
    Remote,
    as_own,
)
from tests.support.samples import BOX, CONCAVE, FORECASTING, MODEL, POWER_LAW, simulated, variant
from tests.tasks.test_fit import assert_same_estimates

TWO_TERMS = variant(
    renewal=rg.Exponential(1.0), triggering=[MODEL.triggering, Remote(0.4, 2.0, 0.2)]
)
NEEDLES = variant(spatial=Needle(0.01, 8.0, 0.6))


@pytest.fixture(scope="module")
def catalog():
    return simulated(days=120)


@pytest.fixture(scope="module")
def built_in(catalog):
    return rg.fit(catalog, background=MODEL.background)


@pytest.fixture(scope="module")
def own(catalog):
    start = MODEL.updated({"shape": 1.5, "scale": 4.0, "K": 1e-5, "c": 0.1, "sigma_x": 0.1})
    return rg.fit(catalog, model=as_own(start))


def test_own_formulas_give_the_built_in_fit(own, built_in):
    assert_same_estimates(own, built_in)
    for found, right in ((own.params, built_in.params), (own.stderr, built_in.stderr)):
        assert found["A"] == pytest.approx(right["A"], rel=1e-3)
    assert own.derived == pytest.approx({k: built_in.derived[k] for k in own.derived}, rel=1e-3)
    assert own.null_loglik is None, "nothing says that shape = 1 is exponential in a user's law"
    assert "OwnGamma renewal, OwnGaussian kernel" in str(own)
    assert "decay law: OwnOmori" in str(own)
    assert "its own formulas" in str(own.plan)
    assert set(rg.compare([own, built_in])["own_parts"]) == {"", "OwnGamma, OwnOmori, OwnGaussian"}


def test_a_model_of_built_in_parts_is_a_start(catalog, built_in):
    found = rg.fit(catalog, model=MODEL.updated({"p": 4.0, "sigma_y": 1.0}))
    assert_same_estimates(found, built_in)
    assert found.derived == pytest.approx(built_in.derived, rel=1e-3)
    assert found.shape_check.shape == pytest.approx(built_in.shape_check.shape, abs=0.02)
    assert_same_estimates(rg.fit(catalog, model=MODEL, background="kde"), rg.fit(catalog))


@pytest.mark.slow
def test_a_models_settings_are_kept():
    fit = rg.fit(
        simulated(FORECASTING, 150), model=FORECASTING, fixed={"k": 2.0}, shape_check=False
    )
    assert fit.converged
    assert (fit.model.incompleteness, fit.model.magnitudes.m_max) == (samples.INCOMPLETE, 8.0)
    assert replace(fit.model.ruptures, **samples.RUPTURES.params) == replace(
        samples.RUPTURES, k=2.0
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"model": variant(triggering=Remote(0.1, 5.0, 0.1, 0.1), spatial=None), "taper": True},
            "add one",
        ),
        ({"model": MODEL.triggering}, "Expected a Model"),
        ({"model": variant(magnitudes=rg.GutenbergRichter(1, 5))}, "mc = 5"),
        (
            {"model": variant(magnitudes=rg.GutenbergRichter(1, 6, m_max=6.2))},
            "above the model's m_max",
        ),
        ({"fixed": {"q": 2}}, "fixed names 'q'"),
    ],
)
def test_options_that_contradict_the_model_are_refused(catalog, options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.fit(catalog, **{"model": MODEL} | options)


@pytest.mark.slow
def test_a_second_term_is_recovered():
    start = TWO_TERMS.updated({"N": 0.1, "life": 5.0, "shift": 0.12})
    fit = rg.fit(simulated(TWO_TERMS, 400), model=start)
    assert (fit.converged, fit.covariance_ok, fit.warnings) == (True, True, [])
    for name, truth in TWO_TERMS.params.items():
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name], name


@pytest.mark.slow
def test_own_parts_with_every_option():
    catalog = simulated(FORECASTING, 120, mc={0: 6.1, 30: 6.0})
    options = {"background": "declustered", "priors": {"p": stats.norm(1.2, 0.1)}}
    fits = [
        rg.fit(catalog, model=model, **options)
        for model in (as_own(FORECASTING, ["triggering", "spatial"]), FORECASTING)
    ]
    for name, error in fits[1].stderr.items():
        assert abs(fits[0].params[name] - fits[1].params[name]) <= 0.1 * error, name
    assert fits[0].derived["lr_statistic"] == pytest.approx(
        fits[1].derived["lr_statistic"], abs=0.1
    )


@pytest.mark.slow
def test_numerical_offsets_follow_the_density():
    rng, needle = np.random.default_rng(0), Needle(0.01, 8.0, 0.6)
    (u, v), m = rng.random((2, 200_000)), rng.exponential(0.8, 200_000)
    for z in needle.standardised(np, *needle.draw_offsets(u, v, m), m):
        assert stats.kstest(z, stats.norm.cdf).pvalue > 1e-3
    dx, dy = Remote(1.0, 1.0, 0.5).draw_offsets(u[:50_000], v[:50_000], m[:50_000])
    assert stats.kstest(np.r_[dx - 0.5, dy] / 0.05, stats.norm.cdf).pvalue > 1e-3
    dx, dy = OwnPowerLaw(1e-3, 1.2, 1.5).draw_offsets(u, v, m)
    tails = (1 + (dx**2 + dy**2) / (1e-3 * np.exp(1.5 * m))) ** -0.2
    assert stats.kstest(tails, stats.uniform.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "model", [variant(spatial=POWER_LAW), FORECASTING], ids=["plain", "ruptures"]
)
@pytest.mark.slow
def test_catalogs_of_own_parts_pass_the_built_in_models_residual_tests(model):
    model = replace(model, ruptures=model.ruptures and replace(model.ruptures, k=None))
    assert rg.residuals(model, simulated(as_own(model), 1500, CONCAVE)).tests.min().min() > 1e-3


@pytest.mark.parametrize(
    ("model", "wrong"),
    [
        (NEEDLES, {"strike": -0.6}),
        (TWO_TERMS, {"shift": -0.2}),
        (
            as_own(replace(FORECASTING, ruptures=replace(samples.RUPTURES, k=None))),
            {"D": 0.3, "h": 0.5},
        ),
    ],
    ids=["anisotropic", "two terms", "ruptures"],
)
@pytest.mark.slow
def test_residuals_of_own_parts_are_uniform_only_under_the_truth(model, wrong):
    catalog = simulated(model, 500, CONCAVE)
    assert rg.residuals(model, catalog).tests.min().min() > 1e-3
    assert rg.residuals(model.updated(wrong), catalog).tests.loc[["V", "W"]].min().min() < 1e-3


def test_weighted_ranks_approach_the_closed_form(catalog, anywhere):
    exact, own = rg.residuals(MODEL, catalog), rg.residuals(as_own(MODEL), catalog, **anywhere)
    for found, right in ((own.V, exact.V), (own.W, exact.W)):
        assert abs(np.mean(found - right)) < 0.012
        assert np.std(found - right) < 0.08


@pytest.mark.parametrize("model", [as_own(FORECASTING), TWO_TERMS], ids=["ruptures", "two terms"])
@pytest.mark.slow
def test_a_seed_gives_the_same_events_on_every_back_end(model, catalog, fused):
    for task in (
        lambda **on: rg.simulate(model, 20.0, 3, CONCAVE, 1, **on).to_numpy(float),
        lambda **on: rg.forecast(model, catalog, 3.0, 20, 1, **on).events,
    ):
        assert_allclose(task(**fused), task(backend="numpy"), atol=1e-7)


@pytest.mark.parametrize("model", [MODEL, FORECASTING], ids=["plain", "ruptures"])
@pytest.mark.slow
def test_forecasts_have_the_law_of_the_built_in_ones(model):
    past = simulated(model, 120)
    past = past.until(past.t[past.m.argmax()] + 0.01)
    own, right = (
        rg.forecast(m, past, 2.0, 4000, seed) for m, seed in ((as_own(model), 1), (model, 2))
    )
    assert stats.mannwhitneyu(own.counts, right.counts).pvalue > 1e-3
    for name in "txym":
        firsts = (f.events.groupby("catalog_id")[name].last() for f in (own, right))
        assert stats.ks_2samp(*firsts).pvalue > 1e-3, name


def test_a_second_terms_past_events_reach_into_a_forecast():
    quiet = TWO_TERMS.updated({"K": 0.0, "scale": 1e9, "N": 3.0})
    past = rg.Catalog.from_arrays(
        [1.0, 2.0], [0.0, -0.4], [0.0, 0.5], [7.0, 6.1], end=3, mc=6, region=BOX
    )
    events = rg.forecast(quiet, past, 2.0, 5000, 1, m_max=6.1).events
    assert len(events) / 5000 == pytest.approx(3 * (np.exp(-1) - np.exp(-2)), rel=0.05)
    assert_allclose(events[["x", "y"]].mean(), [0.2, 0.0], atol=0.004)


@pytest.mark.slow
def test_continuations_take_turns_over_draws_whatever_the_batches(
    own, built_in, catalog, monkeypatch
):
    forecast = rg.forecast(own, catalog, 2.0, 300, 1)
    assert_allclose(
        forecast.parameters[:100], rg.forecast(built_in, catalog, 2.0, 100, 1).parameters, rtol=0.02
    )
    assert_allclose(forecast.parameters[200:], forecast.parameters[:100])
    assert "100 draws, taken in turn" in str(forecast)
    monkeypatch.setattr(continuations, "_MOST_CATALOGS_PER_BATCH", 130)
    assert_allclose(rg.forecast(own, catalog, 2.0, 300, 1).events, forecast.events)


@pytest.mark.slow
def test_explosive_own_parts_are_known_as_such(catalog):
    for K, explodes in ((0.02, False), (0.5, True)):
        forecast = rg.forecast(as_own(MODEL.updated({"K": K})), catalog, 5.0, 2, 1, max_events=500)
        assert forecast.explosive.all() == forecast.capped.all() == explodes


@pytest.mark.slow
def test_a_bootstrap_and_a_plot_of_own_parts(own, tmp_path):
    assert rg.bootstrap(own, 2, 1)["converged"].all()
    own.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_a_saved_fit_asks_for_its_classes_and_holds_no_code(own, tmp_path, retas):
    own.save(path := tmp_path / "own.retas")
    loaded = rg.load(path, parts=[OwnGamma, OwnOmori, OwnGaussian])
    assert (loaded.model, str(loaded)) == (own.model, str(own))
    with zipfile.ZipFile(path) as archive:
        assert "own_parts" not in json.dumps(json.loads(archive.read("fit.json")))
    with pytest.raises(rg.InputError, match=r"parts=\[OwnGamma, OwnGaussian, OwnOmori\]"):
        rg.load(path, parts=[OwnGamma])
    code, _, message = retas("show", path)
    assert (code, "holds no code" in message) == (2, True)
    edited = type("OwnOmori", (OwnOmori,), {"log_rate": lambda self, xp, lag: -lag})
    with pytest.raises(rg.InputError, match="formulas of OwnOmori are not those"):
        rg.load(path, parts=[OwnGamma, edited, OwnGaussian])
    with pytest.raises(rg.InputError, match="must list the classes"):
        rg.load(path, parts=[own.model.renewal])


@pytest.mark.parametrize("spatial", [MODEL.spatial, None])
def test_a_model_that_was_used_can_be_sent_to_a_worker(spatial, catalog):
    model = as_own(variant(spatial=spatial))
    before = rg.loglik(model, catalog)
    assert rg.loglik(pickle.loads(pickle.dumps(model)), catalog) == before


def test_a_parameter_that_no_formula_uses_is_named(catalog):
    fading = type("Fading", (rg.Omori,), {"log_rate": lambda self, xp, lag: -lag / self.c})
    fit = rg.fit(catalog, model=rg.Model(rg.Exponential(1.0), fading(1.0, 1.0, 0.1, 1.2)))
    assert "Nothing depends on p" in " ".join(fit.warnings)
    assert rg.fit(catalog, model=fit.model, fixed={"p": 1.2}).covariance_ok


def test_settings_are_saved_or_refused(built_in, tmp_path):
    @dataclass(frozen=True)
    class Marked(Remote):
        marks: object = None

    def saved(marks):
        model = replace(
            built_in.model, triggering=[built_in.model.triggering, Marked(1, 1, 0, 0.3, marks)]
        )
        replace(built_in, model=model).save(tmp_path / "fit.retas")
        return rg.load(tmp_path / "fit.retas", [Marked]).model.triggering[1]

    assert saved(("a", 2)) == Marked(1, 1, 0, 0.3, ("a", 2))
    assert_allclose(saved(np.eye(2)).marks, np.eye(2))
    with pytest.raises(rg.InputError, match=r"Marked\.marks is a function"):
        saved(lambda: 0)
