"""What the kernels that draw catalogs with activity take, and what they work in."""

from typing import NamedTuple

from retas_gpu.arrays import Host

EVENTS_PER_CHECKPOINT = 16
# Rows of `Room.left`: of all events on the plane and in the region, and the past's on day 0.
PLANE, REGION, INHERITED = range(3)


class Ancestry(NamedTuple):
    """The past in groups, of which the last are its ruptures, one each. `plane` and `region` are
    what each group has left of each exponential, for a factor of 1."""

    rates: Host  # of the exponentials, without a taper
    plane: Host
    region: Host
    events: Host  # rows: age, x, y and m of the ordinary groups' members
    first: Host  # of each such group, in `events`
    cumulative: Host  # a member's group, plus the share of that up to the member
    youngest: Host  # per such group
    ruptures: Host  # rows: the weight and the mass in the region of each rupture
    tallies: Host  # N, E, the count that was expected since the last event, and that one's time
    origin: float


class Draws(NamedTuple):
    """A row per catalog."""

    catalog: Host
    laws: Host
    activity: Host  # its odds, then its other fields
    rupture_laws: Host  # K_r, beta, and k or 0
    slopes: Host  # of the covariates
    rates: Host
    coefficients: Host
    factors: Host  # per group of the past
    shapes: Host  # the same; where not 0, the factor is multiplied by a gamma variate
    edges: Host
    main_rates: Host  # per cell of `World.cells`
    first_main: Host  # in `World.main_shocks`, with one more row
    limits: Host


class World(NamedTuple):
    seed: int
    ring: Host
    outline_edges: Host
    quadrature: Host
    cells: Host
    main_shocks: Host  # rows: t, x, y, m
    sample: Host  # the centred covariates to draw from
    places: Host  # rows: x, ascending, and y of those events, if they have locations
    neighbours: Host  # as `EventSample.neighbours`, in that order


class Room(NamedTuple):
    """Scratch. `weights`, `slots` and `picks` have an item for each row of the output."""

    left: Host
    factors: Host
    checkpoints: Host
    weights: Host  # rows: ordinary, and as a rupture
    slots: Host
    picks: Host
    ruptures: Host  # as in `Ancestry`
    point: Host
    moments: Host
    views: Host
    panels: Host
