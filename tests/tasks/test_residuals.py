import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import retas_gpu as rg
from retas_gpu.likelihood import plan
from retas_gpu.tasks.residuals import strips
from retas_gpu.tasks.residuals.residuals import kolmogorov_smirnov
from tests.support import samples
from tests.support.plain import Plain
from tests.support.samples import (
    BOX,
    CASES,
    CONCAVE,
    LAWS,
    MODEL,
    POWER_LAW,
    from_case,
    simulated,
    variant,
)

MODELS = [
    (MODEL, BOX),
    (variant(renewal=LAWS[2], background=rg.Uniform()), BOX),
    (variant(renewal=LAWS[1]), CONCAVE),
    (variant(renewal=LAWS[0], spatial=POWER_LAW), None),
    (variant(spatial=rg.PowerLaw(0.02, 1.3, 1.0), background=rg.Uniform()), CONCAVE),
    (variant(spatial=None, triggering=rg.Omori(0.03, 1, 0.01, 0.9)), None),
]


@pytest.mark.parametrize(
    "case", [c for c in CASES if "U" in c["expected"]], ids=lambda c: c["name"]
)
def test_reference_cases(case, anywhere):
    found = rg.residuals(*from_case(case), **anywhere)
    for name in "UVW":
        assert_allclose(getattr(found, name), case["expected"][name], rtol=0, atol=1e-8)


def test_tests_match_statsmodels_and_scipy():
    found = rg.residuals(MODEL, simulated(), lags=7)
    assert_array_equal(
        found.series["combined"][:4], [found.U[0], found.V[0], found.W[0], found.U[1]]
    )
    for name, values in found.series.items():
        box = acorr_ljungbox(values, lags=[7])["lb_pvalue"].iloc[0]
        assert tuple(found.tests.loc[name]) == pytest.approx(
            (stats.kstest(values, "uniform").pvalue, box), rel=1e-9
        )


@pytest.mark.parametrize(("model", "region"), MODELS)
@pytest.mark.slow
def test_the_true_model_passes(model, region):
    found = rg.residuals(model, simulated(model, 3000, region, start=100))
    assert list(found.tests.index) == (["U", "V", "W", "combined"] if model.spatial else ["U"])
    assert found.tests.min().min() > 1e-3


@pytest.mark.parametrize(
    ("wrong", "series"),
    [({"scale": 0.5}, "U"), ({"sigma_x": 1.0}, "V"), ({"sigma_y": 1.0}, "W")],
)
@pytest.mark.parametrize("region", [BOX, CONCAVE], ids=["exact", "randomised"])
def test_a_wrong_model_fails(wrong, series, region):
    narrow = variant(background=rg.KernelDensity([0.0], [-0.3], 0.1))
    assert (
        rg.residuals(narrow.updated(wrong), simulated(narrow, 1000, region)).tests.loc[series, "ks"]
        < 1e-6
    )


@pytest.mark.parametrize("background", [MODEL.background, rg.Uniform()])
def test_randomised_ranks_approach_the_closed_form(background, anywhere, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_DRAWS", 3000)
    model = variant(background=background, spatial=rg.Gaussian(0.2, 0.3))
    events = rg.simulate(
        model, 50.0, region=rg.Region.box(-1, 1, -1.2, 1.2), seed=1, backend="numba"
    )
    as_box, as_polygon = (
        rg.residuals(
            model, samples.as_catalog(events, model, 50.0, region=region, buffer=np.inf), **anywhere
        )
        for region in (BOX, rg.Region.polygon(BOX.vertices))
    )
    assert (as_box.method, as_polygon.method[:22]) == ("exact", "V and W are randomised")
    assert_allclose(as_polygon.series["combined"], as_box.series["combined"], atol=0.05)


def test_randomised_ranks_follow_the_seed():
    catalog = simulated(region=CONCAVE)
    first, again, other = (rg.residuals(MODEL, catalog, seed=seed).V for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize(("model", "region"), MODELS)
def test_scores_against_the_plain_intensity(model, region, anywhere):
    catalog = simulated(model, 40, region, start=15)
    plain = Plain(model, catalog)
    rows, states = plain.recursion(catalog.end)[1], np.r_[0, plain.t]
    temporal, spatial = [], []
    for i in np.flatnonzero(catalog.scored):
        weights = rows[i] / np.maximum(plain.law.sf(states[i] - states[: i + 1]), 1e-300)
        ages = plain.t[i] - states[: i + 1]
        quiet = weights @ plain.law.sf(ages)
        hazard = weights @ plain.law.pdf(ages) / quiet
        rate = hazard + plain.rates[i] @ plain.masses
        temporal.append(
            np.log(rate * quiet) - plain.compensator(plain.t[i]) + plain.compensator(states[i])
        )
        spatial.append(np.log((hazard * plain.nu[i] + plain.phi[i]) / rate))
    found = rg.score(model, catalog, **anywhere)
    assert found.temporal == pytest.approx(np.mean(temporal), abs=1e-8)
    assert found.spatial == (pytest.approx(np.mean(spatial), abs=1e-8) if model.spatial else None)


def test_kernels_drawn_through_strips_follow_their_density_on_the_meridian():
    rng = np.random.default_rng(0)
    centres, widths, weights = rng.normal(0, 3, 60), np.exp(rng.random(60)), rng.random(60)
    meridians, draws = np.array([-4.0, 0.3, 0.31, 7.0]), 200_000
    strip = strips.strip_width(widths, meridians)
    mass, chosen, kept = strips.draw_kernels(rng, centres, widths, weights, meridians, draws, strip)
    for x, bound, row, keep in zip(meridians, mass, chosen, kept, strict=True):
        expected = draws * weights * stats.norm.pdf(x, centres, widths) / bound
        assert keep.mean() > 0.7
        assert (
            np.abs(np.bincount(row[keep], minlength=60) - expected) < 4.5 * np.sqrt(expected + 1)
        ).all()


@pytest.mark.parametrize("power", [1.0, 1.008, 1.03])
def test_the_limiting_kolmogorov_law_serves_for_many_values(power):
    values = np.random.default_rng(0).random(61_000) ** power
    exact = stats.kstest(values, "uniform", method="exact").pvalue
    assert kolmogorov_smirnov(values) == pytest.approx(exact, rel=5e-3)
