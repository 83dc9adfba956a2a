"""What a formula may know of a parent, and where a simulated event gets that from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.clock import US_PER_DAY, to_microseconds
from retas_gpu.catalog.columns import numbers_of
from retas_gpu.catalog.projection import Projection, wrap_longitude
from retas_gpu.errors import InputError

LOCATION = ("x", "y", "longitude", "latitude")
OWN = ("t", "m", "magnitude", *LOCATION)
"""A simulated event has its own values of these. It draws any others."""
NEIGHBOURS = 8
# A stride that visits a sample's rows in a scattered order.
_GOLDEN = 0.6180339887498949
_USUAL_DEPTH = 10.0


class Parent:
    """Events as named columns. A name gives a column, and any other index gives some events."""

    def __init__(self, columns: dict[str, Array]) -> None:
        self.__dict__.update(columns)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"A formula reads parent.{name} only some of the time: read every column that it "
            "needs on every call."
        )

    def __getitem__(self, index: Any) -> Any:
        return getattr(self, index) if isinstance(index, str) else self._map(lambda a: a[index])

    def _map(self, change: Callable[[Array], Array]) -> "Parent":
        return Parent({name: change(column) for name, column in vars(self).items()})


class MadeUpParent(Parent):
    """Has every column that it is asked for, as `vars` then shows."""

    def __init__(self, m: Host) -> None:
        self.__dict__["_m"] = m

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        m, others = self._m, {"depth": _USUAL_DEPTH, "magnitude": 3.0 + self._m}
        self.__dict__[name] = m if name == "m" else others.get(name, 1.0) + 0 * m
        return self.__dict__[name]


@dataclass(frozen=True, eq=False, repr=False)
class EventSample:
    """Columns of some catalog events, with blanks filled. `places` has their x and y, if the model
    has locations."""

    values: dict[str, Host]
    places: Host | None = None

    @classmethod
    def of(
        cls, catalog: Catalog, names: Iterable[str], located: bool, fill: dict[str, float]
    ) -> "EventSample":
        rows = catalog.scored if catalog.scored.any() else np.ones(len(catalog.t), bool)
        values = {"t": catalog.t[rows]}
        for name in names:
            column = numbers_of(catalog, name)[rows]
            if np.isnan(column).all() and name not in fill:
                raise InputError(f"The model reads {name}, which is blank for every event.")
            values[name] = np.nan_to_num(column, nan=fill.get(name, _mean(column)))
        return cls(values, np.array([a[rows] for a in catalog.places]) if located else None)

    @cached_property
    def means(self) -> dict[str, float]:
        return {name: float(column.mean()) for name, column in self.values.items()}

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    @cached_property
    def neighbours(self) -> Host:
        """A row for each event: itself and its nearest."""
        assert self.places is not None
        ranks = list(range(1, min(NEIGHBOURS, self.size) + 1))
        return np.asarray(self._tree.query(self.places.T, ranks)[1], np.int64)

    def picks(self, x: Host, y: Host, uniforms: Host) -> Host:
        """For each location, one of the `neighbours` of the event that is nearest to it."""
        if self.places is None:
            return np.asarray(uniforms * self.size, int)
        nearest = self._tree.query(np.column_stack([x, y]))[1]
        return np.asarray(
            self.neighbours[nearest, (uniforms * self.neighbours.shape[1]).astype(int)]
        )

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        assert self.places is not None
        return KDTree(self.places.T)


def _mean(column: Host) -> float:
    return 0.0 if np.isnan(column).all() else float(np.nanmean(column))


@dataclass(frozen=True)
class ParentColumns:
    """The columns that a model's formulas read, besides m. A blank counts as its `fill`, or else as
    the column's mean. Days count from `origin_us`, where both that and the catalog have a date."""

    names: tuple[str, ...] = ()
    fill: tuple[tuple[str, float], ...] = ()
    origin_us: int | None = None
    mc: float = 0.0
    projection: Projection | None = None
    sample: EventSample | None = field(default=None, compare=False)

    @cached_property
    def of_catalog(self) -> tuple[str, ...]:
        """Those that are further columns of a catalog."""
        return tuple(name for name in self.names if name not in OWN)

    @cached_property
    def drawn(self) -> tuple[str, ...]:
        """Those again, unless every simulated event would have the `fill`."""
        values, fill = self.sample.values if self.sample else {}, dict(self.fill)
        alike = all(k in values and (values[k] == fill.get(k)).all() for k in self.of_catalog)
        return () if alike else self.of_catalog

    @property
    def need_locations(self) -> bool:
        """Whether an event's aftershocks cannot be drawn before it has a location."""
        near = bool(self.drawn and self.sample and self.sample.places is not None)
        return near or any(name in LOCATION for name in self.names)

    def of(self, catalog: Catalog) -> Parent:
        """Every event of the catalog."""
        fill, values = dict(self.fill), {}
        for name in self.of_catalog:
            column = numbers_of(catalog, name)
            values[name] = np.nan_to_num(column, nan=fill.get(name, _mean(column)))
        own = catalog.t + days_ahead(catalog, self.origin_us), catalog.x, catalog.y
        return self._parent(*own, catalog.m - catalog.mc, values, catalog.mc, catalog.projection)

    def simulated(self, t: Host, x: Host, y: Host, m: Host, picks: Host | None) -> Parent:
        """`picks` are rows of the sample, where columns are `drawn`."""
        values = {name: np.full(len(m), value) for name, value in self.fill}
        values |= {name: self.require_sample().values[name][picks] for name in self.drawn}
        return self._parent(t, x, y, m, values, self.mc, self.projection)

    def typical(self, m: Array) -> Parent:
        """Events of these magnitudes, and otherwise like the sample's."""
        if not self.names:
            return Parent({"m": m})
        if self.sample is None:
            return Parent({name: MadeUpParent(m)[name] for name in ("m", *self.names)})
        rows = (np.arange(np.size(m)) * _GOLDEN % 1 * self.sample.size).astype(int)
        return self.sampled(rows.reshape(np.shape(m)), m)

    def sampled(self, rows: Host, m: Host) -> Parent:
        """Those events of the sample, with these magnitudes."""
        assert self.sample is not None
        made_up, own = MadeUpParent(m), {k: a[rows] for k, a in self.sample.values.items()}
        x, y = (made_up.x, made_up.y) if self.sample.places is None else self.sample.places[:, rows]
        values = {name: own.get(name, made_up[name]) for name in self.of_catalog}
        t: Any = own.get("t", made_up.t)
        return self._parent(t, x, y, m, values, self.mc, self.projection)

    def require_sample(self) -> EventSample:
        for name in (k for k in self.drawn if not self.sample or k not in self.sample.values):
            raise InputError(
                f"The model reads each parent's {name}, which a simulated event takes from "
                "catalog events near it: simulate a fitted model, or give columns_from=catalog."
            )
        assert self.sample is not None
        return self.sample

    def warnings(self, catalog: Catalog) -> list[str]:
        columns = {name: numbers_of(catalog, name) for name in self.of_catalog}
        return [
            f"{np.isnan(column).sum():,} event(s) have no {name}, and count as having its mean, "
            f"{dict(self.fill).get(name, _mean(column)):.4g}."
            for name, column in columns.items()
            if np.isnan(column).any()
        ]

    def _parent(
        self, t: Host, x: Any, y: Any, m: Host, values: dict[str, Host], mc: float, on: Any
    ) -> Parent:
        columns = values | {"t": t, "x": x, "y": y, "m": m, "magnitude": m + mc}
        if {"longitude", "latitude"} & set(self.names):
            if on is None:
                raise InputError(
                    "The model reads its parents' longitude or latitude, but has no map: read "
                    "parent.x and parent.y, or fit a catalog from Catalog.from_frame."
                )
            longitude, columns["latitude"] = on.to_globe(x, y)
            columns["longitude"] = wrap_longitude(longitude)
        return Parent({name: columns[name] for name in ("m", *self.names)})


NO_COLUMNS = ParentColumns()


def days_ahead(catalog: Catalog, origin_us: int | None) -> float:
    """How much later a catalog's origin is than this one."""
    if catalog.origin is None or origin_us is None:
        return 0.0
    return (to_microseconds("origin", catalog.origin) - origin_us) / US_PER_DAY
