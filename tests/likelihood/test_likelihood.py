import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import retas_gpu as rg
from tests.support import samples
from tests.support.plain import Plain
from tests.support.samples import (
    CASES,
    CONCAVE,
    LAWS,
    MODEL,
    POWER_LAW,
    from_case,
    scaled_gradient,
    simulated,
    variant,
)

each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])


@each_case
def test_the_plain_implementation_matches_the_reference(case):
    assert Plain(*from_case(case)).loglik() == pytest.approx(case["expected"]["loglik"], abs=1e-9)


@each_case
def test_reference_cases(case, anywhere):
    model, catalog = from_case(case)
    expected = pytest.approx(case["expected"]["loglik"], abs=1e-9 * len(catalog))
    assert rg.loglik(model, catalog, **anywhere) == expected
    found = scaled_gradient(model, catalog, **anywhere)
    assert found[0] == expected
    assert_allclose(found, scaled_gradient(model, catalog, backend="numpy"), atol=1e-7)


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_equals_the_sum_over_all_labelings(law):
    model, catalog = variant(renewal=law, spatial=rg.Gaussian(0.3, 0.4)), samples.scattered(9)
    plain = Plain(model, catalog)
    labels, weights = plain.labelings()
    expected = np.log(weights.sum()) - plain.compensator(catalog.end)
    assert rg.loglik(model, catalog) == pytest.approx(expected, abs=1e-10)
    assert_allclose(
        rg.decluster(model, catalog)["p_main"], weights @ labels / weights.sum(), atol=1e-10
    )


def with_history_and_buffer(model):
    events = rg.simulate(variant(spatial=model.spatial), 50.0, seed=4, backend="numpy")
    events.loc[0, "t"] = 0.0
    region = {"region": CONCAVE, "buffer": 0.3} if model.spatial else {}
    return samples.as_catalog(events, model, 50.0, start=12.0, **region)


HARD_MODELS = [
    variant(renewal=LAWS[1], spatial=POWER_LAW),
    variant(renewal=LAWS[2], background=rg.Uniform()),
    variant(renewal=LAWS[3], spatial=None),
    variant(renewal=LAWS[4], triggering=rg.Omori(0.03, 0.8, 0.02, 1.0)),
    variant(renewal=LAWS[0], spatial=POWER_LAW, triggering=rg.Omori(0.03, 0.8, 0.02, 0.7)),
    variant(triggering=rg.Omori(0.03, 0.8, 0.02, 1 + 3e-6)),
]


@pytest.mark.parametrize("model", HARD_MODELS)
@pytest.mark.slow
def test_polygon_buffer_history_and_origin_event(model, anywhere):
    catalog = with_history_and_buffer(model)
    assert model.spatial is None or not catalog.inside.all()
    found = scaled_gradient(model, catalog, **anywhere)
    assert found[0] == pytest.approx(Plain(model, catalog).loglik(), abs=1e-7)
    assert_allclose(found, scaled_gradient(model, catalog, backend="numpy"), atol=1e-7)


@pytest.mark.parametrize("model", [MODEL, *HARD_MODELS])
def test_gradient_matches_finite_differences(model):
    catalog = simulated() if model is MODEL else with_history_and_buffer(model)
    differences = []
    for name, value in model.params.items():
        above, below = (model.updated({name: value * (1 + h)}) for h in (1e-6, -1e-6))
        differences.append(
            (
                rg.loglik(above, catalog, backend="numpy")
                - rg.loglik(below, catalog, backend="numpy")
            )
            / 2e-6
        )
    assert_allclose(scaled_gradient(model, catalog, backend="numpy")[1:], differences, atol=2e-6)


@pytest.mark.parametrize("law", [rg.Weibull, rg.Gamma])
def test_shape_one_is_plain_etas(law, anywhere):
    catalog, etas = simulated(), variant(renewal=rg.Exponential(1.3))
    plain = Plain(etas, catalog)
    expected = (
        np.log(plain.nu / 1.3 + plain.phi).sum()
        - catalog.end / 1.3
        - plain.compensator(catalog.end)
    )
    for model in (etas, variant(renewal=law(1.0, 1.3))):
        assert rg.loglik(model, catalog, **anywhere) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("law", "expected"),
    [(rg.Weibull(0.7, 90), -2246.056408301620), (rg.Gamma(0.6, 180), -2243.307775203062)],
)
def test_rhawkes_values(shared, law, expected, anywhere):
    events = pd.read_csv(shared / "catalogs/tohoku_1885_1980.csv")
    catalog = rg.Catalog.from_arrays(events["t"], None, None, events["m"], end=35064, mc=6)
    model = rg.Model(law, rg.Omori.normalized(A=0.4, delta=0, c=0.05, p=1.2))
    assert rg.loglik(model, catalog, **anywhere) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("shape", [0.2, 5.0, 40.0])
def test_gamma_survival_where_it_underflows(shape):
    x = np.array([30.0, 60.0, 200.0, 5000.0, 1e7])
    tails = [
        integrate.quad(lambda s, z=z: np.exp((shape - 1) * np.log1p(s / z) - s), 0, 300)[0]
        for z in x
    ]
    expected = (shape - 1) * np.log(x) - special.gammaln(shape) + np.log(tails)
    assert_allclose(rg.Gamma(shape, 1.0).log_survival(x) + x, expected, atol=1e-8)


def test_a_catalog_with_no_scored_event_has_the_chance_of_silence(anywhere):
    catalog = rg.Catalog.from_arrays([0.0], [0.0], [0.0], [6.5], end=2.0, mc=6)
    assert rg.loglik(MODEL, catalog, **anywhere) == pytest.approx(Plain(MODEL, catalog).loglik())


def test_without_aftershocks_it_is_a_renewal_process():
    model, catalog = variant(triggering=rg.Omori(0, 1, 0.01, 1.2)), samples.scattered(30)
    assert rg.loglik(model, catalog) == pytest.approx(Plain(model, catalog).loglik(), abs=1e-9)


def test_an_intensity_that_underflows_is_reported():
    model = variant(spatial=rg.Gaussian(1e-4, 1e-4), background=rg.KernelDensity([0], [0], 1e-3))
    with pytest.warns(rg.RetasWarning, match="underflows"):
        rg.loglik(model, simulated())


def test_kept_set_up_changes_no_result_and_dies_with_the_catalog():
    catalog, other = simulated(), variant(spatial=POWER_LAW, background=rg.Uniform())
    first = rg.loglik(MODEL, catalog)
    assert rg.loglik(other, catalog) == rg.loglik(other, simulated())
    assert rg.loglik(MODEL, catalog) == first
    alive = weakref.ref(catalog)
    del catalog
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rg.Weibull(-1, 1), "shape must be greater than 0"),
        (lambda: rg.Gamma(1, float("nan")), "scale must be a finite"),
        (lambda: rg.Omori(-0.1, 1, 0.01, 1), "K must be greater than 0"),
        (lambda: rg.Omori(0.1, 1, 0.01, 0), "p must be greater than 0"),
        (lambda: rg.Omori.normalized(0.5, 1, 0.01, 0.9), "only for p > 1"),
        (lambda: rg.Gaussian(1e-200, 1), "sigma_x must be from"),
        (lambda: rg.loglik(MODEL.updated({"delta": 900}), simulated()), "overflow"),
        (lambda: rg.PowerLaw(1, 1, 0), "q must be greater than 1"),
        (lambda: rg.GutenbergRichter(1, 5, m_max=4), "m_max must be greater than 5"),
        (lambda: rg.KernelDensity([0], [0, 1], 1), "same length"),
        (lambda: rg.KernelDensity([0], [0], 0), "positive bandwidth"),
        (lambda: variant(renewal="gamma"), "renewal must be"),
        (lambda: rg.loglik(MODEL, simulated(), backend="torch"), "backend must be one of"),
        (lambda: rg.loglik(variant(magnitudes=rg.GutenbergRichter(1, 5)), simulated()), "mc = 5"),
        (lambda: rg.loglik(variant(background=rg.Uniform()), simulated(region=None)), "bounded"),
        (lambda: rg.loglik(MODEL, simulated(variant(spatial=None))), "no locations"),
        (
            lambda: rg.loglik(variant(background=rg.KernelDensity([99], [0], 1)), simulated()),
            "no mass",
        ),
    ],
)
def test_invalid_models_are_explained(build, message):
    with pytest.raises(rg.InputError, match=message):
        build()
