"""The built-in distributions of magnitudes, and estimates of b."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.catalog.magnitude_estimates import LN10, BValue, b_of_excesses, b_of_rises
from retas_gpu.errors import InputError, require_number
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.model.part import Parameter

_FEWEST_LARGE, _Z_99, _SHUFFLES = 30, 2.576, 8
B = Parameter("b", 0.01, 100.0)
# The log10 of the seismic moment grows by this with each unit of magnitude.
_MOMENT_SLOPE = 1.5


@dataclass(frozen=True)
class _BValueFirst:
    """The last base's fields are the first arguments."""

    b: float


@dataclass(frozen=True)
class GutenbergRichter(MagnitudeLaw, _BValueFirst):
    """Exponential magnitudes above mc, with rate b ln 10.

    Parameters
    ----------
    b : float
        The b-value.
    mc : float
        The least magnitude.
    delta_m : float, optional
        Magnitudes then fall on mc, mc + delta_m, and so on.
    m_max : float, optional
        No magnitude exceeds it.
    b_large, m_large : float, optional
        Another b-value, and the magnitude from which it holds.
    """

    mc: float
    delta_m: float | None = None
    m_max: float | None = None
    b_large: float | None = None
    m_large: float | None = None

    NAME: ClassVar[str] = "gutenberg-richter"
    FUSED: ClassVar[bool] = True
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (B,)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.b_large is not None or self.m_large is not None:
            self.__dict__.update(
                b_large=require_number("b_large", self.b_large, 0),
                m_large=require_number("m_large", self.m_large, self.mc),
            )

    @property
    def params(self) -> dict[str, float]:
        return super().params | ({"b_large": self.b_large} if self.b_large else {})

    def updated(self, values: dict[str, float]) -> Self:
        return replace(self, **{name: values[name] for name in self.params if name in values})

    def log_survival(self, xp: Namespace, m: Array) -> Array:
        above = xp.where(m > self.knee, m - self.knee, 0.0)
        return -self.rate * m - (self.large_rate - self.rate) * above

    @property
    def _b_value(self) -> float:
        return self.b

    @property
    def large_rate(self) -> float:
        return (self.b_large or self.b) * LN10

    @property
    def knee(self) -> float:
        """How far above mc `b_large` takes over; 0 if there is none."""
        return (
            0.0 if self.m_large is None else min(self._on_grid(self.m_large - self.mc), self.span)
        )

    @property
    def rate(self) -> float:
        return self.b * LN10

    @property
    def span(self) -> float:
        """The range of the exponential variable; binning rounds it down."""
        return self._span

    def mean_boost(self, delta: float, least: float = -math.inf) -> float:
        """The mean of exp(delta (m - mc)), counted as 0 below magnitude `least`; infinite if delta
        reaches the rate with no m_max."""
        return self._mean_boost(delta, least)

    def _mean_boost(self, delta: float, least: float = -math.inf) -> float:
        low, knee = self._on_grid(max(least - self.mc, 0.0)), self.knee

        def mass(delta: float, low: float) -> float:
            """The sum or integral of exp(delta (m - mc)) times the density, from mc + low."""
            small = self._mass(self.rate, delta, low, knee)
            large = self._mass(self.large_rate, delta, max(low, knee), self.span)
            return small + math.exp((self.large_rate - self.rate) * knee) * large

        return mass(delta, low) / mass(0.0, 0.0)

    def grid(self) -> tuple[Host, Host]:
        """Magnitudes less mc and their chances, for means that have no closed form."""
        return self._grid()

    def _grid(self) -> tuple[Host, Host]:
        m = self._points()[0]
        chances = self.chances(m, np.array(self.rate), np.array(self.large_rate))
        return m, chances / chances.sum()

    def chances(self, m: Host, rate: Host, large_rate: Host) -> Host:
        """In proportion, at magnitudes less mc, under these rates."""
        below, above = np.minimum(m, self.knee), np.maximum(m - self.knee, 0)
        density = np.where(m < self.knee, rate, large_rate)
        return np.asarray(density * np.exp(-rate * below - large_rate * above))

    def report(self) -> list[str]:
        if self.m_large is None:
            return []
        return [f"b_large holds from M {self.m_large:g} on, where the b-value differs"]

    def _on_grid(self, excess: float) -> float:
        return self.delta_m * math.ceil(excess / self.delta_m - 1e-6) if self.delta_m else excess

    def _mass(self, rate: float, delta: float, low: float, high: float) -> float:
        """Of exp(delta x) between two bounds, where x is exponential with this rate."""
        if high <= low:
            return 0.0
        step, slope = self.delta_m, rate - delta
        first = -math.expm1(-rate * step) if step else rate
        if slope * high < -700 or slope == 0:
            return first * (high - low) / (step or 1) if slope == 0 else math.inf
        ratio = -math.expm1(-slope * step) if step else slope
        return first * math.exp(-slope * low) * -math.expm1(-slope * (high - low)) / ratio


@dataclass(frozen=True)
class TaperedGutenbergRichter(MagnitudeLaw):
    """Gutenberg and Richter's distribution, tapered exponentially in seismic moment.

    With M the moment, the chance of a larger event is
    (M_c / M) ** (b / 1.5) * exp((M_c - M) / M_corner), where M_c is the least moment.

    Parameters
    ----------
    b : float
        The b-value, far below the corner.
    m_corner : float
        The magnitude that has the corner moment.
    mc, delta_m, m_max : float
        As for `GutenbergRichter`, but given by name. The last two are optional.

    Examples
    --------
    >>> law = rg.TaperedGutenbergRichter(1.0, 7.0, mc=3.0)
    >>> round(float(np.exp(law.log_survival(np, 4.0))) * 1e4, 3)
    0.368
    """

    b: float
    m_corner: float

    NAME: ClassVar[str] = "tapered"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (B, Parameter("m_corner", -5.0, 10.0))

    def log_survival(self, xp: Namespace, m: Array) -> Array:
        least = self.mc - (self.delta_m or 0.0) / 2
        scale = 10 ** (_MOMENT_SLOPE * (least - self.m_corner))
        return -self.b * LN10 * m - scale * xp.expm1(_MOMENT_SLOPE * LN10 * m)

    @property
    def _b_value(self) -> float:
        return self.b

    def report(self) -> list[str]:
        return [f"magnitudes are tapered in moment, with the corner at M {self.m_corner:.2f}"]


MAGNITUDE_LAWS = {law.NAME: law for law in (GutenbergRichter, TaperedGutenbergRichter)}


def estimate_b(catalog: Catalog, least: float | None = None) -> tuple[float, float]:
    """The maximum-likelihood b-value of the scored events, or of those from magnitude `least` on,
    and its standard error."""
    above, delta_m = excesses(catalog, least), catalog.delta_m
    excess = float(np.mean(above)) if len(above) else 0.0
    if excess <= 1e-9:
        raise InputError(
            f"Every magnitude equals mc = {catalog.mc:g}, so there is no b-value: lower mc."
        )
    return b_of_excesses(above, delta_m)


def b_positive(catalog: Catalog, least_rise: float | None = None) -> BValue:
    """The b-value from the events that are larger than the one before (van der Elst 2021).

    Events that a network missed hardly bias it. Those of one time have no order, so they are
    taken in several shuffled ones.

    Parameters
    ----------
    catalog : Catalog
        The events of its region and window are used.
    least_rise : float, optional
        By how much an event must be larger: by default the catalog's `delta_m`, or 0.1.

    Returns
    -------
    BValue
        A named pair of `b` and its `stderr`.

    Examples
    --------
    >>> found = rg.b_positive(catalog)
    >>> abs(found.b - 1.0) < 3 * found.stderr
    True
    """
    step = require_catalog(catalog).delta_m
    least = (step or 0.1) if least_rise is None else require_number("least_rise", least_rise, 0)
    least = step * math.ceil(least / step - 1e-6) if step else least
    chosen, rng = catalog.inside & (catalog.t >= catalog.start), np.random.default_rng(0)
    m, moment = catalog.m[chosen], np.cumsum(~catalog.tied_to_previous)[chosen]
    shuffles = (np.argsort(moment + rng.random(len(m))) for _ in range(_SHUFFLES))
    found = b_of_rises([m[order] for order in shuffles] if catalog.ties else [m], step, least)
    if found is None:
        raise InputError("Too few events are larger than the one before for b-positive: lower mc.")
    return found


def with_large_b(law: GutenbergRichter, catalog: Catalog) -> GutenbergRichter:
    """With a b-value of their own for the events a unit above mc, if it differs at the 1% level."""
    least = round(law.mc + law._on_grid(1.0), 9)
    above = excesses(catalog, least)
    if len(above) < _FEWEST_LARGE or above.max() <= 1e-9:
        return law
    b, error = estimate_b(catalog, least)
    differs = abs(math.log(b / law.b)) > _Z_99 * error / b * math.sqrt(
        1 - len(above) / len(catalog)
    )
    return replace(law, b_large=b, m_large=least) if differs else law


def excesses(catalog: Catalog, least: float | None = None) -> Host:
    """The scored magnitudes from `least` on, less the least that would have been counted."""
    if least is None:
        return catalog.above_completeness
    excess = catalog.m[catalog.scored] - least
    return np.asarray(np.minimum(excess, catalog.above_completeness)[excess >= -1e-9])
