"""What the page says. The template escapes all of it."""

from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from retas_gpu.catalog.circle import Circle
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.errors import silenced
from retas_gpu.interface.files import FileName, atomic_write, check_outputs
from retas_gpu.interface.page import figures, words
from retas_gpu.interface.terminal import printable
from retas_gpu.tasks.simulation import diagnostics
from retas_gpu.tasks.simulation.forecast_result import Forecast
from retas_gpu.version import __version__

_HEADLINE_DAYS, _DAMAGING, _SEVERE = 7.0, 5.0, 6.0
_PLACE_COLUMNS = ("place", "location", "region", "description")
_LONGEST_NAME = 200


def write_page(forecast: Forecast, path: FileName) -> None:
    check_outputs([path], forecast.catalog.sources)
    source = (resources.files(__package__) / "page.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    with silenced():
        page = environment.from_string(source).render(_contents(forecast))
    with atomic_write(path, forecast.catalog.sources) as stream:
        stream.write(page.encode(errors="replace"))


def _contents(forecast: Forecast) -> dict[str, Any]:
    catalog, main, table = forecast.catalog, forecast.main_event, forecast.table()
    magnitude, row = float(catalog.m[main]), catalog.rows.iloc[main]
    horizons = table["days"].unique().tolist()
    days = min(forecast.days, _HEADLINE_DAYS)
    larger = dict.fromkeys(horizons, np.nan)
    if not forecast.is_unknown(above := magnitude + 2 * MAGNITUDE_TOLERANCE):
        chances = (forecast.tally(horizons, [above]).counts[:, :, 0] > 0).mean(axis=0)
        larger = dict(zip(horizons, chances.tolist(), strict=True))
    named = (row[name] for name in catalog.rows if name.lower() in _PLACE_COLUMNS)
    place = next((name for name in named if isinstance(name, str) and name.strip()), "")
    return {
        "is_sequence": forecast.mainshock is not None,
        "magnitude": f"{magnitude:.1f}",
        "place": printable(place[:_LONGEST_NAME]),
        "when": _moment(forecast, float(catalog.t[main])),
        "start": _moment(forecast, catalog.end),
        "area": _area(forecast),
        "mc": f"{catalog.mc:g}",
        "so_far": f"{(catalog.inside & (catalog.t > catalog.t[main])).sum():,}",
        "span": words.span(days),
        "whole_span": words.span(forecast.days),
        "headlines": _headlines(forecast, table[table["days"] == days], magnitude, larger[days]),
        "horizons": list(map(words.span, horizons)),
        "rows": _rows(table, forecast.n, magnitude, list(larger.values())),
        "map": figures.as_address(figures.draw_map(forecast)) if forecast.model.has_places else "",
        "decay": figures.as_address(figures.draw_decay(forecast)),
        "assumed": _assumed(forecast),
        "doubts": [*catalog.warnings, *_doubts(forecast)],
        "version": __version__,
    }


def _moment(forecast: Forecast, day: float) -> str:
    if forecast.catalog.origin is None:
        return f"day {day:g}"
    time = forecast.catalog.dates(np.array([day]))[0]
    return f"{time.day} {time.month_name()} {time.year}, {time.hour:02}:{time.minute:02} UTC"


def _area(forecast: Forecast) -> str:
    if isinstance(region := forecast.catalog.region, Circle):
        return f"within {region.radius:,.0f} km of the map's centre"
    return "in the area of the map" if forecast.model.has_places else "in the catalog's area"


def _headlines(
    forecast: Forecast, table: pd.DataFrame, magnitude: float, larger: float
) -> list[dict[str, str]]:
    known, n = table.dropna(subset="probability"), forecast.n
    found = [
        {
            "figure": words.count_range(row.low, row.high),
            "text": f"earthquakes of magnitude {row.magnitude:g} or more are expected, "
            f"most likely about {words.count(row.median)}.",
        }
        for row in known.head(1).itertuples()
        if row.median
    ]
    others = known.iloc[1:]
    strong = others[others["magnitude"] >= _DAMAGING]
    shown = [known.head(0 if found else 1), strong.head(1) if len(strong) else others.tail(1)]
    for row in pd.concat(shown).itertuples():
        harm = "serious damage" if row.magnitude >= _SEVERE else "damage"
        found.append(
            {
                "figure": words.percent(row.probability, n),
                "text": f"is the chance of one of magnitude {row.magnitude:g} or more"
                + f", which can cause {harm} nearby" * (row.magnitude >= _DAMAGING)
                + f": {words.odds(row.probability, n)}.",
            }
        )
    if not np.isnan(larger):
        text = f"is the chance of one larger than the magnitude {magnitude:.1f}"
        found.append(
            {"figure": words.percent(larger, n), "text": f"{text}: {words.odds(larger, n)}."}
        )
    return found


def _rows(
    table: pd.DataFrame, n: int, magnitude: float, larger: list[float]
) -> list[tuple[str, list[tuple[str, str]]]]:
    """A name, and for each horizon a chance and a range of counts."""

    def chance(share: float) -> str:
        return "not known" if np.isnan(share) else words.percent(share, n)

    rows = [
        (
            f"{least:g} or more",
            [
                (
                    chance(row.probability),
                    words.count_range(row.low, row.high) if row.high > 0 else "",
                )
                for row in own.itertuples()
            ],
        )
        for least, own in table.groupby("magnitude")
    ]
    return [*rows, (f"Over {magnitude:.1f}", [(chance(share), "") for share in larger])]


def _assumed(forecast: Forecast) -> dict[str, str]:
    catalog = forecast.catalog
    chosen = forecast.choices or {
        "events": str(catalog).partition("\n")[0],
        "parameters": "taken as known"
        if forecast.parameters is None
        else "drawn within their uncertainty",
    }
    simulated = (
        f"{forecast.n:,} possible futures, up to magnitude {forecast.m_max:g}; seed {forecast.seed}"
    )
    return {topic: printable(text) for topic, text in (chosen | {"simulated": simulated}).items()}


def _doubts(forecast: Forecast) -> list[str]:
    checks = diagnostics.of_forecast if forecast.mainshock is None else diagnostics.of_simulation
    return checks(forecast)
