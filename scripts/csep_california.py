"""CSEP's next-day experiment for California: 3,987 forecasts, against its twenty models."""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import markdown
from public_data import public_file, read_public_catalog

import retas_gpu as rg
from retas_gpu.arrays import Host
from retas_gpu.tasks.workers import process_pool, usable_cores

START, END = "2007-08-01", "2018-07-01"
MAGNITUDES = (3.95 + 0.1 * np.arange(51)).round(2)
# Chosen by fitting the years before 1998, and forecasting those from then until START.
SETTINGS: dict[str, Any] = {
    "preset": "forecast-varying",
    "renewal": "exponential",
    "min_bandwidth": 2.5,
}
M_MAX = 9.0  # that of the last bin
SHARING = ["ETAS", "ETASv1"] + [
    f"{name}{least}"
    for name in ("ETAS_HW_K3_AVERAGE_", "ETAS_HW", "K3", "ETAS_DROneDay")
    for least in ("Md2", "Md3")
]
# Scores of nearby days are correlated, so errors come from sums over blocks of this many.
BLOCK_DAYS = 30


def fitted(events: pd.DataFrame, end: str) -> rg.Fit:
    region = rg.Region.polygon(public_file("earthquakenpp/ComCat_polygon.txt"))
    catalog = rg.Catalog.from_frame(
        events, region=region, history_start="1971", start="1981", end=end, mc=2.5, delta_m=0.1
    )
    fit = rg.fit(catalog, **SETTINGS)
    magnitudes = replace(fit.model.require_magnitudes(), m_max=M_MAX)
    return replace(fit, model=replace(fit.model, magnitudes=magnitudes))


def by_cell_and_by_bin(cells: Host, forecast: rg.Forecast) -> tuple[Host, Host]:
    rates = forecast.cell_rates(cells, MAGNITUDES.tolist())
    return rates.sum(axis=1).astype(np.float32), rates.sum(axis=0) / rates.sum()


def daily_scores(rates: Host, shares: Host, cells: Host) -> pd.DataFrame:
    """The binary log-likelihood of each day, and its number of events."""
    targets = pd.read_csv(public_file("csep_california/targets.csv"), parse_dates=["time"])
    corners = pd.MultiIndex.from_arrays(np.rint(10 * cells.T))
    places = np.floor(10 * targets[["longitude", "latitude"]].to_numpy() + 1e-7)
    day = (targets["time"] - pd.Timestamp(START)).dt.days.to_numpy()
    cell = corners.get_indexer(pd.MultiIndex.from_arrays(places.T))
    size = np.searchsorted(MAGNITUDES, targets["magnitude"] + 1e-9) - 1
    if min(cell.min(), size.min()) < 0:
        raise SystemExit("An event of targets.csv lies in no bin.")
    hits = np.unique(np.array([day, cell, size])[:, day < len(rates)], axis=1)
    hit = rates[hits[0], hits[1]] * shares[hits[2]]
    loglik = np.bincount(hits[0], np.log(-np.expm1(-hit)) + hit, len(rates))
    columns = {
        "loglik": loglik - rates.sum(axis=1, dtype=float),
        "events": np.bincount(day, minlength=len(rates))[: len(rates)],
    }
    return pd.DataFrame(columns, pd.date_range(START, periods=len(rates)))


def lead(ours: pd.DataFrame, theirs: pd.Series) -> tuple[float, float]:
    """Per event on their days, and its standard error."""
    ahead, events = ours["loglik"][theirs.index] - theirs, ours["events"][theirs.index]
    mean = ahead.sum() / events.sum()
    blocks = (
        (ahead - mean * events).groupby((theirs.index - ours.index[0]).days // BLOCK_DAYS).sum()
    )
    return mean, blocks.std() * np.sqrt(len(blocks)) / events.sum()


def report(ours: pd.DataFrame) -> str:
    listed = pd.read_csv(public_file("csep_california/daily_scores.csv.gz"), parse_dates=["date"])
    scores = listed.pivot(index="date", columns="model", values="loglik").reindex(ours.index)
    rows = {}
    for name in scores.columns.drop("HKJ"):
        theirs = scores[name].dropna()
        rows[name] = theirs
        # No probability has a positive log. Such days are shown as listed, and also left out.
        if (theirs > 0).any():
            rows[f"{name}, without {(theirs > 0).sum()} day(s) above 0"] = theirs[theirs <= 0]
    table = (
        pd.DataFrame(
            [
                (name, len(own), events, *lead(ours, own))
                for name, own in rows.items()
                if (events := ours["events"][own.index].sum())
            ],
            columns=["Model", "Days", "Events", "lead", "error"],
        )
        .set_index("Model")
        .sort_values("lead")
    )
    leads = [f"{gain:+.2f} ± {error:.2f}" for gain, error in table[["lead", "error"]].to_numpy()]
    shown, whole = table[["Days", "Events"]].assign(Lead=leads), table.index.isin(scores.columns)
    shared = scores[[*SHARING, "HKJ"]].dropna()
    events = ours["events"][shared.index].sum()
    lines = [markdown(shown), f"Ahead of {(table['lead'][whole] > 0).sum()} of {whole.sum()}."]
    if events:
        gain, error = lead(ours, shared["HKJ"])
        best = shared.sum().idxmax()
        ahead = lead(ours, shared[best])
        lines.append(
            f"On the {len(shared):,} shared days, with {events} events, the gain is {gain:.3f} ± "
            f"{error:.2f}. The best of the others, {best}, has {gain - ahead[0]:.3f}: a lead of "
            f"{ahead[0]:+.2f} ± {ahead[1]:.2f}."
        )
    return "\n".join([*lines, "They ran on the catalog as it stood, and we had the revised one."])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="For model.retas and rates.npz.")
    parser.add_argument("--workers", type=int, default=min(usable_cores(), 8))
    parser.add_argument("--end", default=END, help="Stop earlier, for a trial.")
    options, started = parser.parse_args(), time.monotonic()
    warnings.simplefilter("ignore", rg.RetasWarning)
    options.out.mkdir(parents=True, exist_ok=True)
    events = read_public_catalog("ComCat.csv.gz", "earthquakenpp")
    cells = pd.read_csv(public_file("csep_california/cells.csv")).to_numpy()
    fit = fitted(events, START)
    fit.save(options.out / "model.retas")
    with process_pool(options.workers) as pool:
        each = partial(by_cell_and_by_bin, cells)
        days = rg.rolling_forecasts(
            fit, events, START, options.end, seed=1, each=each, executor=pool
        )
        rates, by_day = map(np.array, zip(*days, strict=True))
    shares = by_day.mean(axis=0)
    np.savez(options.out / "rates.npz", rates=rates, magnitude_shares=shares)
    print(f"{len(rates):,} forecasts in {(time.monotonic() - started) / 60:.1f} minutes")
    print(report(daily_scores(rates, shares, cells)))


if __name__ == "__main__":
    main()
