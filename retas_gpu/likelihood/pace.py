"""Factors on the background rate, as changes in the pace of the renewal clock."""

import math
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection, Regional, Rule
from retas_gpu.model.background_rate import RateFactors
from retas_gpu.model.model import Model
from retas_gpu.model.varying_rate import cells_of

# An event this much below mc + G leaves a catalog incomplete for some seconds.
_NOTICEABLE, _AFTER_LARGE = 3.0, 0.5 ** np.arange(1, 9)


class Paced(Detection):
    """Another detection, whose main-shocks come `factors[k]` times as fast in cell k."""

    def __init__(self, plain: Detection, edges: Host, factors: Host) -> None:
        self.periods, self._plain, self._edges, self._factors = plain.periods, plain, edges, factors
        self._plain_at_edges = plain.clock(edges)
        passed = np.append(
            self._plain_at_edges[0] * factors[0], np.diff(self._plain_at_edges) * factors
        )
        self._at_edges = np.cumsum(passed)

    def share(self, times: Host) -> Host:
        return self._plain.share(times)

    def long_term_share(self, times: Host) -> Host:
        return self._plain.long_term_share(times)

    def boost(self, times: Host) -> Host:
        return np.asarray(self._plain.boost(times) * self._own_pace(times))

    def pace(self, times: Host) -> Host:
        return np.asarray(self._plain.pace(times) * self._own_pace(times))

    def _own_pace(self, times: Host) -> Host:
        return np.asarray(self._factors[cells_of(self._edges, times)])

    def clock(self, times: Host) -> Host:
        k = cells_of(self._edges, times)
        since = self._plain.clock(times) - self._plain_at_edges[k]
        return np.maximum(self._at_edges[k] + self._factors[k] * since, 0.0) * (times > 0)

    def missed(self, c: float, since: float = -math.inf) -> Rule:
        return self._plain.missed(c, since)

    def recorded(self, times: Host, integral: Host, regional: Regional, c: float) -> Host:
        return self._plain.recorded(times, integral, regional, c)


class FormulaPaced(Paced):
    """Under factors of any form. Its cells end at the `knots`, and at whichever times it is asked
    for, so the clock is exact there."""

    def __init__(self, plain: Detection, factors: RateFactors, knots: Host) -> None:
        super().__init__(plain, *factors.cells(knots))
        self._formulas, self._knots = factors, knots

    def clock(self, times: Host) -> Host:
        if np.isin(times, self._edges).all():
            return super().clock(times)
        return Paced(self._plain, *self._formulas.cells(np.append(self._knots, times))).clock(times)

    def _own_pace(self, times: Host) -> Host:
        return self._formulas.at(times)


def with_factors(detection: Detection, model: Model, catalog: Catalog) -> Detection:
    """Under the model's own `BackgroundRate` parts, if it has any."""
    if not model._rate_parts:
        return detection
    jumps: list[Any] = [catalog.mc_history.days if catalog.mc_history else ()]
    jumps += [detection._edges] if isinstance(detection, Paced) else []
    if catalog.G is not None:
        # A cell has the mean of the factor, so the recorded share must change little within it.
        large = catalog.m - catalog.G + _NOTICEABLE > catalog.mc
        gaps = np.diff(catalog.t, append=catalog.end)
        jumps += [(catalog.t[large] + np.outer(_AFTER_LARGE, gaps[large])).ravel()]
    knots = np.concatenate([[0.0, catalog.start, catalog.end], catalog.t, *jumps])
    return FormulaPaced(detection, model._rate_factors(catalog), np.clip(knots, 0.0, catalog.end))
