"""Each event's rate of aftershocks over the whole region, by a term's own formulas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.cubature import Cubature
from retas_gpu.catalog.region import Region
from retas_gpu.errors import warn
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.moments import combined
from retas_gpu.model.parent import Parent

_DEGREES = (4, 8, 16, 32, 64, 128)
# The last terms of a mass's series in the lag: what is aimed at, and on average what is let pass.
# What they leave out oscillates, so an integral over the lag is far more accurate.
_SETTLED, _PASSABLE = 1e-5, 1e-4
_WIDEST_PANEL, _STRETCHES_AT_ONCE = 1.5, 2048
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Named(NamedTuple):
    """Rows: a value, and its derivatives by `names`."""

    names: Sequence[str]
    rows: Host


def product(first: Named, second: Named) -> Named:
    names = list(dict.fromkeys([*first.names, *second.names]))
    value = first.rows[0] * second.rows[0]
    rows = np.zeros((1 + len(names), *value.shape))
    rows[0] = value
    for own, other in ((first, second), (second, first)):
        for name, row in zip(own.names, own.rows[1:], strict=True):
            rows[1 + names.index(name)] += row * other.rows[0]
    return Named(names, rows)


def mass_gradient(kernel: Any, one: Array, s0: Array, s1: Array, m: Array) -> dict[str, Array]:
    """Of a fused kernel's mass in the region, from the rows of `Backend.region_moments`."""
    moments = {"one": one, "m": one * m, "s0": s0, "s1": s1, "s0_m": s0 * m}
    return combined(kernel.gradient_coefficients(), moments)


@dataclass(frozen=True)
class Masses:
    """Each event's kernel's mass in the region, and its derivatives by `names`: shape (events,
    rows, terms). Those are the terms of Chebyshev's series in log(lag + onset), of which a kernel
    that does not spread has one."""

    names: Sequence[str]
    series: Host
    onset: float = 1.0
    longest: float = math.inf

    @classmethod
    def of(
        cls,
        backend: Backend,
        term: Aftershocks,
        parent: Parent,
        places: tuple[Host, Host],
        region: Region | None,
        longest: float,
        gradient: bool,
    ) -> "Masses":
        """They hold for lags of up to `longest` days."""
        kernel: Any = term.kernel
        names, every = list(kernel.params) if gradient else [], np.arange(len(parent.m))
        if region is None or not term.has_places:
            return cls([], np.ones((len(every), 1, 1)))
        if kernel.FUSED:
            x, y, sharpness = backend.space.upload_rows(
                *places, np.exp(-kernel.profile.gamma * parent.m)
            )
            moments = backend.space.download(
                backend.region_moments(kernel.profile, x, y, sharpness, region)
            )
            slopes = mass_gradient(kernel, *moments, parent.m)  # type: ignore[call-arg]
            return cls(names, np.array([moments[0], *(slopes[k] for k in names)]).T[..., None])
        cubature = Cubature(backend, term, parent, gradient)
        if not kernel._spreads:
            return cls(
                names, cubature.masses(region.ring, *places, every, 1.0 + 0 * every).T[..., None]
            )
        return cls(names, np.empty(0), term.kernel_onset, longest)._fitted(cubature, region, places)

    @property
    def spreads(self) -> bool:
        return self.series.shape[2] > 1

    def at(self, events: Host, lag: Host) -> Named:
        """The events lie along the last axis of the lags, which have one or two."""
        series = self.series[events]
        if not self.spreads:
            return Named(self.names, series.T.reshape(-1, *[1] * (lag.ndim - 1), len(events)))
        z = np.minimum(2 * np.log1p(np.atleast_2d(lag).T / self.onset) / self._span - 1, 1.0)
        rows = chebyshev.chebvander(z, series.shape[2] - 1) @ series.mT
        return Named(self.names, rows.T.reshape(-1, *lag.shape))

    @property
    def _span(self) -> float:
        return math.log1p(self.longest / self.onset)

    def _fitted(self, cubature: Cubature, region: Region, places: tuple[Host, Host]) -> "Masses":
        """Each degree's nodes include the last one's, so an event goes on until its series ends."""
        count, size = len(places[0]), 1 + len(self.names)
        events, values, series = np.arange(count), np.empty(0), np.zeros((count, size, 0))
        for degree in _DEGREES:
            z = chebyshev.chebpts2(degree + 1)
            new = np.s_[1::2] if values.size else np.s_[:]
            # A kernel may have no width at all at a lag of 0.
            lags = self.onset * np.maximum(np.expm1((z[new] + 1) / 2 * self._span), 1e-9)
            rows = np.repeat(events, len(lags))
            found = cubature.masses(
                region.ring, places[0][rows], places[1][rows], rows, np.tile(lags, len(events))
            )
            known, values = values, np.empty((len(events), size, degree + 1))
            values[..., new] = found.reshape(size, len(events), -1).transpose(1, 0, 2)
            if known.size:
                values[..., ::2] = known
            series = np.pad(series, ((0, 0), (0, 0), (0, degree + 1 - series.shape[2])))
            series[events] = values @ np.linalg.inv(chebyshev.chebvander(z, degree)).T
            last = np.abs(series[events, 0, -2:]).sum(axis=1)
            events, values = events[last > _SETTLED], values[last > _SETTLED]
            if not len(events):
                break
        if last.sum() > _PASSABLE * count:
            warn(
                "The kernel changes too abruptly with the lag for its mass in the region to be "
                "followed to 1e-4: smooth it, or write it as two terms."
            )
        return Masses(self.names, series, self.onset, self.longest)


class RegionalRates:
    """`stepwise.Rates`, whose sources are the events of `parent`. Each one's rate by the term is
    multiplied by its `weights`, and by its `masses` if there are any."""

    def __init__(
        self,
        term: Aftershocks,
        parent: Parent,
        weights: Named,
        masses: Masses | None,
        gradient: bool,
    ) -> None:
        self._term, self._parent, self._gradient = term, parent, gradient
        self._spreading = masses if masses and masses.spreads else None
        if masses and not masses.spreads:
            weights = product(weights, masses.at(np.arange(len(parent.m)), parent.m))
        self.weights, self._of_rate = weights, term.rate_names if gradient else []
        of_kernel = self._spreading.names if self._spreading else []
        self.names = list(dict.fromkeys([*self._of_rate, *of_kernel, *weights.names]))

    def rate(self, sources: Host, lag: Host) -> Host:
        rows = self._rate(sources, lag)
        return self.weighted(
            sources, product(rows, self._spreading.at(sources, lag)) if self._spreading else rows
        )

    def integral(self, sources: Host, since: Host, length: Host) -> Host:
        def some(own: slice) -> Host:
            stretch = sources[own], since[own], length[own]
            with np.errstate(all="ignore"):
                found = self._term.integral_rows(
                    np, *stretch[1:], self._parent[sources[own]], self._gradient
                )
                rows = Named(self._of_rate, found)
                return self.weighted(
                    sources[own], self._spread(rows, *stretch) if self._spreading else rows
                )

        starts = range(0, len(sources), _STRETCHES_AT_ONCE)
        return np.hstack([some(slice(k, k + _STRETCHES_AT_ONCE)) for k in starts])

    def weighted(self, sources: Host, own: Named) -> Host:
        return product(own, self.weights._replace(rows=self.weights.rows[:, sources])).rows

    def _rate(self, sources: Host, lag: Host) -> Named:
        with np.errstate(all="ignore"):
            rows = self._term.rate_rows(np, lag, self._parent[sources], self._gradient)
        return Named(self._of_rate, np.array(np.broadcast_arrays(lag, *rows)[1:]))

    def _spread(self, integral: Named, sources: Host, since: Host, length: Host) -> Named:
        """The rate's own integral at the first mass, plus a quadrature of what that changes by."""
        masses = self._spreading
        assert masses is not None
        onset, first = self._term.regional_onset, masses.at(sources, since)
        span = np.log1p(length / (since + onset))
        counts = np.maximum(np.ceil(span / _WIDEST_PANEL), 1).astype(int)
        own, begins = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        width = (span / counts)[own]
        grown = (since + onset)[own] * np.expm1(
            width * (np.arange(len(own)) - begins[own] + (_NODES[:, None] + 1) / 2)
        )
        lag = np.maximum(since[own] + grown, 1e-300)
        change = masses.at(sources[own], lag).rows - first.rows[:, None, own]
        parts = product(self._rate(sources[own], lag), Named(masses.names, change)).rows
        panels = _WEIGHTS @ (parts * ((lag + onset) * width / 2))
        names, rows = product(integral, first)
        return Named(names, rows + np.add.reduceat(panels, begins, axis=1))


def weights_of(term: Aftershocks, parent: Parent, gradient: bool) -> Named:
    """Each event's `Aftershocks.productivity`."""
    log, *slopes = term.log_weights(parent, gradient)
    return Named(
        term.weight.names if gradient else [], np.exp(log) * np.array([1 + 0 * parent.m, *slopes])
    )
