"""A rate of main-shocks that varies: exp(g(t)) d(t) times the renewal law's own.

g is constant in each of some equal bins: a random walk, plus a scatter that each bin has of its
own. d is 1, or a floor plus the lagged response to a driver, constant in each of some cells of a
bin. The renewal clock runs in the integral.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import US_PER_DAY, to_microseconds
from retas_gpu.errors import InputError
from retas_gpu.model.background_rate import BackgroundRate
from retas_gpu.model.driver import Driver

ROUGHNESS, SCATTER, LAG, FLOOR = SETTINGS = "roughness", "scatter", "driver_lag", "driver_floor"
_CELLS_PER_BIN = 16
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Response:
    """d = `floor` + the driver smoothed over `lag` days, in units of its mean `unit`."""

    driver: Driver
    lag: float
    floor: float
    unit: float

    def over(self, edges: Host) -> Host:
        return self.floor + self.driver.response(edges, self.lag) / self.unit


class Outlook(NamedTuple):
    """One roughness and scatter that the data allow, and its `chance`. Under it the walk ends
    higher by `shift`, and with `variance` more."""

    roughness: float
    scatter: float
    chance: float = 1.0
    shift: float = 0.0
    variance: float = 0.0


@dataclass(frozen=True)
class VaryingRate(BackgroundRate):
    """`g[k]` holds from day `start + k * width` on, and the first also before that."""

    start: float
    width: float
    g: tuple[float, ...] = field(repr=False)
    # The standard deviations of the walk's change in one day, and of each bin about the walk.
    roughness: float = 0.0
    scatter: float = 0.0
    response: Response | None = None
    origin_us: int | None = None
    # The day up to which events have shaped it, and the walk there.
    end: float = 0.0
    latest: float = 0.0
    # The covariance of `latest` and of the logs of the lag and the floor.
    covariance: tuple[tuple[float, ...], ...] = field(default=((0.0,),), repr=False)
    # The standard error of the log rate in each bin.
    errors: tuple[float, ...] = field(default=(), repr=False)
    # What forecasts average over.
    outlooks: tuple[Outlook, ...] = field(default=(), repr=False)
    # How many parameters it is worth.
    freedom: float = 0.0

    NAME: ClassVar[str] = "varying rate"
    FUSED: ClassVar[bool] = True

    def log_factor(self, xp: Namespace, t: Array) -> Array:
        return xp.log(self.at(t))

    @property
    def params(self) -> dict[str, float]:
        driven = {LAG: self.response.lag, FLOOR: self.response.floor} if self.response else {}
        return {ROUGHNESS: self.roughness, SCATTER: self.scatter} | driven

    @property
    def stderr(self) -> dict[str, float]:
        rough, scatter, chances, *_ = self.table
        errors = {
            ROUGHNESS: math.sqrt(chances @ (rough - self.roughness) ** 2),
            SCATTER: math.sqrt(chances @ (scatter - self.scatter) ** 2),
        }
        driven = zip(list(self.params.items())[2:], np.diag(self.covariance)[1:], strict=False)
        return errors | {name: value * math.sqrt(variance) for (name, value), variance in driven}

    @property
    def table(self) -> Host:
        """A row for each field of the outlooks."""
        return np.array(self.outlooks or [Outlook(self.roughness, self.scatter)]).T

    @property
    def is_flat(self) -> bool:
        return not (self.roughness or self.scatter or self.response)

    @property
    def cells_per_bin(self) -> int:
        return _CELLS_PER_BIN if self.response else 1

    def steps(self, until: float) -> tuple[Host, Host]:
        """The edges of the cells up to a day, and the factor in each. Past its bins, g stays at
        `latest`."""
        bins = max(math.ceil((until - self.start) / self.width - 1e-9), 1)
        if (cells := bins * self.cells_per_bin) > _MOST_CELLS:
            raise InputError(
                f"Day {until:g} is too far beyond the {self.end - self.start:g} days in which this "
                "rate was fitted: fit it again with the later events."
            )
        edges = self.start + self.width / self.cells_per_bin * np.arange(cells + 1)
        g = np.append(self.g[:bins], np.full(max(bins - len(self.g), 0), self.latest))
        factors = np.repeat(np.exp(g), self.cells_per_bin)
        return edges, factors * self.response.over(edges) if self.response else factors

    def at(self, times: Host) -> Host:
        """The factor just before each time."""
        edges, factors = self.steps(float(np.max(times, initial=self.start)))
        return np.asarray(factors[cells_of(edges, times)])

    def on(self, catalog: Catalog) -> "VaryingRate":
        """With days counted from this catalog's origin."""
        if catalog.origin is None or self.origin_us is None:
            return self
        origin = to_microseconds("origin", catalog.origin)
        if not (days := (self.origin_us - origin) / US_PER_DAY):
            return self
        response = self.response and replace(
            self.response, driver=self.response.driver.shifted(days)
        )
        moved = replace(self, start=self.start + days, end=self.end + days)
        return replace(moved, response=response, origin_us=origin)

    def report(self) -> list[str]:
        if self.is_flat:
            return ["the rate of main-shocks was free to vary, and the data call for a flat one"]
        factors, days = self.steps(self.end)[1], self.end - self.start
        return [
            f"the rate of main-shocks varies from {factors.min():.2g} to {factors.max():.2g} times "
            f"its mean, and ends at {factors[-1]:.2g}; gaps are those at the mean",
            f"its log drifts by {self.roughness * math.sqrt(days):.2g} over the window, and it "
            f"counts as {self.freedom:.1f} more parameters in AIC",
        ]


def cells_of(edges: Host, times: Host) -> Host:
    """Just before each time."""
    return np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
