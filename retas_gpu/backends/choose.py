"""From a `backend=` argument to a back end."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from retas_gpu.backends.cuda import device as cuda
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.space import Space
from retas_gpu.backends.thresholds import USUAL
from retas_gpu.catalog.catalog import require_catalog
from retas_gpu.errors import BackendError, InputError, require_choice, warn

NAMES = ("auto", "cupy", "numba", "numpy")
GPU_FROM_EVENTS = USUAL.large
"""Below this, a fit's thousands of launches are likely to cost more than the CPU's whole work."""
SIMULATED_PER_FITTED_EVENT = 50


def sized(backend: Any, device: Any, events: float) -> Any:
    """What "auto" means for the work of fitting this many events."""
    return "numba" if _is_open(backend, device) and events < GPU_FROM_EVENTS else backend


def for_one_pass(backend: Any, device: Any, catalog: Any) -> Any:
    """What it means for a task that goes through a catalog just once."""
    return "numpy" if is_tiny(backend, device, catalog) else backend


def is_tiny(backend: Any, device: Any, catalog: Any) -> bool:
    """Whether "auto" may spare such a task the kernels."""
    return _is_open(backend, device) and len(require_catalog(catalog).t) <= USUAL.tiny


def _is_open(backend: Any, device: Any) -> bool:
    return isinstance(backend, str) and backend == "auto" and device is None


@contextmanager
def use_backend(backend: Any, device: Any = None, events: float = math.inf) -> Iterator[Backend]:
    """Inside, the chosen card is current, and running out of its memory is explained."""
    chosen = _resolve(sized(backend, device, events), device)
    with chosen.activated():
        yield chosen


def _resolve(backend: Any, device: Any) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if getattr(backend, "__name__", "").removeprefix("array_api_compat.") == "cupy":
        backend = "cupy"
    if hasattr(backend, "asarray"):
        xp = array_namespace(backend.asarray(0.0))
        return Backend(backend.__name__.removeprefix("array_api_compat."), Space(xp, device))
    require_choice("backend", backend, NAMES)
    if backend == "cupy" or (backend == "auto" and device != "cpu"):
        try:
            return cuda.open_backend(device)
        except BackendError as error:
            if backend == "cupy" or device is not None:
                raise
            if not isinstance(error, cuda.NoGpuError):
                warn(f"{error} Using the CPU.")
    if device not in (None, "cpu"):
        raise InputError(f'device picks a GPU, so it needs backend="cupy", not "{backend}".')
    if backend == "numpy":
        return Backend("numpy", Space(np))
    from retas_gpu.backends.cpu.backend import CpuBackend

    return CpuBackend("numba", Space(np))
