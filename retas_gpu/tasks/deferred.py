"""Fields of a result that are worked out when they are first read."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Deferred(Generic[T]):
    """`compute` gets the result that holds the field."""

    compute: Callable[[Any], T]


class OnFirstUse(Generic[T]):
    """A dataclass field that takes a value, or a `Deferred` one."""

    def __init__(self, default: Any = MISSING) -> None:
        self._default = default

    def __set_name__(self, owner: Any, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: Any = None) -> T:
        if result is None and self._default is MISSING:
            raise AttributeError(self._name)
        value = self._default if result is None else result.__dict__[self._name]
        if isinstance(value, Deferred):
            value = result.__dict__[self._name] = value.compute(result)
        return value

    def __set__(self, result: Any, value: T | Deferred[T]) -> None:
        result.__dict__[self._name] = value
