"""The services known by name, and the queries that every service understands."""

import math
import os
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit, urlunsplit

import numpy as np

from retas_gpu.catalog.region import Region, require_region
from retas_gpu.errors import InputError

_PATH = "/fdsnws/event/1"
HOSTS = {
    "usgs": "earthquake.usgs.gov",
    "geonet": "service.geonet.org.nz",
    "ingv": "webservices.ingv.it",
    "emsc": "www.seismicportal.eu",
    "scedc": "service.scedc.caltech.edu",
    "ncedc": "service.ncedc.org",
    "isc": "www.isc.ac.uk",
    "sed": "eida.ethz.ch",
    "geofon": "geofon.gfz.de",
}
# QuakeML is the one format that all must offer, and GeoNet's text rounds magnitudes.
_FORMATS = {"usgs": "csv"}
_RETIRED = ("earthscope", "iris")
_MANAGED = {"start", "starttime", "end", "endtime", "limit", "offset"}
_HAIR = 1e-6
Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Service:
    """`parameters` go with every query."""

    url: str
    parameters: dict[str, str]

    @classmethod
    def named(cls, service: Any) -> "Service":
        name = str(service).strip()
        if name.lower() in _RETIRED:
            raise InputError("EarthScope's (IRIS's) event service is retired: use usgs or isc.")
        if host := HOSTS.get(name.lower()):
            return cls(
                f"https://{host}{_PATH}/query", {"format": _FORMATS.get(name.lower(), "xml")}
            )
        try:
            parts = urlsplit(name)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not name.isascii() or " " in name:
            raise InputError(
                f"Unknown service {service!r}: give one of {', '.join(HOSTS)}, or the http or "
                "https "
                "address of an FDSN event service."
            )
        own = dict(parse_qsl(parts.query))
        if clash := sorted(own.keys() & _MANAGED):
            raise InputError(
                f"Leave {', '.join(clash)} out of the address: give start and end as options."
            )
        path = parts.path.rstrip("/").removesuffix("/query")
        path += "" if "/event/" in path or parts.path.rstrip("/").endswith("/query") else _PATH
        return cls(
            urlunsplit((parts.scheme, parts.netloc, f"{path}/query", "", "")),
            {"format": "xml"} | own,
        )

    def query(self, box: Box | None, first: int, last: int, min_magnitude: float | None) -> str:
        """For the seconds since 1970 from `first` to `last`."""
        values: dict[str, Any] = {
            "starttime": np.datetime64(first, "s"),
            "endtime": np.datetime64(last, "s"),
        }
        if box:
            names = "minlongitude", "maxlongitude", "minlatitude", "maxlatitude"
            edges = list(zip(names, box, strict=True))[2 * (box[1] - box[0] >= 360) :]
            values |= {name: np.format_float_positional(edge, 8, trim="-") for name, edge in edges}
        if min_magnitude is not None:
            values["minmagnitude"] = f"{min_magnitude:g}"
        return f"{self.url}?{urlencode(self.parameters | values, safe=':')}"

    def event_query(self, event_id: str) -> str:
        return f"{self.url}?{urlencode(self.parameters | {'eventid': event_id}, safe=':')}"

    def in_format(self, query: str, name: str) -> str:
        values = dict(parse_qsl(urlsplit(query).query)) | {"format": name}
        return f"{self.url}?{urlencode(values, safe=':')}"


def is_service(name: Any) -> bool:
    """Whether a name stands for a service, and not for a file."""
    if not isinstance(name, str) or os.path.isfile(name):
        return False
    return name.lower() in (*HOSTS, *_RETIRED) or name.lower().startswith(("http://", "https://"))


def boxes(region: Region | None) -> list[Box | None]:
    """Around the region. Services number longitudes from -180 or from 0, and find nothing in a box
    across their seam, so it is cut at both. One round the globe is asked for by latitude alone."""
    if region is None:
        return [None]
    west, east, south, north = require_region(region).on_globe().bounds
    if east - west >= 360:
        return [(-180.0, 180.0, south, north)]
    found: list[Box | None] = []
    for half in range(math.floor(west / 180), math.floor(east / 180) + 1):
        turns = 360 * math.floor((half + 1) / 2)
        low, high = max(west, 180.0 * half) - turns, min(east, 180.0 * (half + 1)) - turns
        if low < high or low == 0:
            found.append((low, -_HAIR if high == 0 > low else max(high, low + _HAIR), south, north))
    return found
