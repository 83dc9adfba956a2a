"""The selected events, in the plane and clock that the model uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import selection
from retas_gpu.catalog.clock import US_PER_DAY, format_time, times_from_days, to_microseconds
from retas_gpu.catalog.completeness import NoiseLevel, is_recorded
from retas_gpu.catalog.frames import standard_frame
from retas_gpu.catalog.mc_history import McHistory
from retas_gpu.catalog.projection import Projection
from retas_gpu.catalog.readers.reading import Reading
from retas_gpu.catalog.region import Region
from retas_gpu.catalog.updating.update import updated
from retas_gpu.catalog.zones import parse_timezone
from retas_gpu.errors import InputError, warn


@dataclass(frozen=True, eq=False, repr=False)
class Catalog:
    """Events in time order. Build one with `from_frame` or `from_arrays`.

    `scored` marks those that the likelihood scores, and `len` counts them. Print a catalog to see
    what was removed and assumed.

    Attributes
    ----------
    t, x, y, m : numpy.ndarray
        Every event that triggers, history and buffer included: days since the origin, map
        coordinates (None without places) and magnitudes.
    inside : numpy.ndarray
        Marks the events in the region.
    start, end : float
        The scored window, in days since the origin.
    mc : float
        The least magnitude, which a model's productivity counts from.
    rows : pandas.DataFrame
        The same events, with the file's own columns.
    region : Region or None
        None is the whole plane.
    projection : Projection or None
        The map from degrees to `x` and `y`.
    origin : pandas.Timestamp or None
        The date of day 0.
    delta_m : float or None
        The grid of the magnitudes.
    resolution : pair of floats
        The rounding of `x` and `y`.
    filters, removed : dict
        The options that selected the events, and how many rows each reason removed.
    ties : int
        How many tied times were spread.
    notes, warnings : tuple of str
        What was assumed, and what deserves a look.
    sources : tuple of str
        The files that were read, which no output may replace.
    G : float or None
        That of a model's short-term incompleteness, which leaves some events unscored.
    mc_history : McHistory or None
        Where mc changes over the years; `mc` is then the lowest.
    readings : tuple
        How each file was read, so that newer ones are read alike.
    timezone : str or None
        The zone that they were read in, which holds for dates without an offset too.
    """

    t: Host
    x: Host | None
    y: Host | None
    m: Host
    inside: Host
    start: float
    end: float
    mc: float
    rows: pd.DataFrame
    region: Region | None = None
    projection: Projection | None = None
    origin: pd.Timestamp | None = None
    delta_m: float | None = None
    resolution: tuple[float, float] = (0.0, 0.0)
    filters: Mapping[str, Any] = field(default_factory=dict)
    removed: Mapping[str, int] = field(default_factory=dict)
    ties: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    G: float | None = None
    mc_history: McHistory | None = None
    readings: tuple[Reading, ...] = ()
    timezone: str | None = None

    @classmethod
    def from_frame(
        cls,
        events: pd.DataFrame,
        *,
        region: Region | None = None,
        start: Any = None,
        end: Any = None,
        mc: selection.Mc | None = None,
        units: str = "km",
        max_depth: float | None = None,
        delta_m: float | None = None,
        history_start: Any = None,
        buffer: float = 0.0,
        event_types: str | Sequence[str] | None = None,
        location_resolution: float | None = None,
        outages: Sequence[tuple[Any, Any]] | None = None,
        skip_bad_rows: bool = False,
    ) -> "Catalog":
        """Select from a frame of time, longitude, latitude and magnitude.

        What is not given is taken from the events.

        Parameters
        ----------
        events : pandas.DataFrame
            As from `read_catalog`.
        region : Region, optional
            In degrees.
        start, end : date-like, optional
            Events with start <= time < end are scored. A date without an offset is in UTC, or in
            the `timezone` that the events were read with.
        mc : float, "auto" or dict, optional
            The completeness magnitude, or a mapping from dates to the mc that holds from each on.
            Events below the mc of their time, but not below the lowest, trigger and are not scored.
        units : {"km", "degrees"}
            Those of the map.
        max_depth : float, optional
            In km.
        delta_m : float, optional
            Magnitudes are rounded to this grid before mc is applied.
        history_start : date-like, optional
            Events from then until `start` only trigger.
        buffer : float
            So do events within this many map units of the region.
        event_types : list of str or "all", optional
            Blasts and explosions are left out unless this lists them.
        location_resolution : float, optional
            How well places are known, in map units: by default their rounding. No kernel is
            fitted narrower.
        outages : list of pairs of dates, optional
            From when until when the network recorded nothing. Those times are not taken as quiet.
        skip_bad_rows : bool
            As for `read_catalog`.

        Examples
        --------
        >>> box = rg.Region.box(164, 182, -48, -35)
        >>> rg.Catalog.from_frame(quakes, region=box, start="2000-01-01", mc=5.0).projection.units
        'km'
        """
        filters = {
            "max_depth": max_depth,
            "buffer": buffer,
            "event_types": event_types,
            "location_resolution": location_resolution,
        }
        window = history_start, start, end
        rows = standard_frame(events, skip_bad_rows)
        fields = selection.from_frame(rows, region, window, mc, delta_m, units, filters, outages)
        return cls(**fields)._announced()

    @classmethod
    def from_arrays(
        cls,
        t: Any,
        x: Any,
        y: Any,
        m: Any,
        *,
        end: float,
        mc: selection.Mc,
        region: Region | None = None,
        start: float = 0.0,
        buffer: float = 0.0,
        delta_m: float | None = None,
        location_resolution: float | None = None,
        outages: Sequence[tuple[float, float]] | None = None,
        columns: Mapping[str, Any] | pd.DataFrame | None = None,
    ) -> "Catalog":
        """Select from days since the origin and plane coordinates, used as given.

        Parameters
        ----------
        t, x, y, m : array_like
            Days, plane coordinates and magnitudes. `x = y = None` is a catalog without places.
        end : float
            The day on which the catalog ends.
        mc : float, "auto" or dict
            As in `from_frame`, with days for dates.
        region : Region, optional
            By default the whole plane.
        start : float
            Events before this day only trigger.
        buffer, delta_m, location_resolution : float, optional
            As in `from_frame`.
        outages : list of pairs of days, optional
            As in `from_frame`.
        columns : dict of array_like, optional
            More values of each event, such as its depth, for `rows` and a fit's `productivity`.

        Examples
        --------
        >>> len(rg.Catalog.from_arrays([1.0, 2.5, 4.0], None, None, [3.1, 2.0, 4.2], end=5, mc=3))
        2
        """
        filters = {"buffer": buffer, "location_resolution": location_resolution}
        fields = selection.from_arrays(
            (t, x, y, m), region, (start, end), mc, delta_m, filters, outages, columns
        )
        return cls(**fields)._announced()

    def reselect(
        self,
        events: Any,
        *,
        start: Any = None,
        end: Any = None,
        outages: Sequence[tuple[Any, Any]] = (),
    ) -> "Catalog":
        """This catalog brought up to date, with its own region, map, origin and filters.

        Newer rows replace known ones of the same event, and the other known ones stay, so a
        download of recent days or of recent changes is enough. Print the result to see what was
        added, revised and left out. docs/updating.md has the rules.

        Parameters
        ----------
        events : pandas.DataFrame, path, or a list of them
            As from `read_catalog`. A file is read as this catalog's own was.
        start : date-like, optional
            Events before it are history: by default this catalog's start.
        end : date-like, optional
            By default just after the last event, or this catalog's end if that is later.
        outages : list of pairs of dates
            Any besides this catalog's own.
        """
        if self.origin is None:
            raise InputError("This catalog has no dates: use Catalog.from_arrays for new events.")
        return type(self)(**updated(self, events, start, end, outages))._announced()

    def day_of(self, name: str, date: Any) -> float:
        """Days since the origin of a date that was given as the option `name`."""
        if self.origin is None:
            raise InputError(f"This catalog has no dates: give {name} as days since its origin.")
        moment = to_microseconds(name, date, parse_timezone(self.timezone))
        return (moment - to_microseconds("origin", self.origin)) / US_PER_DAY

    def days_of(self, name: str, times: pd.Index) -> Host:
        """As `day_of`, of many dates; numbers are days already."""
        if pd.api.types.is_numeric_dtype(times):
            return np.asarray(times, dtype=float)
        times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        if isinstance(times, pd.DatetimeIndex) and (times.tz or not self.timezone):
            return self.day_of(name, times[0]) + np.asarray(
                (times - times[0]) / pd.Timedelta(days=1)
            )
        return np.array([self.day_of(name, date) for date in times])

    def mc_by_date(self) -> dict[pd.Timestamp, float]:
        if (history := self.mc_history) is None or len(history.steps) == 1:
            return {}
        return dict(
            zip(self.dates(np.array(list(history.steps))), history.steps.values(), strict=True)
        )

    @property
    def outages(self) -> list[tuple[float, float]]:
        """When nothing was recorded, in days since the origin."""
        return self.mc_history.outages if self.mc_history else []

    def _announced(self) -> "Catalog":
        said = [message for reading in self.readings for message in reading.warnings]
        for message in (message for message in self.warnings if message not in said):
            warn(message)
        return self

    def with_incompleteness(self, G: float | None) -> "Catalog":
        """The same events, of which those below the short-term completeness are not scored."""
        if G == self.G:
            return self
        marked = replace(self, G=G)
        if "noise_level" in self.__dict__:
            marked.__dict__["noise_level"] = self.noise_level
        return marked

    def until(self, end: float) -> "Catalog":
        """What was known just before a given day.

        Parameters
        ----------
        end : float
            In days since the origin.
        """
        known = slice(0, int(np.searchsorted(self.t, end)))
        columns = {name: getattr(self, name) for name in ("t", "x", "y", "m", "inside")}
        kept = {name: values[known] for name, values in columns.items() if values is not None}
        earlier = replace(self, **kept, rows=self.rows.iloc[known], end=end)
        if "noise_level" in self.__dict__ and known.stop:
            earlier.__dict__["noise_level"] = self.noise_level.until(end)
        return earlier

    @property
    def tied_to_previous(self) -> Host:
        """Marks the events that were given the very time of the one before."""
        given = self.rows.get("t" if self.origin is None else "time") if self.ties else None
        return np.zeros(len(self.t), bool) if given is None else given.duplicated().to_numpy()

    @cached_property
    def noise_level(self) -> NoiseLevel:
        return NoiseLevel(self.t, self.m)

    @cached_property
    def completeness(self) -> Host:
        """The completeness magnitude just before each event."""
        level = self.long_term_mc(self.t)
        return level if self.G is None else np.maximum(self.noise_level.at(self.t) - self.G, level)

    def long_term_mc(self, t: Host) -> Host:
        return self.mc_history.at(t) if self.mc_history else np.full(len(t), self.mc)

    @cached_property
    def recorded(self) -> Host:
        """Events that a network was sure to record."""
        return is_recorded(self.m, self.completeness, self.delta_m)

    @property
    def above_completeness(self) -> Host:
        """How far each scored event is above the least magnitude that would have been scored."""
        rise = self.completeness[self.scored] - self.mc
        if self.delta_m:
            rise = self.delta_m * np.ceil(rise / self.delta_m - 0.5)
        return np.asarray(self.m[self.scored] - self.mc - rise)

    @property
    def n_below_completeness(self) -> int:
        """How many events of the region and window only trigger, as they are below mc(t)."""
        return int((self.inside & (self.t >= self.start) & ~self.recorded).sum())

    @cached_property
    def on_clock(self) -> Host:
        """Events that could be main-shocks: in the region, after the origin, and recorded."""
        return self.inside & (self.t > 0) & self.recorded

    @cached_property
    def scored(self) -> Host:
        """Marks the events that the likelihood scores."""
        return self.on_clock & (self.t >= self.start)

    @cached_property
    def plane_region(self) -> Region | None:
        """The region in the coordinates of `x` and `y`."""
        if self.region is None or self.projection is None:
            return self.region
        return self.projection.project(self.region)

    @property
    def places(self) -> tuple[Host, Host]:
        if self.x is None or self.y is None:
            raise InputError(
                "This catalog has no locations: use a time-only model "
                "(spatial=None, --spatial none)."
            )
        return self.x, self.y

    def dates(self, days: Host) -> pd.DatetimeIndex:
        """UTC times.

        Parameters
        ----------
        days : numpy.ndarray
            Since the origin.
        """
        if self.origin is None:
            raise InputError("This catalog has no dates: build it with Catalog.from_frame.")
        return times_from_days(self.origin, days)

    def latest(self, count: int) -> "Catalog":
        """The last `count` events of the region on a clock of their own, without places."""
        kept = np.flatnonzero(self.inside)[-count:]
        t = self.t[kept] - self.t[kept[0]]
        return replace(
            self,
            t=t,
            x=None,
            y=None,
            m=self.m[kept],
            inside=self.inside[kept],
            start=0.0,
            end=self.end - self.t[kept[0]],
            rows=self.rows.iloc[kept],
            origin=None,
            G=None,
            mc_history=None,
        )

    def __len__(self) -> int:
        return int(self.scored.sum())

    def __repr__(self) -> str:
        if self.origin is None:
            window = f"day {self.start:g} to {self.end:g}"
        else:
            window = " to ".join(map(format_time, self.dates(np.array([self.start, self.end]))))
        place = "no places" if self.x is None else str(self.region or "the whole plane")
        units = f", in {self.projection.units}" if self.projection else ""
        lines = [f"{len(self):,} scored events, M >= {self.mc:g}, {window}, {place}{units}"]
        unscored = {
            "on the origin, a known main-shock": self.inside & (self.t == 0),
            "in the history": self.inside & (self.t > 0) & (self.t < self.start),
            "below the completeness of their time": self.inside
            & (self.t >= self.start)
            & ~self.recorded,
            "in the buffer": ~self.inside,
        }
        if self.outages:
            lost = np.diff(np.clip(self.outages, self.start, self.end)).sum()
            lines.append(f"  {len(self.outages):,} outage(s) take {lost:.4g} days of the window")
        if (history := self.mc_history) and len(history.steps) > 1:
            days = [f"day {day:g}" for day in history.steps]
            since = days if self.origin is None else map(format_time, self.mc_by_date())
            steps = (
                f"{mc:g} from {when}"
                for mc, when in zip(history.steps.values(), since, strict=True)
            )
            lines.append(f"  mc is {', '.join(steps)}")
        lines += [f"  removed {count:,}: {reason}" for reason, count in self.removed.items()]
        lines += [
            f"  triggering but not scored: {mask.sum():,} {where}"
            for where, mask in unscored.items()
            if mask.any()
        ]
        return "\n".join(lines + [f"  {note}" for note in self.notes])


def require_catalog(catalog: Any) -> Catalog:
    if not isinstance(catalog, Catalog):
        raise InputError(
            f"Expected a Catalog, not a {type(catalog).__name__}: "
            "build one with Catalog.from_frame or Catalog.from_arrays."
        )
    return catalog
