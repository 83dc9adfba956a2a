"""A model's activity on one catalog: what is kept of it, and its terms of the likelihood."""

import math
from functools import cached_property

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.course import Course
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.exposure import rule_onset
from retas_gpu.likelihood.gaps import Expected, FormulaGapRates, Gaps, OmoriGapRates
from retas_gpu.likelihood.terms.evaluator import Integral
from retas_gpu.likelihood.triggering import Triggering
from retas_gpu.model.model import Model
from retas_gpu.workspace import Same, Workspace

GapRates = FormulaGapRates | OmoriGapRates
START, END = -2, -1
"""The marks of the window's edges."""


class Active:
    """Its usual marks are the events on the clock, any other targets, and the window's edges. A
    `detection` that is passed in may differ from the first by a varying rate."""

    def __init__(
        self, triggering: Triggering, catalog: Catalog, detection: Detection, targets: Host
    ) -> None:
        self._triggering, self._catalog, self._detection = triggering, catalog, detection
        self._targets, self.kept = targets, Workspace()

    def course(self, model: Model, detection: Detection) -> Course:
        gaps, rates = self.rates(model)
        key = Same(rates), Same(detection), model.renewal.key, model._modulation
        return self.kept.get(
            "course", key, lambda: self._course(model, detection, gaps, rates.expected)
        )

    def rates(self, model: Model, gradient: bool = False) -> tuple[Gaps, GapRates]:
        """A caller that will want the gradient saves work by asking for it first."""
        law = model._modulation
        assert law is not None
        # The onset matters only to the quadrature of what is missed after large events.
        onset = None if self._catalog.G is None else _onset(model)
        rule = onset, law.blind_days, law.blind_share
        gaps = self.kept.get("gaps", rule, lambda: self._gaps(model, self._other_marks()))
        key = Same(gaps), [(term.layout, term.key, term.factor) for term in model.terms]
        gradient |= OmoriGapRates.serve(model)
        return gaps, self.kept.get(
            "rates", key, lambda: self._rates(model, gaps, None, gradient), gradient
        )

    def course_at(
        self, model: Model, detection: Detection, times: Host, scales: Host | None = None
    ) -> Course:
        """With these times as the last marks. `scales` multiply the ruptures' productivities."""
        gaps = self._gaps(model, times)
        return self._course(
            model, detection, gaps, self._rates(model, gaps, scales, False).expected
        )

    def factor(self, course: Course) -> Host:
        """At the targets."""
        return np.asarray(course.factor[self._target_marks])

    def log_gradient(self, course: Course, of_phi: Host, aftershock: Host) -> Host:
        """As `Likelihood.log_gradient`, from the rows of φ."""
        rows = course.rough_log_gradient(self._at_events(of_phi * aftershock))
        rows = rows.take(self._target_marks, axis=1, mode="clip")
        rows[: len(of_phi)] += of_phi
        return rows

    def integral(self, model: Model, detection: Detection, aftershock: Host | None) -> Integral:
        """The recorded aftershocks that are expected in the window. Given `Evaluation.aftershock`
        of the events on the clock, the gradient is of that less what G adds to their terms."""
        return self._integral(model, self.course(model, detection), aftershock)

    def _other_marks(self) -> Host:
        catalog = self._catalog
        off_clock = catalog.t[self._targets & ~catalog.on_clock]
        return np.append(off_clock, [catalog.start, catalog.end])

    @cached_property
    def _target_marks(self) -> Host:
        on_clock = self._catalog.on_clock
        others = on_clock.sum() + np.cumsum(self._targets & ~on_clock)
        return np.asarray(np.where(on_clock, np.cumsum(on_clock), others)[self._targets] - 1)

    def _at_events(self, values: Host) -> Host:
        """From rows along the targets to rows along the events on the clock."""
        count = int(self._catalog.on_clock.sum())
        if values.shape[-1] == count == self._target_marks.max() + 1:
            return values
        spread = np.zeros((*values.shape[:-1], max(count, self._target_marks.max() + 1)))
        spread[..., self._target_marks] = values
        return spread[..., :count]

    def _integral(self, model: Model, course: Course, aftershock: Host | None) -> Integral:
        counted = np.zeros(len(course.factor))
        counted[: len(course.main_rate)] = self._catalog.scored[self._catalog.on_clock]
        counted[START], counted[END] = -1.0, 1.0
        value = float(counted @ course.count)
        if aftershock is None:
            return Integral(value, {})
        slopes = course.slopes(-np.pad(aftershock, (0, len(counted) - len(aftershock))), counted)
        gradient = self.rates(model, True)[1].gradient(slopes.expected) | slopes.own
        if math.isfinite((law := model.renewal).mean):
            for p, slope in zip(law.PARAMETERS, law.rate_slopes().values(), strict=True):
                gradient[p.name] = slopes.log_main_rate * slope / p.slope(law.params[p.name])
        return Integral(value, gradient)

    def _gaps(self, model: Model, extra: Host) -> Gaps:
        assert model._modulation is not None
        setting = self._triggering.backend, self._catalog, self._detection
        return Gaps(*setting, _onset(model), model._modulation, extra)

    def _rates(self, model: Model, gaps: Gaps, scales: Host | None, gradient: bool) -> GapRates:
        if OmoriGapRates.serve(model):
            return OmoriGapRates(gaps, self._triggering, model, scales)
        return FormulaGapRates(gaps, self._triggering, model, scales, gradient)

    def _course(self, model: Model, detection: Detection, gaps: Gaps, expected: Expected) -> Course:
        assert model._modulation is not None
        boosts = detection.boost(self._catalog.t[self._catalog.on_clock])
        return Course(model._modulation, gaps, expected, boosts / model.renewal.mean)


def _onset(model: Model) -> float:
    return rule_onset(min(term.regional_onset for term in model.terms))
