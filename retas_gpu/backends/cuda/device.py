"""Finds a GPU that really works, or says what is missing."""

import importlib
from functools import cache
from typing import Any

from retas_gpu.backends.cuda.backend import CudaBackend
from retas_gpu.backends.cuda.card import Card
from retas_gpu.errors import BackendError, require_count

_INSTALL = (
    'in the checkout, run pip install ".[cuda13]", or ".[cuda12]" if nvidia-smi shows CUDA 12'
)


class NoGpuError(BackendError):
    """CuPy, the driver or a card is absent, which is normal; other errors mean a broken set-up."""


def import_cupy() -> tuple[Any, Any]:
    """CuPy, and its array-API namespace."""
    return importlib.import_module("cupy"), importlib.import_module("array_api_compat.cupy")


def open_backend(device: Any) -> CudaBackend:
    """The given card, or CuPy's current one."""
    try:
        cupy, xp = import_cupy()
    except (ImportError, OSError) as error:
        if getattr(error, "name", None) == "cupy":
            raise NoGpuError(f"CuPy is not installed: {_INSTALL}.") from None
        raise BackendError(f"CuPy does not load ({_brief(error)}): {_INSTALL}.") from None
    try:
        cards = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise NoGpuError(
            f"No NVIDIA driver or GPU was found ({_brief(error)}): install a driver at least as "
            "new as CuPy's CUDA version, and check that nvidia-smi lists the card."
        ) from None
    if not cards:
        raise NoGpuError(
            "The NVIDIA driver sees no GPU: check nvidia-smi and CUDA_VISIBLE_DEVICES."
        )
    if device is None:
        device = cupy.cuda.runtime.getDevice()
    return _probed(cupy, xp, require_count("device", getattr(device, "id", device), 0, cards - 1))


@cache
def _probed(cupy: Any, xp: Any, number: int) -> CudaBackend:
    try:
        cupy.cuda.nvrtc.getVersion()
    except (RuntimeError, ImportError, OSError) as error:
        raise BackendError(
            f"NVRTC, CUDA's compiler, is missing ({_brief(error)}): {_INSTALL}."
        ) from None
    card = Card(xp, cupy=cupy)
    backend = CudaBackend("cupy", card, number=number)
    try:
        with backend.activated():
            # One of our kernels, one of CuPy's, and cuBLAS.
            values = card.upload([[1.0, 2.0]])
            card.for_each("probe.probe", 2, 1, values)
            answer = card.download(xp.sum(values.mT @ values))
    except BackendError:
        raise
    except Exception as error:
        # CuPy's compiler and library errors share no base class.
        raise BackendError(
            f"GPU {number} cannot run a test kernel ({_brief(error)}): update the driver and, "
            f"{_INSTALL}."
        ) from None
    if answer != 64:
        raise BackendError(
            f"GPU {number} gives a wrong answer to a test kernel: update its driver."
        )
    return backend


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:160]
