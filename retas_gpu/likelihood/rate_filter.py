"""A varying rate, carried past its fit's end through later events, each of which acts only on
what follows it."""

import math
from dataclasses import replace

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.model.model import Model
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.varying_rate import VaryingRate, cells_of

_STEPS, _LONGEST_STEP, _SETTLED = 100, 1.0, 1e-10


def regularity(law: Renewal) -> float:
    """How many times as much a count of its main-shocks says as a Poisson count."""
    ratio = law.mean / law.std
    return ratio**2 if math.isfinite(ratio) and ratio > 0 else 1.0


def is_behind(rate: VaryingRate, catalog: Catalog) -> bool:
    """Whether it must be carried on, which any driver must then allow."""
    behind = catalog.end > rate.end + 1e-9
    if behind and rate.response:
        rate.response.driver.require_reaches(rate.end, catalog.end)
    return behind


def following(likelihood: Likelihood, model: Model) -> Likelihood:
    """The likelihood under the model's factors on the background rate, if it has any."""
    if model.rate is None:
        return likelihood.under(model)
    catalog, download = likelihood.catalog, likelihood.space.download
    held = likelihood.paced(rate := model.rate.on(catalog)).under(model)
    if not is_behind(rate, catalog):
        return held
    phi = download(held.aftershock_rate(model, sums_within(held, model)[0].phi))
    later = catalog.on_clock & (catalog.t > rate.end)
    ratios = (download(held.density(model)) / (phi + TINY))[later[held.targets]]
    return likelihood.paced(
        filtered(rate, model.renewal, held.detection, catalog.end, catalog.t[later], ratios)
    ).under(model)


def filtered(
    rate: VaryingRate, law: Renewal, held: Detection, end: float, t: Host, ratios: Host
) -> VaryingRate:
    """Each later bin has the rate that the earlier ones foretell, by a normal posterior. `held`,
    and the `ratios` ν / φ at the later events, are as they would be if g stayed as it was."""
    log_odds = np.log(ratios / law.mean + TINY)
    edges = rate.steps(end)[0][:: rate.cells_per_bin][len(rate.g) :]
    expected = np.diff(held.clock(np.clip(edges, 0.0, end))) / law.mean
    ends = np.searchsorted(cells_of(edges, t), np.arange(len(edges)))

    rough, scatter, chances, shifts, more = rate.table
    walk, own = float(chances @ rough**2), float(chances @ scatter**2)
    change, g, errors = float(chances @ shifts), [], []
    variance = max(rate.covariance[0][0] + float(chances @ (more + (shifts - change) ** 2)), 0.0)
    for k, width in enumerate(np.diff(np.minimum(edges, end)).tolist()):
        variance += walk * width
        g.append(rate.latest + change + own / 2)
        errors.append(math.sqrt(whole := variance + own))
        if whole:
            odds, weight = log_odds[ends[k] : ends[k + 1]], regularity(law)
            mode, left = _updated(change, whole, odds, expected[k], weight)
            change += variance / whole * (mode - change)
            variance -= (variance / whole) ** 2 * (whole - left)
    covariance = np.array(rate.covariance)
    # What g shared with the lag and the floor fades as newer events take over.
    covariance[0], covariance[:, 0] = 0.0, 0.0
    covariance[0, 0] = variance
    return replace(
        rate,
        g=(*rate.g, *g),
        errors=(*rate.errors, *errors),
        end=end,
        outlooks=tuple(each._replace(shift=0.0, variance=0.0) for each in rate.outlooks),
        latest=rate.latest + change,
        covariance=tuple(map(tuple, covariance.tolist())),
    )


def _updated(
    mean: float, variance: float, log_odds: Host, expected: float, weight: float
) -> tuple[float, float]:
    mode, information = mean, 0.0
    for _ in range(_STEPS):
        p, count = 1 / (1 + np.exp(-np.clip(log_odds + mode, -700, 700))), expected * math.exp(mode)
        information = weight * max(count - float(p @ (1 - p)), 0.0)
        slope = weight * (float(p.sum()) - count) - (mode - mean) / variance
        step = float(np.clip(slope / (information + 1 / variance), -_LONGEST_STEP, _LONGEST_STEP))
        mode += step
        if abs(step) < _SETTLED:
            break
    return mode, 1 / (information + 1 / variance)
