"""The factor G of `model.activity` along a catalog, and its part in the likelihood.

An event counts as a = φ* / (φ* + μ*) of an aftershock, by the rates of both kinds over the whole
region, without G. With x the recorded aftershocks that are expected since the last event,

    G = (1 + v N) / (1 + v (E + x)),    and at each event,    N ← kept (N + a),    E ← kept (E + x).

So the recursions are linear, and G φ* has a closed integral.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.likelihood.gaps import Expected, Gaps
from retas_gpu.model.activity import Activity

_SERIES_BELOW = 1e-5


class Slopes(NamedTuple):
    """By the activity's own parameters, by the log of the rate of main-shocks, and by each of
    `Expected`."""

    own: dict[str, float]
    log_main_rate: float
    expected: Expected


@dataclass(frozen=True)
class Course:
    """`main_rate` is μ* at each event on the clock. Arrays are per mark of `gaps`, unless they are
    of N and E, which are per gap."""

    law: Activity
    gaps: Gaps
    expected: Expected
    main_rate: Host

    @cached_property
    def factor(self) -> Host:
        """G just before each mark, with the share of any blind time."""
        return np.asarray(self._unblinded * self.gaps.sight)

    @cached_property
    def _unblinded(self) -> Host:
        top, bottom = self._ratio
        return np.asarray(top / (bottom + self.law.odds * self.expected.number))

    @cached_property
    def count(self) -> Host:
        """As `Expected.number`, with G."""
        top, bottom = self._ratio
        return np.asarray(top / bottom * self.expected.number * self._damping[0])

    @cached_property
    def tallies(self) -> Host:
        """N and E."""
        own = np.array([self.chances, self.expected.number[: self._events]]) * self._kept
        return self.gaps.sums.carried(np.pad(own, ((0, 0), (1, 0))), self._kept)

    def slopes(self, logs: Host, counts: Host) -> Slopes:
        """Of the sum of `logs` times log G and `counts` times `count`."""
        v, gap, x, n = self.law.odds, self.gaps.gap, self.expected.number, self._events
        (top, bottom), (N, E) = self._ratio, self._at_marks
        by_x = counts * self._unblinded - logs * v * self._unblinded / top
        # By 1 + v N, and by 1 + v E.
        by_top = (logs + counts * self.count) / top
        by_bottom = -self._unblinded * (logs / top + counts * x / bottom)
        by_v = by_top @ N + by_bottom @ E - logs @ (x * self._unblinded / top)
        by_v += counts @ (top * (x / bottom) ** 2 * self._damping[1])

        direct = np.array([np.bincount(gap, v * row, n + 1) for row in (by_top, by_bottom)])
        later = self.gaps.sums.carried(direct, self._kept, backwards=True)[:, 1:]
        by_log_kept = (later * self.tallies[:, 1:]).sum(axis=0)
        by_chance, by_x[:n] = later[0] * self._kept, by_x[:n] + later[1] * self._kept
        by_log_rate = by_chance * self.chances * (1 - self.chances)
        by_rate = np.pad(by_log_rate / (self.expected.rate[:n] + TINY), (0, len(x) - n))
        own = {
            "sensitivity": float(by_v) * (1 + v) ** 2,
            "memory_events": float(by_log_kept.sum()) / self.law.memory_events**2,
            "memory_days": float(by_log_kept @ self.gaps.lengths) / self.law.memory_days**2,
        }
        return Slopes(own, -float(by_log_rate.sum()), Expected(by_rate, by_x))

    def rough_log_gradient(self, of_phi: Host) -> Host:
        """Rows of the derivatives of log G at the events, to guide a search. First come those by
        the parameters for which `of_phi` has those of the log rate of aftershocks; then its own."""
        law, v, n = self.law, self.law.odds, self._events
        (N, E), top = self.tallies[:, :n], self._ratio[0, :n]
        by_bottom = self._unblinded[:n] / top
        moved = np.zeros((len(of_phi) + 4, n + 1))
        np.multiply(of_phi, self.chances * self._kept, out=moved[:-4, 1:])
        moved[-4::2, 1:] = self.tallies[:, 1:] / law.memory_events**2
        moved[-3::2, 1:] = self.tallies[:, 1:] * (self.gaps.lengths / law.memory_days**2)
        rows = self.gaps.sums.carried(moved, self._kept)[:, :n]
        rows[-3:-1] = v * (rows[-4:-2] / top - rows[-2:] * by_bottom)
        rows[-4] = (1 + v) ** 2 * (N / top - (E + self.expected.number[:n]) * by_bottom)
        rows[:-4] *= -v / top
        return np.asarray(rows[:-1])

    @property
    def _events(self) -> int:
        return len(self.main_rate)

    @cached_property
    def _kept(self) -> Host:
        return self.law.kept(self.gaps.lengths)

    @cached_property
    def chances(self) -> Host:
        """a, of each event on the clock."""
        rate = self.expected.rate[: self._events]
        return np.asarray(rate / (rate + self.main_rate + TINY))

    @cached_property
    def _at_marks(self) -> Host:
        return self.tallies.take(self.gaps.gap, axis=1)

    @cached_property
    def _ratio(self) -> Host:
        """1 + v N and 1 + v E."""
        return np.asarray(1 + self.law.odds * self._at_marks)

    @cached_property
    def _damping(self) -> tuple[Host, Host]:
        """log(1 + u) / u, by which G's own fall within a gap lowers `count`, and its slope."""
        u = self.law.odds * self.expected.number / self._ratio[1]
        small = u < _SERIES_BELOW
        safe = np.where(small, math.e, u)
        value = np.where(small, 1 - u / 2 + u * u / 3, np.log1p(safe) / safe)
        return value, np.where(small, 2 * u / 3 - 0.5, (1 / (1 + safe) - value) / safe)
