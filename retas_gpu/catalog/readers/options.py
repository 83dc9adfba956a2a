"""What the user can tell a reader."""

import codecs
from dataclasses import dataclass, field, replace
from typing import Any

from retas_gpu.catalog.clock import timestamp_of
from retas_gpu.catalog.readers import headers, numeric_times
from retas_gpu.catalog.readers.reading import Reading
from retas_gpu.catalog.readers.times import TimeOptions
from retas_gpu.catalog.zones import parse_timezone, zone_name
from retas_gpu.errors import InputError, require_choice


@dataclass(frozen=True)
class ReadOptions:
    """`given` has the options that were given, as plain values. With a `layout`, a file is read
    only if it has just those columns in each role."""

    mapping: dict[str, str] = field(default_factory=dict)
    times: TimeOptions = field(default_factory=TimeOptions)
    encoding: str | None = None
    depth_unit: str | None = None
    skip_bad_rows: bool = False
    given: dict[str, Any] = field(default_factory=dict)
    layout: dict[str, str] | None = None

    @classmethod
    def checked(
        cls,
        columns: Any = None,
        timezone: Any = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        time_unit: str | None = None,
        time_origin: Any = None,
        depth_unit: str | None = None,
        skip_bad_rows: bool = False,
    ) -> "ReadOptions":
        require_choice("depth_unit", depth_unit, ["km", "m", "-km", "-m", None])
        unit = None if time_unit is None else numeric_times.checked_unit(time_unit)
        origin = None if time_origin is None else timestamp_of("time_origin", time_origin)
        mapping, zone = headers.checked_mapping(columns), parse_timezone(timezone)
        given = {
            "columns": mapping or None,
            "timezone": zone and zone_name(zone),
            "dayfirst": None if dayfirst is None else bool(dayfirst),
            "encoding": (encoding := checked_encoding(encoding)),
            "time_unit": unit,
            "time_origin": origin and origin.isoformat(),
            "depth_unit": depth_unit,
            "skip_bad_rows": bool(skip_bad_rows) or None,
        }
        times = TimeOptions(zone, dayfirst, unit, origin)
        given = {name: value for name, value in given.items() if value is not None}
        return cls(mapping, times, encoding, depth_unit, skip_bad_rows, given)

    def following(self, earlier: Reading) -> "ReadOptions":
        """For a file that is laid out as an earlier one was, and so is read as that was."""
        options = ReadOptions.checked(**earlier.options | self.given)
        return replace(
            options, layout={r: h for r, h in earlier.columns.items() if r not in self.mapping}
        )


def checked_encoding(encoding: str | None) -> str | None:
    try:
        if encoding:
            b"a".decode(encoding, "ignore")
        return encoding and codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}: give one like cp1254.") from None
