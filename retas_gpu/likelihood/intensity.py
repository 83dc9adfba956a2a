"""The intensity at each scored event, averaged over the unknown latest main-shock."""

from dataclasses import dataclass

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError
from retas_gpu.likelihood.clock import Clock
from retas_gpu.likelihood.likelihood import Likelihood
from retas_gpu.model.model import Model


@dataclass(frozen=True)
class Intensity:
    """The two rates are over the whole region, and `local` is at the event's own place.
    `waited` is the integral of their sum since the region's previous event."""

    main_rate: Host
    aftershock_rate: Host
    waited: Host
    local: Host


def intensity_at_events(likelihood: Likelihood, model: Model) -> Intensity:
    catalog, triggering, omori = likelihood.catalog, likelihood.triggering, model.triggering
    xp, download = likelihood.space.xp, likelihood.space.download
    if not len(catalog):
        raise InputError("The catalog has no scored events: widen its window.")
    phi = triggering.sums(model, scores=False).phi
    main_rate, log_quiet = Clock(likelihood, model, phi).at_events
    in_region = triggering.region_moments(model)[0, :]
    weights = omori.K * xp.exp(omori.delta * triggering.pairs.m) * in_region
    rate, integral = download(triggering.pairs.elapsed(weights, omori))
    on_clock, scored = (mask[likelihood.targets] for mask in (catalog.on_clock, catalog.scored))
    waited = np.maximum(np.diff(integral[on_clock], prepend=0.0) - log_quiet, 0.0)
    main_rate = main_rate[-len(catalog) :]
    local = (
        main_rate * download(likelihood.density(model))[scored] + omori.K * download(phi)[scored]
    )
    return Intensity(main_rate, rate[scored], waited[-len(catalog) :], local)
