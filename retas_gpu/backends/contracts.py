"""What every back end takes and returns. The primitives' mathematics is in `portable/`."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.space import Space
from retas_gpu.model.omori import Omori
from retas_gpu.model.profile import Profile

# Keeps the coefficients of an event with no triggering at 0, not 0/0.
TINY = 1e-300
Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class Points:
    """Host arrays of shape (points,), in time order. Sources also have a magnitude above mc, and
    may have a stretch."""

    t: Host
    x: Host
    y: Host
    m: Host | None = None
    stretch: Host | None = None

    @classmethod
    def in_time(cls, t: Host) -> "Points":
        return cls(t, np.zeros(len(t)), np.zeros(len(t)))

    def __getitem__(self, index: Host | slice) -> "Points":
        return Points(*(None if a is None else a[index] for a in vars(self).values()))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.t)


@dataclass(frozen=True)
class PairKernel:
    """Source j adds exp(log_weight[j] + delta m[j] - decay lag) (lag + c) ** -p f_j(offset).

    p = 0 ignores the lag.
    """

    profile: Profile
    log_weight: Array = 0.0
    c: float = 1.0
    p: float = 0.0
    delta: float = 0.0
    decay: float = 0.0

    @classmethod
    def decaying(
        cls, omori: Omori, profile: Profile, log_weight: Array, delta: float = 0.0
    ) -> "PairKernel":
        return cls(profile, log_weight, omori.c, omori.p, delta, omori.decay)


class Parents(NamedTuple):
    """The sum, its largest term and that source, each of shape (targets,), and the drawn sources,
    of shape (targets, draws). A source is -1 where the sum is 0.

    """

    total: Array
    best_term: Array
    best: Array
    drawn: Array


def empty_parents(space: Space, draws: tuple[int, int]) -> Parents:
    count = draws[0]
    sources = space.empty(count, "int64"), space.empty(draws, "int64")
    return Parents(space.empty(count), space.empty(count), *sources)


class PairSums(Protocol):
    """Sums over all pairs, or an approximation of them. `portable.pairs.Pairs` defines both."""

    def sums(self, kernel: PairKernel, coefficients: Host, mixed: bool = False) -> Array: ...

    def parents(self, kernel: PairKernel, uniforms: Array, largest: bool = True) -> Parents: ...


class OutlinePoints(NamedTuple):
    """Rupture j is point `first[j]`; the events of its outline follow it, in time order."""

    first: Host
    t: Host
    x: Host
    y: Host
    length: Host  # per rupture


class OutlineKernel(NamedTuple):
    c: float
    p: float
    tau: float  # infinite without a taper
    h: float
    a: float
    s: float


@dataclass(frozen=True)
class Sweeps:
    """`first[i]` is the oldest state that step i used. `latest` is the probability that each of
    the last states is the latest main-shock at the end, and `closing` completes the sum of steps.
    `steps`, `first` and `p_main` have shape (states,).
    """

    steps: Array
    first: Array
    latest: Host
    closing: float
    p_main: Array = None
    gradient: dict[str, float] | None = None


class BranchingLaw(NamedTuple):
    """A model for the window from 0 to `end`, as floats or arrays. Magnitudes are above mc."""

    end: Any
    gap_shape: Any
    gap_log_scale: Any
    gap_power: Any
    K: Any
    delta: Any
    c: Any
    rise: Any
    kind: Any
    ax: Any
    ay: Any
    q: Any
    gamma: Any
    magnitude_rate: Any
    magnitude_mass: Any
    magnitude_step: Any
    magnitude_knee: Any
    magnitude_stretch: Any  # of the excess over the knee
    decay: Any  # children are drawn as without a taper, and then thinned


class Domain(NamedTuple):
    """Where events can be. With no ring it is the whole plane; with no kernels, uniform."""

    ring: Host  # (vertices + 1, 2)
    bounds: Host  # west, east, south, north
    kernels: Host  # (4, n): x, y and the two standard deviations
    cumulative_weight: Host  # ends at 1

    @classmethod
    def plane(cls) -> "Domain":
        return cls(np.empty((0, 2)), np.zeros(4), np.empty((4, 0)), np.empty(0))


class RuptureScene(NamedTuple):
    """The ruptures before day 0 in time order, and the law of those to come."""

    t: Host
    length: Host
    size: Host  # how many places each has so far: the epicentre, then the outline
    places: Host  # (ruptures, OUTLINE_EVENTS + 1, 2)
    shapes: Host  # h, a and s: one row, or one for each catalog
    least_m: float  # above mc
    length_at_mc: float
    margin: float


MAIN_SHOCK, PAST_EVENT, PAST_RUPTURE = -1, -2, -3
"""A founder's `parent`. That of a child of past rupture j is PAST_RUPTURE - j."""


class Events(NamedTuple):
    """Events of one generation, in order of catalog. Each array has shape (events,)."""

    t: Array
    x: Array
    y: Array
    m: Array
    stream: Array
    catalog: Array
    parent: Array


def empty_events(space: Space, count: int) -> Events:
    dtypes = *["float64"] * 4, "uint64", "int64", "int64"
    return Events(*(space.empty(count, dtype) for dtype in dtypes))


class Arranged(NamedTuple):
    """Host columns, in order of catalog and time; `parent` is a row, or negative. `columns` has
    a row per event, of the further columns that the model reads."""

    catalog: Host
    t: Host
    x: Host
    y: Host
    m: Host
    parent: Host
    generation: Host
    columns: Host


def empty_arranged(count: int) -> Arranged:
    columns = [np.empty(count, dtype) for dtype in (np.int64, *[float] * 4, np.int64, np.int64)]
    return Arranged._make([*columns, np.empty((count, 0))])
