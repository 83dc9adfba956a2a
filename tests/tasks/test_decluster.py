import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import retas_gpu as rg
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


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases(case, anywhere):
    assert_allclose(
        rg.decluster(*from_case(case), **anywhere)["p_main"],
        case["expected"]["p_main"],
        rtol=0,
        atol=1e-8,
    )


@pytest.mark.parametrize("kernel", [rg.Gaussian(0.1, 0.1), POWER_LAW, None])
def test_parents_and_sampled_trees(kernel, anywhere):
    model = variant(spatial=kernel)
    events = rg.simulate(variant(), 90.0, seed=2, backend="numba")
    catalog = samples.as_catalog(events, MODEL, 90.0, region=CONCAVE, buffer=0.2, start=20.0)
    table = rg.decluster(model, catalog, seed=1, n=2000, **anywhere)
    terms = Plain(model, catalog).terms[catalog.scored]
    chances = terms / terms.sum(axis=1, keepdims=True) * (1 - table["p_main"].to_numpy())[:, None]
    assert (table["parent"] == terms.argmax(axis=1)).all()
    assert_allclose(table["p_parent"], chances.max(axis=1), atol=1e-9)
    assert_allclose(events["t"][table["parent_id"].astype(int)], catalog.t[table["parent"]])
    trees = table.filter(like="tree_").to_numpy()
    shares = np.array([np.bincount(row + 1, minlength=len(catalog.t) + 1) for row in trees]) / 2000
    assert_allclose(shares, np.c_[table["p_main"], chances], atol=0.05)


@pytest.mark.parametrize("law", [rg.Gamma(0.3, 2.0), rg.Weibull(3.0, 1.0)], ids=str)
def test_sampled_labelings_have_the_right_joint_law(law):
    """Independent coin flips would have the same p_main, and fail this."""
    model = variant(renewal=law, spatial=None, triggering=rg.Omori(0.4, 0.5, 0.5, 1.2))
    catalog = samples.scattered(6, seed=1)
    labels, weights = Plain(model, catalog).labelings()
    table, count = rg.decluster(model, catalog, seed=1, n=20_000), 20_000
    codes = 2 ** np.arange(5, -1, -1) @ (table.filter(like="tree_").to_numpy() == -1)
    expected, observed = weights / weights.sum() * count, np.bincount(codes, minlength=64)
    flips = np.where(labels, table["p_main"], 1 - table["p_main"]).prod(axis=1) * count
    common = expected > 5

    def p_value(counts):
        return stats.chi2.sf(
            np.sum((counts - expected)[common] ** 2 / expected[common]), common.sum()
        )

    assert p_value(observed) > 1e-3
    assert p_value(flips) < 1e-9


@pytest.mark.parametrize(
    "model", [variant(spatial=rg.Gaussian(0.15, 0.2)), variant(renewal=LAWS[2], spatial=POWER_LAW)]
)
@pytest.mark.slow
def test_calibrated_against_the_true_labels(model):
    events = rg.simulate(model, 8000.0, region=BOX, seed=1)
    table = rg.decluster(model, samples.as_catalog(events, model, 8000.0, region=BOX))
    truth = events["parent"].to_numpy()
    for chance, hit in (
        (table["p_main"], truth == -1),
        (table["p_parent"], truth == table["parent"]),
    ):
        for low in np.arange(0, 1, 0.2):
            chosen = chance.between(low, low + 0.2).to_numpy()
            spread = np.sqrt(np.sum((chance * (1 - chance))[chosen]))
            assert abs(hit[chosen].sum() - chance[chosen].sum()) < 4 * spread


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_sparse_p_ij(law, anywhere):
    model = variant(renewal=law)
    catalog = simulated(model, 50)
    found = rg.latest_main_shock(model, catalog, **anywhere)
    assert found.nnz < len(catalog) ** 2 / 2
    for row, expected in zip(
        found.toarray()[1:], Plain(model, catalog).recursion(catalog.end)[1], strict=True
    ):
        assert_allclose(row[: len(expected)], expected, atol=1e-9)
