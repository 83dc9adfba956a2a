"""The size and power of the tests of shape = 1, and how often healthy catalogs draw a warning."""

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from markdown_table import markdown

import retas_gpu as rg
from retas_gpu.tasks.workers import map_in_order, process_pool

BOX, MC, LEVEL = rg.Region.box(0, 500, 0, 500), 3.0, 0.05
ETAS = rg.Model(
    rg.Exponential(2.0),
    rg.Omori.normalized(0.28, 1.5, 0.01, 1.1),
    rg.PowerLaw(0.3, 1.5, 1.0),
    magnitudes=rg.GutenbergRichter(1.0, MC, m_max=7.5),
)


def default_fit(truth: rg.Model, days: float, seed: int) -> rg.Fit:
    warnings.simplefilter("ignore", rg.RetasWarning)
    events = rg.simulate(truth, days, region=BOX, seed=seed)
    catalog = rg.Catalog.from_arrays(
        *(events[name] for name in "txym"), end=days, mc=MC, region=BOX
    )
    return rg.fit(catalog, progress=False)


def tested(shape: float, days: float, seed: int) -> dict[str, float]:
    """With one bootstrap replicate. Pooled over catalogs, those give the test's critical value
    (the warp-speed method of Giacomini, Politis and White 2013)."""
    fit = default_fit(replace(ETAS, renewal=rg.Gamma(shape, 2 / shape)), days, seed)
    rejects = fit.derived["lr_p_value"] < LEVEL
    replicate = (
        rg.shape_test(fit, 1, seed, progress=False).statistics[0] if fit.converged else np.nan
    )
    return {
        "events": fit.n_events,
        "rejects": rejects,
        "in silence": rejects and not fit.warnings,
        "statistic": fit.derived["lr_statistic"],
        "replicate": replicate,
    }


def healthy(seed: int) -> list[str]:
    """The default model is true here, with a shape from 0.5 to 2."""
    shape = (0.5, 0.7, 1.0, 2.0)[seed % 4]
    truth = replace(ETAS, renewal=rg.Gamma(shape, 2 / shape), spatial=rg.Gaussian(2.0, 3.0))
    return [message[:60] for message in default_fit(truth, 600.0, seed).warnings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=200)
    parser.add_argument("--days", type=float, default=1000.0)
    parser.add_argument("--workers", type=int, default=2)
    options, cells = parser.parse_args(), {}
    with process_pool(options.workers) as pool:
        said = map_in_order(healthy, range(options.n // 2), pool, True)
        print(f"{sum(map(bool, said))} of {len(said)} healthy catalogs drew a warning.")
        print(*Counter(message for messages in said for message in messages).items(), sep="\n")
        for shape in (1.0, 0.8, 0.6):
            count = options.n if shape == 1 else options.n // 2
            rows = pd.DataFrame(
                map_in_order(partial(tested, shape, options.days), range(count), pool, True)
            )
            critical = rows["replicate"].quantile(1 - LEVEL)
            cells[f"shape {shape:g}"] = {
                "Catalogs": count,
                "Median events": f"{rows['events'].median():.0f}",
                "χ² test rejects": f"{rows['rejects'].mean():.1%}",
                "without a warning": f"{rows['in silence'].mean():.1%}",
                "Bootstrap test rejects": f"{(rows['statistic'] > critical).mean():.1%}",
            }
    print(markdown(pd.DataFrame(cells).T))


if __name__ == "__main__":
    main()
