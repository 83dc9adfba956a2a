"""Frames, and the catalog objects of ObsPy and pyCSEP. Neither package is imported."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.catalog.readers.quakeml import HEADER
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import warn


def _package_of(value: Any) -> str | None:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    found = kinds & {("obspy", "Catalog"), ("csep", "AbstractBaseCatalog")}
    return found.pop()[0] if found else None


def is_catalog(value: Any) -> bool:
    return _package_of(value) is not None


def text_of(column: pd.Series) -> list[str]:
    """As a file would hold it. A float32 keeps its few digits."""
    values = column.to_numpy() if pd.api.types.is_float_dtype(column) else column
    return ["" if pd.isna(value) else str(value) for value in values]


def with_time_column(frame: pd.DataFrame) -> pd.DataFrame:
    dated = "time" not in frame and isinstance(frame.index, pd.DatetimeIndex)
    return frame.assign(time=frame.index) if dated else frame


def table_of(catalog: Any) -> Table:
    if isinstance(catalog, pd.DataFrame):
        frame = with_time_column(catalog)
        text = (text_of(frame.iloc[:, k]) for k in range(frame.shape[1]))
        return Table("The frame", list(map(str, frame)), enumerate(zip(*text, strict=True)), "row")
    if _package_of(catalog) == "obspy":
        return obspy_table("The ObsPy catalog", catalog)
    times = np.asarray(catalog.get_epoch_times(), np.int64).astype("datetime64[ms]")
    columns = [
        times,
        catalog.get_longitudes(),
        catalog.get_latitudes(),
        catalog.get_depths(),
        catalog.get_magnitudes(),
        catalog.get_event_ids(),
    ]
    rows = zip(*(np.asarray(column).astype(str).tolist() for column in columns), strict=True)
    header = "time (UTC)", "lon", "lat", "depth", "mag", "id"
    return Table("The pyCSEP catalog", header, enumerate(rows, start=1), "event", own_header=False)


def obspy_table(source: str, catalog: Any) -> Table:
    return Table(source, HEADER, _obspy_rows(source, catalog), "event", own_header=False)


def _obspy_rows(source: str, catalog: Any) -> Iterator[Row]:
    undecided = 0
    for number, event in enumerate(catalog, start=1):
        origin = _preferred(event.origins, event.preferred_origin_id)
        magnitude = _preferred(event.magnitudes, event.preferred_magnitude_id)
        of_origin = [m for m in event.magnitudes if origin and m.origin_id == origin.resource_id]
        choices = [magnitude] if magnitude else of_origin or event.magnitudes
        undecided += len(choices) > 1 or (origin is None and len(event.origins) > 1)
        origin, magnitude = origin or next(iter(event.origins), None), next(iter(choices), None)
        if origin and origin.origin_type == "centroid":
            # A centroid's time can be later than the first aftershocks.
            origin = next((o for o in event.origins if o.origin_type == "hypocenter"), origin)
        values = [
            *(getattr(origin, name, None) for name in ("time", "longitude", "latitude", "depth")),
            *(getattr(magnitude, name, None) for name in ("mag", "magnitude_type")),
            event.event_type,
            event.resource_id,
            getattr(getattr(origin, "creation_info", None), "agency_id", None),
            event.event_descriptions[0].text if event.event_descriptions else None,
        ]
        yield number, ["" if value is None else str(value) for value in values]
    if undecided:
        warn(
            f"{source}: {undecided:,} event(s) have several origins or magnitudes and prefer none; "
            "the first was used."
        )


def _preferred(options: list[Any], wanted: Any) -> Any:
    return next((option for option in options if wanted and option.resource_id == wanted), None)
