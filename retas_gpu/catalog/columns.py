"""A catalog's further columns, which a model's formulas may read."""

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError

SIMULATED = ("t", "x", "y", "m", "time", "longitude", "latitude", "magnitude")
"""A simulated event has its own values of these."""


def numbers_of(catalog: Catalog, name: str) -> Host:
    """NaN for a blank."""
    if name not in catalog.rows:
        others = ", ".join(str(c) for c in catalog.rows if c not in SIMULATED) or "no others"
        raise InputError(
            f"The model reads {name}, but the catalog has no such column (it has "
            f"{others}): name one of those, or give it to Catalog.from_arrays in columns=."
        )
    given = catalog.rows[name]
    numbers = pd.to_numeric(given, errors="coerce").astype(float)
    bad = ~np.isfinite(numbers) & given.notna() & (given.astype(object) != "")
    if bad.any() or given.dtype.kind in "mM":
        raise InputError(
            f"The model reads {name}, which must hold numbers, not "
            f"{given.iloc[int(bad.argmax())]!r}: mend that, or for a category, add a column of 0 "
            "and 1."
        )
    return np.asarray(numbers)
