"""Tables of sources' rates over the whole region, which activity follows in a simulation."""

import math

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.region import Region
from retas_gpu.likelihood.regional import Masses, RegionalRates, weights_of
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.model import Model
from retas_gpu.model.parent import Parent
from retas_gpu.model.ruptures import RuptureAftershocks

_CELL, _POWERS = 0.4, np.arange(5)
_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
# From a cubic's values at the nodes, the coefficients of its integral.
_INTEGRAL = np.linalg.inv(np.vander(_NODES, increasing=True)).T / _POWERS[1:]


class LagTables:
    """A table has shape (cells, 5): in each cell of log(lag + onset), a quartic for the integral of
    the rate. Lags count from day 0 for a source before it."""

    def __init__(self, model: Model, region: Region | None, days: float) -> None:
        self._onset = min(term.regional_onset for term in model.terms)
        self._region = region
        self.cells = int(math.log1p(days / self._onset) / _CELL) + 1

    def of(
        self, backend: Backend, term: Aftershocks, parent: Parent, x: Host, y: Host, ages: Host
    ) -> Host:
        """One for each parent. A rupture's leaves out its mass in the region, which changes."""
        lags = self._onset * np.expm1(_CELL * (np.arange(self.cells)[:, None] + _NODES).ravel())
        masses, longest = None, float(ages.max() + lags[-1])
        if not isinstance(term, RuptureAftershocks):
            masses = Masses.of(backend, term, parent, (x, y), self._region, longest, False)
        rates = RegionalRates(term, parent, weights_of(term, parent, False), masses, False)
        rows = rates.rate(np.arange(len(x)), ages + lags[:, None])[0].T
        slopes = (rows * (lags + self._onset) * _CELL).reshape(len(x), self.cells, -1) @ _INTEGRAL
        passed = slopes.sum(axis=2, keepdims=True)
        return np.concatenate([np.cumsum(passed, axis=1) - passed, slopes], axis=2)

    def at(self, tables: Host, lags: Host) -> tuple[Host, Host]:
        """Each table's rate at its lag, and the integral up to that."""
        z, cell = np.modf(np.log1p(lags / self._onset) / _CELL)
        a, b, c, d, e = tables[np.arange(len(lags)), cell.astype(int)].T
        rate = (b + z * (2 * c + z * (3 * d + z * 4 * e))) / (_CELL * (lags + self._onset))
        return rate, a + z * (b + z * (c + z * (d + z * e)))
