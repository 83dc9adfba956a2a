"""Members that earlier releases had. Importing this gives them back to their classes."""

import warnings
from collections.abc import Callable
from typing import Any

from retas_gpu.model.gap_laws import FusedRenewal, GapMoments
from retas_gpu.model.kernels import FusedKernel, Gaussian, PowerLaw
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori


def _say(old: str, new: str) -> None:
    warnings.warn(f"{old} is deprecated: use {new}.", DeprecationWarning, stacklevel=3)


def _restore(
    kind: type, old: str, new: str, find: Callable[[Any], Any], called: bool = True
) -> None:
    def member(self: Any) -> Any:
        _say(f"{type(self).__name__}.{old}", new)
        return find(self)

    setattr(kind, old, member if called else property(member))


for _kind in (Omori, FusedKernel):
    _restore(
        _kind, "score_coefficients", "gradient_coefficients", lambda p: p.gradient_coefficients()
    )
    _restore(_kind, "bend_coefficients", "hessian_coefficients", lambda p: p.hessian_coefficients())
_restore(
    Model,
    "trigger_scores",
    "terms[0].gradient_coefficients",
    lambda model: model.terms[0].gradient_coefficients,
)
_restore(
    Model,
    "trigger_bends",
    "terms[0].hessian_coefficients",
    lambda model: model.terms[0].hessian_coefficients(),
)
_restore(
    Model,
    "rupture_parameters",
    "terms[-1].parameters",
    lambda model: model.terms[-1].parameters if model.ruptures else (),
    called=False,
)


class _OnTheClassToo:
    """`bounded` was a class method of the built-in kernels."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, part: Any, kind: Any) -> Any:
        def bounded(*arguments: Any, **named: Any) -> Any:
            given = arguments[0] if arguments else named.get("self")
            if isinstance(given, FusedKernel):
                return self._method(*arguments, **named)
            _say(f"Calling bounded on the class {kind.__name__}", "a kernel with values")
            return self._method(kind.with_width(1.0), *arguments, **named)

        return bounded if part is None else self._method.__get__(part, kind)


for _kernel in (Gaussian, PowerLaw):
    _kernel.bounded = _OnTheClassToo(_kernel.bounded)  # type: ignore[method-assign, assignment]

_of_gaps = FusedRenewal.log_density_gradient


def _of_gaps_or_moments(self: FusedRenewal, gap: Any = None, *, moments: Any = None) -> Any:
    if moments is None and not isinstance(gap, GapMoments):
        return _of_gaps(self, gap)
    _say("log_density_gradient of moments", "gradient_from_moments")
    return self.gradient_from_moments(gap if moments is None else moments)


FusedRenewal.log_density_gradient = _of_gaps_or_moments  # type: ignore[method-assign]
