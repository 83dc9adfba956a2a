"""Which events were main-shocks, and who triggered the rest."""

from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Array, Seed
from retas_gpu.backends.choose import for_one_pass
from retas_gpu.backends.contracts import TINY, Parents
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_count
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.likelihood.renewal_clock import RenewalClock
from retas_gpu.likelihood.summation import for_parents, sums_within
from retas_gpu.likelihood.terms.formulas import FormulaEvaluator
from retas_gpu.model.model import Model
from retas_gpu.model.ruptures import RuptureAftershocks
from retas_gpu.tasks.evaluate import prepared
from retas_gpu.tasks.simulation.cascade import checked_seed

_MOST_TREE_CELLS = 10**8


def decluster(
    model: Model,
    catalog: Catalog,
    *,
    seed: Seed = None,
    n: int = 1,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> pd.DataFrame:
    """Say of each scored event, from the whole catalog, whether it was triggered and by which.

    Parameters
    ----------
    model : Model
        Such as `fit.model`.
    catalog : Catalog
        With the model's mc and map.
    seed : int or numpy.random.Generator, optional
        With one, family trees are sampled too.
    n : int
        How many trees.
    tolerance : float
        As for `fit`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        The catalog's own rows of the scored events. `p_main` is the chance of being a main-shock.
        `parent` is the likeliest parent (-1: none is possible) and `p_parent` its chance. Row
        labels and parents are positions in `catalog.t` and `catalog.rows`; `parent_id` is the
        parent's event_id, where there are ids. Columns tree_0 to tree_{n-1} each hold one tree:
        the parent of every event, or -1 for a main-shock.

    Examples
    --------
    >>> table = rg.decluster(fit.model, catalog, seed=1)
    >>> list(table.filter(regex="main|tree"))
    ['p_main', 'tree_0']
    """
    if seed is None and n != 1:
        raise InputError("Sampled family trees need a seed: give one with n.")
    backend = for_one_pass(backend, device, catalog)
    with prepared(model, catalog, backend, device) as likelihood:
        trees = (
            0 if seed is None else require_count("n", n, most=_MOST_TREE_CELLS // len(catalog.t))
        )
        observed, past = likelihood.catalog, likelihood.history_states
        rng = np.random.default_rng(checked_seed(seed))
        phi = sums_within(likelihood, model, tolerance)[0].phi
        parents = _parents(likelihood, model, phi, rng, trees, tolerance)
        smoothed = likelihood.sweeps(model, phi, smooth=True)[0]
        p_main = np.minimum(likelihood.space.download(smoothed.p_main)[past:], 1.0)
        total, best_term, best, drawn = (a[observed.scored[likelihood.targets]] for a in parents)
        if trees:
            is_main = RenewalClock(likelihood, model, phi).draw_main_shocks(rng, trees)[:, past:]
            drawn = np.where(is_main.T, -1, drawn)

    result = catalog.rows[observed.scored].assign(
        p_main=p_main, parent=best, p_parent=(1 - p_main) * best_term / (total + TINY)
    )
    if "event_id" in result:
        ids = catalog.rows["event_id"].astype(object)
        result["parent_id"] = ids.reindex(best).to_numpy()
    if trees:
        names = [f"tree_{k}" for k in range(trees)]
        sampled = pd.DataFrame(drawn, index=result.index, columns=names)
        result = pd.concat([result.drop(columns=names, errors="ignore"), sampled], axis=1)
    result.attrs["backend"] = likelihood.backend.name
    result.attrs["n_below_completeness"] = observed.n_below_completeness
    return result


def _parents(
    likelihood: Likelihood,
    model: Model,
    phi: Array,
    rng: np.random.Generator,
    draws: int,
    tolerance: float,
) -> Parents:
    """Over all terms, on the host. An event is one parent, through all of its terms."""
    space, terms = likelihood.space, likelihood.triggering.terms(model)
    ordinary = [(own, term) for own, term in terms if not isinstance(term, RuptureAftershocks)]
    # Of several, one at least has its own formulas, and those can be added up.
    first = next((own for own, _ in ordinary if isinstance(own, FormulaEvaluator)), terms[0][0])
    pairs, kernel, factor = first.parent_pairs(*(term for _, term in ordinary))
    uniforms = space.upload(np.sort(rng.random((len(pairs.targets), draws)), axis=1))
    chooser = for_parents(likelihood.plan(model, tolerance), pairs, kernel, phi / (factor or 1.0))
    _, best_term, best, drawn = map(space.download, chooser.parents(kernel, uniforms))
    total, best_term = space.download(phi), factor * best_term
    drawn = rng.permuted(drawn, axis=1)
    level = rng.random(drawn.shape) * total[:, None] if model.ruptures else np.empty(0)
    for evaluator, term in terms[len(ordinary) :]:
        for event, rates in evaluator.each(term):
            drawn[(level >= 0) & (level < rates[:, None])] = event
            level -= rates[:, None]
            rates = rates + sum(earlier.of_event(own, event) for earlier, own in ordinary)
            best, best_term = np.where(rates > best_term, event, best), np.maximum(rates, best_term)
    # A sum through groups can fall short of its own largest term.
    return Parents(np.maximum(total, best_term), best_term, best, drawn)


def latest_main_shock(
    model: Model,
    catalog: Catalog,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> Any:
    """The paper's p_ij: the chance that j is the latest main-shock, given events 1 to i - 1.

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
    scipy.sparse.csr_array
        Index 0 is the origin and 1, 2, ... are the later events in the region, history included.
        The last row follows the last event. States that are left out have chances below 1e-12.

    Examples
    --------
    >>> p = rg.latest_main_shock(model, catalog)
    >>> round(float(p[[10]].sum()), 9)
    1.0
    """
    from scipy import sparse

    with prepared(model, catalog, backend, device) as likelihood:
        clock = RenewalClock(likelihood, model, sums_within(likelihood, model, tolerance)[0].phi)
    i, j, p = map(np.concatenate, zip(*clock.probabilities(), strict=True))
    return sparse.csr_array((p, (i, j)), shape=(len(clock.t) + 1, len(clock.t)))
