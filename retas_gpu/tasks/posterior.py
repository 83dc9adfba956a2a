"""`posterior`: draws of a fit's parameters, without the normal approximation."""

import math
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host, Seed
from retas_gpu.errors import InputError, require_count, warn
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import Accuracy, sums_within
from retas_gpu.model.magnitudes import excesses
from retas_gpu.model.part import Parameter
from retas_gpu.tasks.evaluate import prepared
from retas_gpu.tasks.fitting.coordinates import Coordinates
from retas_gpu.tasks.fitting.magnitudes import Magnitudes
from retas_gpu.tasks.fitting.priors import b_draws, checked_priors
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.search import Search
from retas_gpu.tasks.sampler import sample
from retas_gpu.tasks.simulation.cascade import checked_seed

MAX_STEPS = 3000
_FEWEST_WALKERS, _WALKERS_PER_PARAMETER = 12, 3
# The share of draws, in the outer hundredth of a parameter's range, from which a bound matters.
_NEAR_BOUND, _EDGE = 0.005, 0.01


def posterior(
    fit: Fit,
    n: int = 2000,
    seed: Seed = None,
    *,
    max_steps: int = MAX_STEPS,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Draw a fit's parameters from their posterior, by Markov chains.

    The priors are the fit's. A parameter without one is uniform between its bounds, in its
    logarithm if it must be positive. What the fit held stays held, as do the background's map and
    any varying rate. This evaluates the likelihood some thousands of times.

    Parameters
    ----------
    fit : Fit
        The chains start around its estimates.
    n : int
        How many draws. They are worth as many independent ones, or at least 1,000.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    max_steps : int
        Chains that have not converged by then stop, with a warning.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        A row of parameters for each draw, which `forecast` takes as `parameters`. Its `attrs` say
        whether the chains `converged`, and give each parameter's `effective` draws and `r_hat`.

    Examples
    --------
    >>> held = {name: fit.params[name] for name in ("delta", "c", "sigma_x", "sigma_y")}
    >>> few = rg.fit(catalog, "exponential", background="uniform", fixed=held)
    >>> draws = rg.posterior(few, n=100, seed=1)
    >>> len(draws), draws.attrs["converged"]
    (100, True)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"posterior needs the result of fit, not a {type(fit).__name__}.")
    n, max_steps = require_count("n", n, most=10**6), require_count("max_steps", max_steps)
    seed, model, catalog = checked_seed(seed), fit.model, fit.catalog
    priors = checked_priors(fit.priors, fit.priors, ())
    table = pd.DataFrame(model.params, range(n)).assign(**_of_magnitudes(fit, n, seed, max_steps))
    table.attrs = {"converged": True, "effective": {}, "r_hat": {}, "seed": seed}
    with prepared(model, catalog, backend, device) as likelihood:
        free = Search(likelihood, fit.fixed, Accuracy(), priors=priors).coordinates(model)
        if not free.names:
            return table
        chains = sample(
            _Density(likelihood, fit, free),
            *(free.position(model), _starting_covariance(fit, free), n, seed),
            max(_FEWEST_WALKERS, _WALKERS_PER_PARAMETER * len(free.names)),
            max_steps,
            progress,
        )
    for parameter, positions in zip(free.parameters, chains.draws.T, strict=True):
        table[parameter.name] = _values(parameter, positions)
    table.attrs |= chains.summary(free.names)
    if not chains.converged:
        slowest = free.names[int(chains.effective.argmin())]
        warn(
            f"The chains have {chains}. They are slowest in {slowest}: fit with a prior on it or "
            "hold it fixed, or raise max_steps."
        )
    if unbounded := _set_by_bounds(fit, free, chains.draws):
        warn(
            f"The draws of {', '.join(unbounded)} reach the bounds of the search, which then shape "
            "the posterior: fit with a prior on each, or hold it fixed."
        )
    return table


class _Density:
    """The log posterior on the search's scale."""

    def __init__(self, likelihood: Likelihood, fit: Fit, free: Coordinates) -> None:
        self._likelihood, self._fit, self._free = likelihood, fit, free

    def __call__(self, positions: Host) -> Host:
        free, priors = self._free, self._fit.priors
        allowed = ((positions >= free.lower) & (positions <= free.upper)).all(axis=1)
        logs = np.where(allowed, 0.0, -math.inf)
        with np.errstate(all="ignore"):
            for parameter, own in zip(free.parameters, positions[allowed].T, strict=True):
                if parameter.name in priors:
                    logs[allowed] += priors[parameter.name].logpdf(_values(parameter, own))
                    logs[allowed] += 0.0 if parameter.floor is None else own
            for row in np.flatnonzero(np.isfinite(logs)):
                logs[row] += self._loglik(positions[row])
        return np.where(np.isfinite(logs), logs, -math.inf)

    def _loglik(self, position: Host) -> float:
        likelihood, model = self._likelihood, self._free.moved(self._fit.model, position)
        sums = sums_within(likelihood, model, self._fit.tolerance)[0]
        return likelihood.evaluate(model, sums).loglik


def _values(parameter: Parameter, positions: Host) -> Host:
    return np.array([parameter.from_search(position) for position in positions.tolist()])


def _starting_covariance(fit: Fit, free: Coordinates) -> Host:
    """The fit's, on the search's scale, but nowhere wider than 1 or than the bounds."""
    slopes = free.slopes(fit.model)
    known = fit.cov.reindex(free.names, columns=free.names).to_numpy() / np.outer(slopes, slopes)
    usable = np.flatnonzero(np.isfinite(np.diag(known)))
    precision = np.diag(1 + (4 / (free.upper - free.lower)) ** 2)
    precision[np.ix_(usable, usable)] += np.linalg.inv(known[np.ix_(usable, usable)])
    return np.linalg.inv(precision)


def _set_by_bounds(fit: Fit, free: Coordinates, draws: Host) -> list[str]:
    shares = (draws - free.lower) / (free.upper - free.lower)
    near = (np.minimum(shares, 1 - shares) < _EDGE).mean(axis=0) > _NEAR_BOUND
    wide = np.ptp(shares, axis=0) > 10 * _EDGE
    return [
        name
        for name, on in zip(free.names, near & wide, strict=True)
        if on and name not in fit.priors
    ]


def _of_magnitudes(fit: Fit, n: int, seed: int, max_steps: int) -> dict[str, Any]:
    law: Any = fit.model.require_magnitudes()
    catalog, rng = fit.catalog, np.random.default_rng(seed)
    if not law.FUSED:
        return Magnitudes(law, catalog, fit.fixed, fit.priors).draws(n, seed, max_steps)
    values: dict[str, Any] = {"b": law.b}
    if "b" not in fit.fixed:
        values["b"] = b_draws(excesses(catalog), catalog.delta_m, fit.priors.get("b"), n, rng)
    if law.m_large is not None:
        values["b_large"] = b_draws(excesses(catalog, law.m_large), catalog.delta_m, None, n, rng)
    return values
