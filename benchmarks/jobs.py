"""One measurement each. `run.py` starts every job in a process of its own, for its peak memory."""

import json
import math
import resource
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numba
import plain_simulator
import workloads
from workloads import best_seconds

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.likelihood.likelihood import Likelihood

Result = dict[str, Any]
_TARGETS = {
    ("value and gradient", 3): 1 / 20,
    ("value and gradient", 2): 1 / 250,
    ("gaussian fit", 3): 3.0,
    ("gaussian fit", 2): 0.3,
    ("gaussian fit", 1): 0.1,
    ("power-law fit", 2): 2.5,
    ("residuals", 2): 1.0,
    ("declustering", 2): 0.05,
    ("7-day forecast", 2): 0.05,
}
_MEMORY_TARGETS = {("gaussian", 2): 1.0, ("power-law", 2): 1.5, ("gaussian", 1): 2.0}


def peak_gib() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 2**30


def _compile(spatial: str, backend: str) -> None:
    if backend != "numpy":
        small = workloads.catalog(3)
        model = rg.fit(
            small, spatial=spatial, precision="mixed", backend=backend, progress=False
        ).model
        if spatial == "gaussian":
            for task in (rg.residuals, rg.decluster):
                task(model, small, backend=backend)
            rg.forecast(model, small, 1.0, 10, seed=0, backend=backend)


def fit(backend: str, mc: int, spatial: str) -> Iterator[Result]:
    _compile(spatial, backend)
    catalog = workloads.catalog(mc)
    before = workloads.pass_seconds(catalog)
    started = time.perf_counter()
    result = rg.fit(catalog, spatial=spatial, backend=backend, progress=False)
    seconds = time.perf_counter() - started
    # The machine is noisy; the shorter pass is the harder target.
    one_pass = min(before, workloads.pass_seconds(catalog))

    def timed(work: str, duration: float) -> Result:
        return {"work": work, "events": len(catalog), "seconds": duration, "pass": one_pass} | {
            "target": None if backend == "numpy" else _TARGETS.get((work, mc))
        }

    yield timed(f"{spatial} fit", seconds) | {
        "gib": peak_gib(),
        "gib_target": _MEMORY_TARGETS.get((spatial, mc)),
        "ok": result.converged and result.covariance_ok,
        "note": f"{result.evaluations} evaluations, loglik {result.loglik:.3f}"
        + (", sampled Hessian" if result.sampled_hessian else ""),
    }
    if spatial != "gaussian":
        return
    model = result.model
    # A copy of the catalog is new to the back end, so these pay for their own set-up.
    tasks: dict[str, Callable[[], Any]] = {
        "set-up, value and gradient": lambda: rg.loglik_and_gradient(
            model, replace(catalog), backend=backend
        )
    }
    if mc == 2:
        tasks |= {
            "declustering": lambda: rg.decluster(model, replace(catalog), backend=backend),
            "7-day forecast": lambda: rg.forecast(
                model, replace(catalog), 7.0, seed=1, backend=backend
            ),
            "residuals": lambda: rg.residuals(model, replace(catalog), backend=backend).tests,
        }
    again = best_seconds(lambda: rg.loglik_and_gradient(model, catalog, backend=backend), 4)
    yield timed("value and gradient", again)
    for work, task in tasks.items():
        yield timed(work, best_seconds(task, 1))
    if mc == 2:
        yield from _parts(backend, model, catalog)


def _parts(backend: str, model: rg.Model, catalog: rg.Catalog) -> Iterator[Result]:
    """Where a Gaussian evaluation's time goes."""
    with use_backend(backend) as engine:
        likelihood = Likelihood(engine, catalog)
        triggering, download = likelihood.triggering, engine.space.download
        phi = triggering.sums(model).phi
        parts: dict[str, Callable[[], Any]] = {
            "pair sums": lambda: download(triggering.sums(model).phi),
            "pair sums, mixed": lambda: download(triggering.sums(model, mixed=True).phi),
            "p_ij pass": lambda: likelihood.run_chain(model, phi, smooth=True),
            "integral": lambda: download(triggering.integral(model)),
        }
        for name, part in parts.items():

            def afresh(part: Callable[[], Any] = part) -> None:
                likelihood.forget_results()
                part()

            yield {"work": f"part: {name}", "events": len(catalog)} | _on_threads(
                backend, afresh, 6
            )


def _on_threads(backend: str, work: Callable[[], Any], repeats: int) -> Result:
    """All threads and one take turns, so that both see the same noise."""
    threads = numba.get_num_threads()
    if backend != "numba" or threads == 1:
        return {"seconds": best_seconds(work, repeats)}
    best = {1: math.inf, threads: math.inf}
    for count in [1, threads] * repeats:
        numba.set_num_threads(count)
        best[count] = min(best[count], best_seconds(work, 1))
    note = f"{threads} threads are {best[1] / best[threads]:.2f} times as fast as 1"
    return {"seconds": best[threads], "alone": best[1], "note": note}


def pairs(backend: str) -> Iterator[Result]:
    """The power law skips nothing, so its pairs can be counted."""
    catalog = workloads.catalog(3)
    model = replace(plain_simulator.MODEL, spatial=rg.PowerLaw(0.2, 1.5, 0.5))
    with use_backend(backend) as engine:
        triggering = Likelihood(engine, catalog).triggering
        for mixed in (False, True):

            def sweep(mixed: bool = mixed) -> None:
                triggering.forget_results()
                engine.space.download(triggering.sums(model, mixed=mixed).phi)

            timing = _on_threads(backend, sweep, 1 if backend == "numpy" else 15)
            seconds = timing.get("alone") or timing["seconds"]
            rate = len(catalog) * (len(catalog) - 1) / 2 / seconds
            where = "on the GPU" if backend == "cupy" else "per core"
            notes = [f"{rate / 1e6:.0f} million pairs a second {where}", timing.get("note")]
            yield timing | {
                "work": f"power-law sweep, {'mixed' if mixed else 'float64'}",
                "events": len(catalog),
                "note": "; ".join(filter(None, notes)),
            }


def study_catalogs(backend: str) -> Iterator[Result]:
    def ours() -> Any:
        return rg.simulate(
            plain_simulator.MODEL, plain_simulator.DAYS, 1000, seed=1, backend=backend
        )

    events = len(ours())
    plain, seconds = (
        best_seconds(lambda: plain_simulator.simulate_plainly(1000, 1), 5),
        best_seconds(ours, 15),
    )
    yield {
        "work": "simulate 1,000 catalogs",
        "events": events,
        "seconds": seconds,
        "ok": backend != "numba" or plain / seconds >= 10,
        "note": f"{plain / seconds:.1f} times as fast as plain NumPy ({plain:.2f} s); target 10",
    }


def long_catalog(backend: str, millions: int) -> Iterator[Result]:
    rg.simulate(plain_simulator.MODEL, 100.0, seed=1, backend=backend)
    before, days, sizes = peak_gib(), 375_000.0 * millions, []
    seconds = best_seconds(
        lambda: sizes.append(
            len(rg.simulate(plain_simulator.MODEL, days, seed=1, backend=backend))
        ),
        3,
    )
    memory = (peak_gib() - before) * 2**30
    note = f"{seconds / sizes[0] * 1e9:.0f} ns and {memory / sizes[0]:.0f} bytes an event"
    yield {"work": "simulate one catalog", "events": sizes[0], "seconds": seconds, "note": note}


def read(backend: str) -> Iterator[Result]:
    if path := workloads.southern_california():
        seconds = best_seconds(lambda: rg.read_catalog(path), 2)
        yield {
            "work": "read the gzip file",
            "events": workloads.SIZES[1],
            "seconds": seconds,
            "gib": peak_gib(),
        }


if __name__ == "__main__":
    name, arguments = sys.argv[1], json.loads(sys.argv[2])
    for measurement in globals()[name](*arguments):
        print(json.dumps(measurement), flush=True)
