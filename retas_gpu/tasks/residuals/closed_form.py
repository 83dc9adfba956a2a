"""V and W for the Gaussian kernel, on a box or the whole plane."""

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.density import WHOLE_PLANE
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model


def exact_ranks(likelihood: Likelihood, model: Model, main_rate: Host) -> tuple[Host, Host]:
    catalog, ((evaluator, term),) = likelihood.catalog, likelihood.triggering.terms(model)
    download = likelihood.space.download
    bounds = catalog.plane_region.bounds if catalog.plane_region else WHOLE_PLANE
    scored = catalog.scored[likelihood.targets]
    if isinstance(kernels := model.background, KernelDensity):
        background = download(likelihood.background.mixture(kernels).box_ranks(kernels.weights))
        background = background[:, scored]
    else:
        west, east, south, north = bounds
        x, y = (values[catalog.scored] for values in catalog.places)
        width, one = east - west, np.ones(len(x))
        background = np.array([x - west, width * one, (y - south) / (north - south), one]) / width
    triggered = download(evaluator.pairs.box_ranks(evaluator.kernel(term), bounds))[:, scored]
    masses = main_rate * background + term.decay.K * triggered
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.clip(masses[0] / masses[1], 0, 1), np.clip(masses[2] / masses[3], 0, 1)
