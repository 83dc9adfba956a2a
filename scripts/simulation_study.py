"""The simulation study of Stindl and Chen: both tables, as Markdown."""

import argparse
import math
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numba
import pandas as pd
from markdown_table import markdown

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS
from retas_gpu.tasks.simulation.simulate import draw_catalogs
from retas_gpu.tasks.workers import map_in_order

DAYS, MC, SEED = 200.0, 6.0, 1
LAWS = {1: rg.Weibull(0.5, 0.5), 2: rg.Weibull(2.0, 1.0)}
# The paper's columns: our parameter, and the power of it that the paper reports.
COLUMNS = {
    "α": ("shape", 1),
    "β": ("scale", 1),
    "p": ("p", 1),
    "c": ("c", 1),
    "σ₁": ("sigma_x", 2),
    "σ₂": ("sigma_y", 2),
    "A": ("A", 1),
    "δ": ("delta", 1),
}


def true_model(number: int) -> rg.Model:
    return rg.Model(
        LAWS[number],
        rg.Omori.normalized(A=0.5, delta=1.0, c=0.01, p=2.0),
        rg.Gaussian(math.sqrt(0.01), math.sqrt(0.02)),
        rg.KernelDensity([0.0], [0.0], bandwidth=(0.25, 0.5)),
        rg.GutenbergRichter(5 / math.log(10), MC),
    )


def replicate(number: int, backend: str, k: int) -> dict[Any, Any]:
    model = true_model(number)
    truth = model.params | {"A": model.triggering.A}
    with use_backend(backend) as engine:
        events = draw_catalogs(
            engine, model, None, DAYS, range(k, k + 1), SEED + number, MAX_EVENTS
        )
    catalog = rg.Catalog.from_arrays(events.t, events.x, events.y, events.m + MC, end=DAYS, mc=MC)
    fit = rg.fit(catalog, "weibull", background=model.background, backend=backend, progress=False)
    usable = fit.converged and fit.covariance_ok and not fit.on_bound and "A" in fit.params
    row: dict[Any, Any] = {"events": len(catalog), "failed": not usable}
    for column, (name, power) in COLUMNS.items() if usable else ():
        estimate, (low, high) = fit.params[name], fit.intervals[name]
        error = power * estimate ** (power - 1) * fit.stderr[name]
        row["estimate", column], row["error", column] = estimate**power, error
        row["covered", column] = low <= truth[name] <= high
        row["wald", column] = abs(estimate**power - truth[name] ** power) <= 1.96 * error
    for at, candidate in [("true", model), *([("estimated", fit.model)] if usable else [])]:
        tests = rg.residuals(candidate, catalog, backend=backend).tests
        row |= {(at, series, test): tests.loc[series, test] for series in "UVW" for test in tests}
    return row


def study(
    number: int, n: int, executor: Executor | None, backend: str = "auto"
) -> list[dict[Any, Any]]:
    """A row per catalog, the same on any executor."""
    return map_in_order(partial(replicate, number, backend), range(n), executor, progress=True)


def _column(rows: list[dict[Any, Any]], key: Any) -> pd.Series:
    return pd.Series([row[key] for row in rows if key in row], dtype=float)


def estimates(number: int, rows: list[dict[Any, Any]]) -> pd.DataFrame:
    model = true_model(number)
    truth = model.params | {"A": model.triggering.A}
    return pd.DataFrame(
        {
            column: {
                "True": f"{truth[name] ** power:.4g}",
                "Mean": f"{_column(rows, ('estimate', column)).mean():.4f}",
                "SE": f"{_column(rows, ('estimate', column)).std():.4f}",
                "Mean reported SE": f"{_column(rows, ('error', column)).mean():.4f}",
                "Coverage, %": f"{100 * _column(rows, ('covered', column)).mean():.1f}",
                "Coverage of ±1.96 SE, %": f"{100 * _column(rows, ('wald', column)).mean():.1f}",
            }
            for column, (name, power) in COLUMNS.items()
        }
    )


def rejections(studies: dict[int, list[dict[Any, Any]]]) -> pd.DataFrame:
    table = {
        f"{at}, {level:.0%}, model {number}": {
            f"{series} {label}": f"{100 * (_column(rows, (at, series, test)) < level).mean():.1f}"
            for series in "UVW"
            for test, label in (("ks", "K-S"), ("ljung_box", "L-B"))
        }
        for at in ("estimated", "true")
        for level in (0.05, 0.01)
        for number, rows in studies.items()
    }
    return pd.DataFrame(table).T


def _one_thread() -> None:
    numba.set_num_threads(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1000, help="catalogs per model")
    parser.add_argument("--workers", type=int, help="local processes; default: one per core")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to use instead")
    parser.add_argument("--backend", default="auto")
    options = parser.parse_args()
    started = time.perf_counter()
    if options.scheduler:
        from distributed import Client

        executor: Executor = Client(options.scheduler).get_executor()
    else:
        executor = ProcessPoolExecutor(options.workers, get_context("spawn"), _one_thread)
    with executor:
        studies = {number: study(number, options.n, executor, options.backend) for number in LAWS}
    for number, rows in studies.items():
        print(
            f"Model {number}: {len(rows)} catalogs of {_column(rows, 'events').mean():.0f} events "
            f"on average; {_column(rows, 'failed').sum():.0f} fits failed\n"
        )
        print(markdown(estimates(number, rows)))
    print(f"Tests that reject, %\n\n{markdown(rejections(studies))}")
    print(f"{time.perf_counter() - started:.0f} seconds")


if __name__ == "__main__":
    main()
