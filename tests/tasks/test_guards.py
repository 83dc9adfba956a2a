"""Where a fitted model holds, what a forecast does not know, and small samples."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.interface.forecast_report import forecast_summary
from tests.support.dated import BOX, ETAS, day, events, heard, known

PLANE = rg.Region.box(0, 300, 0, 300)


@pytest.fixture(scope="module")
def fit():
    return rg.fit(known(), "exponential", "power-law", "uniform")


def test_a_forecast_of_days_that_the_fit_has_seen(fit, tmp_path):
    fit.save(tmp_path / "fit")
    other_origin = known(start=day(50), end=290)
    for model in (fit, fit.model, rg.load(tmp_path / "fit").model):
        for past in (fit.catalog.until(290.0), other_origin):
            with pytest.warns(rg.RetasWarning, match="has seen 10 of these 30 days"):
                rg.forecast(model, past, 30, 5, seed=1)
    with heard() as said:
        rg.forecast(fit, fit.catalog, 30, 5, seed=1)
        rg.forecast(fit.model, fit.catalog.reselect(events()[:100].iloc[::9]), 30, 5, seed=1)
    assert not said


def test_catalogs_without_dates_are_told_apart_by_their_events():
    one, another = (
        rg.Catalog.from_arrays(c.t, None, None, c.m, end=300, mc=3)
        for c in (known(), known(events(seed=2)))
    )
    model = rg.fit(one, "exponential", None).model
    for catalog, warns in ((one, True), (another, False)):
        with heard() as said:
            rg.forecast(model, catalog.until(200.0), 5, 5, seed=1)
        assert any("has seen" in text for text in said) == warns


@pytest.mark.parametrize("delta_m", [None, 0.1])
def test_chances_above_m_max_are_unknown_unless_it_was_given(delta_m):
    rows = events().assign(magnitude=lambda e: e["magnitude"].clip(upper=5.0))
    catalog = known(rows, delta_m=delta_m)
    model = replace(ETAS, magnitudes=rg.GutenbergRichter(1.0, 3.0, delta_m))
    assumed, given = (rg.forecast(model, catalog, 30, 200, 1, m_max=m) for m in (None, 6.0))
    table = assumed.table().query("days == 30").set_index("magnitude")
    assert table["probability"].isna().tolist() == [False, False, False, delta_m is None, True]
    assert table.loc[7, ["median", "low", "high"]].isna().all()
    assert (math.isnan(assumed.probability(7)), given.probability(7)) == (True, 0)
    assert ["above m_max" in str(each) for each in (assumed, given)] == [True, False]
    listed = json.loads(json.dumps(forecast_summary(assumed)))["table"]
    assert (listed[-1]["probability"], listed[-1]["high"], type(listed[0]["high"])) == (
        None,
        None,
        int,
    )
    with pytest.warns(rg.RetasWarning, match=r"above m_max = 3\.5"):
        rg.forecast(model, catalog, 1, 5, 1, m_max=3.5)


def test_a_model_refuses_another_region_or_rounding(fit):
    times_alone = rg.fit(known(), "exponential", None).model
    for model in (fit.model, times_alone):
        for options in (
            {"region": rg.Region.box(11, 12, 41, 42)},
            {"region": rg.Region.polygon([(10, 40), (13, 40), (13, 43)])},
        ):
            with pytest.raises(rg.InputError, match="rate of main-shocks is that of the box"):
                rg.loglik(model, known(**options))
        with pytest.raises(rg.InputError, match=r"from 3 and the catalog from 2\.95"):
            rg.loglik(model, known(delta_m=0.1))
    as_polygon = known(region=rg.Region.polygon(BOX.vertices))
    assert rg.loglik(fit.model, as_polygon) == pytest.approx(fit.loglik)
    assert rg.loglik(times_alone, known(region=None)) == rg.loglik(times_alone, known())
    assert rg.fit(known(region=rg.Region.box(10.5, 12.5, 40.5, 42.5)), model=fit.model).converged


@pytest.mark.parametrize("background", ["uniform", "kde"])
def test_a_simulation_in_a_part_of_the_region_has_that_parts_main_shocks(background):
    model, part = (
        rg.fit(known(), "exponential", background=background).model,
        rg.Region.box(10, 11.5, 40, 42),
    )
    whole = rg.simulate(model, 100, 200, seed=1, m_max=5).query("parent < 0")
    there = model.projection.project(part).contains(whole["x"].to_numpy(), whole["y"].to_numpy())
    with pytest.warns(rg.RetasWarning, match="times the main-shocks"):
        found = rg.simulate(model, 100, 200, part, seed=2, m_max=5).query("parent < 0")
    assert len(found) == pytest.approx(there.sum(), rel=0.08)


THEIRS = {"log10_mu": -6.0, "log10_k0": -2.7, "a": 1.6, "log10_c": -2.8, "omega": 0.1}
THEIRS |= {"log10_tau": 3.0, "log10_d": -0.8, "gamma": 1.0, "rho": 0.56, "beta": 2.3}
OF_R = {"A": 0.2, "c": 0.01, "alpha": 1.2, "p": 1.2, "D": 1e-3, "q": 1.9, "gamma": 1.0, "beta": 2.3}


@pytest.mark.parametrize("delta_m", [None, 0.1])
@pytest.mark.parametrize(
    "convert",
    [
        lambda catalog, **m_ref: rg.from_etas(THEIRS, catalog, **m_ref),
        lambda catalog, m_ref=None: rg.from_etas(THEIRS | {"m_ref": m_ref}, catalog),
        lambda catalog, **m_ref: rg.from_r_etas(OF_R, catalog, main_shocks_per_day=2, **m_ref),
    ],
)
def test_parameters_of_another_least_magnitude(convert, delta_m):
    own = convert(known(delta_m=delta_m))
    for mc in (2.5, 4.0):
        moved = convert(known(mc=mc, delta_m=delta_m), m_ref=3.0)
        assert moved.renewal.mean == pytest.approx(own.renewal.mean * math.exp(2.3 * (mc - 3)))
        assert moved.branching_ratio() == pytest.approx(own.branching_ratio())
        assert pytest.approx(own.spatial.D * math.exp(mc - 3)) == moved.spatial.D


def test_parameters_on_a_map_in_degrees():
    in_km = rg.from_etas(THEIRS, known())
    with pytest.warns(rg.RetasWarning, match="keep their area"):
        in_degrees = rg.from_etas(THEIRS, known(units="degrees"))
    assert in_degrees.renewal == in_km.renewal
    shares = [model.spatial.D / model.plane_region.area for model in (in_km, in_degrees)]
    assert_allclose(*shares, rtol=1e-3)
    c = known()
    with pytest.warns(rg.RetasWarning, match="square degrees"):
        rg.from_r_etas(
            OF_R, rg.Catalog.from_arrays(c.t, c.x, c.y, c.m, end=300, mc=3), main_shocks_per_day=1
        )


def test_a_history_of_mc_that_is_older_than_the_file():
    mc = {"1990-01-01": 3.3, "2000-06-01": 3.0}
    with heard() as said:
        catalog = rg.Catalog.from_frame(events(), region=BOX, mc=mc)
    assert (catalog.origin, said) == (events()["time"][0], [])
    assert "starts with the file" in str(catalog)
    with pytest.warns(rg.RetasWarning, match="window's first 3,66"):
        known(mc=mc, start="1990-01-01")


@pytest.mark.slow
@pytest.mark.parametrize("held", [0.0, 0.5, 1.0])
def test_the_allowance_is_for_those_small_events_that_the_file_lacks(held):
    truth = replace(
        ETAS, renewal=rg.Exponential(2.0), triggering=rg.Omori.normalized(0.4, 1.0, 0.01, 1.25)
    )
    gaps = []
    for seed in range(4):
        e = rg.simulate(truth, 2500, region=PLANE, seed=seed)
        e = e[(e["t"] > 2100) | (e["m"] >= 4) | (np.random.default_rng(seed).random(len(e)) < held)]
        mc = {0: 4, 2100: 3}
        catalog = rg.Catalog.from_arrays(
            *(e[name] for name in "txym"), end=2500, mc=mc, region=PLANE
        )
        fit = rg.fit(catalog, "exponential", "power-law", "uniform")
        gaps.append(fit.params["scale"])
    assert np.mean(gaps) == pytest.approx(2, rel=0.1)
    replicates = rg.bootstrap(fit, 6, seed=1)
    assert replicates["scale"].median() == pytest.approx(fit.params["scale"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["gamma", "weibull"])
def test_a_few_ties_do_not_decide_a_fit(law):
    truth = rg.Model(
        rg.Gamma(0.8, 2.0), rg.Omori.normalized(0.34, 1, 0.01, 1.2), None, None, ETAS.magnitudes
    )
    e = rg.simulate(truth, 600, seed=1).query("t > 2")
    clean, tied = (
        rg.fit(
            rg.Catalog.from_arrays(
                np.r_[e.t, [1.4712411] * k], None, None, np.r_[e.m, [3.1] * k], end=600, mc=3
            ),
            law,
            None,
        )
        for k in (0, 4)
    )
    assert "Tied times decided" in tied.warnings[0]
    assert abs(tied.params["shape"] - clean.params["shape"]) < 2 * clean.stderr["shape"]
    assert rg.loglik(tied.model, tied.catalog) == pytest.approx(tied.loglik)


@pytest.mark.parametrize("step", ["D", "7D"])
def test_b_positive_does_not_rest_on_a_made_up_order(step):
    rows = events(3000.0)
    exact = rg.b_positive(known(rows, 3000))
    rough = rg.b_positive(known(rows.assign(time=rows["time"].dt.floor(step)), 3000))
    assert rough.b == pytest.approx(exact.b, abs=2 * exact.stderr)
    assert rough.stderr == pytest.approx(exact.stderr, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["gamma", "weibull"])
def test_no_start_beats_the_fit_of_a_sequence(shared, law):
    rows = rg.read_catalog(shared / "catalogs/japan_jma_1926_2007.csv")
    rows = rows[rows["time"].between("1983-05-26T11:00Z", "1983-06-09T00:00Z")]
    catalog = rg.Catalog.from_frame(rows.query("longitude < 140.5 and latitude > 39"), mc=4.5)
    fit = rg.fit(catalog, law, None)
    assert any("no evidence for renewal" in text for text in fit.warnings)
    for shape, gap in ((0.5, 0.1), (2, 1), (10, 0.3), (10, 3), (40, 0.5), (40, 2)):
        scale = gap / shape if law == "gamma" else gap
        assert (
            rg.fit(catalog, law, None, initial={"shape": shape, "scale": scale}).loglik
            < fit.loglik + 0.5
        )
