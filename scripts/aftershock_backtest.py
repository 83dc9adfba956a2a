"""Scores `rg.aftershocks`, an hour and a day after large earthquakes, on the week that followed.

`test` and `design` are the world's forecasts of M >= 5 that usgs/world_backtest.csv lists, from
2013 on and before. `california` is three sequences down to M 3 and 4, and `regional` every other
large event of five regional catalogs.
"""

import argparse
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import markdown
from public_data import public_file, read_public_catalog

import retas_gpu as rg
from retas_gpu.catalog.circle import bearings
from retas_gpu.catalog.rounding import bin_magnitudes
from retas_gpu.catalog.sieve import Sieve
from retas_gpu.catalog.usable_rows import keep_usable
from retas_gpu.errors import silenced
from retas_gpu.tasks.aftershocks.sequence import usual_radius
from retas_gpu.tasks.backtest import count_scores
from retas_gpu.tasks.workers import map_in_order, process_pool

WORLD, SOCAL = "global_M5_1985_2024.csv.gz", "socal_1981_2018.csv.gz"
NAMED = {
    "Landers": "1992-06-28 11:57:33",
    "Hector Mine": "1999-10-16 09:46:44",
    "El Mayor-Cucapah": "2010-04-04 22:40:42",
}
# The catalog, its mc, the least mainshock, and from when.
REGIONAL = [
    (SOCAL, 3.0, 5.3, "1983"),
    ("nz_geonet_M3_2001_2004.csv", 3.5, 5.7, "2001-06"),
    ("usgs_california_M4_1769_2025.csv", 4.0, 6.2, "1975"),
    ("italy_horus_M4_1997_2015.csv", 4.0, 5.5, "1997"),
    ("japan_jma_1926_2007.csv", 4.5, 6.8, "1970"),
]
WAITS, WEEK = ("1h", "24h"), pd.Timedelta(days=7)


@cache
def events_of(name: str) -> pd.DataFrame:
    with silenced():
        events = read_public_catalog(name)
        sieve = Sieve(events)
        keep_usable(sieve, {"event_types": None, "max_depth": None}, ())
    return sieve.rows[sieve["magnitude"] >= 2.9].assign(
        m=lambda e: bin_magnitudes(e["magnitude"].to_numpy(), None, 0.1)
    )


def km_from(event: Any, events: pd.DataFrame) -> Any:
    return bearings(event["longitude"], event["latitude"], events["longitude"], events["latitude"])[
        0
    ]


def scored(days: float, n: int | None, case: dict[str, Any]) -> dict[str, Any]:
    events, now = events_of(case["catalog"]), case["time"] + pd.Timedelta(case["wait"])
    with silenced():
        week = rg.aftershocks(
            events,
            case["time"],
            now,
            case["mc"],
            0.1,
            case.get("radius_km"),
            days,
            n,
            seed=1,
            progress=False,
        )
    circle: Any = week.catalog.region
    later = events[(events["time"] >= now) & (events["time"] < now + pd.Timedelta(days=days))]
    m = later["m"][circle.contains(later["longitude"], later["latitude"])]
    main = week.catalog.m[week.catalog.rows["is_mainshock"] > 0][0]
    scores = count_scores(week.counts, int((m >= case["mc"] - 1e-6).sum()))
    assert days != 7 or scores["observed"] == case.get("observed", scores["observed"]), case
    return (
        case
        | scores
        | {"chance": np.mean(week.largest > main + 1e-6), "larger": (m > main + 1e-6).any()}
    )


def cases_of(which: str) -> list[dict[str, Any]]:
    named = pd.to_datetime(list(NAMED.values()), utc=True)
    if which == "california":
        return [
            {"name": name, "catalog": SOCAL, "time": time, "mc": mc, "wait": wait}
            for name, time in zip(NAMED, named, strict=True)
            for mc in (3.0, 4.0)
            for wait in WAITS
        ]
    if which != "regional":
        listed = pd.read_csv(public_file("usgs/world_backtest.csv"), parse_dates=["time"])
        return list(
            listed[listed["years"] == which].assign(catalog=WORLD, mc=5.0).to_dict("records")
        )
    cases = []
    for name, mc, least, since in REGIONAL:
        events = events_of(name)
        large = events[events["m"] >= least]
        for _, event in large[
            large["time"].between(since, events["time"].max() - 2 * WEEK)
        ].iterrows():
            lags, near = (
                large["time"] - event["time"],
                km_from(event, large) < usual_radius(event["m"]),
            )
            rivals = near & (lags > -WEEK) & (lags < pd.Timedelta(0)) & (large["m"] >= event["m"])
            if not rivals.any() and np.abs(named - event["time"]).min() > WEEK:
                own = {
                    "name": f"{name}, M >= {mc:g}",
                    "catalog": name,
                    "time": event["time"],
                    "mc": mc,
                }
                cases += [own | {"wait": wait} for wait in WAITS]
    return cases


def summary(rows: pd.DataFrame) -> dict[str, str]:
    bias = np.exp(np.log((rows["observed"] + 0.5) / (rows["median"] + 0.5)).mean())
    figures = {
        "Forecasts": f"{len(rows)}",
        "In range": f"{rows['in_range'].mean():.1%}",
        "Bias": f"{bias:.2f}",
        "CRPS": f"{rows['crps'].mean():.3f}",
        "Larger events expected": f"{rows['chance'].sum():.1f}",
        "seen": f"{rows['larger'].sum()}",
    }
    return figures | ({"USGS CRPS": f"{rows['rj_crps'].mean():.3f}"} if "rj_crps" in rows else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["test", "design", "california", "regional"])
    parser.add_argument("--days", type=float, default=7.0)
    parser.add_argument("--n", type=int, help="continuations for each forecast")
    parser.add_argument("--every", type=int, default=1, help="make only one in so many forecasts")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", help="a CSV file for a row on each forecast")
    asked = parser.parse_args()
    with process_pool(asked.workers) as pool:
        rows = pd.DataFrame(
            map_in_order(
                partial(scored, asked.days, asked.n),
                cases_of(asked.which)[:: asked.every],
                pool,
                True,
                "forecasts",
            )
        )
    rows = rows if asked.days == 7 else rows.drop(columns="rj_crps", errors="ignore")
    if asked.out:
        rows.to_csv(asked.out, index=False)
    if asked.which == "california":
        print(markdown(rows.set_index("name")[["mc", "wait", "median", "low", "high", "observed"]]))
    thirds = pd.qcut(rows["chance"].rank(method="first"), 3, ["lowest", "middle", "highest"])
    groups = {
        "all": rows,
        **dict(list(rows.groupby("wait"))),
        **(dict(list(rows.groupby("name"))) if asked.which == "regional" else {}),
        **{f"{k} third of chances": own for k, own in rows.groupby(thirds, observed=True)},
    }
    print(markdown(pd.DataFrame({name: summary(own) for name, own in groups.items()}).T))


if __name__ == "__main__":
    main()
