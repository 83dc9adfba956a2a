"""`episodes`: when aftershocks were in surplus, and when they were lacking."""

from typing import Any

import pandas as pd

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.projection import wrap_longitude
from retas_gpu.errors import InputError
from retas_gpu.likelihood.episodes import find_episodes
from retas_gpu.model.model import Model, require_model
from retas_gpu.tasks.evaluate import prepared


def episodes(
    model: Model, catalog: Catalog, *, backend: Any = "auto", device: Any = None
) -> pd.DataFrame:
    """The episodes of surplus, such as swarms, and of quiescence.

    An episode is a run of events that speaks for twice, or for half, the aftershocks that the
    model expects without its activity. The log of that likelihood ratio must exceed the log of the
    number of events, so that a steady catalog seldom has one.

    Parameters
    ----------
    model : Model
        One with `activity`.
    catalog : Catalog
        With the model's mc and map.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        In time order: the `kind`, the `start` and `end` in days (and `start_time` and `end_time`),
        the number of `events`, how many were `expected` without activity, the mean factor of
        `activity`, the `largest` magnitude, and that log ratio as `evidence`. A surplus has the
        median place of its events too.

    Examples
    --------
    >>> active = rg.fit(catalog, "exponential", background="uniform", activity=True)
    >>> len(rg.episodes(active.model, catalog))
    0
    """
    if not require_model(model).activity:
        raise InputError(
            "Episodes need a model with activity: fit with activity=True (--activity)."
        )
    with prepared(model, catalog, backend, device) as likelihood:
        table = find_episodes(likelihood, model)
    if catalog.origin is not None:
        for k, edge in enumerate(("start", "end"), 1):
            table.insert(k, f"{edge}_time", catalog.dates(table[edge].to_numpy()))
    if catalog.projection and model.has_places:
        longitude, latitude = catalog.projection.to_globe(*table[["x", "y"]].to_numpy().T)
        table = table.assign(longitude=wrap_longitude(longitude), latitude=latitude)
    return table
