"""How far grouped sums are off, from exact sums at a sample of the targets."""

import math

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.model import Model

SAMPLE = 1024
_ROUNDED_CHANCE = 1e-6
# What one group may be off by, as a share of the intensity and per unit of tolerance, at first.
_SHARE_PER_TOLERANCE = 3.0
# Trials aim at this part of the tolerance. The share that gives an error goes as this power of it.
_TRIALS, _AIM, _SHARE_BY_ERROR = 3, 0.9, 1.4


def sampled_error(likelihood: Likelihood, model: Model, phi: Array) -> float:
    """The error in the log-likelihood per event, from exact sums at evenly spaced targets: the
    size of its estimate, plus two standard errors."""
    download, (rows, exact) = likelihood.space.download, _exact_sample(likelihood, model)
    aftershock, found = (download(a)[rows] for a in (likelihood.aftershock(model, phi), phi))
    floor = download(main_shock_rate(likelihood, model))[rows] + TINY
    # The chance of being an aftershock gives the slope, unless it is all rounding, or the sum is
    # off by as much as one that was left out.
    aftershock, plain = np.abs(aftershock), 1 / (exact + floor)
    slope = np.where(aftershock > _ROUNDED_CHANCE, aftershock / (found + TINY), plain)
    slope = np.where(found < exact / 2, plain, slope)
    return _per_event(likelihood, (found - exact) * slope)


def tried_share(
    likelihood: Likelihood, model: Model, tolerance: float, intensity: Array, mixed: bool
) -> float:
    """What one group may be off by, found on the sample alone. The groups' errors add up, and there
    are more of them in a larger catalog."""
    space, (rows, exact) = likelihood.space, _exact_sample(likelihood, model)
    marked = -(space.download(intensity) + TINY)
    scale = marked[rows] = -marked[rows]
    share = _SHARE_PER_TOLERANCE * tolerance
    for _ in range(_TRIALS):
        grouped = likelihood.triggering.grouped(model, space.upload(share * marked))
        sums = grouped.sums(model, scores=False, mixed=mixed)
        error = _per_event(likelihood, (space.download(sums.phi)[rows] - exact) / scale)
        if not error > _AIM * tolerance:
            break
        share *= (_AIM**2 * tolerance / error) ** _SHARE_BY_ERROR
    return share


def _exact_sample(likelihood: Likelihood, model: Model) -> tuple[Host, Host]:
    rows, triggering = likelihood.sample(SAMPLE)
    return rows, likelihood.space.download(triggering.sums(model, scores=False).phi)


def _per_event(likelihood: Likelihood, errors: Host) -> float:
    """From the errors in the log-likelihood at the sample."""
    targets = likelihood.scored_targets.shape[0]
    spread = errors.std() * math.sqrt(max(1 / len(errors) - 1 / targets, 0.0))
    return float(abs(errors.mean()) + 2 * spread) * targets / len(likelihood.catalog)


def main_shock_rate(likelihood: Likelihood, model: Model) -> Array:
    return likelihood.density(model) / model.renewal.mean
