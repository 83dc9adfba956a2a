"""Sums of a model that has formulas of its own, from samples of the parents, and their check.

A sample's errors have a mean of 0, and are independent from batch to batch. So exact sums at some
whole batches say how large their total is, which is far less than the total of their sizes.
"""

import math

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.backends.fused.sampled_pairs import batch_order
from retas_gpu.backends.portable.formula_sums import BATCH
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.sample_check import main_shock_rate, target_errors
from retas_gpu.likelihood.terms.evaluator import event_points
from retas_gpu.likelihood.terms.formulas import FormulaEvaluator
from retas_gpu.likelihood.triggering import Triggering, TriggerSums
from retas_gpu.model.model import Model

# A source that adds this share of the intensity is sure to be taken: for a first idea of that
# intensity, and for a search. Groups of a fused term may then be off by the last.
_FIRST_SHARE, _SEARCH_SHARE, _GROUP_SHARE = 0.1, 0.01, 0.03
_CHECKED_BATCHES, _TRIALS, _AIM = 96, 8, 0.8
# The error goes as this power of the share, or faster, which a shorter step finds out.
_ERROR_BY_SHARE, _LONGEST_STEP = 0.7, 0.15
# A mean error of this many standard errors is no chance.
_SYSTEMATIC = 4.0


def intensity_of(likelihood: Likelihood, model: Model, hint: Array = None) -> Array:
    """Roughly, at each target. `hint` is φ under a similar model."""
    floor, triggering = main_shock_rate(likelihood, model) + TINY, likelihood.triggering
    if hint is not None:
        return floor + hint
    own = ((e, term) for e, term in triggering.terms(model) if isinstance(e, FormulaEvaluator))
    least = sum((evaluator.of_latest(term) for evaluator, term in own), floor)
    first = triggering.grouped(model, _GROUP_SHARE * least, sampled=_FIRST_SHARE * least)
    return likelihood.space.xp.maximum(least, floor + first.sums(model, False).phi)


def for_search(likelihood: Likelihood, model: Model, intensity: Array) -> Triggering:
    allowed = _GROUP_SHARE * intensity
    return likelihood.triggering.grouped(model, allowed, sampled=_SEARCH_SHARE * intensity)


def within(
    likelihood: Likelihood, model: Model, tolerance: float, gradient: bool, intensity: Array = None
) -> tuple[TriggerSums, float]:
    """The sums, and the error per event that a check of them found. The share is tried on the
    checked batches alone. Where no sample will do, every pair is summed."""
    triggering, space = likelihood.triggering, likelihood.space
    if tolerance and likelihood.plan(model).grouped_results:
        intensity = intensity_of(likelihood, model) if intensity is None else intensity
        rows, share = _checked(likelihood)[0], _SEARCH_SHARE / 10
        # Without locations a batch's targets want the same sources, which makes lists longer.
        share *= 1 if model.has_places else BATCH
        wanted = space.upload(np.isin(np.arange(intensity.shape[0]), rows), "bool")
        grouping = tolerance * intensity
        for _ in range(_TRIALS):
            trial = triggering.grouped(model, grouping, wanted, share * intensity)
            if not trial.samples(model, triggering):
                break
            error = error_of(likelihood, model, trial.sums(model, False).phi, intensity)
            if error <= _AIM * tolerance:
                whole = triggering.grouped(model, grouping, sampled=share * intensity)
                sums = whole.sums(model, gradient)
                if (error := error_of(likelihood, model, sums.phi)) <= tolerance:
                    return sums, error
            if not math.isfinite(error):
                break
            share *= max((_AIM**2 * tolerance / error) ** (1 / _ERROR_BY_SHARE), _LONGEST_STEP)
            grouping = grouping / 3
    return triggering.sums(model, gradient), 0.0


def error_of(likelihood: Likelihood, model: Model, phi: Array, intensity: Array = None) -> float:
    """In the log-likelihood per event: three standard errors, and any bias. Given the `intensity`,
    φ need only be known at the checked batches."""
    rows, batches, triggering = _checked(likelihood)
    download = likelihood.space.download
    exact = download(triggering.sums(model, False).phi)
    if intensity is None:
        errors = target_errors(likelihood, model, phi, rows, exact)
    else:
        errors = (download(phi)[rows] - exact) / download(intensity)[rows]
    totals, scale = np.bincount(batches, errors), phi.shape[0] / len(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        spread, bias = math.sqrt(np.sum(totals**2)), abs(totals.sum())
        # The log of an unbiased sum is too low by half of its variance.
        bias = np.sum(errors**2) / 2 + bias * (bias > _SYSTEMATIC * spread)
        return float(3 * spread * math.sqrt(scale) + bias * scale) / len(likelihood.catalog)


def _checked(likelihood: Likelihood) -> tuple[Host, Host, Triggering]:
    """Some whole batches: their targets, the batch of each, and the terms at those alone."""

    def build() -> tuple[Host, Host, Triggering]:
        events = event_points(likelihood.catalog)
        batch = np.argsort(batch_order(events[likelihood.targets], len(events))) // BATCH
        count = int(batch.max()) + 1
        # A fixed stride could keep to one corner of every slab.
        chosen = np.random.default_rng(0).permutation(count)[:_CHECKED_BATCHES]
        rows = np.flatnonzero(np.isin(batch, chosen))
        return rows, batch[rows], likelihood.at_targets(rows)

    return likelihood.set_up.get("batches", None, build)
