"""A model's parts and priors as JSON values. A file names a class, and never holds its code."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from retas_gpu.errors import InputError
from retas_gpu.model.activity import Activity
from retas_gpu.model.gap_laws import RENEWALS
from retas_gpu.model.incompleteness import BlindTime
from retas_gpu.model.kernels import SPATIALS
from retas_gpu.model.magnitudes import MAGNITUDE_LAWS
from retas_gpu.model.omori import Omori, TaperedOmori
from retas_gpu.model.parent import MadeUpParent
from retas_gpu.model.part import PROBED_M, Part, is_built_in
from retas_gpu.model.ruptures import Ruptures
from retas_gpu.model.tapered_decay import TaperedDecay
from retas_gpu.tasks.fitting.priors import UnsavedPrior, prior_from_text, prior_text

_BUILT_IN: dict[str, type[Part]] = {**RENEWALS, **SPATIALS, **MAGNITUDE_LAWS}
_BUILT_IN |= {
    kind.NAME: kind for kind in (Omori, TaperedOmori, TaperedDecay, Ruptures, Activity, BlindTime)
}


class MissingPartError(InputError):
    """A saved fit is sound, but needs a class that was not given."""


def stored_part(part: Part | tuple[Part, ...] | None) -> Any:
    if not isinstance(part, Part):
        return None if part is None else list(map(stored_part, part))
    fields = {name: _stored(value, f"{part.NAME}.{name}") for name, value in part.fields.items()}
    if is_built_in(type(part)):
        return {"name": type(part).NAME, "fields": fields}
    return {"class": type(part).__name__, "fields": fields, "values": _probed(part).tolist()}


def restored_part(stored: Any, classes: dict[str, type[Part]]) -> Any:
    if not isinstance(stored, dict):
        return None if stored is None else tuple(restored_part(each, classes) for each in stored)
    fields = {name: _restored(value, classes) for name, value in stored["fields"].items()}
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
    needed = sorted(set(_classes_in(stored)))
    if missing := [name for name in needed if name not in classes]:
        raise MissingPartError(
            "This fit has parts that are not built in, and a saved fit holds no code: give the "
            f"Python file that defines {' and '.join(missing)} with --parts, or in Python call "
            f"rg.load(path, parts=[{', '.join(needed)}])."
        )


def _classes_in(stored: Any) -> Iterator[str]:
    if isinstance(stored, dict):
        yield from [stored["class"]] if "class" in stored else []
        stored = list(stored.values())
    for item in stored if isinstance(stored, list) else []:
        yield from _classes_in(item) if isinstance(item, dict | list) else []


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
    with np.errstate(all="ignore"):
        rows = [row + 0 * PROBED_M for row in part._probed(MadeUpParent(PROBED_M))]
    return np.clip(np.nan_to_num(rows), -1e300, 1e300)


def _stored(value: Any, name: str) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist()}
    if isinstance(value, Part):
        return {"part": stored_part(value)}
    if isinstance(value, tuple | list):
        return [_stored(item, name) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    raise InputError(
        f"A saved fit holds numbers, text, tuples and arrays, but {name} is a "
        f"{type(value).__name__}: make it a method or a constant of the class."
    )


def _restored(value: Any, classes: dict[str, type[Part]]) -> Any:
    if isinstance(value, dict):
        return (
            restored_part(value["part"], classes) if "part" in value else np.array(value["array"])
        )
    return tuple(_restored(item, classes) for item in value) if isinstance(value, list) else value
