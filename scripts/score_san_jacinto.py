"""Held-out scores on EarthquakeNPP's San Jacinto split, with the power-law kernel.

History is 2008, the fit uses 2009-2015, and 2016-2017 is scored. Every setting is the split's or
the package's default.
"""

import numpy as np
import pandas as pd
from markdown_table import markdown
from public_data import read_public_catalog

import retas_gpu as rg

# Scores of nearby events are correlated, so errors come from sums over blocks of this many days.
BLOCK_DAYS = 30


def gain(better: rg.Score, base: rg.Score, blocks: np.ndarray) -> dict[str, str]:
    cells = {}
    for part in ("temporal", "spatial"):
        difference = better.events[part] - base.events[part]
        sums = (difference - difference.mean()).groupby(blocks).sum()
        error = sums.std() * np.sqrt(len(sums)) / len(difference)
        cells[part] = f"{difference.mean():+.4f} ± {error:.4f}"
    return cells


def main() -> None:
    events = read_public_catalog("san_jacinto_2008_2017.csv")
    training = rg.Catalog.from_frame(
        events,
        region=rg.Region.box(-117, -116, 33, 34),
        history_start="2008-01-01",
        start="2009-01-01",
        end="2016-01-01",
        mc=1.0,
        delta_m=0.1,
    )
    held_out = training.reselect(events, start="2016-01-01", end="2018-01-01")
    print(f"Fitted: {training}\nScored: {held_out}\n")
    scores, rows = {}, {}
    for background in ("uniform", "declustered"):
        for law in ("exponential", "gamma"):
            fit = rg.fit(training, law, "power-law", background)
            scores[law, background] = score = rg.score(fit.model, held_out)
            rows[f"{law}, {background}"] = {
                "temporal": f"{score.temporal:.4f}",
                "spatial": f"{score.spatial:.4f}",
                "shape": f"{fit.params.get('shape', 1):.3g}",
                "delta": f"{fit.params['delta']:.2f}",
                "training loglik": f"{fit.loglik:.1f}",
                "converged": fit.converged,
                "on a bound": ", ".join(fit.on_bound) or "none",
                "seconds": f"{fit.seconds:.0f}",
            }
    print(markdown(pd.DataFrame(rows).T))
    blocks = held_out.t[held_out.scored] // BLOCK_DAYS
    gains = {
        f"renewal, {background} background": gain(
            scores["gamma", background], scores["exponential", background], blocks
        )
        for background in ("uniform", "declustered")
    } | {
        f"background, {law} renewal": gain(
            scores[law, "declustered"], scores[law, "uniform"], blocks
        )
        for law in ("exponential", "gamma")
    }
    print(f"Gains per event, with standard errors\n\n{markdown(pd.DataFrame(gains).T)}")
    # Shows how much of the temporal score a joint fit gives up to explain the places.
    times_only = rg.fit(training, "exponential", spatial=None)
    print(
        f"ETAS fitted to the times alone: delta {times_only.params['delta']:.2f}, "
        f"temporal {rg.score(times_only.model, held_out).temporal:.4f}"
    )


if __name__ == "__main__":
    main()
