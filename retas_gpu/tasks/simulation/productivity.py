"""Each sequence's own productivity Z, given the recent events.

Gibbs steps alternate: each event is given to a source in proportion to its rate, and then Z_j is
gamma with shape k + N_j and rate k + E_j. N_j events went to rupture j, and Z = 1 expects E_j.
"""

import math
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.terms.ruptures import RuptureEvaluator
from retas_gpu.model.ruptures import RuptureAftershocks
from retas_gpu.tasks.simulation.parameters import Parameters

_SWEEPS, _WARM_UP = 400, 100
# In a smaller share of an event's intensity, the likelihood is taken as linear in Z.
_SLIGHT = 1e-3
_GIBBS_PURPOSE = 2


@dataclass(frozen=True)
class Productivity:
    """`counts` has a row of N_j for each sweep. `expected` is E_j, and `slopes` are those of its
    log by the parameters of the decay law and of productivity."""

    term: RuptureAftershocks
    k: float
    counts: Host
    expected: Host
    slopes: dict[str, Host]

    @property
    def mean(self) -> Host:
        return np.asarray((self.k + self.counts.mean(axis=0)) / (self.k + self.expected))

    def posterior(self, parameters: Parameters, catalog: Host, rupture: Host) -> tuple[Host, Host]:
        """The shape and rate of Z. The events pin down Z K_r and not Z, so E_j follows each
        catalog's own parameters."""
        rows, (factors, steps) = parameters.rows(catalog), self._moves(parameters)
        moved = sum(step[rows] * self.slopes[name][rupture] for name, step in steps.items())
        expected = self.expected[rupture] * factors[rows] * np.exp(moved)
        return self.k + self.counts[catalog % len(self.counts), rupture], self.k + expected

    def highest_mean(self, parameters: Parameters) -> Host:
        """For each rupture, a bound on shape / rate."""
        factors, steps = self._moves(parameters)
        ends = (np.outer([a.min(), a.max()], self.slopes[name]) for name, a in steps.items())
        least = self.expected * factors.min() * np.exp(sum(own.min(axis=0) for own in ends))
        return np.asarray((self.k + self.counts.max(axis=0)) / (self.k + least))

    def _moves(self, parameters: Parameters) -> tuple[Host, dict[str, Host]]:
        values = parameters.values
        steps = self.term.decay.steps_to(values)
        for part in self.term.productivity:
            steps |= {name: values[name] - own for name, own in part.params.items()}
        return values["K_r"] / self.term.law.K_r, steps


def sample_productivity(
    evaluator: RuptureEvaluator, term: RuptureAftershocks, shares: Host, seed: int
) -> Productivity:
    """`shares` has a row for each rupture: its chance of being each event's parent, if Z = 1.
    Ruptures after the last of those events may be missing."""
    k, (unit, gradient) = term.law.k or math.inf, evaluator.expected(term)
    slopes = {name: row / (unit + 1e-300) for name, row in gradient.items()}
    shares = np.pad(shares, ((0, len(unit) - len(shares)), (0, 0)))
    weighty = shares > _SLIGHT
    expected = np.maximum(term.law.K_r * unit - shares.sum(axis=1, where=~weighty), 0.0)

    event, rupture = np.nonzero(weighty.T)
    share, event = shares[rupture, event], np.unique(event, return_inverse=True)[1]
    others = np.maximum(1 - np.bincount(event, share), 1e-12)
    first = np.searchsorted(event, np.arange(len(others) + 1))

    Z, rng = np.ones(len(expected)), np.random.default_rng([seed, _GIBBS_PURPOSE])
    counts = np.empty((_SWEEPS, len(Z)))
    for sweep in range(-_WARM_UP, _SWEEPS):
        running = np.append(0.0, np.cumsum(Z[rupture] * share))
        own = np.diff(running[first])
        level = rng.random(len(own)) * (own + others)
        chosen = np.searchsorted(running, (running[first[:-1]] + level)[level < own], side="right")
        assigned = np.bincount(rupture[np.minimum(chosen, len(rupture)) - 1], minlength=len(Z))
        counts[max(sweep, 0)], Z = assigned, rng.gamma(k + assigned, 1 / (k + expected))
    return Productivity(term, k, counts, expected, slopes)
