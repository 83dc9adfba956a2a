"""Branch-free elementary functions and Philox, for `Lanes` and scalars, emitted as LLVM IR.

They are good to a few units in the last place. `log` needs a positive, normal argument.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from retas_gpu.backends import normal
from retas_gpu.backends.cpu.lanes import Lanes, broadcast, pick
from retas_gpu.backends.portable import philox

_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.42860682030941723212e-6


def _economised(taylor: list[float], low: float, high: float, degree: int) -> list[float]:
    """A shorter polynomial that is nearly the best on low..high."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high]).cutdeg(degree)
    return [float(c) for c in series.convert(kind=Polynomial).coef]


# (exp(r) - 1) / r by width, and log((1 + s) / (1 - s)) / s as a function of s². In float32,
# log(1 + u) / u is short enough to spare the division.
_EXP = {
    bits: _economised([1 / math.factorial(k + 1) for k in range(16)], -0.347, 0.347, degree)
    for bits, degree in ((32, 5), (64, 10))
}
_LOG = _economised([2 / (2 * k + 1) for k in range(13)], 0.0, 0.0295, 6)
_LOG1P = _economised([(-1) ** k / (k + 1) for k in range(24)], -0.293, 0.415, 8)
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(12)]


class Real:
    """An IR value of float type, scalar or vector, whose operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.count = getattr(value.type, "count", 0)
        self.bits = 64 if getattr(value.type, "element", value.type) == ir.DoubleType() else 32
        self.mantissa = 52 if self.bits == 64 else 23
        self.bias = 1023 if self.bits == 64 else 127
        integer = ir.IntType(self.bits)
        self.integer_type = ir.VectorType(integer, self.count) if self.count else integer

    def of(self, other: "Real | float") -> Any:
        return other.value if isinstance(other, Real) else _constant(self.value.type, float(other))

    def new(self, value: Any) -> "Real":
        return Real(self.builder, value)

    def _apply(self, name: str, a: "Real | float", b: "Real | float") -> "Real":
        return self.new(getattr(self.builder, name)(self.of(a), self.of(b), flags=["contract"]))

    def __add__(self, other: "Real | float") -> "Real":
        return self._apply("fadd", self, other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._apply("fsub", self, other)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._apply("fmul", self, other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return self._apply("fdiv", self, other)

    def pick(self, symbol: str, other: "Real | float") -> "Real":
        """Keeps a NaN."""
        return self.new(pick(self.builder, symbol, self.of(other), self.value))

    def call(self, name: str) -> "Real":
        suffix = f"v{self.count}f{self.bits}" if self.count else f"f{self.bits}"
        kind = ir.FunctionType(self.value.type, [self.value.type])
        function = cgutils.get_or_insert_function(
            self.builder.module, kind, f"llvm.{name}.{suffix}"
        )
        return self.new(self.builder.call(function, [self.value]))

    def polynomial(self, coefficients: Sequence[float]) -> "Real":
        """Even and odd powers apart, which halves the chain of dependent instructions."""
        square = self * self
        halves = []
        for half in (coefficients[0::2], coefficients[1::2]):
            total = self.new(self.of(half[-1]))
            for coefficient in reversed(half[:-1]):
                total = total * square + coefficient
            halves.append(total)
        return halves[1] * self + halves[0]

    def integer(self, value: int) -> Any:
        return _constant(self.integer_type, value)

    def pattern(self, number: float) -> int:
        formats = ("d", "Q") if self.bits == 64 else ("f", "I")
        return int(struct.unpack(formats[1], struct.pack(formats[0], number))[0])

    def to_bits(self) -> Any:
        return self.builder.bitcast(self.value, self.integer_type)

    def from_bits(self, bits: Any) -> "Real":
        return self.new(self.builder.bitcast(bits, self.value.type))


def _constant(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)


def _split_exp(x: Real) -> tuple[Real, Real]:
    """2^k and exp(r) - 1, where x = k ln 2 + r. Past the range, 2^k becomes 0 or infinity."""
    x = x.pick(">", -x.bias * math.log(2)).pick("<", (x.bias + 1) * math.log(2) + 0.1)
    # Adding this leaves k + bias, rounded, in the lowest bits.
    shifter = 1.5 * 2.0**x.mantissa + x.bias
    shifted = x * (1 / math.log(2)) + shifter
    k = shifted - shifter
    r = k * -_LN2_LOW + (k * -_LN2_HIGH + x)
    power = x.from_bits(x.builder.shl(shifted.to_bits(), x.integer(x.mantissa)))
    return power, r * r.polynomial(_EXP[x.bits])


def _exp(x: Real) -> Real:
    power, rest = _split_exp(x)
    return power * rest + power


def _expm1(x: Real) -> Real:
    power, rest = _split_exp(x)
    return power * rest + (power - 1.0)


def _log(x: Real) -> Real:
    """Splits x into 2^k m with m between √½ and √2."""
    builder, root_half = x.builder, x.pattern(math.sqrt(0.5))
    if x.bits == 32:
        mantissa = x.integer(x.mantissa)
        power = builder.ashr(builder.sub(x.to_bits(), x.integer(root_half)), mantissa)
        u = x.from_bits(builder.sub(x.to_bits(), builder.shl(power, mantissa))) - 1.0
        k = x.new(builder.sitofp(power, x.value.type))
        return k * math.log(2) + u * u.polynomial(_LOG1P)
    moved = builder.add(x.to_bits(), x.integer(x.pattern(1.0) - root_half))
    exponent = builder.lshr(moved, x.integer(x.mantissa))
    big = 2.0**x.mantissa
    k = x.from_bits(builder.or_(exponent, x.integer(x.pattern(big)))) - (big + x.bias)
    fraction = builder.and_(moved, x.integer(2**x.mantissa - 1))
    m = x.from_bits(builder.add(fraction, x.integer(root_half)))
    s = (m - 1.0) / (m + 1.0)
    return k * math.log(2) + s * (s * s).polynomial(_LOG)


def _rough_log(x: Real) -> Real:
    """Within 0.03 of the log of a positive float64, from its bits alone."""
    big = 2.0**x.mantissa
    leading = x.builder.or_(x.builder.lshr(x.to_bits(), x.integer(32)), x.integer(x.pattern(big)))
    return (x.from_bits(leading) - (big + (x.bias - 0.043) * 2**20)) * (math.log(2) / 2**20)


def _log1p(x: Real) -> Real:
    rounded = x + 1.0
    return _log(rounded) + (x - (rounded - 1.0)) / rounded


def _normal_cumulative(z: Real) -> Real:
    t = z.new(z.of(1.0)) / (z.call("fabs") * (1 / normal.TAIL_KNEE) + 1.0)
    tail = _exp(z * z * -0.5) * t * (t * 2.0 - 1.0).polynomial(normal.TAIL_POLYNOMIAL)
    positive = z.builder.fcmp_ordered(">", z.value, z.of(0.0))
    return z.new(z.builder.select(positive, (tail * -1.0 + 1.0).value, tail.value))


def _half_angle(turn: Real) -> tuple[Real, Real]:
    angle = (turn - 0.5) * math.pi
    return angle * (angle * angle).polynomial(_SIN), (angle * angle).polynomial(_COS)


def _cos_turn(turn: Real) -> Real:
    sin, cos = _half_angle(turn)
    return (sin - cos) * (sin + cos)


def _sin_turn(turn: Real) -> Real:
    sin, cos = _half_angle(turn)
    return sin * cos * -2.0


def _selected(x: Real, symbol: str, bound: float, yes: Real | float, no: Real | float) -> Real:
    mask = x.builder.fcmp_ordered(symbol, x.value, x.of(bound))
    return x.new(x.builder.select(mask, x.of(yes), x.of(no)))


def _any_log(x: Real, log: Real) -> Real:
    """`log` where x is positive and normal. A subnormal x counts as 0."""
    least, special = 2.0 ** (1 - x.bias), _selected(x, ">=", 0.0, -math.inf, math.nan)
    return _selected(x, ">=", least, _selected(x, "<", math.inf, log, x), special)


def _any_log1p(x: Real) -> Real:
    # A derivative has the same quotient, so the two share it.
    rounded = x + 1.0
    inverse = x.new(x.of(1.0)) / rounded
    return _any_log(rounded, _log(rounded) + (x - (rounded - 1.0)) * inverse)


def _turns(angle: Real) -> Real:
    turns = angle * (0.5 / math.pi)
    return turns - turns.call("floor")


_FOR_ANY_ARGUMENT: dict[str, Callable[[Real], Real]] = {
    "negative": lambda x: x * -1.0,
    "abs": lambda x: x.call("fabs"),
    "sqrt": lambda x: x.call("sqrt"),
    "floor": lambda x: x.call("floor"),
    "exp": lambda x: _any_exp(x, _exp),
    "expm1": lambda x: _any_exp(x, _expm1),
    "log": lambda x: _any_log(x, _log(x)),
    "log1p": _any_log1p,
    "sin": lambda x: _sin_turn(_turns(x)),
    "cos": lambda x: _cos_turn(_turns(x)),
}


def _any_exp(x: Real, function: Callable[[Real], Real]) -> Real:
    """Products of a smaller value would be subnormal in float32, and those are very slow."""
    x = _selected(x, "<", -70.0, -math.inf, x) if x.bits == 32 else x
    return _selected(x, ">", (x.bias + 0.49) * math.log(2), math.inf, function(x))


def emitted(function: str, x: Real) -> Real:
    """One of the array API's, as a user's formula may call it: on 0, infinities and NaN too."""
    return _FOR_ANY_ARGUMENT[function](x)


def _unary(formula: Callable[[Real], Real]) -> Any:
    def function(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, _, values: formula(Real(builder, values[0])).value

    return intrinsic(function)


exp, expm1, log, log1p = map(_unary, (_exp, _expm1, _log, _log1p))
rough_log = _unary(_rough_log)
normal_cumulative = _unary(_normal_cumulative)
cos_turn, sin_turn = _unary(_cos_turn), _unary(_sin_turn)  # of 2π times a number in 0..1
sqrt, floor = _unary(lambda x: x.call("sqrt")), _unary(lambda x: x.call("floor"))


@intrinsic
def random_words(typing: Any, seed: Any, stream: Any, draw: Any, purpose: Any) -> Any:
    """As `philox.words`. Scalars are spread over the lanes of a vector stream or draw."""
    count = max(getattr(kind, "count", 0) for kind in (stream, draw))
    word = Lanes(types.uint64, count) if count else types.uint64

    def emit(context: Any, b: Any, signature: Any, values: Any) -> Any:
        key, counter, c2, c3 = (
            broadcast(b, v, count) if count and not isinstance(v.type, ir.VectorType) else v
            for v in values
        )
        low, half = (_constant(key.type, n) for n in (philox.LOW, 32))
        c0, c1, k0, k1 = counter, b.lshr(counter, half), key, b.lshr(key, half)
        # Only the low half of each word counts; the products mask the rest away.
        for _ in range(philox.ROUNDS):
            p0, p1 = (
                b.mul(b.and_(c, low), _constant(key.type, factor))
                for c, factor in zip((c0, c2), philox.MULTIPLIERS, strict=True)
            )
            c0, c2 = b.xor(b.xor(b.lshr(p1, half), c1), k0), b.xor(b.xor(b.lshr(p0, half), c3), k1)
            c1, c3 = p1, p0
            k0, k1 = (
                b.add(k, _constant(key.type, step))
                for k, step in zip((k0, k1), philox.KEY_STEPS, strict=True)
            )
        joined = [b.or_(b.and_(lo, low), b.shl(hi, half)) for lo, hi in ((c0, c1), (c2, c3))]
        return context.make_tuple(b, signature.return_type, joined)

    return types.UniTuple(word, 2)(seed, stream, draw, purpose), emit


@intrinsic
def to_uniform(typing: Any, word: Any) -> Any:
    result = Lanes(types.float64, word.count) if isinstance(word, Lanes) else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = Real(builder, _constant(context.get_value_type(result), 0.0))
        fraction = builder.lshr(values[0], real.integer(12))
        one_to_two = real.from_bits(builder.or_(fraction, real.integer(real.pattern(1.0))))
        return (one_to_two - (1 - 2.0**-53)).value

    return result(word), emit
