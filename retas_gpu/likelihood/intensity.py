"""The intensity at each scored event, averaged over the unknown latest main-shock."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.errors import InputError
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.likelihood.renewal_clock import RenewalClock
from retas_gpu.model.model import Model


@dataclass(frozen=True)
class Intensity:
    """The two rates are over the whole region, and `local` is at the event's own place. All three
    are of every event, and `recorded` is the share of those that a network records. `waited` is
    the expected number of recorded events since the region's previous one. The rates
    of aftershocks include the `factor` of any activity."""

    main_rate: Host
    aftershock_rate: Host
    local: Host
    recorded: Host
    waited: Host
    factor: Host


def intensity_at_events(likelihood: Likelihood, model: Model, phi: Array) -> Intensity:
    catalog, triggering = likelihood.catalog, likelihood.triggering
    download, count = likelihood.space.download, len(catalog)
    if not count:
        raise InputError("The catalog has no scored events: widen its window.")
    main_rate, log_quiet = (a[-count:] for a in RenewalClock(likelihood, model, phi).at_events)
    times = catalog.t[catalog.on_clock]
    detection, factor = likelihood.detection, np.ones(count)
    if course := likelihood.course(model):
        own = slice(len(times) - count, len(times))
        factor, expected = course.factor[own], course.count[own]
        rate, phi = factor * course.expected.rate[own], likelihood.aftershock_rate(model, phi)
    else:
        regional, onset = (
            partial(triggering.regional, model),
            min(t.regional_onset for t in model.terms),
        )
        rate, integral = regional(times)
        expected = np.diff(detection.recorded(times, integral, regional, onset), prepend=0.0)
    waited = np.maximum(expected[-count:] - log_quiet, 0.0)
    scored = catalog.scored[likelihood.targets]
    local = main_rate * download(likelihood.density(model))[scored] + download(phi)[scored]
    main_rate = main_rate * detection.boost(times[-count:])
    return Intensity(
        main_rate, rate[-count:], local, detection.share(times[-count:]), waited, factor
    )
