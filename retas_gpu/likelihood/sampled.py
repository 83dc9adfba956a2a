"""A cheap stand-in for triggering sums that can skip no pair. It only guides a search.

Each event keeps a few parents, drawn in proportion to their share of φ_i. Reweighting them
estimates how φ_i changes with the parameters. A correction per event makes the estimate and its
gradient exact at an anchor, so a search that no longer leaves its anchor is at the exact maximum.
"""

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.likelihood.triggering import Triggering, TriggerSums, shape_of
from retas_gpu.model.model import Model

DRAWS = 16


class SampledParents:
    def __init__(self, triggering: Triggering, model: Model, mixed: bool) -> None:
        self._space = space = triggering.backend.space
        xp, pairs = space.xp, triggering.pairs
        count = len(pairs.targets)
        # Evenly spaced draws, from a fixed seed so that a fit repeats exactly.
        phase = space.upload(np.random.default_rng(0).random((count, 1)))
        uniforms = (phase + space.arange(DRAWS, "float64")) / DRAWS
        drawn = pairs.parents(triggering.kernel(model), uniforms, mixed).drawn
        step = max(1, triggering.backend.TILE_VALUES // DRAWS)
        self._tiles = []
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            parents = xp.maximum(drawn[rows, :].mT, 0)
            t, x, y, m = (
                xp.reshape(xp.take(column, xp.reshape(parents, (-1,))), parents.shape)
                for column in (*pairs.source_columns, pairs.m)
            )
            gap, dx, dy = (
                a[rows] - b for a, b in zip(pairs.target_columns, (t, x, y), strict=True)
            )
            tile = xp.abs(gap), dx * dx, dy * dy, m
            self._tiles.append((tile, self._log_terms(model, *tile)[0]))
        self._drawn_at = _shape_position(model)
        self._latest: tuple[object, TriggerSums] | None = None

    def distance(self, model: Model) -> float:
        """How far the model is from the one that drew the parents, on the search's scale."""
        return float(np.abs(_shape_position(model) - self._drawn_at).max())

    def anchor(self, model: Model, exact: TriggerSums) -> None:
        estimate = self._estimate(model)
        self._position = _shape_position(model)
        self._factor = exact.phi / (estimate.phi + TINY)
        self._tilt = (exact.scores - estimate.scores) * self._space.upload(_slopes(model))[:, None]
        self._latest = shape_of(model), exact

    def sums(self, model: Model) -> TriggerSums:
        if self._latest is None or self._latest[0] != shape_of(model):
            xp, upload = self._space.xp, self._space.upload
            estimate = self._estimate(model)
            moved = upload(_shape_position(model) - self._position)[:, None]
            tilt = xp.sum(self._tilt * moved, axis=0)
            # A few draws spread less about their own mean than about the exact one. The square
            # makes up for that, so the curvature at the anchor is unbiased.
            widening = 1 + tilt * tilt / 2
            phi = estimate.phi * self._factor * xp.exp(tilt) * widening
            correction = self._tilt / upload(_slopes(model))[:, None] * (1 + tilt / widening)
            scores = estimate.scores + correction
            self._latest = shape_of(model), TriggerSums(phi, scores)
        return self._latest[1]

    def _log_terms(self, model: Model, gap: Array, xx: Array, yy: Array, m: Array) -> list[Array]:
        """The log of each term, then its `MOMENTS` after the first."""
        xp, omori, profile = self._space.xp, model.triggering, model.kernel.profile
        lag = gap + omori.c
        log_lag, sharpness = xp.log(lag), xp.exp(-profile.gamma * m)
        log_shape, s0, s1 = profile.terms(
            xp, xx * profile.ax * sharpness, yy * profile.ay * sharpness
        )
        log_term = (omori.delta - profile.gamma) * m - omori.p * log_lag + log_shape
        return [log_term + profile.log_peak, m, 1 / lag, log_lag, s0, s1, s0 * m]

    def _estimate(self, model: Model) -> TriggerSums:
        xp = self._space.xp
        parts = []
        for tile, drawn_log_term in self._tiles:
            log_term, *moments = self._log_terms(model, *tile)
            ratio = xp.exp(log_term - drawn_log_term)
            parts.append(
                xp.stack([xp.sum(a, axis=0) for a in (ratio, *(ratio * b for b in moments))])
            )
        sums = xp.concat(parts, axis=1)
        means = sums / (sums[0, :] + TINY)
        # Row by row: a matrix product would wake BLAS threads that compete with the kernels'.
        scores = [
            sum(weight * means[k, :] for k, weight in enumerate(row) if weight)
            for row in model.trigger_scores()[1].tolist()
        ]
        return TriggerSums(sums[0, :], xp.stack(scores))


def _shape_position(model: Model) -> Host:
    names, values = model.trigger_scores()[0], model.params
    return np.array([p.to_search(values[p.name]) for p in model.parameters if p.name in names])


def _slopes(model: Model) -> Host:
    names, values = model.trigger_scores()[0], model.params
    return np.array([p.slope(values[p.name]) for p in model.parameters if p.name in names])
