"""A model's parts and priors as JSON values. A file names a class, and never holds its code."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from retas_gpu.errors import InputError
from retas_gpu.model.activity import Activity
from retas_gpu.model.decay import Decay
from retas_gpu.model.gap_laws import RENEWALS
from retas_gpu.model.kernels import SPATIALS
from retas_gpu.model.omori import Omori, TaperedOmori
from retas_gpu.model.part import Part, is_built_in
from retas_gpu.model.renewal import Renewal
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.model.spatial import SpatialKernel
from retas_gpu.model.term import Term
from retas_gpu.tasks.fitting.priors import UnsavedPrior, prior_from_text, prior_text

_BUILT_IN: dict[str, type[Part]] = {**RENEWALS, **SPATIALS}
_BUILT_IN |= {kind.NAME: kind for kind in (Omori, TaperedOmori, Ruptures, Activity)}
_PROBES = np.array([0.013, 0.4, 2.7, 31.0])


class MissingPartError(InputError):
    """A saved fit is sound, but needs a class that was not given."""


def stored_part(part: Part | None) -> dict[str, Any] | None:
    if part is None:
        return None
    fields = {name: _stored(value, f"{part.NAME}.{name}") for name, value in part.fields.items()}
    if is_built_in(type(part)):
        return {"name": part.NAME, "fields": fields}
    return {"class": type(part).__name__, "fields": fields, "values": _probed(part).tolist()}


def restored_part(stored: dict[str, Any] | None, classes: dict[str, type[Part]]) -> Any:
    if stored is None:
        return None
    fields = {name: _restored(value) for name, value in stored["fields"].items()}
    if "class" not in stored:
        return _BUILT_IN[stored["name"]](**fields)
    name = stored["class"]
    try:
        part = classes[name](**fields)
    except TypeError:
        raise MissingPartError(
            f"The fit was saved with a {name} that has the fields {', '.join(fields)}: give "
            "that class."
        ) from None
    if not np.allclose(_probed(part), stored["values"], rtol=1e-7, atol=1e-7):
        raise MissingPartError(
            f"The formulas of {name} are not those that the fit was saved with, so its estimates "
            "would mean something else: give the class as it was then, or fit again."
        )
    return part


def require_classes(stored: dict[str, Any], classes: dict[str, type[Part]]) -> None:
    """All that a stored model needs, so that one message can name them."""
    parts = [
        part for slot in stored.values() for part in (slot if isinstance(slot, list) else [slot])
    ]
    needed = sorted({part["class"] for part in parts if part and "class" in part})
    if missing := [name for name in needed if name not in classes]:
        raise MissingPartError(
            f"This fit has parts that are not built in, and a saved fit holds no code: in Python, "
            f"define or import {' and '.join(missing)}, and call "
            f"rg.load(path, parts=[{', '.join(needed)}])."
        )


def named_classes(parts: Any) -> dict[str, type[Part]]:
    classes = list(parts) if isinstance(parts, Iterable) else [parts]
    if not all(isinstance(kind, type) and issubclass(kind, Part) for kind in classes):
        raise InputError("parts must list the classes of your own parts, such as [MyDecay].")
    return {kind.__name__: kind for kind in classes}


def stored_prior(law: Any, stderr: float) -> dict[str, Any]:
    return {"text": prior_text(law), "support": list(map(float, law.support())), "stderr": stderr}


def restored_prior(stored: dict[str, Any]) -> Any:
    try:
        return prior_from_text(stored["text"])
    except InputError:
        return UnsavedPrior(stored["text"], tuple(stored["support"]), stored["stderr"])


def _probed(part: Any) -> Any:
    """Some values of its formulas, by which to know them again."""
    m, rows = np.arange(len(_PROBES)) * 0.8, []
    with np.errstate(all="ignore"):
        if isinstance(part, Renewal):
            rows.append(part.log_density(_PROBES))
        elif isinstance(part, Decay | Term):
            rows.append(part.log_rate(np, _PROBES, *[m] * isinstance(part, Term)))
        if isinstance(part, SpatialKernel) and part.has_density:
            rows.append(part.log_density(np, 0.8 * _PROBES, -0.5 * _PROBES, m))
    return np.clip(np.nan_to_num(rows), -1e300, 1e300)


def _stored(value: Any, name: str) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist()}
    if isinstance(value, tuple | list):
        return [_stored(item, name) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    raise InputError(
        f"A saved fit holds numbers, text, tuples and arrays, but {name} is a "
        f"{type(value).__name__}: make it a method or a constant of the class."
    )


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"])
    return tuple(map(_restored, value)) if isinstance(value, list) else value
