"""pyCSEP and floatCSEP, as installed."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from tests.support.samples import ROOT
from tests.tasks.test_forecast_preset import ORIGIN, REGION, TRUTH, dated
from tests.tasks.test_maps import corners

csep = pytest.importorskip("csep")
pytestmark = pytest.mark.slow
CELLS, MAGNITUDES = corners(10, 14, 40, 43, 0.5), [3.0, 3.5, 4.0, 5.0]
POISSON = replace(TRUTH, triggering=replace(TRUTH.triggering, K=1e-9), ruptures=None)
EXAMPLE = ROOT / "examples/floatcsep"


@pytest.fixture(scope="module")
def events():
    return dated(replace(TRUTH, incompleteness=rg.ShortTermIncompleteness(9.0)), 4000, 4)


@pytest.fixture(scope="module")
def catalog(events):
    return rg.Catalog.from_frame(events, region=REGION, start=ORIGIN, mc=3)


@pytest.fixture(scope="module")
def forecast(catalog):
    return rg.forecast(TRUTH, catalog.until(3000.0), 100.0, 300, 1)


def region():
    cells = csep.core.regions.CartesianGrid2D.from_origins(CELLS, 0.5)
    return csep.core.regions.create_space_magnitude_region(cells, np.array(MAGNITUDES))


def observed(events, forecast):
    start = pd.Timestamp(forecast.start, tz="UTC")
    own = events[events["time"].between(start, start + pd.Timedelta(days=forecast.days))]
    rows = [(k, 0, e.latitude, e.longitude, 0, e.magnitude) for k, e in enumerate(own.itertuples())]
    return csep.core.catalogs.CSEPCatalog(data=rows, region=region())


def test_pycsep_reads_the_gridded_file(forecast, tmp_path):
    ours = forecast.to_gridded(CELLS, MAGNITUDES, tmp_path / "rates.dat")
    read = csep.load_gridded_forecast(str(tmp_path / "rates.dat"))
    assert_allclose(ours.data, forecast.cell_rates(region()))
    assert_allclose(read.data, ours.data, rtol=1e-6)
    assert_allclose(read.magnitudes, MAGNITUDES)
    assert (ours.end_time - ours.start_time).days == 100
    table = forecast.rate_map(0.5)
    found = read.spatial_counts()[read.get_index_of(table["longitude"], table["latitude"])]
    assert_allclose(found, table["rate"], rtol=1e-5)


def test_named_regions_and_quadtrees(forecast, tmp_path):
    italy = forecast.to_gridded("italy_csep", [4.95, 5.95])
    assert italy.data.shape == (csep.core.regions.italy_csep_region().num_nodes, 2)
    keys = ["1202320", "1202321", "1202322", *(f"1202323{k}" for k in range(4))]
    tree = csep.core.regions.QuadtreeGrid2D.from_quadkeys(keys)
    rates, events = forecast.cell_rates(tree, [3.0])[:, 0], forecast.events
    counts = [
        (events["longitude"].between(west, east) & events["latitude"].between(south, north)).sum()
        for west, south, east, north in tree.bounds
    ]
    assert sum(counts) > 1000
    assert_allclose(rates * forecast.n, counts, rtol=0.15, atol=20)
    with pytest.raises(rg.InputError, match="square cells of one size"):
        forecast.to_gridded(tree, [3.0], tmp_path / "tree.dat")


def test_the_verdict_is_pycseps_on_our_file(forecast, events, tmp_path):
    forecast.to_csep(tmp_path / "continuations.csv")
    theirs = csep.load_catalog_forecast(
        str(tmp_path / "continuations.csv"), region=region(), n_cat=forecast.n
    )
    row = rg.csep_tests(forecast, events, CELLS, MAGNITUDES).windows.iloc[0]
    assert row["observed"] == observed(events, forecast).event_count > 10
    for test in ("number", "spatial", "magnitude"):
        run = getattr(csep.core.catalog_evaluations, f"{test}_test")
        quantiles = run(theirs, observed(events, forecast)).quantile
        assert (row[f"{test}_above"], row[f"{test}_below"]) == pytest.approx(quantiles), test


def test_the_gain_is_that_of_the_paired_t_test(forecast, events):
    rival = rg.forecast(POISSON, forecast.catalog, 100.0, 300, 1)
    ours, theirs = (own.to_gridded(CELLS, MAGNITUDES) for own in (forecast, rival))
    test = csep.core.poisson_evaluations.paired_t_test(ours, theirs, observed(events, forecast))
    half_width = np.ptp(test.test_distribution) / 2
    yearly = csep.core.forecasts.GriddedForecast(
        *(datetime(2001, 1, 1), datetime(2002, 1, 1)),
        **{"data": 3.65 * theirs.data, "region": region(), "magnitudes": MAGNITUDES},
    )
    for summary in (
        rg.csep_tests(forecast, events, CELLS, MAGNITUDES, against=rival).summary,
        rg.csep_tests([forecast], events, against=[theirs]).summary,
        rg.csep_tests(forecast, events, against=yearly).summary,
    ):
        assert summary["gain"] == pytest.approx(test.observed_statistic)
        assert summary["gain_stderr"] == pytest.approx(half_width / test.quantile[1])
    with pytest.raises(rg.InputError, match="other cells or magnitude bins"):
        rg.csep_tests(forecast, events, magnitudes=[3.0, 4.0], against=theirs)
    with pytest.raises(rg.InputError, match="fewer windows"):
        rg.csep_tests([forecast, forecast], events, against=[theirs])


def test_the_true_model_passes_and_a_wrong_one_fails(catalog, tmp_path):
    def windows(model):
        return rg.rolling_forecasts(model, catalog, "1985-01-01", "1990-01-01", 50.0, 100, 1)

    wrong = replace(POISSON, magnitudes=replace(TRUTH.magnitudes, b=3.0))
    true = rg.csep_tests(windows(TRUTH), catalog, CELLS, MAGNITUDES, against=windows(wrong))
    false = rg.csep_tests(windows(wrong), catalog, CELLS, MAGNITUDES)
    for test in ("number", "spatial", "magnitude"):
        assert true.passed(test).mean() > 0.85, test
    assert max(false.passed(test).mean() for test in ("number", "magnitude")) < 0.7
    assert true.summary["gain"] > 3 * true.summary["gain_stderr"]
    assert f"number test: passed in {true.passed('number').sum()} of 37" in repr(true)
    assert len(true.plot(tmp_path / "tests.png").axes) == 5


def test_unfinished_windows_are_not_tested(catalog, forecast):
    late = rg.forecast(TRUTH, catalog.until(catalog.end - 1), 5.0, 10, 1)
    with pytest.warns(rg.RetasWarning, match="1 window.* not tested"):
        assert len(rg.csep_tests([forecast, late], catalog, CELLS).windows) == 1
    with pytest.raises(rg.InputError, match="All windows end after the events"):
        rg.csep_tests(late, catalog)


def test_the_command_tests_one_run_against_another(events, retas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events.to_csv("quakes.csv", index=False)
    np.savetxt("cells.txt", CELLS)
    catalog = rg.Catalog.from_frame(events, region=REGION, start=ORIGIN, end="1989-01-01", mc=3)
    fits = {name: rg.fit(catalog, "exponential", name) for name in ("gaussian", "power-law")}
    common = [
        "--catalog",
        "quakes.csv",
        "--end",
        "1989-06-01",
        "--days",
        "60",
        "--n",
        "50",
        "--seed",
        "1",
        "--json",
    ]
    for name, options in (
        ("gaussian", "--gridded --cells cells.txt --min-magnitude 3.5 --no-continuations"),
        ("power-law", "--against gaussian --plot tests.png"),
    ):
        fits[name].save("fit.retas")
        code, out, err = retas("rolling", "fit.retas", *common, "--out", name, *options.split())
        assert code == 0, err
    rival, ours = (
        rg.rolling_forecasts(fit, events, "1989-01-01", "1989-06-01", 60, 50, 1, uncertainty=False)
        for fit in fits.values()
    )
    expected = rg.csep_tests(ours, events, CELLS, np.arange(3.5, 8.95, 0.1), against=rival)
    assert json.loads(out) == pytest.approx(expected.summary.to_dict(), rel=1e-4)
    assert (tmp_path / "tests.png").stat().st_size > 10_000


def test_floatcsep_runs_the_example(tmp_path):
    environments = pytest.importorskip("floatcsep.infrastructure.environments")
    folder = shutil.copytree(EXAMPLE, tmp_path / "experiment")
    # With this in place floatCSEP installs nothing, and finds the command where the tests do.
    own = environments.VenvManager("retas", str(folder / "retas")).env_path
    os.makedirs(f"{own}/bin")
    (folder / own / "bin/activate").touch()
    scripts = os.path.dirname(sys.executable)
    environment = os.environ | {
        "PATH": scripts + os.pathsep + os.environ["PATH"],
        "MPLBACKEND": "Agg",
    }
    run = subprocess.run(
        [f"{scripts}/floatcsep", "run", "config.yml"],
        **{"cwd": folder, "env": environment, "capture_output": True, "text": True},
    )
    assert run.returncode == 0, run.stdout + run.stderr
    events = rg.read_catalog(folder / "catalog.csv")
    (fit,) = map(rg.load, folder.glob("retas/fits/*.retas"))
    assert fit.catalog.rows["time"].max() < pd.Timestamp("2020-01-01", tz="UTC")
    for window in rg.rolling_forecasts(fit, events, "2020-01-01", "2020-01-15", 7.0, seed=1):
        (result,) = folder.glob(f"results/{window.start}_*/evaluations/Catalog_N-test_retas.json")
        counts = json.loads(result.read_text())["test_distribution"]
        assert counts == window.counts.tolist()
