"""Estimates `GENERIC` in retas_gpu/tasks/aftershocks/generic.py from the world's sequences.

It reads no event from 2013 on. The prior of the four numbers maximises the likelihood of all
sequences' times, with each sequence's own numbers integrated out on a grid. The kernels maximise
that of their places. Each starts from the package's values, so a second run shows if they settled.
"""

import argparse
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from public_data import read_public_catalog
from scipy import optimize, special

from retas_gpu.arrays import Host
from retas_gpu.backends.choose import use_backend
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.circle import bearings
from retas_gpu.errors import silenced
from retas_gpu.model.model import Model
from retas_gpu.tasks.aftershocks.generic import GENERIC, REFERENCE_MC, Generic
from retas_gpu.tasks.aftershocks.sequence import select_sequence, usual_radius
from retas_gpu.tasks.aftershocks.sequence_model import SequenceModel
from retas_gpu.tasks.aftershocks.updating import TimesLikelihood, is_possible
from retas_gpu.tasks.evaluate import loglik_and_gradient
from retas_gpu.tasks.workers import map_in_order, process_pool

END, LEAST_MAINSHOCK, DAYS, MC = pd.Timestamp("2013-01-01", tz="UTC"), 6.8, 30.0, 5.0
# Below this magnitude the catalog is filled in from another, which has too many events.
SPLICE = 5.5
AXES = [
    np.linspace(*axis) for axis in ((-9, -1, 25), (-4, -0.4, 13), (-7.5, -1, 8), (0.8, 1.45, 9))
]
GRID = np.stack(np.meshgrid(*AXES, indexing="ij"), -1)
SHAPES = ("D", "q", "gamma", "h", "a", "s")
FEWEST_PLACED = 10


class Seen(NamedTuple):
    """`heights` and `possible` are on the grid. `model` has the likeliest numbers."""

    features: Host
    heights: Host
    possible: Host
    density: float
    magnitude: float
    catalog: Catalog
    model: Model


def mainshocks(events: pd.DataFrame) -> list[pd.DataFrame]:
    """Each large event with none as large nearby in the month before: the events around it."""
    found = []
    for _, main in events[events["magnitude"] >= LEAST_MAINSHOCK].iterrows():
        places = events["longitude"].to_numpy(), events["latitude"].to_numpy()
        km = bearings(main["longitude"], main["latitude"], *places)[0]
        # The catalog's first event says how long the place was watched.
        near = events[(km <= 2 * usual_radius(main["magnitude"]) + 1) | (events.index == 0)]
        lags = (near["time"] - main["time"]) / pd.Timedelta(days=1)
        rivals = near[(lags < 0) & (lags > -DAYS) & (near["magnitude"] >= main["magnitude"])]
        if not len(rivals) and main["time"] + pd.Timedelta(days=DAYS) < END:
            near.attrs["event"] = main["time"]
            found.append(near)
    return found


def observe(generic: Generic, events: pd.DataFrame) -> Seen | None:
    time = events.attrs["event"]
    with silenced(), use_backend("numba") as backend:
        sequence = select_sequence(events, time, time + pd.Timedelta(days=DAYS), MC, 0.1)
        # A foreshock's sequence ends at the larger event, which has its own turn.
        while (larger := sequence.mainshock["time"]) > time:
            sequence = select_sequence(events, time, larger, MC, 0.1)
        if larger < time:
            return None
        model = SequenceModel.of(sequence, generic, None, backend)
        loglik, numbers = TimesLikelihood(model), GRID.reshape(-1, 4)
        heights = np.concatenate([loglik(part) for part in np.array_split(numbers, 25)])
    possible, (means, spreads) = is_possible(model, numbers), generic.prior(sequence)
    posterior = np.where(
        possible, heights - (((numbers - means) / spreads) ** 2).sum(1) / 2, -np.inf
    )
    region, years = sequence.catalog.plane_region, sequence.earlier_days / 365.25
    assert region is not None
    return Seen(
        generic.features(sequence),
        np.where(possible, heights, -np.inf).astype(np.float32),
        possible,
        (len(sequence.earlier) + 1) / region.area / years if years > 5 else math.nan,
        float(sequence.catalog.m[sequence.main]),
        sequence.catalog,
        model.at(numbers[posterior.argmax()]),
    )


def estimate_prior(seen: list[Seen], generic: Generic) -> tuple[Generic, float]:
    """And the log of the sequences' likelihood under it."""
    features, shape = np.array([own.features for own in seen]), (len(seen), *GRID.shape[:4])
    heights = np.array([own.heights for own in seen])
    tops = heights.max(axis=1, keepdims=True)
    chances = np.exp(heights - tops).reshape(shape)
    possible = np.array([own.possible for own in seen], np.float32).reshape(shape)

    def loss(values: Host) -> tuple[float, Host]:
        means, spreads = np.tile(values[:4], (len(seen), 1)), np.exp(values[4:8])
        means[:, :2] += features @ values[8:].reshape(2, -1).T
        z = [(axis - means[:, [k]]) / spreads[k] for k, axis in enumerate(AXES)]
        priors = [special.softmax(-(own**2) / 2, axis=1).astype(np.float32) for own in z]
        (mass, after), (whole, before) = (_marginals(a, priors) for a in (chances, possible))
        moves = [a - b for a, b in zip(after, before, strict=True)]
        by_mean = (
            np.array([(m * own).sum(axis=1) for m, own in zip(moves, z, strict=True)]).T / spreads
        )
        by_spread = [(m * own**2).sum() for m, own in zip(moves, z, strict=True)]
        gradient = np.r_[by_mean.sum(axis=0), by_spread, (by_mean[:, :2].T @ features).ravel()]
        # A weak prior holds the slopes of which few sequences tell.
        gradient[8:] -= values[8:]
        return -np.log(mass / whole).sum() + values[8:] @ values[8:] / 2, -gradient

    start = np.r_[generic.means, np.log(generic.spreads), np.ravel(generic.slopes)]
    # The grid cannot tell a spread from 0 once it is much less than a step.
    least = [(math.log(0.8 * (axis[1] - axis[0])), 1) for axis in AXES]
    bounds = [(None, None)] * 4 + least + [(None, None)] * (len(start) - 8)
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-7})
    values: Any = found.x
    changes = {
        "means": values[:4],
        "spreads": np.exp(values[4:8]),
        "slopes": values[8:].reshape(2, -1),
    }
    return replace(generic, **changes), float(tops.sum() - found.fun)


def _marginals(table: Host, priors: list[Host]) -> tuple[Host, list[Host]]:
    """Per sequence: the mass of the table times the prior, and its law along each axis."""
    first, second = (a[:, :, None] * b[:, None] for a, b in (priors[:2], priors[2:]))
    flat = table.reshape(len(table), first[0].size, second[0].size)
    first, second = (
        first * (flat @ second.reshape(len(table), -1, 1)).reshape(first.shape),
        second * (first.reshape(len(table), 1, -1) @ flat).reshape(second.shape),
    )
    mass = first.sum(axis=(1, 2), dtype=float) + 1e-38
    return mass, [plane.sum(axis=k) / mass[:, None] for plane in (first, second) for k in (2, 1)]


def estimate_kernels(seen: list[Seen], generic: Generic) -> Generic:
    rich = [own for own in seen if len(own.catalog) >= FEWEST_PLACED]
    scales = [p for name in SHAPES for p in rich[0].model.parameters if p.name == name]

    def loss(position: Host) -> tuple[float, Host]:
        """Each sequence has one vote, however many events it has."""
        values = {p.name: p.from_search(x) for p, x in zip(scales, position.tolist(), strict=True)}
        total, gradient = 0.0, np.zeros(len(scales))
        for own in rich:
            height, slopes = loglik_and_gradient(own.model.updated(values), own.catalog)
            total += height / len(own.catalog)
            gradient += [
                slopes[p.name] * p.slope(values[p.name]) / len(own.catalog) for p in scales
            ]
        return -total, -gradient

    start = [p.to_search(getattr(generic, p.name)) for p in scales]
    bounds = [(p.to_search(p.lower), p.to_search(p.upper)) for p in scales]
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-6})
    values: Any = {p.name: p.from_search(x) for p, x in zip(scales, found.x, strict=True)}
    return replace(generic, **values)


def b_and_surplus(seen: list[Seen]) -> tuple[float, float]:
    """The aftershocks' b in ComCat alone, and how many times too many of them the splice has from
    `MC` on, if that b holds down to there."""
    rows = pd.concat(
        own.catalog.rows[own.catalog.scored & (own.catalog.completeness <= MC)].assign(
            mainshock=own.magnitude
        )
        for own in seen
    )
    trusted = rows[(rows["magnitude"].round(1) >= SPLICE) & (rows["agency"] == "comcat")]
    above, room = trusted["magnitude"].round(1) - SPLICE, trusted["mainshock"] - SPLICE + 0.1

    def loss(b: float) -> float:
        """No aftershock here exceeds its mainshock, which must not count towards a high b."""
        return -np.log(10 ** (-b * above) * (1 - 10 ** (-b * 0.1)) / (1 - 10 ** (-b * room))).sum()

    b = float(optimize.minimize_scalar(loss, bounds=(0.5, 2.0)).x)
    each = (10 ** (b * (SPLICE - MC)) - 10 ** (-b * room)) / (1 - 10 ** (-b * room))
    return b, len(rows) / each.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delta", type=float, default=GENERIC.delta)
    parser.add_argument("--rupture-share", type=float, default=GENERIC.rupture_share)
    parser.add_argument("--workers", type=int, default=2)
    asked = parser.parse_args()
    generic = replace(GENERIC, delta=asked.delta, rupture_share=asked.rupture_share)
    events = read_public_catalog("global_M5_1985_2024.csv.gz")
    with process_pool(asked.workers) as pool:
        around = mainshocks(events[events["time"] < END])
        seen = list(
            filter(None, map_in_order(partial(observe, generic), around, pool, True, "sequences"))
        )
    b, surplus = b_and_surplus(seen)
    rate = math.exp(np.nanmean(np.log([own.density for own in seen])))
    generic, height = estimate_prior(seen, generic)
    with silenced():
        generic = estimate_kernels(seen, generic)
    # The means were measured with the package's usual rate and b, and in the spliced catalog.
    means, slopes = np.array(generic.means), np.array(generic.slopes)
    means[:2] += slopes[:, -1] * math.log(rate / generic.usual_rate)
    means[0] -= math.log(surplus)
    sizes = np.array([own.magnitude for own in seen]) - REFERENCE_MC
    means[0] += (generic.b - b) * math.log(10) * sizes.mean()
    print(f"{len(seen)} sequences of {sum(len(own.catalog) for own in seen):,} aftershocks")
    print(f"log-likelihood {height:.1f}; the splice has {surplus:.3f} times too many events\n")
    values = vars(generic) | {"means": means, "usual_rate": rate / surplus, "b": b}
    for name in ("means", "spreads", "slopes", "usual_rate", "b", *SHAPES):
        print(f"{name}={_written(values[name])},")


def _written(value: Any) -> str:
    return f"({', '.join(map(_written, value))})" if np.ndim(value) else f"{float(f'{value:.3g}')}"


if __name__ == "__main__":
    main()
