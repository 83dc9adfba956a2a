"""Forecasts and backtests as plain text and as JSON values."""

from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.interface.report import plain_values
from retas_gpu.tasks.backtest import CELL, Backtest
from retas_gpu.tasks.simulation.forecast_result import RECENT_DAYS, Forecast
from retas_gpu.tasks.simulation.parameters import SHARED_DRAWS

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_HORIZON_NAMES = {1.0: "1 day", 7.0: "1 week", 30.0: "1 month"}
DISCLAIMER = "This is a research tool, not an official warning."


def describe_forecast(forecast: Forecast) -> str:
    catalog, counts = forecast.catalog, forecast.counts
    quantiles = np.quantile(counts, _QUANTILES, method="inverted_cdf")
    drawn = (
        "drawn for each continuation"
        if forecast.model.fused
        else f"{min(forecast.n, SHARED_DRAWS)} draws, taken in turn"
    )
    lines = [
        *(f"{topic}: {choice}" for topic, choice in forecast.choices.items()),
        *[""] * bool(forecast.choices),
        f"Forecast of {forecast.days:g} days from {forecast.start}: {forecast.n:,} continuations, "
        f"m_max = {forecast.m_max:g}, seed {forecast.seed}, back end {forecast.backend}",
        f"  events of M >= {catalog.mc:g}: mean {counts.mean():.4g}; quantiles "
        + ", ".join(f"{q:.1%} {n:,}" for q, n in zip(_QUANTILES, quantiles, strict=True)),
        "  parameters: taken as known"
        if forecast.parameters is None
        else f"  parameters: {drawn}; {forecast.explosive.sum():,} explode",
        f"  continuations that hit the limit of {forecast.max_events:,} events: "
        f"{forecast.capped.sum():,}",
        *_recent_sequences(forecast),
        "",
        *_chances(forecast),
        "",
        f"  {DISCLAIMER}",
    ]
    return "\n".join(lines)


def _recent_sequences(forecast: Forecast) -> list[str]:
    table, ruptures = forecast.sequences, forecast.model.ruptures
    if table is None or ruptures is None or ruptures.k is None:
        return []
    recent = table[table["t"] >= forecast.catalog.end - RECENT_DAYS].nlargest(3, "m")
    return [
        f"  the M {row.m:.1f} of {forecast.catalog.end - row.t:.3g} days before is "
        f"{row.productivity:.2g} times as productive as a usual rupture of its size"
        for row in recent.itertuples()
    ]


def _chances(forecast: Forecast) -> list[str]:
    table = forecast.table()
    largest, recent = table.attrs["largest"], table.attrs["largest_recent"]
    whose = "largest so far" if forecast.mainshock is None else "mainshock"
    lines = [
        f"  {'within':10}{'magnitude':12}{'chance of at least one':>22}{'median':>9}   95% range"
    ]

    def chance(share: float, magnitude: float) -> str:
        if forecast.rules_out(magnitude):
            return "above m_max" if forecast.m_max_assumed else "0, as m_max was given"
        if share in (0, 1):
            return f"{'<' if share == 0 else '>'}{abs(share - 1 / forecast.n):.2%}"
        return f"{share:.2%}"

    for days, rows in table.groupby("days"):
        within, first = _HORIZON_NAMES.get(days, f"{days:g} days"), rows.iloc[0]
        for row in rows.itertuples():
            shown = chance(row.probability, row.magnitude)
            counts = f"{row.median:>9,.0f}   {row.low:,.0f} to {row.high:,.0f}"
            lines.append(
                f"  {within:10}{f'M >= {row.magnitude:g}':12}{shown:>22}"
                + counts * pd.notna(row.median)
            )
            within = ""
        records = [
            (recent, "p_larger_than_recent", f"largest of the last {RECENT_DAYS:g} days")
        ] * (recent < largest)
        for magnitude, column, which in [*records, (largest, "p_larger", whose)]:
            shown = chance(first[column], magnitude + 1e-6)
            lines.append(f"  {'':10}{f'M > {magnitude:g}':12}{shown:>22}   (the {which})")
    if table["probability"].isna().any():
        lines.append("  m_max was assumed: for the chances above it, give one (--m-max)")
    return lines


def forecast_summary(forecast: Forecast) -> dict[str, Any]:
    table = forecast.table()
    names = ("start", "days", "n", "seed", "m_max", "m_max_assumed", "max_events", "backend")
    summary = {name: getattr(forecast, name) for name in names} | {
        "mc": forecast.catalog.mc,
        "mean_count": forecast.counts.mean(),
        "parameter_uncertainty": forecast.parameters is not None,
        "explosive": forecast.explosive.sum(),
        "capped": forecast.capped.sum(),
        **table.attrs,
        "selection": forecast.catalog.notes,
        "choices": forecast.choices,
        "table": table.astype(dict.fromkeys(("median", "low", "high"), "Int64")),
    }
    return dict(plain_values(summary))


def describe_backtest(backtest: Backtest) -> str:
    rows, summary = backtest.forecasts, backtest.summary
    shown = rows.drop(columns=["longitude", "latitude", "rank", "capped"], errors="ignore").assign(
        time=rows["time"].dt.strftime("%Y-%m-%d %H:%M"),
        in_range=np.where(rows["in_range"], "yes", "NO"),
    )
    lines = [
        f"Backtest: {len(rows)} forecasts of {backtest.days:g} days, each of {backtest.n:,} "
        f"continuations, seed {backtest.seed}; delays are in days",
        shown.dropna(axis=1, how="all").to_string(index=False, float_format="%.2f", na_rep="-"),
        "",
        f"  counts in the 95% range: {summary['in_range']:.0%}",
        f"  bias, observed over median: {summary['bias']:.2f}",
        f"  CRPS of log(1 + count), lower is better: {summary['crps']:.3f}",
    ]
    if pd.notna(summary["spatial_score"]):
        lines.append(
            f"  log-score per event on cells of {CELL:g} degrees, higher is better: "
            f"{summary['spatial_score']:.3f}"
        )
    if capped := rows["capped"].sum():
        lines.append(f"  continuations that hit their event limit: {capped:,}")
    return "\n".join(lines)


def backtest_summary(backtest: Backtest) -> dict[str, Any]:
    summary = backtest.summary.to_dict() | {"n_forecasts": len(backtest.forecasts)}
    settings = {"days": backtest.days, "n": backtest.n, "seed": backtest.seed}
    return dict(plain_values(settings | {"summary": summary, "forecasts": backtest.forecasts}))
