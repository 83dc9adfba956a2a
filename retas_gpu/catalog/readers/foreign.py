"""Formats that are not read, named so that the user knows what to do."""

import re
from collections.abc import Iterable

from retas_gpu.errors import InputError

_EXPORT, _UNPACK = "export its events as CSV", "unpack it, and give the catalog inside"
_SHAPEFILE = "a shapefile", "export its table as CSV or GeoJSON"
_BY_CONTENT = {
    rb"\x00\x00\x27\x0a": _SHAPEFILE,
    rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\x00": ("a shapefile's dBase table", _EXPORT),
    rb"\xd0\xcf\x11\xe0": ("an old Office file (xls)", "save it as xlsx or CSV"),
    rb"%PDF": ("a PDF document", "download the events as CSV"),
    rb"\x89HDF|CDF[\x01\x02]": ("an HDF5 or NetCDF file", _EXPORT),
    rb"SQLite format": ("an SQLite database or GeoPackage", _EXPORT),
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]": ("an R data file", "use write.csv"),
    rb"\x93NUMPY": ("a NumPy array", "load it and use Catalog.from_arrays"),
    rb"\x80[\x02-\x05]": ("a Python pickle", "load it yourself and use Catalog.from_frame"),
    rb"ARROW1": ("an Arrow (Feather) file", "save it as Parquet or CSV"),
    rb"BZh\d1AY": ("a bzip2 archive", _UNPACK),
    rb"\xfd7zXZ": ("an xz archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard archive", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", _UNPACK),
    rb".{257}ustar": ("a tar archive", _UNPACK),
    rb"\d{6}[DRQM][ \x00][A-Z0-9 ]{12}[\x07\x08]": ("miniSEED", "give a catalog, not waveforms"),
    rb"# *\d{4}( +\d\d?){4}( +-?[\d.]+){8} +\d+\s+\w+ +-?[\d.]+ +-?[\d.]+ +[PS]\s": (
        "hypoDD's phase file",
        "give its event.dat or hypoDD.reloc",
    ),
    rb"\d{12}[ \d]{6}[ S][ \d]{7}[ EW][ \d]{4}[ \d-]{5}": (
        "a Hypoinverse archive or Y2000 summary",
        "write its readable summary, or CSV",
    ),
}
_BY_MEMBER = {
    r".*\.shp": _SHAPEFILE,
    r".*\.kml": ("KML (KMZ)", _EXPORT),
    r".*\.npy": ("a NumPy archive", "load it and use Catalog.from_arrays"),
    r"content\.xml": ("an OpenDocument file", "save it as xlsx or CSV"),
    r"word/.*": ("a Word document", "save its table as CSV"),
}
_BY_ROOT = {
    "kml": ("KML", _EXPORT),
    "seiscomp": ("SeisComP XML", "convert it to QuakeML"),
    "fdsnstationxml": ("StationXML", "give a catalog of events, not of stations"),
    "workbook": ("an XML spreadsheet", "save it as xlsx or CSV"),
    **dict.fromkeys(("rss", "feed"), ("a news feed", "download the events as CSV")),
}


def refuse_content(source: object, head: bytes) -> None:
    for mark, kind in _BY_CONTENT.items():
        if re.match(mark, head, re.DOTALL):
            raise _refusal(source, *kind)


def refuse_members(source: object, names: Iterable[str]) -> None:
    for name in names:
        for mark, kind in _BY_MEMBER.items():
            if re.fullmatch(mark, name, re.IGNORECASE):
                raise _refusal(source, *kind)


def markup_refusal(source: object, root: str) -> InputError:
    if kind := _BY_ROOT.get(root.lower()):
        return _refusal(source, *kind)
    fix = "the download may have saved an error page" if root.lower() == "html" else _EXPORT
    return InputError(f"{source} is <{root[:30]}> markup, not QuakeML: {fix}.")


def _refusal(source: object, kind: str, fix: str) -> InputError:
    return InputError(f"{source} is {kind}, which is not read: {fix}.")
