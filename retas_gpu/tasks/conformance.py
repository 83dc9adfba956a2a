"""`check_part`: whether a part's formulas agree with each other, and with their contract."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.cubature import Cubature
from retas_gpu.backends.space import Space
from retas_gpu.catalog.catalog import Catalog, require_catalog
from retas_gpu.errors import InputError, RetasError, require_number
from retas_gpu.model.aftershocks import Aftershocks
from retas_gpu.model.background_rate import BackgroundRate
from retas_gpu.model.decay import Decay
from retas_gpu.model.magnitude_law import WIDEST_SPAN, MagnitudeLaw
from retas_gpu.model.model import Model
from retas_gpu.model.parent import EventSample, Parent, ParentColumns
from retas_gpu.model.part import Parameter, Part, ask
from retas_gpu.model.productivity import Productivity
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term

_HOST = Backend("numpy", Space(np))
_KINDS = Renewal, Decay, SpatialKernel, BackgroundRate, Productivity, MagnitudeLaw
_M = np.array([0.0, 0.7, 1.6, 3.1])
_SQUARE = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]])
_NUDGE, _TOLERANCE, _GRADIENT_TOLERANCE = 0.2, 1e-4, 1e-4
_SHORTEST, _DRAWS, _MOST_DEVIATIONS = 1e-7, 20_000, 5.0
# By class, the back ends on which it has passed the whole suite.
_passed: WeakKeyDictionary[type, set[str]] = WeakKeyDictionary()


class ContractError(InputError):
    """A part's formulas disagree with each other, or cannot be computed."""


def check_part(
    part: Any,
    *,
    days: float = 10_000.0,
    catalog: Catalog | None = None,
    backend: Any = "numpy",
    device: Any = None,
) -> None:
    """Run a part of any kind through the conformance suite.

    At the part's values, and with each parameter moved a little, it checks that densities
    integrate to 1, and that integrals and survivals agree with their rates. At its values it
    also checks any derivatives, the sampler, and that the back end gives NumPy's results. Every
    task checks the parts of your own in this way.

    Parameters
    ----------
    part : Renewal, Decay, SpatialKernel, Term, BackgroundRate, Productivity or MagnitudeLaw
        The part to check.
    days : float
        The longest lag or gap to try.
    catalog : Catalog, optional
        Where parents come from, if the formulas read them. They otherwise have a depth of 10, and
        1 in other columns.
    backend : str or an array-API namespace
        As for `fit`. `array_api_strict` shows whether formulas keep to the array API.
    device : int, optional
        As for `fit`.

    Raises
    ------
    ContractError
        It says which check failed, where, and by how much.

    Examples
    --------
    >>> rg.check_part(rg.PowerLaw(D=0.5, q=1.6, gamma=1.0))
    >>> class TooLow(rg.Gaussian):
    ...     def log_density(self, xp, dx, dy, m):
    ...         return super().log_density(xp, dx, dy, m) - math.log(2)
    >>> rg.check_part(TooLow(1.0, 1.0))
    Traceback (most recent call last):
    retas_gpu.tasks.conformance.ContractError: TooLow(sigma_x=1, sigma_y=1): its density integrates
    to 0.5 over the plane, not to 1, ...
    """
    if not isinstance(part, _KINDS):
        kinds = ", ".join(kind.__name__ for kind in _KINDS)
        raise InputError(f"check_part needs a {kinds} or Term with values, not {part!r}.")
    columns = ParentColumns(part._reads)
    if catalog is not None:
        located = require_catalog(catalog).x is not None
        sample = EventSample.of(catalog, columns.of_catalog, located, {})
        columns = replace(columns, mc=catalog.mc, projection=catalog.projection, sample=sample)
    with use_backend(backend, device) as engine:
        _check(part, columns, engine, require_number("days", days, _SHORTEST), True, nearby=True)


def require_conforming(model: Model, backend: Backend, days: float, thorough: bool = False) -> None:
    """For the parts that are not built in. Unless `thorough`, a class takes the whole suite once,
    and after that only the checks that its values bear on."""
    for part in (part for part in (*model.parts, model.magnitudes) if part and not part.FUSED):
        passed = _passed.setdefault(type(part), set())
        whole = thorough or backend.name not in passed
        if whole or vars(part).get("_sound_for", 0.0) < days:
            _check(part, model._columns, backend, max(days, 10 * _SHORTEST), whole, thorough)
            vars(part)["_sound_for"] = days
        passed.add(backend.name)


def _check(
    part: Part, columns: ParentColumns, backend: Backend, days: float, whole: bool, nearby: bool
) -> None:
    for each in (part, *(_moved(part, parameter) for parameter in part.PARAMETERS if nearby)):
        suite = _Suite(each, columns, backend, days, thorough=whole and each is part)
        with np.errstate(all="ignore"):
            if isinstance(each, Renewal):
                suite.gaps()
            if isinstance(each, Decay | Term):
                suite.lags()
            if isinstance(each, SpatialKernel) and each.has_density:
                suite.offsets()
            if isinstance(each, BackgroundRate | Productivity):
                suite.factors()
            if isinstance(each, MagnitudeLaw):
                suite.magnitudes()


def _moved(part: Part, parameter: Parameter) -> Part:
    """A missing factor can hide at a round starting value, such as a width of 1."""
    value = getattr(part, parameter.name)
    low, high = parameter.around(value, _NUDGE)
    return part.updated({parameter.name: high if high > value else low})


@dataclass(frozen=True)
class _Suite:
    part: Any
    columns: ParentColumns
    backend: Backend
    days: float
    thorough: bool

    def gaps(self) -> None:
        law, edges = self.part, self._edges
        self._values("log_density", edges[1:])
        survival = np.exp(self._values("log_survival", edges))
        if abs(survival[0] - 1) > _TOLERANCE:
            self._fail(f"its survival is {survival[0]:.6g} at a gap of 0, not 1")
        self._agrees("log_survival", "log_density", -np.diff(survival), law.log_density)
        if not self.thorough:
            return
        u = _uniforms()[0]
        gaps = self._called("draw_gaps", u)
        self._follows("draw_gaps", -np.expm1(law.log_survival(gaps)))
        for formula in ("log_density", "log_survival"):
            self._derivatives(formula, np.quantile(gaps, [0.05, 0.3, 0.6, 0.95]))

    def lags(self) -> None:
        part, edges, parents = self.part, self._edges, self.columns.typical(_M)
        several = isinstance(part, Term) or part._reads
        for k, m in enumerate(_M.tolist() if several else [0.0]):

            def of(*arrays: Host, m: float = m) -> tuple[Host, ...]:
                return (
                    (*arrays, np.full(arrays[0].shape[-1:], m))
                    if isinstance(part, Term)
                    else arrays
                )

            own: dict[str, Any] = {"parent": parents[k : k + 1]}
            rates = self._values("log_rate", np, *of(edges[1:]), **own)
            found = self._values("integral", np, *of(edges[:-1], np.diff(edges)), **own)
            log_rate, integral = (
                partial(ask, f, np, **own) for f in (part.log_rate, part.integral)
            )
            where = f" for m = {m:g}" if several else ""
            self._agrees("integral", "log_rate", found, lambda t, f=log_rate: f(*of(t)), where)  # type: ignore[misc]
            if not (self.thorough and found.sum() > 0):
                continue
            self._derivatives("log_rate", np, *of(edges[1:][np.isfinite(rates)]), **own)
            self._derivatives("integral", np, *of(0 * edges[1:], edges[1:]), **own)
            self._portable("log_rate", *of(edges[None, 1:] * [[1.0], [0.5]]), **own)
            self._portable("integral", *of(edges[:-1], np.diff(edges)), **own)
            if type(part).draw_waits in (Decay.draw_waits, Term.draw_waits):
                continue  # it inverts the integral
            # From a lag that has some of the rate before it, as past events have in a forecast.
            first = edges[np.searchsorted(np.cumsum(found), 0.2 * found.sum())]
            u = _uniforms()[0]
            since, length = np.full(len(u), first), np.full(len(u), self.days - first)
            waits = self._called(
                "draw_waits", u, *of(since, length), parent=parents[np.full(len(u), k)]
            )
            self._follows("draw_waits", integral(*of(since, waits)) / integral(*of(since, length)))

    def offsets(self) -> None:
        part, parent, rows = self.part, self.columns.typical(_M), np.arange(len(_M))
        lags = self.days * np.array([1e-7, 1e-4, 1e-2, 1.0]) if part._spreads else np.ones(len(_M))
        own = {"lag": lags, "parent": parent}
        self._called("log_density", np, *np.ones((2, 3, len(_M))), _M, **own)
        cubature = Cubature(_HOST, Aftershocks(None, part, columns=self.columns), parent, False)
        maps = cubature.frames(rows, lags)
        widths = np.sqrt(np.linalg.det(maps))
        dx, dy = np.multiply.outer([[0.3, -1.1, 0.05], [0.7, 0.2, -0.4]], widths)
        logs = self._values("log_density", np, dx, dy, _M, **own)
        corners = (1e-7 * maps @ _SQUARE.T).transpose(1, 0, 2)
        for m, lag, mass in zip(
            _M, lags, cubature.hidden(corners, maps, rows, lags)[0], strict=True
        ):
            if not abs(mass - 1) <= _TOLERANCE:
                when = f" after {lag:.3g} days" * part._spreads
                self._fail(
                    f"its density integrates to {mass:.5g} over the plane, not to 1, for a parent "
                    f"{m:g} above mc{when}. Divide it by its integral, which may depend on m and "
                    "on the parameters, and set bounds that keep its tail from growing too heavy"
                )
        if not self.thorough:
            return
        alive = np.isfinite(logs)
        k = np.nonzero(alive)[1]
        self._derivatives(
            "log_density", np, dx[alive], dy[alive], _M[k], lag=lags[k], parent=parent[k]
        )
        self._portable("log_density", dx, dy, _M, **own)
        numerical = part._varies and type(part).draw_offsets is SpatialKernel.draw_offsets
        k = np.full(_DRAWS // 10 if numerical else _DRAWS, 2)
        uniforms = _uniforms()[:, : len(k)]
        dx, dy = self._called("draw_offsets", *uniforms, _M[k], lag=lags[k], parent=parent[k])
        # Boxes around the parent and beside it, by their middle and half of their side.
        for x, y, half in (
            np.array([(0, 0, 0.5), (0, 0, 3), (1, 1, 1), (-1, 1, 1), (2, 0, 1.5)]) * widths[2]
        ):
            mass = cubature.masses(half * _SQUARE, -x[None], -y[None], k[:1], lags[k[:1]])
            share = np.mean((np.abs(dx - x) < half) & (np.abs(dy - y) < half))
            if abs(share - mass.item()) > _MOST_DEVIATIONS * 0.5 / math.sqrt(len(k)):
                self._fail(
                    f"draw_offsets puts {share:.1%} of its draws within {half:.3g} of ({x:.3g}, "
                    f"{y:.3g}), where log_density has {mass.item():.1%}. Mend it, or write one"
                )

    def factors(self) -> None:
        of_parents = isinstance(self.part, Productivity)
        given = (
            self.columns.typical(np.tile(_M, 25)) if of_parents else np.linspace(0, self.days, 100)
        )
        if not (self._values("log_factor", np, given) > -np.inf).any() and not of_parents:
            self._fail(f"log_factor is -inf all through {self.days:g} days, which leaves no rate")
        if self.thorough:
            self._portable("log_factor", given)
        if self.thorough and of_parents:
            self._derivatives("log_factor", np, given)

    def magnitudes(self) -> None:
        m = np.arange(0.0, min(self.part._span, 12.0), 0.01)
        logs = self._values("log_survival", np, m)
        if abs(logs[0]) > _TOLERANCE:
            self._fail(f"log_survival is {logs[0]:.6g} at m = 0, not 0: m counts from mc")
        if (rises := np.diff(logs) > 1e-12).any():
            self._fail(f"log_survival rises after m = {m[rises.argmax()]:.2f}, as no chance can")
        if self.part.m_max is None and self.part._logs(WIDEST_SPAN) > math.log(1e-9):
            self._fail(f"log_survival leaves a chance beyond m = {WIDEST_SPAN:g}: give an m_max")

    @property
    def _edges(self) -> Host:
        return np.append(0.0, np.geomspace(_SHORTEST, self.days, 24))

    def _fail(self, fault: str) -> None:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.part.params.items())
        raise ContractError(f"{self.part.NAME}({values}): {fault}.") from None

    @contextmanager
    def _explaining(self, formula: str, advice: str) -> Iterator[None]:
        try:
            yield
        except RetasError:
            raise
        except Exception as error:
            self._fail(f"{formula} raised {type(error).__name__}: {error}. {advice}")

    def _called(self, formula: str, *arguments: Any, **offered: Any) -> Any:
        with self._explaining(
            formula, "It must take arrays that broadcast, as in docs/extending.md"
        ):
            return ask(getattr(self.part, formula), *arguments, **offered)

    def _values(self, formula: str, *arguments: Any, **offered: Any) -> Host:
        values = np.asarray(self._called(formula, *arguments, **offered), dtype=float)
        given = (a.m if isinstance(a, Parent) else a for a in arguments)
        arrays = np.broadcast_arrays(*(a for a in given if isinstance(a, np.ndarray)))
        values = values + 0 * arrays[0] if formula == "log_factor" and not values.ndim else values
        if values.shape != arrays[0].shape:
            self._fail(
                f"{formula} gives shape {values.shape} for arrays of shape {arrays[0].shape}"
            )
        if (wrong := ~(values < np.inf)).any():
            at = ", ".join(f"{a[wrong][0]:.3g}" for a in arrays)
            self._fail(
                f"{formula} gives {values[wrong][0]} at ({at}). Write it so that it cannot "
                "overflow, with expm1, log1p or logaddexp"
            )
        return values

    def _agrees(
        self, whole: str, rate: str, found: Host, log_rate: Callable[[Host], Host], where: str = ""
    ) -> None:
        """`found` should be the rate's integral between neighbouring edges."""
        from scipy.integrate import quad_vec

        low, high = np.log(np.maximum(self._edges[:-1], 1e-100)), np.log(self._edges[1:])

        def integrand(share: float) -> Host:
            log_time = low + share * (high - low)
            return np.asarray(np.exp(log_rate(np.exp(log_time)) + log_time) * (high - low))

        # The first stretch holds the most e-folds, and its mass at their end.
        right = quad_vec(integrand, 0, 1, epsrel=1e-7, limit=300, points=(0.5, 0.9, 0.97))[0]
        stretches = zip(pairwise(self._edges), found, right, strict=True)
        for (since, until), given, expected in stretches:
            if not abs(given - expected) <= _TOLERANCE * expected + 1e-6 * right.sum() + 1e-14:
                numerical = getattr(type(self.part), whole) in (Decay.integral, Term.integral)
                self._fail(
                    f"{whole} disagrees with {rate}{where}. From {since:.3g} to {until:.3g} days "
                    f"it gives {given:.6g}, but {rate} integrates to {expected:.6g}. "
                    + (
                        "A rate with a jump or a kink needs its own integral"
                        if numerical
                        else "Mend one of them"
                    )
                )

    def _derivatives(self, formula: str, *arguments: Any, **offered: Any) -> None:
        given = self._called(f"{formula}_gradient", *arguments, **offered)
        for name in given.keys() - vars(self.part).keys():
            self._fail(f"{formula}_gradient names '{name}', which is not one of its parameters")
        size = np.abs(self._called(formula, *arguments, **offered))
        for parameter in (p for p in self.part.PARAMETERS if p.name in given):
            right = self.part.difference(parameter, formula, *arguments, **offered)
            found = given[parameter.name] + 0 * right
            rounding = 1e-9 * (1 + size) / parameter.slope(getattr(self.part, parameter.name))
            if (
                wrong := ~(np.abs(found - right) <= _GRADIENT_TOLERANCE * np.abs(right) + rounding)
            ).any():
                self._fail(
                    f"{formula}_gradient gives {found[wrong][0]:.6g} for {parameter.name} where "
                    f"differences of {formula} give {right[wrong][0]:.6g}. Mend it, or leave it out"
                )

    def _portable(self, formula: str, *arrays: Any, **offered: Any) -> None:
        space, call = self.backend.space, getattr(self.part, formula)
        if space.xp is np:
            return

        def moved(a: Any) -> Any:
            return a._map(space.upload) if isinstance(a, Parent) else space.upload(a)

        advice = "Call xp's functions on arrays, and math's on parameters"
        arguments, named = (
            (space.xp, *map(moved, arrays)),
            {k: moved(a) for k, a in offered.items()},
        )
        with self._explaining(f"on the {self.backend.name} back end, {formula}", advice):
            found = space.download(ask(call, *arguments, **named) + space.zeros(1))
            if gradient := getattr(self.part, f"{formula}_gradient", None):
                ask(gradient, *arguments, **named)
        right = np.atleast_1d(ask(call, np, *arrays, **offered))
        if not np.allclose(
            found, right, 1e-8, 1e-9 * np.abs(right[np.isfinite(right)]).max(initial=0)
        ):
            self._fail(f"{formula} gives other values on {self.backend.name} than on NumPy")

    def _follows(self, sampler: str, ranks: Host) -> None:
        """Under the law, the draws' ranks are uniform."""
        distance = np.abs(np.sort(ranks) - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()
        if not distance <= _MOST_DEVIATIONS * 0.5 / math.sqrt(len(ranks)):
            self._fail(
                f"the draws of {sampler} are off their law by {distance:.1%} in probability. Mend "
                "it, or leave it out"
            )


def _uniforms() -> Host:
    return np.random.default_rng(0).uniform(1e-12, 1, (2, _DRAWS))
