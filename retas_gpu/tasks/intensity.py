"""`intensity`: the rates over the whole region, at any times."""

from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.errors import InputError, warn
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.likelihood.renewal_clock import RenewalClock
from retas_gpu.likelihood.summation import sums_within
from retas_gpu.model.model import Model
from retas_gpu.tasks.evaluate import prepared

# A time on the origin is taken as just after it.
_INSTANT = 1e-12


def intensity(
    model: Model,
    catalog: Catalog,
    times: Any,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    backend: Any = "auto",
    device: Any = None,
) -> pd.DataFrame:
    """The rates in the region just before given times, from the events until then.

    Parameters
    ----------
    model : Model
        Such as `fit.model`.
    catalog : Catalog
        With the model's mc and map.
    times : array_like
        Dates, or days since the catalog's origin.
    tolerance : float
        As for `fit`.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        The `main_shock`, `aftershock` and `total` rates, in events of M >= mc a day, and the share
        of those events that is `recorded`: above the completeness of the time. A model with
        `activity` has that factor too, which the rates include.

    Examples
    --------
    >>> rates = rg.intensity(model, catalog, [100.0, 200.0])
    >>> rates["main_shock"].tolist()
    [0.5, 0.5]
    """
    days = _days(require_catalog(catalog), times)
    if (days > catalog.end).any():
        warn(
            "Some times are after the catalog's end. Their rates hold only if no event follows it."
        )
    order = np.argsort(days)
    ascending, rates = days[order], np.empty((3, len(days)))
    with prepared(model, catalog, backend, device) as likelihood:
        rates[0] = 1 / model.renewal.mean
        if not model.renewal.memoryless:
            clock = RenewalClock(
                likelihood, model, sums_within(likelihood, model, tolerance)[0].phi
            )
            rates[0, order] = clock.hazard(
                np.maximum(likelihood.detection.clock(ascending), _INSTANT)
            )
        rates[0] *= likelihood.detection.pace(days)
        rates[1, order] = likelihood.triggering.regional(model, ascending)[0]
        rates[2], factor = likelihood.detection.share(days), np.ones(len(days))
        if model._modulation:
            course = likelihood.active.course_at(model, likelihood.detection, days)
            factor = course.factor[-len(days) :]
    rates[1] *= factor
    main, aftershock, recorded = rates
    table = pd.DataFrame(
        {
            "t": days,
            "main_shock": main,
            "aftershock": aftershock,
            "total": main + aftershock,
            "recorded": recorded,
        }
    )
    if model.activity:
        table["activity"] = factor
    if catalog.origin is not None:
        table.insert(0, "time", catalog.dates(days))
    table.attrs["backend"] = likelihood.backend.name
    return table


def _days(catalog: Catalog, times: Any) -> Host:
    given = pd.Index(times if np.ndim(times) == 1 else np.ravel(times))
    if not len(given) or given.hasnans:
        raise InputError("times must hold at least one date or day, and no blank.")
    days = catalog.days_of("times", given)
    if (days < 0).any() or np.isinf(days).any():
        raise InputError("A time is infinite or before the catalog's origin: give later times.")
    return np.asarray(days)
