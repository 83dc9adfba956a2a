"""The options that say how to read a catalog file, and which of its events to take."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Argument, Option

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.readers.cells import NUMBER
from retas_gpu.catalog.readers.joining import joined
from retas_gpu.catalog.readers.read import read_each
from retas_gpu.catalog.readers.skipped import LISTED_FAULTS
from retas_gpu.catalog.readers.source import require_file
from retas_gpu.catalog.region import Region
from retas_gpu.catalog.selection import AUTO, Mc
from retas_gpu.errors import InputError
from retas_gpu.interface.commands.options import parse_pairs
from retas_gpu.interface.terminal import tell

Files = Annotated[list[Path], Argument(metavar="FILE...", help="Catalog files, in any format.")]
Box = Annotated[
    tuple[float, float, float, float] | None,
    Option(metavar="W E S N", help="A box in degrees. Default: around all events."),
]
Polygon = Annotated[Path | None, Option(help="A region as GeoJSON, or a vertex a line.")]
Outages = Annotated[
    list[str] | None,
    Option(metavar="START/END", help="When the network recorded nothing; may be repeated."),
]
_LARGEST_MC_FILE_BYTES = 2**20


@dataclass(frozen=True)
class Reading:
    columns: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=HEADER,...", help="Unusual headers or positions: magnitude=xM,depth=5."
        ),
    ] = None
    timezone: Annotated[
        list[str] | None,
        Option(
            metavar="[FILE=]ZONE",
            help="Of times and dates without an offset: Asia/Tokyo, +09:00. Default: UTC.",
        ),
    ] = None
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="How to read dates like 01/02/2016.")
    ] = None
    encoding: Annotated[str | None, Option(help="A legacy code page, such as cp1254.")] = None
    time_unit: Annotated[
        str | None, Option(help="Of times that are plain numbers: days, seconds, ...")
    ] = None
    time_origin: Annotated[str | None, Option(help="The date from which such times count.")] = None
    depth_unit: Annotated[str | None, Option(help="km or m; -km or -m if negative downwards.")] = (
        None
    )
    skip_bad_rows: Annotated[
        bool, Option("--skip-bad-rows", help="Leave out unreadable rows, and list them.")
    ] = False
    catalog_id: Annotated[
        int | None, Option(help="Which catalog of a file that holds several.")
    ] = None

    def events(self, files: list[Path]) -> pd.DataFrame:
        return self._one_catalog(joined(self._frames(files, ())))

    def updates(self, files: list[Path], known: Catalog) -> list[pd.DataFrame]:
        """Each file on its own, read as the known catalog's was where no option says otherwise."""
        return [self._one_catalog(joined([f])) for f in self._frames(files, known.readings)]

    def _frames(self, files: list[Path], earlier: Sequence[Any]) -> list[pd.DataFrame]:
        options: dict[str, Any] = vars(self) | {"columns": parse_pairs("columns", self.columns)}
        del options["catalog_id"], options["timezone"]
        everywhere = [zone for zone in self.timezone or [] if "=" not in zone][-1:]
        zones: dict[Any, str] = {file: zone for zone in everywhere for file in files}
        zones |= parse_pairs("timezone", [zone for zone in self.timezone or [] if "=" in zone])
        return read_each(files, zones, earlier, **options)

    def _one_catalog(self, events: pd.DataFrame) -> pd.DataFrame:
        if len(skipped := events.attrs.pop("skipped_rows", [])) > LISTED_FAULTS:
            tell("\n  ".join(["All rows that were skipped:", *skipped]))
        if (number := self.catalog_id) is None:
            return events
        if "catalog_id" not in events or not (events["catalog_id"] == str(number)).any():
            raise InputError(
                f"No row has catalog_id {number}: correct --catalog-id or leave it out."
            )
        return events[events["catalog_id"] == str(number)]


@dataclass(frozen=True)
class Selecting:
    region: Box = None
    polygon: Polygon = None
    start: Annotated[str | None, Option(help="Score from this date. Default: first event.")] = None
    end: Annotated[str | None, Option(help="Score until before this date. Default: all.")] = None
    history_start: Annotated[str | None, Option(help="Events from this date on trigger.")] = None
    mc: Annotated[
        str | None,
        Option(help="The smallest magnitude, auto, or a file of DATE,MC lines. Default: all."),
    ] = None
    delta_m: Annotated[float | None, Option(help="The width of the magnitude bins.")] = None
    max_depth: Annotated[float | None, Option(help="In km.")] = None
    buffer: Annotated[float, Option(help="Events this far outside still trigger; inf: all.")] = 0.0
    event_types: Annotated[
        str | None, Option(help="Types to keep, with commas, or all. Default: no blasts.")
    ] = None
    units: Annotated[str, Option(help="km or degrees.")] = "km"
    location_resolution: Annotated[
        float | None, Option(help="The smallest spatial scale. Default: the file's rounding.")
    ] = None
    outages: Outages = None

    @property
    def inputs(self) -> list[Any]:
        return [self.polygon, self.mc]

    def catalog(self, reading: Reading, files: list[Path]) -> tuple[Catalog, int]:
        """And the number of rows that were read."""
        options: dict[str, Any] = vars(self) | {
            "mc": _mc(self.mc),
            "outages": parse_outages(self.outages),
            "event_types": self.event_types.split(",") if self.event_types else None,
        }
        options["region"] = region_of(self.region, options.pop("polygon"))
        events = reading.events(files)
        return Catalog.from_frame(events, **options), len(events)


def region_of(box: tuple[float, float, float, float] | None, polygon: Path | None) -> Region | None:
    if box and polygon:
        raise InputError("Give --region or --polygon, not both.")
    return Region.box(*box) if box else Region.polygon(polygon) if polygon else None


def parse_outages(given: list[str] | None) -> list[tuple[str, str]]:
    spans = [span for text in given or [] for span in text.split(",")]
    for span in (span for span in spans if span.count("/") != 1):
        raise InputError(
            f"--outages needs two dates like 2006-12-05T10:00/2006-12-06, not '{span}'."
        )
    return [(span.partition("/")[0], span.partition("/")[2]) for span in spans]


def _mc(text: str | None) -> Mc | None:
    if text is None or text.lower() == AUTO or NUMBER.fullmatch(text):
        return text
    if not Path(text).expanduser().exists():
        raise InputError(
            f"--mc must be a magnitude, auto, or a file of dates and magnitudes, not '{text}'."
        )
    with require_file(text).open("rb") as stream:
        content = stream.read(_LARGEST_MC_FILE_BYTES + 1)
    if len(content) > _LARGEST_MC_FILE_BYTES:
        raise InputError(
            f"{text} is too large for a history of mc: give a date and an mc on each line."
        )
    lines = content.decode("utf-16" if b"\0" in content else "utf-8-sig", "replace").splitlines()
    steps: dict[str, Any] = {}
    for number, line in enumerate(lines, start=1):
        line = line.replace('"', "").strip()
        if not line or line.startswith("#") or not (steps or line[0].isdigit()):
            continue  # a comment or a header
        match = re.fullmatch(
            r"(\d{4}[-/\d]*(?:[T ]\d\d?:[\d:]+Z?)?)\s*[,;=\s]\s*(-?\d+(?:[.,]\d*)?)", line
        )
        if not match or match[1] in steps:
            raise InputError(
                f"{text}, line {number} must be a new date and its mc, like 1981-01-01,2.5."
            )
        steps[match[1]] = match[2].replace(",", ".")
    return steps


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offers the fields of each parameter that is a dataclass as options of their own."""
    groups, parameters = {}, list[inspect.Parameter]()
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[name] = group
            parameters += inspect.signature(group).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__dict__["__signature__"] = inspect.Signature(keywords)
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
