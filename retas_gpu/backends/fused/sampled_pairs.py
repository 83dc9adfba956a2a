"""Sums of any formula over a sample of the sources, in time that is nearly linear.

Near targets form a batch, which shares one list of sources. A source's chance of being in it is
what the `Guide` expects it to add at those targets, over what is allowed there, and its weight is
one over that chance (Horvitz and Thompson). The sample is systematic along a tree in time and
location, which leaves far less noise than independent draws, and batches are independent.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import TINY, Points
from retas_gpu.backends.fused import tiling
from retas_gpu.backends.portable.formula_pairs import FormulaPairs, Guide
from retas_gpu.backends.portable.formula_sums import BATCH, Lists

# Lists are kept up to this many sources for each target. Longer ones are drawn for each sum.
_KEPT_PER_TARGET, _BATCHES_AT_ONCE = 192, 128
# Beyond this share of all pairs, a sample saves too little.
_WORTH_SAMPLING, _TRIAL_BATCHES = 0.5, 24


def batch_order(targets: Points, sources: int) -> Host:
    """The targets, with those of each batch side by side."""
    return tiling.neighbourly_order(targets, sources, BATCH)


class SamplingPairs(FormulaPairs):
    _lister: Any = None
    _keeps = False

    @cached_property
    def _tree(self) -> Any:
        """A `cpu.source_tree.SourceTree` of the sources."""
        raise NotImplementedError

    @cached_property
    def _batch_order(self) -> Host:
        return batch_order(self.targets, len(self.sources))

    def sampled(self, guide: Guide, allowed: Host, wanted: Host | None = None) -> FormulaPairs:
        order = self._batch_order
        whole = np.pad(order, (0, -len(order) % BATCH), mode="edge")
        demand = np.where(np.arange(len(whole)) < len(order), 1 / (allowed[whole] + TINY), 0.0)
        marks = np.ones(len(whole), bool) if wanted is None else wanted[whole]
        lister = self._tree.lister(
            guide, self.targets[whole], demand, marks.reshape(-1, BATCH).any(axis=1)
        )
        taken = np.flatnonzero(lister.wanted)
        tried = taken[:: len(taken) // _TRIAL_BATCHES + 1]
        lists = lister.lists(tried)
        sizes = lists.last - lists.first
        if sizes.sum() > _WORTH_SAMPLING * lister.visible[tried].sum():
            return self
        view = copy.copy(self)
        view.order, view._lister, view._float32_serves = order, lister, {}
        view._keeps = sizes.mean() * len(taken) <= _KEPT_PER_TARGET * len(order)
        return view

    def _pieces(self) -> Iterator[tuple[slice, Lists]]:
        if self._lister is None:
            yield from super()._pieces()
        elif self._keeps:
            yield slice(0, len(self.targets)), self._kept_lists
        else:
            batches = np.arange(len(self._lister.wanted))
            for k in range(0, len(batches), _BATCHES_AT_ONCE):
                rows = slice(k * BATCH, min((k + _BATCHES_AT_ONCE) * BATCH, len(self.targets)))
                yield rows, self._lister.lists(batches[k : k + _BATCHES_AT_ONCE])

    @cached_property
    def _kept_lists(self) -> Lists:
        lists: Lists = self._lister.lists(np.arange(len(self._lister.wanted)))
        return lists
