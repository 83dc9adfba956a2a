"""Integrals over time, and their inverses, for parts that bring none of their own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.model.part import ask

_NEWTON_STEPS, _HALVINGS, _CLOSE = 25, 40, 1e-9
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


def drawn_waits(part: Any, u: Host, since: Host, length: Host, parent: Any, *m: Host) -> Host:
    """By inverting the integral of a decay law, or of a term, which takes `m` too."""

    def integral(wait: Host, rows: Host, since: Host, *m: Host) -> Host:
        return np.asarray(ask(part.integral, np, since, wait, *m, parent=parent and parent[rows]))

    def log_rate(wait: Host, rows: Host, since: Host, *m: Host) -> Host:
        return np.asarray(ask(part.log_rate, np, since + wait, *m, parent=parent and parent[rows]))

    rows = np.arange(np.size(u)).reshape(np.shape(u))
    return solved_for(
        integral, log_rate, u * integral(length, rows, since, *m), length, rows, since, *m
    )


def solved_for(
    integral: Callable[..., Host],
    log_rate: Callable[..., Host],
    target: Host,
    longest: Host | float,
    *known: Host,
) -> Host:
    """The time, up to `longest`, at which a rate's integral reaches the target.

    By Newton's method on both logs, kept within a bracket. SciPy's solvers cost ten times as much
    on the short arrays of a forecast's draws.
    """
    shape = np.shape(target)
    target, longest, *others = (a.ravel() for a in np.broadcast_arrays(target, longest, *known))
    with np.errstate(all="ignore"):
        high = np.log(longest)
        low, found, active = high - 150, np.minimum(high - 1, 0.0), np.flatnonzero(longest > 0)
        for step in range(_NEWTON_STEPS + _HALVINGS):
            now, rest = found[active], [a[active] for a in others]
            so_far = np.maximum(integral(np.exp(now), *rest), 0.0)
            excess = np.log(so_far / target[active])
            low[active] = below = np.where(excess < 0, now, low[active])
            high[active] = above = np.where(excess < 0, high[active], now)
            guess = now - excess * so_far * np.exp(-log_rate(np.exp(now), *rest) - now)
            usable = (below <= guess) & (guess <= above) & (step < _NEWTON_STEPS)
            found[active] = np.where(usable, guess, (below + above) / 2)
            if not len(active := active[np.abs(found[active] - now) > _CLOSE]):
                break
    return np.exp(found).reshape(shape)
