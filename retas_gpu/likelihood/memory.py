"""Keeps the latest result of a computation, since most steps of a search repeat some."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
Memory = dict[str, tuple[Any, Any]]
"""By name: a key, and the result for it."""


def remembered(store: Memory, name: str, key: Any, compute: Callable[[], T]) -> T:
    if name not in store or store[name][0] != key:
        store[name] = key, compute()
    result: T = store[name][1]
    return result


def remembered_in_full(
    store: Memory, name: str, key: Any, full: bool, compute: Callable[[], T]
) -> T:
    """A `full` result, such as one with derivatives, also serves where less is asked for."""
    held = name in store and store[name][0] == (key, True)
    return remembered(store, name, (key, full or held), compute)


class Same:
    """A key that is equal for the very same array alone, and keeps it alive."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other._array is self._array

    def __hash__(self) -> int:
        return id(self._array)
