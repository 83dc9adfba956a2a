"""A product of parts' formulas, which is all that the back ends know of a part of one's own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from retas_gpu.arrays import Array, Namespace
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import Parameter, ask


class Piece(NamedTuple):
    """A part's method that gives a log, the names of its arguments after xp, and the parameters
    that are left out of its gradient."""

    part: Any
    method: str
    arguments: tuple[str, ...]
    but: tuple[str, ...] = ()

    @property
    def parameters(self) -> list[Parameter]:
        return [p for p in self.part.PARAMETERS if p.name not in self.but]

    def log_value(self, xp: Namespace, parent: Parent, variables: dict[str, Array]) -> Array:
        arguments, offered = self._call(xp, parent, variables)
        return ask(getattr(self.part, self.method), *arguments, **offered)

    def log_gradient(
        self, xp: Namespace, parent: Parent, variables: dict[str, Array]
    ) -> dict[str, Array]:
        arguments, offered = self._call(xp, parent, variables)
        return dict(self.part.gradient_of(self.method, *arguments, but=self.but, **offered))

    def _call(
        self, xp: Namespace, parent: Parent, variables: dict[str, Array]
    ) -> tuple[list[Any], dict[str, Any]]:
        known = variables | {"m": parent.m, "parent": parent}
        offered = {"lag": known.get("lag"), "parent": parent}
        return [xp, *(known[name] for name in self.arguments)], offered


@dataclass(frozen=True, eq=False)
class Formula:
    """Its variables are any of lag, dx and dy."""

    pieces: tuple[Piece, ...]

    @cached_property
    def names(self) -> list[str]:
        """Of its parameters."""
        return list(dict.fromkeys(p.name for piece in self.pieces for p in piece.parameters))

    def __mul__(self, other: "Formula") -> "Formula":
        return Formula(self.pieces + other.pieces)

    def rows(
        self, xp: Namespace, parent: Parent, gradient: bool, **variables: Array
    ) -> list[Array]:
        """Its log, and if asked, the derivatives of that by `names`."""
        first, *others = (piece.log_value(xp, parent, variables) for piece in self.pieces)
        rows = [sum(others, first)]
        if gradient:
            found = [p.log_gradient(xp, parent, variables) for p in self.pieces if p.parameters]
            for name in self.names:
                first, *others = (slopes[name] for slopes in found if name in slopes)
                rows.append(sum(others, first))
        return rows


@dataclass(frozen=True)
class _Sum:
    formulas: tuple[Formula, ...]
    log_factors: tuple[float, ...]

    NAME, PARAMETERS, FUSED = "the terms", (), True

    def log_value(self, xp: Namespace, lag: Array, dx: Array, dy: Array, parent: Parent) -> Array:
        total, *others = (
            formula.rows(xp, parent, False, lag=lag, dx=dx, dy=dy)[0] + log_factor + 0 * lag
            for formula, log_factor in zip(self.formulas, self.log_factors, strict=True)
        )
        for other in others:
            total = xp.logaddexp(total, other)
        return total


def sum_of(formulas: list[Formula], log_factors: list[float]) -> Formula:
    """It has no gradient."""
    part = _Sum(tuple(formulas), tuple(log_factors))
    return Formula((Piece(part, "log_value", ("lag", "dx", "dy", "parent")),))
