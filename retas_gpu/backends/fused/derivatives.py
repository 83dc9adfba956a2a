"""A formula's graph, with the graphs of its derivatives by its parameters.

Derivatives are carried forwards from the leaves, so the branch that a `where` leaves out cannot
spoil them. Those of the leaves are central differences: the formula is traced again with each
parameter moved, which costs nothing per pair.
"""

import math
from typing import Any

import numpy as np

from retas_gpu.backends.fused.tracing import MASKS, XP, Node, UntraceableError, number, reachable
from retas_gpu.model.formula import Formula, Piece
from retas_gpu.model.parent import Parent

Slopes = dict[str, Any]
_HIGHEST_MULTIPLIED = 64


def traced_rows(formula: Formula, parent: Parent, gradient: bool, **variables: Node) -> list[Any]:
    """As `Formula.rows`."""
    values, slopes = list[Any](), Slopes()
    for piece in formula.pieces:
        value, own = _traced(piece, parent, variables, gradient)
        values, slopes = [*values, value], _added(slopes, own)
    return [_total(values), *(slopes.get(name, 0) for name in formula.names if gradient)]


def _total(values: list[Any]) -> Any:
    """What depends on the parent alone is added up first, and so only once."""
    first, *others = sorted(values, key=lambda value: isinstance(value, Node))
    return sum(others, first)


def _traced(
    piece: Piece, parent: Parent, variables: dict[str, Node], gradient: bool
) -> tuple[Any, Slopes]:
    def graph(part: Any) -> list[Node]:
        try:
            root = number(piece._replace(part=part).log_value(XP, parent, variables))
        except UntraceableError as error:
            raise UntraceableError(f"{_name(piece)} {error}") from None
        except (TypeError, ValueError, AttributeError) as error:
            raise UntraceableError(f"{_name(piece)} needs a real array ({error})") from None
        return reachable([root], variables.values())

    nodes, given = graph(piece.part), {id(node) for node in variables.values()}
    leaves = {k: Slopes() for k, node in enumerate(nodes) if node.operation == "leaf"}
    if any(np.shape(nodes[k].value) not in ((), (1,), parent.m.shape) for k in leaves):
        raise UntraceableError(f"{_name(piece)} has an array that is not one of its parent's")
    for parameter in piece.parameters if gradient else ():
        ends = parameter.around(piece.part.params[parameter.name])
        low, high = (graph(piece.part.updated({parameter.name: value})) for value in ends)
        if not _shape(low) == _shape(nodes) == _shape(high):
            raise UntraceableError(f"{_name(piece)} changes its form at this {parameter.name}")
        for k, slopes in leaves.items():
            if np.any(moved := high[k].value != low[k].value):
                change = np.where(moved, np.subtract(high[k].value, low[k].value), 0.0)
                slopes[parameter.name] = change / (ends[1] - ends[0])
    found: dict[int, tuple[Any, Slopes]] = {}
    for k, node in enumerate(nodes):
        if id(node) in given or k in leaves:
            found[id(node)] = (node.value, leaves[k]) if k in leaves else (node, {})
        else:
            found[id(node)] = _applied(node.operation, *(found[id(a)] for a in node.arguments))
    return found[id(nodes[-1])]


def _name(piece: Piece) -> str:
    return f"{piece.part.NAME}.{piece.method}"


def _shape(nodes: list[Node]) -> list[Any]:
    place = {id(node): k for k, node in enumerate(nodes)}
    return [(node.operation, *(place.get(id(a)) for a in node.arguments)) for node in nodes]


def _scaled(slopes: Slopes, factor: Any) -> Slopes:
    return {name: slope * factor for name, slope in slopes.items()}


def _added(first: Slopes, second: Slopes) -> Slopes:
    return first | {k: first[k] + slope if k in first else slope for k, slope in second.items()}


def _applied(operation: str, *arguments: tuple[Any, Slopes]) -> tuple[Any, Slopes]:
    """An operation's value and slopes, from those of its arguments."""
    (a, da), (b, db) = arguments[0], arguments[-1]
    if operation == "pow":
        return _power(*arguments)
    if operation == "divide":
        inverse = XP.divide(1, b)
        value = inverse if isinstance(a, int) and a == 1 else a * inverse
        return value, _scaled(_added(da, _scaled(db, -value)), inverse)
    value = getattr(XP, operation)(*(own for own, _ in arguments))
    if operation in (*MASKS, "floor") or not any(slopes for _, slopes in arguments):
        return value, {}
    match operation:
        case "add":
            return value, _added(da, db)
        case "subtract":
            return value, _added(da, {name: -slope for name, slope in db.items()})
        case "multiply" if a is b:
            return value, _scaled(da, a + a)
        case "multiply":
            return value, _added(_scaled(da, b), _scaled(db, a))
        case "where":
            yes = arguments[1][1]
            return value, {k: XP.where(a, yes.get(k, 0), db.get(k, 0)) for k in yes | db}
        case "exp":
            return value, {k: XP.where(value > 0, value * slope, 0) for k, slope in da.items()}
    return value, _scaled(da, _SLOPES[operation](a, value))


_SLOPES = {
    "negative": lambda x, value: -1,
    "abs": lambda x, value: XP.where(x < 0, -1, 1),
    "expm1": lambda x, value: value + 1,
    "log": lambda x, value: 1 / x,
    "log1p": lambda x, value: 1 / (x + 1),
    # Events often share a location, and a distance of 0 stays 0 under any parameters.
    "sqrt": lambda x, value: XP.where(value > 0, 0.5 / value, 0),
    "sin": lambda x, value: XP.cos(x),
    "cos": lambda x, value: -XP.sin(x),
}


def _power(base: tuple[Any, Slopes], exponent: tuple[Any, Slopes]) -> tuple[Any, Slopes]:
    """A constant whole exponent allows a negative base, and is quicker by multiplication."""
    power, moves = exponent
    if isinstance(power, Node) or moves or np.ndim(power):
        power = math.nan
    if power == 0.5:
        return _applied("sqrt", base)
    if not (float(power).is_integer() and abs(power) <= _HIGHEST_MULTIPLIED):
        return _applied("exp", _applied("multiply", _applied("log", base), exponent))
    if power <= 1:
        inverse = power < 0 and _applied("divide", (1, {}), _power(base, (-power, {})))
        return inverse or (base if power else (1, {}))
    half = _power(base, (power // 2, {}))
    square = _applied("multiply", half, half)
    return _applied("multiply", square, base) if power % 2 else square
