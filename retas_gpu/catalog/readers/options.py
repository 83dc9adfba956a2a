"""What the user can tell a reader."""

import codecs
from dataclasses import dataclass, field
from typing import Any

from retas_gpu.catalog.clock import to_microseconds
from retas_gpu.catalog.readers import headers, numeric_times
from retas_gpu.catalog.readers.times import TimeOptions, parse_timezone
from retas_gpu.errors import InputError, require_choice

KM_PER_DEPTH_UNIT = {"km": 1.0, "m": 1e-3, "-km": -1.0, "-m": -1e-3}


@dataclass(frozen=True)
class ReadOptions:
    mapping: dict[str, str] = field(default_factory=dict)
    times: TimeOptions = field(default_factory=TimeOptions)
    encoding: str | None = None
    depth_unit: str | None = None
    skip_bad_rows: bool = False

    @classmethod
    def checked(
        cls,
        columns: Any,
        timezone: Any,
        dayfirst: bool | None,
        encoding: str | None,
        time_unit: str | None,
        time_origin: Any,
        depth_unit: str | None,
        skip_bad_rows: bool,
    ) -> "ReadOptions":
        require_choice("depth_unit", depth_unit, [*KM_PER_DEPTH_UNIT, None])
        unit = None if time_unit is None else numeric_times.checked_unit(time_unit)
        origin = None if time_origin is None else to_microseconds("time_origin", time_origin)
        times = TimeOptions(parse_timezone(timezone), dayfirst, unit, origin)
        return cls(
            headers.checked_mapping(columns),
            times,
            checked_encoding(encoding),
            depth_unit,
            skip_bad_rows,
        )


def checked_encoding(encoding: str | None) -> str | None:
    try:
        if encoding:
            b"a".decode(encoding, "ignore")
        return encoding and codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}: give one like cp1254.") from None
