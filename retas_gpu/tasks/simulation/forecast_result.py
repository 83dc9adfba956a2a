"""A forecast, and the tables and maps that follow from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import format_time
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.model import Model
from retas_gpu.tasks.maps.grid import Grid
from retas_gpu.tasks.maps.rates import Carried, rates_on, require_places
from retas_gpu.tasks.simulation.continuations import Batch
from retas_gpu.tasks.simulation.simulate import on_the_globe
from retas_gpu.tasks.simulation.tally import MAGNITUDES, Tally

RECENT_DAYS = 30.0


@dataclass(frozen=True)
class Simulated:
    """Batches that can be gone through any number of times, and their standard tally. Rolling
    forecasts share what is `carried`."""

    batches: Iterable[Batch]
    tally: Tally
    carried: Carried | None = None


class _Events:
    """A field that takes a frame or `Simulated`, and makes the frame when it is first read."""

    def __get__(self, forecast: "Forecast | None", owner: Any = None) -> pd.DataFrame:
        if forecast is None:
            raise AttributeError("events")  # tells dataclass that there is no default
        if "_frame" not in forecast.__dict__:
            forecast.__dict__["_frame"] = pd.concat(forecast.frames(), ignore_index=True)
        return forecast.__dict__["_frame"]

    def __set__(self, forecast: "Forecast", events: pd.DataFrame | Simulated) -> None:
        forecast.__dict__["_simulated" if isinstance(events, Simulated) else "_frame"] = events


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns. Print it for the chances.

    Attributes
    ----------
    events : pandas.DataFrame
        `catalog_id`, `t` (on the catalog's clock), `x`, `y` and `m`, and for a dated catalog
        `time`, `longitude` and `latitude`. A large forecast draws them again when they are asked
        for.
    capped : numpy.ndarray
        Marks the continuations that reached `max_events`: their counts are lower bounds.
    max_events : int
        The limit of each continuation.
    m_max : float
        The largest magnitude that was allowed.
    days : float
        How far ahead it goes.
    model : Model
        What was simulated.
    catalog : Catalog
        The events that it continues.
    seed : int
        Gives the same forecast again.
    backend : str
        Where it was computed.
    parameters : pandas.DataFrame or None
        Each continuation's draw, if they differ.
    explosive : numpy.ndarray
        Marks the continuations whose cascades run away.
    sequences : pandas.DataFrame or None
        Each past rupture, with the mean of its productivity.
    m_max_assumed : bool
        Whether nobody gave `m_max`. The chances of larger events are then not known, and are NaN.
    mainshock : pandas.Series or None
        From `aftershocks`: the row of the event whose sequence this is.
    choices : dict
        From `aftershocks`: what was chosen or given, in words, by topic.
    """

    events: _Events = _Events()
    capped: Host  # type: ignore[misc]
    max_events: int  # type: ignore[misc]
    m_max: float  # type: ignore[misc]
    days: float  # type: ignore[misc]
    model: Model  # type: ignore[misc]
    catalog: Catalog  # type: ignore[misc]
    seed: int  # type: ignore[misc]
    backend: str  # type: ignore[misc]
    parameters: pd.DataFrame | None = None
    explosive: Host = field(default_factory=lambda: np.zeros(0, dtype=bool))
    sequences: pd.DataFrame | None = None
    m_max_assumed: bool = False
    mainshock: pd.Series | None = None
    choices: dict[str, str] = field(default_factory=dict)

    def with_fields(self, carried: Carried | None = None, **changes: Any) -> "Forecast":
        """As `dataclasses.replace`, which would gather all `events` into a frame."""
        return replace(self, events=replace(self._simulated, carried=carried), **changes)

    @property
    def n(self) -> int:
        """How many continuations there are."""
        return len(self.capped)

    @property
    def start(self) -> str:
        """When the forecast begins, in words."""
        catalog = self.catalog
        if catalog.origin is None:
            return f"day {catalog.end:g}"
        return format_time(catalog.dates(np.array([catalog.end]))[0])

    @cached_property
    def _simulated(self) -> Simulated:
        """Of a forecast that was given its events as a frame."""
        catalog, t, x, y, m = (self.events[name].to_numpy() for name in ("catalog_id", *"txym"))
        unknown = np.zeros(len(t), dtype=bool)
        columns = catalog, t - self.catalog.end, x, y, m, unknown, unknown, np.empty((len(t), 0))
        batch = Batch(range(self.n), self.capped, *columns)
        tally = Tally.standard(self.n, self.days, self.catalog.mc)
        tally.add(batch)
        return Simulated([batch], tally)

    def batches(self) -> Iterator[Batch]:
        return iter(self._simulated.batches)

    @property
    def carried(self) -> Carried | None:
        return self._simulated.carried

    def frames(self) -> Iterator[pd.DataFrame]:
        """`events` in pieces of whole continuations; `attrs["catalogs"]` is their range."""
        projection = self.catalog.projection if self.model.has_places else None
        for batch in self.batches():
            x, y = (
                (batch.x, batch.y)
                if self.model.has_places
                else (np.full(len(batch.t), np.nan),) * 2
            )
            columns = {"t": batch.t + self.catalog.end, "x": x, "y": y, "m": batch.m}
            columns |= zip(self.model._columns.drawn, batch.columns.T, strict=False)
            frame = pd.DataFrame({"catalog_id": batch.catalog} | columns)
            frame = frame.assign(**on_the_globe(frame, self.catalog.origin, projection))
            frame.attrs["catalogs"] = batch.catalogs
            yield frame

    @property
    def counts(self) -> Host:
        """The number of events in each continuation, empty ones included."""
        return self._simulated.tally.counts[:, -1, 0]

    @property
    def largest(self) -> Host:
        """The largest magnitude in each continuation; minus infinity if it is empty."""
        return self._simulated.tally.largest[:, -1]

    def probability(self, m: Any) -> Any:
        """The chance of at least one event of a magnitude or more.

        Parameters
        ----------
        m : float or array_like
            The magnitudes, from mc on. Above an assumed `m_max` the chance is NaN.
        """
        magnitudes = self._known(np.asarray(m, dtype=float))
        share = (self.n - np.searchsorted(np.sort(self.largest), magnitudes - 1e-9)) / self.n
        share = np.where(self.is_unknown(magnitudes), np.nan, share)
        return float(share) if magnitudes.ndim == 0 else share

    def rules_out(self, m: Host | float) -> Host:
        """Which magnitudes `m_max` keeps every continuation from reaching."""
        law = replace(self.model.require_magnitudes(), m_max=self.m_max)
        return np.asarray(
            m > law.mc + law._span - (law.delta_m or 0.0) + (1e-9 if law.delta_m else -1e-9)
        )

    def is_unknown(self, m: Host | float) -> Host:
        return self.rules_out(m) & self.m_max_assumed

    def table(
        self, magnitudes: Sequence[float] | None = None, days: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """A row per horizon and magnitude: the `probability` of at least one event that large, and
        the `median`, `low` and `high` (2.5% and 97.5%) of their number.

        `p_larger` is the chance of an event larger than the `mainshock`, or else than any in the
        catalog, and `p_larger_than_recent` than any in its last 30 days; `attrs` has both.
        A row above an assumed `m_max` is blank.

        Parameters
        ----------
        magnitudes : sequence of float, optional
            By default 3 to 7, as far as mc allows.
        days : sequence of float, optional
            The horizons: by default a day, a week and a month, as far as the forecast goes.
        """
        tally, catalog = self._simulated.tally, self.catalog
        shown = [m for m in tally.magnitudes if round(m, 5) in MAGNITUDES] or [catalog.mc]
        if magnitudes is not None or days is not None:
            if magnitudes is not None:
                shown = sorted(set(self._known(np.array(magnitudes, float, ndmin=1)).tolist()))
            horizons = tally.horizons if days is None else np.atleast_1d(days).tolist()
            if not all(require_number("days", h, 0) <= self.days for h in horizons):
                raise InputError(f"The forecast covers {self.days:g} days: make a longer one.")
            tally = self.tally(horizons, shown)
        recent = catalog.m[catalog.inside & (catalog.t >= catalog.end - RECENT_DAYS)]
        rivals = catalog.m[catalog.inside if self.mainshock is None else self.main_event]
        records = {
            "largest": float(np.max(rivals, initial=catalog.mc)),
            "largest_recent": float(recent.max()) if recent.size else np.nan,
        }
        rows = []
        for i, horizon in enumerate(tally.horizons):
            larger = [
                np.mean(tally.largest[:, i] > m + 1e-9)
                if m == m and not self.is_unknown(m + 1e-6)
                else np.nan
                for m in records.values()
            ]
            for magnitude in shown:
                counts = tally.counts[:, i, tally.magnitudes.index(magnitude)]
                spread = np.quantile(counts, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
                values = (
                    [np.nan] * 4 if self.is_unknown(magnitude) else [np.mean(counts > 0), *spread]
                )
                rows.append([horizon, magnitude, *values, *larger])
        names = ["days", "magnitude", "probability", "median", "low", "high"]
        table = pd.DataFrame(rows, columns=[*names, "p_larger", "p_larger_than_recent"])
        table.attrs = records
        return table

    def tally(self, horizons: Sequence[float], magnitudes: Sequence[float]) -> Tally:
        tally = Tally(self.n, horizons, magnitudes)
        for batch in self.batches():
            tally.add(batch)
        return tally

    @property
    def main_event(self) -> int:
        """Where the catalog has the mainshock, or else its largest event of late, or of all."""
        if self.mainshock is not None:
            return int(self.mainshock.name)
        catalog = self.catalog
        recent = catalog.inside & (catalog.t >= catalog.end - RECENT_DAYS)
        return int(
            np.where(recent if recent.any() else catalog.inside, catalog.m, -np.inf).argmax()
        )

    def rate_map(self, cell: float | None = None) -> pd.DataFrame:
        """The expected number of events in each square cell, listed by its centre.

        Kernels are integrated over the cells, so no cell of the region has 0.

        Parameters
        ----------
        cell : float, optional
            Their side, in degrees or plane units. By default about 50 span the region.
        """
        require_places(self)
        grid = Grid.square(self.catalog, cell, self.batches())
        return grid.frame(rates_on(grid, self))

    def cell_rates(self, region: Any = None, magnitudes: Sequence[float] | None = None) -> Host:
        """The expected number of events, with a row for each cell and a column for each bin.

        Parameters
        ----------
        region : pyCSEP region, str, path or array_like, optional
            The cells: a region of pyCSEP's or its name, such as "california_relm", or a file or
            table of their south-west corners. By default, cells of 0.1° cover the model's region.
        magnitudes : sequence of float, optional
            The bins' lower edges; the last is open. By default they are the region's own, or else
            0.1 apart from mc on. Bins above `m_max` have 0.
        """
        from retas_gpu.interface.csep.regions import bins_of

        return bins_of(self.catalog, region, magnitudes).rates(self)

    def to_gridded(
        self,
        region: Any = None,
        magnitudes: Sequence[float] | None = None,
        path: str | PathLike[str] | None = None,
    ) -> Any:
        """`cell_rates` as pyCSEP's GriddedForecast.

        Parameters
        ----------
        region : pyCSEP region, str, path or array_like, optional
            As for `cell_rates`.
        magnitudes : sequence of float, optional
            As for `cell_rates`.
        path : str or path-like, optional
            A .dat file to write, which `csep.load_gridded_forecast` reads.
        """
        from retas_gpu.interface.csep.gridded import gridded

        return gridded(self, region, magnitudes, path)

    def to_csep(self, path: str | PathLike[str]) -> None:
        """Write pyCSEP's catalog-forecast CSV.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        from retas_gpu.interface.tables import write_csep

        write_csep(self, path)

    def to_usgs(self, path: str | PathLike[str]) -> None:
        """Write the USGS's forecast.json, with its windows of a day, a week, a month and a year.

        Windows that are longer than this forecast are simulated now, from the same parameters.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        from retas_gpu.interface.usgs import write_usgs

        write_usgs(self, path)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page, for readers who are not seismologists.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        from retas_gpu.interface.page.page import write_page

        write_page(self, path)

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        observed: Catalog | None = None,
        cell: float | None = None,
    ) -> Any:
        """The rate map, the counts and the chance by magnitude, as a Matplotlib figure.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .pdf or .svg file to write.
        observed : Catalog, optional
            A later catalog, whose events in the forecast's days are drawn beside it.
        cell : float, optional
            As for `rate_map`.
        """
        from retas_gpu.interface.plots.forecast import plot_forecast

        return plot_forecast(self, path, observed, cell)

    def _known(self, magnitudes: Host) -> Host:
        if not (magnitudes >= self.catalog.mc - MAGNITUDE_TOLERANCE).all():
            raise InputError(
                f"The forecast knows no event below mc = {self.catalog.mc:g}: raise m."
            )
        return magnitudes

    def __repr__(self) -> str:
        from retas_gpu.interface.forecast_report import describe_forecast

        return describe_forecast(self)
