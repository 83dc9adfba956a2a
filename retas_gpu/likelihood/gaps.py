"""The aftershocks that a model expects in the region, from each recorded event to the next."""

from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.fused import time_sums
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.gap_sums import Timeline
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.terms.evaluator import Sources
from retas_gpu.model.activity import Activity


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
        marks, (nodes, weights) = np.append(events, extra), detection.missed(onset)
        self.gap, self.lengths = np.searchsorted(events, marks), np.diff(events, prepend=0.0)
        edges = np.array(catalog.mc_history.days if catalog.mc_history else ())
        edges = edges[(edges > 0) & (edges < marks.max())]
        blind = np.minimum(events + law.blind_days, np.append(events[1:], marks.max()))
        times = np.unique(np.concatenate([catalog.t, marks, nodes, edges, blind]))
        previous = np.append(-np.inf, events)
        self.sight = law.sight(marks - previous[self.gap])
        self._gap_of_step = np.searchsorted(events, times)
        self._steps = np.diff(times, prepend=times[0])
        middles = times - self._steps / 2
        sight = law.sight(middles - previous[self._gap_of_step])
        self._shares = detection.long_term_share(middles) * sight
        self._missed = np.bincount(np.searchsorted(times, nodes), weights, len(times))
        self._marks, self._entries = (np.searchsorted(times, t) for t in (marks, catalog.t))
        self._events = len(events)
        # The steps that each mark's number is over.
        opened = np.append(-1, self._marks[: len(events)])[self.gap]
        self._spans = np.column_stack([opened, self._marks]).ravel() + 1

    def timeline(self, sources: list[Sources]) -> tuple[Timeline, Host]:
        """With the order in which it has the sources of all terms."""
        events, ages, weights = (np.concatenate(a) for a in list(zip(*sources, strict=True))[:3])
        order = np.argsort(events, kind="stable")
        counts = np.bincount(self._entries[events], minlength=len(self._steps))
        first = np.append(0, np.cumsum(counts))
        return Timeline(self._steps, first, ages[order], weights[order]), order

    def expected(self, omori: Any, line: Timeline) -> Expected:
        rate, integral = self.sums.forward(line, self._mixture(omori))
        parts = self._shares * integral - self._missed * rate
        # Summed gap by gap, a short one keeps its digits in a long catalog.
        counts = np.bincount(self._gap_of_step, parts, self._events + 1)[: self._events]
        running = np.append(0.0, np.cumsum(parts))[self._spans[2 * self._events :]]
        counts = np.append(counts, running[1::2] - running[::2])
        return Expected(rate[self._marks], counts)

    def gradient(
        self, omori: Any, sources: list[Sources], line: Timeline, order: Host, slopes: Expected
    ) -> dict[str, float]:
        """By the terms' parameters, of whatever has these `slopes` by `expected`."""
        size, mixture = len(self._steps), self._mixture(omori)
        opened, closed = (np.bincount(self._spans[k::2], slopes.number, size + 1) for k in (0, 1))
        counted = np.cumsum(opened - closed)[:-1]
        at_ends = np.bincount(self._marks, slopes.rate, size) - self._missed * counted
        values = np.array([at_ends, self._shares * counted])
        ordered, (totals, lagged) = self.sums.backward(line, mixture, values)
        moments = mixture[2] @ totals, mixture[3] @ totals, mixture[1] @ lagged * bool(omori.decay)
        gradient = {k: float(slope) for k, slope in omori.gradient_from_moments(*moments).items()}
        worth = np.empty(len(order))
        worth[order] = ordered
        for own in sources:
            part, worth = np.split(worth, [len(own.weights)])
            for name, row in own.gradient.items():
                gradient[name] = gradient.get(name, 0.0) + float(row @ part)
        return gradient

    def _mixture(self, omori: Any) -> Host:
        return time_sums.mixture(omori.c, omori.p, omori.decay, float(self._steps.sum()))
