"""`retas doctor`: what is installed, and whether every back end gives the plain answer."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.cuda.device import NoGpuError, open_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.space import Space
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import BackendError
from retas_gpu.interface import demo
from retas_gpu.interface.doctor_checks import POWER_LAW, Check, checks
from retas_gpu.tasks.fitting.fit import fit
from retas_gpu.tasks.simulation.simulate import simulate
from retas_gpu.tasks.workers import usable_cores
from retas_gpu.version import __version__

DAYS = 60_000.0
BENCHMARK_EVENTS = 100_000
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "array-api-compat")


def run_doctor(show: Callable[[str], None], device: int | None, benchmark: bool) -> dict[str, Any]:
    """`healthy` is true if all that is installed works. Having no GPU is not a fault."""
    from retas_gpu.backends.cpu.runtime import thread_count

    lines: list[str] = []

    def say(text: str) -> None:
        lines.append(text)
        show(text)

    say(f"retas_gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))
    say(f"numba: {thread_count()} thread(s) on {usable_cores()} core(s)")
    backends: list[Any] = ["numpy", "numba"]
    healthy = True
    try:
        gpu = open_backend(device)
        say(f"cupy: {_describe_gpu(gpu.space.cupy, gpu.number)}")
        backends.append(gpu)
    except BackendError as error:
        say(f"cupy: not available. {error}")
        healthy = isinstance(error, NoGpuError)

    findings: dict[str, Any] = {"set_up": list(lines), "checks": [], "fits": []}
    events = simulate(demo.MODEL, DAYS, seed=1, backend="numpy")
    catalog = Catalog.from_arrays(
        *(events[name] for name in "txym"), end=DAYS, mc=demo.MC, region=demo.REGION
    )
    say(f"\nAgainst plain NumPy with nothing skipped, on {len(catalog):,} simulated events:")
    say(f"{'check':28}{'back end':10}{'difference':>11}{'seconds':>10}")
    for name, (check, tolerance) in checks(catalog, benchmark).items():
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
            row = {"check": name, "backend": label, "difference": difference, "seconds": seconds}
            findings["checks"].append(row | {"ok": passed})
            say(
                f"{name:28}{label:10}{difference:11.1e}{seconds:10.4f}  "
                f"{'ok' if passed else 'FAILED'}"
            )
    if benchmark:
        findings["fits"] = _timed_fits(say, backends[1:])
        healthy &= all(row["ok"] for row in findings["fits"])
    say("\nEvery available back end agrees." if healthy else "\nSomething is wrong: see above.")
    return findings | {"healthy": healthy}


def _timed_fits(say: Callable[[str], None], backends: list[Any]) -> list[dict[str, Any]]:
    """The same fit on each; the first is the one that the others must agree with."""
    model = POWER_LAW.updated({"scale": POWER_LAW.params["scale"] / 200, "D": 1e-4, "K": 0.012})
    days = (BENCHMARK_EVENTS + 100) * model.renewal.mean * 1.1
    events = simulate(model, days, seed=1, m_max=8.0, backend="numba")
    end = float(events["t"].iloc[: BENCHMARK_EVENTS + 1].max())
    catalog = Catalog.from_arrays(
        *(events[name] for name in "txym"), end=end, mc=demo.MC, region=demo.REGION
    )
    say(f"\nA power-law fit of {len(catalog):,} simulated events, with standard errors:")
    rows: list[dict[str, Any]] = []
    for backend in backends:
        # A smaller fit first, so that compiling is not timed.
        fit(catalog.until(end / 4), spatial="power-law", shape_check=False, backend=backend)
        result = fit(catalog, spatial="power-law", shape_check=False, backend=backend)
        apart = abs(result.loglik - rows[0]["loglik"]) if rows else 0.0
        agrees = result.converged and apart <= 1e-3 + 2 * result.tolerance * len(catalog)
        names = "backend", "seconds", "evaluations", "loglik"
        rows.append({name: getattr(result, name) for name in names} | {"ok": agrees})
        say(
            f"{result.backend:28}{result.seconds:8.1f} s, {result.evaluations} evaluations, "
            f"loglik {result.loglik:.2f}  {'ok' if agrees else 'FAILED'}"
        )
    return rows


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
