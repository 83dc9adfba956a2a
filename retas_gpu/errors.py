"""Errors whose message is written for the user: the cause, then the fix."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class RetasError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(RetasError, ValueError):
    """A file, selection or parameter cannot be used."""


class MissingFileError(InputError, FileNotFoundError):
    """An input file does not exist."""


class BackendError(RetasError, RuntimeError):
    """The requested back end cannot run."""


class EventLimitError(RetasError, RuntimeError):
    """A simulation reached its event limit."""


class RetasWarning(UserWarning):
    """The input is usable, but deserves a look."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """The package's warnings go to this list. Unlike a filter, that holds for one thread only."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `RetasWarning` at the line that called into the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("retas_gpu.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RetasWarning, stacklevel=level)


def require_number(name: str, value: Any, above: float | None = None) -> float:
    """Return `value` as a finite float, strictly greater than `above` if that is given."""
    try:
        # A float32 of 4.1 means 4.1, not 4.0999999.
        number = float(str(value) if type(value).__name__ == "float32" else value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}.")
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}.")
    return number


def require_count(name: str, value: Any, least: int = 1, most: int = 10**9) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name} must be one of {listed}, not {value!r}.")
