"""`read_catalog`: read each file and join the events."""

import datetime
import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import objects
from retas_gpu.catalog.readers.formats import read_source, rows_in
from retas_gpu.catalog.readers.joining import joined
from retas_gpu.catalog.readers.options import ReadOptions
from retas_gpu.catalog.readers.reading import Reading
from retas_gpu.catalog.readers.source import Source, require_file
from retas_gpu.catalog.readers.table import OtherLayoutError, to_frame
from retas_gpu.errors import InputError

Zone = str | datetime.tzinfo
_MOST_ROWS_PER_BYTE = limits.MAX_COMPRESSION_RATIO / 10
FileName = str | PathLike[str]


def read_catalog(
    files: FileName | Iterable[FileName] | Any,
    *more_files: FileName,
    columns: Mapping[str, str | int] | None = None,
    timezone: Zone | Mapping[FileName, Zone] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    time_origin: Any = None,
    depth_unit: str | None = None,
    skip_bad_rows: bool = False,
) -> pd.DataFrame:
    """Every row of one or more catalog files, in time order and with no filter applied.

    Parameters
    ----------
    files : path, list of paths, DataFrame, or an ObsPy or pyCSEP catalog
        The format is found from the content.
    *more_files : path
        Further files, which are joined.
    columns : dict, optional
        Maps the names below, or date, year, ..., second, to unusual headers, or to positions that
        count from 1.
    timezone : str, tzinfo or dict, optional
        Of times without an offset, which are otherwise UTC; or a zone for each file, by its name.
        Dates that select from these events are in that zone too.
    dayfirst : bool, optional
        Settles dates like 01/02/2016.
    encoding : str, optional
        A legacy code page.
    time_unit : str, optional
        What times that are plain numbers count, such as "days".
    time_origin : date-like, optional
        When those count from.
    depth_unit : {"km", "m", "-km", "-m"}, optional
        The minus sign says that depths are negative downwards.
    skip_bad_rows : bool
        Leave out rows that cannot be read, and list them in a warning and in
        `attrs["skipped_rows"]`.

    Returns
    -------
    pandas.DataFrame
        The columns are time (UTC), longitude, latitude, depth (km) and magnitude, then event_id,
        event_type, magnitude_type, agency, place and catalog_id where a file has them. Where an
        event is listed again with other values, `superseded` marks its older rows.
        `attrs` says how the files were read, which a catalog and its fit keep.

    Examples
    --------
    >>> quakes.to_csv("quakes.csv", index=False)
    >>> list(rg.read_catalog("quakes.csv").columns)
    ['time', 'longitude', 'latitude', 'depth', 'magnitude']
    """
    settings: dict[str, Any] = {"columns": columns, "dayfirst": dayfirst, "encoding": encoding}
    settings |= {"time_unit": time_unit, "time_origin": time_origin, "depth_unit": depth_unit}
    items = [*listed(files), *more_files]
    return joined(read_each(items, timezone, **settings, skip_bad_rows=skip_bad_rows))


def listed(files: Any) -> list[Any]:
    several = isinstance(files, Iterable) and not isinstance(files, str | io.IOBase)
    return list(files) if several and not _is_object(files) else [files]


def _is_object(item: Any) -> bool:
    return isinstance(item, pd.DataFrame) or objects.is_catalog(item)


def read_each(
    items: Sequence[Any], timezone: Any = None, earlier: Sequence[Reading] = (), **settings: Any
) -> list[pd.DataFrame]:
    """A frame for each file or sheet. One that is laid out as an `earlier` file was gets that
    file's options, where no others are given."""
    if not items:
        raise InputError("Give at least one catalog file.")
    paths = [None if _is_object(item) else require_file(item) for item in items]
    options = [ReadOptions.checked(timezone=zone, **settings) for zone in _zones(timezone, paths)]
    sources = [Source.of_file(path) for path in paths if path]
    whole = sources[0] if len(items) == len(sources) == 1 else "This set of files"
    if sum(source.size for source in sources) * _MOST_ROWS_PER_BYTE > limits.MAX_EVENTS:
        limits.require_few_enough(whole, sum(map(rows_in, sources)))
    frames = []
    for item, path, own in zip(items, paths, options, strict=True):
        found = _read(path, own, earlier) if path else [to_frame(objects.table_of(item), own)]
        for frame in found:
            frame.attrs["sources"] = [str(path.resolve())] if path else []
        frames += found
        limits.require_few_enough(whole, sum(map(len, frames)))
    return frames


def _zones(timezone: Any, paths: list[Path | None]) -> list[Any]:
    if not isinstance(timezone, Mapping):
        return [timezone] * len(paths)
    zones = [None] * len(paths)
    for name, zone in timezone.items():
        file = Path(name).expanduser().resolve()
        own = [k for k, p in enumerate(paths) if p and (p.resolve() == file or p.name == name)]
        if not own:
            raise InputError(f"timezone names {name}, which is not among the files: correct it.")
        for k in own:
            zones[k] = zone
    return zones


def _read(path: Path, options: ReadOptions, earlier: Sequence[Reading]) -> list[pd.DataFrame]:
    # Files of one layout may have had different zones. Then only the name tells which holds.
    named = [reading for reading in earlier if reading.name == path.name]
    for reading in named or earlier:
        alike = [r.options for r in named or earlier if r.columns == reading.columns]
        if reading.options and alike.count(reading.options) == len(alike):
            with suppress(OtherLayoutError):
                return read_source(Source.of_file(path), options.following(reading))
    return read_source(Source.of_file(path), options)
