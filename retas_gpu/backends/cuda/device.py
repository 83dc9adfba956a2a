"""Finds a GPU that really works, or says what is missing."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from retas_gpu.backends.cuda.backend import CudaBackend
from retas_gpu.backends.cuda.card import Card
from retas_gpu.errors import BackendError, require_count

_INSTALL = (
    'in the checkout, run pip install ".[cuda13]", or ".[cuda12]" if nvidia-smi shows CUDA 12 '
    "or the card's compute capability is below 7.5"
)
_OLDEST_FOR_CUDA_13 = (7, 5)
_turn: ContextVar[int | None] = ContextVar("turn", default=None)
_started_in: list[int] = []


class NoGpuError(BackendError):
    """CuPy, the driver or a card is absent, which is normal; other errors mean a broken set-up."""


def import_cupy() -> tuple[Any, Any]:
    """CuPy, and its array-API namespace."""
    return importlib.import_module("cupy"), importlib.import_module("array_api_compat.cupy")


def is_lost_to_fork() -> bool:
    """CUDA does not work in a fork of a process that has used it."""
    return bool(_started_in) and _started_in[0] != os.getpid()


@contextmanager
def taking_turns(number: int) -> Iterator[None]:
    """Inside, work that names no card goes to card `number`, counted round and round."""
    token = _turn.set(number)
    try:
        yield
    finally:
        _turn.reset(token)


def open_backend(device: Any) -> CudaBackend:
    """The given card, or CuPy's current one."""
    if is_lost_to_fork():
        raise BackendError(
            "A process forked from one that used the GPU cannot use it: start workers with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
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
    _started_in[:] = [os.getpid()]
    if device is None:
        turn = _turn.get()
        device = cupy.cuda.runtime.getDevice() if turn is None else turn % cards
    return _probed(cupy, xp, require_count("device", getattr(device, "id", device), 0, cards - 1))


@cache
def _probed(cupy: Any, xp: Any, number: int) -> CudaBackend:
    try:
        compiler = cupy.cuda.nvrtc.getVersion()
    except (RuntimeError, ImportError, OSError) as error:
        raise BackendError(
            f"NVRTC, CUDA's compiler, is missing ({_brief(error)}): {_INSTALL}."
        ) from None
    properties = cupy.cuda.runtime.getDeviceProperties(number)
    capability = properties["major"], properties["minor"]
    if compiler[0] >= 13 and capability < _OLDEST_FOR_CUDA_13:
        raise BackendError(
            f"GPU {number} has compute capability {capability[0]}.{capability[1]}, and CUDA 13 "
            'needs 7.5: in a new environment, run pip install ".[cuda12]" in the checkout.'
        )
    card = Card(xp, cupy=cupy, multiprocessors=properties["multiProcessorCount"])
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
