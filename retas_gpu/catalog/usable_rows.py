"""The first filters: rows that are incomplete, outdated, of another type, repeated or too deep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog import event_types, versions
from retas_gpu.catalog.depths import ALL_SHALLOW, all_shallow, depth_doubt
from retas_gpu.catalog.matching import pairs
from retas_gpu.catalog.readers.reading import Reading, depth_hint, zone_notes
from retas_gpu.catalog.readers.skipped import large_from
from retas_gpu.catalog.sieve import Sieve
from retas_gpu.catalog.sightings import largest_of
from retas_gpu.errors import InputError


def keep_usable(sieve: Sieve, filters: dict[str, Any], readings: Sequence[Reading]) -> None:
    if skipped := sum(reading.skipped for reading in readings):
        sieve.removed["unreadable, and skipped"] = skipped
    sieve.notes += zone_notes(readings)
    sieve.warnings += [message for reading in readings for message in reading.warnings]
    essential = [n for n in ("time", "longitude", "latitude", "magnitude") if n in sieve.rows]
    for name in essential:
        present = sieve.rows[name].notna().to_numpy()
        _name_large(sieve, ~present, f"has no {name}", "mend that row")
        sieve.keep(present, f"missing a {name} (blank or NaN)", f"check the {name} column")
    sieve.keep(~versions.superseded(sieve.rows), versions.SUPERSEDED)
    sieve.rows = sieve.rows.drop(columns=versions.MARK, errors="ignore")
    _keep_earthquakes(sieve, filters["event_types"])
    identity = essential + (["depth"] if "depth" in sieve.rows else [])
    sieve.keep(~sieve.rows.duplicated(identity).to_numpy(), versions.REPEATED)
    if (max_depth := filters["max_depth"]) is not None:
        sieve.warnings += require_depths(sieve.rows, max_depth, readings)
        sieve.keep(~(sieve["depth"] > max_depth + 1e-9), f"deeper than {max_depth:g} km")
        if unknown := int(np.isnan(sieve["depth"]).sum()):
            sieve.notes.append(f"{unknown:,} events without a depth passed the depth limit")
    elif "longitude" in sieve.rows and (hint := depth_hint(readings)):
        sieve.notes.append(f"no depths were read: {hint}")


def _name_large(sieve: Sieve, lost: Host, reason: str, fix: str) -> None:
    m = sieve["magnitude"]
    if lost.any() and not lost.all() and (m[lost] >= large_from(m)).any():
        sieve.warnings.append(
            f"The {largest_of(sieve.rows[lost])} is among the largest events, but {reason} and was "
            f"left out. Its aftershocks then have no parent: {fix}."
        )


def _keep_earthquakes(sieve: Sieve, listed: str | Sequence[str] | None) -> None:
    if "event_type" not in sieve.rows:
        if listed is not None and not event_types.wanted(pd.Series(["blast"]), listed)[0]:
            sieve.notes.append("the events have no types, so event_types removed none")
        return
    types = event_types.normalised(sieve.rows["event_type"])
    kept = event_types.wanted(types, listed)
    if listed is None:
        # GeoNet's QuakeML gives that type to duplicates, and to earthquakes far from its network.
        other, fix = (types == "other event").to_numpy(), "if it is an earthquake, mend its type"
        _name_large(sieve, _without_twin(sieve.rows, other), 'is of type "other event"', fix)
        if odd := event_types.unfamiliar(types[kept]):
            sieve.warnings.append(
                f"Events of type {', '.join(odd[:8])} were kept as earthquakes: "
                "list the types to keep with event_types (--event-types) if they are not."
            )
    if not kept.all():
        names = ", ".join(sorted(name or "blank" for name in types[~kept].unique()))
        sieve.keep(kept, f"of type {names}", "list the types to keep with --event-types")


def _without_twin(rows: pd.DataFrame, marked: Host) -> Host:
    """Those of the marked rows that are no other row's duplicate."""
    alone = marked.copy()
    if marked.any():
        alone[np.flatnonzero(marked)[pairs(rows[marked], rows[~marked])[0]]] = False
    return alone


def require_depths(rows: pd.DataFrame, max_depth: float, readings: Sequence[Reading]) -> list[str]:
    """Refuse depths that `max_depth` cannot be applied to. Returns any lesser doubt."""
    if "depth" not in rows or np.isnan(depths := rows["depth"].to_numpy()).all():
        fix = f"{hint}, or else " if (hint := depth_hint(readings)) else ""
        raise InputError(f"max_depth needs depths, and the catalog has none: {fix}leave it out.")
    if doubt := depth_doubt(depths):
        message = f"max_depth would select the wrong events, as {doubt.message}."
        if doubt.certain:
            raise InputError(message)
        return [message.replace("would", "may")]
    return [f"max_depth removes nothing: {ALL_SHALLOW}."] * (max_depth > 1 and all_shallow(depths))
