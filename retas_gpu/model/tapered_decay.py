"""Any decay law times exp(-lag / tau), for `taper=True` with a law of one's own."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from retas_gpu.arrays import Array, Namespace
from retas_gpu.model.decay import Decay
from retas_gpu.model.omori import Omori, TaperedOmori
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import Parameter, ask

_TAU = TaperedOmori.PARAMETERS[-1]


@dataclass(frozen=True)
class TaperedDecay(Decay):
    """K and delta are those of `untapered`."""

    K: float = field(init=False)
    delta: float = field(init=False)
    untapered: Decay
    tau: float

    NAME: ClassVar[str] = "tapered decay"

    def __post_init__(self) -> None:
        own = self.untapered
        self.__dict__.update(own.params, NAME=f"tapered {own.NAME}")
        self.__dict__["PARAMETERS"] = tuple[Parameter, ...]((*own.PARAMETERS, _TAU))

    def updated(self, values: dict[str, float]) -> Self:
        return replace(
            self, untapered=self.untapered.updated(values), tau=values.get("tau", self.tau)
        )

    def log_rate(self, xp: Namespace, lag: Array, *, parent: Parent | None = None) -> Array:
        return ask(self.untapered.log_rate, xp, lag, parent=parent) - lag / self.tau


def with_taper(decay: Any, tau: float | None) -> Decay:
    """Without a `tau`, the law loses any taper. One that has a taper keeps its own."""
    if isinstance(decay, TaperedDecay):
        return decay if tau else decay.untapered
    if isinstance(decay, Omori) and decay.FUSED:
        values = decay.K, decay.delta, decay.c, decay.p
        if tau and isinstance(decay, TaperedOmori):
            return decay
        return TaperedOmori(*values, tau) if tau else Omori(*values) if decay.decay else decay
    return TaperedDecay(decay, tau) if tau else decay
