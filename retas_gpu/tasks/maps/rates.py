"""A forecast's expected events in each cell.

Kernels give the map S, with no simulated place in it. That takes the descendants of all events as
alike, and the region as unbounded. Where the continuations have so many events that their mean M
is the better estimate, it takes over:

    rate = S + w (M - S),    w = n S / (n S + 1000).
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.projection import Azimuthal
from retas_gpu.errors import InputError
from retas_gpu.likelihood.terms.ruptures import outlines_of
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.ruptures import RuptureAftershocks
from retas_gpu.tasks.maps import sources
from retas_gpu.tasks.maps.clouds import Cloud, Descent, integrated
from retas_gpu.tasks.maps.grid import Grid
from retas_gpu.tasks.simulation.continuations import Batch
from retas_gpu.workspace import Workspace

if TYPE_CHECKING:
    from retas_gpu.tasks.simulation.forecast_result import Forecast

_EVEN_ODDS_AT = 1000
_NODES = (1 - np.cos(np.pi * np.array([1, 3, 5]) / 6)) / 2
_INTERPOLATION_ERROR = 0.005
_RASTER, _POINTS_PER_CELL = 400, 4


class Carried(Workspace):
    """What rolling forecasts hand on. They map their old events three times in `span` days."""

    def __init__(self, span: float) -> None:
        super().__init__()
        self.span = span


def require_places(forecast: "Forecast") -> None:
    if not forecast.model.has_places:
        raise InputError("A time-only model forecasts no places: fit one with a spatial kernel.")


def rates_on(grid: Grid, forecast: "Forecast", batches: Iterable[Batch] | None = None) -> Host:
    """They add up to the mean count of the batches, which are by default the forecast's."""
    counts, founders, n = np.zeros(math.prod(grid.shape)), np.zeros(2), forecast.n
    for batch in forecast.batches() if batches is None else batches:
        counts += grid.counts(batch.x, batch.y)
        founders += batch.main.sum(), batch.inherited.sum()
    kernels = _Kernels(forecast, grid)
    maps = np.array([kernels.of_main_shocks(), kernels.of_past()])
    expected = np.array([forecast.days / forecast.model.renewal.mean, maps[1].sum()])
    # One more event, shared as the model expects, serves where the continuations have next to none.
    founders += expected / (expected.sum() + 1e-300)
    total = counts.sum() or min(0.5, n * expected.sum())
    smooth = total * (founders / founders.sum() / (maps.sum(axis=1) + 1e-300)) @ maps
    blend = smooth + smooth / (smooth + _EVEN_ODDS_AT) * (counts - smooth)
    return np.asarray(blend * (total / (blend.sum() + 1e-300) / n))


class _Kernels:
    """Maps of some founders together with their descendants, scaled to the founders' number."""

    def __init__(self, forecast: "Forecast", grid: Grid) -> None:
        self._forecast, self._model, self._catalog = forecast, forecast.model, forecast.catalog
        self._carried, self._parent = forecast.carried, self._model._columns.of(self._catalog)
        self._kept = self._carried or Workspace()
        self._grid = self._kept.get("grid", grid, lambda: grid)  # it has what was found before
        self._key = grid, forecast.model, forecast.days

    def of_main_shocks(self) -> Host:
        def compute() -> Host:
            even, kernels = self._grid.area_shares(), self._model.background
            if not isinstance(kernels, KernelDensity):
                return even
            mass = self._mapped([sources.of_background(kernels)])
            # Gaussians end in zeros, which no score could bear.
            return np.asarray(mass / (mass.sum() + 1e-300) + 1e-16 * even)

        return self._kept.get("main-shocks", self._key, compute)

    def of_past(self) -> Host:
        catalog, clouds, of_old = self._catalog, list[Cloud](), list[Host]()
        for number, term in enumerate(self._model.terms):
            if isinstance(term, RuptureAftershocks):
                clouds += self._ruptures(term)
                continue
            old, maps = self._of_old_events(number, term)
            clouds.append(self._around(term, np.arange(old, len(catalog.t)), catalog.end))
            of_old += maps
        return np.asarray(sum(of_old, self._mapped(clouds)))

    def _children(self, term: Aftershocks, events: Host, start: float) -> Host:
        ages = start - self._catalog.t[events]
        days = np.full(len(ages), self._forecast.days)
        return term.mean_children(ages, days, self._parent[events])

    def _around(self, term: Aftershocks, events: Host, start: float) -> Cloud:
        x, y, t = (a[events] for a in (*self._catalog.places, self._catalog.t))
        means, days = self._children(term, events, start), self._forecast.days
        return sources.around(term, x, y, self._parent[events], means, start - t, days)

    def _ruptures(self, term: RuptureAftershocks) -> list[Cloud]:
        catalog, sequences = self._catalog, self._forecast.sequences
        if not term.law.includes(catalog.m).any():
            return []
        events, _, points = outlines_of(term, catalog, self._carried)
        own = 1.0 if sequences is None else sequences["productivity"].to_numpy()
        return sources.along(term, catalog, points, own * self._children(term, events, catalog.end))

    def _of_old_events(self, number: int, term: Aftershocks) -> tuple[int, list[Host]]:
        """How many events fade so slowly that their map can be interpolated, and any such map."""
        if self._carried is None:
            return 0, []
        span, now = self._carried.span, self._catalog.end
        first, passed = span * (now // span), now / span % 1
        old = np.arange(np.searchsorted(self._catalog.t, first - 2 * span))
        key, starts = (*self._key, first), first + span * _NODES

        def means() -> Host:
            return np.array([self._children(term, old, start) for start in starts])

        def maps() -> Host:
            return np.array([self._mapped([self._around(term, old, start)]) for start in starts])

        weights = np.linalg.solve(np.vander(_NODES).T, np.vander([passed], len(_NODES))[0])
        exact = self._children(term, old, now)
        errors = np.abs(weights @ self._kept.get(("means", number), key, means) - exact)
        if not errors.sum() < _INTERPOLATION_ERROR * exact.sum():
            return 0, []
        return len(old), [np.maximum(weights @ self._kept.get(("old", number), key, maps), 0.0)]

    @cached_property
    def _descent(self) -> Descent:
        compute = partial(sources.descent_of, self._model, self._forecast.days)
        return self._kept.get("descent", self._key, compute)

    def _mapped(self, clouds: list[Cloud]) -> Host:
        grid = self._grid
        if isinstance(grid.projection, Azimuthal):
            return np.asarray(self._resampled(clouds, grid.projection) * grid.area_shares())
        return np.asarray(integrated(clouds, self._descent, grid.plane_edges).ravel() * grid.inside)

    def _resampled(self, clouds: list[Cloud], on: Azimuthal) -> Host:
        """Meridians are not straight on this map, so cells take their density from a fine grid."""
        region = self._catalog.plane_region
        assert region is not None
        plane = replace(self._catalog, projection=None, region=region)
        fine = Grid.square(plane, np.ptp(region.ring, axis=0).max() / _RASTER)
        mass = integrated(clouds, self._descent, fine.edges).ravel()
        steps = (np.arange(_POINTS_PER_CELL) + 0.5) / _POINTS_PER_CELL
        x, y = ((a[:-1, None] + np.outer(np.diff(a), steps)).ravel() for a in self._grid.cut_edges)
        found = mass[fine.cells_of(*on.to_plane(*np.meshgrid(x, y, indexing="ij")))]
        columns, rows = self._grid.shape
        means = found.reshape(columns, len(steps), rows, len(steps)).mean(axis=(1, 3))
        return np.asarray(means.ravel() * (region.area / (fine.x[1] - fine.x[0]) ** 2))
