"""Dated events with ids, as an agency would list them."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd

import retas_gpu as rg

BOX = rg.Region.box(10, 13, 40, 43)
START = pd.Timestamp("2000-01-01", tz="UTC")
ETAS = rg.Model(
    rg.Exponential(2.5),
    rg.Omori.normalized(0.3, 1.0, 0.01, 1.25),
    rg.PowerLaw(2.0, 2.0, 0.5),
    rg.Uniform(),
    rg.GutenbergRichter(1.0, 3.0, m_max=6.0),
)


@cache
def _events(days, seed):
    drawn = rg.simulate(ETAS, days, region=rg.Region.box(-120, 120, -160, 160), seed=seed)
    columns = {
        "time": (START + pd.to_timedelta(drawn["t"], "D")).dt.round("10ms").dt.as_unit("us"),
        "longitude": (11.5 + drawn["x"] / 83.3).round(4),
        "latitude": (41.5 + drawn["y"] / 111.2).round(4),
        "depth": np.random.default_rng(seed).uniform(2, 20, len(drawn)).round(1),
        "magnitude": drawn["m"].round(2),
        "event_id": [f"xx{7000000 + 37 * k}" for k in range(len(drawn))],
        "event_type": "earthquake",
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def events(days=400.0, seed=1):
    return _events(days, seed).copy()


def day(number):
    return START + pd.Timedelta(days=number)


def known(rows=None, end=300, **options):
    options = {"region": BOX, "start": START, "mc": 3.0} | options
    return rg.Catalog.from_frame(events() if rows is None else rows, end=day(end), **options)


@contextmanager
def heard():
    """Gives a list that holds the package's warnings afterwards."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said += [str(w.message) for w in caught if issubclass(w.category, rg.RetasWarning)]
