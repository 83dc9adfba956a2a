"""From a sequence's prior to its posterior, by the times of its events.

Places are left out, as a kernel of the wrong shape would bias the counts. The rate over the circle
is linear in the two productivities, and the Omori law is a mixture of exponentials in which only
the weights depend on c and p. So the events are summed once for each rate of decay s, and after
that a whole ensemble of walkers costs one product of matrices.
"""

import math

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.fused.time_sums import exponentials
from retas_gpu.model.model import Model
from retas_gpu.tasks.aftershocks.sequence_model import OWN, SequenceModel
from retas_gpu.tasks.sampler import Chains, sample

# The prior ends at these values of the four numbers.
_LOWEST, _HIGHEST = np.array([-25, -25, math.log(1e-5), 0.4]), np.array([5, 5, math.log(10), 2.5])
_RULE_ONSET = 1e-3
_WALKERS, _MOST_STEPS = 48, 2000


class TimesLikelihood:
    """The log-likelihood of the scored events' times, but for a constant."""

    def __init__(self, model: SequenceModel) -> None:
        self._model = model
        self._s = self._mixture(np.empty(0))[0]
        unit = {"K": 1.0, "K_r": model.generic.rupture_share}
        others, both = (self._sums(model.template.updated(unit | {OWN: z})) for z in (-50.0, 0.0))
        self._others, self._main = others.T, (both - others).T

    def __call__(self, numbers: Host) -> Host:
        values = {name: a[:, None] for name, a in self._model.values(numbers).items()}
        weights = values["K"] * np.exp(-self._s * values["c"]) * self._mixture(numbers[:, 3])[1][2:]
        triggered = weights @ self._others + (np.exp(values[OWN]) * weights) @ self._main
        usual = 1 / self._model.template.renewal.mean
        return np.asarray(np.log(usual + triggered[:, 1:]).sum(axis=1) - triggered[:, 0])

    def _mixture(self, p: Host) -> tuple[Host, Host]:
        """With the prior's extremes before `p`, so that the rates are always the same."""
        longest = self._model.sequence.catalog.end + math.exp(_HIGHEST[2])
        return exponentials(np.r_[_LOWEST[3], _HIGHEST[3], p], math.exp(_LOWEST[2]), longest, 1)

    def _sums(self, model: Model) -> Host:
        """A column for each s. The first row is the expected number of recorded aftershocks, and
        the others their rate at each scored event."""
        likelihood, s = self._model.likelihood, self._s
        t, start, end = likelihood.catalog.t, likelihood.catalog.start, likelihood.catalog.end
        after = np.zeros((len(t), len(s)))
        for evaluator, term in likelihood.triggering.terms(model):
            events, ages, weights, _ = evaluator.regional_sources(term)
            np.add.at(after, events, weights[:, None] * np.exp(-np.outer(ages, s)))
        for k, left in enumerate(np.exp(-np.outer(np.diff(t), s))):
            after[k + 1] += after[k] * left

        def rates(times: Host) -> Host:
            latest = np.searchsorted(t, times) - 1
            return np.asarray(after[latest] * np.exp(-np.outer(times - t[latest], s)))

        begins = np.append(start, t[t > start])
        opening = np.vstack([rates(begins[:1]), after[t > start]])
        whole = (opening * -np.expm1(-np.outer(np.diff(begins, append=end), s))).sum(axis=0) / s
        times, missed = likelihood.triggering.exposure.missed(_RULE_ONSET)
        return np.vstack([whole - missed @ rates(times), rates(t[likelihood.catalog.scored])])


def is_possible(model: SequenceModel, numbers: Host) -> Host:
    """Where the prior has any mass."""
    possible = np.asarray(((numbers > _LOWEST) & (numbers < _HIGHEST)).all(axis=1))
    possible[possible] = model.dies_out(numbers[possible])
    return possible


def draw_numbers(model: SequenceModel, n: int, seed: int) -> Chains:
    (means, spreads), loglik = model.generic.prior(model.sequence), TimesLikelihood(model)

    def log_density(numbers: Host) -> Host:
        logs, possible = np.full(len(numbers), -math.inf), is_possible(model, numbers)
        own = numbers[possible]
        logs[possible] = loglik(own) - (((own - means) / spreads) ** 2).sum(axis=1) / 2
        return logs

    start = np.clip(model.usual_numbers, _LOWEST + 0.1, _HIGHEST - 0.1)
    return sample(log_density, start, np.diag(spreads**2), n, seed, _WALKERS, _MOST_STEPS)
