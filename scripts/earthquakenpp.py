"""Held-out scores on the seven sets of the EarthquakeNPP benchmark, against its own ETAS."""

import argparse
import json
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import markdown
from public_data import public_file, read_public_catalog

import retas_gpu as rg

Setting = dict[str, Any]
# One rule serves all sets. --validation compares it with itself less each ingredient.
CHOSEN: dict[str, Any] = {
    "renewal": "exponential",
    "spatial": "power-law",
    "background": "declustered",
    "min_bandwidth": 1.0,
    "ruptures": True,
    "taper": True,
    "activity": True,
    "blind_time": True,
    "background_rate": "varying",
}
MODELS = {
    "Chosen": CHOSEN,
    "No activity": CHOSEN | {"activity": False, "blind_time": False},
    "No blind time": CHOSEN | {"blind_time": False},
    "Steady rate": CHOSEN | {"background_rate": "steady"},
    "No taper": CHOSEN | {"taper": False},
    "No ruptures": CHOSEN | {"ruptures": False},
    "Default bandwidth": CHOSEN | {"min_bandwidth": None},
}
FLOWQUAKE = {
    "ComCat_25": 1.4868,
    "SaltonSea_10": 2.4337,
    "SanJac_10": 1.1610,
    "WHITE_06": 2.0669,
    "SCEDC_20": 2.6194,
}
# Scores of nearby events are correlated, so errors come from sums over blocks of this many days.
BLOCK_DAYS = 30
_MARKED = re.compile(r"(?<=writes from here -->\n).*?(?=<!-- to here)", re.DOTALL)


def catalogs(name: str, setting: Setting, split: str, end: str) -> tuple[rg.Catalog, rg.Catalog]:
    """The years to fit, and those to score with all earlier ones as history."""
    source = name.partition("_")[0]
    events = (
        read_public_catalog("san_jacinto_2008_2017.csv")
        if source == "SanJac"
        else read_public_catalog(f"{source}.csv.gz", "earthquakenpp")
    )
    fitted = rg.Catalog.from_frame(
        events,
        region=rg.Region.polygon(public_file(f"earthquakenpp/{source}_polygon.txt")),
        history_start=setting["auxiliary_start"],
        start=setting["train_start"],
        end=setting[split],
        mc=setting["mc"],
        delta_m=0.1,
    )
    return fitted, fitted.reselect(events, start=setting[split], end=setting[end])


def lead_error(score: rg.Score, other: rg.Score, catalog: rg.Catalog, part: str) -> float:
    difference = score.events[part] - other.events[part]
    sums = (difference - difference.mean()).groupby(catalog.t[catalog.scored] // BLOCK_DAYS).sum()
    return float(sums.std() * np.sqrt(len(sums)) / len(difference))


def tested(name: str, setting: Setting, out: Path | None) -> dict[str, Any]:
    fitted, held_out = catalogs(name, setting, "test_start", "test_end")
    if len(held_out) != setting["n_test"]:
        raise SystemExit(f"{name} has {len(held_out)} test events, not {setting['n_test']}.")
    fit = rg.fit(fitted, **CHOSEN)
    if out:
        fit.save(out / f"{name}.retas")
    score = rg.score(fit.model, held_out)
    theirs = rg.score(rg.from_etas(setting, held_out), held_out)
    # The benchmark's figures: published, or from its parameters on these copies of the data.
    temporal, spatial = (
        max(setting[f"etas_{k}"], setting[f"rescored_{k}"]) for k in ("tll", "sll")
    )
    return {
        "Events": len(score.events),
        "Temporal": score.temporal,
        "Spatial": score.spatial,
        "Lead in time": score.temporal - temporal,
        "its std. error": lead_error(score, theirs, held_out, "temporal"),
        "Lead in the sum": score.temporal + (score.spatial or 0.0) - temporal - spatial,
        "Against FlowQuake": score.temporal - FLOWQUAKE.get(name, np.nan),
        "Converged": fit.converged,
    }


def validated(name: str, setting: Setting) -> dict[str, str]:
    fitted, held_out = catalogs(name, setting, "validation_start", "test_start")
    scores = {k: rg.score(rg.fit(fitted, **kind).model, held_out) for k, kind in MODELS.items()}
    return {k: f"{score.temporal:.4f}, {score.spatial:.4f}" for k, score in scores.items()}


def described(table: pd.DataFrame) -> str:
    lead, error, sums = table["Lead in time"], table["its std. error"], table["Lead in the sum"]
    shown = {
        "Test events": table["Events"].map("{:,}".format),
        **{name: table[name].map("{:.4f}".format) for name in ("Temporal", "Spatial")},
        "Lead in time": lead.map("{:+.3f}".format) + error.map(" ± {:.3f}".format),
        "Lead in the sum": sums.map("{:+.3f}".format),
        "In time, against FlowQuake": table["Against FlowQuake"].map("{:+.3f}".format),
    }
    failed = "".join(
        f" The fit of {name} did not converge." for name in table.index[~table["Converged"]]
    )
    against = table["Against FlowQuake"]
    return (
        f"{markdown(pd.DataFrame(shown).replace('+nan', ''))}\n"
        f"The sum leads on {(sums > 0).sum()} of {len(table)} sets, by {sums.mean():.3f} an event "
        f"on average. The temporal score leads on {(lead > 0).sum()}:\n**by two standard errors "
        f"on {(lead > 2 * error).sum()}, and over FlowQuake on {(against > 0).sum()} of its "
        f"{against.count()}.**{failed}\n"
    )


def main() -> None:
    settings = json.loads(public_file("earthquakenpp/benchmark.json").read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="Save each fit as NAME.retas in this folder.")
    parser.add_argument("--only", nargs="+", choices=settings, default=list(settings))
    parser.add_argument("--validation", action="store_true", help="Compare models, on those years.")
    parser.add_argument("--page", type=Path, help="Write the table into this page of the manual.")
    options, rows, started = parser.parse_args(), {}, time.monotonic()
    warnings.simplefilter("ignore", rg.RetasWarning)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        setting = settings[name]
        rows[name] = (
            validated(name, setting) if options.validation else tested(name, setting, options.out)
        )
        print(f"{time.monotonic() - started:4.0f} s: {name}: {rows[name]}", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(text := markdown(table) if options.validation else described(table))
    if options.page:
        page = options.page.read_text(encoding="utf-8")
        options.page.write_text(_MARKED.sub(lambda _: f"\n{text}", page), encoding="utf-8")


if __name__ == "__main__":
    main()
