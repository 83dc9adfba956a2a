"""A job imports only what it needs."""

import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.tasks.simulation import continuations
from tests.support.samples import DATA, FORECASTING, simulated

WATCHED = """
import atexit, sys
from retas_gpu.__main__ import main
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""


def imported_by(*arguments):
    command = [sys.executable, "-c", WATCHED, *arguments]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    return set(run.stderr.split())


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_needs_no_numpy(option):
    assert imported_by(option) & {"typer", "numpy"} == {"typer"}


@pytest.mark.slow
@pytest.mark.parametrize("command", [["check"], ["forecast", "--n", "100"]], ids=str)
def test_a_small_job_needs_no_kernel(command):
    found = imported_by(*command, DATA / "version_2.retas")
    assert found & {"numpy", "numba", "matplotlib"} == {"numpy"}


@pytest.mark.parametrize("few", [10, 450, 50_000])
def test_a_forecast_takes_the_kernels_once_it_proves_large(few, monkeypatch):
    monkeypatch.setattr(continuations, "_FEW_EVENTS", few)
    arguments = FORECASTING, simulated(FORECASTING), 3.0, 80, 1
    chosen, fused = rg.forecast(*arguments), rg.forecast(*arguments, backend="numba")
    assert chosen.backend == ("numpy" if few > 1000 else "numba")
    assert_allclose(chosen.events, fused.events, atol=1e-7)


def test_a_mistyped_command_is_named(retas):
    code, _, err = retas("forcast")
    assert code == 2
    assert "forcast" in err
