"""Models and catalogs that many tests use."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import retas_gpu as rg
from retas_gpu.model.covariates import Covariates

DATA = Path(__file__).parents[1] / "data"
ROOT = Path(__file__).parents[2]
CASES = json.loads((DATA / "cases.json").read_text())
BOX = rg.Region.box(-0.6, 0.7, -0.9, 1.0)
CONCAVE = rg.Region.polygon([(-0.6, -0.9), (0.7, -0.8), (0.6, 1.0), (0.1, 0.2), (-0.5, 0.9)])
POWER_LAW = rg.PowerLaw(D=0.002, q=1.8, gamma=0.7)
MODEL = rg.Model(
    rg.Gamma(0.6, 1.6),
    rg.Omori.normalized(A=0.45, delta=1.0, c=0.01, p=1.4),
    rg.Gaussian(0.04, 0.06),
    rg.KernelDensity([-0.2, 0.2, 0.5], [0.0, 0.4, -0.4], bandwidth=(0.25, 0.35)),
    rg.GutenbergRichter(b=1.6, mc=6.0),
)
LAWS = [
    rg.Exponential(1.0),
    rg.Weibull(0.6, 0.7),
    rg.Weibull(2.0, 1.1),
    rg.Gamma(0.4, 2.5),
    rg.Gamma(3.0, 0.3),
    rg.BrownianPassageTime(0.6, 1.0),
    rg.BrownianPassageTime(3.0, 1.2),
]


def variant(**parts):
    return replace(MODEL, **parts)


def as_catalog(events, model, days, **options):
    x, y = (events["x"], events["y"]) if model.spatial else (None, None)
    options = {"mc": model.magnitudes.mc} | options
    if model.covariates:
        options["columns"] = events[list(model.covariates.columns)]
    return rg.Catalog.from_arrays(events["t"], x, y, events["m"], end=days, **options)


def simulated(model=MODEL, days=60.0, region=BOX, seed=1, backend="numba", **options):
    region = region if model.spatial else None
    events = rg.simulate(model, days, region=region, seed=seed, backend=backend)
    return as_catalog(events, model, days, region=region, **options)


def scattered(size, seed=0):
    """Exactly `size` events, with no simulator involved."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.gamma(0.5, 1.0, size) + 1e-4)
    x, y = rng.uniform(-0.5, 0.6, (2, size))
    return rg.Catalog.from_arrays(
        t, x, y, 6 + rng.exponential(0.3, size), end=t[-1] + 0.5, mc=6, region=BOX
    )


def from_case(case):
    p, events = case["params"], case["events"]
    renewal = {"exponential": rg.Exponential, "weibull": rg.Weibull, "gamma": rg.Gamma}[
        case["renewal"]
    ]
    model = rg.Model(
        renewal(*(p[name] for name in ("shape", "scale") if name in p)),
        rg.Omori(p["K"], p["delta"], p["c"], p["p"]),
        rg.PowerLaw(p["D"], p["q"], p["gamma"])
        if "D" in p
        else rg.Gaussian(p["sigma_x"], p["sigma_y"]),
        rg.KernelDensity(**case["background"]),
        rg.GutenbergRichter(2.17, case["mc"]),
    )
    region = case["box"] and rg.Region.box(*case["box"])
    return model, as_catalog(events, model, case["end"], start=case["start"], region=region)


def scaled_gradient(model, catalog, **where):
    """The value, then the derivatives by the parameters' logs."""
    value, gradient = rg.loglik_and_gradient(model, catalog, **where)
    return np.array([value, *(gradient[name] * size for name, size in model.params.items())])


# Lengths are such that a rupture spans about a tenth of the box.
RUPTURES = rg.Ruptures(0.004, h=0.02, a=1.5, s=0.6, m_r=6.7, beta=3.0, km=0.002)
TAPERED = rg.TaperedOmori.normalized(A=0.4, delta=1.0, c=0.01, p=0.8, tau=3.0)
INCOMPLETE = rg.ShortTermIncompleteness(1.8)
FORECASTING = variant(
    triggering=rg.Omori.normalized(A=0.3, delta=1.0, c=0.01, p=1.2),
    spatial=POWER_LAW,
    magnitudes=rg.GutenbergRichter(1.3, 6.0, m_max=8.0),
    ruptures=RUPTURES,
    incompleteness=INCOMPLETE,
)


def covariates(**slopes):
    """Depth is skewed, and `thrust` is 0 or 1."""
    rng, size = np.random.default_rng(0), 500
    columns = {"depth": rng.gamma(2.0, 6.0, size), "thrust": rng.random(size) < 0.3}
    t = np.arange(1.0, size + 1)
    catalog = rg.Catalog.from_arrays(t, None, None, 0 * t, end=size + 1, mc=0, columns=columns)
    named = {f"productivity_{name}": slope for name, slope in slopes.items()}
    return Covariates.of(catalog, list(slopes)).updated(named)


ACTIVITY, COVARIATES = rg.Activity(0.4, 12.0, 4.0), covariates(depth=-0.05, thrust=0.4)


def value_and_gradient(likelihood, model):
    return likelihood.evaluate(model, likelihood.triggering.sums(model))
