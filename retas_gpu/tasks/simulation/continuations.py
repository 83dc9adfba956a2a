"""A forecast's continuations, a batch at a time. The same seed gives them again, so none is kept
that would not fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.contracts import MAIN_SHOCK
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.errors import EventLimitError
from retas_gpu.likelihood.recent import Recent
from retas_gpu.tasks.simulation.cascade import MAX_EVENTS, cascade_for, domain_of
from retas_gpu.tasks.simulation.history import History
from retas_gpu.tasks.simulation.offspring import Setting
from retas_gpu.tasks.simulation.paces import paces_of
from retas_gpu.tasks.simulation.parameters import Parameters
from retas_gpu.tasks.simulation.simulate import magnitudes_of

EXPLOSIVE_EVENTS = 100_000
EVENTS_PER_BATCH = 1_000_000
_MOST_CATALOGS_PER_BATCH = 16_384
# A batch that grows to this many times its aim is drawn again in halves.
_OVERFULL = 3
_FEW_EVENTS = 50_000


class Batch(NamedTuple):
    """Events in order of catalog and time, which runs from the forecast's start. `main` marks
    the main-shocks, and `inherited` the children of events before the start."""

    catalogs: range
    capped: Host
    catalog: Host
    t: Host
    x: Host
    y: Host
    m: Host
    main: Host
    inherited: Host
    columns: Host

    def subset(self, chosen: Host) -> "Batch":
        return Batch(self.catalogs, self.capped, *(column[chosen] for column in self[2:]))


class Continuations:
    def __init__(
        self,
        past: Recent,
        parameters: Parameters,
        days: float,
        n: int,
        seed: int,
        max_events: int | None,
        backend: tuple[Any, Any],
    ) -> None:
        self.n, self._parameters, self._backend = n, parameters, backend
        self.history = History(past, parameters, days, n, seed)
        domain = domain_of(past.model, past.catalog.plane_region, past.kernel_masses())
        catalog, history = past.catalog, self.history
        day_zero = catalog.end + past.model._days_ahead(catalog)
        setting = Setting(
            domain,
            days,
            seed,
            history.outlines,
            None,
            history.active,
            catalog.plane_region,
            day_zero,
        )
        paces = paces_of(past.rate, parameters, catalog.end, setting)
        self._setting = setting._replace(paces=paces)
        self.explosive = np.broadcast_to(parameters.explosive(days), n)
        clock = float(paces.clocks(range(100)).ends(np.arange(100)).mean()) if paces else days
        self._founders = self.history.direct_aftershocks + clock / parameters.model.renewal.mean
        self.max_events = max_events or self._default_limit()
        self._limits = np.where(self.explosive, self.max_events, max_events or MAX_EVENTS)

    def _default_limit(self) -> int:
        """What fits in memory; for explosive parameters, what keeps the work in bounds."""
        if not self.explosive.any():
            return MAX_EVENTS
        limit = EXPLOSIVE_EVENTS
        while limit * self.explosive.sum() > MAX_EVENTS and limit >= 1000:
            limit //= 10
        while limit < min(10 * self._founders, MAX_EVENTS / 10):
            limit *= 10
        return limit

    def __iter__(self) -> Iterator[Batch]:
        start, events, each = 0, 0, 4 * self._founders + 1
        while start < self.n:
            size = min(int(EVENTS_PER_BATCH / each) + 1, _MOST_CATALOGS_PER_BATCH)
            pending = [range(start, min(start + size, self.n))]
            while pending:
                catalogs = pending.pop()
                try:
                    with use_backend(*self._backend) as engine:
                        batch = self.batch(engine, catalogs)
                except EventLimitError:
                    if len(catalogs) == 1:
                        raise
                    pending += [catalogs[len(catalogs) // 2 :], catalogs[: len(catalogs) // 2]]
                    continue
                start, events = catalogs.stop, events + len(batch.t)
                yield batch
            each = events / start + 1

    def if_few(self, plain: Backend) -> list[Batch] | None:
        """All of them from a back end without kernels, unless they prove too many for that."""
        if self.n * max(self._founders, 1) < _FEW_EVENTS:
            with suppress(EventLimitError):
                return [self.batch(plain, range(self.n), _FEW_EVENTS)]
        return None

    def batch(self, backend: Backend, catalogs: range, room: int = 0) -> Batch:
        limits = self._limits[catalogs.start : catalogs.stop]
        usual = _OVERFULL * EVENTS_PER_BATCH if len(catalogs) > 1 else int(limits[0]) + MAX_EVENTS
        cascade = cascade_for(self._parameters)(
            backend, self._parameters[catalogs], self._setting, catalogs, room or usual, limits
        )
        events = cascade.grow(self.history.founders(cascade, catalogs))
        m = magnitudes_of(events, self._parameters.model)
        kinds = events.parent == MAIN_SHOCK, events.parent < MAIN_SHOCK
        return Batch(catalogs, cascade.capped, *events[:4], m, *kinds, events.columns)
