"""Results that are kept, because most steps of a search repeat some of the last one's work."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Workspace:
    """One rule: under each name it keeps the latest result, and frees that before it makes the
    next. So memory never grows with the number of steps."""

    def __init__(self) -> None:
        self._kept: dict[Any, tuple[Any, bool, Any]] = {}

    def get(self, name: Any, key: Any, compute: Callable[[], T], full: bool = False) -> T:
        """A `full` result, such as one with derivatives, also serves where less is asked for."""
        if name not in self._kept or self._kept[name][0] != key or full > self._kept[name][1]:
            self._kept.pop(name, None)
            self._kept[name] = key, full, compute()
        result: T = self._kept[name][2]
        return result

    def holds(self, name: Any, key: Any) -> bool:
        return name in self._kept and bool(self._kept[name][0] == key)

    def results(self) -> list[Any]:
        return [result for *_, result in self._kept.values()]

    def clear(self) -> None:
        self._kept.clear()


class Same:
    """A key that is equal for the very same object alone, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other._value is self._value

    def __hash__(self) -> int:
        return id(self._value)
