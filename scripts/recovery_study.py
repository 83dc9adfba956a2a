"""Bias and coverage of fits to simulated catalogs with ruptures and missed events."""

import argparse
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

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
# The truth, and whether the events below mc(t) are taken out of the catalog.
STUDIES = {
    "Events below mc(t) kept": (TRUTH, False),
    "Thinned": (TRUTH, True),
    "Thinned, and sequences differ": (replace(TRUTH, ruptures=replace(RUPTURES, k=0.6)), True),
}


def replicate(study: str, seed: int) -> dict[Any, float]:
    warnings.simplefilter("ignore", rg.RetasWarning)
    truth, thinned = STUDIES[study]
    events = rg.simulate(truth, DAYS, region=BOX, seed=seed)
    seen = events[events["recorded"]] if thinned else events
    catalog = rg.Catalog.from_arrays(*(seen[name] for name in "txym"), end=DAYS, mc=MC, region=BOX)
    fixed = {"m_r": RUPTURES.m_r}
    fit = rg.fit(
        catalog, "exponential", background="uniform", preset="forecast", fixed=fixed, progress=False
    )
    row: dict[Any, float] = {"events": len(catalog), "missed": 1 - events["recorded"].mean()}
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
    options, cells = parser.parse_args(), {}
    with process_pool(options.workers) as pool:
        for study in STUDIES:
            rows = pd.DataFrame(
                map_in_order(partial(replicate, study), range(options.n), pool, True)
            )
            print(
                f"{study}: {rows['failed'].sum()} of {len(rows)} fits failed; a median of "
                f"{rows['events'].median():.0f} events, {rows['missed'].mean():.1%} below mc(t)"
            )
            names = [name for name in (*TRUTH.params, "b") if ("ratio", name) in rows]
            cells[f"{study}: bias"] = {
                n: f"{np.nanmedian(rows['ratio', n]) - 1:+.0%}" for n in names
            }
            cells[f"{study}: coverage"] = {
                n: f"{rows['covered', n].dropna().mean():.0%}" for n in names
            }
            cells[f"{study}: fitted in"] = {n: str(rows["ratio", n].count()) for n in names}
    print(markdown(pd.DataFrame(cells).T))


if __name__ == "__main__":
    main()
