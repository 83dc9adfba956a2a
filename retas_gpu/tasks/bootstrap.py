"""`bootstrap`: simulate from a fit and refit."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pandas as pd

from retas_gpu.backends.choose import use_backend
from retas_gpu.catalog import selection
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import EventLimitError, InputError, require_count, warn
from retas_gpu.likelihood.summation import DEFAULT_TOLERANCE
from retas_gpu.model.magnitudes import estimate_b
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting.fit import fit as fit_catalog
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.simulation import simulate
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.workers import map_in_order

_LARGEST_SIZE_RATIO = 50


@dataclass(frozen=True)
class _Replicate:
    """All that a worker needs; replicate k depends on k and these alone."""

    model: Model
    window: tuple[float, float]
    resolution: tuple[float, float]
    background: Any
    fixed: dict[str, float]
    tolerance: float
    seed: int
    max_events: int
    backend: Any
    device: Any

    def __call__(self, number: int) -> dict[str, Any]:
        model = self.model
        try:
            catalog = self._catalog(number)
            refit = fit_catalog(
                catalog,
                model.renewal.NAME,
                model.spatial.NAME if model.spatial else None,
                self.background,
                ruptures=model.ruptures is not None,
                incompleteness=model.incompleteness is not None,
                fixed=self.fixed,
                tolerance=self.tolerance,
                initial=model.params,
                backend=self.backend,
                device=self.device,
                progress=False,
            )
        except (InputError, EventLimitError) as error:
            return {"converged": False, "error": str(error)}
        if not refit.converged:
            return {"n_events": len(catalog), "converged": False, "error": refit.warnings[0]}
        large = model.require_magnitudes().m_large
        b_large = {} if large is None else {"b_large": estimate_b(refit.catalog, large)[0]}
        return refit.params | b_large | {"n_events": len(catalog), "converged": True, "error": ""}

    def _catalog(self, number: int) -> Catalog:
        model, region, magnitudes = (
            self.model,
            self.model.plane_region,
            self.model.require_magnitudes(),
        )
        with use_backend(self.backend, self.device) as engine:
            events = simulate.draw_catalogs(
                engine,
                model,
                region,
                self.window[1],
                range(number, number + 1),
                self.seed,
                self.max_events,
            )
        places = (events.x, events.y) if model.spatial else (None, None)
        columns = events.t, *places, events.m + magnitudes.mc
        filters = {"buffer": 0.0, "location_resolution": None}
        fields = selection.from_arrays(
            columns, None, self.window, magnitudes.mc, magnitudes.delta_m, filters
        )
        frame = {
            "region": model.region,
            "projection": model.projection,
            "resolution": self.resolution,
        }
        return Catalog(**fields | frame)


def _settings(model: Model) -> dict[str, float]:
    """Replicates keep the fit's choices, so that their parameters mean the same."""
    settings = {"G": model.incompleteness.G} if model.incompleteness else {}
    if model.ruptures:
        settings |= {name: getattr(model.ruptures, name) for name in ("m_r", "margin", "beta")}
    return settings


def bootstrap(
    fit: Fit,
    n: int = 200,
    seed: int | None = None,
    executor: Executor | None = None,
    *,
    refit_background: bool = False,
    m_max: float | None = None,
    max_events: int | None = None,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """A row of refitted parameters for each of `n` catalogs simulated from the fit.

    A replicate that failed keeps its row, with NaN parameters, `converged` False and the reason in
    `error`; `attrs["failed"]` counts them. The fitted background is held unless
    `refit_background`. `m_max` defaults as in `forecast`, and `max_events` per replicate to 50
    times the catalog's size. The result does not depend on the executor.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs the result of fit, not a {type(fit).__name__}.")
    if not fit.converged:
        raise InputError("This fit did not converge, so its bootstrap would mean nothing: refit.")
    catalog, n = fit.catalog, require_count("n", n)
    if not catalog.inside.all():
        warn("Replicates have no buffer events, as the model has none.")
    m_max = simulate.plausible_m_max(fit.model, catalog.m) if m_max is None else m_max
    limit = _LARGEST_SIZE_RATIO * len(catalog.t) if max_events is None else max_events
    estimated = refit_background and fit.background in ("kde", "declustered")
    replicate = _Replicate(
        simulate.with_m_max(fit.model, m_max),
        (catalog.start, catalog.end),
        catalog.resolution,
        fit.background if estimated else fit.model.background,
        _settings(fit.model) | fit.fixed,
        fit.tolerance or DEFAULT_TOLERANCE,
        checked_seed(seed),
        require_count("max_events", limit),
        backend,
        device,
    )
    rows = map_in_order(replicate, range(n), executor, progress)
    table = pd.DataFrame(rows, columns=[*fit.params, "n_events", "converged", "error"])
    failed = int((~table["converged"]).sum())
    table.attrs = {"failed": failed, "seed": replicate.seed, "m_max": m_max}
    if failed:
        first = table.loc[~table["converged"], "error"].iloc[0]
        message = (
            f"{failed} of {n} bootstrap fits failed, and the rest may be biased. First: {first}"
        )
        warn(message)
    return table
