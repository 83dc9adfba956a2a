"""Integrals over time, and their inverses, for parts that bring none of their own."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from retas_gpu.arrays import Array, Host, Namespace

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_EDGES = np.r_[-24 * 1.15 ** np.arange(12, 0, -1), np.arange(-24, 22, 0.5), np.arange(22, 61, 2)]
"""Panels in the log of the lag in days: narrow from microseconds to millions of years."""


def integral_of(
    xp: Namespace, log_rate: Callable[[Array], Array], since: Array, length: Array
) -> Array:
    """From lag `since` over `length` days. Good to about 1e-10 of the integral from lag 0, if the
    rate is smooth in the log of the lag."""
    ends = xp.log(xp.maximum(xp.stack([since + 0 * length, since + length]), math.exp(_EDGES[0])))
    edges = xp.asarray(_EDGES, device=ends.device)
    column = xp.reshape(edges, (-1,) + (1,) * (len(ends.shape) - 1))
    panels = over_panels(xp, log_rate, column[:-1, ...], column[1:, ...])
    table = xp.cumulative_sum(panels, axis=0, include_initial=True)
    flat = xp.maximum(xp.searchsorted(edges, xp.reshape(ends, (-1,)), side="right") - 1, 0)
    index, start = (xp.reshape(a, ends.shape) for a in (flat, xp.take(edges, flat)))
    so_far = xp.take_along_axis(table, index, axis=0) + over_panels(xp, log_rate, start, ends)
    return so_far[1, ...] - so_far[0, ...]


def over_panels(
    xp: Namespace, log_rate: Callable[[Array], Array], low: Array, high: Array
) -> Array:
    """The rate's integral between these logs of the lag."""
    total, half = 0.0, (high - low) / 2
    for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        log_lag = low + half * (node + 1)
        total = total + weight * xp.exp(log_rate(xp.exp(log_lag)) + log_lag)
    return total * half


def beyond(log_rate: Callable[[Host], Host], lag: float) -> Host:
    """The integral from a lag on, for each column of the rate; infinite if it falls too slowly."""
    edges = np.append(math.log(lag), _EDGES[math.log(lag) < _EDGES])[:, None]
    with np.errstate(all="ignore"):
        # Out there, a formula that overflows has long fallen to 0.
        panels = np.nan_to_num(
            over_panels(np, log_rate, edges[:-1], edges[1:]), nan=0.0, posinf=np.inf
        )
        ratio = np.where(panels[-1] > 0, panels[-1] / panels[-2], 0.0)
        rest = np.where(ratio < 1 - 1e-9, panels[-1] * ratio / (1 - ratio), np.inf)
    return np.asarray(panels.sum(axis=0) + rest)


def total_of(log_rate: Callable[[Host], Host], integral: Callable[[Host, Host], Host]) -> Host:
    """Over all lags: by the rate's own integral, for as long as that does not overflow."""
    lags = 10.0 ** np.arange(7)[:, None]
    with np.errstate(all="ignore"):
        so_far = integral(0 * lags, lags)
    last = max(int(np.isfinite(so_far).all(axis=1).sum()) - 1, 0)
    return np.asarray(so_far[last] + beyond(log_rate, lags[last, 0]))


def solved_for(
    rising: Callable[..., Host], target: Host, longest: Host | float, *known: Host
) -> Host:
    """The time, up to `longest`, at which a positive function of it reaches the target."""

    def excess(log_time: Host, log_target: Host, *others: Host) -> Host:
        return np.asarray(
            np.log(np.clip(rising(np.exp(log_time), *others), 1e-300, 1e300)) - log_target
        )

    with np.errstate(all="ignore"):
        high = np.log(longest)
        root = elementwise.find_root(
            excess, (high - 150, high), args=(np.log(target), *known), tolerances={"xatol": 1e-9}
        )
    return np.exp(np.where(root.success, root.x, np.where(root.f_bracket[0] > 0, high - 150, high)))
