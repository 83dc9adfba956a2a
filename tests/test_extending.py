"""The examples of docs/extending.md, run as a user's own scripts."""

import re
import runpy

import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from tests.support.samples import ROOT

TEXT = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
EXAMPLES = {
    re.search(r"class (\w+)", code)[1]: code
    for code in re.findall(r"```python\n(.*?)```", TEXT, re.DOTALL)
}


@pytest.fixture(scope="module", params=EXAMPLES)
def example(request, tmp_path_factory):
    code, script = EXAMPLES[request.param], tmp_path_factory.mktemp("user") / "example.py"
    assert len(code.splitlines()) <= 30
    assert "retas_gpu." not in code, "it uses the public names alone"
    script.write_text(code, encoding="utf-8")
    names = runpy.run_path(str(script))
    return names["truth"], names["catalog"], names["fit"]


@pytest.mark.slow
def test_it_recovers_its_truth(example):
    truth, catalog, fit = example
    assert (fit.converged, fit.covariance_ok, fit.on_bound) == (True, True, ())
    assert "not compiled" not in str(fit.plan)
    for name, value in (truth.params | truth.magnitudes.params).items():
        assert abs(fit.params[name] - value) < 3.5 * fit.stderr[name] < 3 * abs(value), name
    assert rg.residuals(fit.model, catalog).tests.min().min() > 1e-3


@pytest.mark.slow
def test_numpy_the_compiled_kernels_and_the_device_agree(example, gpu):
    _, catalog, fit = example
    model, short = fit.model, catalog.until(150.0)
    for task in (
        lambda on: list(rg.loglik_and_gradient(model, short, backend=on)[1].values()),
        lambda on: rg.loglik(model, catalog, backend=on),
        lambda on: rg.residuals(model, short, backend=on).U,
        lambda on: rg.score(model, short, backend=on).events,
        lambda on: rg.decluster(model, short, seed=1, backend=on)[["p_main", "parent", "p_parent"]],
        lambda on: rg.simulate(model, 50.0, 3, seed=1, backend=on).to_numpy(float),
        lambda on: rg.forecast(fit, short, 5.0, 10, seed=1, backend=on).events,
    ):
        plain = task("numpy")
        assert_allclose(task("numba"), plain, rtol=1e-7, atol=1e-6)
        assert_allclose(task("cupy"), plain, rtol=1e-7, atol=1e-6)


@pytest.mark.slow
def test_the_device_gives_the_same_fit(example, gpu):
    truth, catalog, fit = example
    found = rg.fit(catalog, model=truth, backend="cupy")
    for name in fit.cov.index:
        assert abs(found.params[name] - fit.params[name]) < 0.02 * fit.stderr[name], name
        assert found.stderr[name] == pytest.approx(fit.stderr[name], rel=0.01), name
    assert rg.residuals(found.model, catalog, backend="cupy").tests.min().min() > 1e-3
