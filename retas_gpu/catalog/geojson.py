"""A region's outline from GeoJSON or a text file of vertices."""

import json
import re
from os import PathLike
from pathlib import Path
from typing import Any

from retas_gpu.catalog.limits import MAX_REGION_FILE_BYTES
from retas_gpu.catalog.readers.source import require_file
from retas_gpu.errors import InputError


def read_outline(path: str | PathLike[str]) -> Any:
    """A GeoJSON object, or the (longitude, latitude) pairs of a two-column file."""
    file = require_file(path)
    if file.stat().st_size > MAX_REGION_FILE_BYTES:
        raise InputError(f"{file} is over the limit of 16 MiB for a region: simplify the polygon.")
    content = file.read_bytes()
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        return _vertex_list(file, content.decode("utf-8-sig", errors="replace"))


def _vertex_list(file: Path, text: str) -> list[tuple[float, float]]:
    vertices: list[tuple[float, float]] = []
    latitude_first = False
    for number, line in enumerate(text.splitlines(), start=1):
        fields = re.split(r"[\s,;]+", line.strip().lower())
        if not vertices and len(fields) == 2 and all(field[:1].isalpha() for field in fields):
            latitude_first = fields[0].startswith("lat")
        elif fields[0] and not fields[0].startswith("#"):
            try:
                first, second = map(float, fields)
            except ValueError:
                raise InputError(
                    f"{file} is not valid GeoJSON, and line {number} is not a longitude and a "
                    "latitude: give a GeoJSON polygon, or one vertex per line."
                ) from None
            vertices.append((second, first) if latitude_first else (first, second))
    return vertices


def outer_ring(document: dict[str, Any]) -> list[Any]:
    """The outline of the one polygon that a GeoJSON object describes."""
    import shapely

    try:
        pieces = [
            shapely.Polygon(
                [point[:2] for point in rings[0]],
                [[point[:2] for point in hole] for hole in rings[1:]],
            )
            for rings in _polygons(document)
        ]
    except (KeyError, TypeError, ValueError, IndexError):
        pieces = []
    if not pieces:
        raise InputError("The GeoJSON holds no readable Polygon: give one polygon.")
    outline = pieces[0] if len(pieces) == 1 else _joined_across_180(pieces)
    if outline is None or outline.geom_type != "Polygon" or outline.interiors:
        raise InputError("The GeoJSON has holes or separate pieces: give one solid polygon.")
    return list(outline.exterior.coords)


def _polygons(node: dict[str, Any]) -> list[Any]:
    match node["type"]:
        case "FeatureCollection":
            return [rings for feature in node["features"] for rings in _polygons(feature)]
        case "Feature":
            return _polygons(node["geometry"])
        case "Polygon":
            return [node["coordinates"]]
        case "MultiPolygon":
            return list(node["coordinates"])
    return []


def _joined_across_180(pieces: list[Any]) -> Any:
    """GeoJSON writers cut a polygon in two at 180°."""
    import shapely
    from shapely.affinity import translate

    if not all(piece.is_valid for piece in pieces):
        return None
    return shapely.union_all(
        [translate(piece, 360) if piece.bounds[0] == -180 else piece for piece in pieces]
    )
