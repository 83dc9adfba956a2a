"""A model with further values of its driver: planned ones, or those measured since the fit."""

from dataclasses import replace
from typing import Any, NamedTuple

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import utc_time
from retas_gpu.catalog.series import in_days
from retas_gpu.errors import InputError
from retas_gpu.model.driver import Driver
from retas_gpu.model.model import Model


class _FitsClock(NamedTuple):
    """What `in_days` needs of a catalog."""

    origin: Any
    timezone: Any
    start: float
    end: float

    day_of, days_of = Catalog.day_of, Catalog.days_of  # type: ignore[misc]


def with_driver(
    model: Model, catalog: Catalog | None, start: float, end: float, plan: Any
) -> Model:
    """For these days of the catalog, or without one, of the fit."""
    rate = model.rate.on(catalog) if model.rate and catalog is not None else model.rate
    if rate is None or rate.response is None:
        if plan is not None:
            raise InputError("This model has no driver: fit with one, or leave out driver.")
        return model
    driver = rate.response.driver
    if plan is None:
        driver.require_reaches(start, end)
        return model
    origin = None if rate.origin_us is None else utc_time(rate.origin_us)
    own: Any = _FitsClock(origin, model.fitted and model.fitted.timezone, start, end)
    planned = Driver(
        *(tuple(a.tolist()) for a in in_days(plan, own if catalog is None else catalog))
    )
    if planned.days[0] > rate.end:
        driver.require_reaches(rate.end, min(planned.days[0], end))
    planned.require_reaches(start, end)
    # Its last value is now known to hold until the end.
    held = Driver((max(end, planned.days[-1] + 1e-9),), planned.values[-1:])
    response = replace(rate.response, driver=driver.then(planned).then(held))
    return replace(model, rate=replace(rate, response=response))
