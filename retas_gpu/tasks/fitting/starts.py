"""Starting values from the data, through nested models: Poisson, then temporal ETAS."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.plan import Plan
from retas_gpu.likelihood.summation import Accuracy
from retas_gpu.model.gap_laws import Exponential
from retas_gpu.model.kernels import FusedKernel, Gaussian
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori
from retas_gpu.tasks.fitting.pilot import from_pilot
from retas_gpu.tasks.fitting.search import Search

# The latest events are enough for a start.
_TEMPORAL_EVENTS = 1500
# Without places, a time-only fit may run to extremes that would be poor starts.
_PLAUSIBLE = {"delta": (0.5, 1.8), "c": (1e-3, 0.1), "p": (0.95, 2.0)}
_RECENT, _EVENTS_LOOKED_AT = 10, 20_000
# The Gaussian's likelihood can peak at several widths.
_WIDTH_FACTORS = (1.0, 0.25, 4.0)


def guesses(search: Search, plan: Plan, model: Model, given: dict[str, float]) -> list[Model]:
    """Values for a model of built-in parts, but for those `given`."""
    backend, catalog = search.likelihood.backend, search.likelihood.catalog
    model = model.updated(temporal_start(backend, catalog) | given)
    model = balanced(search.coordinates(model).within_bounds(model), catalog).updated(given)
    if not isinstance(kernel := model.spatial, FusedKernel):
        return [model]
    width, several = (
        aftershock_distance(catalog),
        plan.several_starts and isinstance(kernel, Gaussian),
    )
    factors = _WIDTH_FACTORS if several else (1.0,)
    kernels = dict.fromkeys(kernel.with_width(width * factor).updated(given) for factor in factors)
    models = (replace(model, spatial=kernel) for kernel in kernels)
    return [from_pilot(search, guess, plan.pilot_stride).updated(given) for guess in models]


def temporal_start(backend: Backend, catalog: Catalog) -> dict[str, float]:
    """delta, c and p of temporal ETAS, which itself starts from the Poisson rate."""
    recent = catalog.latest(_TEMPORAL_EVENTS)
    guess = balanced(Model(Exponential(1.0), Omori(1.0, 1.0, 0.01, 1.1)), recent)
    search = Search(Likelihood(backend, recent), {}, Accuracy(0.0))
    return _plausible(search.maximise(guess, gain=0.1).point.model.params)


def balanced(model: Model, catalog: Catalog) -> Model:
    """Set K and the scale so that half of the events are expected to be aftershocks."""
    gap = 2 * (catalog.end - catalog.start) / len(catalog)
    return model.updated({"K": _balancing_K(model, catalog)} | model.renewal._with_mean(gap))


def made_plausible(model: Model, catalog: Catalog, fixed: Mapping[str, float]) -> Model:
    """A start that expects far too many or too few aftershocks slides to a model with none, where
    the likelihood is flat. Such a start is first moved to a plausible decay law."""
    if not model.decay or 0.02 < model.decay.K / _balancing_K(model, catalog) < 5:
        return model
    model = model.updated(_plausible(model.params) | dict(fixed)) if model.decay.FUSED else model
    return model.updated({"K": _balancing_K(model, catalog), **fixed})


def _plausible(values: dict[str, float]) -> dict[str, float]:
    return {name: float(np.clip(values[name], *limits)) for name, limits in _PLAUSIBLE.items()}


def _balancing_K(model: Model, catalog: Catalog) -> float:
    since, parent = np.maximum(catalog.start - catalog.t, 0), model._columns.of(catalog)
    expected = model.terms[0].unit.integral(np, since, catalog.end - catalog.t - since, parent)
    if not model.fused:
        expected = expected * np.exp(model.terms[0].log_weights(parent)[0])
    return float(len(catalog) / 2 / expected[catalog.inside].sum())


def aftershock_distance(catalog: Catalog) -> float:
    """A typical offset: how close the closer events come to one of the few before them."""
    x, y = catalog.places
    # The more events there are, the more come between a parent and its child.
    stride = len(x) // _EVENTS_LOOKED_AT + 1
    rows = np.arange(0, len(x), stride)
    nearest: Host = np.full(len(rows), np.inf)
    for lag in range(1, min(_RECENT * stride, len(x) - 1) + 1):
        distance = np.hypot(x[rows] - x[rows - lag], y[rows] - y[rows - lag])
        nearest = np.where(rows >= lag, np.minimum(nearest, distance), nearest)
    apart = nearest[np.isfinite(nearest) & (nearest > 0)]
    return float(np.quantile(apart, 0.35)) if apart.size else max(catalog.resolution)


def scattered(model: Model, catalog: Catalog) -> Iterator[Model]:
    """From cascades of small events to one large event's own aftershocks, with quick and slow
    decays, and with few or many main-shocks, regular or clustered."""
    shapes = (0.4, 1.0, 2.0) if "shape" in model.params else (1.0,) * 3
    for k, (delta, (c, p), share) in enumerate(
        product((0.8, 2.2, 3.8), ((0.003, 1.05), (0.5, 2.2)), (0.5, 0.03))
    ):
        start = balanced(
            model.updated({"delta": delta, "c": c, "p": p, "shape": shapes[(k + k // 4) % 3]}),
            catalog,
        )
        values = start.params
        yield start.updated(
            {"K": values["K"] * 2 * (1 - share), "scale": values["scale"] / (2 * share)}
        )
