"""The data analysis of Stindl and Chen for Chile and New Zealand: fits, AIC and residual tests."""

import pandas as pd
from markdown_table import markdown
from public_data import read_public_catalog

import retas_gpu as rg

CATALOGS = {
    "Chile": ("usgs_significant_1965_2016.csv", rg.Region.box(-76, -64, -40, -18), 5.5),
    "New Zealand": ("nz_geonet_M5_shallow_1960_2026.csv", rg.Region.box(164, 182, -48, -35), 5.0),
}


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


def main() -> None:
    for name, (file, region, mc) in CATALOGS.items():
        catalog = rg.Catalog.from_frame(
            read_public_catalog(file),
            region=region,
            start="1997-01-01",
            end="2015-07-01",
            mc=mc,
            units="degrees",
        )
        fits = {law: rg.fit(catalog, law) for law in ("exponential", "weibull", "gamma")}
        print(f"{name}: {catalog}\n")
        for title, row in (
            ("Estimates (standard errors)", estimates),
            ("K-S / L-B p-values", p_values),
        ):
            table = pd.DataFrame({law: row(fit) for law, fit in fits.items()}).T
            print(f"{title}\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
