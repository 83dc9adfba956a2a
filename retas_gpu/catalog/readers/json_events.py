"""GeoJSON with a point for each event, as from the USGS, or a JSON list of events."""

import io
import json
import re
from typing import Any

import numpy as np

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import headers
from retas_gpu.catalog.readers.table import Table
from retas_gpu.errors import InputError

_COORDINATES = ("longitude", "latitude", "depth")
_FARTHEST_MILLISECONDS = 1e14


def recognises(head: str) -> bool:
    return bool(re.match(r"\s*(\[\s*)?\{", head))


def read_table(source: str, text: io.TextIOBase) -> Table:
    content = text.read(limits.MAX_WHOLE_FILE_BYTES + 1)
    if len(content) > limits.MAX_WHOLE_FILE_BYTES:
        raise InputError(
            f"{source} is JSON over the limit of {limits.MAX_WHOLE_FILE_BYTES // 2**20} MiB: "
            "download it as CSV."
        )
    try:
        document = json.loads(content.lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON ({error}): download it again.") from None
    if isinstance(document, dict):
        document = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(document, list) or not all(isinstance(item, dict) for item in document):
        raise InputError(
            f"{source} is JSON without a list of events: give GeoJSON with a point for each event, "
            "or CSV."
        )
    if not document:
        raise InputError(f"{source} holds no events: check the download.")
    names = list({name: None for item in document for name in _properties(item)})
    if len(names) > limits.MAX_COLUMNS:
        raise InputError(f"{source} has over the limit of {limits.MAX_COLUMNS:,} columns.")
    # Some services put heights in the geometry, and depths among the properties.
    named = headers.candidates(names)
    geometric = any("geometry" in item for item in document)
    header = [*names, *(role for role in _COORDINATES if geometric and role not in named)]
    records = (_record(source, number, item) for number, item in enumerate(document, start=1))
    rows = ([_text(record.get(name)) for name in header] for record in records)
    return Table(source, header, enumerate(rows, start=1), "event")


def _properties(item: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(properties := item.get("properties"), dict):
        return item
    return ({"id": item["id"]} if "id" in item else {}) | properties


def _record(source: str, number: int, item: dict[str, Any]) -> dict[str, Any]:
    record, geometry = _properties(item), item.get("geometry")
    if geometry is None:
        return record
    point = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if not isinstance(point, list) or any(isinstance(value, list) for value in point):
        raise InputError(
            f"{source}, event {number} is not a point: if this is a region, give it with --polygon."
        )
    # The USGS counts milliseconds from 1970, also long before then.
    if (
        type(time := record.get("time")) is int
        and "magType" in record
        and abs(time) < _FARTHEST_MILLISECONDS
    ):
        record = record | {"time": f"{np.datetime64(time, 'ms')}Z"}
    return dict(zip(_COORDINATES, point, strict=False)) | record


def _text(value: Any) -> str:
    return "" if value is None else str(value)
