"""Signs that depths are not in km below the surface."""

from typing import NamedTuple

import numpy as np

from retas_gpu.arrays import Host

DEEPEST_KM, _HIGHEST_KM = 800, 9
_PLACEHOLDERS = (999.0, 999.9, 999.99, 9999.0, 99999.0)
_SHARE_TOO_DEEP = 0.05
KM_PER_UNIT = {"km": 1.0, "-km": -1.0, "-m": -1e-3} | dict.fromkeys(("m", "meters", "metres"), 1e-3)
KM_PER_UNIT |= dict.fromkeys(("mi", "miles"), 1.609344)
ALL_SHALLOW = (
    f"every depth is under {DEEPEST_KM / 1000:g} km, so the file may hold km where metres were "
    'expected: if so, read it with --depth-unit=km (depth_unit="km")'
)


class DepthDoubt(NamedTuple):
    """`certain` if no earthquakes can have these depths in km."""

    message: str
    certain: bool


def all_shallow(depths: Host) -> bool:
    """Whether km that were taken for metres could have given these."""
    known = np.abs(depths[~np.isnan(depths)])
    return bool(np.count_nonzero(known) > 2 and known.max() < DEEPEST_KM / 1000)


def depth_doubt(depths: Host) -> DepthDoubt | None:
    known = depths[~np.isnan(depths) & ~np.isin(np.abs(depths), _PLACEHOLDERS)]
    below = known[known < 0]
    metres = (np.abs(known) > DEEPEST_KM).sum() > _SHARE_TOO_DEEP * len(known)
    # One repeated negative value stands for an unknown depth.
    flipped = len(below) > (known > 0).sum() and (np.ptp(below) > 0 or len(below) == 1)
    if not (metres or flipped):
        return None
    signs = [f"like metres, as some are deeper than {DEEPEST_KM} km"] * bool(metres) + [
        "negative downwards"
    ] * bool(flipped)
    unit = "-" * bool(flipped) + ("m" if metres else "km")
    return DepthDoubt(
        f"depths look {' and '.join(signs)}: read the file with --depth-unit={unit} "
        f'(depth_unit="{unit}"), or convert the column to km below sea level',
        bool(metres or below.min() < -_HIGHEST_KM),
    )
