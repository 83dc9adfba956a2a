"""`forecast`: simulated continuations of a catalog."""

import math
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import format_time
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.errors import (
    EventLimitError,
    InputError,
    require_count,
    require_number,
    warn,
)
from retas_gpu.model.model import Model
from retas_gpu.tasks.evaluate import prepared
from retas_gpu.tasks.simulation import simulate
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS, Cascade, checked_seed, runaway_reason
from retas_gpu.tasks.simulation.continuations import Past

EVENTS_PER_CONTINUATION = 100_000
_MOST_CELLS = 4_000_000
_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`events` has catalog_id, t (on the catalog's clock), x, y and m, and for a dated catalog
    time, longitude and latitude. `capped` marks the continuations that reached `max_events`:
    their counts are lower bounds."""

    events: pd.DataFrame
    capped: Host
    max_events: int
    m_max: float
    days: float
    model: Model
    catalog: Catalog
    seed: int
    backend: str

    @property
    def n(self) -> int:
        return len(self.capped)

    @property
    def start(self) -> str:
        """When the forecast begins, in words."""
        catalog = self.catalog
        if catalog.origin is None:
            return f"day {catalog.end:g}"
        return format_time(catalog.dates(np.array([catalog.end]))[0])

    @cached_property
    def counts(self) -> Host:
        """The number of events in each continuation, empty ones included."""
        return np.bincount(self.events["catalog_id"], minlength=self.n)

    @cached_property
    def _largest(self) -> Host:
        largest = np.full(self.n, -np.inf)
        np.maximum.at(largest, self.events["catalog_id"].to_numpy(), self.events["m"].to_numpy())
        return np.sort(largest)

    def probability(self, m: Any) -> Any:
        """The chance of at least one event of magnitude m or more; m may be an array."""
        magnitudes = np.asarray(m, dtype=float)
        if not (magnitudes >= self.catalog.mc - MAGNITUDE_TOLERANCE).all():
            raise InputError(
                f"The forecast knows no event below mc = {self.catalog.mc:g}: raise m."
            )
        share = (self.n - np.searchsorted(self._largest, magnitudes - 1e-9)) / self.n
        return float(share) if magnitudes.ndim == 0 else share

    def rate_map(self, cell: float | None = None) -> pd.DataFrame:
        """The expected number of events in each square cell, listed by its centre.

        Cells are in degrees or plane units. By default about 50 span the region.
        """
        if self.model.spatial is None:
            raise InputError(
                "A time-only model forecasts no places: fit one with a spatial kernel."
            )
        projection = self.catalog.projection
        x, y = self.events["x"].to_numpy(), self.events["y"].to_numpy()
        if projection:
            x, y = projection.to_globe(x, y)
        if self.catalog.region:
            west, east, south, north = self.catalog.region.bounds
        else:
            all_x, all_y = map(np.concatenate, zip((x, y), self.catalog.places, strict=True))
            west, east, south, north = all_x.min(), all_x.max(), all_y.min(), all_y.max()
        extent = max(east - west, north - south)
        size = float(f"{extent / 50:.1g}") if cell is None else require_number("cell", cell, 0)
        shape = [max(1, math.ceil(length / size - 1e-9)) for length in (east - west, north - south)]
        if shape[0] * shape[1] > _MOST_CELLS:
            raise InputError(f"cell = {size:g} gives over {_MOST_CELLS:,} cells: use larger ones.")
        column, row = (
            np.clip((values - low) / size, 0, count - 1).astype(int)
            for values, low, count in zip((x, y), (west, south), shape, strict=True)
        )
        rate = np.bincount(column * shape[1] + row, minlength=shape[0] * shape[1]) / self.n
        centres = (np.indices(shape).reshape(2, -1).T + 0.5) * size + (west, south)
        names = ["longitude", "latitude"] if projection else ["x", "y"]
        frame = pd.DataFrame(centres.round(9), columns=names).assign(rate=rate)
        frame.attrs["cell"] = size
        return frame

    def to_csep(self, path: str | PathLike[str]) -> None:
        """Write pyCSEP's catalog-forecast CSV."""
        from retas_gpu.interface.tables import write_csep

        write_csep(self, path)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """The rate map, the counts and the chance by magnitude, as a Matplotlib figure."""
        from retas_gpu.interface.plots.forecast import plot_forecast

        return plot_forecast(self, path)

    def __repr__(self) -> str:
        catalog = self.catalog
        quantiles = np.quantile(self.counts, _QUANTILES, method="inverted_cdf")
        top = min(self.m_max, max(self._largest[-1], catalog.mc))
        steps = np.arange(math.floor(2 * catalog.mc) + 1, math.floor(2 * top) + 1) / 2
        lines = [
            f"Forecast of {self.days:g} days from {self.start}: {self.n:,} continuations, "
            f"m_max = {self.m_max:g}, seed {self.seed}, back end {self.backend}",
            f"  events of M >= {catalog.mc:g}: mean {self.counts.mean():.4g}; quantiles "
            + ", ".join(f"{q:.1%} {n:,}" for q, n in zip(_QUANTILES, quantiles, strict=True)),
            f"  continuations that hit the limit of {self.max_events:,} events: "
            f"{self.capped.sum():,}",
            "  chance of at least one event:",
            *(f"    M >= {m:<4g} {self.probability(m):8.2%}" for m in (catalog.mc, *steps)),
        ]
        return "\n".join(lines)


def forecast(
    model: Model,
    catalog: Catalog,
    days: float,
    n: int = 10_000,
    seed: int | None = None,
    *,
    m_max: float | None = None,
    max_events: int | None = None,
    backend: Any = "auto",
    device: Any = None,
) -> Forecast:
    """`n` continuations of `days` from the catalog's end, which may be later than the fit's.

    `m_max` defaults to the model's, or else to one unit above the largest event. `max_events` is
    per continuation: by default 100,000, or less if all together would pass 20 million.
    """
    days, n = require_number("days", days, 0), require_count("n", n, most=simulate.MOST_CATALOGS)
    seed = checked_seed(seed)
    each = (
        EVENTS_PER_CONTINUATION if max_events is None else require_count("max_events", max_events)
    )
    with prepared(model, catalog, backend, device) as likelihood:
        m_max = simulate.plausible_m_max(model, catalog.m) if m_max is None else m_max
        model, engine = simulate.with_m_max(model, m_max), likelihood.backend
        past = Past(likelihood, model, days)
        while True:
            cascade = Cascade(
                engine, model, catalog.plane_region, days, range(n), seed, MAX_EVENTS, each
            )
            try:
                events = simulate.events_frame(past.continued(cascade, n, seed), model)
                break
            except EventLimitError:
                if max_events is not None or each * n < MAX_EVENTS / 2:
                    raise EventLimitError(
                        f"The continuations together pass the limit of {MAX_EVENTS:,} events: "
                        "lower n, days or max_events."
                    ) from None
                each //= 10
        capped = cascade.capped
    if capped.any():
        warn(
            f"{capped.sum():,} of {n:,} continuations hit the limit of {each:,} events, so their "
            f"counts are lower bounds; {runaway_reason(model, days)}, or raise max_events."
        )
    events = events.drop(columns=["parent", "generation"]).assign(t=events["t"] + catalog.end)
    projection = catalog.projection if model.spatial else None
    events = events.assign(**simulate.on_the_globe(events, catalog.origin, projection))
    return Forecast(events, capped, each, float(m_max), days, model, catalog, seed, engine.name)
