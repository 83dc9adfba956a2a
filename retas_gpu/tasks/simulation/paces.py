"""How fast each simulated catalog's renewal clock runs, under factors on the background rate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from retas_gpu.arrays import Host
from retas_gpu.backends.portable import philox
from retas_gpu.model.background_rate import RateFactors
from retas_gpu.model.model import Model
from retas_gpu.model.varying_rate import VaryingRate
from retas_gpu.tasks.simulation.parameters import Parameters

if TYPE_CHECKING:
    from retas_gpu.tasks.simulation.offspring import Setting

_CELLS_AHEAD, _RESPONSES = 64, 32
_DRAWS_PURPOSE = 2
_FLAT = 0.02
LARGEST_RISE = 1000.0
"""A walk is kept below this many times its start: past that it is no longer the same source."""


class Paces:
    """Of `days` from day `start`. As far as the rate is known, all catalogs follow it. From there
    each has a draw of its latest value, its roughness and its response, and walks on."""

    def __init__(self, rate: VaryingRate, start: float, days: float, seed: int) -> None:
        self._rate, self._seed, end = rate, seed, start + days
        known_until = min(max(rate.end, start), end)
        edges = rate.steps(known_until)[0]
        known = np.unique(np.clip(np.append(edges, start), start, known_until))
        self._known = np.diff(known) * rate.at((known[1:] + known[:-1]) / 2)
        ahead = (
            np.linspace(known_until, end, _CELLS_AHEAD + 1)
            if end > known_until + 1e-9
            else known[:1]
        )
        self._widths, self._edges = np.diff(ahead), np.append(known, ahead[1:]) - start
        self._means, self._responses = self._drawn_responses(ahead)

    def clocks(self, catalogs: range) -> "Clocks":
        if not len(self._widths):
            return Clocks(catalogs.start, self._edges, self._known[None, :])
        rate, ids = self._rate, np.arange(catalogs.start, catalogs.stop)
        draws = np.arange(len(self._widths) + 2, dtype=np.uint64)
        streams = ids.astype(np.uint64)[:, None] + np.zeros_like(draws)
        uniforms = philox.uniforms(np, self._seed, streams, draws, philox.RATE)
        (normal, own), turn = map(ndtri, uniforms), ids % len(self._means)
        outlook = np.searchsorted(np.cumsum(rate.table[2])[:-1], uniforms[0][:, :1])
        roughness, scatter, _, shift, more = rate.table[:, outlook]
        # `latest` is of the middle of the last bin, and the walk is taken at each cell's middle.
        since = np.append((rate.width + self._widths[0]) / 2, self._widths[1:])
        walk = np.sqrt(np.maximum(self._variance + more, 0.0)) * normal[:, 1:2]
        walk = walk + np.cumsum(roughness * np.sqrt(since) * normal[:, 2:], axis=1)
        # Cells within a bin share its scatter, and a cell of several bins has their mean.
        bins = self._widths[0] / rate.width
        spread = np.sqrt(np.log1p(np.expm1(scatter**2) / max(bins, 1.0)))
        shared = (np.arange(len(self._widths)) * min(bins, 1.0)).astype(int)
        walk += spread * own[:, shared] + (scatter**2 - spread**2) / 2
        g = rate.latest + shift + self._means[turn, None] + np.minimum(walk, math.log(LARGEST_RISE))
        ahead = np.exp(g) * self._responses[turn] * self._widths
        known = np.broadcast_to(self._known, (len(ids), len(self._known)))
        return Clocks(catalogs.start, self._edges, np.hstack([known, ahead]))

    def _drawn_responses(self, edges: Host) -> tuple[Host, Host]:
        """Catalogs take turns over some draws of the lag and the floor. Returns how each moves g,
        and its d."""
        covariance, response = np.array(self._rate.covariance), self._rate.response
        self._variance = covariance[0, 0]
        if response is None or len(edges) < 2:
            return np.zeros(1), np.ones((1, len(edges) - 1))
        own = covariance[1:, 1:] + 1e-12 * np.eye(2)
        normal = np.random.default_rng([self._seed, _DRAWS_PURPOSE]).standard_normal(
            (_RESPONSES // 2, 2)
        )
        logs = np.vstack([normal, -normal]) @ np.linalg.cholesky(own).T
        slopes = np.linalg.solve(own, covariance[0, 1:])
        self._variance -= slopes @ covariance[0, 1:]
        drawn = (
            replace(response, lag=response.lag * a, floor=response.floor * b)
            for a, b in np.exp(logs)
        )
        return logs @ slopes, np.array([each.over(edges) for each in drawn])


class Clocks:
    """Of the catalogs from `first` on, or one for all. `passed` is the clock time in each cell."""

    def __init__(self, first: int, edges: Host, passed: Host) -> None:
        self._first, self.edges = first, edges
        self._at_edges = np.pad(np.cumsum(passed, axis=1), ((0, 0), (1, 0)))

    def ends(self, catalog: Host) -> Host:
        """The clock time at which each one's window ends."""
        return np.asarray(self._at_edges[self._rows(catalog), -1])

    def paces(self, catalog: Host) -> Host:
        """A row for each, of its clock time per day in each cell."""
        return np.asarray(np.diff(self._at_edges[self._rows(catalog)]) / np.diff(self.edges))

    def pace(self, catalog: int, t: float) -> float:
        row, cell = self._rows(np.array(catalog)), int(self.edges.searchsorted(t, "right")) - 1
        passed = self._at_edges[row, cell + 1] - self._at_edges[row, cell]
        return float(passed / (self.edges[cell + 1] - self.edges[cell]))

    def days(self, catalog: Host, clock: Host) -> Host:
        """When each catalog's clock shows this."""
        rows = self._rows(catalog)
        low, high = np.zeros(len(rows), int), np.full(len(rows), len(self.edges) - 1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            before = self._at_edges[rows, middle] <= clock
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        first, last = self._at_edges[rows, low], self._at_edges[rows, high]
        days = self.edges[low] + (clock - first) / (last - first) * (
            self.edges[high] - self.edges[low]
        )
        return np.minimum(days, np.nextafter(self.edges[-1], 0))

    def _rows(self, catalog: Host) -> Host:
        return (catalog - self._first) % len(self._at_edges)


class FactorPaces:
    """Of a model's own `BackgroundRate` parts, times any other paces. Main-shocks are spread evenly
    over cells in which those parts change by `_FLAT` at most."""

    def __init__(
        self, others: Paces | None, draws: Sequence[Model], day_zero: float, days: float
    ) -> None:
        self._others, self._steady = others, Clocks(0, np.array([0.0, days]), np.array([[days]]))
        self.edges = others.clocks(range(1)).edges if others else self._steady.edges
        self.factors = [RateFactors(model._rate_parts, day_zero) for model in draws]
        cells = (own.cells(self.edges, _FLAT) for own in self.factors)
        self.integrals = [(t, np.append(0.0, np.cumsum(mean * np.diff(t)))) for t, mean in cells]

    def clocks(self, catalogs: range) -> Clocks:
        others = self._others.clocks(catalogs) if self._others else self._steady
        return FactorClocks(self, others, catalogs)


class FactorClocks(Clocks):
    def __init__(self, paces: FactorPaces, others: Clocks, catalogs: range) -> None:
        self._paces, self._others, ids = paces, others, np.array(catalogs)
        self._marks = np.array([np.interp(paces.edges, *own) for own in paces.integrals])
        passed = others.paces(ids) * np.diff(self._marks)[ids % len(self._marks)]
        super().__init__(catalogs.start, paces.edges, passed)

    def pace(self, catalog: int, t: float) -> float:
        factors = self._paces.factors[catalog % len(self._marks)]
        return self._others.pace(catalog, t) * float(factors.at(np.array([t]))[0])

    def days(self, catalog: Host, clock: Host) -> Host:
        days = super().days(catalog, clock)
        for draw, (t, integral) in enumerate(self._paces.integrals):
            own = catalog % len(self._marks) == draw
            days[own] = np.interp(np.interp(days[own], self.edges, self._marks[draw]), integral, t)
        return np.minimum(days, np.nextafter(self.edges[-1], 0))


def paces_of(
    rate: VaryingRate | None, parameters: Parameters, start: float, setting: "Setting"
) -> Paces | FactorPaces | None:
    """The simulation begins on day `start` of the rate."""
    paces = Paces(rate, start, setting.days, setting.seed) if rate else None
    if not parameters.model._rate_parts:
        return paces
    return FactorPaces(paces, parameters.draws, setting.day_zero, setting.days)
