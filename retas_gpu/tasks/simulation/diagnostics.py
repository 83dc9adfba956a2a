"""Reasons not to take a forecast at its word."""

import math

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.quality import ended_long_before
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.model.ruptures import GENERIC_K_R
from retas_gpu.tasks.fitting.diagnostics import absorbed_aftershocks
from retas_gpu.tasks.simulation.cascade import runaway_reason
from retas_gpu.tasks.simulation.forecast_result import RECENT_DAYS, Forecast
from retas_gpu.tasks.simulation.paces import LARGEST_RISE

_LARGE_ABOVE_MC = 1.5
# A warning needs the event's productivity to be this many times below what delta = b ln 10 gives.
_SHORTFALL = 2.0


def of_forecast(forecast: Forecast) -> list[str]:
    return [
        *of_simulation(forecast),
        *_already_seen(forecast),
        *_too_far_ahead(forecast),
        *_after_large_event(forecast),
        *absorbed_aftershocks(forecast.model, forecast.catalog),
    ]


def of_simulation(forecast: Forecast) -> list[str]:
    """Those that do not turn on how the model was fitted."""
    return [*_cut_short(forecast), *_past_m_max(forecast), *_stale(forecast.catalog)]


def of_longer_run(forecast: Forecast) -> list[str]:
    """Those that a shorter forecast from the same start may not have had."""
    return [*_cut_short(forecast), *_too_far_ahead(forecast)]


def _cut_short(forecast: Forecast) -> list[str]:
    capped, explosive, n = int(forecast.capped.sum()), int(forecast.explosive.sum()), forecast.n
    if not capped:
        return []
    if forecast.parameters is not None and explosive:
        reason = f"{explosive:,} draws of the parameters explode: lower m_max or the number of days"
    else:
        reason = runaway_reason(forecast.model, forecast.days)
    return [
        f"{capped:,} of {n:,} continuations hit the limit of {forecast.max_events:,} events, so "
        f"their counts are lower bounds; {reason}, or raise max_events."
    ]


def _already_seen(forecast: Forecast) -> list[str]:
    fitted = forecast.model.fitted
    if not (seen := fitted and fitted.days_seen(forecast.catalog, forecast.days)):
        return []
    return [
        f"The fit has seen {seen:.4g} of these {forecast.days:g} days, so this is no true forecast "
        f"and will score too well: fit the events before {forecast.start} only (end=, --end)."
    ]


def _past_m_max(forecast: Forecast) -> list[str]:
    catalog = forecast.catalog
    largest = catalog.m[catalog.inside & (catalog.t >= catalog.end - RECENT_DAYS)].max(initial=-9)
    return [
        f"The recent M {largest:.1f} is above m_max = {forecast.m_max:g}, which rules out any "
        "event as large and its aftershocks: raise m_max."
    ] * bool(largest > forecast.m_max + MAGNITUDE_TOLERANCE)


def _too_far_ahead(forecast: Forecast) -> list[str]:
    if (rate := forecast.model.rate) is None:
        return []
    roughness, _, chances, *_ = rate.table
    spread = math.sqrt(chances @ roughness**2 * forecast.days)
    return [
        f"In {forecast.days:g} days the log of this rate can drift by {spread:.2g} either way, so "
        f"the forecast says little, and rises past {LARGEST_RISE:,.0f} times were cut there: "
        "forecast fewer days."
    ] * (3 * spread > math.log(LARGEST_RISE))


def _stale(catalog: Catalog) -> list[str]:
    t = catalog.t[catalog.inside]
    if not ended_long_before(t, catalog.end):
        return []
    return [
        f"The last event is {catalog.end - t[-1]:,.4g} days before the forecast, far longer than "
        "the catalog was ever quiet. The forecast takes those days as truly quiet, and is too low "
        "if they were not: give a catalog that runs up to its start."
    ]


def _after_large_event(forecast: Forecast) -> list[str]:
    """A usual rupture of a recent event would be a large part of the forecast, and the model
    gives that event far fewer aftershocks than its size calls for."""
    model, catalog = forecast.model, forecast.catalog
    decay, rate = model.decay, model.require_magnitudes()._b_value * math.log(10)
    ages, excess = catalog.end - catalog.t, catalog.m - catalog.mc
    recent = np.flatnonzero((ages <= RECENT_DAYS) & (excess >= _LARGE_ABOVE_MC))
    if len(model.terms) > 1 or not (decay and recent.size):
        return []
    ages, excess = ages[recent], excess[recent]
    usual = GENERIC_K_R * np.exp(rate * excess) * np.log1p(forecast.days / (ages + 0.01))
    parent = model._columns.of(catalog)[recent]
    own = model.terms[0].integral(np, ages, np.full(len(ages), forecast.days), parent)
    k = int(np.argmax(usual))
    if decay.delta >= rate or usual[k] < max(_SHORTFALL * own[k], np.median(forecast.counts) / 4):
        return []
    return [
        f"The forecast starts {ages[k]:.3g} days after an M {catalog.m[recent[k]]:.1f}, and this "
        f"model's delta ({decay.delta:.2f}, against b ln 10 = {rate:.2f}) is too low for that: it "
        'gives large events too few aftershocks. Fit with preset="forecast" (--preset forecast).'
    ]
