"""The first minute: whole commands, in units of the time to import NumPy, pandas and SciPy."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import workloads
from workloads import best_seconds

import retas_gpu as rg

_IMPORT = [sys.executable, "-c", "import numpy, pandas, scipy.optimize"]
_RETAS = [sys.executable, "-m", "retas_gpu"]


def start_up(backend: str) -> Iterator[dict[str, Any]]:
    """With the default back end, and at first no compiled kernel."""
    path = workloads.data_file("catalogs/italy_horus_M4_1997_2015.csv")
    if backend != "numba" or not path:
        return
    three = [["fit", str(path.resolve()), "--preset", "forecast", "--out", "fit.retas"]]
    three += [["check", "fit.retas"], ["forecast", "fit.retas"]]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        for work, commands, repeats, target in (
            ("retas --help", [["--help"]], 5, 0.3),
            ("fit, check, forecast: first", three, 1, 12),
            ("fit, check, forecast: again", three, 3, 5.5),
        ):
            seconds = sum(best_seconds(partial(run, _RETAS + own), repeats) for own in commands)
            unit = best_seconds(partial(run, _IMPORT), 3)
            yield {
                "work": work,
                "events": 446 * (commands is three),
                "seconds": seconds,
                "ok": seconds <= target * unit,
                "note": f"{seconds / unit:.3g} imports of {unit:.2f} s, target {target:g}",
            }


def one_sequence(backend: str) -> Iterator[dict[str, Any]]:
    """El Mayor-Cucapah's first two days at M >= 3, in passes of the 116,691 events."""
    if not (path := workloads.southern_california()):
        return
    events, region = rg.read_catalog(path), rg.Region.box(-116.5, -114.5, 31.5, 33.3)
    events = events[events["time"] >= "2010-04-04 22:40"]
    one_pass = workloads.pass_seconds(workloads.catalog(2))
    catalog = rg.Catalog.from_frame(events, region=region, end="2010-04-06 22:40:42", mc=3)
    yield {
        "work": "one sequence, time only: fit",
        "events": len(catalog),
        "seconds": best_seconds(lambda: str(rg.fit(catalog, spatial=None, backend=backend)), 3),
        "pass": one_pass,
        "target": 0.006,
    }
