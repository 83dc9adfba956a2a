"""How evenly each CUDA kernel spreads its work over its blocks, on Southern California at M >= 2.

The kernels run on the host, through the tests' stand-in device, and work is counted in calls of
exp and log. This is no timing. Run it from the root of the checkout: python -m scripts.block_shares
"""

import importlib
import os
import warnings
from dataclasses import replace

import numpy as np

import retas_gpu as rg
from retas_gpu.backends.cuda import device


def main() -> None:
    warnings.simplefilter("ignore", rg.RetasWarning)
    events = rg.read_catalog(
        os.path.join(os.environ["RETAS_DATA"], "catalogs/socal_1981_2018.csv.gz")
    )
    region = rg.Region.box(-121.5, -114, 32, 37)
    catalog = rg.Catalog.from_frame(events, region=region, start="1981", end="2019", mc=2)
    gaussian = rg.fit(catalog, backend="numba").model
    ruptures = rg.Ruptures(0.001, h=1.0, a=2.0, s=0.5, m_r=4.5, beta=2.3, k=None)
    others = replace(
        gaussian,
        renewal=rg.Exponential(1.0),
        spatial=rg.PowerLaw(0.17, 1.5, 0.5),
        ruptures=ruptures,
    )

    gpu = importlib.import_module("tests.support.stand_in").StandInGpu("counting")
    device.import_cupy = lambda: (gpu.cupy, gpu.xp)
    rg.loglik_and_gradient(gaussian, catalog, backend="cupy")
    rg.decluster(others, catalog, tolerance=1e-3, backend="cupy")
    rg.loglik(replace(others, spatial=None, ruptures=None), catalog, backend="cupy")
    rg.simulate(gaussian, catalog.end, seed=1, m_max=7.5, backend="cupy")

    print("| Kernel | Launches | Blocks in the largest | Share of each launch's largest block |")
    print("|---|---|---|---|")
    for name, launches in sorted(gpu.block_work.items()):
        if total := sum(map(sum, launches)):
            # A launch lasts as long as its slowest block.
            share = np.sum([max(work) for work in launches]) / total
            print(f"| `{name}` | {len(launches)} | {max(map(len, launches)):,} | {share:.2%} |")


if __name__ == "__main__":
    main()
