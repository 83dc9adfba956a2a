"""Measure speed and memory on every available back end, and compare them with the targets.

Set RETAS_DATA to use the Southern California catalog; without it, catalogs are simulated.
Exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import workloads

from retas_gpu import BackendError
from retas_gpu.backends.cuda.device import open_backend

Result = dict[str, Any]
JOBS: dict[str, list[tuple[Any, ...]]] = {
    "small": [("fit", 3, "gaussian"), ("pairs",)],
    "start-up": [("start_up",), ("one_sequence",)],
    "own-parts": [
        ("own_parts",),
        ("own_fit", 3),
        ("own_fit", 2),
        ("first_compilation",),
        ("generated_kernels",),
    ],
    "forecast": [("after_landers",)],
    "aftershocks": [("aftershocks_command",), ("world_forecasts",)],
    "power-law": [
        ("fit", 3, "power law"),
        *(("fit", 2, name) for name in ("power law", "declustered", "preset")),
    ],
    "time-only": [("fit", 2, f"time only, {law}") for law in ("exponential", "gamma")],
    "changing-rates": [
        ("changing_rate", name, part)
        for part in ("varying rate", "activity")
        for name in ("power law", "time only, exponential")
    ],
    "large": [("fit", 1, "power law"), ("fit", 1, "preset"), ("fit", 0, "power law")],
    "card": [("on_the_stand_in", name) for name in ("declustered", "preset")],
    "gaussian": [("fit", 2, "gaussian"), ("fit", 1, "gaussian")],
    "exact": [("against_exact",)],
    "simulation": [("study_catalogs",), *(("long_catalog", size) for size in (1, 3, 10))],
    "reading": [("read",)],
}


def available_backends() -> list[str]:
    try:
        open_backend(None)
    except BackendError as error:
        print(f"cupy is left out. {error}")
        return ["numba", "numpy"]
    return ["cupy", "numba", "numpy"]


def met(result: Result) -> bool:
    quick = not result.get("target") or result["seconds"] <= result["target"] * result["pass"]
    lean = not result.get("gib_target") or result["gib"] <= result["gib_target"]
    return bool(result.get("ok", True) and quick and lean)


def line(result: Result) -> str:
    cells = [
        f"{result['backend']:6}{result['work']:34}"
        f"{result['events']:>11,}{result['seconds']:>9.3f} s"
    ]
    if "pass" in result:
        target = f", target {result['target']:.2g}" if result["target"] else ""
        cells.append(
            f"{result['seconds'] / result['pass']:.2g} passes of {result['pass']:.4g} s{target}"
        )
    if "gib" in result:
        target = f", target {result['gib_target']:g}" if result.get("gib_target") else ""
        cells.append(f"{result['gib']:.2f} GiB{target}")
    return " | ".join(filter(None, [*cells, result.get("note"), "" if met(result) else "MISSED"]))


def draw(results: list[Result], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    times, memory = figure.subplots(1, 2)
    fits = "power law: fit", "gaussian: fit"
    for backend in sorted({result["backend"] for result in results} - {"numpy"}):
        for work in fits:
            rows = [r for r in results if (r["backend"], r["work"]) == (backend, work)]
            rows.sort(key=lambda row: row["events"])
            events = [row["events"] for row in rows]
            (curve,) = times.loglog(
                events, [r["seconds"] for r in rows], "o-", label=f"{work}, {backend}"
            )
            memory.semilogx(events, [row["gib"] for row in rows], "o-", color=curve.get_color())
    passes = sorted({r["events"]: r["pass"] for r in results if r["work"] in fits}.items())
    times.loglog(*zip(*passes, strict=True), "--", color="0.4", label="one NumPy pass")
    times.set(xlabel="Events", ylabel="Seconds")
    times.legend(frameon=False, fontsize="small")
    memory.set(xlabel="Events", ylabel="Peak memory of the process (GiB)", ylim=(0, None))
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--backend", nargs="+", choices=["cupy", "numba", "numpy"])
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    print(f"Catalog: {'Southern California' if workloads.southern_california() else 'simulated'}")
    results = []
    for backend in options.backend or available_backends():
        groups = options.only
        if backend == "numpy" and not options.backend:
            print("numpy runs the small group only; --backend numpy runs all, for many hours.")
            groups = [group for group in groups if group == "small"]
        for name, *arguments in [("warm_up",), *(job for group in groups for job in JOBS[group])]:
            command = [sys.executable, str(Path(__file__).with_name("jobs.py")), name]
            output = subprocess.check_output([*command, json.dumps([backend, *arguments])])
            for text in output.splitlines():
                results.append(json.loads(text) | {"backend": backend})
                print(line(results[-1]), flush=True)
    if options.plot:
        draw(results, options.plot)
    return 0 if all(map(met, results)) else 1


if __name__ == "__main__":
    sys.exit(main())
