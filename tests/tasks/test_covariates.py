"""Productivity by covariates. Its likelihood is in test_forecasting_terms.py."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.likelihood.expansion import Expansion
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks.replicates import Replicates
from retas_gpu.tasks.simulation.parameters import Parameters
from tests.support import samples
from tests.support.own_parts import OwnOmori
from tests.support.samples import BOX, COVARIATES, as_catalog, scaled_gradient, simulated, variant

MODEL = variant(renewal=rg.Exponential(1.0), spatial=samples.POWER_LAW, covariates=COVARIATES)
RUPTURED = replace(samples.FORECASTING, incompleteness=None, covariates=COVARIATES)
OWN = replace(RUPTURED, triggering=OwnOmori(**RUPTURED.triggering.params))
COLUMNS = ["depth", "thrust"]


@pytest.fixture(scope="module")
def fitted():
    return rg.fit(simulated(MODEL, 900.0), "exponential", "power-law", productivity=COLUMNS)


def test_slopes_are_recovered_in_the_columns_own_units(fitted):
    assert fitted.converged
    for name, truth in COVARIATES.params.items():
        assert abs(fitted.params[name] - truth) < 3 * fitted.stderr[name] < 3 * abs(truth)
    rows = fitted.catalog.rows
    metres = replace(fitted.catalog, rows=rows.assign(depth=1000 * rows["depth"] + 5e4))
    other = rg.fit(metres, "exponential", "power-law", productivity=COLUMNS)
    for values in (lambda fit: fit.params, lambda fit: fit.stderr):
        expected = values(fitted) | {
            "productivity_depth": values(fitted)["productivity_depth"] / 1000
        }
        assert values(other) == pytest.approx(expected, rel=1e-3)


def test_a_standard_error_is_that_of_the_profile(fitted):
    name = "productivity_depth"
    held = {name: fitted.params[name] + fitted.stderr[name]}
    lower = rg.fit(fitted.catalog, model=fitted.model, fixed=held)
    assert fitted.loglik - lower.loglik == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("model", [MODEL, pytest.param(OWN, marks=pytest.mark.slow)])
def test_simulated_events_draw_their_values_and_trigger_by_them(model, anywhere):
    events = rg.simulate(model, 300.0, 20, seed=1, **anywhere)
    drawn = set(map(tuple, events[COLUMNS].to_numpy()))
    assert drawn == set(map(tuple, COVARIATES.sample.T))
    children = np.bincount(events["parent"] + 1, minlength=len(events) + 1)[1:]
    t, m = events[["t", "m"]].to_numpy().T
    unit = sum(
        term.integral(np, 0 * t, 300 - t, m - 6) * np.vectorize(term.triggers)(m)
        for term in model.terms
    )
    factors = np.exp((events[COLUMNS].to_numpy() - COVARIATES.means) @ COVARIATES.slopes)
    for chosen in (factors < 0.8, factors > 1.3):
        assert children[chosen].sum() == pytest.approx((unit * factors)[chosen].sum(), rel=0.15)
    assert_array_equal(events[COLUMNS], rg.simulate(model, 300.0, 20, seed=1)[COLUMNS])


@pytest.mark.parametrize("model", [MODEL, RUPTURED, pytest.param(OWN, marks=pytest.mark.slow)])
def test_a_forecast_weighs_past_events_by_their_values(model):
    model = replace(model, ruptures=model.ruptures and replace(model.ruptures, k=None))
    for depth in (1.0, 40.0):
        past = pd.DataFrame({"t": [9.9], "x": 0.0, "y": 0.0, "m": 7.4, "depth": depth, "thrust": 1})
        now, later = (as_catalog(past, model, end, region=BOX) for end in (10.0, 10.1))
        chance = np.exp(rg.loglik(model, later) - rg.loglik(model, now))
        empty = rg.forecast(model, now, 0.1, 8000, seed=1).counts == 0
        assert empty.mean() == pytest.approx(chance, abs=0.017)


def test_each_draw_of_the_slopes_weighs_the_past(fitted):
    name, catalog = "productivity_depth", fitted.catalog
    only = fitted.cov * np.eye(len(fitted.cov)) * 1e-8
    only.loc[name, name] = 0.03**2
    rows = catalog.rows.assign(
        depth=np.where(catalog.t == catalog.t[-1], -20, catalog.rows["depth"])
    )
    now = replace(catalog, rows=rows, m=np.append(catalog.m[:-1], 7.0), end=catalog.t[-1] + 1e-3)
    forecast = rg.forecast(replace(fitted, cov=only), now, 0.002, 6000, seed=1)
    slopes = forecast.parameters[name]
    assert slopes.std() == pytest.approx(0.03, rel=0.05)
    for low in (0.1, 0.7):
        chosen = slopes.between(*slopes.quantile([low, low + 0.2]))
        model = fitted.model.updated({name: slopes[chosen].mean()})
        chance = np.exp(rg.loglik(model, replace(now, end=now.end + 0.002)) - rg.loglik(model, now))
        assert (forecast.counts[chosen] == 0).mean() == pytest.approx(chance, abs=0.04)


def test_a_draw_whose_slope_makes_it_explode_is_known_to(fitted):
    name, wide = "productivity_depth", fitted.cov * np.eye(len(fitted.cov)) * 1e-8
    wide.loc[name, name] = 0.1**2
    drawn = Parameters.drawn(replace(fitted, cov=wide), fitted.model, 200, 1)
    ratios = np.array(
        [fitted.model.updated({name: v}).branching_ratio(30) for v in drawn.values[name]]
    )
    explosive = drawn.explosive(30.0)
    assert (ratios > 2).any()
    assert explosive[ratios > 2].all()
    assert not explosive[ratios < 0.7].any()


def test_own_parts_agree_with_the_fused_ones(anywhere):
    catalog = simulated(RUPTURED, 30.0)
    found = scaled_gradient(OWN, catalog, **anywhere)
    assert_allclose(found, scaled_gradient(RUPTURED, catalog), atol=1e-5)
    for task in (lambda *a: rg.score(*a).events, lambda *a: rg.decluster(*a)[["p_parent"]]):
        assert_allclose(task(OWN, catalog), task(RUPTURED, catalog), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("model", [replace(MODEL, spatial=samples.MODEL.spatial), RUPTURED, OWN])
def test_residuals_are_uniform(model):
    model = replace(model, ruptures=model.ruptures and replace(model.ruptures, k=None))
    values = rg.residuals(model, simulated(model, 800.0)).series["combined"]
    assert stats.kstest(values, "uniform").pvalue > 0.01


def test_the_series_of_the_sums_has_their_second_derivatives(fused):
    catalog = simulated(MODEL, 150.0)
    with use_backend(**fused) as engine:
        ((evaluator, term),) = Likelihood(engine, catalog).triggering.terms(MODEL)
        grouped = evaluator.grouped(term, 1e-9 * evaluator.sums(term, False).phi)
        series = Expansion.of(grouped, MODEL, False)
        for name in ("c", "gamma", *COVARIATES.params):
            moved = MODEL.updated({name: MODEL.params[name] * 1.001})
            before, after = (evaluator.sums(m.terms[0], True).log_gradient for m in (MODEL, moved))
            for other, row in series(moved).log_gradient.items():
                found, change = (
                    engine.space.download(a - before[other])[1:] for a in (row, after[other])
                )
                assert_allclose(found, change, atol=0.01 * np.abs(change).max() + 1e-7)


@pytest.mark.slow
def test_replicates_and_saved_fits_keep_the_columns(fitted, tmp_path):
    fitted.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas")
    assert loaded.stderr == fitted.stderr
    assert "productivity by depth" in repr(loaded)
    first, second = (rg.simulate(fit.model, 50.0, seed=1) for fit in (fitted, loaded))
    assert first.equals(second)
    catalog = replace(fitted.catalog, start=100.0)
    replicate = Replicates(fitted.model, catalog, 1, 1, None, None, ("numba", None))[0]
    assert_array_equal(
        replicate.rows["depth"][replicate.t < 100], catalog.rows["depth"][catalog.t < 100]
    )
    slopes = rg.bootstrap(loaded, 2, seed=1)["productivity_depth"]
    assert_allclose(slopes, fitted.params["productivity_depth"], atol=0.03)


@pytest.mark.slow
def test_a_blank_counts_as_the_mean_and_is_announced(fitted):
    catalog, mean = fitted.catalog, fitted.model.covariates.means[0]
    blank, filled = (
        replace(
            catalog, rows=catalog.rows.assign(depth=catalog.rows["depth"].mask(catalog.t < 50, v))
        )
        for v in (np.nan, mean)
    )
    with pytest.warns(rg.RetasWarning, match=f"{(catalog.t < 50).sum()} event.s. have no depth"):
        assert rg.loglik(fitted.model, blank) == rg.loglik(fitted.model, filled)
    assert "have no depth" in " ".join(rg.fit(blank, model=fitted.model).warnings)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["dip"], "no such column .it has event_id, depth"),
        (["m"], "cannot name m"),
        (["kind"], "must hold numbers, not 'tremor'"),
        (["same"], "the same for every"),
        (True, "must list columns"),
    ],
)
def test_bad_columns_are_named(fitted, columns, message):
    catalog = replace(fitted.catalog, rows=fitted.catalog.rows.assign(kind="tremor", same=2.0))
    with pytest.raises(rg.InputError, match=message):
        rg.fit(catalog, productivity=columns)


def test_a_catalog_without_the_column_or_in_other_units_is_refused(fitted):
    rows = fitted.catalog.rows
    with pytest.raises(rg.InputError, match="no such column"):
        rg.score(fitted.model, replace(fitted.catalog, rows=rows.drop(columns="depth")))
    with pytest.raises(rg.InputError, match="check the units"):
        rg.score(fitted.model, replace(fitted.catalog, rows=rows.assign(depth=rows["depth"] * 1e3)))
    with pytest.raises(rg.InputError, match="one value for each of the 2"):
        rg.Catalog.from_arrays([1, 2], None, None, [3, 3], end=3, mc=3, columns={"depth": [1.0]})
