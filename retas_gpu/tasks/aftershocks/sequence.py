"""The events that bear on one earthquake's aftershocks: the circle, mc and the earlier years."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import quality
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.circle import Circle, bearings
from retas_gpu.catalog.clock import (
    US_PER_DAY,
    format_time,
    microseconds_of,
    to_microseconds,
    utc_time,
)
from retas_gpu.catalog.frames import standard_frame
from retas_gpu.catalog.readers.reading import given_zone, readings_of
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE, bin_magnitudes, grid_step
from retas_gpu.catalog.selection import AUTO
from retas_gpu.catalog.sieve import Sieve
from retas_gpu.catalog.sightings import described
from retas_gpu.catalog.twins import twin_warnings
from retas_gpu.catalog.usable_rows import keep_usable
from retas_gpu.errors import InputError, require_number, silenced, warn
from retas_gpu.model.ruptures import REACH_IN_LENGTHS, rupture_km
from retas_gpu.tasks.aftershocks.event import LATE_DAYS, find_event
from retas_gpu.tasks.aftershocks.local_mc import GUESS, choose_mc
from retas_gpu.tasks.fitting.incompleteness import choose_incompleteness

HISTORY_YEARS, _MOST_EARLIER = 20, 5000
MARK = "is_mainshock"
RUPTURE_ABOVE_MC = 2.0
_MARGIN_KM, _WIDEST_KM = 50.0, 3000.0
_USUAL_G = 4.5
_INSTANT, _MINUTE = 1000, 60 * 10**6
_NO_FILTERS = {"event_types": None, "max_depth": None}


@dataclass(frozen=True)
class Sequence:
    """`catalog` scores what followed `event`, or the mainshock if that came first. The mainshock
    is the largest event in the circle from `LATE_DAYS` before `event` on, and is marked in `rows`.

    `choices` says what was chosen or given, by topic.
    """

    catalog: Catalog
    event: pd.Series
    choices: dict[str, str]

    @property
    def main(self) -> int:
        return int(self.catalog.rows[MARK].to_numpy().argmax())

    @property
    def mainshock(self) -> pd.Series:
        return self.catalog.rows.iloc[self.main]

    @property
    def earlier(self) -> Host:
        """The times of the circle's events before the sequence."""
        catalog = self.catalog
        return np.asarray(catalog.t[catalog.inside & (catalog.t < catalog.start)][:-1])

    @property
    def earlier_days(self) -> float:
        """How long the catalog watched the place before; 0 if too briefly to tell its rate."""
        return self.catalog.start if self.catalog.start > LATE_DAYS else 0.0


def usual_radius(magnitude: float) -> float:
    return min(REACH_IN_LENGTHS * float(rupture_km(np.array(magnitude))) + _MARGIN_KM, _WIDEST_KM)


def is_given(mc: Any) -> bool:
    return mc is not None and str(mc).lower() != AUTO


def checked_radius(radius: Any) -> float:
    if (km := require_number("radius", radius, 0)) > _WIDEST_KM:
        raise InputError(f"radius is in km, and must be at most {_WIDEST_KM:,.0f}, not {km:g}.")
    return km


def select_sequence(
    events: Any,
    event: Any,
    now: Any = None,
    mc: Any = None,
    delta_m: float | None = None,
    radius: float | None = None,
    G: float | None = None,
) -> Sequence:
    """No choice turns on an event from `now` on."""
    frame = standard_frame(events)
    if "longitude" not in frame:
        raise InputError("A forecast around an event needs longitude and latitude columns.")
    readings, sieve = readings_of(frame), Sieve(frame)
    keep_usable(sieve, _NO_FILTERS, readings)
    zone, stamps = given_zone(readings), microseconds_of(sieve.rows["time"])
    end = int(stamps.max()) + _INSTANT if now is None else to_microseconds("now", now, zone)
    chosen, how = find_event(sieve.rows, event, end, zone)
    if end < (moment := to_microseconds("event", chosen["time"])):
        raise InputError(
            f"now ({now}) is before the event, the {described(chosen)}: give a later one."
        )
    rows = sieve.rows[stamps < max(end, moment + 1)]
    choices = {
        "event": f"{described(chosen)} ({how})",
        "now": format_time(utc_time(end))
        + (" UTC, as given" if now is not None else " UTC, just after the catalog's last event"),
    }
    circle, main, choices["circle"] = _circle(rows, chosen, radius)
    if main.name != chosen.name:
        choices["mainshock"] = f"{described(main)}, which is larger"
    first = min(moment, to_microseconds("event", main["time"]))
    km = circle.km_from_centre(rows["longitude"].to_numpy(), rows["latitude"].to_numpy())
    ages = (first - microseconds_of(rows["time"])) / US_PER_DAY
    watched = min(float(ages.max()), HISTORY_YEARS * 365.25)
    inside = (km <= circle.radius) & (ages <= watched)
    m = rows["magnitude"].to_numpy()

    delta_m, choices["magnitudes"] = _grid(m, delta_m)
    if is_given(mc):
        mc, how = require_number("mc", mc), "as given"
    else:
        mc, how = choose_mc(m, km, ages, circle.radius, float(main["magnitude"]), delta_m)
    choices["mc"] = f"{mc:g}, {how}"
    m = bin_magnitudes(m, mc, delta_m) if delta_m else m
    complete = m >= mc - MAGNITUDE_TOLERANCE
    if not complete[rows.index == chosen.name].all():
        raise InputError(f"The event, the {described(chosen)}, is below mc = {mc:g}: lower mc.")
    earlier = np.sort(ages[inside & complete & (ages > 0)])
    watched = float(earlier[_MOST_EARLIER - 1]) if len(earlier) > _MOST_EARLIER else watched
    # Beyond the circle, only recent or large events can matter.
    near = km <= circle.radius + usual_radius(main["magnitude"])
    near &= (ages <= LATE_DAYS) | (m >= mc + RUPTURE_ABOVE_MC)
    kept = rows.assign(**{MARK: (rows.index == main.name).astype(float)})
    kept = kept[(inside | near) & complete & (ages <= watched)]
    kept.attrs = frame.attrs
    with silenced():
        catalog = Catalog.from_frame(
            kept,
            region=circle,
            history_start=utc_time(first - math.ceil(watched * US_PER_DAY)),
            start=utc_time(first + 1),
            end=utc_time(max(end, moment + _INSTANT)),
            mc=mc,
            delta_m=delta_m,
            buffer=math.inf,
        )
    catalog, choices["missed events"] = _with_missed_events(_scored_after(catalog, first), G)
    said = [message for reading in readings for message in reading.warnings]
    own = catalog.t >= catalog.start
    doubts = [
        *(message for message in sieve.warnings if message not in said),
        *twin_warnings(catalog.rows[own], catalog.t[own]),
        *quality.magnitude_warnings(catalog.above_completeness + mc, mc, delta_m or 1e-9),
    ]
    if how == GUESS and end - moment > _MINUTE:
        doubts.append(
            f"mc = {mc:g} is {GUESS}. If it leaves out events that large, the forecast is too low: "
            "give mc."
        )
    for message in doubts:
        warn(message)
    return Sequence(
        replace(catalog, warnings=tuple(doubts), removed=sieve.removed), chosen, choices
    )


def _circle(rows: pd.DataFrame, event: pd.Series, radius: Any) -> tuple[Circle, pd.Series, str]:
    """And the mainshock, whose size sets the radius."""
    centre = float(event["longitude"]), float(event["latitude"])
    late = rows[rows["time"] >= event["time"] - pd.Timedelta(days=LATE_DAYS)]
    km = bearings(*centre, late["longitude"].to_numpy(), late["latitude"].to_numpy())[0]
    reach = usual_radius(event["magnitude"]) if radius is None else checked_radius(radius)
    largest = late[km <= reach].nlargest(1, "magnitude").iloc[0]
    main = largest if largest["magnitude"] > event["magnitude"] else event
    if radius is not None:
        return Circle.around(*centre, reach), main, f"{reach:g} km around the epicentre, as given"
    reach = math.ceil(usual_radius(main["magnitude"]))
    how = f"{REACH_IN_LENGTHS:g} rupture lengths and {_MARGIN_KM:g} km"
    return Circle.around(*centre, reach), main, f"{reach:g} km around the epicentre: {how}"


def _grid(m: Host, delta_m: float | None) -> tuple[float | None, str]:
    if delta_m is not None:
        step = require_number("delta_m", delta_m, 0) if delta_m else None
        return step, f"rounded to {step:g}, as given" if step else "not rounded, as given"
    if grid_step(m, [0.1]):
        return 0.1, "rounded to 0.1, as nearly all in the catalog are"
    return None, "taken as they are"


def _scored_after(catalog: Catalog, first: int) -> Catalog:
    """Spreading tied times may have moved the sequence's first event, which is not scored."""
    stamps = microseconds_of(catalog.rows["time"])
    opening = np.flatnonzero((stamps == first) & catalog.inside)[0]
    return replace(catalog, start=float(np.nextafter(catalog.t[opening], math.inf)))


def _with_missed_events(catalog: Catalog, G: float | None) -> tuple[Catalog, str]:
    law, how = choose_incompleteness(catalog, G, _USUAL_G)
    catalog = catalog.with_incompleteness(law.G)
    return catalog, (
        f"G = {law.G:g}, so {catalog.n_below_completeness:,} events just after larger ones are "
        f"not counted; {how}"
    )
