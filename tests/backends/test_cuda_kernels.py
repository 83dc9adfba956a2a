"""The .cu files: compiled by NVRTC, and run on the host."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from retas_gpu.backends.cuda import card, chain
from tests.conftest import require_tool
from tests.support import kernel_tour
from tests.support.host_build import kernel_names
from tests.support.samples import ROOT


@pytest.fixture
def nvrtc():
    try:
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
    except (ImportError, RuntimeError) as error:
        require_tool(False, f"NVRTC is not installed: {error}")
    return nvrtc


@pytest.mark.parametrize("architecture", [75, 80, 89, 90])
@pytest.mark.parametrize("file", card.FILES)
def test_nvrtc_compiles_every_kernel_without_spills(nvrtc, file, architecture):
    source = card.source_of(file)
    program = nvrtc.createProgram(source, f"{file}.cu", [], [])
    options = [*card.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    # A cached compilation would log nothing.
    nvrtc.compileProgram(program, options + ["--no-cache"] * (nvrtc.getVersion() >= (12, 9)))
    log = nvrtc.getProgramLog(program)
    assert set(re.findall(r"Compiling entry function '(\w+)'", log)) == set(kernel_names(source))
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}


def test_every_kernel_file_is_listed():
    shipped = {path.stem for path in (ROOT / "retas_gpu/backends/cuda/kernels").glob("*.cu")}
    assert shipped == {"common", *card.FILES}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 63, 64, 65, 255, 256, 257])
@pytest.mark.parametrize("file", kernel_tour.TOURS)
def test_kernels_match_plain_numpy_around_tile_edges(stand_in, monkeypatch, file, size, reverse):
    stand_in.reverse = reverse
    monkeypatch.setattr(chain.CudaChain, "EVENTS_PER_STRETCH", 32)
    kernel_tour.TOURS[file](size)
    assert set(stand_in.launched) & set(kernel_names(card.source_of(file)))


def run_sanitized(mode, *arguments):
    require_tool(shutil.which("g++"), "the sanitizers need g++")
    name = {"address": "libasan.so", "thread": "libtsan.so"}[mode]
    library = subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
    require_tool(os.path.isabs(library), f"{name} is not installed")
    environment = os.environ | {
        "LD_PRELOAD": library,
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "tests.support.kernel_tour", mode, *arguments]
    # Older sanitizers cannot start under the wide address randomisation of newer kernels.
    if (
        shutil.which("setarch")
        and not subprocess.run(["setarch", "-R", "true"], check=False).returncode
    ):
        command = ["setarch", "-R", *command]
    return subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=400, check=False
    )


@pytest.mark.parametrize("mode", ["address", "thread"])
def test_kernels_are_clean_under_sanitizers(mode):
    result = run_sanitized(mode, "all")
    assert result.returncode == 0, result.stderr[-3000:]


BARRIERS = [
    (file, number)
    for file in card.FILES
    for number in range(len(kernel_tour.BARRIER.findall(card.source_of(file))))
]


@pytest.mark.parametrize(("file", "barrier"), BARRIERS)
def test_removing_any_barrier_fails_the_thread_sanitizer(file, barrier):
    result = run_sanitized("thread", file, str(barrier))
    assert result.returncode != 0
    assert "ThreadSanitizer: data race" in result.stderr, result.stderr[-3000:]
