"""Saved fits: a zip archive of one JSON document and plain .npy arrays. No pickle.

docs/formats.md describes the layout. Every release must open all earlier versions.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host, frozen
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.circle import Circle
from retas_gpu.catalog.clock import microseconds_of, to_microseconds, utc_time, utc_times
from retas_gpu.catalog.mc_history import McHistory
from retas_gpu.catalog.projection import Azimuthal, Projection
from retas_gpu.catalog.readers.reading import Reading
from retas_gpu.catalog.readers.source import require_file, require_size
from retas_gpu.catalog.region import Region
from retas_gpu.errors import InputError
from retas_gpu.interface.files import FileName, atomic_write
from retas_gpu.interface.saved_parts import (
    MissingPartError,
    named_classes,
    require_classes,
    restored_part,
    restored_prior,
    stored_part,
    stored_prior,
)
from retas_gpu.model.background import Background, KernelDensity, Uniform
from retas_gpu.model.covariates import Covariates
from retas_gpu.model.driver import Driver
from retas_gpu.model.incompleteness import Orphans, ShortTermIncompleteness
from retas_gpu.model.magnitudes import GutenbergRichter
from retas_gpu.model.model import Model, require_compatible
from retas_gpu.model.part import Parameter
from retas_gpu.model.scope import Fitted
from retas_gpu.model.varying_rate import Outlook, Response, VaryingRate
from retas_gpu.tasks.fitting.diagnostics import ShapeCheck
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.version import __version__

FORMAT, VERSION = "retas-fit", 6
_DOCUMENT = "fit.json"
_FIT_FIELDS = (
    *(
        "loglik",
        "converged",
        "covariance_ok",
        "sampled_hessian",
        "fixed",
        "background",
        "null_loglik",
        "max_loglik",
    ),
    *("warnings", "backend", "evaluations", "seconds", "preset", "tolerance", "sum_error"),
)
_FIT_TUPLES = ("on_bound", "generic", "notes")
_CATALOG_FIELDS = ("start", "end", "mc", "delta_m", "filters", "removed", "ties", "timezone")
_CATALOG_TUPLES = ("resolution", "notes", "warnings")
_PARTS = (
    "renewal",
    "triggering",
    "spatial",
    "ruptures",
    "activity",
    "magnitudes",
    "factors",
    "blind_time",
)
_KERNEL_ARRAYS = ("x", "y", "weights", "stretch")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(KeyError, IndexError, ValueError, TypeError, AttributeError),
)


def save(fit: Fit, path: FileName) -> None:
    model, catalog = fit.model, fit.catalog
    arrays = {"cov": fit.cov.to_numpy()}
    arrays |= {
        f"events/{name}": values
        for name in ("t", "x", "y", "m", "inside")
        if (values := getattr(catalog, name)) is not None
    }
    background = None
    if isinstance(kernels := model.background, KernelDensity):
        arrays |= {f"background/{name}": getattr(kernels, name) for name in _KERNEL_ARRAYS}
        background = {"bandwidth": kernels.bandwidth, "projection": _stored_map(kernels.projection)}
    covariates = _as_dict(model.covariates)
    if covariates:
        arrays["covariates"] = covariates.pop("sample")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "fit": {name: getattr(fit, name) for name in _FIT_FIELDS + _FIT_TUPLES},
        "shape_check": _as_dict(fit.shape_check),
        "priors": {name: stored_prior(law, fit.stderr[name]) for name, law in fit.priors.items()},
        "free": list(fit.cov.index),
        "model": {
            **{name: stored_part(getattr(model, name)) for name in _PARTS},
            "background": background,
            "orphans": _as_dict(model.orphans),
            "rate": _as_dict(model.rate),
            "covariates": covariates,
            "incompleteness": _as_dict(model.incompleteness),
        },
        "region": _as_dict(catalog.region),
        "projection": _stored_map(catalog.projection),
        "mc_history": _as_dict(catalog.mc_history),
        "readings": list(map(asdict, catalog.readings)),
        "origin_us": None if catalog.origin is None else to_microseconds("origin", catalog.origin),
        "catalog": {name: getattr(catalog, name) for name in _CATALOG_FIELDS + _CATALOG_TUPLES},
        "rows": [
            _stored_column(catalog.rows[name], f"rows/{k}", arrays)
            for k, name in enumerate(catalog.rows)
        ],
    }
    with atomic_write(path, catalog.sources) as stream, zipfile.ZipFile(stream, "w") as archive:
        # The lightest compression, which also keeps the ratio far below the reader's limit.
        options: dict[str, Any] = {"compress_type": zipfile.ZIP_DEFLATED, "compresslevel": 1}
        archive.writestr(_DOCUMENT, json.dumps(document, indent=0), **options)
        for name, values in arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, values, allow_pickle=False)
            archive.writestr(f"{name}.npy", buffer.getvalue(), **options)


def load(path: FileName, parts: Iterable[type] = ()) -> Fit:
    """Read a file written by `Fit.save`, in this release or an earlier one.

    Parameters
    ----------
    path : str or path-like
        The file.
    parts : list of classes
        Those of your own parts that the fit has. A file holds their names and values, but no code.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit.save("fit.retas")
    >>> rg.load("fit.retas").params == fit.params
    True
    """
    file, classes = require_file(path), named_classes(parts)
    damaged = InputError(
        f"{file} is damaged or not a saved fit: restore it, or make one with retas fit --out."
    )
    try:
        with zipfile.ZipFile(file) as archive:
            require_size(
                file, sum(item.file_size for item in archive.infolist()), file.stat().st_size
            )
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise damaged
            if document["version"] <= VERSION:
                return _restored(_migrated(document), archive, classes)
    except MissingPartError:
        raise
    except _DAMAGE:
        raise damaged from None
    raise InputError(
        f"{file} has format version {document['version']}, newer than the {VERSION} that this "
        "release reads: upgrade retas_gpu."
    )


def _migrated(document: dict[str, Any]) -> dict[str, Any]:
    """A document of any earlier version, as today's."""
    if document["version"] == 1:
        document["model"] |= {"ruptures": None, "incompleteness": None, "orphans": None}
        document["fit"] |= {"preset": None, "generic": [], "notes": []}
        document["fit"] |= {"tolerance": 0.0, "sum_error": 0.0}
        document |= {"shape_check": None, "mc_history": None}
    if document["version"] <= 2:
        model = document["model"]
        model["triggering"]["name"] = "tapered omori" if "tau" in model["triggering"] else "omori"
        model["ruptures"] = model["ruptures"] and model["ruptures"] | {"name": "ruptures"}
        for slot in filter(model.get, ("renewal", "triggering", "spatial", "ruptures")):
            model[slot] = {"name": model[slot].pop("name"), "fields": model[slot]}
        document["fit"]["max_loglik"], document["priors"] = None, {}
    if document["version"] <= 3:
        document["readings"], document["catalog"]["timezone"] = [], None
    if document["version"] <= 4:
        document["model"]["rate"] = None
    if document["version"] <= 5:
        model = document["model"]
        model["magnitudes"] = {"name": GutenbergRichter.NAME, "fields": model["magnitudes"]}
        model |= {"factors": [], "blind_time": None, "activity": model.get("activity")}
    return document


def _as_dict(value: Any) -> dict[str, Any] | None:
    return None if value is None else asdict(value)


def _stored_map(projection: Projection | None) -> dict[str, Any] | None:
    marked = {"azimuthal": True} if isinstance(projection, Azimuthal) else {}
    return None if projection is None else asdict(projection) | marked


def _map(stored: dict[str, Any] | None) -> Projection | None:
    if stored is None:
        return None
    kind = Azimuthal if stored.get("azimuthal") else Projection
    return kind(stored["units"], stored["longitude"], stored["latitude"])


def _region(stored: dict[str, Any]) -> Region:
    if "radius" in stored:
        return Circle.around(stored["longitude"], stored["latitude"], stored["radius"])
    return Region(tuple(map(tuple, stored["vertices"])), stored["is_box"])


def _stored_column(column: pd.Series, member: str, arrays: dict[str, Host]) -> dict[str, Any]:
    entry = {"name": column.name}
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        arrays[member] = microseconds_of(column)
        return entry | {"times": member}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        arrays[member] = column.to_numpy()
        return entry | {"array": member}
    present = column.astype(object).where(column.notna(), None)
    plain = (str, int, float, type(None))
    return entry | {"values": [v if isinstance(v, plain) else str(v) for v in present]}


def _array(archive: zipfile.ZipFile, member: str) -> Host:
    content = archive.read(f"{member}.npy")  # checks the CRC
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("the header does not match the data")
    return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))


def _restored(document: dict[str, Any], archive: zipfile.ZipFile, classes: dict[str, Any]) -> Fit:
    catalog, stored = _catalog(document, archive), document["model"]
    require_classes(stored, classes)
    model = Model(
        **{name: restored_part(stored[name], classes) for name in _PARTS},
        background=_background(stored["background"], archive),
        region=catalog.region,
        projection=catalog.projection,
        incompleteness=stored["incompleteness"]
        and ShortTermIncompleteness(**stored["incompleteness"]),
        orphans=stored["orphans"] and Orphans(**stored["orphans"]),
        rate=stored["rate"] and _rate(stored["rate"]),
        covariates=_covariates(stored.get("covariates"), archive),
        fitted=Fitted.to(catalog),
    )
    require_compatible(model, catalog)
    catalog = model.observed(catalog)
    fields = {name: document["fit"][name] for name in _FIT_FIELDS}
    fields |= {name: tuple(document["fit"][name]) for name in _FIT_TUPLES}
    return Fit(
        model=model._with_sample(catalog, anew=True),
        catalog=catalog,
        cov=pd.DataFrame(_array(archive, "cov"), document["free"], document["free"]),
        shape_check=document["shape_check"] and ShapeCheck(**document["shape_check"]),
        priors={name: restored_prior(law) for name, law in document["priors"].items()},
        **fields,
    )


def _rate(stored: dict[str, Any]) -> VaryingRate:
    def tupled(value: Any) -> Any:
        return tuple(map(tupled, value)) if isinstance(value, list) else value

    if response := stored["response"]:
        driver = Driver(**{name: tuple(values) for name, values in response["driver"].items()})
        response = Response(**response | {"driver": driver})
    stored = stored | {"outlooks": tuple(Outlook(*each) for each in stored["outlooks"])}
    return VaryingRate(
        **{name: tupled(value) for name, value in stored.items()} | {"response": response}
    )


def _covariates(stored: dict[str, Any] | None, archive: zipfile.ZipFile) -> Covariates | None:
    if stored is None:
        return None
    columns, slopes, means = (tuple(stored[name]) for name in ("columns", "slopes", "means"))
    parameters = tuple(Parameter(**fields) for fields in stored["parameters"])
    sample = _array(archive, "covariates").reshape(len(columns), -1)
    return Covariates(columns, slopes, means, parameters, sample)


def _background(stored: dict[str, Any] | None, archive: zipfile.ZipFile) -> Background:
    if stored is None:
        return Uniform()
    return KernelDensity(
        bandwidth=stored["bandwidth"],
        projection=_map(stored["projection"]),
        **{name: _array(archive, f"background/{name}") for name in _KERNEL_ARRAYS},
    )


def _catalog(document: dict[str, Any], archive: zipfile.ZipFile) -> Catalog:
    located = "events/x.npy" in archive.namelist()
    events = {
        name: frozen(_array(archive, f"events/{name}"), bool if name == "inside" else float)
        for name in ("t", "m", "inside", *(("x", "y") if located else ()))
    }
    rows = pd.DataFrame({entry["name"]: _column(entry, archive) for entry in document["rows"]})
    stored, region, origin = document["catalog"], document["region"], document["origin_us"]
    # The kernels do not check bounds, so they must only see well-formed events.
    t = events["t"]
    if not (
        all(a.shape == (len(rows),) and np.isfinite(a).all() for a in events.values())
        and (np.diff(t) > 0).all()
        and t[0] >= 0 <= stored["start"] < stored["end"] >= t[-1]
        and events["inside"].any()
    ):
        raise ValueError("the events are not a catalog")
    fields: dict[str, Any] = {"x": None, "y": None} | events
    fields |= {name: stored[name] for name in _CATALOG_FIELDS}
    fields |= {name: tuple(stored[name]) for name in _CATALOG_TUPLES}
    history = document["mc_history"]
    return Catalog(
        rows=rows,
        readings=tuple(Reading(**reading) for reading in document["readings"]),
        mc_history=history and McHistory(tuple(history["days"]), tuple(history["levels"])),
        region=region and _region(region),
        projection=_map(document["projection"]),
        origin=None if origin is None else utc_time(origin),
        **fields,
    )


def _column(entry: dict[str, Any], archive: zipfile.ZipFile) -> Any:
    if "times" in entry:
        return utc_times(_array(archive, entry["times"]))
    return _array(archive, entry["array"]) if "array" in entry else entry["values"]
