"""What all parts with fitted parameters share."""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self, cast

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.parent import MadeUpParent, Parent
from retas_gpu.workspace import Same

Pair = tuple[float, float]
# Central differences with this step on the search's scale are good to about 1e-10.
_STEP = 1e-5
# A kernel this many times wider than the events' extent is flat over them.
WIDEST = 10.0
PROBES = np.array([0.013, 0.4, 2.7, 31.0])
"""Where a part's formulas are tried, to know them by."""
PROBED_M = 0.8 * np.arange(len(PROBES))
LENGTH_POWERS = {"length": 1, "length²": 2, "length^2": 2}


@dataclass(frozen=True)
class Parameter:
    """A number that a fit estimates, and the bounds of its search.

    Parameters
    ----------
    name : str
        That of the part's field. It must be unique in a model.
    lower, upper : float
        The bounds. The part's formulas must hold everywhere between them.
    floor : float or None
        Values must exceed it, and the search runs on log(value - floor). With None, or if `lower`
        does not exceed it, the search runs on value / size.
    unit : str
        Shown in reports. "length" and "length^2" stand for the map's unit, and keep the value at
        or above the rounding of the locations.
    size : float
        Without a floor, about how large a change in the value is a large one.

    Examples
    --------
    >>> rg.Parameter("c", 1e-8, 10.0, unit="days").floor
    0.0
    >>> print(rg.Parameter("strike", -3.2, 3.2).floor)
    None
    """

    name: str
    lower: float
    upper: float
    floor: float | None = 0.0
    unit: str = ""
    size: float = 1.0

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"The bounds of {self.name} must be a lower one, then a higher one.")
        require_number("size", self.size, 0)
        if self.floor is not None and self.lower <= self.floor:
            object.__setattr__(self, "floor", None)

    def to_search(self, value: float) -> float:
        return value / self.size if self.floor is None else math.log(value - self.floor)

    def from_search(self, position: float) -> float:
        return position * self.size if self.floor is None else self.floor + math.exp(position)

    def slope(self, value: float) -> float:
        """The derivative of the value by its position in the search."""
        return self.size if self.floor is None else value - self.floor

    def around(self, value: float, step: float = _STEP) -> Pair:
        """A little below and above the value, but past no bound."""
        step *= min(self.slope(value), (self.upper - self.lower) or 1.0)
        return max(value - step, min(self.lower, value)), min(value + step, max(self.upper, value))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("retas_gpu.")


def ask(method: Callable[..., Any], *arguments: Any, **offered: Any) -> Any:
    """Calls a formula with whichever of the `offered` keywords it names."""
    named = keywords_of(method, len(arguments))
    return method(*arguments, **{name: offered[name] for name in named if name in offered})


def keywords_of(method: Any, positional: int) -> tuple[str, ...]:
    """The names of a formula's arguments after so many."""
    function = getattr(method, "__func__", method)
    return _names(function)[positional + (function is not method) :]


@lru_cache(maxsize=256)
def _names(function: Any) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def overridden(kind: type, base: type) -> set[str]:
    """The methods and properties of `base` that `kind` has other versions of."""
    between = kind.__mro__[: kind.__mro__.index(base)]
    names = {name for c in between for name in (*vars(c), *vars(c).get("__annotations__", ()))}
    return {n for n in names if not n.startswith("__") and hasattr(getattr(base, n, 0), "__get__")}


@dataclass(frozen=True)
class Part:
    """A frozen dataclass with formulas, some of whose fields are `PARAMETERS`."""

    NAME: ClassVar[str]
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = ()
    FUSED: ClassVar[bool] = False
    """Whether the back ends have kernels for exactly these formulas."""
    SHORTCUTS: ClassVar[tuple[str, ...]] = ()
    """Optional methods, which follow from the other formulas."""

    def __init_subclass__(cls) -> None:
        """What was worked out for a parent's formulas is not inherited once they change."""
        cls.NAME = vars(cls).get("NAME", cls.__name__)
        if is_built_in(cls):
            return
        one = isinstance(cls.PARAMETERS, Parameter)
        cls.PARAMETERS = tuple(cast(Any, [cls.PARAMETERS] if one else cls.PARAMETERS))
        for name in vars(cls).get("__annotations__", {}).keys() - vars(cls).keys():
            if isinstance(getattr(cls, name, None), property):
                raise InputError(f"{cls.__name__} cannot have a field {name}: rename it.")
            if isinstance(getattr(cls, name, None), cached_property):
                setattr(cls, name, dataclasses.field())  # or that would be the field's default
        ours = next(kind for kind in cls.__mro__ if is_built_in(kind))
        same_names = [getattr(p, "name", p) for p in cls.PARAMETERS] == [
            p.name for p in getattr(ours, "PARAMETERS", ())
        ]
        cls.FUSED = bool(getattr(ours, "FUSED", 0)) and same_names and not overridden(cls, ours)
        for name in cls.SHORTCUTS:
            owners = [kind for kind in cls.__mro__ if name in vars(kind)]
            if overridden(cls, owners[0]) - set(cls.SHORTCUTS) and len(owners) > 1:
                setattr(cls, name, vars(owners[-1])[name])

    def __post_init__(self) -> None:
        for parameter in self.PARAMETERS:
            if (
                not isinstance(parameter, Parameter)
                or parameter.name not in self.__dataclass_fields__
            ):
                raise InputError(
                    f"The PARAMETERS of {self.NAME} must be a tuple of Parameter objects that name "
                    f"its fields, and {parameter!r} is not: is the class a @dataclass(frozen=True)?"
                )
            value = require_number(parameter.name, getattr(self, parameter.name), parameter.floor)
            object.__setattr__(self, parameter.name, value)

    @property
    def params(self) -> dict[str, float]:
        """The values of `PARAMETERS`, by name."""
        return {parameter.name: getattr(self, parameter.name) for parameter in self.PARAMETERS}

    @property
    def fields(self) -> dict[str, Any]:
        """What builds this part again: its parameters and its settings."""
        names = (f.name for f in dataclasses.fields(self) if f.init and f.name != "PARAMETERS")
        return {name: getattr(self, name) for name in names}

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for parts with the same results. Their settings may be arrays."""
        values: Any = self.fields.values()
        values = (
            v.key if isinstance(v, Part) else v if isinstance(v, float | str) else Same(v)
            for v in values
        )
        return type(self), *values

    def stacked(self, values: dict[str, Host]) -> Self:
        """A copy of a fused part that has an array for each parameter."""
        part = copy.copy(self)
        part.__dict__.update({name: values[name] for name in self.params})
        return part

    def updated(self, values: dict[str, float]) -> Self:
        """A copy with those of `values` that belong to this part."""
        names = (parameter.name for parameter in self.PARAMETERS if parameter.name in values)
        own = {name: values[name] for name in names if values[name] != getattr(self, name)}
        return replace(self, **own) if own else self

    def bounded(self, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        """`PARAMETERS` for locations rounded to `resolution`, below which the likelihood is
        unbounded, and spread over `extent`."""
        step = math.sqrt(resolution[0] * resolution[1])
        return tuple(within_lengths(p, step, WIDEST * max(extent, step)) for p in self.PARAMETERS)

    def gradient_of(
        self, formula: str, *arguments: Any, but: tuple[str, ...] = (), **offered: Any
    ) -> dict[str, Array]:
        """A formula's derivatives by every parameter: its own, or else by differences."""
        gradient = dict(ask(getattr(self, f"{formula}_gradient"), *arguments, **offered))
        for p in self.PARAMETERS:
            if p.name not in (*gradient, *but):
                gradient[p.name] = self.difference(p, formula, *arguments, **offered)
        return gradient

    def difference(
        self, parameter: Parameter, formula: str, *arguments: Any, **offered: Any
    ) -> Array:
        ends = parameter.around(self.params[parameter.name])
        moved = (getattr(self.updated({parameter.name: value}), formula) for value in ends)
        low, high = (ask(method, *arguments, **offered) for method in moved)
        return (high - low) * (1 / (ends[1] - ends[0]))

    def _probed(self, parent: Parent) -> list[Host]:
        """Some values of its formulas, for parents of the magnitudes `PROBED_M`."""
        return []

    @cached_property
    def _reads(self) -> tuple[str, ...]:
        """The columns that its formulas read from `parent`."""
        if self.FUSED:
            return ()
        # The conformance suite explains a formula that fails.
        with np.errstate(all="ignore"), suppress(Exception):
            self._probed(parent := MadeUpParent(PROBED_M))
        return tuple(name for name in vars(parent) if not name.startswith("_"))

    def _missing(self, formula: str) -> InputError:
        return InputError(f"{self.NAME} needs the method {formula}: see docs/extending.md.")


def within_lengths(parameter: Parameter, shortest: float, longest: float) -> Parameter:
    if not (power := LENGTH_POWERS.get(parameter.unit)):
        return parameter
    lower = min(max(parameter.lower, shortest**power), parameter.upper)
    return replace(parameter, lower=lower, upper=max(min(parameter.upper, longest**power), lower))
