"""A sum of decaying sources, followed from one time to the next, and its adjoint.

The decay is the mixture of exponentials of `fused.time_sums.mixture`, so each exponential needs
only what the sources so far have left of it. Every step needs the one before: this runs on the
host.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from retas_gpu.arrays import Host


class Timeline(NamedTuple):
    """`steps[i]` days lead to time i. Sources `first[i]` to `first[i + 1]` set in just after it."""

    steps: Host
    first: Host
    ages: Host
    weights: Host


class GapSums:
    def forward(self, line: Timeline, mixture: Host) -> Host:
        """Two rows: the sum at each time, and its integral over the step that led there."""
        rates, left, out = mixture[0], np.zeros(mixture.shape[1]), np.empty((2, len(line.steps)))
        for i, days in enumerate(line.steps.tolist()):
            lost = -left * np.expm1(-rates * days)
            left = left - lost
            out[:, i] = left @ mixture[1], lost @ mixture[4]
            own = slice(line.first[i], line.first[i + 1])
            left = left + line.weights[own] @ np.exp(-np.outer(line.ages[own], rates))
        return out

    def backward(self, line: Timeline, mixture: Host, values: Host) -> tuple[Host, Host]:
        """For the sum of `values` times what `forward` gives: its derivative by each source's
        weight; and for each exponential, with a coefficient of 1, its part in that sum and the
        same with every term times its lag."""
        rates, worth = mixture[0], np.empty(len(line.weights))
        ahead, lagged = np.zeros((2, len(rates)))
        totals = np.zeros((2, len(rates)))
        for i in reversed(range(len(line.steps))):
            own, days = slice(line.first[i], line.first[i + 1]), line.steps[i]
            ages = line.ages[own, None]
            left = np.exp(-ages * rates)
            worth[own] = (left * ahead) @ mixture[1]
            totals += line.weights[own] @ np.array([left * ahead, left * (lagged + ages * ahead)])
            lost, ahead = -np.expm1(-rates * days), ahead + values[0, i]
            kept, within = 1 - lost, lost / rates
            lagged = kept * (lagged + days * ahead) + values[1, i] * (within - days * kept) / rates
            ahead = kept * ahead + values[1, i] * within
        return worth, totals

    def carried(self, rows: Host, kept: Host, backwards: bool = False) -> Host:
        """Along each row, y[g + 1] = rows[g + 1] + kept[g] y[g]; or the transpose of that. It may
        overwrite `rows`."""
        bands = np.zeros((2, rows.shape[1]), order="F")
        bands[1, :-1] = -kept
        return np.asarray(lapack.dtbtrs(bands, rows.T, "L", "T" if backwards else "N", "U")[0].T)
