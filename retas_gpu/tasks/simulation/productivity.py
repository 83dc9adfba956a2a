"""Each sequence's own productivity Z, given its events so far.

Gibbs steps alternate: each event is given to a source in proportion to its rate, and then Z_j is
gamma with shape k + N_j and rate k + E_j. N_j events went to rupture j, and Z = 1 expects E_j.
"""

import math
from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.renewal_clock import RenewalClock
from retas_gpu.likelihood.terms.ruptures import RuptureEvaluator
from retas_gpu.model.model import Model
from retas_gpu.model.ruptures import RuptureAftershocks

_SWEEPS, _WARM_UP = 400, 100
# In a smaller share of an event's intensity, the likelihood is taken as linear in Z.
_SLIGHT = 1e-3
_GIBBS_PURPOSE = 2


@dataclass(frozen=True)
class Productivity:
    """`counts` has a row of N_j for each sweep. `expected` is E_j, and `slopes` are those of its
    log by the parameters of the decay law and the covariates."""

    term: RuptureAftershocks
    k: float
    counts: Host
    expected: Host
    slopes: dict[str, Host]

    @property
    def mean(self) -> Host:
        return np.asarray((self.k + self.counts.mean(axis=0)) / (self.k + self.expected))

    def posterior(self, values: dict[str, Host], catalogs: range) -> tuple[Host, Host]:
        """The shape and rate of Z, a row per catalog. The events pin down Z K_r and not Z, so E_j
        follows each catalog's own parameters."""
        steps = self.term.decay.steps_to(values)
        steps |= {name: values[name] - own for name, own in self.term.covariates.params.items()}
        moved = sum(np.outer(step, self.slopes[name]) for name, step in steps.items())
        scale = (values["K_r"] / self.term.law.K_r)[:, None] * np.exp(moved)
        sweeps = np.arange(catalogs.start, catalogs.stop) % len(self.counts)
        return self.k + self.counts[sweeps], self.k + self.expected * scale


def sample_productivity(
    likelihood: Likelihood,
    evaluator: RuptureEvaluator,
    model: Model,
    term: RuptureAftershocks,
    phi: Array,
    seed: int,
) -> Productivity:
    download, scored = likelihood.space.download, likelihood.catalog.scored[likelihood.targets]
    main_rate = RenewalClock(likelihood, model, phi).at_events[0] if scored.any() else np.empty(0)
    background = main_rate * download(likelihood.density(model))[scored] + 1e-300
    intensity = background + download(phi)[scored]
    k, (unit, gradient) = term.law.k or math.inf, evaluator.expected(term)
    expected, slopes = (
        term.law.K_r * unit,
        {name: row / (unit + 1e-300) for name, row in gradient.items()},
    )

    entries = []
    for j, (_, rates) in enumerate(evaluator.each(term)):
        shares = rates[scored] / intensity
        events = np.flatnonzero(shares > _SLIGHT)
        expected[j] = max(expected[j] - (shares.sum() - shares[events].sum()), 0.0)
        entries.append((events, np.full(len(events), j), shares[events]))
    event, rupture, share = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(event, kind="stable")
    rupture, share = rupture[order], share[order]
    event = np.unique(event[order], return_inverse=True)[1]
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
