"""The study's model in plain NumPy, one catalog at a time, with the columns of `rg.simulate`."""

import math

import numpy as np
import pandas as pd

import retas_gpu as rg

DAYS = 200.0
MODEL = rg.Model(
    rg.Weibull(0.5, 0.5),
    rg.Omori.normalized(A=0.5, delta=1.0, c=0.01, p=2.0),
    rg.Gaussian(0.1, 0.02**0.5),
    rg.KernelDensity([0.0], [0.0], bandwidth=(0.25, 0.5)),
    rg.GutenbergRichter(5 / np.log(10), mc=6.0),
)


def simulate_plainly(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    catalogs = [_one_catalog(rng) for _ in range(n)]
    columns = {name: np.concatenate([c[name] for c in catalogs]) for name in catalogs[0]}
    ids = np.repeat(np.arange(n), [len(c["t"]) for c in catalogs])
    return pd.DataFrame({"catalog_id": ids, **columns}, copy=False)


def _one_catalog(rng: np.random.Generator) -> dict[str, np.ndarray]:
    law, omori, kernel = MODEL.renewal.params, MODEL.triggering, MODEL.kernel.params
    c, rise, mean_excess = (
        omori.c,
        1 - omori.p,
        1 / (math.log(10) * MODEL.require_magnitudes().params["b"]),
    )
    t = np.zeros(1)
    while t[-1] < DAYS:
        t = np.append(t, t[-1] + np.cumsum(law["scale"] * rng.weibull(law["shape"], 256)))
    t = t[1:][t[1:] < DAYS]
    x, y = rng.normal(0, 0.25, len(t)), rng.normal(0, 0.5, len(t))
    parent, first_row = np.full(len(t), -1), 0
    generations: list[tuple[np.ndarray, ...]] = []
    while len(t) or not generations:
        m = rng.exponential(mean_excess, len(t))
        generations.append((t, x, y, m + 6, parent, np.full(len(t), len(generations))))
        growth = (DAYS - t + c) ** rise - c**rise
        counts = rng.poisson(omori.K * np.exp(omori.delta * m) * growth / rise)
        of = np.repeat(np.arange(len(t)), counts)
        parent, first_row = first_row + of, first_row + len(t)
        t = t[of] + (c**rise + rng.random(len(of)) * growth[of]) ** (1 / rise) - c
        x, y = rng.normal(x[of], kernel["sigma_x"]), rng.normal(y[of], kernel["sigma_y"])
    names = ("t", "x", "y", "m", "parent", "generation")
    columns = dict(zip(names, map(np.concatenate, zip(*generations, strict=True)), strict=True))
    order = np.argsort(columns["t"])
    row = np.argsort(order)
    columns["parent"] = np.where(columns["parent"] < 0, -1, row[columns["parent"]])
    return {name: values[order] for name, values in columns.items()}
