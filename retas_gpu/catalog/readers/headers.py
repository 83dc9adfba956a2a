"""What headers mean."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from retas_gpu.catalog.zones import ABBREVIATION, JAPAN
from retas_gpu.errors import InputError

# Within a role, a name of an earlier group wins; two names of one group are ambiguous.
_NAMES = {
    "time": (
        "time origintime datetime timestring eventtime origindatetime isotime dateandtime",
        "timestamp utc origin otime ot hhmmssss hhmmss hhmm hrmn hhmmsscc clock timeofday",
        "hora fechahora fechayhora horaorigen datahora heure dateheure ora orario dataora "
        "tempoorigine uhrzeit zeit herdzeit saat zaman oluszamani tijd tid czas waktu jam "
        "время ωρα 時刻 時間 时间 发震时刻 发震时间 発生時刻 地震の発生時刻 地震時間 발생시각",
    ),
    "elapsed": ("t days timedays epoch unixtime",),
    "date": (
        "date origindate eventdate yyymmdd yyyymmdd",
        "yymmdd fecha data datum dato tarih olustarihi tanggal tgl дата ημερομηνια "
        "日付 年月日 日期 発生日 地震の発生日",
    ),
    "decimal_year": ("decimalyear decyear",),
    "year": ("year yr yyyy", "yyy ano anno annee jahr yil год 年"),
    "month": ("month", "mon mo mm", "mes mese mois monat ay месяц 月"),
    "day": ("day", "dy da dd", "dia giorno jour tag gun день 日"),
    "hour": ("hour hours", "hr ho hh", "stunde час 時 时"),
    "minute": ("minute minutes", "min mi mn", "minuto minuti dakika минута 分"),
    "second": (
        "second seconds",
        "sec se ss",
        "ssss segundo seg secondo secondi seconde sekunde saniye секунда 秒",
    ),
    "longitude": (
        "longitude lon long lng",
        "longtitude longitud longitudine lange laenge langengrad boylam bujur "
        "долгота 経度 经度 經度 "
        "경도",
    ),
    "latitude": (
        "latitude lat",
        "lattitude latitud latitudine breite breitengrad enlem lintang широта 緯度 纬度 위도",
    ),
    "longitude_minutes": ("longitudeminutes longitudemin lonmin longmin 経度分",),
    "latitude_minutes": ("latitudeminutes latitudemin latmin 緯度分",),
    "longitude_seconds": ("longitudeseconds longitudesec lonsec longsec",),
    "latitude_seconds": ("latitudeseconds latitudesec latsec",),
    "longitude_side": ("ew we londir lonhemisphere",),
    "latitude_side": ("ns latdir lathemisphere",),
    "depth": (
        "depth dep focaldepth",
        "profundidad profundidade prof profondeur profondita tiefe derinlik der diepte kedalaman "
        "глубина βαθος 深さ 深度 震源深度 깊이",
    ),
    "magnitude": (
        "magnitude mag m mw ml mb ms md mww mj mjma prefmag preferredmagnitude",
        "magnitud magnitudo starke buyukluk магнитуда μεγεθος マグニチュード 震级 規模 규모",
    ),
    "magnitude_type": ("magnitudetype magtype",),
    "event_type": ("eventtype etype", "type et"),
    "event_id": ("eventid publicid evid eqid", "id"),
    "agency": ("agency net network author", "source contributor"),
    "place": ("place regionname eventlocationname locationname", "region location"),
    "catalog_id": ("catalogid",),
    "updated": ("updated modificationtime lastupdate lastupdated lastmodified",),
    "status": ("status",),
}


def _plain(header: str) -> str:
    """In lower case and without accents."""
    letters = unicodedata.normalize("NFKD", header.casefold().replace("ı", "i"))
    return (
        "".join(c for c in letters if not unicodedata.combining(c))
        .casefold()
        .strip()
        .lstrip("#%")
        .strip("\"' ")
    )


_ROLES = {
    _plain(name): (role, rank)
    for role, groups in _NAMES.items()
    for rank, group in enumerate(groups)
    for name in group.split()
}
TEXT_ROLES = ("event_id", "event_type", "magnitude_type", "agency", "place", "catalog_id")
VERSION_ROLES = ("updated", "status")
"""These say which version of an event holds, and are not returned."""
CLOCK_ROLES = ("year", "month", "day", "hour", "minute", "second")
_LONGEST_NAME = 120
_UNIT_WORDS = "km|m|deg|degrees|utc|gmt|local|n|e|s|w|mw|ml|mb|ms|md"
_UNIT = re.compile(rf"[(\[](.*?)[)\]]|(?<=\w)[\s_/,°]+({_UNIT_WORDS})$|^(utc|gmt|local)[\s_]+")
_ZONED = re.compile(rf"(.*(?:time|date|waktu|hora))[\s_]+({ABBREVIATION})")
_DEPTH = re.compile(r"\b(depths?|dep|prof\w*|\w*tiefe|evdp|depthkm|depthm)\b|^[zh] km$")
_ABOUT_DEPTH = re.compile(r"err|unc|sig|std|dev|type|fix|flag|ref|water|sea|moho|slab|min|max")
_LENGTH_UNITS = {"m": r"\b(depth)?(m|met(er|re)s?)\b", "mi": r"\b(mi|miles)\b"}
# Headers of formats that define their zone.
_ZONES = {
    "UTC": (
        *({"eventid", "magauthor"}, {"eventid", "longtitude"}, {"yyy/mm/dd", "et"}),
        *({"time_string", "catalog_id"}, {"publicid", "origintime"}),
    ),
    JAPAN: ({"地震の発生日", "地震の発生時刻"},),
}


def zone_of(header: Sequence[str]) -> str | None:
    names = set(map(_plain, header))
    marked = (
        zone for zone, marks in _ZONES.items() for mark in marks if set(map(_plain, mark)) <= names
    )
    return next(marked, None)


def _words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:_LONGEST_NAME])
    return " ".join(re.findall(r"[^\W_]+", _plain(spaced)))


def may_be_depth(header: str) -> bool:
    """For names like Depth_In_Km or hypo_depth, which count only if no usual one is there."""
    return bool(_DEPTH.search(words := _words(header))) and not _ABOUT_DEPTH.search(words)


def length_unit_of(header: str) -> str:
    words = _words(header)
    return next((unit for unit, mark in _LENGTH_UNITS.items() if re.search(mark, words)), "km")


def unit_of(header: str) -> str:
    """What a header says besides its name: "km" for "Depth (km)"."""
    if zoned := _ZONED.fullmatch(_plain(header)):
        return zoned[2]
    match = _UNIT.search(_plain(header))
    return "".join(filter(None, match.groups())).strip("° ") if match else ""


@lru_cache(4096)
def _role_of(header: str) -> tuple[str, int] | None:
    plain = _plain(header)
    if re.search(r"err|uncert|sigma|±|type", unit_of(header)):
        return _ROLES.get(re.sub(r"[\W_]", "", plain))
    bare = zoned[1] if (zoned := _ZONED.fullmatch(plain)) else _UNIT.sub("", plain)
    names = (re.sub(r"[\W_]", "", text) for text in (plain, bare))
    return next((_ROLES[name] for name in names if name in _ROLES), None)


def candidates(header: Sequence[str]) -> dict[str, list[int]]:
    """For each role, the positions of the columns with the best claim to it."""
    claims: dict[str, dict[int, list[int]]] = {}
    claim = None
    for position, name in enumerate(header):
        after_hour = claim and claim[0] == "hour"
        claim = _role_of(name) if len(name) <= _LONGEST_NAME else None
        if after_hour and _plain(name) == "mm":
            claim = "minute", 1
        if claim:
            claims.setdefault(claim[0], {}).setdefault(claim[1], []).append(position)
    return {role: ranks[min(ranks)] for role, ranks in claims.items()}


def checked_mapping(columns: Mapping[str, str | int] | None) -> dict[str, str]:
    """The user's `columns` as {role: header}; the reverse, as in pandas' rename, also works."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError("columns must map roles to headers, like {'magnitude': 'Mw'}.")
    pairs = [(str(key), str(value)) for key, value in columns.items()]
    for reading in (pairs, [(value, key) for key, value in pairs]):
        if all(role in _NAMES for role, _ in reading):
            return dict(reading)
    unknown = next(key for key, _ in pairs if key not in _NAMES)
    raise InputError(f"columns has no role '{unknown}': use {', '.join(_NAMES)}.")


def is_position(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 6


def mapped(header: Sequence[str], mapping: Mapping[str, str]) -> dict[str, list[int]]:
    """Where the headers that the user named are; exact spelling wins over letter case, and both
    over a position."""
    found = {}
    for role, name in mapping.items():
        exact = [i for i, cell in enumerate(header) if cell.strip() == name]
        loose = [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
        placed = [int(name) - 1] if is_position(name) and 0 < int(name) <= len(header) else []
        if positions := exact or loose or placed:
            found[role] = positions
    return found
