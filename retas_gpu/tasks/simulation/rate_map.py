"""Expected events on a grid. Its edges are multiples of the cell size, as in CSEP's regions."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import Azimuthal
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.tasks.simulation.continuations import Batch

_MOST_CELLS = 4_000_000
_CELLS_ACROSS = 50
_KERNELS_AT_ONCE = 4096


class Grid:
    """Square cells in degrees or plane units, numbered northwards and then eastwards."""

    def __init__(self, catalog: Catalog, cell: float | None, batches: Iterable[Batch] = ()) -> None:
        """Without a region, the grid covers the catalog and the batches."""
        self._catalog = catalog
        if catalog.region:
            bounds = np.reshape(catalog.region.bounds, (2, 2))
        else:
            places = [catalog.places, *((batch.x, batch.y) for batch in batches if len(batch.x))]
            bounds = np.array(
                [[min(p[k].min() for p in places), max(p[k].max() for p in places)] for k in (0, 1)]
            )
        default = float(f"{np.ptp(bounds, axis=1).max() / _CELLS_ACROSS:.1g}") or 1.0
        self.cell = default if cell is None else require_number("cell", cell, 0)
        self._low = np.floor(bounds[:, 0] / self.cell + 1e-9)
        counts = np.maximum(np.ceil(bounds[:, 1] / self.cell - 1e-9) - self._low, 1)
        if counts.prod() > _MOST_CELLS:
            raise InputError(
                f"cell = {self.cell:g} gives over {_MOST_CELLS:,} cells: use larger ones."
            )
        self.shape = int(counts[0]), int(counts[1])
        x, y = (
            (low + np.arange(n + 1)) * self.cell
            for low, n in zip(self._low, self.shape, strict=True)
        )
        self.edges = x, y
        self._bounds = bounds

    def cells_of(self, x: Host, y: Host) -> Host:
        """From map coordinates."""
        places = self._catalog.projection.to_globe(x, y) if self._catalog.projection else (x, y)
        column, row = (
            np.clip(values / self.cell - low + 1e-9, 0, count - 1).astype(int)
            for values, low, count in zip(places, self._low, self.shape, strict=True)
        )
        return np.asarray(column * self.shape[1] + row)

    def rates(self, batches: Iterable[Batch], model: Model, days: float) -> Host:
        """Aftershocks count where they fell. Main-shocks are spread by the background's own
        integral over each cell, so that no cell of the region is left at 0."""
        counts, main_shocks, n = np.zeros(math.prod(self.shape)), 0.0, 0
        for batch in batches:
            triggered = ~batch.main
            counts += np.bincount(
                self.cells_of(batch.x[triggered], batch.y[triggered]), minlength=len(counts)
            )
            main_shocks, n = main_shocks + int(batch.main.sum()), batch.catalogs.stop
        main_shocks = main_shocks or min(0.5, n * days / model.renewal.mean)
        return np.asarray((counts + main_shocks * self._background_shares(model)) / n)

    def frame(self, rates: Host) -> pd.DataFrame:
        centres = np.meshgrid(
            *((edges[:-1] + self.cell / 2).round(9) for edges in self.edges), indexing="ij"
        )
        names = ["longitude", "latitude"] if self._catalog.projection else ["x", "y"]
        frame = pd.DataFrame(
            {name: a.ravel() for name, a in zip(names, centres, strict=True)} | {"rate": rates}
        )
        frame.attrs["cell"] = self.cell
        return frame

    def area_shares(self) -> Host:
        """Each cell's share of the region's area."""
        shares = np.outer(*map(np.diff, self._plane_edges())).ravel() * self._inside()
        return np.asarray(shares / shares.sum())

    def _plane_edges(self) -> tuple[Host, Host]:
        x, y = self.edges
        if self._catalog.region:
            x, y = (np.clip(a, *limits) for a, limits in zip((x, y), self._bounds, strict=True))
        projection = self._catalog.projection
        return projection.flatten(x, y) if projection else (x, y)

    def _inside(self) -> Host | float:
        """The share of each cell, cut to the region's box, that lies in its polygon."""
        region = self._catalog.region
        if region is None or region.is_box:
            return 1.0
        import shapely

        x, y = (np.clip(a, *limits) for a, limits in zip(self.edges, self._bounds, strict=True))
        boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        outline = shapely.Polygon(region.vertices)
        shapely.prepare(outline)
        shares = shapely.contains(outline, boxes).astype(float)
        cut = shapely.intersects(outline, boxes) & (shares == 0)
        shares[cut] = shapely.area(shapely.intersection(outline, boxes[cut])) / shapely.area(
            boxes[cut]
        )
        return np.asarray(shares)

    def _background_shares(self, model: Model) -> Host:
        kernels = model.background
        if not isinstance(kernels, KernelDensity):
            return self.area_shares()
        mass, edges = np.zeros(self.shape), self._plane_edges()
        places = kernels.x, kernels.y
        if isinstance(on := self._catalog.projection, Azimuthal):
            places = on.flatten(*on.to_globe(*places))
        for start in range(0, len(kernels.x), _KERNELS_AT_ONCE):
            own = slice(start, start + _KERNELS_AT_ONCE)
            across, along = (
                _between((cuts - centres[own, None]) / (width * kernels.stretch[own, None]))
                for cuts, centres, width in zip(edges, places, kernels.bandwidth, strict=True)
            )
            mass += (across * kernels.weights[own, None]).T @ along
        shares = mass.ravel() * self._inside()
        return np.asarray(shares / shares.sum())


def _between(z: Host) -> Host:
    """The normal mass between neighbours along a row. It keeps its digits in both tails, and
    stays clear of underflow."""
    tail = special.ndtr(-np.abs(z))
    straddles = (z[:, :-1] < 0) & (z[:, 1:] > 0)
    return np.where(straddles, 1 - tail[:, :-1] - tail[:, 1:], np.abs(np.diff(tail))) + 1e-140
