"""Skipped pairs and states, and stretches, against computing everything in one piece."""

from dataclasses import replace
from functools import cache

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.cpu.gamma_recursion import GammaForwardBackward
from retas_gpu.backends.fused import stretches
from retas_gpu.likelihood.likelihood import Likelihood
from tests.support.kernel_tour import PLAIN
from tests.support.samples import MODEL, scaled_gradient, simulated, value_and_gradient, variant

LAWS = [
    rg.Gamma(0.2, 5.0),
    rg.Gamma(5.0, 0.2),
    rg.Weibull(0.2, 0.05),
    rg.Weibull(5.0, 1.0),
    rg.BrownianPassageTime(2.0, 1.0),
]


@cache
def hard_catalog(kind):
    rng, base = np.random.default_rng(5), simulated(days=400, region=None)
    t, x, y, m = (np.array(a) for a in (base.t, base.x, base.y, base.m))
    if kind == "quiet gaps":
        t += 3000.0 * (t > 100) + 40.0 * (t > 200)
    elif kind == "isolated events":
        far = rng.choice(len(t), 40, replace=False)
        x[far] = rng.uniform(2, 8, 40)  # where ν falls to 1e-200
    else:
        burst = (
            200 + 0.01 * (rng.pareto(0.4, 5000) % 900),
            *rng.normal(0, 0.04, (2, 5000)),
            6 + rng.exponential(0.3, 5000),
        )
        t, x, y, m = map(np.concatenate, zip((t, x, y, m), burst, strict=True))
    return rg.Catalog.from_arrays(t, x, y, m, end=t.max() + 1, mc=6)


@cache
def in_one_piece(kind, law):
    model, catalog = variant(renewal=law), hard_catalog(kind)
    with use_backend("numba") as engine:
        unskipped = replace(engine, skipping=False) if kind == "burst" else PLAIN
        return scaled_gradient(model, catalog, backend=unskipped)


def assert_close(found, expected, events):
    """1e-9 per event, or float64's own precision where a gap of 1e17 is in the sum."""
    assert abs(found[0] - expected[0]) <= 1e-9 * events + 1e-13 * abs(expected[0])
    assert_allclose(found[1:], expected[1:], rtol=1e-8, atol=1e-8 * events)


@pytest.mark.parametrize("law", LAWS, ids=str)
@pytest.mark.parametrize("kind", ["quiet gaps", "isolated events"])
@pytest.mark.parametrize("anywhere", ["numpy", "numba", "cupy"], indirect=True)
def test_skipping_on_hard_catalogs(kind, law, anywhere):
    model, catalog, expected = variant(renewal=law), hard_catalog(kind), in_one_piece(kind, law)
    assert_close(scaled_gradient(model, catalog, **anywhere), expected, len(catalog))


@pytest.mark.parametrize("law", LAWS, ids=str)
@pytest.mark.slow
def test_skipping_in_a_burst_of_5000(law, fused):
    model, catalog = variant(renewal=law), hard_catalog("burst")
    expected = in_one_piece("burst", law)
    assert_close(scaled_gradient(model, catalog, **fused), expected, len(catalog))


@pytest.mark.slow
def test_the_burst_matches_plain_numpy_and_states_are_really_dropped():
    catalog = hard_catalog("burst")
    expected = scaled_gradient(MODEL, catalog, backend=PLAIN)
    assert_close(scaled_gradient(MODEL, catalog, backend="numba"), expected, len(catalog))
    assert np.diff(rg.latest_main_shock(MODEL, catalog).indptr)[-1] < 200


@pytest.mark.parametrize(
    "law",
    [
        rg.Gamma(0.02, 50.0),
        rg.Gamma(0.6, 1e8),
        rg.Gamma(1.0, 1.0),
        rg.Gamma(1.9, 1e-3),
        rg.Weibull(1.0, 2.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("odds_range", [3.0, 700.0])
def test_the_recursion_of_a_gamma_law_is_the_plain_pass(law, odds_range):
    rng = np.random.default_rng(0)
    t = np.append(0.0, np.cumsum(10 ** rng.uniform(-8, 1, 600)))
    odds = rng.uniform(-1, 1, len(t)) * odds_range
    recursion = GammaForwardBackward(PLAIN.space, t, t[-1] + 1, True)
    assert recursion.serves(law)
    found, expected = (
        way.run(odds, law, True) for way in (recursion, PLAIN.forward_backward(t, t[-1] + 1))
    )
    assert_allclose(found.steps, expected.steps, rtol=1e-12, atol=1e-9)
    assert_allclose(found.p_main, expected.p_main, atol=1e-9)
    assert found.closing == pytest.approx(expected.closing, abs=1e-9)
    assert found.gradient == pytest.approx(expected.gradient, rel=1e-8, abs=1e-7)


def test_the_recursion_leaves_other_laws_and_absurd_gaps_to_the_general_pass():
    t = np.arange(5.0)
    ordinary = GammaForwardBackward(PLAIN.space, t, 5.0, True)
    assert not any(map(ordinary.serves, LAWS[1:]))
    for times, skipping in ((t, False), (t[:1], True), (np.r_[0, 1e-30, t[1:]], True)):
        assert not GammaForwardBackward(PLAIN.space, times, 5.0, skipping).serves(LAWS[0])


@pytest.mark.parametrize("warm_ups", [stretches.WARM_UPS, (8.0, 128.0), (8.0,)])
@pytest.mark.parametrize(
    "law", [MODEL.renewal, rg.Weibull(0.3, 0.2), rg.Weibull(2.0, 1.0)], ids=str
)
def test_seams_are_verified(law, warm_ups, fused, monkeypatch):
    """Warm-ups that are too short must be noticed, and lengthened or given up."""
    model, catalog = variant(renewal=law, background=rg.Uniform()), simulated(days=1100)
    monkeypatch.setattr(stretches, "WARM_UPS", warm_ups)
    monkeypatch.setattr(GammaForwardBackward, "serves", lambda *_: False)
    with use_backend(**fused) as engine:
        whole = Likelihood(replace(engine, skipping=False), catalog)
        monkeypatch.setattr(type(whole.forward_backward(model)), "EVENTS_PER_STRETCH", 200)
        monkeypatch.setattr(type(whole.forward_backward(model)), "WINDOW", 16)
        cut = Likelihood(engine, catalog)
        found, expected = value_and_gradient(cut, model), value_and_gradient(whole, model)
        assert_allclose(*(engine.space.download(e.p_main) for e in (found, expected)), atol=1e-9)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-9 * len(catalog))
    assert found.gradient == pytest.approx(expected.gradient, abs=1e-5)
    if warm_ups == (8.0,):
        assert cut.forward_backward(model).stretches_used == 1
    elif law == MODEL.renewal:
        assert cut.forward_backward(model).stretches_used > 1


def test_results_do_not_depend_on_the_number_of_threads():
    weibull = variant(renewal=rg.Weibull(0.7, 1.0))
    catalog, threads = simulated(days=6000), numba.get_num_threads()
    together = (
        scaled_gradient(weibull, catalog, backend="numba"),
        rg.simulate(MODEL, 200.0, 300, seed=1, backend="numba"),
    )
    numba.set_num_threads(1)
    try:
        assert_array_equal(scaled_gradient(weibull, catalog, backend="numba"), together[0])
        assert rg.simulate(MODEL, 200.0, 300, seed=1, backend="numba").equals(together[1])
    finally:
        numba.set_num_threads(threads)
