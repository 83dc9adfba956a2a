"""`read_catalog`: read each file and join the events."""

import datetime
import io
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.catalog import limits
from retas_gpu.catalog.clock import microseconds_of
from retas_gpu.catalog.readers import headers, objects, source
from retas_gpu.catalog.readers.formats import read_source
from retas_gpu.catalog.readers.options import ReadOptions
from retas_gpu.catalog.readers.table import to_frame
from retas_gpu.errors import InputError

FileName = str | PathLike[str]


def read_catalog(
    files: FileName | Iterable[FileName] | Any,
    *more_files: FileName,
    columns: Mapping[str, str | int] | None = None,
    timezone: str | datetime.tzinfo | None = None,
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
    files : path, list of paths, or an ObsPy or pyCSEP catalog
        The format is found from the content.
    *more_files : path
        Further files, which are joined.
    columns : dict, optional
        Maps the names below, or date, year, ..., second, to unusual headers, or to positions that
        count from 1.
    timezone : str or tzinfo, optional
        Of times without an offset, which are otherwise UTC.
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
        event_type, magnitude_type, agency, place and catalog_id where a file has them.

    Examples
    --------
    >>> quakes.to_csv("quakes.csv", index=False)
    >>> list(rg.read_catalog("quakes.csv").columns)
    ['time', 'longitude', 'latitude', 'depth', 'magnitude']
    """
    options = ReadOptions.checked(
        columns, timezone, dayfirst, encoding, time_unit, time_origin, depth_unit, skip_bad_rows
    )
    several = isinstance(files, Iterable) and not isinstance(files, str | io.IOBase)
    many: Any = files if several and not objects.is_catalog(files) else [files]
    given = [*many, *more_files]
    if not given:
        raise InputError("Give at least one catalog file.")
    paths = [source.require_file(name) for name in given if not objects.is_catalog(name)]
    frames = [
        to_frame(objects.table_of(item), options) for item in given if objects.is_catalog(item)
    ]
    for path in paths:
        frames += read_source(source.Source.of_file(path), options)
        if sum(map(len, frames)) > limits.MAX_EVENTS:
            raise InputError(f"The files hold over the limit of {limits.MAX_EVENTS:,} events.")
    skipped = [message for frame in frames for message in frame.attrs.pop("skipped_rows")]
    events = in_time_order(frames)
    events.attrs["sources"] = [str(path.resolve()) for path in paths]
    if skip_bad_rows:
        events.attrs["skipped_rows"] = skipped
    return events


def in_time_order(frames: list[pd.DataFrame]) -> pd.DataFrame:
    events = pd.concat(frames, ignore_index=True)
    for name in events.columns.intersection(headers.TEXT_ROLES):
        events[name] = events[name].fillna("")
    keys = [events[name] for name in ("depth", "latitude", "longitude") if name in events]
    order = np.lexsort([*keys, -events["magnitude"], microseconds_of(events["time"])])
    return events.take(order).reset_index(drop=True)
