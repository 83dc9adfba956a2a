"""A kernel's numbers, as the fused kernels take them."""

from typing import NamedTuple

from retas_gpu.backends.contracts import PairKernel
from retas_gpu.model.profile import Profile


class PairConstants(NamedTuple):
    kind: float
    ax: float
    ay: float
    q: float
    c: float
    p: float
    decay: float


def constants_of(
    profile: Profile, c: float = 1.0, p: float = 0.0, decay: float = 0.0
) -> PairConstants:
    return PairConstants(
        *map(float, (profile.kind, profile.ax, profile.ay, profile.q, c, p, decay))
    )


def kernel_constants(kernel: PairKernel) -> PairConstants:
    return constants_of(kernel.profile, kernel.c, kernel.p, kernel.decay)
