"""`retas doctor`: what is installed, and whether every back end gives the plain answer."""

import os
import platform
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.cuda.device import NoGpuError, open_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.space import Space
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import BackendError
from retas_gpu.interface import demo
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.model import Model
from retas_gpu.model.spatial import PowerLaw
from retas_gpu.tasks.decluster import decluster
from retas_gpu.tasks.evaluate import loglik_and_gradient
from retas_gpu.tasks.residuals.residuals import residuals
from retas_gpu.tasks.simulation.simulate import simulate
from retas_gpu.version import __version__

Check = Callable[[Any], Host]
DAYS = 60_000.0
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "array-api-compat")


def run_doctor(say: Callable[[str], None], device: int | None, benchmark: bool) -> Any:
    """True if all that is installed works. Having no GPU is not a fault."""
    from retas_gpu.backends.cpu.runtime import thread_count

    say(f"retas_gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))
    say(f"numba: {thread_count()} thread(s) on {os.cpu_count()} core(s)")
    backends: list[Any] = ["numpy", "numba"]
    healthy = True
    try:
        gpu = open_backend(device)
        say(f"cupy: {_describe_gpu(gpu.space.cupy, gpu.number)}")
        backends.append(gpu)
    except BackendError as error:
        say(f"cupy: not available. {error}")
        healthy = isinstance(error, NoGpuError)

    events = simulate(demo.MODEL, DAYS, seed=1, backend="numpy")
    catalog = Catalog.from_arrays(
        *(events[name] for name in "txym"), end=DAYS, mc=demo.MC, region=demo.REGION
    )
    say(f"\nAgainst plain NumPy with nothing skipped, on {len(catalog):,} simulated events:")
    say(f"{'check':28}{'back end':10}{'difference':>11}{'seconds':>10}")
    for name, (check, tolerance) in _checks(catalog).items():
        expected = check(Backend("plain", Space(np), skipping=False))
        for backend in backends:
            found, seconds = _timed(check, backend)
            same_shape = found.shape == expected.shape
            difference = (
                np.max(np.abs(found - expected) / (1 + np.abs(expected))) if same_shape else np.inf
            )
            passed = bool(difference <= tolerance)
            healthy &= passed
            label = getattr(backend, "name", backend)
            say(
                f"{name:28}{label:10}{difference:11.1e}{seconds:10.4f}  "
                f"{'ok' if passed else 'FAILED'}"
            )
    say("\nEvery available back end agrees." if healthy else "\nSomething is wrong: see above.")
    return {"healthy": healthy}


def _describe_gpu(cupy: Any, number: int) -> str:
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(number)
    return (
        f"{cupy.__version__}, driver {runtime.driverGetVersion()}, "
        f"NVRTC {'.'.join(map(str, cupy.cuda.nvrtc.getVersion()))}; GPU {number} of "
        f"{runtime.getDeviceCount()}: {card['name'].decode()}, sm_{card['major']}{card['minor']}, "
        f"{card['totalGlobalMem'] / 2**30:.0f} GiB"
    )


def _timed(check: Check, backend: Any) -> tuple[Host, float]:
    """The first call compiles, which plain NumPy does not need."""
    if backend != "numpy":
        check(backend)
    started = time.perf_counter()
    return check(backend), time.perf_counter() - started


def _checks(catalog: Catalog) -> dict[str, tuple[Check, float]]:
    gaussian, power_law = demo.MODEL, replace(demo.MODEL, spatial=PowerLaw(0.02, 1.8, 0.5))

    def gradient(model: Model, backend: Any) -> Host:
        """Per event, with derivatives by the logs of the parameters."""
        value, slopes = loglik_and_gradient(model, catalog, backend=backend)
        return np.array([value, *(slopes[k] * v for k, v in model.params.items())]) / len(catalog)

    def mixed_sums(backend: Any) -> Host:
        with use_backend(backend) as engine:
            phi = (
                Likelihood(engine, catalog)
                .triggering.sums(power_law, mixed=engine.name != "plain")
                .phi
            )
            return engine.space.download(phi)

    def ranks(backend: Any) -> Host:
        return residuals(gaussian, catalog, backend=backend).series["combined"]

    def families(backend: Any) -> Host:
        return np.asarray(decluster(gaussian, catalog, backend=backend)[["p_main", "p_parent"]])

    def catalogs(backend: Any) -> Host:
        return np.asarray(simulate(gaussian, DAYS / 10, 50, seed=2, backend=backend))

    return {
        "Gaussian, with gradient": (lambda backend: gradient(gaussian, backend), 1e-9),
        "power law, with gradient": (lambda backend: gradient(power_law, backend), 1e-9),
        "mixed-precision sums": (mixed_sums, 1e-4),
        "residuals": (ranks, 1e-8),
        "declustering": (families, 1e-8),
        "simulation": (catalogs, 1e-8),
    }
