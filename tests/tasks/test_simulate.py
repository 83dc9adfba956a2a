from dataclasses import replace

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.contracts import Domain, Events
from retas_gpu.backends.cpu import lane_math
from retas_gpu.backends.cuda import card
from retas_gpu.backends.portable import philox
from retas_gpu.tasks.simulation import cascade
from retas_gpu.tasks.simulation.parameters import Parameters
from tests.support import plain
from tests.support.samples import BOX, CONCAVE, LAWS, MODEL, POWER_LAW, variant

NO_AFTERSHOCKS = rg.Omori(0.0, 1.0, 0.01, 1.2)
# The known answers of Random123: (key, counter) as 64-bit stream, draw and purpose, then the words.
KNOWN_ANSWERS = [
    ((0, 0, 0, 0), (0xE169C58D6627E8D5, 0x9B00DBD8BC57AC4C)),
    ((2**64 - 1, 2**64 - 1, 2**32 - 1, 2**32 - 1), (0x41C83B0E408F276D, 0x6D5451FDA20BC7C6)),
    (
        (0x299F31D0A4093822, 0x85A308D3243F6A88, 0x13198A2E, 0x03707344),
        (0x94FDCCEBD16CFE09, 0x24126EA15001E420),
    ),
]


def assert_uniform(values):
    assert len(values) > 2000
    assert stats.kstest(values, "uniform").pvalue > 1e-3


def with_parents(events):
    children = events[events["parent"] >= 0]
    return children.reset_index(drop=True), events.loc[children["parent"]].reset_index(drop=True)


@pytest.mark.parametrize(("inputs", "expected"), KNOWN_ANSWERS)
def test_philox_known_answers(stand_in, inputs, expected):
    seed, stream, draw, purpose = inputs
    portable = philox.words(np, seed, np.array([stream], np.uint64), draw, purpose)
    assert tuple(int(word[0]) for word in portable) == expected
    assert (
        numba.njit(lambda a, b, c, d: lane_math.random_words(a, b, c, d))(*map(np.uint64, inputs))
        == expected
    )
    probe = """extern "C" __global__ void words(u64* a) {
        Words w = random_words(a[0], a[1], a[2], a[3]);
        a[0] = w.first, a[1] = w.second;
    }"""
    values = stand_in.xp.asarray(np.array(inputs, np.uint64))
    stand_in.cupy.RawModule(code=card.source_of("branching") + probe).get_function("words")(
        (1,), (1,), (values,)
    )
    assert tuple(stand_in.cupy.asnumpy(values)[:2].tolist()) == expected


@pytest.mark.parametrize(
    ("model", "region"),
    [
        (MODEL, BOX),
        (variant(renewal=LAWS[1], spatial=POWER_LAW, background=rg.Uniform()), CONCAVE),
        (variant(renewal=LAWS[4], spatial=None, triggering=rg.Omori(0.03, 1, 0.01, 1.0)), None),
    ],
)
def test_every_back_end_draws_the_same_catalogs(model, region, anywhere):
    found = rg.simulate(model, 30.0, 20, region, seed=2**63 + 5, **anywhere)
    assert_allclose(
        found, rg.simulate(model, 30.0, 20, region, seed=2**63 + 5, backend="numpy"), atol=1e-9
    )


def test_a_catalog_does_not_depend_on_its_batch(fused, monkeypatch):
    many = rg.simulate(MODEL, 40.0, 30, seed=3, **fused)
    monkeypatch.setattr(cascade, "_GAPS_PER_ROUND", 20)
    assert rg.simulate(MODEL, 40.0, 3, seed=3, **fused).equals(many[many["catalog_id"] < 3])
    assert not rg.simulate(MODEL, 40.0, 3, seed=4, **fused)["t"].isin(many["t"]).any()


@pytest.mark.parametrize("law", [*LAWS, rg.Gamma(0.1, 10.0)], ids=str)
def test_gaps_follow_their_law(law):
    model = variant(renewal=law, triggering=NO_AFTERSHOCKS)
    first_gaps = rg.simulate(model, 120.0, 5000, seed=1).groupby("catalog_id")["t"].first()
    assert_uniform(plain.gap_law(model).cdf(first_gaps))
    gaps = np.diff(rg.simulate(model, 20_000.0, seed=1)["t"])
    # Later gaps are differences, which cannot resolve the very shortest.
    floor = plain.gap_law(model).cdf(1e-8)
    assert_uniform((plain.gap_law(model).cdf(gaps[gaps > 1e-8]) - floor) / (1 - floor))


@pytest.mark.parametrize("p", [0.3, 0.9, 1.0, 2.5])
def test_lags_and_child_counts_follow_omori(p):
    def integral(lag):
        return (
            np.log1p(lag / 0.01)
            if p == 1
            else ((lag + 0.01) ** (1 - p) - 0.01 ** (1 - p)) / (1 - p)
        )

    K = 0.5 / integral(50.0)
    events = rg.simulate(variant(triggering=rg.Omori(K, 1.0, 0.01, p)), 50.0, 500, seed=1)
    children, parents = with_parents(events)
    assert_uniform(integral(children["t"] - parents["t"]) / integral(50 - parents["t"]))
    assert (children["generation"] == parents["generation"] + 1).all()
    assert (children["catalog_id"] == parents["catalog_id"]).all()
    assert (events["parent"] < events.index).all()
    assert ((events["parent"] == -1) == (events["generation"] == 0)).all()
    counts = np.bincount(children["parent"], minlength=len(events))
    law = stats.poisson(K * np.exp(events["m"] - 6) * integral(50 - events["t"]))
    assert_uniform(
        law.cdf(counts - 1) + np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
    )


@pytest.mark.parametrize("mean", [1e-6, 0.03, 1.0, 9.99, 10.0, 57.0, 1e4, 1e6])
def test_poisson_sampler(mean, anywhere):
    count = 3_000_000 if mean < 1e-3 and anywhere["backend"] == "numba" else 20_000
    model = variant(triggering=rg.Omori(mean / np.log(2), 0.0, 1.0, 1.0))
    with use_backend(**anywhere) as engine:
        space = engine.space
        steps = engine.branching(
            Parameters.of(model).laws(1.0, model.terms[0]), 0, Domain.plane(), 1
        )
        zeros, labels = space.zeros(count), space.zeros(count, "int64")
        events = Events(zeros, zeros, zeros, zeros, space.arange(count, "uint64"), labels, labels)
        drawn = space.download(steps.count_children(events))
    total = stats.poisson(mean * count)
    assert total.ppf(1e-4) <= drawn.sum() <= total.ppf(1 - 1e-4)
    law, drawn = stats.poisson(mean), drawn[:20_000]
    assert_uniform(
        law.cdf(drawn - 1) + np.random.default_rng(0).random(len(drawn)) * law.pmf(drawn)
    )


def test_offsets_follow_their_kernels():
    children, parents = with_parents(rg.simulate(MODEL, 50.0, 200, seed=1))
    assert_uniform(stats.norm.cdf(children["x"] - parents["x"], scale=0.04))
    assert_uniform(stats.norm.cdf(children["y"] - parents["y"], scale=0.06))
    children, parents = with_parents(rg.simulate(variant(spatial=POWER_LAW), 50.0, 200, seed=1))
    dx, dy = children["x"] - parents["x"], children["y"] - parents["y"]
    assert_uniform((1 + (dx**2 + dy**2) / (0.002 * np.exp(0.7 * (parents["m"] - 6)))) ** -0.8)
    assert_uniform(np.arctan2(dy, dx) / (2 * np.pi) + 0.5)


@pytest.mark.parametrize(
    "background",
    [
        rg.Uniform(),
        rg.KernelDensity([-0.4, 0.6], [0.0, 0.9], (0.2, 0.3), weights=[1, 3], stretch=[1, 2]),
    ],
)
def test_main_shocks_follow_the_background_in_a_polygon(background):
    model = variant(background=background)
    events = rg.simulate(model, 50.0, 400, CONCAVE, seed=1)
    assert CONCAVE.contains(events["x"].to_numpy(), events["y"].to_numpy()).all()
    edges = np.linspace(-0.6, 0.7, 521), np.linspace(-0.9, 1.0, 521)
    x, y = (a.ravel() for a in np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"))
    density = plain.background_density(model, x, y, CONCAVE) * CONCAVE.contains(x, y)
    expected = density.reshape(4, 130, 4, 130).sum(axis=(1, 3)).ravel()
    main = events[events["parent"] < 0]
    observed = np.histogram2d(main["x"], main["y"], [e[::130] for e in edges])[0].ravel()
    assert stats.chisquare(observed, expected * observed.sum() / expected.sum()).pvalue > 1e-3


@pytest.mark.parametrize("m_max", [None, 6.7])
@pytest.mark.parametrize("delta_m", [None, 0.1])
def test_magnitudes_follow_their_law(delta_m, m_max):
    law = rg.GutenbergRichter(1.6, 6.0, delta_m, m_max)
    m = rg.simulate(variant(magnitudes=law), 50.0, 400, seed=1)["m"].to_numpy()
    step = delta_m or 0.0
    low, high, top = (1 - 10 ** (-1.6 * (v - 6)) for v in (m, m + step, (m_max or np.inf) + step))
    assert_uniform((low + np.random.default_rng(0).random(len(m)) * (high - low)) / top)
    assert m.max() <= (m_max or np.inf)
    assert law.mean_boost(1.0) == pytest.approx(np.exp(m - 6).mean(), rel=0.01)
    assert delta_m is None or (m == m.round(1)).all()


def test_a_long_bursty_catalog_is_in_time_order():
    model = variant(
        triggering=rg.Omori.normalized(0.02, 3.5, 1e-4, 1.5),
        magnitudes=replace(MODEL.magnitudes, m_max=9),
    )
    events = rg.simulate(model, 30_000.0, seed=1, backend="numba")
    assert np.bincount(events["parent"] + 1)[1:].max() > 50
    assert_allclose(events, rg.simulate(model, 30_000.0, seed=1, backend="numpy"), atol=1e-7)


def test_empty_catalogs_are_counted(anywhere):
    model = variant(renewal=rg.Exponential(1.0))
    events = rg.simulate(model, 0.5, 2000, seed=1, **anywhere)
    assert 1 - events["catalog_id"].nunique() / events.attrs["n_catalogs"] == pytest.approx(
        np.exp(-0.5), abs=0.035
    )
    assert rg.simulate(model, 1e-9, 3, seed=1, **anywhere).empty


@pytest.mark.parametrize(
    ("omori", "days", "reason"),
    [
        (rg.Omori.normalized(1.5, 1, 0.01, 2), 50.0, "supercritical"),
        (rg.Omori.normalized(0.5, 30, 0.01, 2), 50.0, "set m_max"),
        (MODEL.triggering, 1e12, "fewer catalogs or days"),
    ],
)
def test_a_runaway_stops_and_says_why(omori, days, reason):
    with pytest.raises(rg.EventLimitError, match=f"limit of 50,000 events.*{reason}"):
        rg.simulate(variant(triggering=omori), days, seed=1, max_events=50_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 0}, "days must be greater"),
        ({"n": 0}, "n must be a whole"),
        ({"seed": -1}, "seed must be a whole"),
        ({"region": (0, 1, 0, 1)}, "Region.box"),
        ({"region": rg.Region.box(3, 4, 0, 1)}, "no mass"),
        ({"model": variant(magnitudes=None)}, "magnitude law"),
        ({"model": variant(background=rg.Uniform())}, "bounded region"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.simulate(**{"model": MODEL, "days": 1.0} | options)
