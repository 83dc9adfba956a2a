"""CSEP's bins: any cells between meridians and parallels, times bins of magnitude."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import Projection
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError, warn
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.tasks.maps.grid import MOST_CELLS, Grid
from retas_gpu.tasks.maps.rates import rates_on, require_places
from retas_gpu.tasks.simulation.forecast_result import Forecast
from retas_gpu.tasks.simulation.parameters import SHARED_DRAWS
from retas_gpu.workspace import Workspace

DECIMALS = 8
"""Edges that agree to so many are one."""
_MOST_PARTS, _COVERED = 64, 0.99


class _Raster(NamedTuple):
    """A grid with all the cells' edges, and which cell each piece belongs to, or -1."""

    grid: Grid
    labels: Host
    uncovered: int


@dataclass(frozen=True, eq=False)
class Bins:
    """`cells` has a row of west, south, east and north for each. `magnitudes` are lower edges.
    `region` is the pyCSEP region that they came from, if any. Cells that were `chosen` should lie
    in a model's region."""

    cells: Host
    magnitudes: Host
    region: Any = None
    chosen: bool = True
    kept: Workspace = field(default_factory=Workspace, repr=False)

    def rates(self, forecast: Forecast) -> Host:
        return np.outer(self.in_cells(forecast), self.shares(forecast))

    def in_cells(self, forecast: Forecast) -> Host:
        """The expected events of any magnitude."""
        require_places(forecast)
        grid, labels, uncovered = self._raster(forecast.catalog)
        if uncovered and self.chosen:
            warn(
                f"{uncovered:,} of {len(self.cells):,} cells reach outside the model's region, "
                "where it forecasts nothing: fit a region that holds them."
            )
        return np.bincount(labels + 1, rates_on(grid, forecast), len(self.cells) + 1)[1:]

    def shares(self, forecast: Forecast) -> Host:
        """Of each bin among all simulated magnitudes, on average over any draws."""
        law, draws = forecast.model.require_magnitudes(), forecast.parameters
        excess = self.magnitudes - law.mc
        if law.delta_m:
            excess = law.delta_m * np.ceil(excess / law.delta_m - 1e-6)
        excess = np.append(np.clip(excess, 0.0, law._span), law._span)
        if not (isinstance(law, GutenbergRichter) and law.FUSED):
            rows = [{}] if draws is None else draws[:SHARED_DRAWS].to_dict("records")
            return np.asarray(
                -np.diff([law.updated(r)._survival(excess) for r in rows]).mean(axis=0)
            )
        small = np.array([law.b]) if draws is None else draws["b"].to_numpy()
        large = small if not law.b_large else law.b_large if draws is None else draws["b_large"]
        below, above = np.minimum(excess, law.knee), np.maximum(excess - law.knee, 0.0)
        beyond = 10 ** -(np.outer(small, below) + np.outer(large, above))
        return np.asarray((-np.diff(beyond) / (1 - beyond[:, -1:])).mean(axis=0))

    def cells_of(self, catalog: Catalog, x: Host, y: Host) -> Host:
        """For places in the catalog's region, on its map; -1 is outside all cells."""
        grid, labels, _ = self._raster(catalog)
        return np.asarray(labels[grid.cells_of(x, y)])

    def _raster(self, catalog: Catalog) -> _Raster:
        return _raster_of(self.cells.tobytes(), catalog.region, catalog.projection)


@lru_cache(maxsize=1)
def _raster_of(listed: bytes, region: Region, projection: Projection) -> _Raster:
    cells = np.frombuffer(listed).reshape(-1, 4)
    middles, box = (cells[:, 0] + cells[:, 2]) / 2, np.reshape(region.bounds, (2, 2))
    turned = cells + np.outer(projection.unwrap(middles) - middles, [1, 0, 1, 0])
    spans = [np.clip(turned[:, k::2], *box[k]).round(DECIMALS) for k in (0, 1)]
    near = np.flatnonzero((np.diff(spans[0]) > 0) & (np.diff(spans[1]) > 0))
    if not len(near):
        raise InputError(
            f"No cell lies in the model's region ({region}): give longitudes first, and "
            "then latitudes."
        )
    x, y = (_edges(span[near], ends.round(DECIMALS)) for span, ends in zip(spans, box, strict=True))
    if (len(x) - 1) * (len(y) - 1) > MOST_CELLS:
        raise InputError(
            f"The cells' edges cut the model's region into over {MOST_CELLS:,} pieces: use larger "
            "cells, in rows and columns."
        )
    grid = Grid(tuple(x.tolist()), tuple(y.tolist()), region, projection)
    labels = np.full(grid.shape, -1)
    ranges = np.hstack([np.searchsorted(x, spans[0][near]), np.searchsorted(y, spans[1][near])])
    for cell, (west, east, south, north) in zip(near.tolist(), ranges.tolist(), strict=True):
        if (other := labels[west:east, south:north].max()) >= 0:
            raise InputError(f"Cells {other + 1:,} and {cell + 1:,} overlap: list each place once.")
        labels[west:east, south:north] = cell
    areas = np.outer(np.diff(x), np.diff(y)).ravel() * grid.inside
    covered = np.bincount(labels.ravel() + 1, areas, len(cells) + 1)[1:]
    short = covered < _COVERED * (cells[:, 2:] - cells[:, :2]).prod(axis=1)
    return _Raster(grid, labels.ravel(), int(short.sum()))


def _edges(spans: Host, ends: Host) -> Host:
    """Those of the cells, with more of about their size out to the region's ends."""
    edges, size = np.unique(np.append(spans, ends)), np.diff(spans).max()
    parts = [
        np.linspace(low, high, min(math.ceil((high - low) / size - 1e-6), _MOST_PARTS), False)
        for low, high in pairwise(edges.tolist())
    ]
    return np.append(np.concatenate(parts), edges[-1])
