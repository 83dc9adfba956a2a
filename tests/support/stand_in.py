"""A stand-in for CuPy that runs the real kernels on the host.

It refuses what a real device would refuse or get silently wrong, counts launches and copies,
and records every name that is asked of it.
"""

import ctypes
import operator
import os
import time
import types
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import array_api_compat.numpy as host_xp
import numpy as np

from tests.support.host_build import build

MOST_THREADS, MOST_SHARED_BYTES = 1024, 48 * 1024
_VIEWS = {"reshape", "broadcast_to", "empty"}


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, gpu, data):
        self._gpu, self._data = gpu, np.asarray(data)

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    device = None
    mT = property(lambda self: DeviceArray(self._gpu, self._data.mT))

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array")

    def _to_python(self):
        raise TypeError("implicit copy of a device value to Python")

    __bool__ = __float__ = __int__ = __index__ = __iter__ = _to_python

    def __getitem__(self, key):
        result = self._data[self._gpu.unwrap(key)]
        if isinstance(key, DeviceArray):
            self._gpu.counts.update(launches=2, downloads=int(key.dtype == bool))
        return DeviceArray(self._gpu, result)

    def __setitem__(self, key, value):
        self._gpu.counts["launches"] += 1
        self._data[self._gpu.unwrap(key)] = self._gpu.unwrap(value)


def _operator(function, reflected=False):
    def method(self, *other):
        return self._gpu.compute(function, (*other, self) if reflected else (self, *other), {})

    return method


_ARITHMETIC = (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "neg",
    "pos",
    "abs",
)
for _name in (*_ARITHMETIC, "and", "or", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    _function = getattr(operator, f"__{_name}__")
    setattr(DeviceArray, f"__{_name}__", _operator(_function))
    setattr(DeviceArray, f"__r{_name}__", _operator(_function, reflected=True))


class _Recorded:
    """A module whose attributes come from `find`, and are noted as they are used."""

    def __init__(self, name, used, find):
        self.__name__, self._used, self._find = name, used, find

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        path, value = f"{self.__name__}.{name}", self._find(name)
        keywords = self._used.setdefault(path, set())
        if isinstance(value, dict):
            return _Recorded(path, self._used, value.__getitem__)
        if not isinstance(value, types.FunctionType | types.MethodType):
            return value

        def recorded(*arguments, **options):
            keywords.update(options)
            return value(*arguments, **options)

        return recorded


class StandInGpu:
    def __init__(self, mode="fibers", reverse=False, edit=lambda code: code, multiprocessors=8):
        self.mode, self.reverse, self.edit = mode, reverse, edit
        self.counts, self.used, self.launched, self.blocks = Counter(), {}, [], []
        self.largest_array = self.bytes_held = self.peak_bytes = 0
        # For benchmarks: by kernel, the work of each launch's blocks; and every launch's seconds.
        self.block_work, self.seconds = {}, []
        self.memory_limit = np.inf
        # Kernels whose blocks two threads share. They must draw tickets, as their indices repeat.
        self.side_by_side = set()
        # Selecting a card opens a context on it, as in CUDA 12 and later.
        self.selected, self._process = [], None
        self.runtime = {
            "getDeviceCount": self._count_cards,
            "getDevice": lambda: self.selected[-1] if self.selected else 0,
            "setDevice": lambda number: self.selected.append(number),
            "driverGetVersion": lambda: 0,
            "getDeviceProperties": lambda _: {
                "name": b"stand-in",
                "major": 8,
                "multiProcessorCount": multiprocessors,
                "minor": 0,
                "totalGlobalMem": 0,
            },
            "CUDARuntimeError": CUDARuntimeError,
        }
        self.nvrtc = {"getVersion": lambda: (0, 0)}
        cuda = {
            "runtime": self.runtime,
            "nvrtc": self.nvrtc,
            "memory": {"OutOfMemoryError": OutOfMemoryError},
            "driver": {"ctxGetCurrent": lambda: len(self.selected)},
        }
        names = {
            "cuda": cuda,
            "asnumpy": self._download,
            "ascontiguousarray": self._contiguous,
            "RawModule": self._module,
        }
        self.cupy = _Recorded("cupy", self.used, names.__getitem__)
        self.cupy.__version__ = "stand-in"
        self.xp = _Recorded("array_api_compat.cupy", self.used, self._array_function)

    def largest_share(self, kernels):
        """Of these kernels' counted work: a launch lasts as long as its slowest block."""
        launches = [work for name in kernels for work in self.block_work[name]]
        return sum(map(max, launches)) / sum(map(sum, launches))

    def _count_cards(self):
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            raise CUDARuntimeError("cudaErrorInitializationError: initialization error")
        return 2

    def _release(self, size):
        self.bytes_held -= size

    def unwrap(self, value):
        if isinstance(value, DeviceArray):
            return value._data
        if isinstance(value, np.ndarray):
            raise TypeError("a host array is not a valid operand")
        return type(value)(map(self.unwrap, value)) if isinstance(value, list | tuple) else value

    def compute(self, function, arguments, options, launches=1):
        self.counts["launches"] += launches
        started = time.perf_counter()
        with np.errstate(all="ignore"):
            result = function(*self.unwrap(tuple(arguments)), **options)
        self.seconds.append(time.perf_counter() - started)
        return (
            tuple(map(self._allocated, result))
            if isinstance(result, tuple)
            else self._allocated(result)
        )

    def _allocated(self, data):
        size = np.asarray(data).nbytes
        if size > self.memory_limit:
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
        self.largest_array = max(self.largest_array, size)
        array = DeviceArray(self, data)
        if array._data.base is None:
            self.bytes_held += size
            self.peak_bytes = max(self.peak_bytes, self.bytes_held)
            weakref.finalize(array._data, self._release, size)
        return array

    def _array_function(self, name):
        function = {"empty": _poisoned}.get(name) or getattr(host_xp, name)
        if isinstance(function, type):
            return function
        if name == "asarray":
            return self._upload
        return lambda *a, **k: self.compute(function, a, k, int(name not in _VIEWS))

    def _upload(self, values, device=None):
        self.counts.update(uploads=1, uploaded_bytes=np.asarray(values).nbytes)
        return self._allocated(np.array(values))

    def _download(self, array):
        self.counts["downloads"] += 1
        return array._data.copy()

    def _contiguous(self, array):
        if not isinstance(array, DeviceArray):
            raise TypeError(f"{type(array).__name__} is not a device array")
        return (
            array
            if array._data.flags.c_contiguous
            else self.compute(np.ascontiguousarray, [array], {})
        )

    def _module(self, code, options=()):
        code = self.edit(code)
        build(code, self.mode)
        return types.SimpleNamespace(get_function=lambda name: self._kernel(code, name))

    def _run(self, code, name, blocks, *launch):
        """Whether it failed. A second build has shared memory and fibers of its own."""

        def run(text, count):
            return getattr(build(text, self.mode)[0], f"launch_{name}")(count, *launch)

        if name not in self.side_by_side:
            return run(code, blocks)
        build(twin := code + "// twin\n", self.mode)
        with ThreadPoolExecutor(2) as pool:
            return any(list(pool.map(run, (code, twin), (blocks // 2, blocks - blocks // 2))))

    def _kernel(self, code, name):
        library, static_bytes = build(code, self.mode)
        describe = getattr(library, f"signature_{name}")
        describe.restype = ctypes.c_char_p
        parameters = describe().decode().split()

        def launch(grid, block, arguments, shared_mem=0):
            if not (0 < block[0] <= MOST_THREADS and 0 < grid[0] < 2**31):
                raise CUDARuntimeError(f"invalid configuration: {grid} blocks of {block} threads")
            if static_bytes + shared_mem > MOST_SHARED_BYTES:
                raise CUDARuntimeError("too much shared memory")
            if len(arguments) != len(parameters):
                raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
            cells = [_cell(name, *pair) for pair in zip(parameters, arguments, strict=True)]
            pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
            self.counts["launches"] += 1
            self.launched.append(name)
            self.blocks.append(grid[0])
            started = time.perf_counter()
            if self._run(code, name, grid[0], block[0], int(self.reverse), pointers):
                raise CUDARuntimeError(f"not all threads of {name} reached a barrier")
            if self.mode == "counting":
                library.work_by_block.restype = ctypes.POINTER(ctypes.c_uint64)
                self.block_work.setdefault(name, []).append(library.work_by_block()[: grid[0]])
            self.seconds.append(time.perf_counter() - started)

        return launch


def _poisoned(shape, dtype, device):
    """Device memory is not cleared, so reading it unwritten must show."""
    return np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 2**40).astype(dtype)


def _cell(kernel, parameter, value):
    """The argument's bytes, if it is what the C++ parameter expects."""
    dtype, _, fields = parameter.lstrip("*").partition(":")
    if not parameter.startswith("*"):
        if not isinstance(value, np.generic) or value.dtype != dtype:
            raise TypeError(f"{kernel} needs a scalar of type {dtype}, not {value!r}")
        return np.array(value)
    if not isinstance(value, DeviceArray):
        raise TypeError(f"{kernel} needs a device array, not a {type(value).__name__}")
    data = value._data
    if data.dtype != dtype or (fields and data.size != int(fields)):
        raise TypeError(f"{kernel} needs {parameter}, not {data.size} of {data.dtype}")
    if not data.flags.c_contiguous:
        raise TypeError(f"{kernel} needs a contiguous array")
    return np.array(data.ctypes.data, np.uint64)
