"""The triggering sums at a stated accuracy. `Plan` says by which method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY, PairKernel, PairSums
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.backends.space import Space
from retas_gpu.likelihood import sampled_sums
from retas_gpu.likelihood.density import NO_GRADIENT
from retas_gpu.likelihood.expansion import (
    AccurateExpansion,
    Expansion,
    position,
    shaping_parameters,
)
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE, Plan, checked_tolerance
from retas_gpu.likelihood.sample_check import Bias, main_shock_rate, sampled_error, tried_share
from retas_gpu.likelihood.terms.formulas import FormulaParents
from retas_gpu.likelihood.triggering import Triggering, TriggerSums
from retas_gpu.model.model import Model
from retas_gpu.model.profile import FLAT, GAUSSIAN
from retas_gpu.workspace import Same, Workspace

# What one group may be off by, as a share of the intensity: for a rough search, for second
# derivatives, for drawing parents, and for an estimate of the intensity itself.
_ROUGH_SHARE, _NEAR_SHARE, _PARENT_SHARE, _REFERENCE_SHARE = 0.3, 3e-2, 3e-2, 100.0
_ANY_ERROR = 1e200
# How far, on the search's scale, the parameters may move before the sums are made again: in the
# course of a climb, and at its end. Rough groups outlast their series.
_ROUGH_REACH, _SERIES_REACH, _ROUGH_HOLD = 1.0, 0.25, 0.15
_EXPANSION_REACH, _EXPANSION_HOLD = 0.2, 0.03
# The series' remainder times √n. It moves estimates by some tenths of this, in standard errors.
_SHIFT_WHEN_LARGE, _SHIFT_WHEN_SMALL = 0.03, 2e-4
# Far out in a Gaussian's tail a series can overshoot, and lift a term from this share to matter.
_FAINT = 1e-6
# The same for a sample of the parents, and how far from its accurate sum a maximum may lie.
_SAMPLE_REACH, _SAMPLE_HOLD = 1.5, 0.5
_CORRECTED_WHEN_LARGE, _CORRECTED_WHEN_SMALL = 0.2, 0.05
_TIGHTENINGS, _TIGHTER = 3, 30.0
# A sum of float32 terms is off by about a quarter of this. It needs intensities, at K = 1, that
# are far from the limits of float32, and gaps that a pair of them can tell from 0.
_MIXED_FROM_TOLERANCE, _MIXED_RANGE, _MIXED_LAG_ERROR = 5e-7, 1e20, 1 / 32


class Use(Enum):
    """What sums are good for at a model: to guide a search, to give the log-likelihood at their
    accuracy, or with their gradient, to place its maximum too."""

    GUIDE, VALUE, ESTIMATE = range(3)


@dataclass(frozen=True)
class Accuracy:
    """The error in the log-likelihood per event, or None for sums that only guide a search.
    With `mixed`, their terms may be float32 where that is accurate enough."""

    tolerance: float | None = DEFAULT_TOLERANCE
    mixed: bool = False


class Summation:
    """Sums that are smooth in the parameters. These are over every pair, and hold everywhere."""

    def __init__(self, triggering: Triggering, mixed: bool = False) -> None:
        self._triggering, self._mixed = triggering, mixed
        self.exact, self._kept = not mixed, Workspace()

    def __call__(self, model: Model) -> TriggerSums:
        """Steps of the background and the renewal law leave the sums as they are."""
        key = model.trigger_names, [(term.layout, term.key, term.factor) for term in model.terms]
        return self._kept.get("sums", key, lambda: self._sums(model))

    def _sums(self, model: Model) -> TriggerSums:
        return self._triggering.sums(model, mixed=self._mixed)

    def serves(self, model: Model, use: Use) -> bool:
        return True

    def series_near(self, model: Model) -> Expansion | None:
        """Of the first term, if that is good enough for other rough sums to start with."""
        return None

    def reported(self, model: Model) -> tuple[TriggerSums, float]:
        """The sums behind a result, and their error in the log-likelihood per event."""
        return self(model), 0.0


class _Rough(Summation):
    """Loose groups, less their bias."""

    def __init__(
        self,
        likelihood: Likelihood,
        anchor: Model,
        mixed: bool,
        hint: Array,
        series: Expansion | None,
    ) -> None:
        intensity = _intensity(likelihood, anchor, hint)
        super().__init__(likelihood.triggering.grouped(anchor, _ROUGH_SHARE * intensity), mixed)
        self.exact, self._anchor, self._faint = False, anchor, _FAINT * intensity
        self._expansion = series
        self._bias = Bias(likelihood, anchor, self._uncorrected(anchor), mixed)

    def _uncorrected(self, model: Model) -> TriggerSums:
        """Each sum also serves the models near it, and most of a search's steps are short."""
        if self._expansion is None or _drift(self._expansion.centre, model) > _SERIES_REACH:
            self._expansion = None  # frees the old one first
            self._expansion = Expansion.of(self._triggering.terms(model)[0][0], model, self._mixed)
            self._expansion.keep_hessian(self._expansion.phi > self._faint)
        return self._triggering.sums(model, first=self._expansion(model))

    def _sums(self, model: Model) -> TriggerSums:
        return self._bias.removed(model, self._uncorrected(model))

    def serves(self, model: Model, use: Use) -> bool:
        reach = _ROUGH_HOLD if use is Use.ESTIMATE else _ROUGH_REACH
        same_terms = _layouts(self._anchor) == _layouts(model)
        near = use is Use.GUIDE or self.series_near(model) is not None
        return same_terms and near and _drift(self._anchor, model) < reach

    def series_near(self, model: Model) -> Expansion | None:
        series = self._expansion
        return series if series and _drift(series.centre, model) < _ROUGH_HOLD else None


class _Anchored(Summation):
    """One accurate sum, whose `Expansion` serves the models near it."""

    def __init__(
        self, likelihood: Likelihood, anchor: Model, tolerance: float, mixed: bool, hint: Array
    ) -> None:
        intensity = _intensity(likelihood, anchor, hint)
        # Some of the tolerance is left for the steps that a search takes from here.
        checked = _checked_groups(likelihood, anchor, 0.7 * tolerance, True, mixed, intensity)
        super().__init__(checked.terms, mixed)
        self.exact, self._likelihood, self._anchor = False, likelihood, anchor

        def loose(model: Model) -> Expansion:
            evaluator, term = likelihood.triggering.terms(anchor)[0]
            return Expansion.of(evaluator.grouped(term, _NEAR_SHARE * intensity), model, mixed)

        evaluator, term = checked.terms.terms(anchor)[0]
        accurate = evaluator.sums(term, True, checked.mixed)
        self._expansion = AccurateExpansion(likelihood.space, anchor, accurate, loose)
        evaluator.forget_sums()
        self._tolerance, self._bias = tolerance, checked.bias

    def _sums(self, model: Model) -> TriggerSums:
        sums = self._triggering.sums(model, first=self._expansion(model))
        return self._bias.removed(model, sums) if self._bias else sums

    def serves(self, model: Model, use: Use) -> bool:
        drift, likelihood = _drift(self._anchor, model), self._likelihood
        if _layouts(self._anchor) != _layouts(model):
            return False
        if use is Use.GUIDE or drift >= _EXPANSION_HOLD:
            return use is Use.GUIDE and drift < _EXPANSION_REACH
        shift = self._expansion.remainder(model) * math.sqrt(len(likelihood.catalog))
        most = _SHIFT_WHEN_LARGE if likelihood.plan(model).large else _SHIFT_WHEN_SMALL
        placed = use is Use.VALUE or shift < most
        return placed and (drift == 0 or self._checked(model)[1] <= self._tolerance)

    def reported(self, model: Model) -> tuple[TriggerSums, float]:
        grouped = self._likelihood.plan(model).grouped_results
        if grouped and self._checked(model)[1] <= self._tolerance:
            return self._checked(model)
        checked = _checked_groups(self._likelihood, model, self._tolerance, True, self._mixed)
        return checked.sums, checked.error

    def _checked(self, model: Model) -> tuple[TriggerSums, float]:
        def compute() -> tuple[TriggerSums, float]:
            sums = self(model)
            return sums, sampled_error(self._likelihood, model, sums.phi)

        return self._kept.get("checked", Same(model), compute)


class _Sampled(Summation):
    """Of formulas, from a sample of the parents that suits the anchor."""

    def __init__(self, likelihood: Likelihood, anchor: Model, mixed: bool, hint: Array) -> None:
        self._intensity = sampled_sums.intensity_of(likelihood, anchor, hint)
        super().__init__(sampled_sums.for_search(likelihood, anchor, self._intensity), mixed)
        self.exact, self._likelihood, self._anchor = False, likelihood, anchor

    def serves(self, model: Model, use: Use) -> bool:
        return self._distance(model) < (_SAMPLE_REACH if use is Use.GUIDE else _SAMPLE_HOLD)

    def _distance(self, model: Model) -> float:
        same = _layouts(self._anchor) == _layouts(model)
        return float(np.abs(self._step_to(model)).max(initial=0.0)) if same else math.inf

    def _step_to(self, model: Model) -> Host:
        parameters = model.trigger_parameters
        return np.asarray(position(parameters, model) - position(parameters, self._anchor))


class _Corrected(_Sampled):
    """Less that sample's error at the anchor, to first order, as one accurate sum shows it. What is
    left is the sample's noise times the square of the step."""

    def __init__(
        self, likelihood: Likelihood, anchor: Model, tolerance: float, hint: Array
    ) -> None:
        super().__init__(likelihood, anchor, False, hint)
        accurate = sampled_sums.within(likelihood, anchor, 0.8 * tolerance, True, self._intensity)[
            0
        ]
        own, self._tolerance = super()._sums(anchor), tolerance
        slopes = accurate.phi * accurate.log_gradient - own.phi * own.log_gradient
        self._missing, self._slopes = accurate.phi - own.phi, slopes * self._scales(anchor)

    def _sums(self, model: Model) -> TriggerSums:
        space, own = self._likelihood.space, super()._sums(model)
        phi = own.phi + self._missing + space.upload(self._step_to(model)) @ self._slopes
        slopes = own.phi * own.log_gradient + self._slopes / self._scales(model)
        # Where φ is nothing beside the background, the correction may overshoot.
        kept = phi > TINY
        return TriggerSums(
            space.xp.where(kept, phi, 0.0),
            space.xp.where(kept, slopes, 0.0) / space.xp.where(kept, phi, 1.0),
        )

    def _scales(self, model: Model) -> Array:
        values = model.params
        scales = [[p.slope(values[p.name])] for p in model.trigger_parameters]
        return self._likelihood.space.upload(np.reshape(scales, (-1, 1)))

    def serves(self, model: Model, use: Use) -> bool:
        distance, large = self._distance(model), self._likelihood.plan(model).large
        if use is Use.GUIDE or distance >= _SAMPLE_HOLD:
            return distance < _SAMPLE_REACH and use is Use.GUIDE
        placed = use is Use.VALUE or distance < (
            _CORRECTED_WHEN_LARGE if large else _CORRECTED_WHEN_SMALL
        )
        return placed and (distance == 0 or self._error(model) <= self._tolerance)

    def reported(self, model: Model) -> tuple[TriggerSums, float]:
        if self._likelihood.plan(model).grouped_results and self._error(model) <= self._tolerance:
            return self(model), self._error(model)
        return sampled_sums.within(self._likelihood, model, self._tolerance, False)

    def _error(self, model: Model) -> float:
        def compute() -> float:
            with np.errstate(all="ignore"):
                return sampled_sums.error_of(self._likelihood, model, self(model).phi)

        return self._kept.get("error", Same(model), compute)


def summation(
    likelihood: Likelihood,
    model: Model,
    accuracy: Accuracy,
    hint: Array = None,
    series: Expansion | None = None,
) -> Summation:
    """Sums for a search from `model`. `hint` is φ under a similar model, and `series` is from
    `Summation.series_near`, if those are at hand."""
    evaluator, term = likelihood.triggering.terms(model)[0]
    grouped = accuracy.tolerance != 0 and likelihood.plan(model).grouped_search
    if grouped and likelihood.plan(model).sampled:
        if accuracy.tolerance is None:
            return _Sampled(likelihood, model, accuracy.mixed, hint)
        return _Corrected(likelihood, model, accuracy.tolerance, hint)
    if not (grouped and evaluator.pairs.can_group(evaluator.kernel(term))):
        guiding = accuracy.tolerance is None and model.has_places
        return Summation(likelihood.triggering, accuracy.mixed and guiding)
    if accuracy.tolerance is not None:
        return _Anchored(likelihood, model, accuracy.tolerance, accuracy.mixed, hint)
    return _Rough(likelihood, model, accuracy.mixed, hint, series)


def sums_within(
    likelihood: Likelihood,
    model: Model,
    tolerance: float = DEFAULT_TOLERANCE,
    gradient: bool = False,
) -> tuple[TriggerSums, float]:
    """The sums under one model, and the error per event that a check of them found."""
    if likelihood.plan(model).sampled:
        return sampled_sums.within(likelihood, model, checked_tolerance(tolerance), gradient)
    checked = _checked_groups(likelihood, model, checked_tolerance(tolerance), gradient, True)
    return checked.sums, checked.error


class _Checked(NamedTuple):
    """Terms that are within a tolerance at one model, in that precision and less that bias, and
    their sums there."""

    terms: Triggering
    mixed: bool
    bias: Bias | None
    sums: TriggerSums
    error: float


def _checked_groups(
    likelihood: Likelihood,
    model: Model,
    tolerance: float,
    gradient: bool,
    mixed: bool,
    intensity: Array = None,
) -> _Checked:
    triggering = likelihood.triggering
    if tolerance and likelihood.plan(model).grouped_results:
        if intensity is None:
            intensity = _intensity(likelihood, model, None)
        mixed = mixed and float32_serves(
            likelihood.space, likelihood.catalog.t, model, tolerance, intensity
        )
        share = tried_share(likelihood, model, tolerance, intensity, gradient, mixed)
        for _ in range(_TIGHTENINGS):
            grouped = triggering.grouped(model, share * intensity)
            sums = grouped.sums(model, gradient, mixed)
            bias = Bias(likelihood, model, sums)
            sums, floor = bias.removed(model, sums), main_shock_rate(likelihood, model)
            error = sampled_error(likelihood, model, sums.phi)
            if not math.isfinite(error) or _any_not_finite(likelihood.backend, sums.phi):
                if not mixed:
                    break
            elif error > tolerance:
                share /= max(_TIGHTER, (4 * error / tolerance) ** 1.5)
            elif not _overrated(likelihood.backend, intensity, sums.phi + floor):
                return _Checked(grouped, mixed, bias, sums, error)
            mixed, found = False, sums.phi + floor
            intensity = likelihood.space.xp.where(found < intensity, found, intensity)
    return _Checked(triggering, False, None, triggering.sums(model, gradient), 0.0)


def float32_serves(space: Space, t: Host, model: Model, tolerance: float, intensity: Array) -> bool:
    unit = intensity / (model.params["K"] or 1.0)
    in_range = space.xp.all((unit > 1 / _MIXED_RANGE) & (unit < _MIXED_RANGE))
    high = t.astype(np.float32)
    gaps, seen = np.diff(t), np.diff(high) + np.diff((t - high).astype(np.float32))
    close = np.abs(seen - gaps) <= _MIXED_LAG_ERROR * (gaps + model.terms[0].onset)
    resolved = bool((close & ((seen > 0) == (gaps > 0))).all())
    return tolerance >= _MIXED_FROM_TOLERANCE and resolved and bool(space.download(in_range))


def for_parents(plan: Plan, pairs: Pairs, kernel: PairKernel, scale: Array = None) -> PairSums:
    """What to draw parents from. Groups change a parent's chance by about 0.1%.
    `scale` is what those chances are shares of, or less; by default, the sums."""
    skips_most = kernel.profile.kind == GAUSSIAN and kernel.profile.dimensions == 2
    if skips_most or len(pairs.sources) * len(pairs.targets) <= plan.grouped_parents_from:
        return pairs
    if isinstance(pairs, FormulaParents):
        return pairs.sampled(kernel, scale)

    def rough(allowed: Array, wanted: Array) -> Array:
        return pairs.grouped(kernel, allowed, wanted).sums(kernel, NO_GRADIENT, mixed=True)[0, :]

    if kernel.profile.kind == FLAT:
        scale = pairs.sums(kernel, NO_GRADIENT)[0, :]
    elif scale is None:
        scale = _refined(pairs.space, rough, len(pairs.targets))
    return pairs.grouped(kernel, _PARENT_SHARE * scale)


def _intensity(likelihood: Likelihood, model: Model, hint: Array) -> Array:
    """Roughly, the intensity at each target: the scale for the error of its sum."""
    floor = main_shock_rate(likelihood, model)

    def rough(allowed: Array, wanted: Array) -> Array:
        grouped = likelihood.triggering.grouped(model, allowed, wanted)
        return grouped.sums(model, gradient=False, mixed=likelihood.plan(model).large).phi + floor

    return _refined(likelihood.space, rough, floor.shape[0]) if hint is None else hint + floor


def _refined(space: Space, rough: Callable[[Array, Array], Array], count: int) -> Array:
    """Each estimate sets the error allowed in the next, for as long as it proves far too high."""
    xp = space.xp
    estimate = rough(space.zeros(count) + _ANY_ERROR, None)
    wanted = ~space.zeros(count, "bool")
    for _ in range(20):
        allowed = xp.where(wanted, _REFERENCE_SHARE * estimate, math.inf)
        found = xp.where(wanted, rough(allowed, wanted), estimate)
        wanted, estimate = estimate > 3 * found + TINY, found
        if not space.download(xp.any(wanted)):
            break
    return estimate


def _any_not_finite(backend: Backend, values: Array) -> bool:
    return not backend.space.download(backend.space.xp.all(backend.space.xp.isfinite(values)))


def _overrated(backend: Backend, assumed: Array, found: Array) -> bool:
    """Whether targets that the sample may miss were allowed enough error to matter."""
    xp = backend.space.xp
    ratio = assumed / (found + TINY + 1e-6 * assumed)
    return bool(backend.space.download((xp.mean(ratio) > 2) | (xp.max(ratio) > 1000)))


def _layouts(model: Model) -> list[tuple[Any, ...]]:
    return [(term.layout, *term.params) for term in model.terms]


def _drift(anchor: Model, model: Model) -> float:
    """How far the first term's shape has moved; infinite if that term is another."""
    if _layouts(model)[0] != _layouts(anchor)[0]:
        return math.inf
    shaping = shaping_parameters(model)
    return float(np.abs(position(shaping, model) - position(shaping, anchor)).max())
