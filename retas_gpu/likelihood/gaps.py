"""The aftershocks that a model expects in the region, from each recorded event to the next."""

from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.fused import time_sums
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.gap_sums import Timeline
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.triggering import Triggering
from retas_gpu.model.activity import Activity
from retas_gpu.model.model import Model


class Expected(NamedTuple):
    """Per mark: the `rate` of all aftershocks just before it, and the `number` of recorded ones
    since the last event on the clock."""

    rate: Host
    number: Host


class Gaps:
    """Its marks are the events on the clock, and then the `extra` times. Gap g follows g of those
    events, and `gap` is each mark's. `onset` is as for `Detection.missed`. Of the `law`, only
    the blind time matters, and `sight` is its share at each mark."""

    def __init__(
        self,
        backend: Backend,
        catalog: Catalog,
        detection: Detection,
        onset: float,
        law: Activity,
        extra: Host,
    ) -> None:
        self.sums, events = backend.gap_sums(), catalog.t[catalog.on_clock]
        marks = np.append(events, extra)
        self.gap, self.lengths = np.searchsorted(events, marks), np.diff(events, prepend=0.0)
        edges = np.array(catalog.mc_history.days if catalog.mc_history else ())
        edges = edges[(edges > 0) & (edges < marks.max())]
        blind = np.minimum(events + law.blind_days, np.append(events[1:], marks.max()))
        nodes, weights = (detection.cut_at(blind) if law.blind_days else detection).missed(onset)
        self.times = times = np.unique(np.concatenate([catalog.t, marks, nodes, edges, blind]))
        previous = np.append(-np.inf, events)
        self.sight = law.sight(marks - previous[self.gap])
        self._gap_of_step = np.searchsorted(events, times)
        self.steps = np.diff(times, prepend=times[0])
        middles = times - self.steps / 2
        sight = law.sight(middles - previous[self._gap_of_step])
        self._shares = detection.long_term_share(middles) * sight
        self._missed = np.bincount(np.searchsorted(times, nodes), weights, len(times)) * sight
        self._marks, self.entries = (np.searchsorted(times, t) for t in (marks, catalog.t))
        self._events = len(events)
        # The steps that each mark's number is over.
        opened = np.append(-1, self._marks[: len(events)])[self.gap]
        self._spans = np.column_stack([opened, self._marks]).ravel() + 1

    def expected(self, rate: Host, integral: Host) -> Expected:
        """From the rate at each of its `times`, and the integral over the step that led there."""
        parts = self._shares * integral - self._missed * rate
        # Summed gap by gap, a short one keeps its digits in a long catalog.
        counts = np.bincount(self._gap_of_step, parts, self._events + 1)[: self._events]
        running = np.append(0.0, np.cumsum(parts))[self._spans[2 * self._events :]]
        counts = np.append(counts, running[1::2] - running[::2])
        return Expected(rate[self._marks], counts)

    def by_steps(self, slopes: Expected) -> Host:
        """From the derivatives of something by `expected`, two rows of those by its arguments."""
        size = len(self.steps)
        opened, closed = (np.bincount(self._spans[k::2], slopes.number, size + 1) for k in (0, 1))
        counted = np.cumsum(opened - closed)[:-1]
        at_ends = np.bincount(self._marks, slopes.rate, size) - self._missed * counted
        return np.array([at_ends, self._shares * counted])


class FormulaGapRates:
    """What some gaps expect under any model. `scales` multiply the ruptures' productivities."""

    def __init__(
        self, gaps: Gaps, triggering: Triggering, model: Model, scales: Host | None, gradient: bool
    ) -> None:
        self._gaps, self._found = gaps, triggering.stepwise(model, gaps.times, gradient, scales)
        self.expected = gaps.expected(*np.maximum(self._found.rows[0], 0.0))

    def gradient(self, slopes: Expected) -> dict[str, float]:
        """By the terms' parameters, of whatever has these `slopes` by `expected`."""
        totals = np.tensordot(self._found.rows[1:], self._gaps.by_steps(slopes))
        return dict(zip(self._found.names, totals.tolist(), strict=True))


class OmoriGapRates:
    """The same, far more quickly, where every source's rate is a weight on the Omori law."""

    def __init__(
        self, gaps: Gaps, triggering: Triggering, model: Model, scales: Host | None
    ) -> None:
        (first, term), *ruptures = triggering.terms(model)
        self._sources = [first.regional_sources(term)]
        self._sources += [own.regional_sources(other, scales) for own, other in ruptures]
        columns = list(zip(*self._sources, strict=True))[:3]
        events, ages, weights = map(np.concatenate, columns)
        self._gaps, self._omori, self._order = gaps, term.rate, np.argsort(events, kind="stable")
        counts = np.bincount(gaps.entries[events], minlength=len(gaps.steps))
        self._line = Timeline(
            gaps.steps, np.append(0, np.cumsum(counts)), ages[self._order], weights[self._order]
        )
        c, p, decay = term.rate.lag_key
        self._mixture = time_sums.mixture(c, p, decay, float(gaps.steps.sum()))
        self.expected = gaps.expected(*gaps.sums.forward(self._line, self._mixture))

    @staticmethod
    def serve(model: Model) -> bool:
        first = model.terms[0]
        return len(model._rates) == 1 and first.rate.FUSED and not first.kernel._spreads

    def gradient(self, slopes: Expected) -> dict[str, float]:
        omori, mixture, values = self._omori, self._mixture, self._gaps.by_steps(slopes)
        ordered, (totals, lagged) = self._gaps.sums.backward(self._line, mixture, values)
        moments = mixture[2] @ totals, mixture[3] @ totals, mixture[1] @ lagged * bool(omori.decay)
        gradient = {k: float(slope) for k, slope in omori.gradient_from_moments(*moments).items()}
        worth = np.empty(len(self._order))
        worth[self._order] = ordered
        for own in self._sources:
            part, worth = np.split(worth, [len(own.weights)])
            for name, row in own.gradient.items():
                gradient[name] = gradient.get(name, 0.0) + float(row @ part)
        return gradient
