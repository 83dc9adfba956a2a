"""A rough ETAS fit of a large catalog in which all events trigger, but only one in several is
scored. Those follow the same model at that share of its rates."""

from dataclasses import replace

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.likelihood.activity import Active
from retas_gpu.likelihood.course import Course
from retas_gpu.likelihood.detection import Detection
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.terms.evaluator import Integral
from retas_gpu.model.gap_laws import Exponential
from retas_gpu.model.model import Model
from retas_gpu.tasks.fitting.search import Search


def from_pilot(search: Search, model: Model, stride: int) -> Model:
    catalog = search.likelihood.catalog
    if not stride:
        return model
    chosen = catalog.scored & (np.cumsum(catalog.scored) % stride == 0)
    start = replace(model, renewal=Exponential(model.renewal.mean), ruptures=None)
    start = _at_rate(start, 1 / stride)
    fixed = {name: value for name, value in start.params.items() if name in search.fixed}
    pilot = search.on(replace(catalog, inside=chosen), fixed)
    pilot.likelihood.active = _SampledActive(search.likelihood, chosen, stride)
    found = pilot.maximise(start, gain=1.0, rough=True).point
    if not found.finite:
        return model
    values = _at_rate(found.model, stride).params
    values["scale"] *= model.params["scale"] / model.renewal.mean
    return model.updated(values)


def _at_rate(model: Model, factor: float) -> Model:
    return model.updated({"K": model.params["K"] * factor, "scale": model.params["scale"] / factor})


class _SampledActive(Active):
    """G still follows every event, and each chosen one stands for `stride` of them."""

    def __init__(self, whole: Likelihood, chosen: Host, stride: int) -> None:
        super().__init__(whole.triggering, whole.catalog, whole.detection, chosen)
        self._stride = stride

    def course(self, model: Model, detection: Detection) -> Course:
        return super().course(_at_rate(model, self._stride), self._detection)

    def integral(self, model: Model, detection: Detection, aftershock: Host | None) -> Integral:
        chances = None if aftershock is None else self._at_events(self._stride * aftershock)
        whole = self._integral(
            _at_rate(model, self._stride), self.course(model, detection), chances
        )
        scales = {"K": 1.0, "scale": self._stride**-2}
        slopes = {k: slope * scales.get(k, 1 / self._stride) for k, slope in whole.gradient.items()}
        return Integral(whole.value / self._stride, slopes)

    def log_gradient(self, course: Course, of_phi: Host, aftershock: Host) -> Host:
        return super().log_gradient(course, of_phi, self._stride * aftershock)
