"""The triggering sums at a stated accuracy. This module alone picks the method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.contracts import TINY, PairKernel, PairSums
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.pairs import Pairs
from retas_gpu.errors import InputError, require_number
from retas_gpu.likelihood.density import NO_SCORES
from retas_gpu.likelihood.expansion import (
    AccurateExpansion,
    Expansion,
    position,
    shaping_parameters,
)
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.sample_check import Bias, main_shock_rate, sampled_error, tried_share
from retas_gpu.likelihood.terms.ruptures import layout_of
from retas_gpu.likelihood.triggering import Triggering, TriggerSums
from retas_gpu.model.model import Model
from retas_gpu.model.profile import FLAT, GAUSSIAN, POWER_LAW

DEFAULT_TOLERANCE = 1e-6
EXACT_UP_TO_EVENTS = 20_000
"""Results on catalogs of this size come from every pair, whatever the tolerance."""
GROUPED_FROM_EVENTS = {POWER_LAW: 2500, GAUSSIAN: 30_000, FLAT: math.inf}
"""A search is quicker through groups from this size on. Sums over time alone are linear anyway."""
GAUSSIAN_EXACT_UP_TO_EVENTS = 200_000
"""One Gaussian sum skips most pairs, and up to this size costs less than groups and their check."""

# What one group may be off by, as a share of the intensity: for a rough search, for second
# derivatives, for drawing parents, and for an estimate of the intensity itself.
_ROUGH_SHARE, _NEAR_SHARE, _PARENT_SHARE, _REFERENCE_SHARE = 0.3, 3e-2, 3e-2, 100.0
_ANY_ERROR = 1e200
# How far, on the search's scale, the parameters may move before the sums are made again: in the
# course of a climb, and at its end.
_ROUGH_REACH, _ROUGH_HOLD, _SERIES_REACH = 1.0, 0.15, 0.12
_EXPANSION_REACH, _EXPANSION_HOLD = 0.2, 0.03
# The series' remainder times √n. It moves estimates by some tenths of this, in standard errors.
_SHIFT_WHEN_LARGE, _SHIFT_WHEN_SMALL = 0.03, 2e-4
# Far out in a Gaussian's tail a series can overshoot, and lift a term from this share to matter.
_FAINT = 1e-6
_TIGHTENINGS, _TIGHTER = 3, 30.0
# A sum of float32 terms is off by about a quarter of this. It needs intensities, at K = 1, that
# are far from the limits of float32, and gaps that a pair of them can tell from 0.
_MIXED_FROM_TOLERANCE, _MIXED_RANGE, _MIXED_RESOLUTION = 5e-7, 1e20, 2.0**-42


def checked_tolerance(tolerance: Any) -> float:
    value = require_number("tolerance", tolerance)
    if not 0 <= value <= 0.01:
        raise InputError(
            f"tolerance is the error in the log-likelihood per event, and must be from 0 to 0.01, "
            f"not {value:g}: the default is {DEFAULT_TOLERANCE:g}."
        )
    return value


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
        self.exact = not mixed

    def __call__(self, model: Model) -> TriggerSums:
        return self._triggering.sums(model, mixed=self._mixed)

    def reaches(self, model: Model) -> bool:
        """Whether these sums can still guide a search at the model."""
        return True

    def holds_at(self, model: Model) -> bool:
        """Whether they have their accuracy there."""
        return self.reaches(model)

    def places_maximum_at(self, model: Model) -> bool:
        """Whether their gradient there is good enough for estimates, too."""
        return self.holds_at(model)

    def reported(self, model: Model) -> tuple[TriggerSums, float]:
        """The sums behind a result, and their error in the log-likelihood per event."""
        return self(model), 0.0


class _Rough(Summation):
    """Loose groups, less their bias."""

    def __init__(self, likelihood: Likelihood, anchor: Model, mixed: bool, hint: Array) -> None:
        intensity = _intensity(likelihood, anchor, hint)
        super().__init__(likelihood.triggering.grouped(anchor, _ROUGH_SHARE * intensity), mixed)
        self.exact, self._anchor, self._faint = False, anchor, _FAINT * intensity
        self._expansion: Expansion | None = None
        self._bias = Bias(likelihood, anchor, self._uncorrected(anchor), mixed)

    def _uncorrected(self, model: Model) -> TriggerSums:
        """Each sum also serves the models near it, and most of a search's steps are short."""
        if self._expansion is None or _drift(self._expansion.centre, model) > _SERIES_REACH:
            self._expansion = None  # frees the old one first
            self._expansion = Expansion.of(self._triggering.ordinary, model, self._mixed)
            self._expansion.keep_bends(self._expansion.phi > self._faint)
        return self._triggering.with_ordinary(model, self._expansion(model))

    def __call__(self, model: Model) -> TriggerSums:
        return self._bias.removed(model, self._uncorrected(model))

    def reaches(self, model: Model) -> bool:
        return _drift(self._anchor, model) < _ROUGH_REACH

    def holds_at(self, model: Model) -> bool:
        return _drift(self._anchor, model) < _ROUGH_HOLD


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
            term = likelihood.triggering.ordinary.grouped(anchor, _NEAR_SHARE * intensity)
            return Expansion.of(term, model, mixed)

        accurate = checked.terms.ordinary.sums(anchor, True, checked.mixed)
        self._expansion = AccurateExpansion(likelihood.space, anchor, accurate, loose)
        self._tolerance, self._bias = tolerance, checked.bias
        self._found: tuple[Model, TriggerSums, float] | None = None

    def __call__(self, model: Model) -> TriggerSums:
        sums = self._triggering.with_ordinary(model, self._expansion(model))
        return self._bias.removed(model, sums) if self._bias else sums

    def reaches(self, model: Model) -> bool:
        return _drift(self._anchor, model) < _EXPANSION_REACH

    def holds_at(self, model: Model) -> bool:
        drift = _drift(self._anchor, model)
        near = drift < _EXPANSION_HOLD
        return drift == 0 or (near and self._checked(model)[1] <= self._tolerance)

    def places_maximum_at(self, model: Model) -> bool:
        likelihood = self._likelihood
        large = _groups_pay(likelihood.backend, len(likelihood.catalog.t))
        most = _SHIFT_WHEN_LARGE if large else _SHIFT_WHEN_SMALL
        shift = self._expansion.remainder(model) * math.sqrt(len(likelihood.catalog))
        return shift < most and self.holds_at(model)

    def reported(self, model: Model) -> tuple[TriggerSums, float]:
        large = _is_large(self._likelihood, model)
        if large and self._checked(model)[1] <= self._tolerance:
            return self._checked(model)
        checked = _checked_groups(self._likelihood, model, self._tolerance, True, self._mixed)
        return checked.sums, checked.error

    def _checked(self, model: Model) -> tuple[TriggerSums, float]:
        if self._found is None or self._found[0] is not model:
            sums = self(model)
            self._found = model, sums, sampled_error(self._likelihood, model, sums.phi)
        return self._found[1:]


def summation(
    likelihood: Likelihood, model: Model, accuracy: Accuracy, hint: Array = None
) -> Summation:
    """Sums for a search from `model`. `hint` is φ under a similar model, if that is at hand."""
    triggering, fewest = likelihood.triggering, GROUPED_FROM_EVENTS[model.kernel.profile.kind]
    pairs, kernel = triggering.ordinary.pairs, triggering.ordinary.kernel(model)
    too_few = len(likelihood.catalog.t) < fewest
    if accuracy.tolerance == 0 or too_few or not pairs.can_group(kernel):
        guiding = accuracy.tolerance is None and model.spatial is not None
        return Summation(triggering, accuracy.mixed and guiding)
    if accuracy.tolerance is not None:
        return _Anchored(likelihood, model, accuracy.tolerance, accuracy.mixed, hint)
    return _Rough(likelihood, model, accuracy.mixed, hint)


def sums_within(
    likelihood: Likelihood, model: Model, tolerance: float, scores: bool = False
) -> tuple[TriggerSums, float]:
    """The sums under one model, and the error per event that a check of them found."""
    checked = _checked_groups(likelihood, model, checked_tolerance(tolerance), scores, True)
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
    scores: bool,
    mixed: bool,
    intensity: Array = None,
) -> _Checked:
    triggering = likelihood.triggering
    if tolerance and _is_large(likelihood, model):
        if intensity is None:
            intensity = _intensity(likelihood, model, None)
        mixed = mixed and _float32_serves(likelihood, model, tolerance, intensity)
        share = tried_share(likelihood, model, tolerance, intensity, scores, mixed)
        for _ in range(_TIGHTENINGS):
            grouped = triggering.grouped(model, share * intensity)
            sums = grouped.sums(model, scores, mixed)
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
    return _Checked(triggering, False, None, triggering.sums(model, scores), 0.0)


def _float32_serves(
    likelihood: Likelihood, model: Model, tolerance: float, intensity: Array
) -> bool:
    space, t = likelihood.space, likelihood.catalog.t
    unit = intensity / (model.triggering.K or 1.0)
    in_range = space.xp.all((unit > 1 / _MIXED_RANGE) & (unit < _MIXED_RANGE))
    gaps, shortest = np.diff(t), _MIXED_RESOLUTION * np.abs(t[1:])
    resolved = not ((gaps > 0) & (gaps < shortest)).any()
    return tolerance >= _MIXED_FROM_TOLERANCE and resolved and bool(space.download(in_range))


def for_parents(
    backend: Backend, pairs: Pairs, kernel: PairKernel, tolerance: float, scale: Array = None
) -> PairSums:
    """What to draw parents from. Groups change a parent's chance by about 0.1%.
    `scale` is what those chances are shares of, or less; by default, the sums."""
    large = _groups_pay(backend, math.isqrt(len(pairs.sources) * len(pairs.targets)))
    skips_most = kernel.profile.kind == GAUSSIAN and kernel.profile.dimensions == 2
    if skips_most or not (tolerance and large):
        return pairs

    def rough(allowed: Array) -> Array:
        return pairs.grouped(kernel, allowed).sums(kernel, NO_SCORES, mixed=True)[0, :]

    if kernel.profile.kind == FLAT:
        scale = pairs.sums(kernel, NO_SCORES)[0, :]
    elif scale is None:
        scale = _refined(backend, rough, len(pairs.targets))
    return pairs.grouped(kernel, _PARENT_SHARE * scale)


def _groups_pay(backend: Backend, events: int) -> bool:
    return backend.FUSED and events > EXACT_UP_TO_EVENTS


def _is_large(likelihood: Likelihood, model: Model) -> bool:
    events, kind = len(likelihood.catalog.t), model.kernel.profile.kind
    skips_enough = kind == GAUSSIAN and events <= GAUSSIAN_EXACT_UP_TO_EVENTS
    return _groups_pay(likelihood.backend, events) and kind != FLAT and not skips_enough


def _intensity(likelihood: Likelihood, model: Model, hint: Array) -> Array:
    """Roughly, the intensity at each target: the scale for the error of its sum."""
    floor = main_shock_rate(likelihood, model)
    large = _groups_pay(likelihood.backend, len(likelihood.catalog.t))

    def rough(allowed: Array) -> Array:
        grouped = likelihood.triggering.grouped(model, allowed)
        return grouped.sums(model, scores=False, mixed=large).phi + floor

    return _refined(likelihood.backend, rough, floor.shape[0]) if hint is None else hint + floor


def _refined(backend: Backend, rough: Callable[[Array], Array], count: int) -> Array:
    """Each estimate sets the error allowed in the next, for as long as it proves far too high."""
    xp = backend.space.xp
    estimate = rough(backend.space.zeros(count) + _ANY_ERROR)
    allowed = _REFERENCE_SHARE * estimate
    for _ in range(20):
        found = xp.where(allowed < 0, estimate, rough(allowed))
        allowed = xp.where(estimate > 3 * found + TINY, _REFERENCE_SHARE * found, -math.inf)
        estimate = found
        if bool(backend.space.download(xp.all(allowed < 0))):
            break
    return estimate


def _any_not_finite(backend: Backend, values: Array) -> bool:
    return not backend.space.download(backend.space.xp.all(backend.space.xp.isfinite(values)))


def _overrated(backend: Backend, assumed: Array, found: Array) -> bool:
    """Whether targets that the sample may miss were allowed enough error to matter."""
    xp = backend.space.xp
    ratio = assumed / (found + TINY + 1e-6 * assumed)
    return bool(backend.space.download((xp.mean(ratio) > 2) | (xp.max(ratio) > 1000)))


def _drift(anchor: Model, model: Model) -> float:
    """How far the ordinary term's shape has moved; infinite if the terms are others."""
    if model.trigger_names != anchor.trigger_names or (
        model.ruptures and layout_of(model) != layout_of(anchor)
    ):
        return math.inf
    shaping = shaping_parameters(model)
    return float(np.abs(position(shaping, model) - position(shaping, anchor)).max())
