"""The catalogs that the benchmarks run on, and the unit that they are stated in."""

import os
import runpy
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import retas_gpu as rg

BOX = rg.Region.box(-121.5, -114, 32, 37)
SIZES = {3: 11_766, 2: 116_691, 1: 464_075}
_DAYS = 13_879.0


def data_file(name: str) -> Path | None:
    path = Path(os.environ.get("RETAS_DATA", "")) / name
    return path if "RETAS_DATA" in os.environ and path.exists() else None


def southern_california() -> Path | None:
    return data_file("catalogs/socal_1981_2018.csv.gz")


@cache
def catalog(mc: int) -> rg.Catalog:
    """Southern California above mc, or without the file, about as many simulated events.
    With 0, a simulated million."""
    warnings.simplefilter("ignore", rg.RetasWarning)
    if mc == 0:
        return _million()
    if path := southern_california():
        events = rg.read_catalog(path)
        return rg.Catalog.from_frame(
            events, region=BOX, start="1981-01-01", end="2019-01-01", mc=mc
        )
    plane = rg.Region.box(0, 690, 0, 555)
    faults = np.random.default_rng(0).uniform(50, 500, (2, 200))
    model = rg.Model(
        rg.Gamma(0.6, 5.5 * _DAYS / SIZES[mc]),
        rg.Omori(0.028, 0.9, 0.004, 1.02),
        rg.Gaussian(0.5 * mc, 0.5 * mc),
        rg.KernelDensity(faults[0], faults[1], bandwidth=8.0),
        rg.GutenbergRichter(1.0, mc, m_max=7.5),
    )
    drawn: pd.DataFrame = rg.simulate(model, _DAYS, region=plane, seed=mc, backend="numba")
    return rg.Catalog.from_arrays(*(drawn[name] for name in "txym"), end=_DAYS, mc=mc, region=plane)


def _million() -> rg.Catalog:
    """Much as Southern California's power-law fit at M >= 2, on 60 straight faults."""
    rng, plane = np.random.default_rng(0), rg.Region.box(0, 690, 0, 555)
    middles, angles = rng.uniform(60, 500, (2, 60, 1)), rng.uniform(0, np.pi, (60, 1))
    x, y = middles + np.array([np.cos(angles), np.sin(angles)]) * np.linspace(-40, 40, 50)
    model = rg.Model(
        rg.Gamma(0.6, 0.062),
        rg.Omori(0.031, 0.9, 0.004, 1.02),
        rg.PowerLaw(0.17, 1.5, 0.5),
        rg.KernelDensity(x.ravel(), y.ravel(), 2.0, weights=rng.exponential(size=x.size)),
        rg.GutenbergRichter(1.0, 1.0, m_max=7.5),
    )
    drawn = rg.simulate(model, 1.3 * _DAYS, region=plane, seed=0, backend="numba")
    end = float(drawn["t"][1_000_000])
    return rg.Catalog.from_arrays(*(drawn[name] for name in "txym"), end=end, mc=1, region=plane)


def own_part(name: str) -> Any:
    """A class from the examples of docs/extending.md."""
    page = (Path(__file__).parents[1] / "docs/extending.md").read_text(encoding="utf-8")
    code = next(block for block in page.split("```python") if f"class {name}(" in block)
    names: dict[str, Any] = {}
    exec(code.partition("\nregion, ")[0], names)
    return names[name]


def best_seconds(work: Callable[[], Any], repeats: int) -> float:
    durations = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        durations.append(time.perf_counter() - started)
    return min(durations)


def pass_seconds(events: rg.Catalog) -> float:
    """One pass: the time that plain NumPy needs to sum all pairs once, without a gradient."""
    t, (x, y), m = events.t, events.places, events.m - events.mc
    if path := data_file("yardstick.py"):
        return float(runpy.run_path(str(path))["numpy_pass"](t, x, y, m))
    u, v = x / np.std(x), y / np.std(y)
    sample = np.linspace(1, len(t) - 1, 300, dtype=int)

    def some_rows() -> None:
        for n in sample:
            squared = np.square(u[n] - u[:n]) + np.square(v[n] - v[:n])
            np.sum(np.exp(m[:n] - 1.1 * np.log1p(100 * (t[n] - t[:n])) - squared / 2))

    return best_seconds(some_rows, 3) * len(t) / len(sample)
