"""Catalogs like a given one, simulated from a model, and their fits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retas_gpu.backends.choose import sized, use_backend
from retas_gpu.catalog import selection
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.completeness import is_recorded
from retas_gpu.errors import EventLimitError, require_count, silenced
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.likelihood.recent import Recent
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.tasks.evaluate import checked_backend
from retas_gpu.tasks.fitting.fit import fit as fit_catalog
from retas_gpu.tasks.fitting.orphans import held_share
from retas_gpu.tasks.fitting.priors import checked_priors
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.simulation import simulate
from retas_gpu.tasks.simulation.cascade import runaway_reason
from retas_gpu.tasks.simulation.continuations import Continuations
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.workspace import Workspace

_LARGEST_SIZE_RATIO = 50
# Without a start, the history is the event on the origin.
_INSTANT = 1e-12


class Replicates:
    """Catalog k depends on k and the seed alone. Like the likelihood, each is conditional on the
    events that are not scored for being history or on the origin."""

    def __init__(
        self,
        model: Model,
        catalog: Catalog,
        n: int,
        seed: int,
        m_max: float | None,
        max_events: int | None,
        backend: tuple[Any, Any],
    ) -> None:
        backend = sized(*backend, len(catalog.t)), backend[1]
        self.m_max = simulate.plausible_m_max(model, catalog.m) if m_max is None else m_max
        self._model, self._seed, self.backend = (
            simulate.with_m_max(model, self.m_max)._with_sample(catalog),
            seed,
            backend,
        )
        limit = _LARGEST_SIZE_RATIO * len(catalog.t) if max_events is None else max_events
        self._max_events = require_count("max_events", limit)
        self._window, self._resolution = (catalog.start, catalog.end), catalog.resolution
        past = replace(catalog.until(max(catalog.start, _INSTANT)), start=0.0)
        self._past = replace(past, rows=past.rows[list(self._model._columns.drawn)])
        levels, law = (
            catalog.mc_history.levels if catalog.mc_history else (),
            model.require_magnitudes(),
        )
        self._held = np.array([held_share(catalog, law, level) for level in levels])
        self._continuations = None
        if len(past.t):
            with checked_backend(self._model, past, *backend) as engine:
                recent = Recent(engine, self._model, past, DEFAULT_TOLERANCE, Workspace())
                days, parameters = catalog.end - past.end, Parameters.of(self._model)
                self._continuations = Continuations(
                    recent, parameters, days, n, seed, self._max_events, backend
                )

    def __getitem__(self, number: int) -> Catalog:
        model, past, magnitudes = self._model, self._past, self._model.require_magnitudes()
        numbers, days = range(number, number + 1), self._window[1]
        with use_backend(*self.backend) as engine:
            if self._continuations is None:
                drawn = simulate.draw_catalogs(
                    engine, model, model.plane_region, days, numbers, self._seed, self._max_events
                )
                t, x, y, m = drawn.t, drawn.x, drawn.y, drawn.m + magnitudes.mc
                values = drawn.columns
            else:
                batch = self._continuations.batch(engine, numbers)
                if batch.capped.any():
                    reason = runaway_reason(model, days)
                    raise EventLimitError(
                        f"It reached its limit of {self._max_events:,} events, as {reason}."
                    )
                t, x, y, m = batch.t + past.end, batch.x, batch.y, batch.m
                values = batch.columns
        if past.mc_history:
            seen = is_recorded(m, past.long_term_mc(t), past.delta_m)
            chance = np.random.default_rng([self._seed, number]).random(len(t))
            seen |= chance < self._held[past.mc_history.period(t)]
            t, x, y, m, values = (column[seen] for column in (t, x, y, m, values))
        places = (
            [np.append(a, b) for a, b in zip(past.places, (x, y), strict=True)]
            if model.has_places
            else [None] * 2
        )
        columns = np.append(past.t, t), places[0], places[1], np.append(past.m, m)
        filters = {"buffer": 0.0, "location_resolution": None}
        others = {
            name: np.append(past.rows[name], values[:, k]) for k, name in enumerate(past.rows)
        }
        fields = selection.from_arrays(
            columns, None, self._window, magnitudes.mc, magnitudes.delta_m, filters, others=others
        )
        inside = np.append(past.inside, np.ones(len(fields["t"]) - len(past.t), dtype=bool))
        fields.update(region=model.region, projection=model.projection, inside=inside)
        fields.update(resolution=self._resolution, mc_history=past.mc_history)
        return Catalog(**fields)


@dataclass(frozen=True)
class Refit:
    """A fit's own options, for other catalogs."""

    options: dict[str, Any]

    @classmethod
    def like(cls, fit: Fit, refit_background: bool) -> "Refit":
        """The fit's settings are kept, so that the parameters mean the same."""
        estimated = refit_background and fit.background in ("kde", "declustered")
        law: Any = fit.model.require_magnitudes()
        law = replace(law, m_max=None, b_large=None, m_large=None) if law.FUSED else law
        options = {
            "model": replace(fit.model, magnitudes=law),
            "background": fit.background if estimated else fit.model.background,
            "fixed": fit.fixed,
            "priors": checked_priors(fit.priors, fit.params, fit.fixed),
            "tolerance": fit.tolerance or DEFAULT_TOLERANCE,
            "shape_check": False,
        }
        kernels = fit.model.background
        if estimated and fit.background == "declustered" and isinstance(kernels, KernelDensity):
            options["min_bandwidth"] = kernels.bandwidth[0]
        return cls(options)

    def __call__(self, catalog: Catalog, backend: Any, device: Any) -> Fit:
        with silenced():
            return fit_catalog(
                catalog, **self.options, backend=backend, device=device, progress=False
            )
