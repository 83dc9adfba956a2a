"""Time what a user waits for, in this checkout and in a release, taking turns.

A fit counts with its report, and so with the check of its shape test, on both sides. Exits with 1
if any work takes over 10% longer than in the release.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SLOWEST_RATIO = 1.1
POWER_LAW: dict[str, Any] = {"spatial": "power-law"}
# By name: mc (0 is the simulated million), the number of events if not all, and the options.
FITS: dict[str, tuple[int, int | None, dict[str, Any]]] = {
    "small": (3, 440, {}),
    "small time only": (3, 440, {"spatial": None}),
    "gaussian": (3, None, {}),
    "power law": (3, None, POWER_LAW),
    "preset": (3, None, {"preset": "forecast"}),
    "large gaussian": (2, None, {}),
    "large power law": (2, None, POWER_LAW),
    "large declustered": (2, None, POWER_LAW | {"background": "declustered"}),
    "large preset": (2, None, {"preset": "forecast"}),
    "large time only": (2, None, {"spatial": None, "renewal": "exponential"}),
    "464,075": (1, None, POWER_LAW),
    "million": (0, None, POWER_LAW),
}


def works(name: str) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Through the public interface alone, which both sides have."""
    import plain_simulator
    import workloads

    import retas_gpu as rg

    mc, count, options = FITS[name]
    catalog, fits = workloads.catalog(mc), []
    catalog = catalog.until(catalog.t[count]) if count else catalog

    def fit_and_report() -> str:
        fits.append(rg.fit(catalog, **options, progress=False))
        return str(fits[-1])

    str(rg.fit(workloads.catalog(3).until(4000.0), **options, progress=False))  # loads the kernels
    yield "fit", fit_and_report
    model = fits[-1].model
    if mc > 1 and model.spatial:
        yield "gradient", lambda: rg.loglik_and_gradient(model, catalog)
        if name != "large gaussian":
            yield "residuals", lambda: rg.residuals(model, replace(catalog)).tests
        yield "scores", lambda: rg.score(model, replace(catalog))
        yield "declustering", lambda: rg.decluster(model, replace(catalog))
        yield "forecast", lambda: rg.forecast(model, replace(catalog), 7.0, seed=1, progress=False)
    if name == "small":
        yield (
            "simulation",
            lambda: rg.simulate(plain_simulator.MODEL, plain_simulator.DAYS, 1000, seed=1),
        )
    if name == "preset":
        landers = catalog.until(float(catalog.t[catalog.m.argmax()]) + 1 / 24)
        yield "Landers", lambda: rg.forecast(fits[-1], landers, 7.0, seed=1, progress=False)


def serve(name: str) -> None:
    """Names each work, and times it whenever asked to, until told to go on."""
    for work, task in works(name):
        print(json.dumps(work), flush=True)
        while input() == "time":
            started = time.perf_counter()
            task()
            print(time.perf_counter() - started, flush=True)


def unsettled(turns: list[list[float]], seconds: float) -> bool:
    """Noise only ever adds time, so work that differs by over 5% either way gets more turns."""
    then, now = map(min, zip(*turns, strict=True))
    if abs(now / then - 1) > 0.05 and len(turns) < 6:
        return True
    return sum(map(sum, turns[1:])) < seconds and len(turns) < 30


def compared(name: str, trees: list[Path], seconds: float) -> Iterator[tuple[str, float, float]]:
    """The best time of each work in each tree, from turns that last about this long."""
    sides: list[Any] = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve", name],
            env=os.environ | {"PYTHONPATH": str(tree)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for tree in trees
    ]

    def ask(side: Any, what: str) -> str:
        print(what, file=side.stdin, flush=True)
        return str(side.stdout.readline())

    work = max(side.stdout.readline() for side in sides)
    while work:
        turns: list[list[float]] = []
        while len(turns) < 2 or unsettled(turns, seconds):
            order = sides[:: -1 if len(turns) % 2 else 1]
            found = {id(side): float(ask(side, "time")) for side in order}
            turns.append([found[id(side)] for side in sides])
        then, now = map(min, zip(*turns, strict=True))
        yield json.loads(work), then, now
        work = max(ask(side, "next") for side in sides)
    if any(side.wait() for side in sides):
        raise SystemExit(f"{name} failed: its message is above.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--release", default="fcd1dd7", help="A commit, or a folder that holds one."
    )
    parser.add_argument("--only", nargs="+", choices=FITS, default=list(FITS)[:-2])
    parser.add_argument(
        "--seconds", type=float, default=6.0, help="To spend on each work at least."
    )
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options, worst = parser.parse_args(), 0.0
    if options.serve:
        serve(options.serve)
        return 0
    with tempfile.TemporaryDirectory() as folder:
        release = Path(options.release)
        if not release.is_dir():
            release = Path(folder)
            archive = subprocess.check_output(["git", "archive", options.release], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in options.only:
            for work, then, now in compared(name, [release, ROOT], options.seconds):
                worst, mark = max(worst, now / then), " SLOWER" * (now / then > SLOWEST_RATIO)
                print(
                    f"{name + ': ' + work:34}{then:9.3f} s{now:9.3f} s{now / then:6.2f}{mark}",
                    flush=True,
                )
    return int(worst > SLOWEST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
