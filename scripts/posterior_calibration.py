"""Simulation-based calibration of both posteriors.

Each sequence is simulated from a draw of the prior. If the posterior is right, that draw's rank
among the posterior's is uniform. `posterior` fits the times alone and calls `rg.posterior`, and
`aftershocks` calls `rg.aftershocks`, with places and missed events.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import markdown
from scipy import stats

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.errors import silenced
from retas_gpu.tasks.aftershocks.generic import GENERIC
from retas_gpu.tasks.aftershocks.sequence import select_sequence
from retas_gpu.tasks.aftershocks.sequence_model import SequenceModel, b_prior
from retas_gpu.tasks.aftershocks.updating import is_possible
from retas_gpu.tasks.workers import map_in_order, process_pool

DRAWS, BINS, DAYS = 99, 10, 10.0
PRIORS = {
    "K": stats.lognorm(0.4, scale=0.012),
    "c": stats.lognorm(0.8, scale=0.02),
    "p": stats.norm(1.1, 0.1),
    "b": stats.lognorm(0.08, scale=1.1),
}
MAINSHOCK = pd.DataFrame(
    {"time": [pd.Timestamp("2000-01-01", tz="UTC")], "longitude": 20.0, "latitude": 38.0}
).assign(depth=10.0, magnitude=7.0)


def ranks(truth: dict[str, float], draws: pd.DataFrame) -> dict[str, Any]:
    return {name: int((draws[name][:DRAWS] < value).sum()) for name, value in truth.items()}


def of_posterior(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    truth = {name: float(law.rvs(random_state=rng)) for name, law in PRIORS.items()}
    decay, law = (
        rg.Omori(truth["K"], 1.8, truth["c"], truth["p"]),
        rg.GutenbergRichter(truth["b"], 3.0),
    )
    opening = rg.Catalog.from_arrays([0.0], None, None, [7.0], end=1e-9, mc=3.0)
    with silenced():
        model = rg.Model(rg.Exponential(1e12), decay, magnitudes=law)
        later = rg.forecast(model, opening, DAYS, 1, rng, m_max=9.0, progress=False).events
        t, m = np.append(0.0, later["t"]), np.append(7.0, later["m"])
        catalog = rg.Catalog.from_arrays(t, None, None, m, end=DAYS, mc=3.0)
        held: Any = {"spatial": None, "background": "none", "fixed": {"delta": 1.8}}
        fit = rg.fit(catalog, "exponential", priors=PRIORS, progress=False, **held)
        draws = rg.posterior(fit, DRAWS, rng, progress=False)
    return ranks(truth, draws) | {"events": len(later), "converged": draws.attrs["converged"]}


def of_aftershocks(seed: int) -> dict[str, Any]:
    rng, time = np.random.default_rng(seed), MAINSHOCK["time"][0]
    asked: dict[str, Any] = {"mc": 4.0, "delta_m": 0.0, "G": 4.5}
    with silenced(), use_backend("numba") as backend:
        sequence = select_sequence(MAINSHOCK, time, time, **asked)
        model = SequenceModel.of(sequence, GENERIC, None, backend)
        while True:
            numbers = rng.normal(*GENERIC.prior(sequence), (1, 4))
            b = b_prior(GENERIC).rvs(1, random_state=rng)
            if is_possible(model, numbers)[0] and model.dies_out(numbers, b)[0]:
                break
        drawn = pd.DataFrame(model.values(numbers) | {"b": b})
        later = rg.forecast(model.template, sequence.catalog, DAYS, 1, rng, parameters=drawn).events
        # A larger event would become the mainshock, so the sequence ends before any.
        end = later["time"][later["m"] > 7.0].min() if later["m"].max() > 7.0 else None
        events = pd.concat(
            [MAINSHOCK, later.rename(columns={"m": "magnitude"})[MAINSHOCK.columns.drop("depth")]]
        )
        now = end or time + pd.Timedelta(days=DAYS)
        result = rg.aftershocks(events, time, now, days=0.01, n=DRAWS, seed=rng, **asked)
    draws = result.parameters
    assert draws is not None
    truth, draws = (
        _with_mainshock(own, used) for own, used in ((drawn, model.template), (draws, result.model))
    )
    converged = result.choices["sampler"].startswith("converged")
    return ranks(truth.iloc[0].to_dict(), draws) | {
        "events": len(result.catalog),
        "converged": converged,
    }


def _with_mainshock(draws: pd.DataFrame, model: rg.Model) -> pd.DataFrame:
    """The mainshock's whole productivity, which does not turn on the model's beta."""
    assert model.ruptures is not None
    usual = draws["K"] * np.exp(3 * GENERIC.delta) + draws["K_r"] * np.exp(3 * model.ruptures.beta)
    return draws[["K", "c", "p", "b"]].assign(
        mainshock=usual * np.exp(draws["productivity_mainshock"])
    )


def uniformity(rows: pd.DataFrame) -> pd.DataFrame:
    """The χ² test of each parameter's ranks, and how often its 90% interval holds the truth."""
    table = {}
    for name, own in rows.drop(columns=["events", "converged"]).items():
        counts = np.bincount(own * BINS // (DRAWS + 1), minlength=BINS)
        table[name] = {
            "p_value": stats.chisquare(counts).pvalue,
            "in_90": own.between(5, 94).mean(),
        }
    return pd.DataFrame(table).T


def main() -> None:
    studies = {"posterior": of_posterior, "aftershocks": of_aftershocks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=studies)
    parser.add_argument("--n", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    asked = parser.parse_args()
    with process_pool(asked.workers) as pool:
        rows = pd.DataFrame(
            map_in_order(studies[asked.which], range(asked.n), pool, True, "sequences")
        )
    low, high = rows["events"].quantile([0.05, 0.95])
    print(f"{len(rows)} sequences, mostly of {low:.0f} to {high:.0f} events")
    print(f"{rows['converged'].sum()} chains converged")
    print(markdown(uniformity(rows).round(3)))


if __name__ == "__main__":
    main()
