"""Pair sums through a lattice.

A target walks down from the cell of all sources. A cell that lies wholly before it is summed
through its proxies if

    (the most that it can add) * (its spread / its distance) ** ORDER <= allowed,

taking the worst of time, place and kernel width. Otherwise the cell is split along the worst. The
rule uses the kernel that the lattice was made for, so the sums are smooth in the one they are of.
On the CPU near targets walk together, and split a cell if any of them must.
"""

from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import PairKernel, Parents, Points, empty_parents
from retas_gpu.backends.fused.constants import PairConstants, kernel_constants
from retas_gpu.backends.space import Space
from retas_gpu.model.profile import POWER_LAW, Profile

# The proxies' sum is only close to the cell's, which its largest term cannot exceed.
_SLACK = 2.0
LOG_MASS_RANGE = 650.0


class Groups(NamedTuple):
    """The lattice for one kernel, on the device. `rule` holds that kernel's numbers."""

    root: int
    sources: int
    first_proxy: int
    rule: PairConstants
    slots: Array
    members: Array
    links: Array
    cells: Array


class LatticeTargets(NamedTuple):
    """In the order of `tiling.neighbourly`. A sum is 0 where `wanted` is."""

    places: Array
    order: Array
    log_allowed: Array
    wanted: Array


class LatticeJob(NamedTuple):
    """The kernel to sum gives a slot the log amplitude LOG_WEIGHT + slope m + log_peak, and the
    sharpness SHARPNESS exp(-gamma m)."""

    groups: Groups
    targets: LatticeTargets
    k: PairConstants
    slope: float
    log_peak: float
    gamma: float


class GroupedPairs:
    """`PairSums`, with the log weights of the kernel that the groups were made for."""

    def __init__(self, space: Space, groups: Groups, targets: LatticeTargets, count: int) -> None:
        self.space, self._groups, self._targets, self.count = space, groups, targets, count

    def _launch(self, name: str, job: LatticeJob, *arrays: Array, mixed: bool = False) -> None:
        raise NotImplementedError

    def sums(self, kernel: PairKernel, coefficients: Host, mixed: bool = False) -> Array:
        out = self.space.empty((1 + len(coefficients), self.count))
        self._launch("sums", self._job(kernel), self.space.constant(coefficients), out, mixed=mixed)
        return out

    def parents(self, kernel: PairKernel, uniforms: Array, largest: bool = True) -> Parents:
        """A draw that falls on a cell goes on down through its halves in time, to a source."""
        out = empty_parents(self.space, uniforms.shape)
        self._launch("parents", self._job(kernel), uniforms, _SLACK * largest, *out)
        return out

    def _job(self, kernel: PairKernel) -> LatticeJob:
        k, slope, profile = kernel_constants(kernel), magnitude_slope(kernel), kernel.profile
        return LatticeJob(
            self._groups, self._targets, k, slope, float(profile.log_peak), float(profile.gamma)
        )


def can_be_grouped(sources: Points, profile: Profile) -> bool:
    """A source's mass goes as its width to the power q, and all masses must fit in a float64."""
    if sources.m is None or profile.kind != POWER_LAW:
        return True
    return bool(profile.q * profile.gamma * np.ptp(sources.m) < 0.9 * LOG_MASS_RANGE)


def magnitude_slope(kernel: PairKernel) -> float:
    """How the log of a source's term at zero offset grows with its magnitude."""
    return float(kernel.delta - kernel.profile.dimensions / 2 * kernel.profile.gamma)
