"""The data analysis of Stindl and Chen in its six regions, beside a better-specified model."""

import argparse
import warnings
from concurrent.futures import Executor
from typing import Any

import pandas as pd
from markdown_table import markdown
from public_data import read_public_catalog

import retas_gpu as rg
from retas_gpu.tasks.workers import process_pool

USGS = "usgs_significant_1965_2016.csv"
# The file, the box, the first year and mc.
REGIONS = {
    "New Zealand": ("nz_geonet_M5_shallow_1960_2026.csv", (164, 182, -48, -35), "1997", 5.0),
    "Japan": (USGS, (141, 145, 36, 42), "1980", 5.5),
    "Chile": (USGS, (-76, -64, -40, -18), "1997", 5.5),
    "China": ("china_cenc_M45_1997_2015.csv", (97, 107, 26, 34), "1997", 4.5),
    "California": ("usgs_california_M4_1769_2025.csv", (-125, -114, 32, 42), "1997", 4.5),
    "Italy": ("italy_horus_M4_1997_2015.csv", (6, 19, 36, 47.5), "1997", 4.0),
}
LAWS = ("exponential", "weibull", "gamma", "bpt")


def estimates(fit: rg.Fit) -> dict[str, str]:
    cells = {}
    for name in ("shape", "scale", "p", "c", "sigma_x", "sigma_y", "K", "A", "delta"):
        power = 2 if name.startswith("sigma") else 1  # the paper prints variances
        column = name + "²" * (power - 1)
        if value := fit.params.get(name):
            error = power * value ** (power - 1) * fit.stderr[name]
            cells[column] = f"{value**power:.3g} ({error:.2g})"
        else:
            cells[column] = "–"
    return cells | {"AIC": f"{fit.aic:.2f}" + ("" if fit.converged else " NOT CONVERGED")}


def p_values(fit: rg.Fit) -> dict[str, str]:
    tests = rg.residuals(fit.model, fit.catalog).tests
    return {series: f"{ks:.3f} / {box:.3f}" for series, ks, box in tests.itertuples()}


def evidence(fits: dict[str, rg.Fit], own: rg.Fit) -> dict[str, str]:
    """`own` is the gamma fit whose test is reported, and `fits` share one background."""
    gains = {
        f"AIC gain, {law}": f"{fits['exponential'].aic - fits[law].aic:+.1f}"
        + "*" * (not fits[law].converged)
        for law in LAWS[1:]
    }
    return {
        "Gamma shape": f"{own.params['shape']:.2f} ({own.stderr['shape']:.2f})",
        "χ² p": f"{own.derived['lr_p_value']:.1g}",
    } | gains


def catalog_of(name: str) -> rg.Catalog:
    file, box, start, mc = REGIONS[name]
    options: dict[str, Any] = {"start": start, "end": "2015-07-01", "mc": mc, "units": "degrees"}
    return rg.Catalog.from_frame(read_public_catalog(file), region=rg.Region.box(*box), **options)


def drifting(name: str) -> dict[str, str]:
    """Clustered main-shocks, or a rate that drifts?"""
    catalog, cells = catalog_of(name), {}
    for law in ("exponential", "gamma"):
        fit = rg.fit(catalog, law, "power-law", "declustered", background_rate="varying")
        rates = fit.background_rate["rate"]
        ratio = f"{rates.max() / rates.min():.1f}" if rates.nunique() > 1 else "flat"
        cells[f"Highest over lowest rate, {law}"] = ratio + "*" * (not fit.converged)
    shape = f"{fit.params['shape']:.2f} ({fit.stderr['shape']:.2f})"
    return cells | {"Gamma shape": shape, "χ² p": f"{fit.derived['lr_p_value']:.1g}"}


def analysed(name: str, replicates: int, pool: Executor) -> tuple[dict[str, str], dict[str, str]]:
    catalog = catalog_of(name)
    papers = {law: rg.fit(catalog, law) for law in LAWS}
    print(f"{name}: {catalog}\n")
    for title, row in (
        ("Estimates (standard errors)", estimates),
        ("K-S / L-B p-values", p_values),
    ):
        table = pd.DataFrame({law: row(fit) for law, fit in papers.items()}).T
        print(f"{title}\n\n{markdown(table)}")
    better = rg.fit(catalog, "gamma", "power-law", "declustered")
    alike = {law: rg.fit(catalog, law, "power-law", better.model.background) for law in LAWS}
    test = rg.shape_test(papers["gamma"], replicates, 1, pool)
    warned = any("does not survive" in message for message in papers["gamma"].warnings)
    checks = {"Bootstrap p": f"{test.p_value:.2g}", "Warns": "yes" if warned else "no"}
    kernel_gain = papers["gamma"].aic - rg.fit(catalog, "gamma", "power-law").aic
    return (
        {"Events": str(len(catalog))} | evidence(papers, papers["gamma"]) | checks,
        evidence(alike, better) | {"AIC gain of the kernel alone": f"{kernel_gain:+.0f}"},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=99, help="Replicates of each bootstrap test.")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--varying", action="store_true", help="Only the fits of a varying rate.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.RetasWarning)
    print(markdown(pd.DataFrame({name: drifting(name) for name in REGIONS}).T))
    if options.varying:
        return
    with process_pool(options.workers) as pool:
        rows = {name: analysed(name, options.n, pool) for name in REGIONS}
    for k, title in enumerate(("The paper's model", "Power law, declustered background")):
        table = pd.DataFrame({name: pair[k] for name, pair in rows.items()}).T
        print(f"{title} (* did not converge)\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
