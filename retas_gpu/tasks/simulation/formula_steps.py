"""The simulator's steps for parts that are not fused. They run on the host, on every back end."""

import copy

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Domain, Events
from retas_gpu.backends.portable import philox
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.backends.space import Space
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.model import Model
from retas_gpu.model.parent import Parent
from retas_gpu.tasks.simulation.parameters import Parameters


class FormulaBranching(Branching):
    """The model's own gaps, and the children of its term `number`."""

    _parent: Parent

    def __init__(
        self,
        device: Space,
        parameters: Parameters,
        number: int,
        days: float,
        domain: Domain,
        seed: int,
    ) -> None:
        super().__init__(Space(np), parameters.laws(days), parameters.first, domain, seed)
        self._device, self._parameters, self._number, self._days = device, parameters, number, days

    def arrivals(self, catalog: Array, clock: Array, rank: int, width: int) -> tuple[Array, Array]:
        download = self._device.download
        t, stream = super().arrivals(download(catalog), download(clock), rank, width)
        return self._uploaded(t), self._uploaded(stream)

    def of(self, parent: Parent) -> "FormulaBranching":
        """For the children of these events."""
        bound = copy.copy(self)
        bound._parent = parent
        return bound

    def children(self, events: Events, offsets: Array, total: int) -> tuple[Events, Array]:
        born, kept = super().children(self._on_host(events), self._device.download(offsets), total)
        return Events(*map(self._uploaded, born)), self._uploaded(kept)

    def _gaps(self, catalog: Host, stream: Host) -> Host:
        u = philox.uniforms(np, self.seed, stream, 0, philox.GAP)[0]
        return self._parameters.by_draw(lambda m, u: m.renewal.draw_gaps(u), catalog[:, None], u)

    def _waits(self, parent: Host, catalog: Host, t: Host, uniforms: Host) -> Host:
        def draw(model: Model, rows: Host, u: Host, since: Host, length: Host) -> Host:
            return self._term(model).draw_waits(u, since, length, self._parent[rows])

        since = np.maximum(-t, 0.0)
        arrays = parent, uniforms, since, self._days - (t + since)
        return self._parameters.by_draw(draw, catalog, *arrays)

    def _offsets(
        self, parent: Host, catalog: Host, m: Host, lag: Host, stream: Host
    ) -> tuple[Array, Array]:
        def draw(model: Model, rows: Host, u: Host, v: Host, lag: Host) -> Host:
            return self._term(model).draw_offsets(u, v, lag, self._parent[rows])

        u, v = philox.uniforms(np, self.seed, stream, 0, philox.PLACE)
        dx, dy = self._parameters.by_draw(draw, catalog, parent, u, v, lag).reshape(2, -1)
        return dx, dy

    def _term(self, model: Model) -> Aftershocks:
        return model.terms[self._number]

    def _on_host(self, events: Events) -> Events:
        """With streams of this term's own."""
        hosted = Events(*map(self._device.download, events))
        return hosted._replace(stream=term_streams(self.seed, hosted.stream, self._number))

    def _uploaded(self, values: Host) -> Array:
        return self._device.upload(values, values.dtype.name)


def term_streams(seed: int, stream: Host, number: int) -> Host:
    return np.asarray(philox.words(np, seed, stream, number, philox.TERM)[0])
