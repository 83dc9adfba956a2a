"""`check_part`: whether a part's formulas agree with each other, and with their contract."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.choose import use_backend
from retas_gpu.backends.portable.backend import Backend
from retas_gpu.backends.portable.cubature import hidden_masses, polygon_masses
from retas_gpu.backends.space import Space
from retas_gpu.errors import InputError, RetasError, require_number
from retas_gpu.model.decay import Decay
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter, Part
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term

_HOST = Backend("numpy", Space(np))
_M = np.array([0.0, 0.7, 1.6, 3.1])
_SQUARE = np.array([[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]])
_NUDGE, _TOLERANCE, _GRADIENT_TOLERANCE = 0.2, 1e-4, 1e-4
_SHORTEST, _DRAWS, _MOST_DEVIATIONS = 1e-7, 20_000, 5.0
# By class, the back ends on which it has passed the whole suite.
_passed: WeakKeyDictionary[type, set[str]] = WeakKeyDictionary()


class ContractError(InputError):
    """A part's formulas disagree with each other, or cannot be computed."""


def check_part(
    part: Any, *, days: float = 10_000.0, backend: Any = "numpy", device: Any = None
) -> None:
    """Run a renewal law, decay law, spatial kernel or term through the conformance suite.

    At the part's values, and with each parameter moved a little, it checks that densities
    integrate to 1, and that integrals and survivals agree with their rates. At its values it
    also checks any derivatives, the sampler, and that the back end gives NumPy's results. Every
    task checks the parts of your own in this way.

    Parameters
    ----------
    part : Renewal, Decay, SpatialKernel or Term
        The part to check.
    days : float
        The longest lag or gap to try.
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
    if not isinstance(part, Renewal | Decay | SpatialKernel):
        raise InputError(
            f"check_part needs a Renewal, Decay, SpatialKernel or Term with values, not {part!r}."
        )
    with use_backend(backend, device) as engine:
        _check(part, engine, require_number("days", days, _SHORTEST), whole=True, nearby=True)


def require_conforming(model: Model, backend: Backend, days: float, thorough: bool = False) -> None:
    """For the parts that are not built in. Unless `thorough`, a class takes the whole suite once,
    and after that only the checks that its values bear on."""
    for part in (part for part in model.parts if not part.FUSED):
        passed = _passed.setdefault(type(part), set())
        whole = thorough or backend.name not in passed
        if whole or vars(part).get("_sound_for", 0.0) < days:
            _check(part, backend, max(days, 10 * _SHORTEST), whole, nearby=thorough)
            vars(part)["_sound_for"] = days
        passed.add(backend.name)


def _check(part: Part, backend: Backend, days: float, whole: bool, nearby: bool) -> None:
    for each in (part, *(_moved(part, parameter) for parameter in part.PARAMETERS if nearby)):
        suite = _Suite(each, backend, days, thorough=whole and each is part)
        with np.errstate(all="ignore"):
            if isinstance(each, Renewal):
                suite.gaps()
            if isinstance(each, Decay | Term):
                suite.lags()
            if isinstance(each, SpatialKernel) and each.has_density:
                suite.offsets()


def _moved(part: Part, parameter: Parameter) -> Part:
    """A missing factor can hide at a round starting value, such as a width of 1."""
    value = getattr(part, parameter.name)
    low, high = parameter.around(value, _NUDGE)
    return part.updated({parameter.name: high if high > value else low})


@dataclass(frozen=True)
class _Suite:
    part: Any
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
        part, edges = self.part, self._edges
        for m in _M.tolist() if isinstance(part, Term) else [None]:

            def of(*arrays: Host, m: float | None = m) -> tuple[Host, ...]:
                return arrays if m is None else (*arrays, np.full(arrays[0].shape[-1:], m))

            rates = self._values("log_rate", np, *of(edges[1:]))
            found = self._values("integral", np, *of(edges[:-1], np.diff(edges)))
            parent = "" if m is None else f" for m = {m:g}"
            self._agrees("integral", "log_rate", found, lambda t: part.log_rate(np, *of(t)), parent)
            if not (self.thorough and found.sum() > 0):
                continue
            self._derivatives("log_rate", np, *of(edges[1:][np.isfinite(rates)]))
            self._derivatives("integral", np, *of(0 * edges[1:], edges[1:]))
            self._portable("log_rate", *of(edges[None, 1:] * [[1.0], [0.5]]))
            self._portable("integral", *of(edges[:-1], np.diff(edges)))
            if type(part).draw_waits in (Decay.draw_waits, Term.draw_waits):
                continue  # it inverts the integral
            # From a lag that has some of the rate before it, as past events have in a forecast.
            first = edges[np.searchsorted(np.cumsum(found), 0.2 * found.sum())]
            u = _uniforms()[0]
            since, length = np.full(len(u), first), np.full(len(u), self.days - first)
            waits = self._called("draw_waits", u, *of(since, length))
            shares = (part.integral(np, *of(since, stretch)) for stretch in (waits, length))
            self._follows("draw_waits", np.divide(*shares))

    def offsets(self) -> None:
        part = self.part

        def density(dx: Host, dy: Host, m: Host) -> tuple[Host, list[Host]]:
            return part.log_density(np, dx, dy, m), []

        self._called("log_density", np, *np.ones((2, 3, len(_M))), _M)
        frames, widths = part.frames, part.frames.widths(_M)
        dx, dy = np.multiply.outer([[0.3, -1.1, 0.05], [0.7, 0.2, -0.4]], widths)
        logs = self._values("log_density", np, dx, dy, _M)
        corners = 1e-7 * _SQUARE @ frames.at(_M).transpose(0, 2, 1)
        for m, mass in zip(_M, hidden_masses(_HOST, density, corners, _M, frames)[0], strict=True):
            if not abs(mass - 1) <= _TOLERANCE:
                self._fail(
                    f"its density integrates to {mass:.5g} over the plane, not to 1, for a parent "
                    f"{m:g} above mc. Divide it by its integral, which may depend on m and on the "
                    "parameters, and set bounds that keep its tail from growing too heavy"
                )
        if not self.thorough:
            return
        alive = np.isfinite(logs)
        self._derivatives("log_density", np, dx[alive], dy[alive], (_M + 0 * dx)[alive])
        self._portable("log_density", dx, dy, _M)
        m, width = _M[2:3], widths[2:3]
        dx, dy = self._called("draw_offsets", *_uniforms(), np.full(_DRAWS, m[0]))
        # Boxes around the parent and beside it, by their middle and half of their side.
        for x, y, half in (
            np.array([(0, 0, 0.5), (0, 0, 3), (1, 1, 1), (-1, 1, 1), (2, 0, 1.5)]) * width
        ):
            mass = polygon_masses(_HOST, density, half * _SQUARE, -x + 0 * m, -y + 0 * m, m, frames)
            share = np.mean((np.abs(dx - x) < half) & (np.abs(dy - y) < half))
            if abs(share - mass.item()) > _MOST_DEVIATIONS * 0.5 / math.sqrt(_DRAWS):
                self._fail(
                    f"draw_offsets puts {share:.1%} of its draws within {half:.3g} of ({x:.3g}, "
                    f"{y:.3g}), where log_density has {mass.item():.1%}. Mend it, or write one"
                )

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

    def _called(self, formula: str, *arguments: Any) -> Any:
        with self._explaining(
            formula, "It must take arrays that broadcast, as in docs/extending.md"
        ):
            return getattr(self.part, formula)(*arguments)

    def _values(self, formula: str, *arguments: Any) -> Host:
        values = np.asarray(self._called(formula, *arguments), dtype=float)
        arrays = np.broadcast_arrays(*(a for a in arguments if isinstance(a, np.ndarray)))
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

    def _derivatives(self, formula: str, *arguments: Any) -> None:
        given = self._called(f"{formula}_gradient", *arguments)
        for name in given.keys() - vars(self.part).keys():
            self._fail(f"{formula}_gradient names '{name}', which is not one of its parameters")
        size = np.abs(self._called(formula, *arguments))
        for parameter in (p for p in self.part.PARAMETERS if p.name in given):
            right = self.part.difference(parameter, formula, *arguments)
            found = given[parameter.name] + 0 * right
            rounding = 1e-9 * (1 + size) / parameter.slope(getattr(self.part, parameter.name))
            if (
                wrong := ~(np.abs(found - right) <= _GRADIENT_TOLERANCE * np.abs(right) + rounding)
            ).any():
                self._fail(
                    f"{formula}_gradient gives {found[wrong][0]:.6g} for {parameter.name} where "
                    f"differences of {formula} give {right[wrong][0]:.6g}. Mend it, or leave it out"
                )

    def _portable(self, formula: str, *arrays: Host) -> None:
        space, call = self.backend.space, getattr(self.part, formula)
        if space.xp is np:
            return
        advice = "Call xp's functions on arrays, and math's on parameters"
        with self._explaining(f"on the {self.backend.name} back end, {formula}", advice):
            found = space.download(call(space.xp, *map(space.upload, arrays)))
            getattr(self.part, f"{formula}_gradient")(space.xp, *map(space.upload, arrays))
        right = call(np, *arrays)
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
