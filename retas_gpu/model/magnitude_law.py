"""What a distribution of magnitudes is."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.catalog.magnitude_estimates import LN10
from retas_gpu.errors import require_number
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import Part

WIDEST_SPAN, GRID_STEP = 30.0, 0.01
_DIFFERENCE, _TABLE_STEP, _HALVINGS = 1e-4, 1e-3, 12
# No float64 uniform number reaches into a tail that is less likely than this.
_UNREACHABLE = -700.0


@dataclass(frozen=True)
class MagnitudeLaw(Part):
    """The base class of a distribution of magnitudes of your own.

    Write `log_survival`. A fit estimates its parameters from the magnitudes, and has them in
    `params` and `stderr`.

    Parameters
    ----------
    mc : float
        The least magnitude.
    delta_m : float, optional
        Magnitudes then fall on mc, mc + delta_m, and so on.
    m_max : float, optional
        No magnitude exceeds it.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Curved(rg.MagnitudeLaw):
    ...     b: float
    ...     bend: float
    ...     PARAMETERS = (rg.Parameter("b", 0.1, 5.0), rg.Parameter("bend", 0.0, 2.0))
    ...
    ...     def log_survival(self, xp, m):
    ...         return -math.log(10) * self.b * m - self.bend * m**2
    >>> rg.check_part(Curved(1.0, 0.1, mc=3.0))
    """

    mc: float = field(kw_only=True)
    delta_m: float | None = field(default=None, kw_only=True)
    m_max: float | None = field(default=None, kw_only=True)

    SHORTCUTS: ClassVar[tuple[str, ...]] = ("_grid", "_mean_boost", "_b_value")

    def __post_init__(self) -> None:
        super().__post_init__()
        mc, unbounded = require_number("mc", self.mc), self.m_max in (None, math.inf)
        self.__dict__.update(
            mc=mc,
            delta_m=require_number("delta_m", self.delta_m, 0) if self.delta_m else None,
            m_max=None if unbounded else require_number("m_max", self.m_max, mc),
        )

    def log_survival(self, xp: Namespace, m: Array) -> Array:
        """The log of the chance of a larger magnitude, before any binning and any `m_max`.

        Parameters
        ----------
        xp : module
            The array-API namespace of the array.
        m : array
            Magnitudes less mc, from 0 on, and of any shape. With bins they count from the lower
            edge of the first.
        """
        raise self._missing("log_survival(self, xp, m)")

    def _probed(self, parent: Parent) -> list[Host]:
        return [self.log_survival(np, 0.8 * np.arange(4.0))]

    @property
    def _span(self) -> float:
        """The range of m; binning rounds it down."""
        if self.m_max is None:
            return math.inf
        if self.delta_m is None:
            return self.m_max - self.mc
        return self.delta_m * (math.floor((self.m_max - self.mc) / self.delta_m + 1e-6) + 1)

    def _logs(self, m: Host | float) -> Host:
        """`log_survival`, at any m up to infinity."""
        m = np.asarray(m, float)
        with np.errstate(all="ignore"):
            logs = self.log_survival(np, np.minimum(m, WIDEST_SPAN))
        return np.where(m > WIDEST_SPAN, -np.inf, logs)

    def _log_beyond(self, m: Host | float) -> Host:
        """Of the chance of a magnitude between mc + m and m_max."""
        logs = self._logs(m)
        with np.errstate(all="ignore"):
            cut = np.log1p(-np.exp(np.minimum(self._logs(self._span) - logs, 0.0)))
        return np.where(logs > -np.inf, logs + cut, logs)

    def _share_above(self, m: Host | float) -> Host:
        """Of the events that a completeness this far above mc leaves. It ignores m_max."""
        return np.asarray(
            10 ** (-self._b_value * np.asarray(m)) if self.FUSED else np.exp(self._logs(m))
        )

    def _survival(self, m: Host | float) -> Host:
        """With m_max."""
        return np.asarray(np.exp(self._log_beyond(m) - self._log_beyond(0.0)))

    def _log_likelihoods(self, m: Host, least: Host) -> Host:
        """Of magnitudes less mc, each of which would not have been counted below its `least`."""
        if self.delta_m:
            low, high = self._logs(m), self._logs(m + self.delta_m)
            with np.errstate(all="ignore"):
                own = low + np.log(-np.expm1(high - low))
        else:
            below = np.maximum(m - _DIFFERENCE, 0.0)
            hazard = (self._logs(below) - self._logs(below + 2 * _DIFFERENCE)) / (2 * _DIFFERENCE)
            with np.errstate(all="ignore"):
                own = self._logs(m) + np.log(hazard)
        return np.asarray(own - self._log_beyond(least))

    def _drawn(self, exponentials: Host) -> Host:
        """Magnitudes less mc, from standard exponential variates."""
        wanted = np.log(
            np.exp(-exponentials) * np.exp(self._log_beyond(0.0)) + np.exp(self._logs(self._span))
        )
        edges, logs = self._table
        cell = np.clip(np.searchsorted(-logs, -wanted) - 1, 0, len(edges) - 2)
        low, high = edges[cell], edges[cell + 1]
        for _ in range(_HALVINGS):
            below = self._logs(middle := (low + high) / 2) > wanted
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        m = (low + high) / 2
        return np.asarray(np.floor(m / self.delta_m) * self.delta_m if self.delta_m else m)

    @cached_property
    def _table(self) -> tuple[Host, Host]:
        """Close magnitudes less mc as far as any is drawn, and their `_logs`."""
        span = min(self._span, WIDEST_SPAN)
        edges = np.linspace(0.0, span, math.ceil(span / _TABLE_STEP) + 1)
        logs = self._logs(edges)
        reached = slice(int((logs > _UNREACHABLE).sum()) + 1)
        return edges[reached], np.maximum(logs[reached], 2 * _UNREACHABLE)

    def _grid(self) -> tuple[Host, Host]:
        """Magnitudes less mc and their chances, for means that have no closed form."""
        m, step = self._points()
        chances = -np.diff(self._survival(step * np.arange(len(m) + 1)))
        return m, chances / chances.sum()

    def _points(self) -> tuple[Host, float]:
        span = min(self._span, WIDEST_SPAN)
        step = self.delta_m or span / math.ceil(span / GRID_STEP)
        return np.arange(0 if self.delta_m else step / 2, span - step / 4, step), step

    def _mean_of(self, values: Host, chances: Host) -> float:
        """Over the `_grid`; infinite if the largest magnitudes never cease to matter."""
        parts = np.where(chances > 0, chances * values, 0.0)
        diverges = math.isinf(self._span) and parts[-1] > 1e-6 * parts.sum()
        return math.inf if diverges else float(parts.sum())

    def _mean_boost(self, delta: float, least: float = -math.inf) -> float:
        """The mean of exp(delta (m - mc)), counted as 0 below magnitude `least`."""
        m, chances = self._grid()
        return self._mean_of(np.exp(delta * m) * (m + self.mc >= least - 1e-9), chances)

    @property
    def _b_value(self) -> float:
        """That of the exponential distribution with the same mean, before any m_max."""
        m = np.arange(GRID_STEP / 2, WIDEST_SPAN, GRID_STEP)
        return 1 / (LN10 * GRID_STEP * float(np.exp(self._logs(m)).sum()))
