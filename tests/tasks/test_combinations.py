"""What must hold under any combination of options."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.interface.forecast_report import forecast_summary
from retas_gpu.interface.report import json_summary
from tests.support.dated import BOX, ETAS, START, day, events, heard
from tests.support.own_parts import OwnPowerLaw, Shallow, Tide, as_own

PENTAGON = rg.Region.polygon([(10.2, 40.1), (12.8, 40.2), (12.9, 42), (11.5, 42.9), (10.1, 42)])
SELECTIONS = st.fixed_dictionaries(
    {
        "region": st.sampled_from([BOX, PENTAGON, None]),
        "mc": st.sampled_from([3.1, {"1999-01-01": 3.4, "2000-09-01": 3.1}]),
        "units": st.sampled_from(["km", "degrees"]),
        "delta_m": st.sampled_from([None, 0.1]),
        "max_depth": st.sampled_from([None, 17.0]),
        "buffer": st.sampled_from([0.0, math.inf]),
        "start": st.sampled_from([START, day(40)]),
        "history_start": st.just(START),
    }
)
MODELS = st.fixed_dictionaries(
    {
        "renewal": st.sampled_from(["exponential", "gamma", "weibull", "bpt"]),
        "spatial": st.sampled_from(["gaussian", "power-law", None]),
        "background": st.sampled_from(["kde", "uniform", "declustered"]),
        "taper": st.booleans(),
        "ruptures": st.booleans(),
        "incompleteness": st.booleans(),
        "shape_check": st.just(False),
    }
)


def selected(selection, rows=None, end=500):
    return rg.Catalog.from_frame(events(700.0) if rows is None else rows, end=day(end), **selection)


@pytest.mark.slow
@settings(max_examples=30)
@given(selection=SELECTIONS, options=MODELS)
def test_every_output_agrees_with_the_likelihood_and_the_others(
    tmp_path_factory, selection, options
):
    fit = rg.fit(
        selected(selection), **options, fixed={"G": 2.0} if options["incompleteness"] else {}
    )
    fit.save(path := tmp_path_factory.mktemp("fits") / "fit.retas")
    loaded = rg.load(path)
    model, catalog, n = loaded.model, loaded.catalog, fit.n_events
    assert (str(loaded), json_summary(loaded)) == (str(fit), json_summary(fit))
    assert rg.loglik(model, catalog) == pytest.approx(fit.loglik, abs=1e-5 * n)

    # The scores run from the event before the first to the last.
    scores, last = rg.score(model, catalog).events, catalog.t[catalog.scored][-1]
    before = catalog.t[catalog.on_clock & ~catalog.scored].max(initial=-1e-9)
    until_last = rg.loglik(model, replace(catalog.until(last + 1e-9), start=before + 1e-9))
    assert scores.to_numpy().sum() == pytest.approx(until_last, abs=1e-5 * n)
    table, residuals = rg.decluster(model, catalog), rg.residuals(model, catalog)
    assert len(table) == len(scores) == len(residuals.U) == n
    rates = rg.intensity(model, catalog, catalog.t[catalog.scored])
    waited = np.log(rates["total"] * rates["recorded"]) - scores["temporal"].to_numpy()
    assert_allclose(1 - np.exp(-waited), residuals.U, atol=1e-5)
    if model.renewal.memoryless and not (catalog.mc_history or catalog.G or fit.on_bound):
        days = catalog.end - catalog.start
        assert table["p_main"].sum() == pytest.approx(days / model.renewal.mean, rel=2e-3)

    newer = catalog.reselect(events(700.0).query("time >= @day(480)"), end=day(600))
    whole = selected(selection | {"region": catalog.region}, end=600)
    assert rg.loglik(model, newer) == rg.loglik(model, whole)
    forecast = rg.forecast(model, newer, 7, 300, seed=1)
    week = forecast.table(np.arange(4.0, 9.0), [7])
    assert_allclose(week["probability"], forecast.probability(week["magnitude"]))
    counted = forecast.events.query("m >= 4 - 1e-9")["catalog_id"].nunique() / 300
    assert week["probability"][0] == counted
    assert forecast.counts.sum() == len(forecast.events)
    listed = pd.DataFrame(forecast_summary(forecast)["table"])
    assert str(forecast).count("above m_max") == listed["probability"].isna().sum()
    if model.has_places:
        assert forecast.rate_map()["rate"].sum() == pytest.approx(forecast.counts.mean(), rel=0.2)


DRIVER = pd.Series([1.0, 3.0, 0.5, 2.0, 2.0], [day(k) for k in (0, 120, 260, 400, 500)])
LATER_DRIVER = pd.Series([4.0, 4.0], [day(500), day(720)])
OWN = replace(ETAS, magnitudes=None)
FACTORS = {
    "activity": {"activity": True},
    "blind time": {"blind_time": True},
    "varying rate": {"background_rate": "varying"},
    "driver": {"driver": DRIVER},
    "covariates": {"productivity": ["depth"]},
    "tapered": {"magnitudes": "tapered"},
    "ruptures": {"ruptures": True},
    "incompleteness": {"incompleteness": True, "fixed": {"G": 2.0}},
    "own parts": {
        "model": as_own(replace(OWN, factors=[Tide(0.1, 90.0), Shallow(0.1)]), ["spatial"])
    },
    "outages": {},
}
# Every two factors meet in some row.
TOGETHER = [
    ("activity", "blind time", "driver", "covariates", "outages", "incompleteness"),
    ("activity", "varying rate", "tapered", "ruptures", "own parts", "covariates"),
    ("blind time", "varying rate", "driver", "ruptures", "outages"),
    ("blind time", "driver", "tapered", "own parts", "outages", "incompleteness"),
    ("varying rate", "ruptures", "incompleteness", "covariates"),
]


def test_every_two_factors_meet():
    met = {pair for row in TOGETHER for pair in product(row, repeat=2)}
    assert met == set(product(FACTORS, repeat=2))


@pytest.mark.slow
@pytest.mark.parametrize("names", TOGETHER, ids=", ".join)
def test_every_task_takes_every_factor(names, tmp_path):
    options = {name: value for factor in names for name, value in FACTORS[factor].items()}
    selection = {"region": BOX, "mc": 3.0, "start": START}
    selection |= {"outages": [(day(200), day(215))]} if "outages" in names else {}
    fit = rg.fit(selected(selection), "gamma", **options, shape_check=False)
    fit.save(tmp_path / "fit.retas")
    loaded = rg.load(tmp_path / "fit.retas", [OwnPowerLaw, Tide, Shallow])
    model, catalog, n = loaded.model, loaded.catalog, fit.n_events
    assert (str(loaded), json_summary(loaded)) == (str(fit), json_summary(fit))
    assert rg.loglik(model, catalog) == pytest.approx(fit.loglik, abs=1e-5 * n)

    scores, last = rg.score(model, catalog).events, catalog.t[catalog.scored][-1]
    until_last = rg.loglik(model, catalog.until(last + 1e-9))
    assert scores.to_numpy().sum() == pytest.approx(until_last, abs=1e-5 * n)
    residuals = rg.residuals(model, catalog)
    rates = rg.intensity(model, catalog, catalog.t[catalog.scored])
    waited = np.log(rates["total"] * rates["recorded"]) - scores["temporal"].to_numpy()
    assert_allclose(1 - np.exp(-waited), residuals.U, atol=1e-5)
    assert residuals.tests["ks"].min() > 1e-3
    assert len(rg.decluster(model, catalog)) == n
    fit.plot(tmp_path / "fit.png")

    rows, plan = events(700.0), {"driver": LATER_DRIVER} if "driver" in names else {}
    later = catalog.reselect(rows, start=day(500), end=day(600))
    assert np.isfinite(rg.score(model, later, **plan).temporal)
    drawn = rg.simulate(model, 600.0, 2, seed=1, m_max=6.0, **plan)
    assert 0.6 < (drawn["t"] < 500).sum() / (2 * len(catalog.t)) < 1.6
    forecast = rg.forecast(loaded, catalog, 20, 12, seed=1, **plan)
    assert forecast.rate_map()["rate"].sum() == pytest.approx(forecast.counts.mean(), rel=0.2)
    tested = rg.backtest(loaded, rows, 4.1, delays=[1.0], n=4, seed=1, end=day(700), **plan)
    assert np.isfinite(tested.summary["crps"])
    rolled = rg.rolling_forecasts(loaded, rows, day(500), day(503), n=4, seed=1, **plan)
    assert len(list(rolled)) >= 2
    assert np.isfinite(rg.bootstrap(loaded, 1, seed=1)["K"]).all()


def test_later_values_of_a_driver_move_the_rate():
    fixed = {"driver_lag": 1.0, "driver_floor": 0.01}
    selection = {"region": BOX, "mc": 3.0, "start": START}
    fit = rg.fit(selected(selection), "exponential", None, driver=DRIVER, fixed=fixed)
    counts, scores = [], []
    for plan in (LATER_DRIVER, 10 * LATER_DRIVER):
        drawn = rg.simulate(fit.model, 600.0, 20, seed=1, m_max=6.0, driver=plan)
        counts.append(len(drawn.query("t > 510 and parent < 0")))
        later = fit.catalog.reselect(events(700.0), start=day(500), end=day(600))
        scores.append(rg.score(fit.model, later, driver=plan).temporal)
    assert counts[1] / counts[0] == pytest.approx(10, rel=0.2)
    assert scores[0] > scores[1] + 0.1


def without(first, last):
    return lambda rows: rows[~rows["time"].between(day(first), day(last))]


def again(lag):
    def with_copies(rows):
        copies = rows.nlargest(25, "magnitude").drop(columns="event_id")
        return pd.concat([rows, copies.assign(time=copies["time"] + pd.Timedelta(lag))])

    return with_copies


FAULTS = {
    "window's first": without(0, 230),
    "window's last": without(380, 700),
    "from day": without(170, 400),
    "listed twice": again("300ms"),
    "just 9 hours later": again("9h"),
    "rounded to 86400 s": lambda rows: rows.assign(time=rows["time"].dt.floor("D")),
    "looks incomplete": lambda rows: rows[(rows["time"] < day(375)) | (rows["magnitude"] > 3.7)],
    "kept as earthquakes": lambda rows: rows.assign(event_type="tremor"),
    "among the largest": lambda rows: rows.assign(
        latitude=rows["latitude"].mask(rows["magnitude"] > 5.5)
    ),
}


def busy():
    rows = pd.concat([events(700.0, seed) for seed in (1, 2, 3, 4)], ignore_index=True)
    return rows.assign(event_id=[f"xx{7000000 + 37 * k}" for k in rows.index])


@pytest.mark.parametrize("sign", FAULTS)
@settings(max_examples=8)
@given(selection=SELECTIONS, through_an_update=st.booleans())
@pytest.mark.slow
def test_a_guard_that_fires_alone_fires_in_company(sign, selection, through_an_update):
    assert not selected(selection, busy()).warnings
    rows = FAULTS[sign](busy())
    with heard() as said:
        if through_an_update:
            selected(selection, rows, 300).reselect(rows, end=day(500))
        else:
            selected(selection, rows)
    assert any(sign in text for text in said), said


@pytest.mark.slow
@settings(max_examples=25)
@given(
    selection=SELECTIONS,
    options=MODELS,
    move=st.sampled_from(
        [
            {"region": rg.Region.box(10.8, 12.2, 40.8, 42.2)},
            {"mc": 3.5},
            {"units": None},
            {"delta_m": None},
        ]
    ),
)
def test_a_model_that_is_moved_is_rescaled_or_refused(selection, options, move):
    options |= {"renewal": "exponential", "ruptures": False, "incompleteness": False}
    selection |= {"region": selection["region"] or BOX}
    fit = rg.fit(selected(selection), **options)
    swapped = {"km": "degrees", "degrees": "km", None: 0.1, 0.1: None}
    moved = selected(
        selection | {name: to or swapped[selection[name]] for name, to in move.items()}
    )
    if fit.model.has_places or "units" not in move:
        for task in (rg.loglik, rg.score, rg.decluster, lambda *both: rg.forecast(*both, 1, 2)):
            with pytest.raises(rg.InputError):
                task(fit.model, moved)
    if "units" in move or not fit.model.has_places:
        return
    # As a background it is rescaled: to as many main-shocks as it puts in the new selection.
    carried = rg.fit(moved, spatial=options["spatial"], background=fit, shape_check=False)
    plain = replace(fit.model, triggering=fit.model.triggering.updated({"K": 0.0}))
    drawn = rg.simulate(
        replace(plain, magnitudes=replace(plain.magnitudes, delta_m=None)), 1e5, seed=1
    )
    sizes = drawn["m"] - (fit.catalog.delta_m or 0) / 2
    inside = moved.region.contains(
        *fit.model.projection.to_globe(drawn["x"].to_numpy(), drawn["y"].to_numpy())
    )
    counted = (inside & (sizes >= moved.mc - (moved.delta_m or 0) / 2)).sum()
    if moved.delta_m and not fit.catalog.delta_m:
        counted *= 10 ** (fit.params["b"] * 0.05)
    assert 1e5 / carried.model.renewal.mean == pytest.approx(counted, rel=0.05)
