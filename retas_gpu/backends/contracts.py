"""What every back end takes and returns. The primitives' mathematics is in `portable/`."""

from dataclasses import dataclass
from typing import NamedTuple

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.space import Space
from retas_gpu.model.profile import Profile

# Keeps the scores of an event with no triggering at 0, not 0/0.
TINY = 1e-300
Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class Points:
    """Host arrays in time order. Sources also have a magnitude above mc, and may have a stretch."""

    t: Host
    x: Host
    y: Host
    m: Host | None = None
    stretch: Host | None = None

    def __getitem__(self, index: Host | slice) -> "Points":
        return Points(*(None if a is None else a[index] for a in vars(self).values()))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.t)


@dataclass(frozen=True)
class PairKernel:
    """Source j adds exp(log_weight[j]) (lag + c) ** -p f_j(offset); p = 0 ignores the lag."""

    profile: Profile
    log_weight: Array
    c: float = 1.0
    p: float = 0.0


class Parents(NamedTuple):
    """Per target: the sum, its largest term and that source, and the drawn sources.

    A source is -1 where the sum is 0.
    """

    total: Array
    best_term: Array
    best: Array
    drawn: Array


@dataclass(frozen=True)
class ChainPass:
    """`first[i]` is the oldest state that step i used. `latest` is the probability that each of
    the last states is the latest main-shock at the end, and `closing` completes the sum of steps.
    """

    steps: Array
    first: Array
    latest: Host
    closing: float
    p_main: Array = None
    gradient: dict[str, float] | None = None


class BranchingLaw(NamedTuple):
    """A model as floats, for the window from 0 to `end`. Magnitudes are above mc."""

    end: float
    gap_shape: float
    gap_log_scale: float
    gap_power: float
    K: float
    delta: float
    c: float
    rise: float
    kind: float
    ax: float
    ay: float
    q: float
    gamma: float
    magnitude_rate: float
    magnitude_mass: float
    magnitude_step: float


class Domain(NamedTuple):
    """Where events can be. With no ring it is the whole plane; with no kernels, uniform."""

    ring: Host  # (vertices + 1, 2)
    bounds: Host  # west, east, south, north
    kernels: Host  # (4, n): x, y and the two standard deviations
    cumulative_weight: Host  # ends at 1


class Events(NamedTuple):
    """Events of one generation, in order of catalog."""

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
    """Host columns, in order of catalog and time; `parent` is a row, or negative."""

    catalog: Host
    t: Host
    x: Host
    y: Host
    m: Host
    parent: Host
    generation: Host
