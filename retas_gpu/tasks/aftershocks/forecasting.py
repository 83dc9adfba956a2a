"""A sequence's forecast: its posterior, and continuations that draw from it."""

from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.backends.choose import use_backend
from retas_gpu.errors import silenced, warn
from retas_gpu.model.magnitudes import excesses
from retas_gpu.tasks.aftershocks.generic import GENERIC, NAMES
from retas_gpu.tasks.aftershocks.sequence import Sequence
from retas_gpu.tasks.aftershocks.sequence_model import SequenceModel, b_prior
from retas_gpu.tasks.aftershocks.updating import draw_numbers
from retas_gpu.tasks.fitting.priors import b_draws
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.sampler import Chains
from retas_gpu.tasks.simulation import diagnostics
from retas_gpu.tasks.simulation.forecast import affordable, forecast
from retas_gpu.tasks.simulation.forecast_result import Forecast

_DRAWS = 2500


def forecast_sequence(
    sequence: Sequence,
    fit: Fit | None,
    days: float,
    n: int | None,
    seed: int,
    m_max: float | None,
    **engine: Any,
) -> Forecast:
    catalog, magnitude = sequence.catalog, float(sequence.catalog.m[sequence.main])
    generic = GENERIC if fit is None else GENERIC.of_region(fit, magnitude)
    with use_backend(engine["backend"], engine["device"], len(catalog.t)) as backend:
        own = SequenceModel.of(sequence, generic, m_max, backend)
        chains = draw_numbers(own, _DRAWS, seed)
    rng = np.random.default_rng(seed)
    b = b_draws(excesses(catalog), catalog.delta_m, b_prior(generic), _DRAWS, rng)
    draws = pd.DataFrame(own.values(chains.draws) | {"b": b})[own.dies_out(chains.draws, b)]
    model = own.at(chains.draws.mean(axis=0))
    with silenced():
        n = n or affordable(model, catalog, days, parameters=draws, **engine)
        result = forecast(model, catalog, days, n, seed, parameters=draws, **engine)
    assert result.parameters is not None
    result.parameters.attrs = chains.summary(list(NAMES))
    choices = sequence.choices | _choices(own, fit is not None, chains)
    result = result.with_fields(
        m_max_assumed=m_max is None, mainshock=sequence.mainshock, choices=choices
    )
    doubts = [f"The chains have {chains}, so the ranges are rough."] * (not chains.converged)
    for message in doubts + diagnostics.of_simulation(result):
        warn(message)
    return result


def _choices(own: SequenceModel, regional: bool, chains: Chains) -> dict[str, str]:
    sequence, (means, _) = own.sequence, own.generic.prior(own.sequence)
    usual = "none, as the catalog has no event from the months before"
    if days := sequence.earlier_days:
        usual = (
            f"{365.25 / own.template.renewal.mean:.3g} independent events a year, from "
            f"{len(sequence.earlier):,} events in the {days / 365.25:.3g} years before"
        )
    known = "this depth" if pd.notna(sequence.mainshock.get("depth")) else "a shallow event"
    source = (
        "the regional fit's values"
        if regional
        else f"the world's sequences, for {known}" + " and this usual rate" * bool(days)
    )
    low, middle, high = np.exp(np.quantile(chains.draws[:, 0] - means[0], [0.025, 0.5, 0.975]))
    return {
        "usual rate": usual,
        "prior": source,
        "posterior": (
            f"from {len(sequence.catalog):,} events, the mainshock is {middle:.2g} times as "
            f"productive as expected (95%: {low:.2g} to {high:.2g})"
        ),
        "sampler": str(chains),
    }
