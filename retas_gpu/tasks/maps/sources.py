"""A model's kernels as clouds: of the past events, of main-shocks, and of any event's children."""

import math

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import OutlinePoints
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.background import KernelDensity
from retas_gpu.model.model import Model
from retas_gpu.model.parent import Parent
from retas_gpu.model.profile import GAUSSIAN, Profile
from retas_gpu.model.ruptures import OUTLINE_DAYS, OUTLINE_EVENTS, PROFILE, RuptureAftershocks
from retas_gpu.tasks.maps.clouds import Cloud, Descent, Ladder

# A kernel of one's own is sampled evenly, and each offset is blurred by this share of its length.
# One that differs from pair to pair is far slower to draw from.
_SAMPLES, _VARYING_SAMPLES, _BLUR = 2**17, 2**13, 0.1
_EVEN_STEPS = np.array([[0.7548776662466927], [0.5698402909980532]])  # the plastic number's
_THIRD_STEP, _HIGHEST_RATIO = math.sqrt(2) - 1, 0.9
# The part of a rupture's disc that lies within its outline's reach is about this kernel.
_CORE_Q, _CORE_SCALE = 4.0, 2.5


def around(
    term: Aftershocks, x: Host, y: Host, parent: Parent, weights: Host, ages: Host, days: float
) -> Cloud:
    """The term's kernel on these events, over the next days."""
    m = parent.m
    if term.kernel.FUSED:
        profile: Profile = term.kernel.profile  # type: ignore[attr-defined]
        return _of_profile(profile, x, y, weights, np.exp(profile.gamma * m))
    if not weights.any():
        return Cloud(x[:0], y[:0], weights[:0], m[:0])
    count = _VARYING_SAMPLES if term.kernel._varies else _SAMPLES
    cumulative, order = np.cumsum(weights), np.arange(count) + 0.5
    rows = np.searchsorted(cumulative, order / count * cumulative[-1])
    u, v = order * _EVEN_STEPS % 1
    lag = ages[rows]
    if term.kernel._spreads:
        lag = lag + term.draw_waits(order * _THIRD_STEP % 1, lag, days + 0 * lag, parent[rows])
    dx, dy = term.draw_offsets(u, v, lag, parent[rows])
    each = np.full(count, cumulative[-1] / count)
    blur = _BLUR**2 * (dx**2 + dy**2) + 1e-100
    return Cloud(x[rows] + dx, y[rows] + dy, each, blur, sampled=True)


def along(
    term: RuptureAftershocks, catalog: Catalog, points: OutlinePoints, means: Host
) -> list[Cloud]:
    """The catalog's ruptures, which have these mean numbers of children."""
    law, heads, sizes = term.law, points.first[:-1], np.diff(points.first)
    parts = law.a + sizes - 1
    weights, scales = np.repeat(means / parts, sizes), np.full(len(points.t), law.h**2)
    disc, scales[heads] = law.a * weights[heads], (law.s * points.length) ** 2
    # An outline that still grows takes over from the disc, with events from the disc's core.
    room = np.where(catalog.end - points.t[heads] < OUTLINE_DAYS, OUTLINE_EVENTS + 1 - sizes, 0)
    joining = np.minimum(means, room)
    left = parts * (np.log1p(joining / parts) + (means - joining) / (parts + joining))
    weights[heads] = disc * np.minimum(left / (means + 1e-300), 1.0)
    young, x, y = joining > 0, points.x, points.y
    at, taken = heads[young], (disc - weights[heads])[young]
    core = Cloud(x[at], y[at], taken, _CORE_SCALE * scales[at] + 3 * law.h**2, _CORE_Q)
    return [Cloud(x, y, weights, scales, PROFILE.q), core]


def of_background(kernels: KernelDensity) -> Cloud:
    return _of_profile(kernels.profile, kernels.x, kernels.y, kernels.weights, kernels.stretch**2)


def descent_of(model: Model, days: float) -> Descent:
    """Of an event within the days, on average over its magnitude and its time."""
    law, left = model.require_magnitudes(), np.array(days / math.e)
    m, chances = law._grid()
    steps = []
    for term in model.terms:
        with np.errstate(all="ignore"):
            means = chances * np.maximum(term.integral(np, 0 * m, left + 0 * m, m), 0.0)
        means *= term.mean_weights(m)
        if isinstance(term, RuptureAftershocks):
            scales = (term.law.s * term.law.length(m + law.mc)) ** 2 + term.law.h**2
            cloud = Cloud(m, m, means * term.law.includes(m + law.mc), scales, PROFILE.q)
        else:
            cloud = around(term, 0 * m, 0 * m, term.columns.typical(m), means, 0 * m, float(left))
        if math.isfinite(cloud.q):
            widths = np.sqrt(cloud.scales)
            ladder = Ladder.between(widths.min() / 30, widths.max() * 1e6, cloud.q)
            shares = cloud.weights @ ladder.shares(cloud.scales, cloud.q)
            cloud = Cloud(0 * shares, 0 * shares, shares, ladder.variances)
        steps.append(cloud)
    rounded = _joined([_as_gaussians(own) if own.sampled else own for own in steps])
    ratio = min(model.branching_ratio(float(left)), _HIGHEST_RATIO)
    chances = rounded.weights / (rounded.weights.sum() + 1e-300)
    return Descent(ratio, rounded.scales, chances, _joined(steps))


def _joined(clouds: list[Cloud]) -> Cloud:
    x, y, weights, scales = np.hstack([cloud[:4] for cloud in clouds])
    return Cloud(x, y, weights, scales)


def _as_gaussians(offsets: Cloud) -> Cloud:
    """A few hundred that are about as far-reaching as these samples."""
    step = len(offsets.x) // 512
    squares = np.sort(offsets.x**2 + offsets.y**2)[step // 2 :: step]
    return Cloud(0 * squares, 0 * squares, step * offsets.weights[::step], squares / 2)


def _of_profile(profile: Profile, x: Host, y: Host, weights: Host, factors: Host) -> Cloud:
    q = math.inf if profile.kind == GAUSSIAN else profile.q
    scale, aspect = (profile.ax * profile.ay) ** -0.5, math.sqrt(profile.ay / profile.ax)
    return Cloud(x, y, weights, scale * factors, q, aspect)
