"""The built-in spatial kernels."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace
from retas_gpu.errors import InputError
from retas_gpu.model.moments import SecondDerivative, combined
from retas_gpu.model.part import LENGTH_POWERS, WIDEST, Pair, Parameter, within_lengths
from retas_gpu.model.profile import GAUSSIAN, POWER_LAW, Profile
from retas_gpu.model.spatial import SpatialKernel


@dataclass(frozen=True)
class FusedKernel(SpatialKernel):
    """A kernel with a `Profile`."""

    FUSED: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for length in (p for p in self.PARAMETERS if p.unit in LENGTH_POWERS):
            if not length.lower <= self.params[length.name] <= length.upper:
                raise InputError(
                    f"{length.name} must be from {length.lower:g} to {length.upper:g}, "
                    f"not {self.params[length.name]:g}: rescale the coordinates."
                )

    @property
    def profile(self) -> Profile:
        return Profile()

    def gradient_coefficients(self) -> dict[str, dict[str, float]]:
        """The derivatives of log f, as combinations of the moments named in `moments.MOMENTS`."""
        return {}

    def hessian_coefficients(self) -> dict[tuple[str, str], SecondDerivative]:
        """Its second derivatives, where they are not 0."""
        return {}

    def log_density(self, xp: Namespace, dx: Array, dy: Array, m: Array) -> Array:
        return self._log_density(xp, dx, dy, m)[0]

    def log_density_gradient(
        self, xp: Namespace, dx: Array, dy: Array, m: Array
    ) -> dict[str, Array]:
        _, s0, s1 = self._log_density(xp, dx, dy, m)
        moments = {"one": 1.0, "m": m, "s0": s0, "s1": s1, "s0_m": s0 * m}
        return combined(self.gradient_coefficients(), moments)

    def draw_offsets(self, u: Host, v: Host, m: Host, **_: Any) -> tuple[Host, Host]:
        return self.profile.offsets(np, u, v, np.exp(-self.profile.gamma * m))

    @classmethod
    def with_width(cls, width: float) -> Self:
        """A starting guess for aftershocks about `width` from their parent."""
        return cls()

    def _log_density(self, xp: Namespace, dx: Array, dy: Array, m: Array) -> tuple[Array, ...]:
        return self.profile.log_density(xp, dx, dy, xp.exp(-self.profile.gamma * m))


@dataclass(frozen=True)
class NoPlaces(FusedKernel):
    """The kernel of a time-only model: every event is at the same point."""

    NAME: ClassVar[str] = "none"

    def log_density(self, xp: Namespace, dx: Array, dy: Array, m: Array) -> Array:
        return 0.0

    def log_density_gradient(
        self, xp: Namespace, dx: Array, dy: Array, m: Array
    ) -> dict[str, Array]:
        return {}

    def draw_offsets(self, u: Host, v: Host, m: Host, **_: Any) -> tuple[Host, Host]:
        return 0 * u, 0 * v


NO_PLACES = NoPlaces()


@dataclass(frozen=True)
class Gaussian(FusedKernel):
    """The paper's kernel: independent normal offsets.

    Parameters
    ----------
    sigma_x, sigma_y : float
        Their standard deviations to the east and to the north, in map units.
    """

    sigma_x: float
    sigma_y: float
    NAME: ClassVar[str] = "gaussian"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        Parameter("sigma_x", 1e-24, 1e24, unit="length"),
        Parameter("sigma_y", 1e-24, 1e24, unit="length"),
    )

    @property
    def profile(self) -> Profile:
        return Profile(GAUSSIAN, self.sigma_x**-2, self.sigma_y**-2, dimensions=2)

    def gradient_coefficients(self) -> dict[str, dict[str, float]]:
        return {
            "sigma_x": {"one": -1 / self.sigma_x, "s0": 1 / self.sigma_x},
            "sigma_y": {"one": -1 / self.sigma_y, "s1": 1 / self.sigma_y},
        }

    def hessian_coefficients(self) -> dict[tuple[str, str], SecondDerivative]:
        return {
            (name, name): {("one", "one"): sigma**-2, ("one", z): -3 * sigma**-2}
            for (name, sigma), z in zip(self.params.items(), ("s0", "s1"), strict=True)
        }

    @classmethod
    def with_width(cls, width: float) -> Self:
        return cls(width, width)

    def bounded(self, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        """Each axis has its own resolution."""
        steps = dict(zip(("sigma_x", "sigma_y"), resolution, strict=True))
        return tuple(
            within_lengths(p, steps[p.name], WIDEST * max(extent, steps[p.name]))
            if p.name in steps
            else usual
            for p, usual in zip(self.PARAMETERS, super().bounded(resolution, extent), strict=True)
        )


@dataclass(frozen=True)
class PowerLaw(FusedKernel):
    """Ogata's kernel (q - 1) / (π s) (1 + r² / s) ** -q, with s = D exp(gamma (m - mc)).

    Parameters
    ----------
    D : float
        The squared width for a parent of magnitude mc, in map units.
    q : float
        The exponent of the tail, above 1.
    gamma : float
        How the squared width grows with the parent's magnitude.
    """

    D: float
    q: float
    gamma: float
    NAME: ClassVar[str] = "power-law"
    PARAMETERS: ClassVar[tuple[Parameter, ...]] = (
        Parameter("D", 1e-48, 1e48, unit="length²"),
        Parameter("q", 1.001, 50.0, floor=1.0),
        # Below 0, large parents' kernels could shrink past the location resolution.
        Parameter("gamma", 0.0, 10.0, floor=None),
    )

    @property
    def profile(self) -> Profile:
        return Profile(POWER_LAW, 1 / self.D, 1 / self.D, self.q, self.gamma, dimensions=2)

    def gradient_coefficients(self) -> dict[str, dict[str, float]]:
        return {
            "D": {"one": -1 / self.D, "s0": self.q / self.D},
            "q": {"one": 1 / (self.q - 1), "s1": -1.0},
            "gamma": {"m": -1.0, "s0_m": self.q},
        }

    def hessian_coefficients(self) -> dict[tuple[str, str], SecondDerivative]:
        """s0 changes with the log of z by s0 (1 - s0)."""
        D, q = self.D, self.q
        return {
            ("D", "D"): {
                ("one", "one"): D**-2,
                ("one", "s0"): -2 * q / D**2,
                ("s0", "s0"): q / D**2,
            },
            ("D", "q"): {("one", "s0"): 1 / D},
            ("D", "gamma"): {("one", "s0_m"): -q / D, ("s0", "s0_m"): q / D},
            ("q", "q"): {("one", "one"): -((q - 1) ** -2)},
            ("q", "gamma"): {("one", "s0_m"): 1.0},
            ("gamma", "gamma"): {("m", "s0_m"): -q, ("s0_m", "s0_m"): q},
        }

    @classmethod
    def with_width(cls, width: float) -> Self:
        return cls(width**2 / 4, 1.6, 0.8)


SPATIALS: dict[str, type[FusedKernel]] = {kernel.NAME: kernel for kernel in (Gaussian, PowerLaw)}
