"""The cells of a map, between straight edges."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import Projection
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError, require_number
from retas_gpu.tasks.simulation.continuations import Batch

MOST_CELLS = 4_000_000
_CELLS_ACROSS = 50


@dataclass(frozen=True)
class Grid:
    """In degrees, or without a projection in plane units. It covers any region, and its cells are
    numbered northwards and then eastwards."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    region: Region | None
    projection: Projection | None

    @classmethod
    def square(cls, catalog: Catalog, cell: float | None, batches: Iterable[Batch] = ()) -> "Grid":
        """With edges at multiples of the cell size, as in CSEP's regions. Without a region, it
        covers the catalog and the batches."""
        if catalog.region:
            bounds = np.reshape(catalog.region.bounds, (2, 2))
        else:
            places = [catalog.places, *((batch.x, batch.y) for batch in batches if len(batch.x))]
            bounds = np.array(
                [[min(p[k].min() for p in places), max(p[k].max() for p in places)] for k in (0, 1)]
            )
        default = float(f"{np.ptp(bounds, axis=1).max() / _CELLS_ACROSS:.1g}") or 1.0
        cell = default if cell is None else require_number("cell", cell, 0)
        low = np.floor(bounds[:, 0] / cell + 1e-9)
        counts = np.maximum(np.ceil(bounds[:, 1] / cell - 1e-9) - low, 1)
        if counts.prod() > MOST_CELLS:
            raise InputError(f"cell = {cell:g} gives over {MOST_CELLS:,} cells: use larger ones.")
        x, y = (((a + np.arange(n + 1)) * cell).tolist() for a, n in zip(low, counts, strict=True))
        return cls(tuple(x), tuple(y), catalog.region, catalog.projection)

    @cached_property
    def edges(self) -> tuple[Host, Host]:
        return np.array(self.x), np.array(self.y)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x) - 1, len(self.y) - 1

    def cells_of(self, x: Host, y: Host) -> Host:
        """From map coordinates."""
        places = self.projection.to_globe(x, y) if self.projection else (x, y)
        column, row = (
            np.searchsorted(edges[1:-1], values + 1e-9 * (edges[1] - edges[0]))
            for values, edges in zip(places, self.edges, strict=True)
        )
        return np.asarray(column * self.shape[1] + row)

    def counts(self, x: Host, y: Host) -> Host:
        return np.bincount(self.cells_of(x, y), minlength=math.prod(self.shape))

    def frame(self, rates: Host) -> pd.DataFrame:
        """Of square cells."""
        centres = np.meshgrid(*(((a[:-1] + a[1:]) / 2).round(9) for a in self.edges), indexing="ij")
        names = ["longitude", "latitude"] if self.projection else ["x", "y"]
        frame = pd.DataFrame(
            {name: a.ravel() for name, a in zip(names, centres, strict=True)} | {"rate": rates}
        )
        frame.attrs["cell"] = float(f"{(self.x[-1] - self.x[0]) / self.shape[0]:.10g}")
        return frame

    def area_shares(self) -> Host:
        """Each cell's share of the region's area."""
        shares = np.outer(*map(np.diff, self.plane_edges)).ravel() * self.inside
        return np.asarray(shares / shares.sum())

    @cached_property
    def cut_edges(self) -> tuple[Host, Host]:
        """Cut to the region's box."""
        (x, y), box = self.edges, self.region and self.region.bounds
        return (np.clip(x, *box[:2]), np.clip(y, *box[2:])) if box else (x, y)

    @property
    def plane_edges(self) -> tuple[Host, Host]:
        """Those on the cylindrical map."""
        return self.projection.flatten(*self.cut_edges) if self.projection else self.cut_edges

    @cached_property
    def inside(self) -> Host | float:
        """The share of each cell, cut to the region's box, that lies in its polygon."""
        if self.region is None or self.region.is_box:
            return 1.0
        import shapely

        x, y = self.cut_edges
        boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        outline = shapely.Polygon(self.region.vertices)
        shapely.prepare(outline)
        shares = shapely.contains(outline, boxes).astype(float)
        cut = shapely.intersects(outline, boxes) & (shares == 0)
        shares[cut] = shapely.area(shapely.intersection(outline, boxes[cut])) / shapely.area(
            boxes[cut]
        )
        return np.asarray(shares)
