"""How a file was read. A frame carries this in its `attrs`, and a catalog and its fit keep it."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from retas_gpu.catalog.zones import parse_timezone

_KEY = "readings"


@dataclass(frozen=True)
class Reading:
    """Of one file, sheet or frame."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    # The header that was read in each role, but for labels.
    columns: dict[str, str] = field(default_factory=dict)
    # The headers of the columns of numbers that were not.
    unread: list[str] = field(default_factory=list)
    # The zone that the format defines, and whether the times were taken as UTC for want of any.
    zone: str | None = None
    unmarked: bool = False
    skipped: int = 0
    warnings: list[str] = field(default_factory=list)

    @property
    def time_columns(self) -> list[str]:
        others = ("longitude", "latitude", "depth", "magnitude")
        return sorted(name for role, name in self.columns.items() if not role.startswith(others))


def attach(events: pd.DataFrame, readings: Iterable[Reading]) -> None:
    """As plain values, since pandas writes `attrs` to Parquet as JSON."""
    events.attrs[_KEY] = [asdict(reading) for reading in readings]


def readings_of(events: pd.DataFrame) -> tuple[Reading, ...]:
    return tuple(Reading(**fields) for fields in events.attrs.get(_KEY, ()))


def given_zone(readings: Sequence[Reading]) -> datetime.tzinfo | None:
    """The zone that the user gave, if that is one. Dates in options are in it too."""
    names = {str(r.options["timezone"]) for r in readings if "timezone" in r.options}
    return parse_timezone(names.pop()) if len(names) == 1 else None


def zone_notes(readings: Sequence[Reading]) -> list[str]:
    notes = []
    if unmarked := list(dict.fromkeys(r.name for r in readings if r.unmarked)):
        notes.append(
            f"assumed UTC, as the times of {', '.join(unmarked[:3])} state no zone: if they are "
            "local, give --timezone (timezone= of read_catalog)"
        )
    zones = {r.name: zone for r in readings if (zone := r.options.get("timezone", r.zone))}
    if local := {name: zone for name, zone in zones.items() if zone != "UTC"}:
        listed = ", ".join(f"{name} in {zone}" for name, zone in list(local.items())[:3])
        notes.append(
            f"read times without an offset of {listed}; dates in options are in "
            f"{given_zone(readings) or 'UTC'} unless they have an offset, and all output is in UTC"
        )
    return notes


def depth_hint(readings: Sequence[Reading]) -> str:
    """Where depths may be, in files in which none were found."""
    names = list(dict.fromkeys(n for r in readings if "depth" not in r.columns for n in r.unread))
    if not names:
        return ""
    return (
        f"if a column holds depths ({', '.join(names[:8])}), name it with --columns depth=HEADER "
        "(columns= of read_catalog)"
    )
