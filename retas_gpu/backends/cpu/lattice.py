"""Sources grouped into cells of space and time, each with eight proxies that stand in for it.

A cell is a node of a tree over place and kernel width, crossed with a dyadic block of the sources'
order in time. It can therefore be split either way. CUDA's lattice is built here too.
"""

import math
from dataclasses import replace

import numpy as np

from retas_gpu.backends.contracts import PairKernel, Points
from retas_gpu.backends.cpu import lattice_kernels, proxy_kernels
from retas_gpu.backends.cpu.runtime import run_all, run_ranges
from retas_gpu.backends.fused import cells
from retas_gpu.backends.fused.constants import kernel_constants
from retas_gpu.backends.fused.grouped_pairs import LOG_MASS_RANGE, Groups, magnitude_slope
from retas_gpu.backends.space import Space, aligned_empty
from retas_gpu.model.profile import POWER_LAW, Profile
from retas_gpu.workspace import Same, Workspace

_MOST_SLOTS_PER_SOURCE = 16
_CELLS_PER_TASK = 512
# The tree is built again when the kernel's size or aspect has changed by this factor.
_RESHAPED = 10.0


class Lattice:
    def __init__(self, space: Space, sources: Points, kernel: PairKernel) -> None:
        self._space, self._sources, self._profile = space, sources, kernel.profile
        count, profile = len(sources), kernel.profile
        self._m = np.zeros(count) if sources.m is None else sources.m
        self._sharpness = np.ones(count) if sources.stretch is None else sources.stretch**-2.0
        width = np.exp(profile.gamma * self._m / 2) / np.sqrt(self._sharpness)
        scaled = [sources.x * math.sqrt(profile.ax), sources.y * math.sqrt(profile.ay), width]

        members = np.empty(_MOST_SLOTS_PER_SOURCE * count, np.int32)
        members[:count] = np.arange(count)
        most_nodes = cells.BRANCHES * len(members) // cells.LONGEST_RUN + 1
        nodes = np.empty((most_nodes, lattice_kernels.NODE_FIELDS), np.int64)
        labels = np.empty(count, np.int64)
        used, slots = lattice_kernels.grow_tree(np.column_stack(scaled), members, nodes, labels)
        # A node has fewer cells than sources; rows that are never touched cost nothing.
        links = np.empty((slots + 1, cells.LINK_FIELDS), np.int64)
        self._root, total = lattice_kernels.link_cells(members, nodes[:used], links)
        self._members, self._links = members[:slots].copy(), links[:total].copy()
        self._uploaded = space.upload(self._members, "int32"), space.upload(self._links, "int64")
        self._kept = Workspace()

    def suits(self, profile: Profile) -> bool:
        old = self._profile
        ratios = [a / b for a, b in ((old.ax, profile.ax), (old.ay, profile.ay)) if a and b]
        alike = (old.kind, old.dimensions) == (profile.kind, profile.dimensions)
        return alike and all(1 / _RESHAPED < ratio < _RESHAPED for ratio in ratios)

    def groups(self, kernel: PairKernel) -> Groups:
        key = replace(kernel, log_weight=Same(kernel.log_weight))
        return self._kept.get("groups", key, lambda: self._summarised(kernel))

    def _summarised(self, kernel: PairKernel) -> Groups:
        space, sources, profile = self._space, self._sources, kernel.profile
        given = kernel.log_weight
        log_weight = given if isinstance(given, float) else space.download(given)
        log_weight = log_weight + profile.dimensions / 2 * np.log(self._sharpness)
        first_proxy = len(self._members) + -len(self._members) % cells.PROXIES
        # Vector loads may run past the last slot.
        size = first_proxy + cells.PROXIES * (len(self._links) + 1)
        slots = aligned_empty((cells.SLOT_ROWS, size))
        slots[:, len(self._members) : first_proxy] = slots[:, -cells.PROXIES :] = 1.0

        # Far from a source, its term is its mass times a function of place alone.
        q = profile.q if profile.kind == POWER_LAW else 0.0
        width = np.exp(profile.gamma * self._m) / self._sharpness
        log_mass = log_weight + magnitude_slope(kernel) * self._m + q * np.log(width)
        top = float(log_mass.max())
        mass = np.exp(np.maximum(log_mass - top, -LOG_MASS_RANGE))
        marks, used = np.empty((2, first_proxy + cells.PROXIES)), len(self._members)
        columns = sources.t, sources.x, sources.y, self._m, log_weight, self._sharpness, mass, width
        run_all(
            lambda pair: np.take(pair[0], self._members, out=pair[1][:used], mode="clip"),
            zip(columns, [*slots, *marks], strict=True),
        )
        rule = kernel_constants(kernel)
        law = proxy_kernels.MassLaw(
            q, profile.gamma, magnitude_slope(kernel), top, profile.log_peak
        )
        table = np.empty((len(self._links), cells.CELL_FIELDS))
        inputs = rule, law, marks, self._links, first_proxy, slots, table
        run_ranges(
            lambda first, last: proxy_kernels.summarise(first, last, *inputs),
            len(self._links),
            _CELLS_PER_TASK,
        )
        sizes = self._root, len(sources), first_proxy
        return Groups(*sizes, rule, space.upload(slots), *self._uploaded, space.upload(table))
