"""The varying rate that best suits given chances of being a main-shock.

The unknowns x are g in each bin, then the logs of any free lag and floor. With p_i the chances
under the log rate r0, and Λ the main-shocks expected in a cell, the rate r maximises

    w [ Σ_i log(p_i exp(r_i - r0_i) + 1 - p_i) - Σ Λ(r) ] - penalty.

For exponential gaps w = 1, and this is the log-likelihood less a constant. For others w is the
law's `regularity`, which makes it a quasi-likelihood: for gamma gaps, it has the exact gradient but
for the gaps that cross an edge. The renewal law's scale sets the level, so x keeps to a plane on
which the total Λ stays as it is.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from retas_gpu.arrays import Host
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.background_rate import RateFactors
from retas_gpu.model.varying_rate import FLOOR, LAG, VaryingRate, cells_of

# The middles and standard deviations of normal priors on the logs: of the lag as a share of the
# window, and of the floor.
LOG_PRIORS = {LAG: (math.log(1 / 25), 1.0), FLOOR: (math.log(0.02), 1.5)}
_LEAST_ROUGHNESS = 1e-3
_LEAST_SHARE, _LONGEST_STEP, _STEPS, _HALVINGS, _DIFFERENCE = 0.02, 2.0, 60, 20, 1e-4


@dataclass(frozen=True)
class Chances:
    """What one evaluation says: `p` for each scored event, under the log rate `log_rate`."""

    p: Host
    log_rate: Host
    mean_gap: Host | float
    weight: float


@dataclass(frozen=True)
class Slopes:
    """Of the objective by x. `information` is minus its Hessian without the penalty's, and is never
    negative; `observed` is the true one. `design` has the log rate's derivatives by the driver's
    unknowns, and `level` those of the total Λ."""

    gradient: Host
    information: Host
    observed: Host
    design: Host
    level: Host


class RateSolver:
    def __init__(self, likelihood: Likelihood, rate: VaryingRate, fixed: Collection[str]) -> None:
        catalog, self._rate = likelihood.catalog, rate
        self._edges, self._bins = rate.steps(catalog.end)[0], len(rate.g)
        self._cells = cells_of(self._edges, catalog.t[catalog.scored])
        self._exposure = np.maximum(np.diff(likelihood.plain_detection.clock(self._edges)), 0.0)
        self.free = [name for name in LOG_PRIORS if rate.response and name not in fixed]
        days = catalog.end - catalog.start
        middles = [LOG_PRIORS[name][0] + math.log(days) * (name == LAG) for name in self.free]
        self._middle = np.append(np.zeros(self._bins), middles)
        steps = np.diff(np.eye(self._bins), axis=0)
        # A walk without steps is taken as a very stiff one.
        spread = max(rate.roughness, _LEAST_ROUGHNESS / math.sqrt(days))
        changes = spread**2 * rate.width * np.eye(len(steps)) + rate.scatter**2 * steps @ steps.T
        self._stiffness = np.linalg.inv(changes)
        self.precision = np.diag([0.0] * self._bins + [LOG_PRIORS[n][1] ** -2 for n in self.free])
        self.precision[: self._bins, : self._bins] = steps.T @ self._stiffness @ steps
        # The walk's last value is this mix of x, to within `latest_variance`.
        last, own = np.eye(len(self._middle))[self._bins - 1], rate.scatter**2
        self.latest = last - own * self.precision @ last
        self.latest_variance = max(own * float(self.latest @ last), 0.0)

    def position(self, rate: VaryingRate) -> Host:
        return np.append(rate.g, [math.log(rate.params[name]) for name in self.free])

    def rate_at(self, x: Host) -> VaryingRate:
        rate, g = self._rate, x[: self._bins].tolist()
        values = rate.params | dict(zip(self.free, np.exp(x[self._bins :]).tolist(), strict=True))
        response = rate.response and replace(rate.response, lag=values[LAG], floor=values[FLOOR])
        return replace(rate, g=tuple(g), latest=float(self.latest @ x), response=response)

    def log_rate(self, x: Host) -> Host:
        return np.log(self.rate_at(x).steps(self._edges[-1])[1])

    def mean_factor(self, x: Host) -> float:
        return float(np.exp(self.log_rate(x)).mean())

    def mean_factors(self, factors: RateFactors) -> Host | float:
        """In each cell, of the model's other factors on the rate."""
        if not factors.parts:
            return 1.0
        edges, means = factors.cells(self._edges)
        totals = np.add.reduceat(means * np.diff(edges), np.searchsorted(edges, self._edges[:-1]))
        return np.asarray(totals / np.diff(self._edges) + 1e-300)

    def penalty(self, x: Host) -> float:
        own = ((x - self._middle) ** 2 * np.diag(self.precision))[self._bins :].sum()
        changes = np.diff(x[: self._bins])
        return float(changes @ self._stiffness @ changes + own) / 2

    def solved(
        self, x: Host, chances: Chances, level: Host, tolerance: float
    ) -> tuple[Host, float]:
        """The best x on the plane across `level`, and how much was gained."""
        first = height = self._height(x, chances)
        for _ in range(_STEPS):
            slopes = self.slopes(x, chances)
            step = self.covariance(slopes, level) @ slopes.gradient
            if not slopes.gradient @ step / 2 > tolerance / 10:
                break
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            for _ in range(_HALVINGS):
                if (higher := self._height(x + step, chances)) > height:
                    break
                step /= 2
            else:
                break
            x, height = x + step, higher
        return x, height - first

    def covariance(self, slopes: Slopes, level: Host) -> Host:
        """Of x on that plane, given the other parameters."""
        for information in (slopes.observed, slopes.information):
            matrix = information + self.precision
            # Across the plane any stiffness will do, and none may be there.
            matrix = matrix + np.outer(level, level) * (1 + np.trace(slopes.information)) / (
                level @ level
            )
            try:
                inverse = linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(level)))
            except (linalg.LinAlgError, ValueError):
                continue
            across = inverse @ level
            return np.asarray(inverse - np.outer(across, across) / (level @ across))
        return np.zeros_like(self.precision)

    def log_volume(self, slopes: Slopes) -> float:
        """Laplace's term of the evidence, which is 0 for a flat rate without a driver."""
        level = slopes.information[: self._bins, : self._bins].sum() + 1e-9
        matrix = (
            slopes.information + self.precision + 1e-9 / self._bins * np.eye(len(self.precision))
        )
        prior = np.linalg.slogdet(self._stiffness)[1] + math.log(level)
        prior += np.log(np.diag(self.precision)[self._bins :]).sum()
        return float(prior - np.linalg.slogdet(matrix)[1]) / 2

    def slopes(self, x: Host, chances: Chances) -> Slopes:
        log_rate = self.log_rate(x)
        raised = chances.p * np.exp(log_rate - chances.log_rate)[self._cells]
        p = raised / (raised + (1 - chances.p) + 1e-300)
        expected = self._exposure * np.exp(log_rate) / chances.mean_gap
        counts, doubt = (np.bincount(self._cells, a, len(expected)) for a in (p, p * (1 - p)))
        design = np.zeros((len(expected), len(self.free)))
        for k, step in enumerate(_DIFFERENCE * np.eye(len(x))[self._bins :]):
            design[:, k] = (self.log_rate(x + step) - self.log_rate(x - step)) / (2 * _DIFFERENCE)
        sure = 1 - self._by_bin(doubt) / (self._by_bin(expected) + 1e-300)
        smooth = expected * np.repeat(np.maximum(sure, _LEAST_SHARE), self._rate.cells_per_bin)
        return Slopes(
            chances.weight * self._totals(counts - expected, design)
            - self.precision @ (x - self._middle - self._mean_g(x)),
            chances.weight * self._products(smooth, design),
            chances.weight * self._products(expected - doubt, design),
            design,
            self._totals(expected, design) / expected.sum(),
        )

    def _mean_g(self, x: Host) -> Host:
        """The walk's penalty ignores it, and a stiff one would magnify its rounding."""
        return np.append(np.full(self._bins, x[: self._bins].mean()), np.zeros(len(self.free)))

    def _height(self, x: Host, chances: Chances) -> float:
        log_rate = self.log_rate(x)
        rise = np.expm1(log_rate - chances.log_rate)
        expected = self._exposure * np.exp(chances.log_rate) / chances.mean_gap
        gained = np.log1p(chances.p * rise[self._cells]).sum() - expected @ rise
        return float(chances.weight * gained) - self.penalty(x)

    def _by_bin(self, values: Host) -> Host:
        return np.asarray(
            values.reshape(self._bins, self._rate.cells_per_bin, *values.shape[1:]).sum(axis=1)
        )

    def _totals(self, values: Host, design: Host) -> Host:
        return np.append(self._by_bin(values), values @ design)

    def _products(self, weights: Host, design: Host) -> Host:
        weighted = weights[:, None] * design
        cross = self._by_bin(weighted)
        return np.block([[np.diag(self._by_bin(weights)), cross], [cross.T, design.T @ weighted]])
