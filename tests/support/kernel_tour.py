"""Runs CUDA kernels on the host and compares them with plain NumPy.

As a program it runs under a sanitizer: `python -m tests.support.kernel_tour MODE FILE` tours all
.cu files, or else that one whole and then without each barrier, and prints how each tour ended.
"""

import itertools
import os
import re
import sys
from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.cuda import card, device, forward_backward, pairs
from retas_gpu.backends.fused.bells import STEP
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.space import Space
from retas_gpu.likelihood.likelihood import Likelihood
from tests.support import samples
from tests.support.host_build import kernel_names
from tests.support.samples import CONCAVE, MODEL, POWER_LAW, scaled_gradient, variant
from tests.support.stand_in import StandInGpu

PLAIN = Backend("plain", Space(np), skipping=False)
BARRIER = re.compile(r"__syncthreads\(\);")


def same(compute, tolerance=1e-8):
    assert_allclose(compute("cupy"), compute(PLAIN), rtol=tolerance, atol=tolerance)


def tour_pairs(size):
    catalog = samples.scattered(size)
    for kernel in (MODEL.spatial, POWER_LAW):
        model = variant(renewal=rg.Exponential(1.0), spatial=kernel)
        same(lambda on, model=model: scaled_gradient(model, catalog, backend=on))

        def sums_and_draws(engine, mixed, model=model):
            triggering, space = Likelihood(engine, catalog).triggering, engine.space
            uniforms = space.upload(np.tile([0.1, 0.6, 0.9], (size, 1)))
            ((evaluator, term),) = triggering.terms(model)
            parents = evaluator.pairs.parents(evaluator.kernel(term), uniforms)
            total, best_term, best, drawn = map(space.download, parents)
            assert (drawn < np.arange(size)[:, None]).all()
            assert ((drawn >= 0) == (total > 0)[:, None]).all()
            phi = space.download(triggering.sums(model, mixed=mixed).phi)
            return np.array([phi, total, best_term, np.where(total > 1e-20, best, 0)])

        for mixed in (False, True):
            found = sums_and_draws(device.open_backend(None), mixed)
            assert_allclose(found, sums_and_draws(PLAIN, False), 1e-4 if mixed else 1e-9, 1e-20)
    poisson = variant(renewal=rg.Exponential(1.0), triggering=samples.TAPERED)
    same(lambda on: rg.residuals(poisson, catalog, backend=on).series["combined"])


def tour_forward_backward(size):
    catalog = samples.scattered(size)
    for law in (rg.Gamma(0.6, 1.6), rg.Weibull(1.7, 1.0)):
        model = variant(renewal=law, spatial=rg.Gaussian(0.01, 0.01))
        same(lambda on, model=model: scaled_gradient(model, catalog, backend=on))
    # Few main-shocks keep every state alive, so the old ones go in blocks.
    burst = variant(renewal=rg.Gamma(0.6, 300.0), spatial=None, triggering=rg.Omori(1, 1, 1, 1.1))
    same(lambda on: scaled_gradient(burst, catalog, backend=on))


def tour_time_sums(size):
    catalog = samples.scattered(size)
    for omori in (MODEL.triggering, samples.TAPERED):
        model = variant(renewal=rg.Exponential(1.0), triggering=omori, spatial=None)
        same(lambda on, model=model: scaled_gradient(model, catalog, backend=on))
        same(lambda on, model=model: rg.residuals(model, catalog, backend=on).U)


def tour_outlines(size):
    ruptures = replace(samples.RUPTURES, m_r=6.0 if size < 3 else 6.5, margin=0.3)
    model = variant(renewal=rg.Exponential(1.0), ruptures=ruptures)
    same(lambda on: scaled_gradient(model, samples.scattered(size), backend=on))


def tour_lattice(size):
    catalog = samples.scattered(size)
    uniforms = np.tile([0.1, 0.6, 0.9], (size, 1))
    for kernel in (rg.Gaussian(0.3, 0.4), POWER_LAW):
        model, engine = variant(spatial=kernel), device.open_backend(None)
        (term,) = model.terms
        plain, fused = (
            Likelihood(on, catalog).triggering.evaluator(0, term) for on in (PLAIN, engine)
        )
        kernel, first, space = plain.kernel(term), term.gradient_coefficients[1], engine.space
        expected = plain.pairs.sums(kernel, first)
        grouped = fused.pairs.grouped(kernel, space.upload(1e-3 * expected[0]))
        for mixed in (False, True):
            found = space.download(grouped.sums(kernel, first, mixed))
            assert_allclose(found[0], expected[0], rtol=5e-3, atol=1e-20)
            assert_allclose(found[1:], expected[1:], rtol=0.02, atol=0.02 * np.abs(first).max())
        second = term.hessian_coefficients()
        second /= np.abs(second).max(axis=1, keepdims=True)
        close, curved = (
            fused.pairs.grouped(kernel, space.upload(1e-7 * expected[0])),
            plain.pairs.sums(kernel, second),
        )
        for mixed in (False, True):
            assert_allclose(space.download(close.sums(kernel, second, mixed)), curved, 1e-3, 1e-3)
        total, *best, drawn = map(space.download, grouped.parents(kernel, space.upload(uniforms)))
        assert_allclose(total, expected[0], rtol=5e-3, atol=1e-20)
        assert_allclose(best, plain.pairs.parents(kernel, uniforms)[1:3], rtol=1e-9)
        assert (drawn < np.arange(size)[:, None]).all()
        assert ((drawn >= 0) == (total > 0)[:, None]).all()


def tour_bells(size, backend="cupy"):
    rng, (columns, rows) = np.random.default_rng(size), (70, 41)
    u, v, weights = rng.random((3, size)) * [[columns], [rows], [1]]
    across, along = (
        np.exp(-((STEP * (a[:, None] - np.arange(n))) ** 2)) for a, n in ((u, columns), (v, rows))
    )
    grid = rng.random((columns, rows))
    with use_backend(backend) as engine:
        bells, space = engine.bells(u, v, columns, rows), engine.space
        spread, read = bells.spread(space.upload(weights)), bells.read(space.upload(grid))
        assert_allclose(space.download(spread), across.T * weights @ along, 1e-11, 1e-18)
        assert_allclose(space.download(read), (across @ grid * along).sum(axis=1), 1e-11)


def tour_branching(size):
    for model, region in (
        (variant(triggering=samples.TAPERED), samples.BOX),
        (replace(samples.FORECASTING, incompleteness=None), CONCAVE),
        (variant(renewal=rg.Weibull(2, 1), spatial=POWER_LAW, background=rg.Uniform()), CONCAVE),
        (
            variant(
                triggering=rg.Omori(0.002, 6.0, 0.01, 1.0),
                magnitudes=rg.GutenbergRichter(1.6, 6, 0.1, 7.3),
            ),
            None,
        ),
    ):
        same(lambda on, m=model, r=region: rg.simulate(m, 2.0, size, r, 3, backend=on).to_numpy())


TOURS = {
    "pairs": tour_pairs,
    "lattice": tour_lattice,
    "time_sums": tour_time_sums,
    "outlines": tour_outlines,
    "forward_backward": tour_forward_backward,
    "bells": tour_bells,
    "branching": tour_branching,
}


def tour(mode, names, edit=lambda code: code):
    gpu = StandInGpu(mode, edit=edit)
    device.import_cupy = lambda: (gpu.cupy, gpu.xp)
    # Small enough that slabs, levels of the scan, seams and blocks of states all occur.
    card.WORK_PER_LAUNCH, pairs.SCAN_RADIX, pairs.SOURCES_PER_PART = 9000, 2, 96
    forward_backward.CudaForwardBackward.WINDOW = (
        forward_backward.CudaForwardBackward.EVENTS_PER_STRETCH
    ) = 32
    for name in names:
        TOURS[name](129 if name != "branching" else 65)
    return set(gpu.launched)


def tour_without_each_barrier(mode, file):
    """Which barrier to skip is read at run time, so that one build serves them all."""
    source, numbers = card.source_of(file), itertools.count()
    edited = 'static const int skipped = atoi(getenv("SKIPPED_BARRIER"));\n' + BARRIER.sub(
        lambda _: f"skipped == {next(numbers)} ? void() : __syncthreads();", source
    )
    for barrier in range(-1, next(numbers)):
        os.environ["SKIPPED_BARRIER"] = str(barrier)
        if not (child := os.fork()):
            tour(mode, [file], lambda code: edited if code == source else code)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


def main(mode, file):
    if file != "all":
        return tour_without_each_barrier(mode, file)
    everything = {name for file in card.FILES for name in kernel_names(card.source_of(file))}
    launched = tour(mode, TOURS)
    assert launched == everything, everything - launched


if __name__ == "__main__":
    main(*sys.argv[1:])
