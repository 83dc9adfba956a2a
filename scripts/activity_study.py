"""Simulated catalogs with activity and a productivity that falls with depth: are their residuals
uniform, and does a fit find the truth?"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from markdown_table import markdown
from scipy import stats

import retas_gpu as rg
from retas_gpu.model.covariates import Covariates
from retas_gpu.tasks.workers import map_in_order, process_pool

BOX, DAYS, MC, SLOPE = rg.Region.box(0, 100, 0, 100), 1000.0, 3.0, "productivity_depth"
STUDIES = {"With activity": rg.Activity(0.5, 20.0, 8.0), "Steady": None}


def truth(activity: rg.Activity | None) -> rg.Model:
    t, depths = np.arange(1.0, 1001), np.random.default_rng(0).gamma(2.0, 5.0, 1000)
    source = rg.Catalog.from_arrays(t, None, None, 0 * t, end=1001, mc=0, columns={"depth": depths})
    return rg.Model(
        rg.Exponential(1.5),
        rg.Omori.normalized(0.3, 1.0, 0.01, 1.2),
        rg.Gaussian(2.0, 2.0),
        magnitudes=rg.GutenbergRichter(1.0, MC, m_max=6.5),
        activity=activity,
        covariates=Covariates.of(source, "depth").updated({SLOPE: -0.05}),
    )


def replicate(study: str, seed: int) -> tuple[dict[str, float], pd.DataFrame]:
    warnings.simplefilter("ignore", rg.RetasWarning)
    model = truth(STUDIES[study])
    e = rg.simulate(model, DAYS, region=BOX, seed=seed)
    columns = (e[name] for name in "txym")
    catalog = rg.Catalog.from_arrays(*columns, end=DAYS, mc=MC, region=BOX, columns=e[["depth"]])
    own, steady = (rg.residuals(m, catalog) for m in (model, replace(model, activity=None)))
    options = {"activity": True, "productivity": ["depth"], "progress": False}
    fit = rg.fit(catalog, "exponential", background="uniform", **options)  # type: ignore[arg-type]
    row = {
        "K-S rejects U at 5%": own.tests.loc["U", "ks"] < 0.05,
        "Ljung-Box rejects U": own.tests.loc["U", "ljung_box"] < 0.05,
        "the same, without activity": steady.tests.loc["U", "ljung_box"] < 0.05,
        "Has an episode": len(rg.episodes(fit.model, catalog)) > 0,
        "Converged": fit.converged and fit.covariance_ok,
    }
    for name in ("K", "p", "sensitivity", SLOPE):
        (low, high), value = fit.intervals[name], model.params.get(name, 0.0)
        row[f"Covers {name}"] = low <= value <= high or fit.params[name] == value
    return row, pd.DataFrame({name: getattr(own, name) for name in "UVW"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    options, cells = parser.parse_args(), {}
    with process_pool(options.workers) as pool:
        for study in STUDIES:
            results = map_in_order(partial(replicate, study), range(options.n), pool, True)
            pooled = pd.concat(values for _, values in results)
            cells[study] = pd.DataFrame(row for row, _ in results).mean().map("{:.0%}".format)
            cells[study]["Events"] = f"{len(pooled):,}"
            cells[study]["Pooled K-S of U, V, W"] = ", ".join(
                f"{stats.kstest(pooled[name], 'uniform').pvalue:.2f}" for name in "UVW"
            )
    print(markdown(pd.DataFrame(cells)))


if __name__ == "__main__":
    main()
