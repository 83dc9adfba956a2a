"""Writes a `Program` as a SIMD kernel in LLVM's language, which numba's own copy of LLVM compiles.

A vector holds lanes, and each step's columns are spread over it. Machine code is kept on disk.
"""

import ctypes
import hashlib
import os
import struct
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.misc.appdirs import AppDirs

from retas_gpu.arrays import Array
from retas_gpu.backends.cpu.lane_math import Real, emitted
from retas_gpu.backends.cpu.lanes import LONG, WIDTH, broadcast
from retas_gpu.backends.cpu.runtime import run_all, source_digest
from retas_gpu.backends.fused.compiled_sums import STEPS_PER_PART, CompiledSums, Program, Tables
from retas_gpu.backends.portable.formula_sums import BATCH, WEIGHT, Lists

_STEPS_PER_TASK = 2**15
_SIZE, _DOUBLE, _FLOAT = ir.IntType(64), ir.DoubleType(), ir.FloatType()
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_LOGIC = {"logical_and": "and_", "logical_or": "or_", "where": "select"}


class CpuSums(CompiledSums):
    def _launch(self, program: Program, tables: Tables, lists: Lists, out: Array) -> None:
        kernel, spans = _kernel(program), np.column_stack([lists.first, lists.last])
        arrays = spans, lists.steps, lists.weights, tables.lanes, tables.steps, tables.scalars, out
        addresses = [None if array is None else array.ctypes.data for array in arrays]
        tasks = np.cumsum(lists.last - lists.first + 1) // _STEPS_PER_TASK
        edges = [*np.flatnonzero(np.diff(tasks, prepend=-1)).tolist(), len(spans)]
        run_all(
            lambda k: kernel(edges[k], edges[k + 1], out.shape[1], *addresses),
            range(len(edges) - 1),
        )


@cache
def _kernel(program: Program) -> Any:
    with global_compiler_lock:
        generator = cpu_target.target_context.codegen()
        identity = program, source_digest(__name__), numba.__version__, generator.magic_tuple()
        name = f"formula_{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"
        path = cache_folder() / name
        if stored := _stored(path):
            library = generator.unserialize_library((name, "object", stored))
        else:
            library = generator.create_library(name)
            library.enable_object_caching()
            _write(program, module := library.create_ir_module(name), name)
            library.add_ir_module(module)
            library.finalize()
        address = library.get_pointer_to_function(name)
        if not stored:
            _store(path, *library.serialize_using_object_code()[2])
    kernel: Any = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 7)(address)
    kernel.library = library
    return kernel


def cache_folder() -> Path:
    usual = AppDirs("numba", appauthor=False).user_cache_dir
    return Path(numba.config.CACHE_DIR or usual) / "retas_gpu_formulas"


def _stored(path: Path) -> tuple[bytes, bytes] | None:
    """Damaged machine code would crash the process, so a file starts with its own hash."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(rest := content[32:]).digest():
            size = 8 + struct.unpack_from("<Q", rest)[0]
            return rest[8:size], rest[size:]
    return None


def _store(path: Path, code: bytes, shared: bytes) -> None:
    """Where no folder can hold it, each process compiles it again."""
    content = struct.pack("<Q", len(code)) + code + shared
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)


def _write(program: Program, module: Any, name: str) -> None:
    """kernel(first batch, last batch, pitch, spans, index, weights, lanes, steps, scalars, out)"""
    real = _FLOAT if program.mixed else _DOUBLE
    # Several registers at once give the steps of a logarithm others to overlap with.
    width = min(WIDTH * LONG * (1 + program.mixed), BATCH)
    vector, wide = (ir.VectorType(kind, width) for kind in (real, _DOUBLE))
    pointers = [k.as_pointer() for k in (_SIZE, ir.IntType(32), _FLOAT, real, real, real, _DOUBLE)]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_SIZE] * 3 + pointers), name)
    first, last, pitch, spans, index, weights, lanes, steps, scalars, out = function.args
    for pointer in function.args[3:]:
        pointer.add_attribute("noalias")
    b = ir.IRBuilder(function.append_basic_block())

    def at(pointer: Any, row: Any, size: Any, column: Any, kind: Any = None) -> Any:
        row, size, column = (_SIZE(n) if isinstance(n, int) else n for n in (row, size, column))
        item = b.gep(pointer, [b.add(b.mul(row, size), column)])
        return item if kind is None else b.bitcast(item, kind.as_pointer())

    def add_to(pointer: Any, value: Any) -> None:
        value = b.fpext(value, wide) if program.mixed else value
        b.store(b.fadd(b.load(pointer, align=8), value), pointer, align=8)

    def loop(start: Any, stop: Any, step: int) -> Any:
        return cgutils.for_range_slice(b, start, stop, _SIZE(step))

    parts = [cgutils.alloca_once(b, vector) for _ in program.outputs]
    source, weight = cgutils.alloca_once(b, _SIZE), cgutils.alloca_once(b, _FLOAT)
    with loop(b.mul(first, _SIZE(BATCH)), b.mul(last, _SIZE(BATCH)), width) as (lane, _):
        begin, end = (b.load(at(spans, b.sdiv(lane, _SIZE(BATCH)), 2, k)) for k in (0, 1))
        with loop(begin, end, STEPS_PER_PART) as (start, _):
            for part in parts:
                b.store(vector(None), part)
            full = b.add(start, _SIZE(STEPS_PER_PART))
            with loop(start, b.select(b.icmp_signed("<", full, end), full, end), 1) as (step, _):
                b.store(step, source)
                b.store(_FLOAT(1.0), weight)
                with b.if_then(cgutils.is_not_null(b, index)):
                    b.store(b.sext(b.load(b.gep(index, [step])), _SIZE), source)
                    b.store(b.load(b.gep(weights, [step])), weight)
                read = {
                    "whole": lambda n: real(float(n)),
                    WEIGHT: lambda: (
                        b.load(weight) if program.mixed else b.fpext(b.load(weight), real)
                    ),
                    "scalar": lambda k: b.load(at(scalars, 0, 0, k)),
                    "step": lambda k: b.load(at(steps, b.load(source), program.step_columns, k)),
                    "lane": lambda k: b.load(at(lanes, k, pitch, lane, vector), align=4),
                }
                values = _lines(b, program, read, width)
                for part, output in zip(parts, program.outputs, strict=True):
                    if program.apart:
                        add_to(at(out, b.sub(step, begin), pitch, lane, wide), values[output])
                    else:
                        b.store(b.fadd(b.load(part), values[output], flags=["contract"]), part)
            for row, part in enumerate(() if program.apart else parts):
                add_to(at(out, row, pitch, lane, wide), b.load(part))
    b.ret_void()


def _lines(b: Any, program: Program, read: dict[str, Any], width: int) -> list[Any]:
    values: list[Any] = []
    for operation, *arguments in program.lines:
        if operation in read:
            value = read[operation](*arguments)
            values.append(value if operation == "lane" else broadcast(b, value, width))
            continue
        given = [values[k] for k in arguments]
        if operation in _ARITHMETIC:
            values.append(getattr(b, _ARITHMETIC[operation])(*given, flags=["contract"]))
        elif operation in _COMPARISONS:
            values.append(b.fcmp_ordered(_COMPARISONS[operation], *given))
        elif operation == "logical_not":
            values.append(b.xor(given[0], given[0].type([True] * width)))
        elif operation in _LOGIC:
            values.append(getattr(b, _LOGIC[operation])(*given))
        else:
            values.append(emitted(operation, Real(b, given[0])).value)
    return values
