"""One GPU: its arrays, and launching the kernels of `kernels/` on it."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib import resources
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.fused.tiling import TILE
from retas_gpu.backends.space import Space

_log = logging.getLogger("retas_gpu")
FILES = (
    "probe",
    "pairs",
    "lattice",
    "time_sums",
    "outlines",
    "forward_backward",
    "region",
    "bells",
    "branching",
)
OPTIONS = ("--std=c++17",)
INSTRUCTIONS_PER_PAIR = 400
"""No compiled loop over pairs is longer for each term that it counts as. A test checks that."""
_INSTRUCTIONS_PER_LAUNCH = 25 * 10**9
"""A second for a card of 8 multiprocessors and 50 GFLOPS in float64. Watchdogs allow two."""
_FEWEST_MULTIPROCESSORS = 8
_CONSTANTS_KEPT, _LARGEST_KEPT = 64, 2**14
WORK_PER_LAUNCH = _INSTRUCTIONS_PER_LAUNCH // INSTRUCTIONS_PER_PAIR
"""In pair terms."""


def source_of(*files: str) -> str:
    folder = resources.files(__package__) / "kernels"
    text = "".join((folder / f"{name}.cu").read_text("utf-8") for name in ("common", *files))
    # CuPy writes the source to a file in the locale's encoding; only comments go beyond ASCII.
    return text.encode("ascii", "replace").decode()


@dataclass(frozen=True)
class Card(Space):
    """Arrays are made on the current device, which `CudaBackend.activated` sets."""

    cupy: Any = None
    multiprocessors: int = _FEWEST_MULTIPROCESSORS
    _modules: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def work_per_launch(self) -> int:
        """Launches fit for the smallest card would leave most of a large one idle."""
        return WORK_PER_LAUNCH * self.multiprocessors // _FEWEST_MULTIPROCESSORS

    @property
    def work_per_thread(self) -> int:
        """A block has one multiprocessor at most, however many there are."""
        return WORK_PER_LAUNCH // _FEWEST_MULTIPROCESSORS // TILE

    def download(self, array: Array) -> Host:
        return np.asarray(self.cupy.asnumpy(array))

    def constant(self, values: Any, dtype: str = "float64") -> Array:
        host = np.asarray(values, dtype)
        if host.nbytes > _LARGEST_KEPT:
            return self.upload(host, dtype)
        return self._kept(host.tobytes(), host.shape, dtype)

    @cached_property
    def _kept(self) -> Callable[[bytes, tuple[int, ...], str], Array]:
        @lru_cache(_CONSTANTS_KEPT)
        def upload(content: bytes, shape: tuple[int, ...], dtype: str) -> Array:
            return self.upload(np.frombuffer(content, dtype).reshape(shape), dtype)

        return upload

    def module_of(self, source: str) -> str:
        """The name by which `launch` knows a generated source, in place of a file's."""
        name = hashlib.sha256(source.encode()).hexdigest()
        if name not in self._modules:
            self._modules[name] = self.cupy.RawModule(code=source, options=OPTIONS)
        return name

    def launch(self, kernel: str, blocks: int, *arguments: Any) -> None:
        """`kernel` is "file.name". A NamedTuple becomes a struct of doubles."""
        file, name = kernel.split(".")
        if file not in self._modules:
            if self._modules.keys() == {"probe"}:
                _log.warning(
                    "Loading CUDA kernels. On first use CuPy compiles them, which takes some "
                    "seconds."
                )
            self._modules[file] = self.cupy.RawModule(code=source_of(file), options=OPTIONS)
        function = self._modules[file].get_function(name)
        function((blocks,), (TILE,), tuple(map(self._argument, arguments)))

    def for_each(self, kernel: str, count: int, cost: int, *arguments: Any) -> None:
        """A thread per item, where an item costs about `cost` pair terms."""
        size = max(TILE, self.work_per_launch // cost)
        for first in range(0, count, size):
            last = min(first + size, count)
            self.launch(kernel, -(-(last - first) // TILE), first, last, *arguments)

    def _argument(self, value: Any) -> Any:
        # CuPy checks no argument, and ignores strides.
        if isinstance(value, tuple):
            return self.constant(value)
        if type(value) in (int, float):
            return np.int64(value) if isinstance(value, int) else np.float64(value)
        return value if isinstance(value, np.generic) else self.cupy.ascontiguousarray(value)
