"""What all parts with fitted parameters share."""

import copy
import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from retas_gpu.arrays import Host
from retas_gpu.errors import require_number


@dataclass(frozen=True)
class Parameter:
    """A name, the bounds of the search, and the scale on which the search runs.

    With a `floor`, values must exceed it and the search runs on log(value - floor).
    """

    name: str
    lower: float
    upper: float
    floor: float | None = 0.0
    unit: str = ""

    def to_search(self, value: float) -> float:
        return value if self.floor is None else math.log(value - self.floor)

    def from_search(self, position: float) -> float:
        return position if self.floor is None else self.floor + math.exp(position)

    def slope(self, value: float) -> float:
        """The derivative of the value by its position in the search."""
        return 1.0 if self.floor is None else value - self.floor


@dataclass(frozen=True)
class Part:
    NAME: ClassVar[str]
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = ()

    def __post_init__(self) -> None:
        for parameter in self.PARAMETERS:
            value = require_number(parameter.name, getattr(self, parameter.name), parameter.floor)
            object.__setattr__(self, parameter.name, value)

    @property
    def params(self) -> dict[str, float]:
        return {parameter.name: getattr(self, parameter.name) for parameter in self.PARAMETERS}

    def stacked(self, values: dict[str, Host]) -> Self:
        """A copy that has an array for each parameter, for the formulas that work item by item."""
        part = copy.copy(self)
        part.__dict__.update({name: values[name] for name in self.params})
        return part

    def updated(self, values: dict[str, float]) -> Self:
        """A copy with those of `values` that belong to this part."""
        own = {p.name: values[p.name] for p in self.PARAMETERS if p.name in values}
        return replace(self, **own) if own else self
