"""One measurement each. `run.py` starts every job in a process of its own, for its peak memory."""

import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import card
import numba
import pandas as pd
import plain_simulator
import workloads
from small_jobs import one_sequence, start_up  # noqa: F401  # jobs too
from workloads import best_seconds

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.likelihood import summation
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.tasks.aftershocks.sequence import select_sequence

Result = dict[str, Any]
FITS: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "power law": {"spatial": "power-law"},
    "declustered": {"spatial": "power-law", "background": "declustered"},
    "preset": {"preset": "forecast"},
    "time only, exponential": {"spatial": None, "renewal": "exponential"},
    "time only, gamma": {"spatial": None},
}
# In passes, by the work and mc; 0 is the simulated million.
_TARGETS = (
    {
        ("gaussian: value and gradient", 3): 1 / 20,
        ("gaussian: value and gradient", 2): 1 / 250,
        ("gaussian: fit", 3): 3.0,
        ("gaussian: fit", 2): 0.3,
        ("gaussian: fit", 1): 0.1,
        ("gaussian: residuals", 2): 1.0,
        ("gaussian: declustering", 2): 0.05,
        ("gaussian: 7-day forecast", 2): 0.05,
        ("power law: fit", 2): 0.25,
        ("power law: fit", 1): 0.12,
        ("power law: fit", 0): 0.011,
        ("power law: printed, with its check", 2): 0.15,
        ("preset: fit", 1): 0.08,
        ("declustered: fit", 2): 0.45,
        ("preset: fit", 2): 0.2,
        ("preset: a day and its map", 2): 0.015,
        ("time only, exponential: fit", 2): 0.04,
        ("time only, gamma: fit", 2): 0.3,
    }
    | {
        (f"{model}: {work}", 2): 0.06
        for model in ("power law", "declustered")
        for work in ("residuals", "scores", "declustering", "7-day forecast")
    }
    | {("declustered: residuals", 2): 0.04}
)
# Each part's options, and how many times the steady fit it may take.
_CHANGING: dict[str, tuple[dict[str, Any], float]] = {
    "varying rate": ({"background_rate": "varying"}, 2.0),
    "activity": ({"activity": True}, 4 / 3),
}
_MEMORY_TARGETS = {
    ("gaussian", 2): 1.0,
    ("gaussian", 1): 2.0,
    ("power law", 2): 1.0,
    ("declustered", 2): 1.0,
    ("preset", 2): 1.5,
    ("power law", 1): 2.0,
    ("power law", 0): 2.5,
    ("preset", 1): 3.0,
}


def peak_gib() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 2**30


def _tasks(model: rg.Model, catalog: rg.Catalog, backend: Any) -> dict[str, Callable[[], Any]]:
    """A copy of the catalog is new to the back end, so each of these pays for its own set-up."""
    return {
        "residuals": lambda: rg.residuals(model, replace(catalog), backend=backend).tests,
        "scores": lambda: rg.score(model, replace(catalog), backend=backend),
        "declustering": lambda: rg.decluster(model, replace(catalog), backend=backend),
        "7-day forecast": lambda: rg.forecast(
            model, replace(catalog), 7.0, seed=1, backend=backend, progress=False
        ),
    }


def warm_up(backend: str) -> Iterator[Result]:
    """Compiles every kernel, in a process of its own."""
    with use_backend(backend) as engine:
        grouping = replace(engine, thresholds=replace(engine.thresholds, large=0))
    small = workloads.catalog(3).until(4500.0)
    for name in ("gaussian", "preset", "time only, gamma") if backend != "numpy" else ():
        for precision in ("float64", "mixed"):
            model = _fitted(small, name, grouping, precision=precision).model
        for task in _tasks(model, small, grouping).values():
            task()
    if backend != "numpy":
        _fitted(small, "gaussian", backend, renewal="weibull")
    yield from ()


def _fitted(catalog: rg.Catalog, name: str, backend: Any, **options: Any) -> rg.Fit:
    """The targets are for the fit itself, without the check of its shape test."""
    return rg.fit(
        catalog, **FITS[name], **options, shape_check=False, backend=backend, progress=False
    )


def fit(backend: str, mc: int, name: str) -> Iterator[Result]:
    catalog = workloads.catalog(mc)
    _fitted(catalog.until(catalog.t[300]), name, backend)  # loads the kernels
    before = workloads.pass_seconds(catalog)
    result = _fitted(catalog, name, backend)
    peak = peak_gib()
    # The machine is noisy; the shorter pass is the harder target.
    one_pass = min(before, workloads.pass_seconds(catalog))

    def timed(work: str, duration: float) -> Result:
        target = None if backend == "numpy" else _TARGETS.get((f"{name}: {work}", mc))
        return {
            "work": f"{name}: {work}",
            "events": len(catalog),
            "seconds": duration,
            "pass": one_pass,
            "target": target,
        }

    yield timed("fit", result.seconds) | {
        "gib": peak,
        "gib_target": _MEMORY_TARGETS.get((name, mc)),
        "ok": result.converged and result.covariance_ok,
        "note": f"{result.evaluations} evaluations, loglik {result.loglik:.3f}, "
        f"checked error {result.sum_error:.1g}",
    }
    model = result.model
    if name == "gaussian":
        again = best_seconds(lambda: rg.loglik_and_gradient(model, catalog, backend=backend), 3)
        yield timed("value and gradient", again)
    if mc == 2 and model.has_places:
        for work, task in _tasks(model, catalog, backend).items():
            yield timed(work, best_seconds(task, 1))
    if (mc, name) == (2, "preset"):

        def day() -> None:
            rg.forecast(result, replace(catalog), 1.0, seed=1, backend=backend).rate_map(0.1)

        yield timed("a day and its map", best_seconds(day, 2))
    if (mc, name) == (2, "power law"):

        def printed() -> str:
            return str(rg.fit(replace(catalog), **FITS[name], backend=backend, progress=False))

        yield timed("printed, with its check", best_seconds(printed, 1))
        yield from _parts(backend, model, catalog)


def on_the_stand_in(backend: str, name: str) -> Iterator[Result]:
    if backend == "numba":
        catalog = workloads.catalog(2)
        _fitted(catalog.until(catalog.t[3000]), name, backend)  # loads the kernels
        found = card.counts(catalog, FITS[name], _fitted(catalog, name, backend).seconds)
        yield {"work": f"{name}: host code of CUDA", "events": len(catalog)} | found


def changing_rate(backend: str, name: str, part: str) -> Iterator[Result]:
    catalog, (options, target) = workloads.catalog(2), _CHANGING[part]
    _fitted(catalog.until(catalog.t[3000]), name, backend, **options)  # loads the kernels
    steady, changing = (_fitted(catalog, name, backend, **own) for own in ({}, options))
    ratio = changing.seconds / steady.seconds
    yield {
        "work": f"{name}: {part}",
        "events": len(catalog),
        "seconds": changing.seconds,
        "ok": changing.converged and ratio <= target,
        "note": f"{ratio:.2f} times the steady fit, target {target:.3g}; "
        f"{changing.evaluations} evaluations against {steady.evaluations}",
    }


def _parts(backend: str, model: rg.Model, catalog: rg.Catalog) -> Iterator[Result]:
    """Where an evaluation's time goes."""
    with use_backend(backend) as engine:
        likelihood = Likelihood(engine, catalog)
        phi = summation.sums_within(likelihood, model, 1e-3)[0].phi
        intensity = phi + likelihood.density(model) / model.renewal.mean
        parts: dict[str, Callable[[], Any]] = {
            f"sums, groups off by {share:g}": lambda share=share: likelihood.triggering.grouped(
                model, share * intensity
            ).sums(model, mixed=True)  # type: ignore[misc]
            for share in (0.3, 4e-6)
        }
        parts["forward-backward"] = lambda: likelihood.sweeps(model, phi, smooth=True)
        parts["integral"] = lambda: likelihood.triggering.integral(model)
        for name, part in parts.items():

            def afresh(part: Callable[[], Any] = part) -> None:
                likelihood.forget_results()
                part()

            yield {"work": f"part: {name}", "events": len(catalog)} | _on_threads(
                backend, afresh, 1
            )


def against_exact(backend: str) -> Iterator[Result]:
    catalog = workloads.catalog(2)
    fast = _fitted(catalog, "power law", backend)
    exact = _fitted(catalog, "power law", backend, tolerance=0, initial=fast.params)
    names = exact.cov.index
    shift = max(abs(fast.params[k] - exact.params[k]) / exact.stderr[k] for k in names)
    spread = max(abs(fast.stderr[k] / exact.stderr[k] - 1) for k in names)
    error = abs(fast.loglik - exact.loglik) / len(catalog)
    yield {
        "work": "power law: fit of every pair",
        "events": len(catalog),
        "seconds": exact.seconds,
        "ok": shift <= 0.02 and spread <= 0.02 and error <= fast.tolerance,
        "note": f"the default's estimates are within {shift:.2g} standard errors (target 0.02), "
        f"its standard errors within {spread:.2%} (2%), and its loglik within {error:.1g} an event",
    }


def after_landers(backend: str) -> Iterator[Result]:
    catalog = workloads.catalog(3)
    seconds = {
        name: min(_fitted(catalog, name, backend).seconds for _ in range(2))
        for name in ("declustered", "preset")
    }
    ratio = seconds["preset"] / seconds["declustered"]
    yield {"work": "declustered: fit", "events": len(catalog), "seconds": seconds["declustered"]}
    yield {
        "work": "preset: fit",
        "events": len(catalog),
        "seconds": seconds["preset"],
        "ok": ratio <= 3,
        "note": f"{ratio:.2f} times the declustered power law's; target 3",
    }
    fitted, now = _fitted(catalog, "preset", backend), float(catalog.t[catalog.m.argmax()]) + 1 / 24
    for n in (10_000, 100_000):
        started = time.perf_counter()
        counts = rg.forecast(
            fitted, catalog.until(now), 7.0, n, 1, backend=backend, progress=False
        ).counts
        yield {
            "work": f"{n:,} weeks after Landers",
            "events": len(catalog),
            "seconds": time.perf_counter() - started,
            "pass": workloads.pass_seconds(catalog),
            "target": 5.0 if n == 10_000 and backend != "numpy" else None,
            "gib": peak_gib(),
            "note": f"{counts.sum():,} events",
        }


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
    """Exact sums of the power law skip nothing, so their pairs can be counted."""
    catalog = workloads.catalog(3)
    model = replace(plain_simulator.MODEL, spatial=rg.PowerLaw(0.2, 1.5, 0.5))
    with use_backend(backend) as engine:
        triggering = Likelihood(engine, catalog).triggering
        for mixed in (False, True):

            def sweep(mixed: bool = mixed) -> None:
                triggering.forget_results()
                engine.space.download(triggering.sums(model, mixed=mixed).phi)

            timing = _on_threads(backend, sweep, 1 if backend == "numpy" else 5)
            seconds = timing.get("alone") or timing["seconds"]
            rate = len(catalog) * (len(catalog) - 1) / 2 / seconds
            where = "on the GPU" if backend == "cupy" else "per core"
            notes = [f"{rate / 1e6:.0f} million pairs a second {where}", timing.get("note")]
            yield timing | {
                "work": f"power-law sweep, {'mixed' if mixed else 'float64'}",
                "events": len(catalog),
                "note": "; ".join(filter(None, notes)),
            }


def own_parts(backend: str) -> Iterator[Result]:
    """The parts of docs/extending.md, in a model like the power-law fit."""

    def afresh(task: Any, model: rg.Model) -> None:
        """With copies, so that each call pays for its set-up and for the check of its parts."""
        parts = {
            name: replace(getattr(model, name)) for name in ("renewal", "triggering", "spatial")
        }
        task(replace(model, **parts), replace(catalog), backend=backend)

    catalog = workloads.catalog(3)
    model = _fitted(catalog, "power law", backend).model
    ellipse = replace(
        model, spatial=workloads.own_part("Ellipse")(model.params["D"] ** 0.5, 3, -0.7, 1.6)
    )
    others = {
        "decay": replace(
            model, triggering=workloads.own_part("Dieterich")(0.03, 1.0, 0.005, 1000.0)
        ),
        "renewal law": replace(model, renewal=workloads.own_part("Lognormal")(2.0, 1.2)),
    }
    for part, own in ({"kernel": ellipse} | others).items():
        for work, task in (("value", rg.loglik), ("gradient", rg.loglik_and_gradient)):
            before, call = workloads.pass_seconds(catalog), partial(afresh, task, own)
            yield {
                "work": f"own {part}: {work}",
                "events": len(catalog),
                "seconds": best_seconds(call, 3 if work == "value" else 1),
                "pass": min(before, workloads.pass_seconds(catalog)),
                "target": 3.0 if (part, work) == ("kernel", "value") else None,
            }
    peaks = {}
    for count in (3000, 6000, 11_700):
        tracemalloc.start()
        rg.loglik(ellipse, catalog.until(catalog.t[count]), backend=backend)
        peaks[count] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    yield {
        "work": "own kernel: memory",
        "events": 11_700,
        "seconds": 0.0,
        "ok": peaks[11_700] / 11_700 <= 1.1 * peaks[3000] / 3000,
        "note": "; ".join(f"{size / 2**20:.1f} MiB for {n:,} events" for n, size in peaks.items()),
    }


def aftershocks_command(backend: str) -> Iterator[Result]:
    """The whole command, with its page and its file, on the first 1,000 events after Landers."""
    if not (path := workloads.southern_california()):
        return
    events = rg.read_catalog(path)
    events = events[events["magnitude"] >= 3]
    landers = select_sequence(events, "1992-06-28", mc=3).catalog
    now = landers.rows["time"][landers.inside & (landers.t > landers.start)].iloc[1000]
    with tempfile.TemporaryDirectory() as folder:
        events[events["time"] < now].to_csv(f"{folder}/quakes.csv", index=False)
        command = [sys.executable, "-m", "retas_gpu", "aftershocks", "quakes.csv", "--seed", "1"]
        for work, outputs in (
            ("aftershocks", []),
            ("aftershocks, page and JSON", ["--html", "page.html", "--usgs", "forecast.json"]),
        ):
            arguments = [*command, "--event", "1992-06-28", "--backend", backend, *outputs]
            run = partial(subprocess.run, arguments, cwd=folder, check=True, capture_output=True)
            seconds = best_seconds(run, 4)
            yield {
                "work": work,
                "events": 1000,
                "seconds": seconds,
                "ok": seconds <= 10,
                "note": "target 10 s",
            }


def world_forecasts(backend: str) -> Iterator[Result]:
    """One after the other, in one process, with every default."""
    folder = Path(os.environ.get("RETAS_DATA", ""))
    if not (listed := folder / "usgs/world_backtest.csv").is_file():
        return
    started, cases = time.perf_counter(), pd.read_csv(listed, parse_dates=["time"])
    events = rg.read_catalog(folder / "catalogs/global_M5_1985_2024.csv.gz")
    for case in (cases := cases[cases["years"] == "test"]).itertuples():
        now = case.time + pd.Timedelta(case.wait)
        rg.aftershocks(events, case.time, now, 5.0, 0.1, case.radius_km, seed=1, backend=backend)
    seconds = time.perf_counter() - started
    yield {
        "work": f"{len(cases)} forecasts of the world",
        "events": len(events),
        "seconds": seconds,
        "ok": seconds <= 1200,
        "note": "target 1,200 s",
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
