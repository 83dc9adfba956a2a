import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.interface import demo
from retas_gpu.tasks.simulation import continuations
from tests.support import samples
from tests.support.samples import BOX, CONCAVE, LAWS, MODEL, POWER_LAW, simulated, variant


@pytest.mark.parametrize(
    "model",
    [
        *(variant(renewal=law) for law in LAWS),
        variant(spatial=rg.PowerLaw(0.1, 1.3, 0.5)),
        variant(spatial=None),
    ],
)
@pytest.mark.parametrize("quiet", [0.001, pytest.param(0.8, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_share_of_empty_continuations(model, quiet):
    events = rg.simulate(variant(renewal=model.renewal), 30.0, seed=5)
    events = events[
        events.index <= events.index[events["x"].abs().lt(0.3) & events["y"].between(-0.7, 0.1)][-1]
    ]
    end = events["t"].max() + quiet
    region = {"region": CONCAVE, "buffer": np.inf} if model.spatial else {}
    now, later = (samples.as_catalog(events, model, days, **region) for days in (end, end + 0.4))
    expected = np.exp(rg.loglik(model, later) - rg.loglik(model, now))
    empty = int((rg.forecast(model, now, 0.4, 100_000, seed=1).counts == 0).sum())
    assert stats.binomtest(empty, 100_000, expected).pvalue > 1e-3


def test_the_clock_after_a_gap_whose_survival_underflows():
    model = variant(renewal=rg.Gamma(0.5, 1.0), triggering=rg.Omori(0, 1, 0.01, 1.2))
    catalog = rg.Catalog.from_arrays([1.0], [0.0], [0.0], [6.5], end=5000.0, mc=6)
    assert (rg.forecast(model, catalog, 1.0, seed=1).counts == 0).mean() == pytest.approx(
        np.exp(-1), abs=0.015
    )


@pytest.mark.parametrize("law", [LAWS[1], LAWS[4]], ids=str)
@pytest.mark.slow
def test_realised_counts_rank_uniformly(law):
    model, rng, ranks = variant(renewal=law), np.random.default_rng(0), []
    for k, events in rg.simulate(model, 23.0, 400, BOX, seed=1).groupby("catalog_id"):
        past = samples.as_catalog(events, model, 20.0, region=BOX)
        counts = rg.forecast(model, past, 3.0, 200, seed=k, m_max=np.inf, backend="numba").counts
        real = (events["t"] >= 20).sum()
        ranks.append(((counts < real).sum() + rng.random() * ((counts == real).sum() + 1)) / 201)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_every_back_end_and_batch_gives_the_same_continuations(anywhere):
    model = variant(spatial=POWER_LAW)
    catalog = simulated(model, 30, CONCAVE)
    many = rg.forecast(model, catalog, 3.0, 80, seed=1, backend="numpy").events
    assert_allclose(
        rg.forecast(model, catalog, 3.0, 30, seed=1, **anywhere).events,
        many[many["catalog_id"] < 30],
        atol=1e-8,
    )
    assert many["t"].between(30, 33).all()


def test_summaries():
    forecast = rg.forecast(MODEL, simulated(), 10.0, 500, seed=1, m_max=6.8)
    largest = forecast.events.groupby("catalog_id")["m"].max()
    assert_array_equal(
        forecast.probability([6.0, 6.5, 6.9]), [len(largest) / 500, (largest >= 6.5).sum() / 500, 0]
    )
    assert "m_max = 6.8" in str(forecast)
    table = forecast.rate_map(0.1)
    assert len(table) == 13 * 19
    assert table["rate"].sum() == pytest.approx(forecast.counts.mean())
    in_cell = forecast.events["x"].between(0.1, 0.2) & forecast.events["y"].between(0.3, 0.4)
    assert in_cell.sum() > 50
    expected = table.query("x == 0.15 and y == 0.35")["rate"].item() * 500
    assert abs(in_cell.sum() - expected) < 3 * np.sqrt(expected)
    with pytest.raises(rg.InputError, match="below mc"):
        forecast.probability(5.0)


def test_continuations_that_hit_the_limit_are_counted(anywhere):
    model, catalog = variant(triggering=rg.Omori.normalized(0.9, 1, 0.01, 2)), simulated(days=10)
    with pytest.warns(rg.RetasWarning, match="hit the limit of 300 events.*supercritical"):
        forecast = rg.forecast(model, catalog, 1.0, 100, seed=1, max_events=300, **anywhere)
    capped = forecast.capped
    assert 0 < capped.sum() < 100
    assert f"limit of 300 events: {capped.sum()}" in str(forecast)
    assert 200 < forecast.counts[capped].min() <= forecast.counts.max() <= 300
    roomier = rg.forecast(model, catalog, 1.0, 100, seed=1, max_events=3000, backend="numba")
    assert_array_equal(roomier.counts[~capped], forecast.counts[~capped])


def test_the_default_limit_of_an_exploding_model_keeps_the_work_in_bounds(monkeypatch):
    monkeypatch.setattr(continuations, "MAX_EVENTS", 200_000)
    model, catalog = variant(triggering=rg.Omori.normalized(2, 1, 0.01, 2)), simulated(days=10)
    forecast = rg.forecast(model, catalog, 3.0, 100, seed=1)
    assert forecast.max_events == 1000
    assert forecast.explosive.all()
    assert forecast.capped.sum() > 50
    assert rg.forecast(model, catalog, 3.0, 100, seed=1, max_events=10_000).counts.max() > 9000


@pytest.mark.slow
def test_pycsep_loads_and_evaluates_a_forecast(tmp_path):
    import csep
    from csep.core import catalog_evaluations, regions
    from csep.core.catalogs import CSEPCatalog

    events, box = demo.synthetic_events(1, "numba"), rg.Region.box(165, 179, -48, -35)
    past = rg.Catalog.from_frame(events, region=box, start="1997-01-01", end="2014-01-01", mc=5.0)
    model = rg.fit(past).model
    trial = rg.forecast(model, past, 30.0, 300, seed=1)
    # End on empty catalogs, which are the ones that readers lose.
    count = int(np.flatnonzero(trial.counts[1:] + trial.counts[:-1] == 0)[-1]) + 2
    forecast, path = rg.forecast(model, past, 30.0, count, seed=1), tmp_path / "forecast.csv"
    forecast.to_csep(path)
    lines = path.read_text().splitlines()
    assert (lines[0], lines[-1]) == (
        "lon,lat,mag,time_string,depth,catalog_id,event_id",
        f",,,,,{count - 1},",
    )
    assert re.search(r",2014-01-\d\dT\d\d:\d\d:\d\d\.\d{6},0.0,\d+,0\n", path.read_text())

    cells = np.array([(x, y) for x in range(165, 179) for y in range(-48, -35)], float)
    grid = regions.CartesianGrid2D.from_origins(cells, dh=1.0, magnitudes=np.arange(5, 9.6, 0.5))
    loaded = csep.load_catalog_forecast(str(path), region=grid)
    assert [catalog.event_count for catalog in loaded] == forecast.counts.tolist()
    seen = forecast.events.head(2)
    rows = [
        (k, e.time.value // 10**6, e.latitude, e.longitude, 10.0, e.m)
        for k, e in enumerate(seen.itertuples())
    ]
    observed = CSEPCatalog(data=rows, region=grid)
    number = catalog_evaluations.number_test(loaded, observed, verbose=False)
    assert number.quantile == pytest.approx(
        ((forecast.counts >= 2).mean(), (forecast.counts <= 2).mean())
    )
    spatial = catalog_evaluations.spatial_test(loaded, observed, verbose=False)
    assert spatial.status == "normal"
    assert np.isfinite(spatial.observed_statistic)
    with pytest.raises(rg.InputError, match="dates and places"):
        rg.forecast(replace(model, spatial=None), past, 1.0, 5, seed=1).to_csep(path)
