"""Productivity that depends on other columns of a catalog, such as depth."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.columns import SIMULATED, numbers_of
from retas_gpu.errors import InputError
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import Parameter
from retas_gpu.model.productivity import Productivity

_LABELS = ("catalog_id", "parent", "generation", "recorded")
# Of the log of an event's factor: in a search, and in any catalog.
_WIDEST_TRIED, _WIDEST = 30.0, 100.0


@dataclass(frozen=True)
class Covariates(Productivity):
    """An event has exp(slopes · (its values - means)) times the aftershocks, in every term.

    `sample` has the values of the fitted events, a row per column.
    """

    columns: tuple[str, ...] = ()
    slopes: tuple[float, ...] = ()
    means: tuple[float, ...] = ()
    parameters: tuple[Parameter, ...] = field(default=(), repr=False)
    sample: Host = field(default_factory=lambda: np.empty((0, 1)), compare=False, repr=False)

    NAME: ClassVar[str] = "covariates"
    FUSED: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.__dict__["PARAMETERS"] = self.parameters

    @classmethod
    def of(cls, catalog: Catalog, columns: Any) -> "Covariates":
        """With slopes of 0."""
        names = [columns] if isinstance(columns, str) else columns
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise InputError('productivity must list columns of the catalog, such as ["depth"].')
        if not (names := tuple(dict.fromkeys(names))):
            return cls()
        for name in (name for name in names if name in SIMULATED + _LABELS):
            raise InputError(
                f"productivity cannot name {name}, of which simulated events have their own: "
                "leave it out."
            )
        values = np.array([numbers_of(catalog, name)[catalog.scored] for name in names])
        for name, row in zip(names, values, strict=True):
            if len(np.unique(row[~np.isnan(row)])) < 2:
                raise InputError(
                    f"{name} is blank or the same for every scored event, so productivity cannot "
                    "depend on it: leave it out."
                )
        means = np.nanmean(values, axis=1)
        values = np.where(np.isnan(values), means[:, None], values)
        limits = _WIDEST_TRIED / np.abs(values - means[:, None]).max(axis=1)
        parameters = (
            Parameter(f"productivity_{name}", -limit, limit, None, f"per unit of {name}", 1 / std)
            for name, limit, std in zip(
                names, limits.tolist(), values.std(axis=1).tolist(), strict=True
            )
        )
        return cls(names, (0.0,) * len(names), tuple(means.tolist()), tuple(parameters), values)

    @property
    def params(self) -> dict[str, float]:
        return {p.name: slope for p, slope in zip(self.parameters, self.slopes, strict=True)}

    def updated(self, values: dict[str, float]) -> "Covariates":
        slopes = tuple(float(values.get(name, slope)) for name, slope in self.params.items())
        return self if slopes == self.slopes else replace(self, slopes=slopes)

    @cached_property
    def key(self) -> tuple[Any, ...]:
        return self.columns, self.slopes, self.means

    def log_factor(self, xp: Namespace, parent: Parent) -> Array:
        rows = self.log_factor_gradient(xp, parent).values()
        return sum(slope * z for slope, z in zip(self.slopes, rows, strict=True))

    def log_factor_gradient(self, xp: Namespace, parent: Parent) -> dict[str, Array]:
        each = zip(self.params, self.columns, self.means, strict=True)
        return {name: parent[column] - mean for name, column, mean in each}

    @property
    def _reads(self) -> tuple[str, ...]:
        return self.columns

    def centred(self, parent: Parent) -> Host:
        """A row per column and an item per event."""
        rows = list(self.log_factor_gradient(np, parent).values())
        return np.reshape(rows, (len(rows), len(parent.m)))

    @cached_property
    def centred_sample(self) -> Host:
        return np.asarray(self.sample - np.array(self.means)[:, None])

    def stacked_slopes(self, values: dict[str, Host]) -> Host:
        """From an array for each parameter, a row for each of their items."""
        rows = [values[name] for name in self.params]
        return np.reshape(rows, (len(rows), len(next(iter(values.values()))))).T

    def require_usable(self, parent: Parent) -> None:
        for name, slope, row in zip(self.columns, self.slopes, self.centred(parent), strict=True):
            if abs(slope) * np.abs(row).max(initial=0.0) > _WIDEST:
                raise InputError(
                    f"Some event's {name} is so far from those that were fitted that its "
                    "productivity would overflow: check the units of that column."
                )

    def report(self) -> list[str]:
        return [
            f"productivity by {name}: K is at its mean, {mean:.4g}; one standard deviation "
            f"({1 / p.size:.3g}) more gives {np.exp(p.to_search(slope)):.3g} times the aftershocks"
            for name, mean, slope, p in zip(
                self.columns, self.means, self.slopes, self.parameters, strict=True
            )
        ]


NO_COVARIATES = Covariates()
