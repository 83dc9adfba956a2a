"""`rolling_forecasts`, and the recent events that a forecast learns from."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.thresholds import Thresholds
from retas_gpu.likelihood.recent import Recent
from retas_gpu.tasks.workers import process_pool
from retas_gpu.workspace import Workspace
from tests.support.own_parts import as_own
from tests.support.samples import (
    ACTIVITY,
    COVARIATES,
    FORECASTING,
    LAWS,
    MODEL,
    TAPERED,
    simulated,
    variant,
)
from tests.tasks.test_forecast_preset import ORIGIN, REGION, TRUTH, dated

SLOW = pytest.mark.slow
BOUNDED = variant(magnitudes=rg.GutenbergRichter(1.6, 6.0, m_max=8.0))
MODELS = [
    pytest.param(BOUNDED, id="plain"),
    pytest.param(FORECASTING, id="ruptures"),
    pytest.param(replace(BOUNDED, spatial=None, background=rg.Uniform()), id="time only"),
    pytest.param(replace(FORECASTING, activity=ACTIVITY), id="activity", marks=SLOW),
    pytest.param(
        replace(BOUNDED, triggering=TAPERED, covariates=COVARIATES), id="covariates", marks=SLOW
    ),
    pytest.param(as_own(BOUNDED), id="own parts", marks=SLOW),
]
SPLIT = "1990-01-01"


def recalling(events, backend="numba"):
    """A back end for which a small catalog is long."""
    with use_backend(backend) as engine:
        return replace(engine, thresholds=Thresholds(small=0, recent=events))


def assert_same_events(ours, theirs):
    assert ours.counts.sum() > 0
    assert_array_equal(ours.counts, theirs.counts)
    assert_allclose(ours.events[list("txym")], theirs.events[list("txym")], rtol=1e-5, atol=1e-5)


@pytest.fixture(scope="module")
def events():
    return dated(TRUTH, 4400, 4)


@pytest.fixture(scope="module")
def fit(events):
    catalog = rg.Catalog.from_frame(events, region=REGION, start=ORIGIN, end=SPLIT, mc=3)
    return rg.fit(catalog, "exponential", "power-law", incompleteness=True)


@pytest.mark.parametrize("recent", [None, 40])
@pytest.mark.parametrize("model", MODELS)
def test_each_is_the_forecast_of_the_catalog_cut_there(model, recent):
    catalog = simulated(model, 150.0, seed=2)
    where = {"backend": recalling(recent) if recent else "numba"}
    windows = list(rg.rolling_forecasts(model, catalog, 100, 145, 4.0, 60, 1, every=9, **where))
    assert [window.catalog.end for window in windows] == [100, 109, 118, 127, 136]
    assert len({window.seed for window in windows}) == 5
    for window in windows:
        past = catalog.until(window.catalog.end)
        assert_same_events(window, rg.forecast(model, past, 4.0, 60, window.seed, **where))


def test_on_every_back_end(anywhere):
    catalog = simulated(FORECASTING, 60.0, seed=2)
    ours, plain = (
        list(rg.rolling_forecasts(FORECASTING, catalog, 40, 55, 5.0, 20, 1, **where))
        for where in (anywhere, {"backend": "numpy"})
    )
    for window, reference in zip(ours, plain, strict=True):
        assert_same_events(window, reference)


@SLOW
@pytest.mark.parametrize("options", [{}, {"preset": "forecast-varying"}], ids=str)
def test_a_fit_rolls_as_it_forecasts(events, fit, options):
    fit = rg.fit(fit.catalog, "exponential", **options) if options else fit
    for window in rg.rolling_forecasts(fit, events, SPLIT, "1991-06-01", 30.0, 50, 1, every=150):
        past = fit.catalog.reselect(events, end=window.start) if window.start != SPLIT else None
        assert_same_events(window, rg.forecast(fit, past or fit.catalog, 30.0, 50, window.seed))
        assert window.parameters["K"].nunique() == 50


@SLOW
def test_recent_events_give_the_law_that_all_events_give():
    model = replace(
        FORECASTING, renewal=rg.Gamma(0.3, 3.0), ruptures=replace(FORECASTING.ruptures, k=None)
    )
    catalog = simulated(model, 600.0, seed=3)
    now = float(catalog.t[catalog.t > 400][catalog.m[catalog.t > 400].argmax()]) + 0.05
    *_, last = rg.rolling_forecasts(
        model, catalog, now - 10, now + 1, 2.0, 10_000, 1, every=5, backend=recalling(60)
    )
    whole = rg.forecast(model, catalog.until(now), 2.0, 10_000, 2, tolerance=0)
    assert len(whole.catalog) > 5 * 60
    assert stats.ks_2samp(last.counts, whole.counts).pvalue > 0.01
    for name in "txym":
        firsts = (own.events.groupby("catalog_id")[name].first() for own in (last, whole))
        assert stats.ks_2samp(*firsts).pvalue > 0.002, name


@pytest.mark.parametrize("renewal", LAWS[1:], ids=str)
def test_the_latest_main_shock_needs_only_recent_events(renewal):
    model = variant(renewal=renewal)
    catalog = simulated(model, 500.0)
    exact = rg.latest_main_shock(model, catalog, backend="numpy").toarray()[-1]
    t = np.append(0.0, catalog.t)
    exact *= np.exp(renewal.log_survival(catalog.end - t) - renewal.log_survival(t[-1] - t))
    exact /= exact.sum()
    ages, chances = Recent(recalling(8), model, catalog, 1e-6, Workspace()).latest_main_shock()
    assert len(ages) < len(catalog) / 2
    assert_allclose(ages, catalog.end - catalog.t[-len(ages) :])
    assert np.abs(chances - exact[-len(ages) :]).sum() < 1e-3


@SLOW
@pytest.mark.parametrize("refit_days", [None, 20.0])
def test_nothing_later_reaches_a_forecast(events, fit, refit_days):
    now = pd.Timestamp("1990-01-31", tz="UTC")
    shock = events.iloc[[0] * 30].assign(
        time=now + pd.to_timedelta(np.arange(30), "min"), magnitude=[8.5] + [3.5] * 29
    )
    other = pd.concat([events[events["time"] < now], shock, events[-1:]], ignore_index=True)
    ours, theirs = (
        list(
            rg.rolling_forecasts(
                fit, own, SPLIT, "1990-02-11", 10.0, 20, 1, refit_days=refit_days, max_events=5000
            )
        )
        for own in (events, other)
    )
    for window, twin in zip(ours[:4], theirs[:4], strict=True):
        pd.testing.assert_frame_equal(window.events, twin.events)
        assert_array_equal(window.cell_rates(), twin.cell_rates())
        assert window.m_max == twin.m_max
    assert theirs[4].counts.mean() > 3 * ours[4].counts.mean()


@SLOW
def test_refits_keep_to_their_schedule(events, fit):
    windows = list(
        rg.rolling_forecasts(fit, events, SPLIT, "1991-12-01", 100.0, 20, 1, refit_days=300)
    )
    values = [window.model.params["K"] for window in windows]
    assert values == [fit.params["K"]] * 3 + [values[3]] * 3 + [values[6]]
    assert len(set(values)) == 3
    again = rg.fit(windows[3].catalog, "exponential", "power-law", incompleteness=True)
    assert abs(values[3] - again.params["K"]) < 0.2 * again.stderr["K"]


def test_a_later_start_resumes_the_run():
    catalog = simulated(FORECASTING, 100.0, seed=2)
    whole, rest = (
        list(rg.rolling_forecasts(FORECASTING, catalog, start, 99, 0.3, 100, 5, every=6.1))
        for start in (70, 70 + 3 * 6.1)
    )
    for window, resumed in zip(whole[3:], rest, strict=True):
        assert_same_events(window, resumed)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, pytest.param(process_pool, marks=SLOW)])
def test_workers_change_nothing(pool):
    arguments = BOUNDED, simulated(BOUNDED, 100.0), 70, 99, 4.0, 30, 5
    alone = list(rg.rolling_forecasts(*arguments))
    with pool(2) as executor:
        shared = list(rg.rolling_forecasts(*arguments, executor=executor))
        counts = list(
            rg.rolling_forecasts(*arguments, each=attrgetter("counts"), executor=executor)
        )
    assert_array_equal(counts, [window.counts for window in alone])
    for window, twin in zip(alone, shared, strict=True):
        assert_same_events(window, twin)
        assert_allclose(window.rate_map(0.2), twin.rate_map(0.2), rtol=1e-6)


def test_a_day_sums_only_at_its_own_events(monkeypatch):
    catalog, counts, summed = simulated(BOUNDED, 150.0), [], Recent._summed
    monkeypatch.setattr(Recent, "_summed", lambda own, n: counts.append(n) or summed(own, n))
    list(rg.rolling_forecasts(BOUNDED, catalog, 100, 150, 10.0, 1, 1))
    assert counts == np.histogram(catalog.t, [0, 100, 110, 120, 130, 140])[0].tolist()


def test_a_warning_is_given_once_and_then_counted():
    windows = rg.rolling_forecasts(BOUNDED, simulated(BOUNDED), 40, 55, 5.0, 20, 1, max_events=2)
    with pytest.warns(rg.RetasWarning) as said:
        list(windows)
    assert str(said[0].message).startswith("From day 40: ")
    assert "Later windows had" in str(said[-1].message)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": 30}, "there are 0 windows"),
        ({"end": 90}, "The catalog ends 29 days before the last window"),
        ({"start": 0}, "No event comes before start"),
        ({"every": 0}, "every"),
        ({"days": -1}, "days"),
        ({"refit_days": 5}, "needs the settings of a Fit"),
        ({"events": pd.DataFrame()}, "give a Catalog, or the Fit"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(changes, message):
    with pytest.raises(rg.InputError, match=message):
        rg.rolling_forecasts(MODEL, **{"events": simulated(), "start": 40, "end": 50} | changes)


@SLOW
def test_days_that_the_fit_has_seen_are_refused(events, fit):
    for source, own in ((fit, events), (fit.model, fit.catalog.reselect(events))):
        with pytest.raises(rg.InputError, match="has seen events after start"):
            rg.rolling_forecasts(source, own, "1989-12-31", "1990-02-01")
