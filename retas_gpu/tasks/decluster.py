"""Which events were main-shocks, and who triggered the rest."""

from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Array, Seed
from retas_gpu.backends.contracts import TINY, Parents
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, require_count
from retas_gpu.likelihood.clock import Clock
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import (
    DEFAULT_TOLERANCE,
    for_parents,
    sums_within,
)
from retas_gpu.model.model import Model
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
    """The catalog's own rows of the scored events, with what the whole catalog says of each.

    `p_main` is the chance of being a main-shock. `parent` is the likeliest parent (-1: none is
    possible) and `p_parent` its chance. Row labels and parents are positions in `catalog.t` and
    `catalog.rows`; `parent_id` is the parent's event_id, where there are ids.

    With a seed, columns tree_0 to tree_{n-1} each hold one sampled family tree: the parent of
    every event, or -1 for a main-shock.
    """
    if seed is None and n != 1:
        raise InputError("Sampled family trees need a seed: give one with n.")
    with prepared(model, catalog, backend, device) as likelihood:
        trees = (
            0 if seed is None else require_count("n", n, most=_MOST_TREE_CELLS // len(catalog.t))
        )
        observed, past = likelihood.catalog, likelihood.history_states
        rng = np.random.default_rng(checked_seed(seed))
        phi = sums_within(likelihood, model, tolerance)[0].phi
        parents = _parents(likelihood, model, phi, rng, trees, tolerance)
        smoothed = likelihood.run_chain(model, phi, smooth=True)[0]
        p_main = np.minimum(likelihood.space.download(smoothed.p_main)[past:], 1.0)
        total, best_term, best, drawn = (a[observed.scored[likelihood.targets]] for a in parents)
        if trees:
            is_main = Clock(likelihood, model, phi).draw_main_shocks(rng, trees)[:, past:]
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
    """Over all terms, on the host. A large event is one parent, through both of its terms."""
    space, ordinary = likelihood.space, likelihood.triggering.ordinary
    kernel, targets = ordinary.kernel(model), ordinary.pairs.targets
    uniforms = space.upload(np.sort(rng.random((len(targets), draws)), axis=1))
    found = for_parents(
        likelihood.backend, ordinary.pairs, kernel, tolerance, phi / (model.triggering.K or 1.0)
    ).parents(kernel, uniforms)
    _, best_term, best, drawn = map(space.download, found)
    total, best_term = space.download(phi), model.triggering.K * best_term
    drawn = rng.permuted(drawn, axis=1)
    if ruptures := likelihood.triggering.ruptures(model):
        level = rng.random(drawn.shape) * total[:, None]
        for event, term in zip(ruptures.events.tolist(), ruptures.each(model), strict=True):
            drawn[(level >= 0) & (level < term[:, None])] = event
            level -= term[:, None]
            term = term + ordinary.of_event(model, event)
            best, best_term = np.where(term > best_term, event, best), np.maximum(term, best_term)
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
    """The paper's p_ij, as a SciPy CSR array: the chance that j is the latest main-shock, given
    everything up to event i - 1.

    Index 0 is the origin and 1, 2, ... are the later events in the region, history included.
    The last row follows the last event. States that are left out have chances below 1e-12.
    """
    from scipy import sparse

    with prepared(model, catalog, backend, device) as likelihood:
        clock = Clock(likelihood, model, sums_within(likelihood, model, tolerance)[0].phi)
    i, j, p = map(np.concatenate, zip(*clock.probabilities(), strict=True))
    return sparse.csr_array((p, (i, j)), shape=(len(clock.t) + 1, len(clock.t)))
