"""What a fit asks of a GPU with 128 multiprocessors, counted on the tests' stand-in device.

The kernels run on the host, so this is slow, and nothing here is a GPU timing. Their work is
counted in basic blocks of machine code. Host code is all the time outside kernels and array
operations.
"""

import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import retas_gpu as rg
from retas_gpu.backends.cuda import card, device
from retas_gpu.backends.fused.tiling import TILE

MULTIPROCESSORS = 128
MOST_LAUNCHES, MOST_UPLOADS, MOST_ON_HOST = 8000, 500, 0.1
_WEIGHTY = 0.01
# As the stand-in counts an exponential: fifty instructions are eight basic blocks.
_INSTRUCTIONS_PER_COUNT = 50 / 8


def counts(catalog: rg.Catalog, options: dict[str, Any], two_cores: float) -> dict[str, Any]:
    """Of a fit that takes `two_cores` seconds on the CPU."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    stand_in = import_module("tests.support.stand_in")
    gpu = stand_in.StandInGpu("counting", multiprocessors=MULTIPROCESSORS)
    device.import_cupy = lambda: (gpu.cupy, gpu.xp)
    for file in card.FILES:
        gpu.cupy.RawModule(code=card.source_of(file))
    started = time.perf_counter()
    fit = rg.fit(catalog, **options, shape_check=False, backend="cupy", progress=False)
    host = time.perf_counter() - started - sum(gpu.seconds)
    every = [(name, blocks) for name, own in gpu.block_work.items() for blocks in own]
    work = sum(sum(blocks) for _, blocks in every)
    small = [(name, sum(blocks)) for name, blocks in every if len(blocks) < MULTIPROCESSORS]
    weighty = sorted({name for name, own in small if own > _WEIGHTY * work})
    budget = device.open_backend(None).space.work_per_thread * TILE * card.INSTRUCTIONS_PER_PAIR
    largest = max(max(blocks) for _, blocks in every) * _INSTRUCTIONS_PER_COUNT / budget
    launches, uploads = gpu.counts["launches"], gpu.counts["uploads"]
    few = launches <= MOST_LAUNCHES and uploads <= MOST_UPLOADS
    even = largest <= 1 and not weighty
    return {
        "seconds": host,
        "ok": fit.converged and few and even and host <= MOST_ON_HOST * two_cores,
        "note": f"{launches:,} launches (target {MOST_LAUNCHES:,}), {uploads:,} uploads "
        f"({MOST_UPLOADS}), {gpu.counts['downloads']:,} downloads; host code is "
        f"{host / two_cores:.2f} of the CPU's fit ({MOST_ON_HOST}); launches of over "
        f"{_WEIGHTY:.0%} of the work that do not fill the card: {', '.join(weighty) or 'none'}; "
        f"all that do not hold {sum(own for _, own in small) / work:.1%} of it; "
        f"the largest block has {largest:.1%} of its budget",
    }
