"""Users' parts in simulations, forecasts and fits, with each other and with every option."""

import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
from retas_gpu.model.incompleteness import BlindTime
from tests.support import dated, own_parts, samples
from tests.support.own_parts import Bent, Drifting, Northern, Remote, Shallow, Tide, as_own
from tests.support.samples import BOX, as_catalog, simulated, variant
from tests.tasks.test_activity import (
    EVERYTHING,
    LIVELY,
    TIMES_ALONE,
    assert_uniform,
    pooled_residuals,
)

SEVERAL = variant(
    triggering=[rg.Omori.normalized(0.25, 1.0, 0.01, 1.4), Remote(0.15, 2.0, 0.1)],
    spatial=Drifting(0.03, 0.02),
    magnitudes=Bent(2.5, 0.6, mc=6.0),
    factors=[Tide(0.8), Northern(0.6)],
)
MODELS = {
    "several": SEVERAL,
    "several, with activity": replace(SEVERAL, activity=LIVELY),
    "own parts, activity and all else": as_own(EVERYTHING),
    "ruptures of located parents": replace(
        EVERYTHING, activity=None, covariates=None, factors=[Northern(0.8)]
    ),
    "blind time alone": variant(blind_time=BlindTime(0.01, 0.2)),
    "blind time, own parts": as_own(variant(blind_time=BlindTime(0.01, 0.2))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_simulations_have_uniform_residuals(name):
    model = MODELS[name]
    events = rg.simulate(model, 120.0, 8, BOX, seed=1)
    catalogs = [
        as_catalog(own, model, 120.0, region=BOX) for _, own in events.groupby("catalog_id")
    ]
    assert_uniform(pooled_residuals(model, catalogs))
    children = events[events["parent"] >= 0]
    parents = events.loc[children["parent"]]
    assert (children["t"].to_numpy() >= parents["t"].to_numpy()).all()
    assert (children["generation"].to_numpy() == parents["generation"].to_numpy() + 1).all()
    assert (children["catalog_id"].to_numpy() == parents["catalog_id"].to_numpy()).all()
    alone = rg.simulate(model, 120.0, 1, BOX, seed=1)
    assert_allclose(alone[["t", "m"]], events.query("catalog_id == 0")[["t", "m"]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["times alone", "everything"])
def test_the_two_simulators_of_activity_forecast_alike(name):
    everything = replace(EVERYTHING, ruptures=replace(EVERYTHING.ruptures, k=1.0))
    model = {"times alone": TIMES_ALONE, "everything": everything}[name]
    whole = simulated(model, 200.0)
    catalog = whole.until(whole.t[50 + whole.m[50:].argmax()] + 0.02)
    own = as_own(model, ["triggering"])
    fast, general = (rg.forecast(each, catalog, 3.0, 1000, seed=1) for each in (model, own))
    assert stats.mannwhitneyu(fast.counts, general.counts).pvalue > 0.002
    for column in "txy" if model.has_places else "t":
        first = [each.events.groupby("catalog_id")[column].last() for each in (fast, general)]
        assert stats.ks_2samp(*first).pvalue > 0.002, column


@pytest.mark.slow
def test_several_parts_and_activity_are_recovered_and_go_through_every_task(tmp_path):
    truth = MODELS["several, with activity"]
    catalog = simulated(truth, 200.0)
    fit = rg.fit(catalog, model=replace(SEVERAL, activity=None), activity=True, shape_check=False)
    assert (fit.converged, fit.covariance_ok) == (True, True)
    for name, value in (truth.params | truth.magnitudes.params).items():
        assert name in fit.generic or abs(fit.params[name] - value) < 4 * fit.stderr[name], name
    fit.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas", [Bent, Drifting, Northern, Remote, Tide])
    assert str(loaded) == str(fit)
    week = rg.forecast(loaded, catalog, 7.0, 8, seed=1)
    assert week.parameters[["slope", "swing", "rise"]].std().min() > 0
    assert week.rate_map()["rate"].sum() == pytest.approx(week.counts.mean(), rel=0.2)
    assert rg.decluster(fit.model, catalog)["p_main"].between(0, 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["several, with activity", "ruptures of located parents"])
def test_every_back_end_gives_the_same(name, anywhere):
    model = MODELS[name]
    catalog = simulated(model, 12.0)
    for task in (
        lambda **on: samples.scaled_gradient(model, catalog, **on),
        lambda **on: rg.residuals(model, catalog, **on).U,
        lambda **on: rg.decluster(model, catalog, seed=1, **on)[["p_main", "p_parent"]],
        lambda **on: rg.simulate(model, 6.0, 2, BOX, 1, **on).to_numpy(float),
        lambda **on: rg.forecast(model, catalog, 1.0, 4, seed=1, **on).events,
    ):
        assert_allclose(task(**anywhere), task(backend="numpy"), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("delta_m", [None, 0.1])
def test_a_tapered_distribution_is_recovered(delta_m):
    law = rg.TaperedGutenbergRichter(0.9, 4.6, mc=3.0, delta_m=delta_m)
    model = replace(TIMES_ALONE, activity=None, magnitudes=law)
    catalog = simulated(model, 2000.0, delta_m=delta_m)
    excess = catalog.m - 3.0
    for level in (0.5, 1.0, 1.5):
        least, corner = 10 ** (1.5 * (3 - (delta_m or 0) / 2)), 10 ** (1.5 * 4.6)
        moment = least * 10 ** (1.5 * level)
        chance = (least / moment) ** 0.6 * np.exp((least - moment) / corner)
        assert (
            stats.binomtest(int((excess > level - 1e-6).sum()), len(excess), chance).pvalue > 1e-3
        )
    fit = rg.fit(catalog, "exponential", None, magnitudes="tapered")
    for name, value in law.params.items():
        assert abs(fit.params[name] - value) < 3.5 * fit.stderr[name] < 0.3, name
    assert fit.warnings == []


@pytest.mark.slow
def test_a_corner_that_the_data_do_not_show_is_reported():
    options = {"renewal": "exponential", "spatial": None, "magnitudes": "tapered"}
    catalog = simulated(replace(TIMES_ALONE, activity=None), 200.0)
    fit = rg.fit(catalog, **options)
    assert any("m_corner on its upper bound" in text for text in fit.warnings)
    held = {name: fit.params[name] for name in ("delta", "c", "p", "K")}
    fit = rg.fit(catalog, **options, priors={"m_corner": stats.norm(7.5, 0.2)}, fixed=held)
    assert fit.stderr["m_corner"] == pytest.approx(0.2, rel=0.05)
    assert rg.posterior(fit, 500, seed=1)["m_corner"].std() == pytest.approx(0.2, rel=0.2)


def deepening():
    """Shallow in the west and deep in the east."""
    rows = dated.events()
    return dated.known(rows.assign(depth=rows["depth"] + 100 * (rows["longitude"] > 11.5)))


@pytest.mark.parametrize(
    "options",
    [
        {"productivity": ["depth"]},
        pytest.param({"productivity": ["depth"], "activity": True}, marks=pytest.mark.slow),
        pytest.param({"productivity": ["depth"], "ruptures": True}, marks=pytest.mark.slow),
        {"model": replace(dated.ETAS, factors=[Shallow(0.1)], magnitudes=None)},
    ],
    ids=["covariate", "activity", "ruptures", "own"],
)
def test_simulated_events_take_columns_from_events_near_them(options):
    fit = rg.fit(deepening(), "exponential", **options)
    for events in (
        rg.simulate(fit.model, 300.0, 3, seed=1, m_max=6.0),
        rg.forecast(fit.model, fit.catalog, 100.0, 10, seed=1).events,
    ):
        far = events[events["x"].abs() > 50]
        assert len(far) > 50
        assert ((far["depth"] > 50) == (far["x"] > 0)).mean() > 0.98


def test_a_model_that_reads_a_column_needs_events_to_simulate():
    model, region = replace(dated.ETAS, factors=[Shallow(0.1)]), rg.Region.box(-99, 99, -99, 99)
    with pytest.raises(rg.InputError, match="columns_from"):
        rg.simulate(model, 10.0, region=region)
    assert rg.simulate(model, 50.0, 1, region, 1, columns_from=deepening())["depth"].max() > 100
    with pytest.raises(rg.InputError, match="depth"):
        rg.loglik(replace(samples.MODEL, factors=[Shallow(0.1)]), simulated())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"taper": True},
        {"ruptures": True},
        {"activity": True},
        {"renewal": "weibull", "spatial": "gaussian"},
        {"spatial": None, "magnitudes": "tapered"},
        {"preset": "forecast", "fixed": {"G": 2.0}},
    ],
    ids=lambda options: " ".join(options),
)
def test_an_option_adds_to_a_model_what_it_adds_to_a_fit(options):
    catalog, usual = dated.known(dated.events(1500.0), 1500), {"shape_check": False}
    plain = {"renewal": "exponential", "spatial": "power-law"}
    plain |= {} if "preset" in options else {"background": "uniform"}
    named = rg.fit(catalog, **plain | options, **usual)
    own = as_own(replace(dated.ETAS, magnitudes=None), ["triggering"])
    found = rg.fit(catalog, model=own, **options, **usual)
    assert found.params.keys() | {"A"} == named.params.keys() | {"A"}
    assert found.loglik == pytest.approx(named.loglik, abs=0.3)


@pytest.mark.slow
def test_a_varying_rate_takes_a_renewal_law_that_has_no_scale():
    @dataclass(frozen=True)
    class ByRate(rg.Renewal):
        per_day: float
        PARAMETERS = (rg.Parameter("per_day", 1e-6, 1e6),)

        def log_density(self, gap):
            return np.log(self.per_day) - self.per_day * gap

        def log_survival(self, gap):
            return -self.per_day * gap

    steady = variant(renewal=rg.Exponential(1.0))
    catalog = simulated(replace(steady, factors=[Tide(1.2, 150.0)]), 200.0)
    usual, own = (
        rg.fit(catalog, model=model, background_rate="varying")
        for model in (steady, replace(steady, renewal=ByRate(1.0)))
    )
    assert own.converged
    assert not own.model.rate.is_flat
    assert_allclose(own.background_rate["rate"], usual.background_rate["rate"], rtol=0.03)


@pytest.mark.slow
def test_the_blind_time_is_found_without_activity():
    truth = replace(
        TIMES_ALONE, triggering=rg.Omori.normalized(0.45, 1.0, 1e-4, 1.2), activity=None
    )
    blind = BlindTime(0.9973 * 16 / 86400, 0.1)
    catalog = simulated(replace(truth, blind_time=blind), 3000.0)
    for more in ({}, {"incompleteness": True, "fixed": {"G": 5.5}}):
        found = rg.fit(catalog, "exponential", None, blind_time=True, **more).model
        assert (found.activity, found.blind_time.days) == (None, pytest.approx(blind.days))
        assert 0.04 < found.blind_time.share < 0.25
    seeing = rg.fit(simulated(truth, 500.0), "exponential", None, blind_time=True)
    assert seeing.model.blind_time is None


@pytest.mark.slow
def test_the_command_opens_a_fit_given_its_parts(retas, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    model = replace(dated.ETAS, factors=[Shallow(0.1)], magnitudes=None)
    rg.fit(dated.known(), model=model).save(saved := tmp_path / "fit.retas")
    (file := tmp_path / "my_parts.py").write_bytes(Path(own_parts.__file__).read_bytes())
    code, _, error = retas("show", saved)
    assert (code, "Shallow with --parts" in error) == (2, True)
    assert "fall" in json.loads(retas("show", saved, "--parts", file, "--json")[1])["params"]
    out = tmp_path / "events.csv"
    assert (
        retas("simulate", saved, "--parts", file, "--days", 50, "--out", out, "--seed", 1)[0] == 0
    )
    assert pd.read_csv(out)["depth"].between(2, 20).all()
    assert retas("bootstrap", saved, "--parts", file, "--n", 2, "--workers", 2, "--seed", 1)[0] == 0
    (broken := tmp_path / "broken.py").write_text("1 / 0")
    assert "ZeroDivisionError" in retas("show", saved, "--parts", broken)[2]
