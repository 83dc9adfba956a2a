import gc
import os
import shutil
from functools import cache
from pathlib import Path

import array_api_strict
import numba
import pytest
from hypothesis import Phase, settings

import retas_gpu as rg
from retas_gpu.backends.cuda import device
from retas_gpu.interface.cli import main
from tests.support.stand_in import StandInGpu

# Compiling kernels makes millions of objects, which the usual threshold would scan again and again.
gc.set_threshold(50_000)
# Shrinking a failure can take thousands of fits.
_PHASES = Phase.explicit, Phase.generate
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, phases=_PHASES)
settings.load_profile("seeded")


def require_tool(present, reason):
    if not present:
        (pytest.fail if os.environ.get("RETAS_REQUIRE_TOOLS") else pytest.skip)(reason)


@cache
def has_real_gpu():
    try:
        device.open_backend(None)
    except rg.BackendError:
        return False
    return True


@pytest.fixture(autouse=True)
def _threads(request):
    """Tests run side by side, so only those of the back ends keep all threads."""
    of_backends = request.path.parent.name == "backends"
    numba.set_num_threads(numba.config.NUMBA_NUM_THREADS if of_backends else 1)


@pytest.fixture
def stand_in(monkeypatch):
    """Makes backend="cupy" run the real launch code and kernels on the host."""
    require_tool(shutil.which("g++"), "running CUDA kernels on the host needs g++")
    has_real_gpu()
    gpu = StandInGpu()
    monkeypatch.setattr(device, "import_cupy", lambda: (gpu.cupy, gpu.xp))
    monkeypatch.setattr(device, "_started_in", [])
    return gpu


@pytest.fixture
def gpu(request):
    """Makes backend="cupy" work: on a real card if there is one, else on the stand-in."""
    if not has_real_gpu():
        request.getfixturevalue("stand_in")


def _backend_options(request):
    if request.param == "strict":
        return {"backend": array_api_strict, "device": array_api_strict.Device("device1")}
    if request.param == "cupy":
        request.getfixturevalue("gpu")
    return {"backend": request.param}


# The quick run has the CUDA code's own tests, and leaves out its turn at all the others.
STRICT, CUPY = (pytest.param(name, marks=pytest.mark.slow) for name in ("strict", "cupy"))


@pytest.fixture(params=["numpy", STRICT, "numba", CUPY])
def anywhere(request):
    return _backend_options(request)


@pytest.fixture(params=["numba", CUPY])
def fused(request):
    return _backend_options(request)


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("RETAS_DATA")
    if not folder or not (Path(folder) / "catalogs").is_dir():
        pytest.skip("RETAS_DATA does not name the folder of public catalogs")
    return Path(folder)


@pytest.fixture
def retas(capsys):
    """Runs the command; returns its exit code, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
