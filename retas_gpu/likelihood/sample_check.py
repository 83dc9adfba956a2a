"""How far grouped sums are off, and their bias, from exact sums at a sample of the targets."""

import math

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.likelihood.expansion import position
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.triggering import TriggerSums
from retas_gpu.model.model import Model

SAMPLE = 1024
_ROUNDED_CHANCE = 1e-6
# What one group may be off by, as a share of the intensity and per unit of tolerance, at first.
_SHARE_PER_TOLERANCE = 5.0
# Trials aim at this part of the tolerance. The share that gives an error goes as this power of it.
_TRIALS, _AIM, _SHARE_BY_ERROR = 3, 0.85, 1.8


class Bias:
    """Groups err mostly to one side, which in a large catalog adds up. One factor on all targets,
    and one shift of each derivative, make the sums right on average at the sample."""

    def __init__(
        self, likelihood: Likelihood, model: Model, grouped: TriggerSums, mixed: bool = False
    ) -> None:
        self._space, self._anchor = likelihood.space, model
        rows, triggering = likelihood.sample(SAMPLE)
        xp, chosen = self._space.xp, self._space.upload(rows, "int64")
        exact = triggering.sums(model, grouped.log_gradient is not None, mixed)
        phi = xp.take(grouped.phi, chosen)
        floor = xp.take(main_shock_rate(likelihood, model), chosen) + TINY
        # Each target counts by its chance of being an aftershock, as in the gradient.
        wanted = exact.phi / (exact.phi + floor)
        factor = (xp.sum(wanted) + TINY) / (xp.sum(phi / (exact.phi + floor)) + TINY)
        # Where φ is nothing beside the background, there is nothing to correct.
        known = xp.abs(factor - 1) < 0.5
        self._factor = float(self._space.download(xp.where(known, factor, 1.0)))
        if grouped.log_gradient is not None:
            found = factor * phi / (factor * phi + floor)
            slopes = xp.take(grouped.log_gradient, chosen, axis=1)
            missing = xp.sum(exact.log_gradient * wanted - slopes * found, axis=1)
            tilt = xp.where(known, missing / (xp.sum(found) + TINY), 0.0)
            self._tilt = self._space.download(tilt) * _slopes(model)

    def removed(self, model: Model, grouped: TriggerSums) -> TriggerSums:
        """From sums through the same groups; with a gradient, also at models near the first."""
        if grouped.log_gradient is None:
            return TriggerSums(grouped.phi * self._factor, None)
        parameters = model.trigger_parameters
        moved = position(parameters, model) - position(parameters, self._anchor)
        phi = grouped.phi * (self._factor * float(np.exp(self._tilt @ moved)))
        shift = self._space.upload(self._tilt / _slopes(model))
        return TriggerSums(phi, grouped.log_gradient + shift[:, None])


def _slopes(model: Model) -> Host:
    values = model.params
    return np.array([p.slope(values[p.name]) for p in model.trigger_parameters])


def sampled_error(likelihood: Likelihood, model: Model, phi: Array) -> float:
    """The error in the log-likelihood per event, from exact sums at evenly spaced targets: the
    size of its estimate, plus three standard errors."""
    return _per_event(
        likelihood, target_errors(likelihood, model, phi, *_exact_sample(likelihood, model))
    )


def target_errors(
    likelihood: Likelihood, model: Model, phi: Array, rows: Host, exact: Host
) -> Host:
    """In the log-likelihood, from the `exact` sums at some targets."""
    download = likelihood.space.download
    aftershock, found = (download(a)[rows] for a in (likelihood.aftershock(model, phi), phi))
    floor = download(main_shock_rate(likelihood, model))[rows] + TINY
    # The chance of being an aftershock gives the slope, unless it is all rounding, or the sum is
    # off by as much as one that was left out.
    aftershock, plain = np.abs(aftershock), 1 / (exact + floor)
    slope = np.where(aftershock > _ROUNDED_CHANCE, aftershock / (found + TINY), plain)
    slope = np.where(found < exact / 2, plain, slope)
    return np.asarray((found - exact) * slope)


def tried_share(
    likelihood: Likelihood,
    model: Model,
    tolerance: float,
    intensity: Array,
    gradient: bool,
    mixed: bool,
) -> float:
    """What one group may be off by, found on the sample alone. The groups' errors add up, and there
    are more of them in a denser catalog. Their mean does not count, as `Bias` takes it off."""
    space, (rows, exact) = likelihood.space, _exact_sample(likelihood, model, gradient)
    scale = space.download(intensity)[rows] + TINY
    wanted = space.upload(np.isin(np.arange(intensity.shape[0]), rows), "bool")
    share = _SHARE_PER_TOLERANCE * tolerance
    for _ in range(_TRIALS):
        grouped = likelihood.triggering.grouped(model, share * (intensity + TINY), wanted)
        sums = grouped.sums(model, gradient=False, mixed=mixed)
        errors = (space.download(sums.phi)[rows] - exact) / scale
        error = _per_event(likelihood, errors - errors.mean())
        if not error > _AIM * tolerance:
            break
        share *= (_AIM**2 * tolerance / error) ** _SHARE_BY_ERROR
    return share


def _exact_sample(
    likelihood: Likelihood, model: Model, gradient: bool = False
) -> tuple[Host, Host]:
    """With `gradient`, that is summed along, and kept for whoever asks next."""
    rows, triggering = likelihood.sample(SAMPLE)
    return rows, likelihood.space.download(triggering.sums(model, gradient).phi)


def _per_event(likelihood: Likelihood, errors: Host) -> float:
    """From the errors in the log-likelihood at the sample."""
    targets = likelihood.scored_targets.shape[0]
    with np.errstate(over="ignore"):
        spread = errors.std() * math.sqrt(max(1 / len(errors) - 1 / targets, 0.0))
    return float(abs(errors.mean()) + 3 * spread) * targets / len(likelihood.catalog)


def main_shock_rate(likelihood: Likelihood, model: Model) -> Array:
    return likelihood.under(model).density(model) / model.renewal.mean
