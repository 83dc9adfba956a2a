"""A SIMD vector type for numba.

numba does not vectorise loops that call exp or log, and its automatic vectors cannot stay in
registers from one short loop to the next. `Lanes` is an LLVM vector of 64 bytes with the usual
operators, which LLVM splits to fit AVX-512, AVX2 or NEON. Products and sums may fuse, but
nothing is reordered, so results repeat exactly.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

WIDTH = 8
"""Lanes of float64; float32 has twice as many."""
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LONG = 4 if "+avx512f" in _FEATURES else 2
"""A long vector is this many of those."""


class Lanes(types.Type):
    def __init__(self, element: Any, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Lanes({element}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def indices(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), list(values))


def broadcast(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    single = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(single, empty, indices([0] * count))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    return broadcast(builder, context.cast(builder, value, given, lanes.element), lanes.count)


def _common(*given: Any) -> Lanes | None:
    vectors = {kind for kind in given if isinstance(kind, Lanes)}
    numeric = all(isinstance(kind, Lanes | types.Number) for kind in given)
    return vectors.pop() if numeric and len(vectors) == 1 else None


def _define(function: Any, emit: Callable[[Any, Any, Any], Any], compares: bool = False) -> None:
    @type_callable(function)
    def _(context: Any) -> Any:
        def result(left: Any, right: Any) -> Lanes | None:
            lanes = _common(left, right)
            return Lanes(types.boolean, lanes.count) if lanes and compares else lanes

        return result

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair, lanes) for pair in pairs))

    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(lower)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def pick(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    """The larger (">") or smaller ("<") of two, in the form that x86 has one instruction for."""
    return builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def maximum(a: Any, b: Any) -> Any:
    raise NotImplementedError("only inside kernels")


def minimum(a: Any, b: Any) -> Any:
    raise NotImplementedError("only inside kernels")


_define(operator.add, _arithmetic("fadd"))
_define(operator.iadd, _arithmetic("fadd"))
_define(operator.sub, _arithmetic("fsub"))
_define(operator.mul, _arithmetic("fmul"))
_define(operator.truediv, _arithmetic("fdiv"))
_define(operator.gt, _comparison(">"), compares=True)
_define(operator.lt, _comparison("<"), compares=True)
_define(maximum, lambda builder, a, b: pick(builder, ">", a, b))
_define(minimum, lambda builder, a, b: pick(builder, "<", a, b))


def _for_scalars(function: Any, builtin: Any) -> None:
    @overload(function, strict=False)
    def _(a: Any, b: Any) -> Any:
        scalars = isinstance(a, types.Number) and isinstance(b, types.Number)
        return (lambda a, b: builtin(a, b)) if scalars else None


_for_scalars(maximum, max)
_for_scalars(minimum, min)


@intrinsic
def zeros_like(typing: Any, sample: Any) -> Any:
    """A vector of zeros of a scalar's type."""
    return _zeros(sample, 1)


@intrinsic
def long_zeros(typing: Any, sample: Any) -> Any:
    """As `zeros_like`, but in four registers or more. The steps of a logarithm then have others
    to overlap with."""
    return _zeros(sample, LONG)


def _zeros(sample: Any, registers: int) -> Any:
    lanes = Lanes(sample, registers * WIDTH * 64 // sample.bitwidth)
    return lanes(sample), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def is_float32(typing: Any, vector: Any) -> Any:
    return types.boolean(vector), lambda *_: ir.IntType(1)(vector.element.bitwidth == 32)


@intrinsic
def lane_count(typing: Any, vector: Any) -> Any:
    return types.int64(vector), lambda *_: ir.IntType(64)(vector.count)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0.0, 1.0, ... in float64."""
    constant = ir.Constant(ir.VectorType(ir.DoubleType(), WIDTH), [float(k) for k in range(WIDTH)])
    return Lanes(types.float64, WIDTH)(), lambda *_: constant


def _pointer(context: Any, builder: Any, kinds: Any, values: Any, lanes: Lanes) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1]) if kinds[0].ndim > 1 else [values[1]]
    item = cgutils.get_item_pointer(context, builder, kinds[0], array, index, wraparound=False)
    return builder.bitcast(item, context.get_value_type(lanes).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """As many consecutive items as `like` has lanes, or one for a scalar. Nothing checks bounds."""
    lanes = Lanes(array.dtype, like.count) if isinstance(like, Lanes) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature.args, values, lanes)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return (lanes(array, index, like), emit) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature.args, values, vector)
        builder.store(values[2], pointer, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype == vector.element
    return (types.none(array, index, vector), emit) if fits else None


@intrinsic
def store_narrowed(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store float64 lanes in the array's own precision."""
    lanes = Lanes(array.dtype, vector.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(lanes)
        value = values[2] if lanes == vector else builder.fptrunc(values[2], kind)
        pointer = _pointer(context, builder, signature.args, values, lanes)
        builder.store(value, pointer, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return (types.none(array, index, vector), emit) if array.layout == "C" else None


@intrinsic
def narrow(typing: Any, vector: Any, like: Any) -> Any:
    """Round float64 lanes to the precision of `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0] if vector == like else builder.fptrunc(values[0], values[1].type)

    return like(vector, like), emit


@intrinsic
def widen(typing: Any, vector: Any) -> Any:
    """The same number of lanes, in float64."""
    wide = Lanes(types.float64, vector.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return (
            values[0] if vector == wide else builder.fpext(values[0], context.get_value_type(wide))
        )

    return wide(vector), emit


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    lanes = _common(yes, no)
    assert lanes is not None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_as_lanes(context, builder, *p, lanes) for p in pairs))

    return lanes(mask, yes, no), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def lane_bits(typing: Any, mask: Any) -> Any:
    """Bit k is set where lane k is true."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), emit


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value, count = values[0], vector.count
            while (count := count // 2) > 0:
                halves = (indices(range(k, k + count)) for k in (0, count))
                value = combine(builder, *(builder.shuffle_vector(value, value, h) for h in halves))
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.element(vector), emit

    return intrinsic(reduce)


lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reduction(lambda builder, a, b: pick(builder, ">", a, b))
