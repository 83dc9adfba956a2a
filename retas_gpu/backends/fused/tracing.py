"""Runs an array-API formula on stand-ins for its arrays, and so records it as a graph.

Only what varies from pair to pair is a stand-in. Parameters stay floats, and a parent's columns
stay NumPy arrays, so whatever follows from those alone is computed as usual, once for each
parent. It enters the graph as a leaf.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

MASKS = ("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not")
UNARY = ("negative", "abs", "exp", "expm1", "log", "log1p", "sqrt", "floor", "sin", "cos")
_serial = itertools.count()


class UntraceableError(Exception):
    """Its message completes "the formula is not compiled, as it"."""


def _refusing(reason: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise UntraceableError(reason)

    return refuse


class Node:
    """The result of an operation on `arguments`. A "leaf" has a number or an array as its `value`,
    and an "input" has a name."""

    dtype, device = np.dtype(float), "cpu"

    def __init__(self, operation: str, *arguments: "Node", value: Any = None) -> None:
        self.operation, self.arguments, self.value = operation, arguments, value
        self.serial = next(_serial)

    __bool__ = _refusing("branches on an array's value, where xp.where would do")
    __array__ = __float__ = __int__ = _refusing("hands an array to code outside the array API")
    __getitem__ = __setitem__ = __len__ = __iter__ = _refusing("indexes an array of pairs")
    __hash__ = object.__hash__

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UntraceableError(f"uses an array's {name}")

    def __array_namespace__(self, **_: Any) -> "_Namespace":
        return XP

    def __array_ufunc__(self, ufunc: Any, how: str, *arguments: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if how != "__call__" or options or getattr(np, name, None) is not ufunc:
            raise UntraceableError(f"calls {name}, which the array API lacks")
        return getattr(XP, name)(*arguments)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return getattr(XP, function.__name__)(*arguments, **options)


def reachable(roots: Iterable[Node], ends: Iterable[Node] = ()) -> list[Node]:
    """In an order in which they can be computed. What lies behind the `ends` is left out."""
    found, waiting, closed = {}, list(roots), {id(node) for node in ends}
    while waiting:
        if id(node := waiting.pop()) not in found:
            found[id(node)] = node
            waiting += () if id(node) in closed else node.arguments
    return sorted(found.values(), key=lambda node: node.serial)


def number(x: Any) -> Node:
    if not isinstance(x, Node):
        whole = isinstance(x, int) and abs(x) < 2**24
        return Node(
            "leaf", value=int(x) if whole else x if type(x) is float else np.asarray(x, float)
        )
    return Node("where", x, number(1), number(0)) if x.operation in MASKS else x


def _mask(x: Any) -> Node:
    if isinstance(x, Node) and x.operation in MASKS:
        return x
    return Node("logical_not", Node("equal", number(x), number(0)))


def _of_numbers(operation: str) -> Callable[..., Node]:
    return lambda *arguments: Node(operation, *map(number, arguments))


def _of_masks(operation: str) -> Callable[..., Node]:
    return lambda *arguments: Node(operation, *map(_mask, arguments))


def _divide(a: Any, b: Any) -> Any:
    return Node("divide", number(a), number(b)) if isinstance(b, Node) else a * np.divide(1.0, b)


def _atan(x: Any) -> Any:
    """Of the argument or of its inverse, whichever is small, with the angle halved twice."""
    steep = abs(x) > 1
    z = XP.where(steep, 1 / x, x)
    for _ in range(2):
        z = z / (1 + XP.sqrt(1 + z * z))
    series: Any = 0
    for k in range(10, -1, -1):
        series = 4 / (2 * k + 1) - series * (z * z)
    return XP.where(steep, XP.sign(x) * (math.pi / 2) - z * series, z * series)


def _atan2(y: Any, x: Any) -> Any:
    flat, turn = abs(y) <= abs(x), XP.where(y < 0, -math.pi, math.pi)
    angle = _atan(XP.where(flat, y, x) / XP.where(flat, XP.where(x == 0, 1, x), y))
    return XP.where(flat, XP.where(x < 0, angle + turn, angle), turn / 2 - angle)


def _logaddexp(a: Any, b: Any) -> Any:
    high, low = XP.where(a < b, b, a), XP.where(a < b, a, b)
    return XP.where(high == -math.inf, high, high + XP.log1p(XP.exp(low - high)))


def _odd(of_size: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        sign = XP.where(x < 0, -1, 1)
        return sign * of_size(sign * x)

    return function


def _clip(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else XP.maximum(x, min)
    return x if max is None else XP.minimum(x, max)


def _round(x: Any) -> Any:
    up = XP.floor(x + 0.5)
    return XP.where(up - x == 0.5, 2 * XP.floor(up / 2), up)


def _astype(x: Node, dtype: Any, **_: Any) -> Any:
    kind = np.dtype(dtype or float).kind
    return _mask(x) if kind == "b" else number(x) if kind == "f" else XP.trunc(number(x))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_numbers(name) for name in (*UNARY, *MASKS[:3], "add", "subtract", "multiply")},
    **{name: _of_masks(name) for name in MASKS[3:]},
    "divide": _divide,
    "pow": lambda a, b: a * a if type(b) is int and b == 2 else _of_numbers("pow")(a, b),
    "where": lambda mask, a, b: Node("where", _mask(mask), number(a), number(b)),
    "greater": lambda a, b: XP.less(b, a),
    "greater_equal": lambda a, b: XP.less_equal(b, a),
    "not_equal": lambda a, b: ~XP.equal(a, b),
    "logical_xor": lambda a, b: (_mask(a) | b) & ~(_mask(a) & b),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "maximum": lambda a, b: XP.where((a < b) | (b != b), b, a),
    "minimum": lambda a, b: XP.where((b < a) | (b != b), b, a),
    "clip": _clip,
    "positive": number,
    "sign": lambda x: XP.where(x > 0, 1, XP.where(x < 0, -1, x)),
    "copysign": lambda a, b: XP.where(b < 0, -abs(a), abs(a)),
    "ceil": lambda x: -XP.floor(-x),
    "trunc": _odd(lambda x: XP.floor(x)),
    "round": _round,
    "floor_divide": lambda a, b: XP.floor(_of_numbers("divide")(a, b)),
    "remainder": lambda a, b: a - b * XP.floor_divide(a, b),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "hypot": lambda a, b: XP.sqrt(a * a + b * b),
    "log2": lambda x: XP.log(x) / math.log(2),
    "log10": lambda x: XP.log(x) / math.log(10),
    "logaddexp": _logaddexp,
    "tan": lambda x: XP.sin(x) / XP.cos(x),
    "atan": _atan,
    "atan2": _atan2,
    "asin": lambda x: _atan2(x, XP.sqrt((1 - x) * (1 + x))),
    "acos": lambda x: _atan2(XP.sqrt((1 - x) * (1 + x)), x),
    "sinh": lambda x: (XP.expm1(x) - XP.expm1(-x)) / 2,
    "cosh": lambda x: (XP.exp(x) + XP.exp(-x)) / 2,
    "tanh": _odd(lambda x: -XP.expm1(-2 * x) / (2 + XP.expm1(-2 * x))),
    "asinh": _odd(lambda x: XP.log1p(x + x * x / (1 + XP.sqrt(1 + x * x)))),
    "acosh": lambda x: XP.log(x + XP.sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: (XP.log1p(x) - XP.log1p(-x)) / 2,
    "astype": _astype,
    "asarray": lambda x, dtype=None, **_: x if dtype is None else _astype(x, dtype),
    "broadcast_arrays": lambda *arrays: list(arrays),
    "zeros_like": lambda x, **_: number(0),
    "ones_like": lambda x, **_: number(1),
    "full_like": lambda x, fill_value, **_: number(float(fill_value)),
}
# NumPy's own names, which a formula that has only met the CPU may use.
_FUNCTIONS |= {f"arc{name[1:]}": _FUNCTIONS[name] for name in ("atan", "atan2", "asin", "acos")}
_FUNCTIONS |= {f"arc{name[1:]}": _FUNCTIONS[name] for name in ("asinh", "acosh", "atanh")}
for _old, _new in (
    *(("power", "pow"), ("absolute", "abs"), ("mod", "remainder"), ("invert", "logical_not")),
    *(("bitwise_and", "logical_and"), ("bitwise_or", "logical_or")),
):
    _FUNCTIONS[_old] = _FUNCTIONS[_new]


class _Namespace:
    """NumPy for arrays, and the graph for stand-ins."""

    def __getattr__(self, name: str) -> Any:
        plain = getattr(np, name)
        if not callable(plain) or isinstance(plain, type):
            return plain

        def function(*arguments: Any, **options: Any) -> Any:
            given = (*arguments, *options.values())
            items = (a for own in given for a in (own if isinstance(own, list | tuple) else [own]))
            if not any(isinstance(a, Node) for a in items):
                return plain(*arguments, **options)
            if name not in _FUNCTIONS:
                raise UntraceableError(f"calls {name}, which does not work pair by pair")
            return _FUNCTIONS[name](*arguments, **options)

        setattr(self, name, function)
        return function


XP: Any = _Namespace()

for _name, _function in {
    **{"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "pow"},
    **{"floordiv": "floor_divide", "mod": "remainder", "xor": "logical_xor"},
    **{"and": "logical_and", "or": "logical_or", "invert": "logical_not"},
    **{"neg": "negative", "pos": "positive", "abs": "abs", "eq": "equal", "ne": "not_equal"},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
}.items():
    setattr(Node, f"__{_name}__", lambda *both, f=_FUNCTIONS[_function]: f(*both))
    if hasattr(operator, f"__i{_name}__"):
        setattr(Node, f"__r{_name}__", lambda a, b, f=_FUNCTIONS[_function]: f(b, a))
