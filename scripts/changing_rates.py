"""The rolling test of forecasts for injections and swarms, in docs/changing-rates.md."""

import argparse
import warnings
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markdown_table import markdown
from public_data import public_file, read_public_catalog

import retas_gpu as rg
from retas_gpu.tasks.backtest import count_scores
from retas_gpu.tasks.workers import map_in_order, process_pool

CONTINUATIONS = 300


class Case(NamedTuple):
    mc: float
    issued: Any
    days: float
    start: str | None = None


CASES = {
    "basel_2006": Case(0.9, range(2, 10), 1.0),
    "soultz_1993": Case(-1.5, range(4, 19), 1.0),
    "cooper_basin_2003": Case(-0.4, range(2, 11), 1.0),
    "oklahoma": Case(3.0, pd.date_range("2012-01", "2016-04", freq="QS"), 90.0, "2009"),
    "campi_flegrei": Case(0.5, pd.date_range("2020-01", "2025-10", freq="QS"), 90.0, "2015"),
}
ISSUES = [(name, now) for name, case in CASES.items() for now in case.issued]


@cache
def data(name: str) -> tuple[pd.DataFrame, pd.Series | None]:
    if CASES[name].start:
        return read_public_catalog(f"{name}.csv.gz", "changing_rates")[["time", "magnitude"]], None
    flow = pd.read_csv(public_file(f"changing_rates/{name}_injection.csv"), index_col=0).iloc[:, 0]
    return pd.read_csv(public_file(f"changing_rates/{name}.csv")), flow


def catalog_until(name: str, now: Any, ahead: float = 0.0) -> rg.Catalog:
    case, events = CASES[name], data(name)[0]
    if case.start:
        end = now + pd.Timedelta(days=ahead)
        return rg.Catalog.from_frame(events, start=case.start, end=end, mc=case.mc)
    columns = events["days"], None, None, events["magnitude"]
    return rg.Catalog.from_arrays(*columns, end=now + ahead, mc=case.mc)


def trial(steady: bool, number: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", rg.RetasWarning)
    name, now = ISSUES[number]
    catalog, days = catalog_until(name, now), CASES[name].days
    options: dict[str, Any] = (
        {} if steady else {"background_rate": "varying", "driver": data(name)[1]}
    )
    fit = rg.fit(catalog, "exponential", None, **options, progress=False)
    counts = rg.forecast(fit, catalog, days, CONTINUATIONS, number, progress=False).counts
    observed = len(catalog_until(name, now, days)) - len(catalog)
    row = {"case": name, "issued": now, "converged": fit.converged, "seconds": fit.seconds}
    return row | count_scores(counts, observed) | fit.params


def summary(rows: pd.DataFrame) -> dict[str, str]:
    bias = np.exp(np.log((rows["observed"] + 0.5) / (rows["median"] + 0.5)).mean())
    scores = {"In range": f"{rows['in_range'].mean():.0%}", "Bias": f"{bias:.2f}"}
    return {"Forecasts": str(len(rows)), **scores, "CRPS": f"{rows['crps'].mean():.3f}"}


def basel(figure: str) -> None:
    catalog, flow = catalog_until("basel_2006", 12), pd.Series(data("basel_2006")[1])
    fit_of = partial(
        rg.fit, renewal="exponential", spatial=None, background_rate="varying", driver=flow
    )
    print(fit := fit_of(catalog))
    fit.plot(figure)
    fit = fit_of(catalog.until(4))
    for name, rate in {"Carry on": flow[flow.index < 4].iloc[-1], "Shut in": 0.0}.items():
        plan = pd.Series([rate], [4.0])
        print(f"{name}, at {rate:g}:", rg.forecast(fit, fit.catalog, 1, seed=1, driver=plan))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steady", action="store_true", help="Fit a steady rate instead.")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", help="Write a row for each forecast to this CSV.")
    parser.add_argument("--plot", help="Only draw the fit of Basel, to this file.")
    options = parser.parse_args()
    if options.plot:
        return basel(options.plot)
    with process_pool(options.workers) as pool:
        task = partial(trial, options.steady)
        rows = pd.DataFrame(map_in_order(task, range(len(ISSUES)), pool, True))
    cells = {name: summary(own) for name, own in rows.groupby("case", sort=False)}
    print(markdown(pd.DataFrame(cells | {"All": summary(rows)})))
    failed, seconds = (~rows["converged"]).sum(), rows["seconds"].median()
    print(f"{failed} fits did not converge; the median took {seconds:.1f} s")
    if options.out:
        rows.to_csv(options.out, index=False)


if __name__ == "__main__":
    main()
