"""Type names shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of whichever array-API library the back end uses."""

Namespace: TypeAlias = Any
"""An array-API namespace."""

Host: TypeAlias = NDArray[Any]
"""A NumPy array."""

Seed: TypeAlias = int | np.random.Generator | None


def frozen(values: Any, dtype: Any = np.float64) -> Host:
    """A read-only copy, so that objects holding it stay immutable."""
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
