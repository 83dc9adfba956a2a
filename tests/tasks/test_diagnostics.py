"""No confident wrong answers: the test of shape = 1, single sequences, and doubtful data."""

import os
import pickle
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks.fitting.diagnostics import ShapeCheck
from tests.support import samples
from tests.support.samples import MODEL, simulated

BOX = rg.Region.box(0, 300, 0, 300)
ETAS = rg.Model(
    rg.Exponential(1.5),
    rg.Omori.normalized(0.3, 1.4, 0.01, 1.15),
    rg.Gaussian(2, 2),
    magnitudes=rg.GutenbergRichter(1.0, 3.0, m_max=7.0),
)
HEAVY_TAILED = replace(ETAS, spatial=rg.PowerLaw(0.3, 1.4, 1.0))


def frame(model=ETAS, days=800.0, seed=0):
    drawn = rg.simulate(model, days, region=BOX, seed=seed)
    times = pd.Timestamp("2000-01-01", tz="UTC") + pd.to_timedelta(drawn["t"], unit="D").dt.round(
        "ms"
    )
    places = {"longitude": 10 + drawn["x"] / 100, "latitude": 40 + drawn["y"] / 100}
    return pd.DataFrame({"time": times, **places, "magnitude": drawn["m"]})


def said(events, **options):
    return " ".join(rg.Catalog.from_frame(events, mc=3, **options).warnings)


@pytest.mark.slow
def test_renewal_that_is_only_the_kernels_misfit_is_called_out(tmp_path):
    fit = rg.fit(simulated(HEAVY_TAILED, 1500, BOX))
    assert fit.derived["lr_p_value"] < 0.001 < 0.05 < fit.shape_check.p_value
    assert "does not survive a better model" in fit.warnings[0]
    better = rg.fit(fit.catalog, spatial="power-law", background="declustered")
    assert fit.shape_check.shape == pytest.approx(better.params["shape"], abs=0.02)
    assert fit.shape_check.lr_statistic == pytest.approx(better.derived["lr_statistic"], abs=0.3)
    assert better.shape_check is None
    fit.save(tmp_path / "fit.retas")
    assert rg.load(tmp_path / "fit.retas").shape_check == fit.shape_check
    assert rg.shape_test(fit, 19, seed=1).p_value > 0.05


@pytest.mark.slow
def test_true_renewal_survives():
    fit = rg.fit(simulated(replace(HEAVY_TAILED, renewal=rg.Gamma(0.5, 3.0)), 600, BOX))
    assert fit.warnings == []
    assert "the same with the power law and the declustered background" in str(fit)
    test = rg.shape_test(fit, 19, seed=1)
    assert (test.p_value, test.failed) == (0.05, 0)
    with pytest.raises(rg.InputError, match="free shape"):
        rg.shape_test(rg.fit(fit.catalog, "exponential"))


def test_the_second_fit_runs_inside_fit_or_not_at_all(monkeypatch, tmp_path):
    catalog = simulated(days=200)
    checked, unchecked = (rg.fit(catalog, shape_check=wanted) for wanted in (True, False))
    assert checked.derived["lr_p_value"] < 0.05
    assert checked.evaluations > unchecked.evaluations
    assert checked.params == unchecked.params
    monkeypatch.setattr(Likelihood, "__init__", None)
    for fit in (checked, unchecked):
        fit.save(tmp_path / "fit.retas")
        assert ("the same with the power law" in str(fit)) == (fit is checked)
        assert pickle.loads(pickle.dumps(fit)).warnings == fit.warnings
    assert unchecked.shape_check is None


def test_brownian_passage_times_are_recovered(fused):
    model = samples.variant(renewal=rg.BrownianPassageTime(0.7, 1.0))
    fit = rg.fit(simulated(model, 150), "bpt", background=model.background, **fused)
    assert (fit.converged, fit.null_loglik) == (True, None)
    for name, truth in model.params.items():
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name], name


SEQUENCE = replace(
    ETAS,
    renewal=rg.Exponential(1e9),
    triggering=rg.Omori(0.01, 2.1, 0.02, 1.1),
    spatial=rg.Gaussian(3, 3),
)


def sequence(days=30.0, seed=1, lead=0.0):
    """The aftershocks of an M 7 on day `lead`, with no background."""
    main = rg.Catalog.from_arrays([0.0], [150.0], [150.0], [7.0], end=1e-9, mc=3, region=BOX)
    after = rg.forecast(SEQUENCE, main, days, 1, seed, m_max=5.5).events
    columns = (np.append(a, after[name]) for a, name in zip((0, 150, 150, 7), "txym", strict=True))
    t, x, y, m = columns
    return rg.Catalog.from_arrays(
        t + lead, x, y, m, end=days + lead, mc=3, region=BOX, start=1.01 * lead
    )


@pytest.mark.parametrize("spatial", ["gaussian", None])
@pytest.mark.slow
def test_a_sequence_without_a_background(spatial):
    catalog = sequence()
    fit = rg.fit(catalog, spatial=spatial, background="none")
    assert (fit.converged, fit.covariance_ok, fit.renewal, fit.warnings) == (
        True,
        True,
        "exponential",
        [],
    )
    assert "no main-shocks" in str(fit)
    for name in fit.cov.index:
        assert abs(fit.params[name] - SEQUENCE.params[name]) < 4 * fit.stderr[name], name
    assert rg.forecast(fit, catalog, 7.0, 200, seed=1, m_max=5.5).counts.mean() < 0.2 * len(catalog)
    with pytest.raises(rg.InputError, match="no renewal law"):
        rg.fit(catalog, "gamma", background="none")
    with pytest.raises(rg.InputError, match="needs a parent"):
        rg.fit(simulated(), background="none")


@pytest.mark.parametrize("renewal", ["exponential", "gamma", "weibull"])
@pytest.mark.slow
def test_errors_survive_a_background_that_goes_to_zero(renewal):
    free, none = (
        rg.fit(sequence(), renewal, background="uniform"),
        rg.fit(sequence(), background="none"),
    )
    assert (free.converged, free.covariance_ok) == (True, True)
    assert "scale" in free.on_bound
    assert "found no main-shocks" in " ".join(free.warnings)
    assert_allclose(*([f.stderr[name] for name in none.cov.index] for f in (free, none)), rtol=0.02)


def test_a_background_that_absorbs_aftershocks_is_called_out():
    catalog = sequence()
    fit = rg.fit(catalog, "exponential", None, fixed={"scale": 0.3})
    assert "absorbed aftershocks" in " ".join(fit.warnings)
    with pytest.warns(rg.RetasWarning, match="absorbed aftershocks"):
        rg.forecast(fit.model, catalog, 7.0, 20)


@pytest.mark.parametrize("background", ["kde", "uniform"])
def test_the_background_of_earlier_years_carries_over(background):
    events, small = frame(days=2000), rg.Region.box(10.5, 12, 40.2, 41.2)
    whole = rg.Catalog.from_frame(
        events, region=rg.Region.box(10, 13, 40, 43), mc=3, end="2003-01-01"
    )
    earlier = rg.fit(whole, "exponential", background=background)
    later = rg.Catalog.from_frame(events, region=small, mc=3.2, start="2003-01-01")
    fit = rg.fit(later, background=earlier)
    assert fit.stderr["scale"] == 0
    assert fit.params["scale"] == pytest.approx(1.5 * 6 * 10**0.2, rel=0.2)
    with pytest.raises(rg.InputError, match="does not cover"):
        rg.fit(whole, background=fit)


@pytest.mark.parametrize("lead", [0.0, 2.0], ids=["on the origin", "in the history"])
@pytest.mark.slow
def test_replicates_keep_the_main_shock(lead):
    catalog = sequence(lead=lead)
    table = rg.bootstrap(rg.fit(catalog, background="none"), 8, seed=1, m_max=5.5)
    assert table.attrs["failed"] == 0
    assert table["n_events"].median() == pytest.approx(len(catalog), rel=0.2)
    assert table["n_events"].nunique() > 4


@pytest.mark.slow
def test_the_declustered_file_and_the_map_have_the_main_shock(retas, tmp_path):
    fit = rg.fit(sequence(), background="none")
    fit.save(tmp_path / "fit.retas")
    assert (
        retas("decluster", tmp_path / "fit.retas", "--seed", 1, "--out", tmp_path / "d.csv")[0] == 0
    )
    table = pd.read_csv(tmp_path / "d.csv")
    assert table.loc[0, ["row", "m", "p_main", "parent", "tree_0"]].tolist() == [0, 7, 1, -1, -1]
    assert set(table["parent"]) <= {-1, *table["row"]}
    assert len(rg.decluster(fit.model, fit.catalog)) == len(table) - 1
    assert "M 7.0" in [text.get_text() for text in fit.plot().axes[0].get_legend().get_texts()]


def test_the_bandwidth_floor_shrinks_for_a_small_sequence():
    events = frame()
    small = events.assign(longitude=events["longitude"] / 20, latitude=events["latitude"] / 20)

    def floor(events, **options):
        catalog = rg.Catalog.from_frame(events.head(150), mc=3)
        return rg.fit(
            catalog, "exponential", background="declustered", **options
        ).model.background.bandwidth[0]

    assert (floor(events), floor(events, min_bandwidth=9)) == (5.56, 9)
    assert 0.9 < floor(small) < 1.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("renewal", ["exponential", "gamma"])
@pytest.mark.slow
def test_no_scattered_start_beats_a_time_only_fit(renewal, seed):
    catalog, rng = sequence(3.0, seed), np.random.default_rng(seed)
    fit = rg.fit(catalog, renewal, None)
    for _ in range(3):
        values = {
            "delta": rng.uniform(0, 4),
            "c": 10 ** rng.uniform(-3, 0),
            "p": rng.uniform(0.8, 3),
        }
        assert rg.fit(catalog, renewal, None, fixed=values).loglik < fit.loglik + 0.01
        assert rg.fit(catalog, renewal, None, initial=values).loglik < fit.loglik + 0.1


@pytest.mark.parametrize("seed", range(6))
def test_healthy_catalogs_draw_no_warning(seed):
    dense = replace(
        ETAS,
        renewal=rg.Gamma(0.4, 0.5),
        triggering=rg.Omori.normalized(0.35, 1.3, 10.0 ** (-2 - seed / 2), 1.15),
    )
    assert said(frame(dense, 400.0, seed)) == ""
    assert said(frame(seed=seed).assign(time=lambda e: e["time"].dt.floor("s"))) == ""


def test_doubtful_data_draw_their_warning():
    events = frame()
    early, tied = events["time"] < "2001-02-01", events.index % 200 == 5
    for changed, options, message in (
        (events.assign(time=events["time"].dt.floor("D")), {}, "rounded to 86400 s"),
        (events.assign(time=events["time"].dt.floor("h")), {}, "rounded to 3600 s"),
        (
            events.assign(time=events["time"].mask(tied, events["time"].shift())),
            {},
            "chance does not explain",
        ),
        (events, {"start": "1999-06-01"}, "window's first 21[45]"),
        (events, {"end": "2002-09-01"}, "window's last"),
        (events[~events["time"].between("2000-09-01T00Z", "2001-02-01T00Z")], {}, "from day 24"),
        (
            events[~early | (events["magnitude"] > 3.4)],
            {},
            "first 50% of the window looks incomplete",
        ),
        (
            events[early | (events["magnitude"] > 3.4)],
            {},
            "last 50% of the window looks incomplete",
        ),
        (
            events.assign(longitude=168.5 + events["longitude"]),
            {"region": rg.Region.box(-180, 180, 35, 45)},
            "seam at -180",
        ),
        (
            pd.concat(
                [
                    events,
                    events.iloc[::100].assign(time=lambda e: e["time"] + pd.Timedelta("200ms")),
                ]
            ),
            {},
            "listed twice",
        ),
    ):
        with pytest.warns(rg.RetasWarning, match=message):
            rg.Catalog.from_frame(changed, mc=3, **options)


def test_a_forecast_from_a_catalog_that_ended_long_before():
    catalog = simulated(days=200)
    with pytest.warns(rg.RetasWarning, match=r"last event is 30\d.* days before the forecast"):
        rg.forecast(MODEL, replace(catalog, end=500.0), 1.0, 10)


@pytest.mark.slow
def test_times_in_seconds():
    for days, where in (
        (800, lambda c: c.warnings),
        (5, lambda c: rg.fit(c, "exponential", None).warnings),
    ):
        catalog = simulated(ETAS, 800, BOX) if days > 100 else sequence(days)
        in_seconds = rg.Catalog.from_arrays(
            catalog.t * 86400, None, None, catalog.m, end=days * 86400, mc=3
        )
        assert "If t is in seconds" in " ".join(where(in_seconds))


def test_reselect_joins_newer_events_to_the_history():
    events = frame()
    old, whole = (rg.Catalog.from_frame(events, mc=3, end=end) for end in ("2001-06-01", None))
    joined = old.reselect(events[events["time"] >= "2001-05-01"])
    assert_allclose(joined.t, old.reselect(events).t)
    assert len(joined) > 0.95 * len(whole)
    with pytest.warns(rg.RetasWarning, match="taken as quiet"):
        old.reselect(events[events["time"] >= "2001-08-01"])


@pytest.mark.parametrize("background", [rg.Uniform(), rg.KernelDensity([0.0], [0.0], 20.0)])
def test_the_rate_map_is_on_cseps_grid_and_positive_in_the_region(background):
    region = rg.Region.polygon([(10.03, 40.07), (12.98, 40.3), (11.4, 42.96)])
    catalog = rg.Catalog.from_frame(frame(), mc=3, region=region)
    model = replace(ETAS, background=background, triggering=rg.Omori(0, 1, 0.01, 1.2))
    forecast = rg.forecast(model, catalog, 3.0, 30_000, seed=1)
    table = forecast.rate_map(0.1)
    assert_allclose((table[["longitude", "latitude"]] * 10) % 1, 0.5)
    inside = region.contains(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    assert (table["rate"][inside] > 0).all()
    assert (table["rate"] == 0).mean() > 0.3
    west = (forecast.events["longitude"] < 11.3).sum() / 30_000
    assert table["rate"][table["longitude"] < 11.3].sum() == pytest.approx(west, rel=0.04)


def test_supercritical_is_said_of_the_catalogs_own_span():
    fit = rg.fit(simulated(days=100), fixed={"p": 1.01, "c": 0.01, "delta": 1.0})
    assert fit.derived["branching_ratio_over_span"] < 1 < fit.derived["branching_ratio"]
    assert "supercritical" not in str(fit)
    assert "(supercritical)" in str(replace(fit, model=fit.model.updated({"K": 1.0})))


@pytest.mark.slow
def test_smaller_things():
    catalog, rng = simulated(), np.random.default_rng(0)
    assert rg.residuals(MODEL, catalog).plot()._repr_png_().startswith(b"\x89PNG")
    assert pickle.loads(pickle.dumps(rg.FitInterrupted({"p": 1.1}))).best == {"p": 1.1}
    first, second = (rg.simulate(MODEL, 20.0, seed=rng) for _ in range(2))
    assert not first.equals(second)
    assert rg.simulate(MODEL, 20.0, seed=np.random.default_rng(0)).equals(first)
    assert rg.forecast(MODEL, catalog, 1.0, 5, rng).n == len(
        rg.decluster(MODEL, catalog, seed=rng, n=5).filter(like="tree_").T
    )


@pytest.mark.parametrize("spatial", ["power-law", None])
def test_equal_magnitudes_need_only_a_fixed_delta(spatial):
    drawn = simulated(days=150)
    catalog = rg.Catalog.from_arrays(drawn.t, drawn.x, drawn.y, 0 * drawn.m + 6, end=150, mc=6)
    fit = rg.fit(catalog, "exponential", spatial, fixed={"delta": 0})
    assert (fit.converged, fit.covariance_ok) == (True, True)
    assert_allclose(rg.simulate(fit.model, 20.0, seed=1)["m"], 6)
    with pytest.raises(rg.InputError, match="hold delta"):
        rg.fit(catalog)


def test_a_time_only_model_writes_no_csep_file(retas, tmp_path):
    rg.fit(rg.Catalog.from_frame(frame(days=200), mc=3), "exponential", None).save(
        tmp_path / "f.retas"
    )
    for option in ("--out", "--rate-map"):
        code, _, err = retas("forecast", tmp_path / "f.retas", option, tmp_path / "out.csv")
        assert (code, "forecasts no places" in err, (tmp_path / "out.csv").exists()) == (
            2,
            True,
            False,
        )
    assert (
        retas("forecast", tmp_path / "f.retas", "--n", 20, "--events", tmp_path / "out.csv")[0] == 0
    )
    assert list(pd.read_csv(tmp_path / "out.csv")) == ["catalog_id", "t", "m", "time"]


@pytest.mark.slow
def test_outputs_are_written_when_nobody_reads_the_report(tmp_path):
    rg.fit(simulated()).save(tmp_path / "f.retas")
    reader, writer = os.pipe()
    os.close(reader)
    command = [
        sys.executable,
        "-m",
        "retas_gpu",
        "forecast",
        "f.retas",
        "--n",
        "9",
        "--out",
        "o.csv",
    ]
    assert (
        subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=writer, check=False).returncode
        == 0
    )
    os.close(writer)
    assert (tmp_path / "o.csv").exists()


@pytest.mark.parametrize("slow_import", ["typer", "pandas"])
def test_ctrl_c_during_start_up_gives_no_traceback(tmp_path, slow_import):
    (tmp_path / f"{slow_import}.py").write_text(
        f"import os; os.kill(os.getpid(), {signal.SIGINT:d})\nwhile True: pass"
    )
    result = subprocess.run(
        [sys.executable, "-m", "retas_gpu", "demo"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        check=False,
        timeout=60,
    )
    assert (result.returncode, result.stderr) == (130, b"")


def test_evidence_that_changes_sides_does_not_survive():
    regular, clustered = (ShapeCheck(shape, 9.0, "declustered", True) for shape in (1.4, 0.75))
    assert "does not survive" in regular.warnings(0.7, 0.1)[0]
    assert not clustered.warnings(0.7, 0.1)
