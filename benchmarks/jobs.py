"""One measurement each. `run.py` starts every job in a process of its own, for its peak memory."""

import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import card
import numba
import numpy as np
import pandas as pd
import plain_simulator
import workloads
from small_jobs import one_sequence, start_up  # noqa: F401  # jobs too
from workloads import best_seconds

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.cubature import Cubature
from retas_gpu.likelihood import summation
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.regional import Masses
from retas_gpu.tasks.aftershocks.sequence import select_sequence
from retas_gpu.tasks.evaluate import prepared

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
# Of the guide's ellipse: ratios to the built-in power law, seconds, and memory beyond its fit's.
_OWN_GRADIENT_TARGET, _OWN_FIT_TARGET, _COMPILATION_TARGET = 2.5, 10.0, 10.0
_OWN_BYTES_PER_EVENT = 8000
_PLAINLY: dict[str, Any] = {"shape_check": False, "progress": False}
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


def _with_own_part(model: rg.Model, name: str) -> rg.Model:
    """An example of docs/extending.md, with rough values, in a power-law fit."""
    part, width = workloads.own_part(name), model.params["D"] ** 0.5
    slot, *values = {
        "Ellipse": ("spatial", width, 3.0, -0.7, 1.6),
        "Spreading": ("spatial", 2.0, 0.1),
        "AlongFault": ("spatial", 2.0, 1.0),
        "Dieterich": ("triggering", 0.03, 1.0, 0.005, 1000.0),
        "Lognormal": ("renewal", 2.0, 1.2),
        "Season": ("factors", 0.1, 100.0),
        "Field": ("factors", 0.5),
    }[name]
    return replace(model, **{str(slot): part(*values)})


def own_parts(backend: str) -> Iterator[Result]:
    """A value and its gradient over every pair, with all set-up, against the power law's."""
    catalog = workloads.catalog(3)
    model = _fitted(catalog, "power law", backend).model

    def seconds(own: rg.Model) -> float:
        def once() -> None:
            rg.loglik_and_gradient(own, replace(catalog), tolerance=0, backend=backend)

        once()
        return best_seconds(once, 3)

    for name in ("Ellipse", "AlongFault", "Spreading", "Dieterich", "Lognormal", "Season", "Field"):
        ratio = (own := seconds(_with_own_part(model, name))) / seconds(model)
        yield {
            "work": f"{name}: gradient",
            "events": len(catalog),
            "seconds": own,
            "ok": name != "Ellipse" or ratio <= _OWN_GRADIENT_TARGET,
            "note": f"{ratio:.2f} times the built-in",
        }


def own_fit(backend: str, mc: int) -> Iterator[Result]:
    catalog = workloads.catalog(mc)
    _fitted(catalog.until(catalog.t[3000]), "power law", backend)  # loads the kernels
    usual = _fitted(catalog, "power law", backend)
    ellipse = _with_own_part(usual.model, "Ellipse")
    options: dict[str, Any] = _PLAINLY | {"backend": backend}
    rg.fit(catalog.until(catalog.t[5000]), model=ellipse, **options)
    before = peak_gib()
    own = rg.fit(catalog, model=ellipse, **options)
    ratio = own.seconds / usual.seconds
    yield {
        "work": "Ellipse: fit",
        "events": len(catalog),
        "seconds": own.seconds,
        "gib": peak_gib(),
        "gib_target": before + _OWN_BYTES_PER_EVENT * len(catalog) / 2**30,
        "ok": own.converged and own.covariance_ok and ratio <= _OWN_FIT_TARGET,
        "note": f"{ratio:.2f} times the built-in, checked error {own.sum_error:.1g}",
    }


def first_compilation(backend: str) -> Iterator[Result]:
    """What a new formula adds to its first fit. Generated CPU kernels go to an empty folder."""
    catalog = workloads.catalog(3)
    ellipse = _with_own_part(_fitted(catalog, "power law", backend).model, "Ellipse")
    with tempfile.TemporaryDirectory() as folder:
        numba.config.CACHE_DIR = folder
        fits = [rg.fit(catalog, model=ellipse, backend=backend, **_PLAINLY) for _ in range(2)]
    added = fits[0].seconds - fits[1].seconds
    yield {
        "work": "Ellipse: first compilation",
        "events": len(catalog),
        "seconds": added,
        "ok": added <= _COMPILATION_TARGET,
    }


def generated_kernels(backend: str) -> Iterator[Result]:
    """The built-in formulas through generated kernels, against the hand-written ones."""
    catalog = workloads.catalog(3)
    for name in ("power law", "gaussian", "time only, gamma"):
        model = _fitted(catalog, name, backend).model
        with prepared(model, catalog, backend, None) as likelihood:
            (evaluator, term), engine = likelihood.triggering.terms(model)[0], likelihood.backend
            pairs = engine.formula_pairs(evaluator.sources, evaluator.targets)
            cases = {
                "sums": (
                    partial(evaluator._unit_sums, term, True, False),
                    partial(pairs.sums, term.formula, evaluator.parent, True),
                )
            }
            if model.has_places and (region := catalog.plane_region):
                rows, (x, y) = np.arange(len(catalog.t)), catalog.places
                cubature = Cubature(engine, term, evaluator.parent, True)
                cases["region integrals"] = (
                    partial(Masses.of, engine, term, evaluator.parent, (x, y), region, 1.0, True),
                    partial(cubature.masses, region.ring, x, y, rows, 1.0 + 0 * x),
                )
            for work, both in cases.items():
                by_hand, generated = (best_seconds(each, 5) for each in both)
                yield {
                    "work": f"generated {name}: {work}",
                    "events": len(catalog),
                    "seconds": generated,
                    "note": f"{generated / by_hand:.2f} times the hand-written",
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
