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
    the expected number of recorded events since the region's previous one."""

    main_rate: Host
    aftershock_rate: Host
    local: Host
    recorded: Host
    waited: Host


def intensity_at_events(likelihood: Likelihood, model: Model, phi: Array) -> Intensity:
    catalog, triggering = likelihood.catalog, likelihood.triggering
    download, count = likelihood.space.download, len(catalog)
    if not count:
        raise InputError("The catalog has no scored events: widen its window.")
    main_rate, log_quiet = (a[-count:] for a in RenewalClock(likelihood, model, phi).at_events)
    times = catalog.t[catalog.on_clock]
    regional, detection = partial(triggering.regional, model), likelihood.detection
    rate, integral = regional(times)
    integral = detection.recorded(times, integral, regional, min(t.onset for t in model.terms))
    waited = np.maximum(np.diff(integral, prepend=0.0)[-count:] - log_quiet, 0.0)
    scored = catalog.scored[likelihood.targets]
    local = main_rate * download(likelihood.density(model))[scored] + download(phi)[scored]
    main_rate = main_rate * detection.boost(times[-count:])
    return Intensity(main_rate, rate[-count:], local, detection.share(times[-count:]), waited)
