"""The CPU kernels' own elementary functions, and the instructions that they become."""

import platform
import re

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import retas_gpu as rg
from retas_gpu.backends.cpu import gamma_kernels, lane_math, pair_kernels, sweep_kernels
from retas_gpu.backends.cpu.lanes import lane_count, load, store, zeros_like
from tests.support.samples import MODEL, simulated, variant

_RNG = np.random.default_rng(0)
_SIGNED = _RNG.choice([-1, 1], 4096)


def on_lanes(function, values):
    @numba.njit
    def apply(values, out):
        zero = zeros_like(values[0])
        for j in range(0, len(values), lane_count(zero)):
            store(out, j, function(load(values, j, zero)))

    out = np.empty_like(values)
    apply(values, out)
    return out


@pytest.mark.parametrize(
    ("name", "exact", "values", "relative", "absolute"),
    [
        ("exp", np.exp, np.r_[_RNG.uniform(-700, 700, 4092), 0, -np.inf, -800, np.nan], 2e-15, 0),
        ("exp", np.exp, _RNG.uniform(-80, 80, 4096).astype(np.float32), 3e-7, 0),
        ("log", np.log, np.exp(_SIGNED * 10 ** _RNG.uniform(-9, 2.8, 4096)), 2e-15, 0),
        ("log", np.log, np.exp(_RNG.uniform(-80, 80, 4096)).astype(np.float32), 3e-7, 0),
        ("expm1", np.expm1, _SIGNED * 10 ** _RNG.uniform(-110, 2, 4096), 4e-15, 0),
        ("log1p", np.log1p, 10 ** _RNG.uniform(-30, 9, 4096), 2e-15, 0),
        ("normal_cumulative", special.ndtr, _RNG.uniform(-30, 9, 4096), 1e-11, 0),
        ("sin_turn", lambda u: np.sin(2 * np.pi * u), _RNG.random(4096), 0, 2e-15),
        ("cos_turn", lambda u: np.cos(2 * np.pi * u), _RNG.random(4096), 0, 2e-15),
    ],
)
def test_elementary_functions(name, exact, values, relative, absolute):
    found = on_lanes(getattr(lane_math, name), values)
    assert_allclose(found, exact(values.astype(float)), rtol=relative, atol=absolute)


@pytest.mark.parametrize(
    "kernel",
    [pair_kernels.sums, sweep_kernels.forward, gamma_kernels.forward],
    ids=["pairs", "forward_backward", "gamma"],
)
@pytest.mark.slow
def test_hot_loops_are_packed_instructions_without_library_calls(kernel):
    for model in (MODEL, variant(renewal=rg.Weibull(0.7, 1.0))):
        rg.loglik_and_gradient(model, simulated(), backend="numba")
    # Cached code cannot be inspected.
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
    fresh.compile(kernel.signatures[0])
    assembly = fresh.inspect_asm(fresh.signatures[0])
    packed = (
        r"\bv?(?:fmadd\d*|mul)p[sd]\b"
        if platform.machine() == "x86_64"
        else r"\bfm(?:la|ul)\b.*\.[24][sd]"
    )
    assert len(re.findall(packed, assembly)) > 30
    assert not re.search(r"[$\s]_?(exp|log|pow)f?\b", assembly)
