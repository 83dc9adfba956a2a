"""Each sequence's own productivity Z, given its events so far.

Gibbs steps alternate: each event is given to a source in proportion to its rate, and then Z_j is
gamma with shape k + N_j and rate k + E_j. N_j events went to rupture j, and Z = 1 expects E_j.
"""

from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.likelihood.clock import Clock
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.terms.ruptures import RuptureTerm
from retas_gpu.model.model import Model

_SWEEPS, _WARM_UP = 400, 100
# In a smaller share of an event's intensity, the likelihood is taken as linear in Z.
_SLIGHT = 1e-3
_GIBBS_PURPOSE = 2


@dataclass(frozen=True)
class Productivity:
    """`counts` has a row of N_j for each sweep. `expected` is E_j, and `slopes` are those of its
    log by log c, p and the taper's decay."""

    k: float
    counts: Host
    expected: Host
    slopes: Host

    @property
    def mean(self) -> Host:
        return np.asarray((self.k + self.counts.mean(axis=0)) / (self.k + self.expected))

    def posterior(
        self, model: Model, values: dict[str, Host], catalogs: range
    ) -> tuple[Host, Host]:
        """The shape and rate of Z, a row per catalog. The events pin down Z K_r and not Z, so E_j
        follows each catalog's own parameters."""
        own = model.params
        faster = model.triggering.stacked(values).decay - model.triggering.decay
        changes = np.log(values["c"] / own["c"]), values["p"] - own["p"], faster
        moved = np.column_stack(np.broadcast_arrays(*changes))
        scale = (values["K_r"] / own["K_r"])[:, None] * np.exp(moved @ self.slopes)
        sweeps = np.arange(catalogs.start, catalogs.stop) % len(self.counts)
        return self.k + self.counts[sweeps], self.k + self.expected * scale


def sample_productivity(
    likelihood: Likelihood, term: RuptureTerm, model: Model, k: float, phi: Array, seed: int
) -> Productivity:
    download, scored = likelihood.space.download, likelihood.catalog.scored[likelihood.targets]
    main_rate = Clock(likelihood, model, phi).at_events[0] if scored.any() else np.empty(0)
    background = main_rate * download(likelihood.density(model))[scored] + 1e-300
    intensity = background + download(phi)[scored]
    expected, by_c, by_p, by_tau = term.expected(model)[:4]
    by_decay = -by_tau * model.params.get("tau", 0.0) ** 2
    slopes = np.array([by_c * model.triggering.c, by_p, by_decay]) / (expected + 1e-300)

    entries = []
    for j, rates in enumerate(term.each(model)):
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
    return Productivity(k, counts, expected, slopes)
