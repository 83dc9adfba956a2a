"""Fits with `preset="forecast"`, and the forecasts and backtests that follow."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.portable.branching import BranchingLaw, mean_children
from retas_gpu.catalog.projection import Projection
from retas_gpu.model.magnitudes import estimate_b
from retas_gpu.tasks.simulation import continuations
from retas_gpu.tasks.simulation import forecast as forecasting
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.simulate import on_the_globe
from tests.support import samples
from tests.support.samples import BOX, CONCAVE, FORECASTING, MODEL, RUPTURES, simulated

REGION = rg.Region.box(10, 14, 40, 43)
ORIGIN = pd.Timestamp("1980-01-01", tz="UTC")
TRUTH = rg.Model(
    rg.Exponential(4.0),
    rg.Omori(0.02, 1.0, 0.005, 1.1),
    rg.PowerLaw(0.5, 1.7, 0.6),
    rg.Uniform(),
    rg.GutenbergRichter(1.0, 3.0, m_max=7.3),
    REGION,
    Projection.centred_on(REGION, "km"),
    rg.Ruptures(0.002, 2.0, 2.0, 0.5, m_r=5.0, beta=np.log(10), k=None),
    rg.ShortTermIncompleteness(4.0),
)


def dated(model, days, seed):
    events = rg.simulate(model, days, seed=seed)
    events = events[events["recorded"]]
    return pd.DataFrame(on_the_globe(events, ORIGIN, model.projection) | {"magnitude": events["m"]})


@pytest.fixture(scope="module")
def events():
    return dated(TRUTH, 12_000, 4)


@pytest.fixture(scope="module")
def fit(events):
    catalog = rg.Catalog.from_frame(events, region=REGION, start=ORIGIN, end="1996-01-01", mc=3)
    return rg.fit(catalog, preset="forecast")


@pytest.mark.slow
def test_the_preset_recovers_the_truth(fit):
    assert (fit.converged, fit.covariance_ok, fit.background) == (True, True, "declustered")
    assert fit.model.ruptures.k == 0.6
    assert fit.model.ruptures.beta == pytest.approx(fit.params["b"] * np.log(10))
    assert fit.model.ruptures.margin == pytest.approx(3 * fit.params["h"], rel=0.1)
    for name in ("K", "delta", "p", "q", "b", "h"):
        truth = (TRUTH.params | {"b": 1.0})[name]
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name], name
    assert fit.loglik == pytest.approx(rg.loglik(fit.model, fit.catalog), abs=1e-7)


@pytest.mark.slow
def test_options_override_the_preset(fit):
    catalog = fit.catalog.until(2500.0)
    plain = rg.fit(
        catalog,
        "exponential",
        "gaussian",
        "kde",
        preset="forecast",
        ruptures=False,
        incompleteness=False,
    )
    assert plain.model == rg.fit(catalog, "exponential").model
    held = rg.fit(
        catalog,
        spatial=None,
        preset="forecast",
        sequence_productivity=False,
        fixed={"G": 3.0, "m_r": 4.5},
    )
    assert (held.model.incompleteness.G, held.model.ruptures.m_r, held.model.ruptures.k) == (
        3,
        4.5,
        None,
    )
    assert "h" not in held.params
    assert held.n_below_completeness == len(catalog.with_incompleteness(None)) - held.n_events > 0
    assert f"{held.n_below_completeness} events below mc(t) were not scored" in str(held)
    with pytest.raises(rg.InputError, match="same short-term incompleteness"):
        rg.compare([held, rg.fit(catalog, spatial=None)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "fast"}, "preset must be one of 'forecast'"),
        ({"ruptures": "yes"}, "ruptures must be one of"),
        ({"sequence_productivity": True}, "add ruptures=True"),
        ({"fixed": {"G": 4}}, "fixed names 'G'"),
        ({"incompleteness": True, "fixed": {"G": 99}}, "G must be at most"),
        ({"tolerance": -1}, "tolerance is the error"),
    ],
)
def test_bad_options_are_explained(fit, options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.fit(fit.catalog, **options)


def test_few_large_events_get_generic_values_and_say_so(fit):
    few = rg.fit(fit.catalog.until(130.0), preset="forecast")
    assert set(few.generic) == {"K_r", "h", "a", "s"}
    assert few.stderr["K_r"] == 0
    assert "Generic values are used: K_r = 0.002" in " ".join(few.warnings)
    assert "G is the default" in str(few)


@pytest.mark.parametrize("G", [3.7, 4.3])
@pytest.mark.slow
def test_g_is_estimated_where_the_data_allow(G):
    model = replace(
        TRUTH,
        spatial=None,
        renewal=rg.Exponential(0.4),
        incompleteness=rg.ShortTermIncompleteness(G),
    )
    events = rg.simulate(model, 8000.0, seed=1).query("recorded")
    found = rg.fit(
        samples.as_catalog(events, model, 8000.0), "exponential", None, incompleteness=True
    )
    assert pytest.approx(G, abs=0.16) == found.model.incompleteness.G
    assert abs(found.params["b"] - 1) < 3 * found.stderr["b"]


@pytest.mark.parametrize("delta_m", [None, 0.1])
def test_large_events_can_have_a_b_value_of_their_own(delta_m, anywhere):
    law = rg.GutenbergRichter(0.8, 6.0, delta_m, 9.5, b_large=1.3, m_large=7.0)
    model = samples.variant(spatial=None, magnitudes=law, triggering=rg.Omori(0, 1, 0.01, 1.2))
    catalog = samples.as_catalog(
        rg.simulate(model, 20_000.0, seed=1, **anywhere), model, 2e4, delta_m=delta_m
    )
    assert np.mean(catalog.m >= 7) == pytest.approx(10**-0.8, rel=0.05)
    assert estimate_b(catalog, 7.0)[0] == pytest.approx(1.3, rel=0.05)
    assert catalog.m.max() <= 9.5
    large = np.exp(catalog.m - 6) * (catalog.m >= 6.5)
    assert law.mean_boost(1.0, 6.5) == pytest.approx(large.mean(), rel=0.04)


def test_every_back_end_places_the_same_ruptures(anywhere):
    expected = rg.simulate(FORECASTING, 25.0, 6, CONCAVE, seed=2, backend="numpy")
    assert_allclose(
        rg.simulate(FORECASTING, 25.0, 6, CONCAVE, seed=2, **anywhere).astype(float),
        expected.astype(float),
        atol=1e-8,
    )
    assert (expected["parent"] < expected.index).all()
    assert CONCAVE.contains(expected["x"].to_numpy(), expected["y"].to_numpy()).all()


def test_every_back_end_and_batch_gives_the_same_drawn_forecast(fit, anywhere, monkeypatch):
    large = fit.catalog.t[np.argmax(fit.catalog.m[:400])]
    past = fit.catalog.until(large + 0.1)
    many = rg.forecast(fit, past, 7.0, 40, seed=1, backend="numba").events
    monkeypatch.setattr(continuations, "EVENTS_PER_BATCH", len(many) // 8)
    found = rg.forecast(fit, past, 7.0, 15, seed=1, **anywhere).events
    columns = ["catalog_id", *"txym"]
    assert_allclose(found[columns], many.query("catalog_id < 15")[columns], atol=1e-7)


def test_a_simulated_ruptures_productivity_is_gamma():
    model = replace(
        FORECASTING, spatial=None, incompleteness=None, triggering=rg.Omori(0, 1, 0.01, 1.2)
    )
    events = rg.simulate(model, 100.0, 400, seed=1)
    large = events[events["m"] >= RUPTURES.m_r]
    counts = np.bincount(events["parent"] + 1, minlength=len(events) + 1)[1:]
    mean = 0.004 * np.exp(3 * (large["m"] - 6)) * model.triggering.integral(np, 0, 100 - large["t"])
    law, own = stats.nbinom(0.6, 0.6 / (0.6 + mean)), counts[large.index]
    ranks = law.cdf(own - 1) + np.random.default_rng(0).random(len(own)) * law.pmf(own)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert counts.sum() == own.sum()


@pytest.mark.slow
def test_counts_after_large_events_rank_uniformly_only_if_productivity_is_learnt():
    model = replace(
        FORECASTING,
        renewal=rg.Exponential(1.0),
        ruptures=replace(RUPTURES, K_r=0.008),
        incompleteness=None,
    )
    known = replace(model, ruptures=replace(model.ruptures, k=None))
    rng, ranks = np.random.default_rng(0), []
    for k, events in rg.simulate(model, 25.0, 900, BOX, seed=1).groupby("catalog_id"):
        first = events.loc[events["m"] > 7.6, "t"].min()
        if first < 20:
            past = samples.as_catalog(events, model, first + 0.1, region=BOX)
            real = events["t"].between(first + 0.1, first + 3.1).sum()
            counts = np.array(
                [
                    rg.forecast(m, past, 3.0, 99, seed=k, backend="numba").counts
                    for m in (model, known)
                ]
            )
            ranks.append(
                ((counts < real).sum(1) + rng.random() * ((counts == real).sum(1) + 1)) / 100
            )
    learnt, unlearnt = np.transpose(ranks)
    assert len(learnt) > 80
    assert stats.kstest(learnt, "uniform").pvalue > 0.01
    assert stats.kstest(unlearnt, "uniform").pvalue < 1e-3


def test_a_fit_gives_each_continuation_its_own_parameters(fit):
    drawn = rg.forecast(fit, fit.catalog, 1.0, 4000, seed=1).parameters
    assert rg.forecast(fit.model, fit.catalog, 1.0, 10, seed=1).parameters is None
    for name in ("K", "p", "scale", "b", "K_r"):
        assert drawn[name].std() == pytest.approx(fit.stderr[name], rel=0.12)
        assert abs(drawn[name].median() - fit.params[name]) < 0.1 * fit.stderr[name]
    correlation = fit.cov.loc["c", "p"] / (fit.stderr["c"] * fit.stderr["p"])
    assert drawn["c"].corr(drawn["p"]) == pytest.approx(correlation, abs=0.05)


@pytest.mark.slow
def test_each_continuation_follows_its_own_draw():
    """With cascades made negligible, a count is Poisson with the mean that its own draw gives."""
    fit = rg.fit(simulated(days=150), "exponential", background=MODEL.background)
    t = np.sort(np.random.default_rng(0).uniform(0, 100, 400))
    past = rg.Catalog.from_arrays(t, 0 * t, 0 * t, 9 + np.sin(t) * 3, end=100.0, mc=6)
    vague = replace(fit, cov=fit.cov * 4, model=fit.model.updated({"K": fit.params["K"]}))
    forecast = rg.forecast(vague, past, 1e-4, 20_000, seed=1, m_max=6.01)
    parameters = Parameters(
        forecast.model, {k: v.to_numpy() for k, v in forecast.parameters.items()}
    )
    law = BranchingLaw(*parameters.laws(1e-4, forecast.model.terms[0]).T[:, :, None])
    means = mean_children(np, law, past.t - 100, past.m - 6).sum(axis=1)
    for group in np.array_split(np.argsort(means), 4):
        assert (
            abs(forecast.counts[group].sum() - means[group].sum())
            < 4 * np.sqrt(means[group].sum()) + 2
        )
    assert means[group].sum() > 100
    assert means[group].mean() > 2 * np.median(means)


@pytest.mark.slow
def test_draws_that_explode_are_counted():
    fit = rg.fit(simulated(days=150), "exponential", background=MODEL.background)
    near_critical = replace(fit, model=fit.model.updated({"K": 1.8 * fit.params["K"]}))
    with pytest.warns(rg.RetasWarning, match=r"\d+ draws of the parameters explode"):
        forecast = rg.forecast(near_critical, fit.catalog, 10.0, 200, seed=1)
    assert 0 < forecast.capped.sum() <= forecast.explosive.sum() < 150
    assert not (forecast.capped & ~forecast.explosive).any()
    assert forecast.counts[forecast.capped].min() > forecast.max_events / 2
    assert f"{forecast.explosive.sum()} explode" in str(forecast)


@pytest.mark.slow
def test_a_forecast_too_large_to_keep_is_drawn_again(fit, monkeypatch, tmp_path):
    kept = rg.forecast(fit, fit.catalog, 30.0, 300, seed=1)
    monkeypatch.setattr(forecasting, "KEPT_EVENTS", 100)
    monkeypatch.setattr(continuations, "EVENTS_PER_BATCH", 500)
    lean = rg.forecast(fit, fit.catalog, 30.0, 300, seed=1)
    assert isinstance(lean._simulated.batches, continuations.Continuations)
    assert len(list(lean.frames())) > 3
    assert_array_equal(lean.counts, kept.counts)
    assert_allclose(lean.rate_map(0.5), kept.rate_map(0.5))
    for forecast, name in ((kept, "kept.csv"), (lean, "lean.csv")):
        forecast.to_csep(tmp_path / name)
    assert (tmp_path / "kept.csv").read_text() == (tmp_path / "lean.csv").read_text()
    assert "_frame" not in vars(lean)
    assert pickle.loads(pickle.dumps(lean)).events.equals(kept.events)
    assert (
        replace(kept, events=kept.events.query("m >= 4")).counts.sum()
        == (kept.events["m"] >= 4).sum()
    )


def test_the_table(fit):
    forecast = rg.forecast(fit, fit.catalog, 30.0, 500, seed=1)
    table, events = forecast.table(), forecast.events
    assert list(table["days"].unique()) == [1, 7, 30]
    assert list(table["magnitude"].unique()) == [3, 4, 5, 6, 7]
    for row in pd.concat([table, forecast.table([3.5], [2.5])]).itertuples():
        within = events[events["t"] <= fit.catalog.end + row.days]
        counts = np.bincount(within.loc[within["m"] >= row.magnitude, "catalog_id"], minlength=500)
        assert row.probability == np.mean(counts > 0)
        assert [row.low, row.median, row.high] == np.sort(counts)[[12, 249, 487]].tolist()
        for share, record in (
            (row.p_larger, "largest"),
            (row.p_larger_than_recent, "largest_recent"),
        ):
            assert (
                share == within.loc[within["m"] > table.attrs[record], "catalog_id"].nunique() / 500
            )
    assert table.attrs["largest"] == fit.catalog.m.max()
    assert "not an official warning" in str(forecast)
    assert rg.forecast(MODEL, simulated(), 3.0, 50).table()[
        ["days", "magnitude"]
    ].to_numpy().tolist() == [[1, 6], [1, 7], [3, 6], [3, 7]]
    with pytest.raises(rg.InputError, match="covers 30 days"):
        forecast.table(days=[60])


def test_a_plain_model_warns_soon_after_a_large_event(fit, recwarn):
    catalog = fit.catalog
    large, plain = catalog.t[catalog.m.argmax()], replace(fit.model, ruptures=None)
    rg.forecast(fit, catalog.until(large + 0.04), 7.0, 50)
    rg.forecast(plain, catalog.until(large + 300), 7.0, 50)
    assert ["The fit has seen" in str(w.message) for w in recwarn] == [True, True]
    with pytest.warns(rg.RetasWarning, match='delta .* too low.*preset="forecast"'):
        rg.forecast(plain, catalog.until(large + 0.04), 7.0, 50)


@pytest.mark.slow
def test_a_backtest(fit, events, tmp_path):
    options = {"n": 200, "seed": 1, "end": "2006-01-01"}
    result = rg.backtest(fit, events, 5.4, **options)
    rows = result.forecasts
    later = events[
        events["time"].between("1996-01-01T00Z", "2005-12-23T00Z") & (events["magnitude"] >= 5.4)
    ]
    week = pd.Timedelta(days=7)
    main = [
        e
        for e in later.itertuples()
        if not (
            events["time"].between(e.time - week, e.time, inclusive="left")
            & (events["magnitude"] >= e.magnitude)
        ).any()
    ]
    assert rows["magnitude"].tolist() == [e.magnitude for e in main for _ in range(2)]
    for row in rows.itertuples():
        lag = (events["time"] - row.time) / pd.Timedelta(days=1)
        ahead = lag.between(row.delay, row.delay + 7)
        assert (
            row.observed
            == (
                events["magnitude"][ahead] >= row.magnitude - 4.5 - 0.75 * np.log10(lag[ahead])
            ).sum()
        )
    summary = result.summary
    assert summary["n_forecasts"] == len(rows) > 8
    assert summary["in_range"] > 0.8
    plain = rg.backtest(
        replace(fit, model=replace(fit.model, ruptures=None)),
        events,
        5.4,
        **options,
        uncertainty=False,
    ).summary
    assert summary["crps"] < plain["crps"]
    assert plain["bias"] > summary["bias"]
    assert -np.log(40 * 30) < summary["spatial_score"] < 0
    with ThreadPoolExecutor(2) as threads:
        assert rg.backtest(fit, events, 5.4, **options, executor=threads).forecasts.equals(rows)
    assert "counts in the 95% range" in str(result)
    assert len(result.plot(tmp_path / "backtest.png").axes) == 2


def test_crps_is_its_definition():
    from retas_gpu.tasks.backtest import count_scores

    counts = np.random.default_rng(0).poisson(8, 300)
    x = np.log1p(counts)
    expected = np.abs(x - np.log(14)).mean() - np.abs(x[:, None] - x).mean() / 2
    assert count_scores(counts, 13)["crps"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "1990-01-01"}, "has seen the events up to 1996-01-01"),
        ({"end": "1995-01-01"}, "scores no years that the fit has seen"),
        ({"min_magnitude": 9}, "No event of M >= 9"),
        ({"delays": [0]}, "delays must be greater than 0"),
    ],
)
def test_a_backtest_refuses(fit, events, options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.backtest(fit, events, **options)


@pytest.mark.slow
def test_the_commands(fit, events, retas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events.to_csv("events.csv", index=False)
    selection = (
        "--region",
        10,
        14,
        40,
        43,
        "--mc",
        3,
        "--start",
        "1980-01-01",
        "--end",
        "1988-01-01",
    )
    code, out, _ = retas(
        "fit", "events.csv", *selection, "--preset", "forecast", "--out", "f.retas", "--json"
    )
    summary = json.loads(out)[0]
    assert (code, summary["preset"], summary["incompleteness"]) == (0, "forecast", {"G": 4.0})
    assert rg.load("f.retas").params == summary["params"]

    def forecast(*options):
        return json.loads(
            retas("forecast", "f.retas", "--n", 100, "--seed", 1, "--json", *options)[1]
        )

    assert forecast()["parameter_uncertainty"]
    assert not forecast("--no-uncertainty")["parameter_uncertainty"]
    table = forecast("--catalog", "events.csv", "--end", "1990-01-01")["table"]
    assert [(row["days"], row["magnitude"]) for row in table[::7]] == [(1, 3), (7, 5), (30, 7)]
    options = "--min-magnitude", 5, "--end", "1994-01-01", "--n", 50, "--seed", 1, "--json"
    alone = json.loads(
        retas("backtest", "f.retas", "--catalog", "events.csv", *options, "--out", "b.csv")[1]
    )
    assert alone["summary"]["n_forecasts"] == len(alone["forecasts"]) == len(pd.read_csv("b.csv"))
    assert (
        json.loads(
            retas("backtest", "f.retas", "--catalog", "events.csv", *options, "--workers", 2)[1]
        )
        == alone
    )
    for command in (
        ["check"],
        ["decluster", "--out", "d.csv", "--plot", "d.png"],
        ["simulate", "--days", 50, "--m-max", 7, "--out", "s.csv"],
    ):
        assert retas(command[0], "f.retas", *command[1:])[0] == 0


@pytest.mark.slow
def test_the_bootstrap_keeps_the_ruptures(fit):
    table = rg.bootstrap(
        rg.fit(fit.catalog.until(2500.0), "exponential", preset="forecast"), 4, seed=1
    )
    assert table["converged"].sum() >= 3
    assert table["K_r"].dropna().between(1e-4, 0.05).all()


@pytest.mark.slow
def test_a_fit_and_a_forecast_run_whole_on_the_device(fit, gpu):
    catalog = fit.catalog.until(700.0)
    on_gpu, on_cpu = (
        rg.fit(catalog, preset="forecast", backend=name) for name in ("cupy", "numba")
    )
    assert on_gpu.converged
    assert on_gpu.loglik == pytest.approx(on_cpu.loglik, abs=1e-3)
    counts = [
        rg.forecast(on_cpu, catalog, 30.0, 50, seed=1, backend=name).counts
        for name in ("cupy", "numba")
    ]
    assert_array_equal(*counts)
