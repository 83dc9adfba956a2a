"""Bias and coverage of fits to simulated catalogs with ruptures, a taper or missed events."""

import argparse
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markdown_table import markdown

import retas_gpu as rg
from retas_gpu.tasks.workers import map_in_order, process_pool

BOX, DAYS, MC = rg.Region.box(0, 330, 0, 330), 3000.0, 3.0
RUPTURES = rg.Ruptures(0.002, h=2.0, a=2.0, s=0.5, m_r=4.8, beta=math.log(10), k=None)
TRUTH = rg.Model(
    rg.Exponential(4.0),
    rg.Omori(0.02, 1.0, 0.005, 1.1),
    rg.PowerLaw(0.5, 1.7, 0.6),
    magnitudes=rg.GutenbergRichter(1.0, MC, m_max=7.3),
    ruptures=RUPTURES,
    incompleteness=rg.ShortTermIncompleteness(4.0),
)
PLAIN = replace(
    TRUTH, ruptures=None, incompleteness=None, triggering=rg.Omori(0.025, 1.4, 0.005, 1.1)
)
PRESET = {"preset": "forecast", "fixed": {"m_r": RUPTURES.m_r}}


class Study(NamedTuple):
    """With `thinned`, the events below mc(t) are taken out of the catalog."""

    truth: rg.Model
    options: dict[str, Any]
    thinned: bool = True
    mc: Any = MC


STUDIES = {
    "Preset, events below mc(t) kept": Study(TRUTH, PRESET, thinned=False),
    "Preset, thinned": Study(TRUTH, PRESET),
    "Preset, thinned, sequences differ": Study(
        replace(TRUTH, ruptures=replace(RUPTURES, k=0.6)), PRESET
    ),
    "Taper": Study(
        replace(PLAIN, triggering=rg.TaperedOmori(0.03, 1.4, 0.003, 0.9, 100.0)), {"taper": True}
    ),
    "mc higher by 0.5 at first": Study(PLAIN, {}, mc={0: MC + 0.5, DAYS / 2: MC}),
    "mc higher by 1 at first": Study(PLAIN, {}, mc={0: MC + 1.0, DAYS / 2: MC}),
}


def replicate(study: str, seed: int) -> dict[Any, float]:
    warnings.simplefilter("ignore", rg.RetasWarning)
    truth, options, thinned, mc = STUDIES[study]
    events = rg.simulate(truth, DAYS, region=BOX, seed=seed)
    if isinstance(mc, dict):
        events["recorded"] = (events["t"] >= DAYS / 2) | (events["m"] >= mc[0])
    recorded = events.get("recorded", events["m"] >= MC)
    seen = events[recorded] if thinned else events
    catalog = rg.Catalog.from_arrays(*(seen[name] for name in "txym"), end=DAYS, mc=mc, region=BOX)
    fit = rg.fit(catalog, "exponential", "power-law", "uniform", **options, progress=False)
    row: dict[Any, float] = {"events": len(catalog), "missed": 1 - recorded.mean()}
    row["failed"] = not (fit.converged and fit.covariance_ok)
    for name, value in (truth.params | {"b": 1.0}).items():
        if fit.stderr[name] > 0:
            low, high = fit.intervals[name]
            row |= {
                ("ratio", name): fit.params[name] / value,
                ("covered", name): low <= value <= high,
            }
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", default="", help="Studies whose name has this text.")
    options, cells = parser.parse_args(), {}
    with process_pool(options.workers) as pool:
        for study in (name for name in STUDIES if options.only in name):
            rows = pd.DataFrame(
                map_in_order(partial(replicate, study), range(options.n), pool, True)
            )
            print(
                f"{study}: {rows['failed'].sum()} of {len(rows)} fits failed; a median of "
                f"{rows['events'].median():.0f} events, {rows['missed'].mean():.1%} below mc(t)"
            )
            names = [
                name for name in (*STUDIES[study].truth.params, "b") if ("ratio", name) in rows
            ]
            bias = {name: np.nanmedian(rows["ratio", name]) - 1 for name in names}
            covered = {name: rows["covered", name].dropna().mean() for name in names}
            cells[study] = {name: f"{bias[name]:+.0%} ({covered[name]:.0%})" for name in names}
            print("  fitted in:", {name: int(rows["ratio", name].count()) for name in names})
    print("Median bias (coverage of the 95% interval)\n")
    print(markdown(pd.DataFrame(cells).fillna("")))


if __name__ == "__main__":
    main()
