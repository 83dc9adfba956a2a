"""From the ways to name cells and magnitudes to `Bins`, and on to a region of pyCSEP's."""

import copy
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.readers.source import require_file
from retas_gpu.errors import InputError
from retas_gpu.interface.csep import pycsep
from retas_gpu.tasks.maps.bins import DECIMALS, Bins
from retas_gpu.tasks.maps.grid import Grid

NAMES = (
    "california_relm",
    "california_relm_collection",
    "california_quadtree",
    "italy_csep",
    "italy_csep_collection",
    "nz_csep",
    "nz_csep_collection",
)
_CELL, _BIN, _LAST_BIN = 0.1, 0.1, 8.95


def bins_of(catalog: Catalog, region: Any, magnitudes: Any) -> Bins:
    if catalog.projection is None:
        raise InputError(
            "CSEP's cells are in degrees, and this catalog has none: build it with "
            "Catalog.from_frame, or use rate_map."
        )
    if isinstance(region, str) and region in NAMES:
        region = getattr(pycsep("core.regions"), f"{region}_region")()
    if hasattr(region, "polygons"):
        edges = getattr(region, "magnitudes", None) if magnitudes is None else magnitudes
        cells = np.asarray(region.bounds, dtype=float).round(DECIMALS)
        return Bins(cells, _magnitudes(catalog, edges), region)
    cells = _covering(catalog) if region is None else _from_corners(region)
    return Bins(cells.round(DECIMALS), _magnitudes(catalog, magnitudes), None, region is not None)


def csep_region(bins: Bins) -> Any:
    """With the magnitudes, which pyCSEP keeps in the region."""

    def build() -> Any:
        regions, side = pycsep("core.regions"), round(bins.cells[0, 2] - bins.cells[0, 0], DECIMALS)
        own = copy.copy(bins.region) or regions.CartesianGrid2D.from_origins(
            bins.cells[:, :2], side
        )
        return regions.create_space_magnitude_region(own, bins.magnitudes)

    return bins.kept.get("region", None, build)


def _covering(catalog: Catalog) -> Host:
    grid = Grid.square(catalog, _CELL)
    corners = np.stack(np.meshgrid(*(a[:-1] for a in grid.edges), indexing="ij"), axis=-1)
    corners = corners.reshape(-1, 2)[grid.area_shares() > 1e-12]
    corners[:, 0] = (corners[:, 0].round(DECIMALS) + 180) % 360 - 180
    return np.hstack([corners, corners + _CELL])


def _from_corners(given: Any) -> Host:
    """Square cells, as large as the least step between their corners."""
    named = isinstance(given, str | os.PathLike)
    try:
        corners = np.array(_read(given) if named else given, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError, OSError):
        corners = np.empty(0)
    if (
        corners.shape[1:] != (2,)
        or not np.isfinite(corners).all()
        or abs(corners[:, 1]).max(initial=0) > 90
    ):
        raise InputError(
            f"{given if named else 'region'} lists no cells: give a row for each, with the "
            "longitude and the latitude of its south-west corner."
        )
    steps = np.concatenate([np.diff(np.unique(a.round(DECIMALS))) for a in corners.T])
    if not len(steps):
        raise InputError("One corner does not say how large a cell is: list two cells or more.")
    return np.hstack([corners, corners + steps.min()])


def _read(path: Any) -> pd.DataFrame:
    if isinstance(path, str) and re.fullmatch(r"\w+", path) and not os.path.exists(path):
        raise InputError(f"{path} is no file, nor one of pyCSEP's regions: {', '.join(NAMES)}.")
    table = pd.read_csv(
        require_file(path), sep=r"\s*[,;\s]\s*", header=None, engine="python", comment="#"
    )
    has_header = pd.to_numeric(table.iloc[0], errors="coerce").isna().all()
    return table.iloc[int(has_header) :]


def _magnitudes(catalog: Catalog, given: Any) -> Host:
    least = catalog.mc - (catalog.delta_m or 0.0) / 2
    if given is None:
        return bins_from(least, catalog)
    try:
        edges = np.array(given, dtype=float, ndmin=1).round(DECIMALS)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or not (
        len(edges) and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
    ):
        raise InputError("magnitudes must be the lower edges of the bins, in rising order.")
    if edges[0] < least - 1e-6:
        raise InputError(
            f"The first bin starts at M {edges[0]:g}, and the model knows no event below "
            f"{least:g}: raise the bins, or fit with a lower mc."
        )
    return edges


def bins_from(least: float, catalog: Catalog) -> Host:
    step = max(_BIN, catalog.delta_m or 0.0)
    return np.arange(least, max(_LAST_BIN, least) + 1e-6, step).round(DECIMALS)
