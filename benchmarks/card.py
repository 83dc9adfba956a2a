"""What a fit asks of a GPU with 128 multiprocessors, counted on the tests' stand-in device.

The kernels run on the host, so this is slow, and nothing here is a GPU timing. A launch's work is
the time that it takes there. Host code is all the rest, without the array operations.
"""

import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import retas_gpu as rg
from retas_gpu.backends.cuda import card, device

MULTIPROCESSORS = 128
MOST_LAUNCHES, MOST_UPLOADS, MOST_ON_HOST = 8000, 500, 0.1
_WEIGHTY = 0.01


def counts(catalog: rg.Catalog, options: dict[str, Any], two_cores: float) -> dict[str, Any]:
    """Of a fit that takes `two_cores` seconds on the CPU."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    gpu = import_module("tests.support.stand_in").StandInGpu(multiprocessors=MULTIPROCESSORS)
    device.import_cupy = lambda: (gpu.cupy, gpu.xp)
    for file in card.FILES:
        gpu.cupy.RawModule(code=card.source_of(file))
    started = time.perf_counter()
    fit = rg.fit(catalog, **options, backend="cupy", progress=False)
    work = sum(seconds for *_, seconds in gpu.timed)
    host = time.perf_counter() - started - work
    small = [(name, seconds) for name, blocks, seconds in gpu.timed if blocks < MULTIPROCESSORS]
    weighty = sorted({name for name, seconds in small if seconds > _WEIGHTY * work})
    launches, uploads = gpu.counts["launches"], gpu.counts["uploads"]
    few = launches <= MOST_LAUNCHES and uploads <= MOST_UPLOADS
    return {
        "seconds": host,
        "ok": fit.converged and few and host <= MOST_ON_HOST * two_cores and not weighty,
        "note": f"{launches:,} launches (target {MOST_LAUNCHES:,}), {uploads:,} uploads "
        f"({MOST_UPLOADS}), {gpu.counts['downloads']:,} downloads; host code is "
        f"{host / two_cores:.2f} of the CPU's fit ({MOST_ON_HOST}); launches of over "
        f"{_WEIGHTY:.0%} of the work that do not fill the card: {', '.join(weighty) or 'none'}; "
        f"all that do not hold {sum(seconds for _, seconds in small) / work:.1%} of it",
    }
