"""Computations that between them run every kernel of a back end."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.interface import demo
from retas_gpu.likelihood.density import Mixture
from retas_gpu.likelihood.expansion import Expansion
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.gap_laws import Gamma
from retas_gpu.model.incompleteness import ShortTermIncompleteness
from retas_gpu.model.kernels import PowerLaw
from retas_gpu.model.model import Model
from retas_gpu.model.moments import MOMENTS
from retas_gpu.model.omori import TaperedOmori
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.tasks.decluster import decluster
from retas_gpu.tasks.evaluate import loglik_and_gradient
from retas_gpu.tasks.residuals.residuals import residuals
from retas_gpu.tasks.simulation.simulate import simulate

Check = Callable[[Any], Host]
_KERNEL = PowerLaw(0.02, 1.8, 0.5)
POWER_LAW = replace(demo.MODEL, spatial=_KERNEL)
_ALL_TERMS = replace(
    POWER_LAW,
    triggering=TaperedOmori(0.01, 1.2, 0.002, 0.95, 500.0),
    ruptures=Ruptures(0.002, h=0.1, a=2.0, s=0.5, m_r=6.3, beta=2.3, km=0.009),
    incompleteness=ShortTermIncompleteness(3.0),
)


def checks(catalog: Catalog, every_kernel: bool) -> dict[str, tuple[Check, float]]:
    """Each with the difference from plain NumPy that it may have."""
    gaussian = demo.MODEL

    def ranks(backend: Any) -> Host:
        return residuals(gaussian, catalog, backend=backend).series["combined"]

    def families(backend: Any) -> Host:
        table = decluster(gaussian, catalog, tolerance=0, backend=backend)
        return np.asarray(table[["p_main", "p_parent"]])

    def catalogs(backend: Any) -> Host:
        return np.asarray(simulate(gaussian, catalog.end / 10, 50, seed=2, backend=backend))

    usual: dict[str, tuple[Check, float]] = {
        "Gaussian, with gradient": (partial(_gradient, gaussian, catalog), 1e-9),
        "power law, with gradient": (partial(_gradient, POWER_LAW, catalog), 1e-9),
        "mixed-precision sums": (partial(_sums, catalog, False, True), 1e-4),
        "residuals": (ranks, 1e-8),
        "declustering": (families, 1e-8),
        "simulation": (catalogs, 1e-8),
    }
    others: dict[str, tuple[Check, float]] = {
        "time only": (partial(_gradient, replace(gaussian, spatial=None), catalog), 1e-9),
        "ruptures, taper, mc(t)": (partial(_gradient, _ALL_TERMS, catalog), 1e-9),
        "grouped sums": (partial(_sums, catalog, True, False), 1e-4),
        "grouped sums, mixed": (partial(_sums, catalog, True, True), 1e-4),
        "second derivatives": (partial(_hessian, catalog, False), 1e-3),
        "second derivatives, mixed": (partial(_hessian, catalog, True), 1e-3),
        "background on a grid": (_density, 1e-9),
        "sums at few targets": (_few_targets, 1e-9),
        "one long burst": (_burst, 1e-8),
        "grouped parents": (partial(_largest_terms, catalog), 1e-9),
    }
    return usual | others if every_kernel else usual


def _gradient(model: Model, catalog: Catalog, backend: Any) -> Host:
    """Per event, with derivatives by the logs of the parameters."""
    value, slopes = loglik_and_gradient(model, catalog, tolerance=0, backend=backend)
    return np.array([value, *(slopes[k] * v for k, v in model.params.items())]) / len(catalog)


def _sums(catalog: Catalog, grouped: bool, mixed: bool, backend: Any) -> Host:
    with use_backend(backend) as engine:
        triggering = Likelihood(engine, catalog).triggering
        if grouped:
            phi = triggering.sums(POWER_LAW, gradient=False).phi
            triggering = triggering.grouped(POWER_LAW, 1e-6 * phi)
        phi = triggering.sums(POWER_LAW, mixed=mixed and engine.name != "plain").phi
        return engine.space.download(phi)


def _hessian(catalog: Catalog, mixed: bool, backend: Any) -> Host:
    with use_backend(backend) as engine:
        ((exact, term),) = Likelihood(engine, catalog).triggering.terms(POWER_LAW)
        grouped = exact.grouped(term, 1e-6 * exact.sums(term, False).phi)
        expansion = Expansion.of(grouped, POWER_LAW, mixed and engine.name != "plain")
        return engine.space.download(expansion.hessian)


def _density(backend: Any) -> Host:
    """Of so many narrow kernels that each sees only the nodes near it."""
    x, y = np.random.default_rng(0).uniform(0, 40, (2, 4000))
    kernels = KernelDensity(x, y, 1.0)
    with use_backend(backend) as engine:
        return engine.space.download(Mixture(engine, kernels, None, x, y).density(kernels.weights))


def _few_targets(backend: Any) -> Host:
    """Their sources are shared out among a card's blocks."""
    sources = Points(np.arange(4000.0), *np.random.default_rng(0).uniform(size=(3, 4000)))
    kernel = PairKernel.decaying(_ALL_TERMS.terms[0].rate, _KERNEL.profile, 0.0)
    with use_backend(backend) as engine:
        sums = engine.pairs(sources, sources[-10:]).sums(kernel, np.eye(len(MOMENTS)))
        return engine.space.download(sums)


def _burst(backend: Any) -> Host:
    """No seam can cut it, so a card's blocks wait for each other, round after round."""
    rng = np.random.default_rng(0)
    t, odds = np.append(0.0, np.sort(10 ** rng.uniform(-2, 1, 1500))), rng.normal(-8, 1, 1501)
    with use_backend(backend) as engine:
        sweeps = engine.forward_backward(t, 11.0).run(
            engine.space.upload(odds), Gamma(0.6, 3.0), True
        )
        return engine.space.download(sweeps.p_main)


def _largest_terms(catalog: Catalog, backend: Any) -> Host:
    with use_backend(backend) as engine:
        ((evaluator, term),), space = (
            Likelihood(engine, catalog).triggering.terms(POWER_LAW),
            engine.space,
        )
        (exact, kernel, _), uniforms = (
            evaluator.parent_pairs(term),
            space.zeros((len(catalog.t), 1)) + 0.5,
        )
        pairs = exact.grouped(kernel, 1e-3 * exact.parents(kernel, uniforms).total)
        return space.download(pairs.parents(kernel, uniforms).best_term)
