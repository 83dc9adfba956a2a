"""Where aftershocks fall around their parent."""

from dataclasses import dataclass, replace
from typing import ClassVar

from retas_gpu.errors import InputError
from retas_gpu.model.moments import Bend
from retas_gpu.model.part import Parameter, Part
from retas_gpu.model.profile import GAUSSIAN, POWER_LAW, Profile

Pair = tuple[float, float]
# A kernel this many times wider than the events' extent is flat over them.
_WIDEST = 10.0


@dataclass(frozen=True)
class Spatial(Part):
    """The base class is the kernel of a time-only model."""

    NAME: ClassVar[str] = "none"

    def __post_init__(self) -> None:
        super().__post_init__()
        for length in (p for p in self.PARAMETERS if p.unit):
            if not length.lower <= self.params[length.name] <= length.upper:
                raise InputError(
                    f"{length.name} must be from {length.lower:g} to {length.upper:g}, "
                    f"not {self.params[length.name]:g}: rescale the coordinates."
                )

    @property
    def profile(self) -> Profile:
        return Profile()

    def score_coefficients(self) -> dict[str, dict[str, float]]:
        """The derivatives of log f, as combinations of the moments named in `moments.MOMENTS`."""
        return {}

    def bend_coefficients(self) -> dict[tuple[str, str], Bend]:
        """Its second derivatives, where they are not 0."""
        return {}

    @classmethod
    def with_width(cls, width: float) -> "Spatial":
        """A starting guess for aftershocks about `width` from their parent."""
        return cls()

    @classmethod
    def bounded(cls, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        """Bounds for locations rounded to `resolution`, below which the likelihood is unbounded."""
        return ()


@dataclass(frozen=True)
class Gaussian(Spatial):
    """Independent normal offsets, with standard deviations in map units."""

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

    def score_coefficients(self) -> dict[str, dict[str, float]]:
        return {
            "sigma_x": {"one": -1 / self.sigma_x, "s0": 1 / self.sigma_x},
            "sigma_y": {"one": -1 / self.sigma_y, "s1": 1 / self.sigma_y},
        }

    def bend_coefficients(self) -> dict[tuple[str, str], Bend]:
        return {
            (name, name): {("one", "one"): sigma**-2, ("one", z): -3 * sigma**-2}
            for (name, sigma), z in zip(self.params.items(), ("s0", "s1"), strict=True)
        }

    @classmethod
    def with_width(cls, width: float) -> "Gaussian":
        return cls(width, width)

    @classmethod
    def bounded(cls, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        return tuple(
            replace(parameter, lower=step, upper=_WIDEST * max(extent, step))
            for parameter, step in zip(cls.PARAMETERS, resolution, strict=True)
        )


@dataclass(frozen=True)
class PowerLaw(Spatial):
    """Ogata's kernel (q - 1) / (π s) (1 + r² / s) ** -q, with s = D exp(gamma (m - mc))."""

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

    def score_coefficients(self) -> dict[str, dict[str, float]]:
        return {
            "D": {"one": -1 / self.D, "s0": self.q / self.D},
            "q": {"one": 1 / (self.q - 1), "s1": -1.0},
            "gamma": {"m": -1.0, "s0_m": self.q},
        }

    def bend_coefficients(self) -> dict[tuple[str, str], Bend]:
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
    def with_width(cls, width: float) -> "PowerLaw":
        return cls(width**2 / 4, 1.6, 0.8)

    @classmethod
    def bounded(cls, resolution: Pair, extent: float) -> tuple[Parameter, ...]:
        area = resolution[0] * resolution[1]
        upper = _WIDEST**2 * max(extent**2, area)
        return replace(cls.PARAMETERS[0], lower=area, upper=upper), *cls.PARAMETERS[1:]


SPATIALS: dict[str, type[Spatial]] = {kernel.NAME: kernel for kernel in (Gaussian, PowerLaw)}
