"""Generated kernels and sampled sums, against the plain formulas."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.contracts import Points
from retas_gpu.backends.cpu import formula_kernels
from retas_gpu.backends.cuda.formula_kernels import source_of
from retas_gpu.backends.fused import tracing
from retas_gpu.backends.fused.compiled_sums import CompiledSums
from retas_gpu.backends.portable.cubature import Cubature
from retas_gpu.backends.thresholds import Thresholds
from retas_gpu.model.formula import Formula, Piece
from retas_gpu.model.parent import Parent
from tests.backends.test_cuda_kernels import FLOAT64
from tests.support import nvrtc, samples
from tests.support.own_parts import Drifting, Needle, Northern, Remote, as_own
from tests.support.samples import scaled_gradient, simulated, variant

ONE = [
    *("abs", "acos", "asin", "asinh", "atan", "atanh", "ceil", "cos", "cosh", "exp", "expm1"),
    *("floor", "log1p", "negative", "round", "sign", "sin", "sinh", "square", "tan", "tanh"),
    "trunc",
]
TWO = ["atan2", "copysign", "hypot", "logaddexp", "maximum", "minimum", "remainder"]
# Of an x between -1 and 1, and a y above 0.
FUNCTIONS = {
    **{name: lambda xp, x, y, name=name: getattr(xp, name)(x) for name in ONE},
    **{name: lambda xp, x, y, name=name: getattr(xp, name)(x, y - 1.01) for name in TWO},
    **{
        n: lambda xp, x, y, n=n: getattr(xp, n)(y + x * x) for n in ("log", "log2", "log10", "sqrt")
    },
    "acosh": lambda xp, x, y: xp.acosh(2 + x + y),
    "steep atan": lambda xp, x, y: xp.atan(30 * x),
    "many turns": lambda xp, x, y: xp.sin(200 * x) / 50,
    "powers": lambda xp, x, y: x**3 + y**x / 9 + 2**x + (1 + y) ** -2 + (2 + x) ** 0.5,
    "masks": lambda xp, x, y: xp.where((x > 0) & ~(y >= 1) | (x < -0.5), x, -x) + (y > 2) * x,
    "clip": lambda xp, x, y: xp.clip(x, -0.3, 0.4),
    "a branch that is NaN": lambda xp, x, y: xp.where(x > 0, xp.sqrt(x), 0.0),
    "nothing": lambda xp, x, y: xp.where(x > 0, x, -math.inf),
    "NumPy itself": lambda xp, x, y: np.exp(np.arctan(x)),
}


@dataclass(frozen=True)
class Probe(rg.Term):
    a: float
    function: object = None
    PARAMETERS = (rg.Parameter("a", 0.01, 1.0),)

    def log_rate(self, xp, lag, m):
        return self.function(xp, self.a * xp.cos(3 * lag + m), lag / 7)


def pairs_of(engine, part, size=70):
    rng = np.random.default_rng(0)
    points = Points.in_time(np.cumsum(rng.exponential(0.3, size)))
    formula = Formula((Piece(part, "log_rate", ("lag", "m")),))
    return engine.formula_pairs(points, points), formula, Parent({"m": rng.random(size)})


def summed(backend, part, mixed=False):
    with use_backend(backend, None) as engine:
        pairs, *work = pairs_of(engine, part)
        obstacle = pairs.prepared(*work, True, mixed).obstacle
        return engine.space.download(pairs.sums(*work, True, mixed)), obstacle


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in ONE)) for n in FUNCTIONS]
)
@pytest.mark.filterwarnings("error")
def test_every_function_is_compiled_with_its_derivative(name):
    part = Probe(0.9, FUNCTIONS[name])
    (found, obstacle), right = summed("numba", part), summed("numpy", part)[0]
    assert obstacle == ""
    assert_allclose(found[0], right[0], rtol=1e-11)
    assert_allclose(found[1], right[1], atol=1e-5 * right[0].max())
    assert_allclose(summed("numba", part, mixed=True)[0][0], right[0], rtol=1e-3)


def everything(xp, x, y):
    names = "tanh", "atan2", "floor", "log10", "powers", "masks", "log1p", "sin", "abs"
    return sum(FUNCTIONS[name](xp, x, y) for name in names) / 5


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_generated_cuda_gives_the_plain_values(gpu):
    part = Probe(0.9, everything)
    right = summed("numpy", part)[0]
    assert_allclose(summed("cupy", part)[0], right, rtol=1e-6, atol=1e-6)
    assert_allclose(summed("cupy", part, mixed=True)[0], right, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [60, 70, 75, 80, 89, 90, 100, 120])
def test_nvrtc_compiles_them_with_no_float64_in_a_mixed_pair_loop(architecture, tmp_path):
    term = variant(spatial=Drifting(0.05, 0.01), factors=[Northern(0.3)]).terms[0]
    with use_backend("numba", None) as engine:
        pairs, formula, parent = pairs_of(engine, Probe(0.9, everything))
        own = term.columns.typical(parent.m)
        jobs = (formula, parent), (term.formula, own)
        mixed = [pairs.prepared(*job, True, True)._program for job in jobs]
        whole = pairs.prepared(term.formula, own, True, False)._program
        cells = Cubature(engine, term, own, True)._cells._program
    parents = whole._replace(apart=True, outputs=whole.outputs[:1])
    for program in (*mixed, whole, cells, parents):
        log = nvrtc.compiled(source_of(program), architecture)[0]
        assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
    for program in (*mixed, whole) if architecture >= 75 else ():
        loops = nvrtc.pair_loops(source_of(program), architecture, tmp_path)["formula"]
        assert loops
        assert any(FLOAT64.match(line) for loop in loops for line in loop) != program.mixed


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda xp, x, y: x if (y > 0).all() else -x, "uses an array's all"),
        (lambda xp, x, y: x if xp.all(y > 0) else -x, "calls all"),
        (lambda xp, x, y: special.erf(x), "calls erf"),
        (lambda xp, x, y: np.interp(x, [-1, 0, 1], [0, 1, 0]), "calls interp"),
        (lambda xp, x, y: np.asarray(x) / 2, "outside the array API"),
    ],
)
def test_what_cannot_be_traced_runs_plainly_and_says_why(function, reason):
    found, obstacle = summed("numba", Probe(0.9, function))
    assert obstacle.startswith("Probe.log_rate")
    assert reason in obstacle
    assert_allclose(found, summed("numpy", Probe(0.9, function))[0], rtol=1e-12)


def test_the_plan_says_what_is_compiled():
    @dataclass(frozen=True)
    class Special(Remote):
        def log_rate(self, xp, lag, m):
            return math.log(self.N) + special.log_ndtr(-lag / self.life)

    model = variant(triggering=[as_own(samples.MODEL).triggering, Special(0.01, 1.0, 0.0)])
    held = {name: value for name, value in model.params.items() if name != "K"}
    fit = rg.fit(simulated(), model=model, fixed=held, backend="numba")
    assert re.search(
        r", compiled; .*not compiled, as Special.log_rate calls log_ndtr", str(fit.plan)
    )


def test_a_wrong_kernel_is_not_trusted(monkeypatch):
    monkeypatch.setattr(CompiledSums, "_verdicts", {})
    monkeypatch.setitem(tracing._FUNCTIONS, "cosh", lambda x: 1 + x * x / 2)
    part = Probe(0.9, FUNCTIONS["cosh"])
    with pytest.warns(rg.RetasWarning, match="does not give the plain one's values"):
        found = summed("numba", part)[0]
    assert_allclose(found, summed("numpy", part)[0], rtol=1e-12)


def test_kernels_are_cached_for_any_values_and_a_damaged_one_is_made_again(tmp_path, monkeypatch):
    written, write = [], formula_kernels._write
    monkeypatch.setattr(formula_kernels, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(formula_kernels, "_write", lambda *a: (written.append(1), write(*a)))

    def afresh(a):
        formula_kernels._kernel.cache_clear()
        return summed("numba", Probe(a, FUNCTIONS["exp"]))[0]

    first = afresh(0.9)
    afresh(0.5)
    (file,) = tmp_path.iterdir()
    assert len(written) == 1
    file.write_bytes(file.read_bytes()[:-9])
    assert_allclose(afresh(0.9), first, rtol=1e-15)
    assert len(written) == 2


def sampling():
    with use_backend("numba", None) as engine:
        return replace(engine, thresholds=Thresholds(small=0, large=500, sampled_search=500))


SAMPLED = {
    "needle": variant(spatial=Needle(0.005, 6.0, 0.6)),
    "own power law, ruptures": as_own(replace(samples.FORECASTING, incompleteness=None)),
    "two terms": variant(triggering=[samples.MODEL.triggering, Remote(0.2, 5.0, 0.1)]),
    "time only": as_own(variant(spatial=None)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
def test_sampled_sums_are_within_their_tolerance(name):
    model = replace(SAMPLED[name], renewal=rg.Gamma(0.6, 1.6))
    catalog = simulated(model, 5000.0)
    exact = scaled_gradient(model, catalog, tolerance=0, backend="numba")
    found = scaled_gradient(model, catalog, tolerance=1e-4, backend=sampling())
    assert 0 < abs(found[0] - exact[0]) < 1e-4 * len(catalog)
    assert_allclose(found[1:], exact[1:], atol=0.05 * math.sqrt(len(catalog)))


@pytest.mark.slow
def test_a_fit_through_samples_is_the_exact_one():
    model = as_own(variant(spatial=samples.POWER_LAW), ["spatial"])
    catalog = simulated(model, 4000.0)
    exact = rg.fit(catalog, model=model, tolerance=0, shape_check=False)
    fit = rg.fit(catalog, model=model, shape_check=False, backend=sampling())
    assert "search: from samples" in str(fit.plan)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-6 * len(catalog) + 0.01)
    for name in exact.cov.index:
        assert abs(fit.params[name] - exact.params[name]) < 0.05 * exact.stderr[name], name
        assert fit.stderr[name] == pytest.approx(exact.stderr[name], rel=0.03), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["needle", "own power law, ruptures", "two terms"])
def test_tasks_through_samples_are_right(name):
    model = replace(SAMPLED[name], renewal=rg.Gamma(0.6, 1.6))
    model = replace(model, ruptures=model.ruptures and replace(model.ruptures, k=None))
    catalog = simulated(model, 5000.0)
    assert rg.residuals(model, catalog, backend=sampling()).tests["ks"].min() > 1e-3
    found = rg.decluster(model, catalog, seed=1, backend=sampling())
    exact = rg.decluster(model, catalog, seed=1, tolerance=0, backend="numba")
    assert_allclose(found["p_main"], exact["p_main"], atol=5e-3)
    likely = exact["p_parent"] > 0.05
    assert (found["parent"] == exact["parent"])[likely].mean() > 0.999
    assert_allclose(found["p_parent"][likely], exact["p_parent"][likely], atol=0.02)
