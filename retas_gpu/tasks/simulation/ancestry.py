"""What the past hands to a forecast with activity: its events in groups, and G's tallies.

A catalog with its own draw of the parameters scales each group as a whole. The tallies, and the
past's masses in the region, are those of the estimates.
"""

from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import OutlinePoints
from retas_gpu.backends.cpu.lanes import WIDTH
from retas_gpu.backends.cpu.stepping_state import Ancestry
from retas_gpu.backends.fused import time_sums
from retas_gpu.likelihood.recent import Recent
from retas_gpu.tasks.simulation.legacy import cells_of
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.past_ruptures import past_outlines
from retas_gpu.tasks.simulation.productivity import Productivity

_EVENTS_AT_ONCE = 4096


def tallies_at_end(past: Recent, scales: Host | None) -> Host:
    """`Ancestry.tallies`. `scales` are the ruptures' own productivities."""
    catalog = past.catalog
    latest = catalog.t[catalog.on_clock].max(initial=-np.inf) - catalog.end
    if not past.model.activity:
        return np.array([0.0, 0.0, 0.0, latest])
    course = past.active().course_at(past.model, past.detection, np.array([catalog.end]), scales)
    return np.array([*course.tallies[:, -1], course.expected.number[-1], latest])


class ActivePast:
    """Without a `past`, of catalogs that start from nothing. Time 0 is the catalog's end."""

    outlines: OutlinePoints | None = None
    sequences: tuple[Host, Any] | None = None

    def __init__(self, parameters: Parameters, days: float, seed: int, past: Recent | None) -> None:
        values, self._model = parameters.values, parameters.model
        self._longest = days + values["c"].max() + (past.catalog.end if past else 0.0)
        self._range = values["p"].min(), values["p"].max(), values["c"].min()
        self._rates = self.mixtures(values)[0]
        self._productivity: Productivity | None = None
        self.direct_aftershocks = 0.0
        no_groups, none = np.empty((0, len(self._rates))), np.empty(0)
        self.ancestry = Ancestry(
            self._rates,
            plane=no_groups,
            region=no_groups,
            events=np.empty((4, 0)),
            first=np.zeros(1, np.int64),
            cumulative=none,
            youngest=none,
            ruptures=np.empty((2, 0)),
            tallies=np.array([0.0, 0.0, 0.0, -np.inf]),
            origin=-past.catalog.end if past else 0.0,
        )
        # Per group: the means of m, the age and the covariates.
        self._traits = np.empty((2 + len(self._model.terms[0].covariates.columns), 0))
        if past:
            self._inherit(past, days, seed)

    def mixtures(self, values: dict[str, Host]) -> tuple[Host, Host]:
        """The exponentials that all draws share, and a row of coefficients for each of these."""
        *p, c = self._range
        rates, weights = time_sums.exponentials(np.append(values["p"], p), c, self._longest, WIDTH)
        rates[0] = time_sums.STILL
        return rates, weights[: -len(p)] * np.exp(-np.outer(values["c"], rates))

    def factors(self, parameters: Parameters, catalog: Host) -> tuple[Host, Host]:
        """`Draws.factors` and `Draws.shapes`, from parameters with an item for each catalog."""
        model, values, ordinary = self._model, parameters.values, len(self.ancestry.youngest)
        term: Any = model.terms[0]
        own = term.stacked_rate(values)
        steps = np.broadcast_arrays(own.delta - term.rate.delta, term.rate.decay - own.decay)
        slopes = term.covariates.stacked_slopes(values) - term.covariates.slopes
        logs = sum(
            np.outer(step, row) for step, row in zip([*steps, *slopes.T], self._traits, strict=True)
        )
        factors = np.exp(np.minimum(logs, 600.0))
        shapes = np.zeros_like(factors)
        factors[:, :ordinary] *= values["K"][:, None]
        factors[:, ordinary:] *= values.get("K_r", own.K)[:, None]
        if self._productivity:
            pairs = catalog[:, None], np.arange(factors.shape[1] - ordinary)
            shapes[:, ordinary:], rate = self._productivity.posterior(parameters, *pairs)
            factors[:, ordinary:] /= rate
        return factors, shapes

    def _inherit(self, past: Recent, days: float, seed: int) -> None:
        model, catalog, scales = self._model, past.catalog, None
        (evaluator, term), *ruptures = past.triggering.terms(model)
        ages, centred = catalog.end - catalog.t, term.covariates.centred(evaluator.parent)
        traits = np.vstack([evaluator.sources.m, ages, centred])
        self._add_events(evaluator, term, traits)
        sources = [evaluator.regional_sources(term)]
        if model.ruptures:
            self.outlines, self.sequences, self._productivity = past_outlines(past, 1, seed)
        for outlines, of_ruptures in ruptures:
            self._add_ruptures(outlines, of_ruptures, traits)
            scales = self._productivity.mean if self._productivity else None
            sources.append(outlines.regional_sources(of_ruptures, scales))
        self.ancestry = self.ancestry._replace(tallies=tallies_at_end(past, scales))
        self.direct_aftershocks = sum(
            float(own.weights @ term.rate.integral(np, ages[own.events] + own.ages, days))
            for own in sources
        )

    def _add_events(self, evaluator: Any, term: Any, traits: Host) -> None:
        events, ages, centred = evaluator.sources, traits[1], traits[2:]
        faded = np.exp(-term.rate.decay * ages)
        log_factors = np.array(term.covariates.slopes) @ centred
        weights = np.exp(term.rate.delta * events.m + log_factors) * faded + 1e-300
        order, first = cells_of(events.m, ages + term.rate.c)
        in_region = evaluator.regional_sources(term.unit).weights * faded
        plane, region = (self._left(ages[order], w[order], first) for w in (weights, in_region))
        totals = np.add.reduceat(weights[order], first[:-1])
        shares = weights[order] / np.repeat(totals, np.diff(first))
        self._traits = np.add.reduceat(traits[:, order] * shares, first[:-1], axis=1)
        self.ancestry = self.ancestry._replace(
            plane=plane,
            region=region,
            events=np.array([ages, events.x, events.y, events.m]).take(order, axis=1),
            first=first,
            cumulative=np.cumsum(shares),
            youngest=np.minimum.reduceat(ages[order], first[:-1]),
        )

    def _add_ruptures(self, evaluator: Any, term: Any, traits: Host) -> None:
        rows, masses = evaluator.events, evaluator.latest_masses(term)
        weights, ages = evaluator.weights(term), traits[1, rows]
        left = weights[:, None] * np.exp(-np.outer(ages, self._rates + term.rate.decay))
        self.ancestry = self.ancestry._replace(
            plane=np.vstack([self.ancestry.plane, left]),
            region=np.vstack([self.ancestry.region, left * masses[:, None]]),
            ruptures=np.array([weights, masses]),
        )
        # No draw of delta scales a rupture.
        self._traits = np.hstack([self._traits, np.vstack([0 * ages, traits[1:, rows]])])

    def _left(self, ages: Host, weights: Host, first: Host) -> Host:
        """A row for each group of these events."""
        rows = np.zeros((len(first) - 1, len(self._rates)))
        for row, low, high in zip(rows, first, first[1:], strict=False):
            for start in range(low, high, _EVENTS_AT_ONCE):
                own = slice(start, min(start + _EVENTS_AT_ONCE, high))
                row += weights[own] @ np.exp(-np.outer(ages[own], self._rates))
        return rows
