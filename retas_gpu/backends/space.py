"""Where arrays live."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_numpy_namespace

from retas_gpu.arrays import Array, Host, Namespace

_CACHE_LINE = 64


@dataclass(frozen=True)
class Space:
    """An array-API namespace and a device. Arrays get their dtype by name."""

    xp: Namespace
    device: Any = None

    def upload(self, values: Any, dtype: str = "float64") -> Array:
        host = np.ascontiguousarray(values, dtype=dtype)
        # Read-only arrays would make numba compile every kernel a second time.
        return self.xp.asarray(host if host.flags.writeable else host.copy(), device=self.device)

    def upload_rows(self, *rows: Host) -> list[Array]:
        """Of equal length, in one copy."""
        table = self.upload(rows)
        return [table[k, :] for k in range(len(rows))]

    def constant(self, values: Any, dtype: str = "float64") -> Array:
        """`upload`, of a few values that nothing will write to. A card keeps the last of them."""
        return self.upload(values, dtype)

    def download(self, array: Array) -> Host:
        if is_numpy_namespace(self.xp):
            return np.asarray(array)
        if "strict" in self.xp.__name__:
            array = array.to_device(self.xp.Device("CPU_DEVICE"))
            return np.from_dlpack(array).copy()
        return np.from_dlpack(array, device="cpu").copy()

    def zeros(self, shape: int | tuple[int, ...], dtype: str = "float64") -> Array:
        return self.xp.zeros(shape, dtype=getattr(self.xp, dtype), device=self.device)

    def empty(self, shape: int | tuple[int, ...], dtype: str = "float64") -> Array:
        return self.xp.empty(shape, dtype=getattr(self.xp, dtype), device=self.device)

    def arange(self, count: int, dtype: str = "int64") -> Array:
        return self.xp.arange(count, dtype=getattr(self.xp, dtype), device=self.device)


def aligned_empty(shape: tuple[int, ...], dtype: Any = np.float64) -> Host:
    """A host array that starts on a cache line, so that no vector of its rows lies across two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)
