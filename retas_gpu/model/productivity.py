"""What a factor on the number of an event's aftershocks is."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import Parameter, Part


@dataclass(frozen=True)
class Productivity(Part):
    """The base class of a factor of your own on each event's number of aftershocks.

    Write `log_factor`, and give the part to a model in `factors`. It multiplies every triggering
    term. K sets the level, so the factor needs no parameter for that.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Eastern(rg.Productivity):
    ...     rise: float
    ...     PARAMETERS = (rg.Parameter("rise", -5.0, 5.0),)
    ...
    ...     def log_factor(self, xp, parent):
    ...         return self.rise * xp.tanh((parent.x - 50) / 20)
    >>> list(replace(model, factors=[Eastern(0.5)]).params)[-1]
    'rise'
    """

    SHORTCUTS: ClassVar[tuple[str, ...]] = ("log_factor_gradient",)

    def log_factor(self, xp: Namespace, parent: Parent) -> Array:
        """The log of the factor, for each parent; -inf for no aftershocks.

        Parameters
        ----------
        xp : module
            The array-API namespace of the parent's columns.
        parent : object
            Has the arrays `x`, `y`, `t`, `m` (above mc), and any column of numbers in the catalog,
            such as `depth`.
        """
        raise self._missing("log_factor(self, xp, parent)")

    def log_factor_gradient(self, xp: Namespace, parent: Parent) -> dict[str, Array]:
        """Optional: the derivatives of `log_factor` by any of the parameters, by name.

        Parameters
        ----------
        xp : module
            As for `log_factor`.
        parent : object
            As for `log_factor`.
        """
        return {}

    def _probed(self, parent: Parent) -> list[Host]:
        return [self.log_factor(np, parent)]


@dataclass(frozen=True)
class ByMagnitude(Productivity):
    """The growth that every `Decay` has."""

    delta: float

    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (Parameter("delta", -np.inf, np.inf),)

    def log_factor(self, xp: Namespace, parent: Parent) -> Array:
        return self.delta * parent.m

    def log_factor_gradient(self, xp: Namespace, parent: Parent) -> dict[str, Array]:
        return {"delta": parent.m}
