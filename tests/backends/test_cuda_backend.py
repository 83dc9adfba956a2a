"""The launch code, against the stand-in device."""

import importlib
import inspect
import json
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import retas_gpu as rg
from retas_gpu.backends import choose
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.cuda import card, device
from retas_gpu.backends.cuda.forward_backward import CudaForwardBackward
from retas_gpu.backends.thresholds import Thresholds
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks import workers
from tests.conftest import require_tool
from tests.support import kernel_tour, samples
from tests.support.host_build import kernel_names
from tests.support.samples import (
    MODEL,
    POWER_LAW,
    scaled_gradient,
    simulated,
    value_and_gradient,
    variant,
)
from tests.support.stand_in import CUDARuntimeError, StandInGpu


@pytest.mark.parametrize(
    ("renewal", "spatial", "background", "precision"),
    [("gamma", "gaussian", "kde", "float64"), ("exponential", "power-law", "declustered", "mixed")],
)
@pytest.mark.slow
def test_a_whole_fit_matches_numba(gpu, renewal, spatial, background, precision):
    engine = replace(device.open_backend(None), thresholds=Thresholds(grouped_search=50))
    catalog = simulated(variant(spatial=POWER_LAW) if spatial == "power-law" else MODEL, days=90)
    on_gpu = rg.fit(catalog, renewal, spatial, background, precision=precision, backend=engine)
    on_cpu = rg.fit(catalog, renewal, spatial, background, precision="float64", backend="numba")
    assert on_gpu.converged
    assert "back end: cupy" in str(on_gpu)
    for name, error in on_cpu.stderr.items():
        assert abs(on_gpu.params[name] - on_cpu.params[name]) < 0.01 * error
        assert on_gpu.stderr[name] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("kernel", [MODEL.spatial, POWER_LAW])
@pytest.mark.slow
def test_an_evaluations_launches_and_copies_do_not_grow_with_the_catalog(stand_in, kernel):
    model, costs = variant(spatial=kernel, background=rg.Uniform()), []
    for days in (1000.0, 1800.0):
        catalog = simulated(model, days, start=days / 2)
        likelihood = Likelihood(device.open_backend(None), catalog)
        value_and_gradient(likelihood, model)
        stand_in.counts.clear()
        stand_in.launched.clear()
        stand_in.largest_array = 0
        stand_in.peak_bytes = before = stand_in.bytes_held
        value_and_gradient(likelihood, model.updated({"c": 0.02}))
        # The forward-backward algorithm has a launch for so many windows of its longest stretch.
        in_rounds = sum(name.startswith("sweep_") for name in stand_in.launched)
        costs.append((stand_in.counts["launches"] - in_rounds, stand_in.counts["downloads"]))
        assert in_rounds == 4, "each way, for the whole catalog and for its history"
        assert stand_in.counts["uploaded_bytes"] < 4000, "the catalog is not uploaded again"
        assert stand_in.largest_array < 350 * len(catalog.t), "the windows' densities"
        assert stand_in.peak_bytes - before < 600 * len(catalog.t), "temporary arrays count too"
        assert likelihood.forward_backward(model).stretches_used > 2
    assert costs[0] == costs[1]
    assert costs[0][0] <= 100
    assert costs[0][1] <= 10


def long_burst():
    rng = np.random.default_rng(0)
    t = np.append(0.0, np.sort(10 ** rng.uniform(-2, 1, 3000)))
    return t, rng.normal(-8.0, 1.0, len(t)), rg.Gamma(0.6, 3.0)


@pytest.mark.slow
@pytest.mark.parametrize("boost", [0.0, 8.0], ids=["one stretch", "several"])
def test_blocks_that_run_side_by_side_wait_for_their_turn(stand_in, monkeypatch, boost):
    t, odds, law = long_burst()

    def p_main(steps_per_launch):
        monkeypatch.setattr(CudaForwardBackward, "STEPS_PER_LAUNCH", steps_per_launch)
        with use_backend("cupy") as engine:
            burst = engine.forward_backward(t, 11.0)
            found = burst.run(engine.space.upload(odds + boost), law, True).p_main
            assert (burst.stretches_used > 1) == bool(boost)
            return engine.space.download(found)

    in_order = p_main(1)
    stand_in.side_by_side = {"sweep_forward", "sweep_backward"}
    for steps_per_launch in (7, 64):
        np.testing.assert_array_equal(p_main(steps_per_launch), in_order)


@pytest.mark.slow
def test_a_smaller_budget_takes_fewer_rounds_at_once(stand_in, monkeypatch):
    (t, odds, law), launches = long_burst(), []
    for budget in (card.WORK_PER_LAUNCH, 3 * 128 * 1024):
        monkeypatch.setattr(card, "WORK_PER_LAUNCH", budget)
        stand_in.launched.clear()
        with use_backend("cupy") as engine:
            engine.forward_backward(t, 11.0).run(engine.space.upload(odds), law, False)
        launches.append(stand_in.launched.count("sweep_forward"))
    assert launches == [1, 8]


@pytest.mark.slow
def test_one_long_burst_is_spread_over_many_blocks(stand_in, monkeypatch):
    # Steps follow one another, so each counts with its own largest block.
    monkeypatch.setattr(CudaForwardBackward, "STEPS_PER_LAUNCH", 1)
    stand_in.mode, (t, odds, law) = "counting", long_burst()
    with use_backend("cupy") as engine:
        burst = engine.forward_backward(t, 11.0)
        found = engine.space.download(burst.run(engine.space.upload(odds), law, True).p_main)
    assert burst.stretches_used == 1
    assert stand_in.largest_share(kernel_names(card.source_of("forward_backward"))) < 0.15
    with use_backend("numpy") as engine:
        assert_allclose(
            found, engine.forward_backward(t, 11.0).run(odds, law, True).p_main, atol=1e-9
        )


@pytest.mark.slow
def test_the_scan_of_sums_over_time_is_spread_over_many_blocks(stand_in):
    stand_in.mode, model = "counting", variant(renewal=rg.Exponential(1.0), spatial=None)
    catalog = simulated(days=9000)
    assert rg.loglik(model, catalog, backend="cupy") == pytest.approx(
        rg.loglik(model, catalog, backend="numba"), rel=1e-10
    )
    assert stand_in.largest_share(["carry_states", "spread_states"]) < 0.05


def test_split_launches_and_block_order_change_nothing(stand_in, monkeypatch):
    catalog = simulated(days=400)
    whole = scaled_gradient(MODEL, catalog, backend="cupy")
    stand_in.reverse = True
    assert_array_equal(scaled_gradient(MODEL, catalog, backend="cupy"), whole)
    monkeypatch.setattr(card, "WORK_PER_LAUNCH", 30_000)
    monkeypatch.setattr("retas_gpu.backends.cuda.pairs.FEWEST_BLOCKS", 3)
    stand_in.launched.clear()
    assert_allclose(scaled_gradient(MODEL, catalog, backend="cupy"), whole, rtol=0, atol=1e-7)
    assert min(stand_in.launched.count(name) for name in ("sums", "gap_moments")) > 3


@pytest.mark.parametrize("targets", [1, 65])
def test_few_targets_share_their_sources_among_blocks(stand_in, monkeypatch, targets):
    monkeypatch.setattr(card, "WORK_PER_LAUNCH", 8 * 64 * 256)
    catalog, (term,) = samples.scattered(4100), samples.variant(spatial=samples.POWER_LAW).terms
    found = []
    for engine in (device.open_backend(None), kernel_tour.PLAIN):
        own = Likelihood(engine, catalog).sample(targets + 1)[1].evaluator(0, term)
        rows = own.pairs.sums(own.kernel(term), term.gradient_coefficients[1])
        found.append(engine.space.download(rows))
    assert_allclose(*found, rtol=1e-9)
    blocks = [
        count
        for name, count in zip(stand_in.launched, stand_in.blocks, strict=True)
        if name == "sums"
    ]
    assert min(blocks) >= 8
    assert len(blocks) >= 4100 / 8 / 256


@pytest.mark.slow
def test_the_stand_in_refuses_what_a_device_would_get_wrong(stand_in):
    xp, size = stand_in.xp, np.int64
    values = xp.asarray(np.ones(8))
    probe = stand_in.cupy.RawModule(code=card.source_of("probe")).get_function("probe")
    for mistake in (
        lambda: values + np.ones(8),
        lambda: np.ones(8) + values,
        lambda: np.asarray(values),
        lambda: float(values[0]),
        lambda: probe((1,), (64,), (size(0), size(8), np.ones(8))),
        lambda: probe((1,), (64,), (size(0), np.int32(8), values)),
        lambda: probe((1,), (64,), (size(0), size(8), xp.astype(values, xp.float32))),
        lambda: probe((1,), (64,), (size(0), size(4), values[::2])),
        lambda: probe((1,), (64,), (size(0), size(8))),
    ):
        with pytest.raises(TypeError):
            mistake()
    good = size(0), size(8), values
    hungry = """extern "C" __global__ void big(double* a) {
        __shared__ double s[7000];
        s[threadIdx.x] = *a;
        __syncthreads();
        *a = s[1];
    }"""
    for mistake in (
        lambda: probe((1,), (2048,), good),
        lambda: probe((0,), (64,), good),
        lambda: probe((1,), (64,), good, shared_mem=50_000),
        lambda: stand_in.cupy.RawModule(code=hungry).get_function("big")((1,), (2,), (values,)),
    ):
        with pytest.raises(CUDARuntimeError):
            mistake()
    probe((1,), (64,), good)
    assert_array_equal(stand_in.cupy.asnumpy(values), 3)


@pytest.mark.slow
def test_the_doctor_runs_every_kernel_and_all_names_exist_in_cupy(stand_in, retas, monkeypatch):
    require_tool(importlib.util.find_spec("cupy"), "CuPy is not installed")
    monkeypatch.setattr("retas_gpu.interface.doctor.DAYS", 1500.0)
    monkeypatch.setattr("retas_gpu.interface.doctor.BENCHMARK_EVENTS", 200)
    code, out, err = retas("doctor", "--benchmark", "--json")
    assert code == 0, err
    assert len(re.findall(r"cupy .* ok", err)) == 17
    assert [row["backend"] for row in json.loads(out)["fits"]] == ["numba", "cupy"]
    assert set(stand_in.launched) == {
        n for file in card.FILES for n in kernel_names(card.source_of(file))
    }
    rg.forecast(MODEL, simulated(days=10), 2.0, 20, seed=1, backend="cupy")
    stand_in.memory_limit = 0
    with pytest.raises(rg.BackendError):
        rg.loglik(MODEL, simulated(days=10), backend="cupy")

    source = "".join(path.read_text() for path in (samples.ROOT / "retas_gpu").rglob("*.py"))
    written = {
        f"array_api_compat.cupy.{name}": set() for name in re.findall(r"\bxp\.([a-z]\w*)", source)
    }
    modules = {name: importlib.import_module(name) for name in ("cupy", "array_api_compat.cupy")}
    assert {"cupy.RawModule", "cupy.cuda.memory.OutOfMemoryError"} <= stand_in.used.keys()
    for path, keywords in (written | stand_in.used).items():
        root = max((name for name in modules if path.startswith(name)), key=len)
        real = modules[root]
        for part in path.removeprefix(root).split(".")[1:]:
            real = getattr(real, part)
        if keywords and inspect.isfunction(real):
            inspect.signature(real).bind_partial(**dict.fromkeys(keywords))
        else:
            assert all(keyword in real.__doc__ for keyword in keywords), path
    assert all(hasattr(modules["cupy"].ndarray, name) for name in ("mT", "shape", "dtype"))
    assert hasattr(modules["cupy"].RawModule, "get_function")


def _raiser(error):
    def fail(*_):
        raise error

    return fail


@pytest.fixture
def any_size_pays(monkeypatch):
    monkeypatch.setattr(choose, "GPU_FROM_EVENTS", 0)


def test_missing_cupy_is_named_and_auto_uses_numba(monkeypatch, any_size_pays):
    monkeypatch.setattr(device, "import_cupy", _raiser(ModuleNotFoundError(name="cupy")))
    with pytest.raises(rg.BackendError, match=r"CuPy is not installed.*cuda13"):
        rg.simulate(MODEL, 1.0, backend="cupy")
    assert rg.simulate(MODEL, 1.0, seed=1).attrs["backend"] == "numba"


def test_a_missing_driver_is_named(stand_in):
    stand_in.runtime["getDeviceCount"] = _raiser(CUDARuntimeError("cudaErrorInsufficientDriver"))
    with pytest.raises(rg.BackendError, match=r"No NVIDIA driver.*install a driver"):
        rg.simulate(MODEL, 1.0, backend="cupy")


def test_missing_nvrtc_is_named_and_auto_warns(stand_in, any_size_pays):
    stand_in.nvrtc["getVersion"] = _raiser(RuntimeError("libnvrtc.so not found"))
    with pytest.raises(rg.BackendError, match=r"NVRTC.*pip install"):
        rg.simulate(MODEL, 1.0, backend="cupy")
    with pytest.warns(rg.RetasWarning, match="Using the CPU"):
        assert rg.simulate(MODEL, 1.0, seed=1).attrs["backend"] == "numba"


def test_auto_trusts_only_a_launch_that_gives_the_right_answer(stand_in, any_size_pays):
    stand_in.edit = lambda code: code.replace("2 * values[i] + 1", "values[i]")
    with pytest.warns(rg.RetasWarning, match="wrong answer"):
        assert rg.simulate(MODEL, 1.0, seed=1).attrs["backend"] == "numba"


def test_device_picks_the_card(stand_in):
    assert rg.simulate(MODEL, 1.0, seed=1, device=1).attrs["backend"] == "cupy"
    assert set(stand_in.selected) == {1}, "card 0 gets no context"
    stand_in.selected.append(0)
    rg.simulate(MODEL, 1.0, seed=1, device=1)
    assert stand_in.selected[-2:] == [1, 0], "the card that a user was on is current again"
    with pytest.raises(rg.InputError, match="device must be a whole number from 0 to 1"):
        rg.simulate(MODEL, 1.0, device=2)
    with pytest.raises(rg.InputError, match="device picks a GPU"):
        rg.simulate(MODEL, 1.0, backend="numba", device=0)


def test_running_out_of_device_memory_is_explained(stand_in):
    stand_in.memory_limit = 1000
    with pytest.raises(rg.BackendError, match=r"ran out of memory.*numba"):
        rg.fit(simulated(), backend="cupy")


@pytest.mark.parametrize(
    "message",
    [
        "CUDA_ERROR_OUT_OF_MEMORY: out of memory",
        "CUBLAS_STATUS_ALLOC_FAILED",
        "cudaErrorMemoryAllocation",
    ],
)
def test_a_fit_that_runs_out_of_memory_can_be_resumed(stand_in, monkeypatch, message):
    launch = card.Card.launch

    def failing(self, *arguments):
        if stand_in.launched.count("sums") > 5:
            raise RuntimeError(message)
        launch(self, *arguments)

    monkeypatch.setattr(card.Card, "launch", failing)
    with pytest.raises(rg.BackendError, match=r"ran out of memory.*--initial scale=.*sigma_y="):
        rg.fit(simulated(), backend="cupy")


def test_auto_chooses_by_the_amount_of_work(stand_in, monkeypatch, caplog):
    catalog = simulated()
    fit = rg.fit(catalog, "exponential")
    assert "back end: numba" in str(fit)
    rg.forecast(fit, catalog, 1.0, 10, 1), rg.bootstrap(fit, 1, 1), rg.simulate(MODEL, 100.0)
    assert not stand_in.selected
    monkeypatch.setattr(choose, "GPU_FROM_EVENTS", len(catalog))
    assert rg.score(MODEL, catalog).backend == "numpy"
    monkeypatch.setattr(choose, "USUAL", Thresholds(tiny=0))
    assert rg.score(MODEL, catalog).backend == "cupy"
    assert caplog.text.count("Loading CUDA kernels") == 1


def test_a_card_too_old_for_cuda_13_is_sent_to_the_other_extra(stand_in):
    stand_in.nvrtc["getVersion"] = lambda: (13, 0)
    stand_in.runtime["getDeviceProperties"] = lambda _: {
        "major": 7,
        "minor": 0,
        "multiProcessorCount": 80,
    }
    with pytest.raises(rg.BackendError, match=r"capability 7.0.*cuda12"):
        rg.simulate(MODEL, 1.0, backend="cupy")
    stand_in.nvrtc["getVersion"] = lambda: (12, 9)
    assert rg.simulate(MODEL, 1.0, backend="cupy").attrs["backend"] == "cupy"
    assert device.open_backend(None).space.work_per_launch == 10 * card.WORK_PER_LAUNCH


def use_a_stand_in():
    gpu = StandInGpu()
    device.import_cupy = lambda: (gpu.cupy, gpu.xp)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
def test_forked_workers_can_use_the_gpu_and_tasks_take_turns_over_the_cards(stand_in, monkeypatch):
    fit = rg.fit(simulated(days=25), "exponential", backend="cupy")
    expected = rg.bootstrap(fit, 2, 1, backend="cupy")
    assert set(stand_in.selected) == {0}
    with ThreadPoolExecutor(1) as threads:
        assert rg.bootstrap(fit, 2, 1, threads, backend="cupy").equals(expected)
    assert set(stand_in.selected) == {0, 1}
    serve = f"from {__name__} import use_a_stand_in; use_a_stand_in(); {workers._SERVE}"
    monkeypatch.setattr(workers, "_SERVE", serve)
    with ProcessPoolExecutor(1, get_context("fork")) as forks:
        assert rg.bootstrap(fit, 2, 1, forks, backend="cupy").equals(expected)
        with pytest.raises(rg.BackendError, match=r"forked.*spawn"):
            forks.submit(rg.simulate, MODEL, 1.0, backend="cupy").result()
