"""The .cu files: compiled by NVRTC, and run on the host."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from retas_gpu.backends.cuda import card, forward_backward, pairs
from retas_gpu.backends.fused.tiling import TILE
from tests.conftest import require_tool
from tests.support import kernel_tour, nvrtc
from tests.support.host_build import kernel_names
from tests.support.samples import ROOT

REGISTERS_PER_BLOCK = 32_768  # on the cards that have fewest
READ_ONLY_LOAD = re.compile(r"LDG\S*\.CONSTANT")
FLOAT64 = re.compile(r"D(ADD|MUL|FMA|SETP|MNMX)|[FI]2[FI]\S*\.F64|MUFU\S*64")


@pytest.mark.parametrize(
    "architecture",
    [60, 75, 89, 120, *(pytest.param(n, marks=pytest.mark.slow) for n in (70, 80, 90, 100))],
)
@pytest.mark.parametrize("file", card.FILES)
@pytest.mark.slow
def test_nvrtc_compiles_every_kernel_without_spills(file, architecture):
    source = card.source_of(file)
    log = nvrtc.compiled(source, architecture)[0]
    assert set(re.findall(r"Compiling entry function '(\w+)'", log)) == set(kernel_names(source))
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
    assert (
        source.count("__global__")
        == source.count("__global__ void __launch_bounds__(TILE, 1)")
        == 1
    )
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) * TILE <= REGISTERS_PER_BLOCK


@pytest.mark.parametrize("architecture", [75, 89, 120])
@pytest.mark.parametrize(
    ("file", "kernel"),
    [("pairs", "sums"), ("lattice", "grouped_sums"), ("lattice", "grouped_products")],
)
@pytest.mark.slow
def test_the_machine_code_of_the_pair_loops(file, kernel, architecture, tmp_path):
    loops = nvrtc.pair_loops(card.source_of(file), architecture, tmp_path)
    assert loops[kernel]
    assert loops[f"{kernel}_mixed"]
    assert all(sum(bool(FLOAT64.match(line)) for line in loop) > 30 for loop in loops[kernel])
    assert not [line for loop in loops[f"{kernel}_mixed"] for line in loop if FLOAT64.match(line)]
    budget = card.INSTRUCTIONS_PER_PAIR * pairs._COST_IN_PAIRS[kernel.removeprefix("grouped_")]
    assert max(map(len, loops[kernel] + loops[f"{kernel}_mixed"])) <= budget


@pytest.mark.slow
def test_without_volatile_the_mixed_loop_would_convert_its_parameters(tmp_path):
    source = card.source_of("pairs").replace("volatile ", "")
    loops = nvrtc.pair_loops(source, 89, tmp_path)["sums_mixed"]
    assert [line for loop in loops for line in loop if FLOAT64.match(line)]


@pytest.mark.parametrize("architecture", [75, 89, 120])
@pytest.mark.slow
def test_blocks_that_wait_for_others_read_nothing_through_the_read_only_cache(
    architecture, tmp_path
):
    """A fence does not refresh that cache. Only the fixed table of nodes may use it."""
    source = card.source_of("forward_backward").replace("CHEBYSHEV_NODES[n]", "(n / 4.0 - 1)")
    promised = source.replace(
        "const double* odds, const double* decay, double* high",
        "const double* __restrict__ odds, const double* decay, double* high",
    )
    code = nvrtc.machine_code(source, architecture, tmp_path)
    for kernel in ("sweep_forward", "sweep_backward"):
        assert "MEMBAR" in code[kernel]
        assert not READ_ONLY_LOAD.search(code[kernel])
    assert READ_ONLY_LOAD.search(
        nvrtc.machine_code(promised, architecture, tmp_path)["sweep_forward"]
    )


def test_every_kernel_file_is_listed():
    shipped = {path.stem for path in (ROOT / "retas_gpu/backends/cuda/kernels").glob("*.cu")}
    assert shipped == {"common", *card.FILES}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 63, 64, 65, 255, 256, 257])
@pytest.mark.parametrize("file", kernel_tour.TOURS)
def test_kernels_match_plain_numpy_around_tile_edges(stand_in, monkeypatch, file, size, reverse):
    stand_in.reverse = reverse
    monkeypatch.setattr(forward_backward.CudaForwardBackward, "EVENTS_PER_STRETCH", 32)
    monkeypatch.setattr(pairs, "SCAN_RADIX", 2 + size % 2)
    monkeypatch.setattr(pairs, "SOURCES_PER_PART", 64 if reverse else 512)
    kernel_tour.TOURS[file](size)
    assert set(stand_in.launched) & set(kernel_names(card.source_of(file)))


@pytest.mark.parametrize("size", [1, 9000])
def test_the_cpus_bells_match_plain_numpy_too(size):
    kernel_tour.tour_bells(size, "numba")


def run_sanitized(mode, *arguments):
    require_tool(shutil.which("g++"), "the sanitizers need g++")
    name = {"address": "libasan.so", "thread": "libtsan.so"}[mode]
    library = subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
    require_tool(os.path.isabs(library), f"{name} is not installed")
    environment = os.environ | {
        "LD_PRELOAD": library,
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        # The thread sanitizer follows a fork only if no library has started a thread.
        "OPENBLAS_NUM_THREADS": "1",
        "NUMEXPR_MAX_THREADS": "1",
        "JE_ARROW_MALLOC_CONF": "background_thread:false",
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
@pytest.mark.slow
def test_kernels_are_clean_under_sanitizers(mode):
    result = run_sanitized(mode, "all")
    assert result.returncode == 0, result.stderr[-3000:]


BARRIERS = {file: len(kernel_tour.BARRIER.findall(card.source_of(file))) for file in card.FILES}


@pytest.mark.parametrize("file", [file for file, count in BARRIERS.items() if count])
@pytest.mark.slow
def test_removing_any_barrier_fails_the_thread_sanitizer(file):
    result = run_sanitized("thread", file)
    assert result.stdout.split() == ["0"] + ["66"] * BARRIERS[file], result.stderr[-3000:]
    assert result.stderr.count("WARNING: ThreadSanitizer: data race") >= BARRIERS[file]
