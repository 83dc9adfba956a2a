"""Small events that a network misses after a large one."""

from dataclasses import dataclass

from retas_gpu.errors import InputError, require_number

DEFAULT_G = 4.0
_LARGEST_G = 20.0


@dataclass(frozen=True)
class ShortTermIncompleteness:
    """A day after an event of magnitude M, the catalog is complete from M - G, and ten times as
    soon, from 0.75 higher. Events below that trigger, but are not scored."""

    G: float = DEFAULT_G

    def __post_init__(self) -> None:
        object.__setattr__(self, "G", require_number("G", self.G, 0))
        if self.G > _LARGEST_G:
            raise InputError(f"G must be at most {_LARGEST_G:g}, not {self.G:g}: about 4 is usual.")
