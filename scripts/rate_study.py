"""Simulated catalogs whose rate of main-shocks varies: the band's coverage, and the bias."""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import markdown

import retas_gpu as rg
from retas_gpu.model.varying_rate import VaryingRate
from retas_gpu.tasks.workers import map_in_order, process_pool

BOX, DAYS, MC, STEPS = rg.Region.box(0, 100, 0, 100), 1000.0, 3.0, 500
TIMES = (np.arange(STEPS) + 0.5) / STEPS
TRUTH = rg.Model(
    rg.Exponential(2.0),
    rg.Omori.normalized(0.25, 1.0, 0.01, 1.25),
    magnitudes=rg.GutenbergRichter(1.0, MC, m_max=6.5),
)
SWELL = 2.3 * np.exp(-(((TIMES - 0.6) / 0.12) ** 2))
# The log rate, the kernel and the gaps' law.
STUDIES: dict[str, tuple[Any, Any, rg.Renewal]] = {
    "Tenfold swell, times alone": (SWELL, None, TRUTH.renewal),
    "The same, with places": (SWELL, rg.PowerLaw(2.0, 2.0, 0.5), TRUTH.renewal),
    "The same, with gamma gaps": (SWELL, rg.PowerLaw(2.0, 2.0, 0.5), rg.Gamma(0.7, 2 / 0.7)),
    "Steady": (0 * TIMES, rg.PowerLaw(2.0, 2.0, 0.5), TRUTH.renewal),
}


def replicate(study: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", rg.RetasWarning)
    g, kernel, law = STUDIES[study]
    g = g - np.log(np.exp(g).mean())
    rate = VaryingRate(0.0, DAYS / STEPS, tuple(g), end=DAYS)
    truth, region = replace(TRUTH, renewal=law, spatial=kernel, rate=rate), kernel and BOX
    e = rg.simulate(truth, DAYS, region=region, seed=seed)
    x, y = (e["x"], e["y"]) if kernel else (None, None)
    catalog = rg.Catalog.from_arrays(e["t"], x, y, e["m"], end=DAYS, mc=MC, region=region)
    parts: Any = law.NAME, kernel and "power-law", "uniform"
    steady, fit = (
        rg.fit(catalog, *parts, background_rate=kind, shape_check=False, progress=False)
        for kind in (None, "varying")
    )
    band = fit.background_rate
    true_rate = rate.at(band["t"].to_numpy()) / law.mean
    low, high = fit.intervals["K"]
    row = {
        "Band covers": float(((band["low"] <= true_rate) & (true_rate <= band["high"])).mean()),
        "Rate is flat": band["rate"].nunique() == 1,
        "Steady fit warns": any("drifts" in text for text in steady.warnings),
        "K covered": low <= truth.params["K"] <= high,
        "Not converged": not (fit.converged and fit.covariance_ok),
    }
    for name, own in (("steady", steady), ("varying", fit)):
        row[f"bias: aftershocks, {name}"] = (
            replace(own.model, magnitudes=truth.magnitudes).branching_ratio(DAYS)
            / truth.branching_ratio(DAYS)
            - 1
        )
        row[f"bias: p, {name}"] = own.params["p"] / truth.params["p"] - 1
        if law.has_shape:
            row[f"bias: shape, {name}"] = own.params["shape"] / truth.params["shape"] - 1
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
            cells[study] = {
                name: f"{own.median():+.0%}" if name.startswith("bias") else f"{own.mean():.0%}"
                for name, own in rows.items()
            }
    print(markdown(pd.DataFrame(cells).fillna("")))


if __name__ == "__main__":
    main()
