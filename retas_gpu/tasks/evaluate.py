"""The log-likelihood of a given model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary, proxy

from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, warn
from retas_gpu.likelihood.likelihood import Evaluation, Likelihood
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.likelihood.rate_filter import following
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.model.model import Model, require_compatible
from retas_gpu.tasks.conformance import require_conforming

# A catalog keeps its upload, tree and background density for as long as it lives.
_prepared: WeakKeyDictionary[Catalog, Likelihood] = WeakKeyDictionary()


@contextmanager
def checked_backend(model: Model, catalog: Catalog, backend: Any, device: Any) -> Iterator[Backend]:
    """Once the model is known to suit both it and the catalog."""
    require_compatible(model, catalog)
    for message in model._columns.warnings(catalog):
        warn(message)
    with use_backend(backend, device, len(catalog.t)) as engine:
        require_conforming(model._with_sample(catalog), engine, catalog.end)
        yield engine


@contextmanager
def prepared(model: Model, catalog: Catalog, backend: Any, device: Any) -> Iterator[Likelihood]:
    """The likelihood's own catalog says which events the model scores."""
    with checked_backend(model, catalog, backend, device) as engine:
        observed = model.observed(catalog)
        law = model.require_magnitudes() if model.incompleteness or catalog.mc_history else None
        # Taken out while in use, so that two threads never share one.
        likelihood = _prepared.pop(catalog, None)
        held = likelihood and (
            likelihood.backend,
            likelihood.catalog.G,
            likelihood.magnitudes,
            likelihood.orphans,
        )
        if likelihood is None or held != (engine, observed.G, law, model.orphans):
            own: Any = proxy(catalog) if observed is catalog else observed
            likelihood = Likelihood(engine, own, magnitudes=law, orphans=model.orphans)
        yield following(likelihood, model)
        likelihood.forget_results()
        _prepared[catalog] = likelihood


def loglik(
    model: Model,
    catalog: Catalog,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> float:
    """The ground log-likelihood of the scored events, given the history.

    It is of their times and places, without the magnitudes' term.

    Parameters
    ----------
    model : Model
        Such as `fit.model`.
    catalog : Catalog
        With the model's mc and map.
    tolerance : float
        As for `fit`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    float

    Examples
    --------
    >>> round(rg.loglik(fit.model, catalog) - fit.loglik, 6) == 0
    True
    """
    return _evaluated(model, catalog, False, tolerance, backend, device).loglik


def loglik_and_gradient(
    model: Model,
    catalog: Catalog,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> tuple[float, dict[str, float]]:
    """`loglik`, and its derivative by each of `model.params`.

    Parameters
    ----------
    model : Model
        Such as `fit.model`.
    catalog : Catalog
        With the model's mc and map.
    tolerance : float
        As for `fit`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    loglik : float
    gradient : dict

    Examples
    --------
    >>> value, gradient = rg.loglik_and_gradient(fit.model, catalog)
    >>> abs(gradient["p"]) < 0.1
    True
    """
    evaluation = _evaluated(model, catalog, True, tolerance, backend, device)
    return evaluation.loglik, evaluation.gradient


def _evaluated(
    model: Model, catalog: Catalog, gradient: bool, tolerance: float, backend: Any, device: Any
) -> Evaluation:
    with prepared(model, catalog, backend, device) as likelihood:
        if gradient and not all(f for term in model.terms for f in term.factor.values()):
            raise InputError("The gradient needs K > 0: give a small positive K.")
        sums = sums_within(likelihood, model, tolerance, gradient)[0]
        for message in likelihood.underflow_warnings(model, sums.phi):
            warn(message)
        return likelihood.evaluate(model, sums)
