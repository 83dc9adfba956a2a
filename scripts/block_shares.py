"""How evenly each CUDA kernel spreads its work over its blocks, on Southern California at M >= 2.

The kernels run on the host, through the tests' stand-in device, and work is counted in basic blocks
of machine code. This is no timing. From the root of the checkout: python -m scripts.block_shares
"""

import importlib
import os
import warnings
from dataclasses import replace

import numpy as np

import retas_gpu as rg
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.cuda import card, device
from retas_gpu.backends.cuda.forward_backward import CudaForwardBackward
from retas_gpu.likelihood import summation
from retas_gpu.likelihood.density import Mixture
from retas_gpu.likelihood.likelihood import Likelihood

# Kernels that visit every pair get only one target in this many.
_SPARSE = 100


def run_every_kernel(catalog: rg.Catalog) -> None:
    gaussian = rg.fit(catalog, shape_check=False, backend="numba").model
    power_law = rg.fit(catalog, spatial="power-law", shape_check=False, backend="numba").model
    ruptures = rg.Ruptures(0.001, h=1.0, a=2.0, s=0.5, m_r=4.5, beta=2.3, k=None)
    poisson = replace(power_law, renewal=rg.Exponential(1.0), ruptures=ruptures)
    with use_backend("numba") as engine:
        phi = summation.sums_within(Likelihood(engine, catalog), power_law, 1e-3)[0].phi

    rg.loglik(replace(poisson, spatial=None, ruptures=None), catalog, backend="cupy")
    rg.simulate(gaussian, catalog.end, seed=1, m_max=7.5, backend="cupy")
    with use_backend("cupy") as engine:
        likelihood, space = Likelihood(engine, catalog), engine.space
        triggering = likelihood.triggering
        evaluator, term = triggering.terms(power_law)[0]
        pairs, kernel, bell = evaluator.pairs, *map(evaluator.kernel, (term, gaussian.terms[0]))
        likelihood.sweeps(power_law, space.upload(phi), smooth=True)
        triggering.integral(power_law)
        allowed, uniforms = space.upload(0.3 * phi), space.upload(np.full((len(phi), 1), 0.5))
        for mixed in (False, True):
            triggering.sums(gaussian, mixed=mixed)
            grouped = triggering.grouped(poisson, allowed)
            grouped.sums(poisson, mixed=mixed)
            evaluator, term = grouped.terms(poisson)[0]
            evaluator.sums_with_hessian(term, mixed)
        pairs.parents(bell, uniforms)
        pairs.grouped(kernel, allowed).parents(kernel, uniforms)

        assert catalog.plane_region is not None
        west, east, south, north = bounds = catalog.plane_region.bounds
        triangle = rg.Region.polygon([(west, south), (east, south), (west, north)]).in_plane()
        profile, (_, x, y) = kernel.profile, pairs.source_columns
        engine.region_moments(profile, x, y, pairs.sharpness(profile), triangle)
        sparse = engine.pairs(pairs.sources, pairs.sources[::_SPARSE])
        sparse.box_ranks(bell, bounds)
        x, y = catalog.places
        kernels = rg.KernelDensity(x, y, 5.0)
        Mixture(engine, kernels, catalog.plane_region, x, y).density(kernels.weights)


def main() -> None:
    warnings.simplefilter("ignore", rg.RetasWarning)
    events = rg.read_catalog(
        os.path.join(os.environ["RETAS_DATA"], "catalogs/socal_1981_2018.csv.gz")
    )
    region = rg.Region.box(-121.5, -114, 32, 37)
    gpu = importlib.import_module("tests.support.stand_in").StandInGpu("counting")
    device.import_cupy = lambda: (gpu.cupy, gpu.xp)
    # Steps follow one another, so each counts with its own largest block.
    CudaForwardBackward.STEPS_PER_LAUNCH = 1
    run_every_kernel(rg.Catalog.from_frame(events, region=region, start="1981", end="2019", mc=2))

    kernel_names = importlib.import_module("tests.support.host_build").kernel_names
    rows = {
        f"`{name}`": [name] for file in card.FILES for name in kernel_names(card.source_of(file))
    }
    rows["forward-backward, in all"] = kernel_names(card.source_of("forward_backward"))
    print("| Kernel | Launches | Most blocks | Work in each launch's largest block | Work |")
    print("|---|---|---|---|---|")
    for label, names in rows.items():
        launches = [work for name in names for work in gpu.block_work[name]]
        counts = f"{len(launches)} | {max(map(len, launches)):,}"
        print(
            f"| {label} | {counts} | {gpu.largest_share(names):.2%} | "
            f"{sum(map(sum, launches)):.2g} |"
        )


if __name__ == "__main__":
    main()
