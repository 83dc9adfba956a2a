"""The simulator's steps for parts that are not fused. They run on the host, on every back end."""

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Domain, Events
from retas_gpu.backends.portable import philox
from retas_gpu.backends.portable.branching import Branching
from retas_gpu.backends.space import Space
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.model import Model
from retas_gpu.tasks.simulation.parameters import Parameters


class FormulaBranching(Branching):
    """The model's own gaps, and the children of its term `number`."""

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

    def count_children(self, events: Events) -> Array:
        return self._uploaded(super().count_children(self._on_host(events)))

    def children(self, events: Events, offsets: Array, total: int) -> tuple[Events, Array]:
        born, kept = super().children(self._on_host(events), self._device.download(offsets), total)
        return Events(*map(self._uploaded, born)), self._uploaded(kept)

    def _gaps(self, catalog: Host, stream: Host) -> Host:
        u = philox.uniforms(np, self.seed, stream, 0, philox.GAP)[0]
        return self._parameters.by_draw(lambda m, u: m.renewal.draw_gaps(u), catalog[:, None], u)

    def _means(self, events: Events) -> Host:
        return self._parameters.means(self._number, self._days, events.catalog, events.t, events.m)

    def _waits(self, catalog: Host, t: Host, m: Host, uniforms: Host) -> Host:
        since = np.maximum(-t, 0.0)
        arrays = uniforms, since, self._days - (t + since), m
        return self._parameters.by_draw(
            lambda model, *a: self._term(model).draw_waits(*a), catalog, *arrays
        )

    def _offsets(self, catalog: Host, m: Host, stream: Host) -> tuple[Array, Array]:
        def draw(model: Model, u: Host, v: Host, m: Host) -> tuple[Host, Host]:
            return self._term(model).kernel.draw_offsets(u, v, m)

        u, v = philox.uniforms(np, self.seed, stream, 0, philox.PLACE)
        dx, dy = self._parameters.by_draw(draw, catalog, u, v, m).reshape(2, -1)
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
