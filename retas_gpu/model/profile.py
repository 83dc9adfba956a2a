"""Radial shapes, which are all that the back ends know of a spatial kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from retas_gpu.arrays import Array, Host, Namespace

FLAT, GAUSSIAN, POWER_LAW = 0, 1, 2


@dataclass(frozen=True)
class Profile:
    """A density of offsets that depends on z = (ax dx² + ay dy²) * sharpness alone.

    It is proportional to 1, exp(-z / 2) or (1 + z) ** -q. A source of magnitude mc + m has
    sharpness exp(-gamma m). `dimensions` is 1 for a marginal along x, and 0 with no places.
    """

    kind: int = FLAT
    ax: float = 0.0
    ay: float = 0.0
    q: float = 1.0
    gamma: float = 0.0
    dimensions: int = 0

    @property
    def log_peak(self) -> float:
        """The log density at the centre, for sharpness 1."""
        half = self.dimensions / 2
        log_scales = sum(math.log(a) for a in (self.ax, self.ay)[: self.dimensions]) / 2
        if self.kind == POWER_LAW:
            height = math.lgamma(self.q) - math.lgamma(self.q - half)
            return log_scales + height - half * math.log(math.pi)
        return log_scales - half * math.log(2 * math.pi)

    @property
    def marginal(self) -> "Profile":
        """The density of dx alone."""
        return replace(self, ay=0.0, q=self.q - 0.5, dimensions=1)

    @property
    def plane_moments(self) -> tuple[float, float, float]:
        """The means of 1 and of the two statistics of `terms` over the whole plane."""
        if self.kind == POWER_LAW:
            return 1.0, 1 / self.q, 1 / (self.q - 1)
        return (1.0, 1.0, 1.0) if self.kind == GAUSSIAN else (1.0, 0.0, 0.0)

    def terms(self, xp: Namespace, zx: Array, zy: Array) -> tuple[Array, Array, Array]:
        """log(density / peak), and two statistics in which the kernel's gradient is linear."""
        if self.kind == POWER_LAW:
            z = zx + zy
            log = xp.log1p(z)
            return -self.q * log, z / (1 + z), log
        return -0.5 * (zx + zy), zx, zy

    def radius_squared(self, xp: Namespace, tail: Array) -> Array:
        """The z beyond which the share `tail` of the mass lies."""
        if self.kind == POWER_LAW:
            return xp.expm1(xp.minimum(-xp.log(tail) / (self.q - 1), 600.0))
        return -2 * xp.log(tail)

    def log_density(
        self, xp: Namespace, dx: Array, dy: Array, sharpness: Array
    ) -> tuple[Array, Array, Array]:
        """Of offsets in the plane, and the two statistics of `terms`."""
        log_shape, s0, s1 = self.terms(
            xp, dx * dx * (self.ax * sharpness), dy * dy * (self.ay * sharpness)
        )
        return log_shape + (xp.log(sharpness) + self.log_peak), s0, s1

    def offsets(
        self, xp: Namespace, tail: Array, turn: Array, sharpness: Array
    ) -> tuple[Array, Array]:
        """dx and dy, from two uniform numbers."""
        z, angle = self.radius_squared(xp, tail) / sharpness, 2 * math.pi * turn
        return xp.sqrt(z / self.ax) * xp.cos(angle), xp.sqrt(z / self.ay) * xp.sin(angle)

    def draw_dy(self, rng: np.random.Generator, sharpness: Host, dx: Host) -> Host:
        """dy given dx: normal, or for the power law, Student's t."""
        if self.kind == POWER_LAW:
            freedom = 2 * self.q - 1
            spread = np.sqrt((1 + self.ax * sharpness * dx * dx) / freedom)
            standard = spread * rng.standard_t(freedom, dx.shape)
        else:
            standard = rng.standard_normal(dx.shape)
        return np.asarray(standard / np.sqrt(self.ay * sharpness))
