"""Backtests of forecasts after large earthquakes, in California, Japan and subduction zones."""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from markdown_table import markdown
from public_data import public_file

import retas_gpu as rg
from retas_gpu.tasks.workers import process_pool


class Case(NamedTuple):
    file: str
    box: tuple[float, float, float, float]
    years: tuple[str, str, str]  # start, split, end
    mc: float
    delta_m: float | None
    main_shocks: float


def _subduction(box: tuple[float, float, float, float], main_shocks: float) -> Case:
    years = "1965", "1990", "2017"
    return Case("catalogs/usgs_significant_1965_2016.csv", box, years, 5.5, 0.1, main_shocks)


CASES = {
    "California": Case(
        "earthquakenpp/ComCat.csv.gz",
        (-127.5, -113, 31, 43),
        ("1981", "1998", "2020-01-17"),
        3,
        None,
        5.8,
    ),
    "Japan": Case(
        "catalogs/japan_jma_1926_2007.csv",
        (128, 148, 27, 45),
        ("1950", "1980", "2007-12-29"),
        4.5,
        0.1,
        6.9,
    ),
    "Mexico": _subduction((-108, -85, 10, 21), 7.2),
    "New Guinea": _subduction((145, 163, -12, -2), 7.3),
    "Philippines": _subduction((118, 130, -2, 20), 7.2),
}
GROUPS = {"California and Japan": list(CASES)[:2], "Three subduction zones": list(CASES)[2:]}
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "power law, declustered": {"spatial": "power-law", "background": "declustered"},
    "preset": {"preset": "forecast"},
    "forecast-varying": {"preset": "forecast-varying"},
    "preset with activity": {"preset": "forecast", "activity": True},
}


def selected(case: Case) -> tuple[rg.Catalog, pd.DataFrame]:
    events = rg.read_catalog(public_file(case.file))
    options = {"start": case.years[0], "end": case.years[1], "mc": case.mc, "delta_m": case.delta_m}
    return rg.Catalog.from_frame(events, region=rg.Region.box(*case.box), **options), events  # type: ignore[arg-type]


def backtested(name: str, model: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", rg.RetasWarning)
    case = CASES[name]
    catalog, events = selected(case)
    fit = rg.fit(catalog, **MODELS[model], progress=False)
    return rg.backtest(
        fit,
        events,
        case.main_shocks,
        end=case.years[2],
        seed=seed,
        uncertainty=bool(fit.preset),
        progress=False,
    ).forecasts


def row(result: rg.Backtest) -> dict[str, str]:
    summary = result.summary
    return {
        "Forecasts": str(len(result.forecasts)),
        "In range": f"{summary['in_range']:.0%}",
        "Bias": f"{summary['bias']:.2f}",
        "CRPS": f"{summary['crps']:.3f}",
        "Spatial": f"{summary['spatial_score']:.3f}",
        "Spatial, by forecast": f"{result.forecasts['spatial_score'].mean():.3f}",
    }


def draw_landers(path: Path) -> None:
    """From a fit that ends before 1992, an hour after the main-shock."""
    case = Case(
        "catalogs/socal_1981_2018.csv.gz",
        (-121.5, -114, 32, 37),
        ("1981", "1992", "1993"),
        3,
        None,
        7,
    )
    catalog, events = selected(case)
    fit = rg.fit(catalog, preset="forecast")
    forecast = rg.forecast(fit, catalog.reselect(events, end="1992-06-28T12:58"), 7.0, seed=1)
    print(forecast)
    figure = forecast.plot(observed=catalog.reselect(events, end=case.years[2]), cell=0.05)
    figure.axes[0].set(xlim=(-118, -115.3), ylim=(33.2, 35.6))
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--plots", type=Path, help="a folder for the figures")
    options = parser.parse_args()
    with process_pool(options.workers) as pool:
        jobs = {(n, m): pool.submit(backtested, n, m, options.seed) for n in CASES for m in MODELS}
        results = {
            f"{group}: {model}": rg.Backtest(
                pd.concat(jobs[n, model].result() for n in names), 7, 500, options.seed
            )
            for group, names in (GROUPS | {name: [name] for name in CASES}).items()
            for model in MODELS
        }
    print(markdown(pd.DataFrame({name: row(result) for name, result in results.items()}).T))
    if options.plots:
        results["California and Japan: preset"].plot().savefig(
            options.plots / "backtest.png", dpi=90
        )
        draw_landers(options.plots / "landers.png")


if __name__ == "__main__":
    main()
