"""Which column holds what."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from retas_gpu.errors import InputError

# Within a role, a name of an earlier group wins; two names of one group are ambiguous.
_NAMES = {
    "time": (
        "time origintime datetime timestring eventtime origindatetime isotime dateandtime",
        "timestamp utc origin otime ot hhmmssss hhmmss clock timeofday",
    ),
    "date": ("date origindate eventdate yyymmdd yyyymmdd",),
    "decimal_year": ("decimalyear decyear",),
    "year": ("year yr yyyy",),
    "month": ("month", "mon mo mm"),
    "day": ("day", "dy da dd"),
    "hour": ("hour hours", "hr ho hh"),
    "minute": ("minute minutes", "min mi mn"),
    "second": ("second seconds", "sec se ss"),
    "longitude": ("longitude lon long lng",),
    "latitude": ("latitude lat",),
    "depth": ("depth dep focaldepth",),
    "magnitude": ("magnitude mag m mw ml mb ms md mww mj mjma prefmag preferredmagnitude",),
    "magnitude_type": ("magnitudetype magtype",),
    "event_type": ("eventtype etype", "type et"),
    "event_id": ("eventid publicid evid eqid", "id"),
    "agency": ("agency net network author", "source contributor"),
    "place": ("place regionname eventlocationname locationname", "region location"),
    "catalog_id": ("catalogid",),
}
_ROLES = {
    name: (role, rank)
    for role, groups in _NAMES.items()
    for rank, group in enumerate(groups)
    for name in group.split()
}
TEXT_ROLES = ("event_id", "event_type", "magnitude_type", "agency", "place", "catalog_id")
CLOCK_ROLES = ("year", "month", "day", "hour", "minute", "second")
_ONLY_LABELS = {"event_id", "magnitude_type", "agency", "place"}
_UNIT_WORDS = "km|m|deg|degrees|utc|gmt|local|n|e|s|w|mw|ml|mb|ms|md"
_UNIT = re.compile(rf"[(\[](.*?)[)\]]|(?<=\w)[\s_/,°]+({_UNIT_WORDS})$|^(utc|gmt|local)[\s_]+")


def _plain(header: str) -> str:
    return unicodedata.normalize("NFKC", header).strip().lstrip("#%").strip("\"' ").casefold()


def unit_of(header: str) -> str:
    """What a header says besides its name: "km" for "Depth (km)"."""
    match = _UNIT.search(_plain(header))
    return "".join(filter(None, match.groups())).strip("° ") if match else ""


def _role_of(header: str) -> tuple[str, int] | None:
    plain = _plain(header)
    if len(plain) > 80:
        return None
    if re.search(r"err|uncert|sigma|±|type", unit_of(header)):
        return _ROLES.get(re.sub(r"[\W_]", "", plain))
    names = (re.sub(r"[\W_]", "", text) for text in (plain, _UNIT.sub("", plain)))
    return next((_ROLES[name] for name in names if name in _ROLES), None)


def candidates(header: Sequence[str]) -> dict[str, list[int]]:
    """For each role, the positions of the columns with the best claim to it."""
    claims: dict[str, dict[int, list[int]]] = {}
    for position, name in enumerate(header):
        if claim := _role_of(name):
            claims.setdefault(claim[0], {}).setdefault(claim[1], []).append(position)
    return {role: ranks[min(ranks)] for role, ranks in claims.items()}


def checked_mapping(columns: Mapping[str, str] | None) -> dict[str, str]:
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


def mapped(header: Sequence[str], mapping: Mapping[str, str]) -> dict[str, list[int]]:
    """Where the headers that the user named are; exact spelling wins over letter case."""
    found = {}
    for role, name in mapping.items():
        exact = [i for i, cell in enumerate(header) if cell.strip() == name]
        loose = [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
        if positions := exact or loose:
            found[role] = positions
    return found


def assign_roles(source: str, header: Sequence[str], mapping: Mapping[str, str]) -> dict[str, int]:
    """The position of every column that will be read."""
    listed = ", ".join(name.strip()[:30] for name in header[:25] if name.strip())
    chosen = mapped(header, mapping)
    for role in mapping.keys() - chosen.keys():
        raise InputError(
            f"{source} has no column '{mapping[role]}' for the {role} (it has {listed}): "
            "correct --columns."
        )
    taken = {position for positions in chosen.values() for position in positions}
    found = candidates(["" if i in taken else name for i, name in enumerate(header)]) | chosen

    unused: Sequence[str]
    if "date" in found or not {"year", "month", "day"} <= found.keys():
        clock_parts = "date" in found and "time" not in found and "hour" in found
        unused = CLOCK_ROLES[:3] if clock_parts else CLOCK_ROLES
    else:
        unused = CLOCK_ROLES[3:] if "time" in found else ()
    found = {role: positions for role, positions in found.items() if role not in unused}
    if found.keys() & {"time", "date", "year"}:
        found.pop("decimal_year", None)
    elif "decimal_year" not in found:
        raise InputError(
            f"{source} has no time column (it has {listed}): name it with --columns time=HEADER, "
            "or give days without dates to Catalog.from_arrays."
        )
    required = ["magnitude"]
    if found.keys() & {"longitude", "latitude"}:
        required += ["longitude", "latitude"]
    if found.keys() & {"hour", "second"}:
        required += ["hour", "minute"]
    for role in required:
        if role not in found:
            raise InputError(
                f"{source} has no {role} column (it has {listed}): "
                f"name it with --columns {role}=HEADER."
            )
    for role, positions in found.items():
        if len(positions) > 1 and role not in _ONLY_LABELS:
            names = [header[position].strip() for position in positions]
            fix = f"choose one with --columns {role}={names[0]} (columns= in Python)"
            raise InputError(
                f"{source} has several {role} columns ({', '.join(names)}): "
                f"{fix if len(set(names)) > 1 else 'rename all but one'}."
            )
    return {role: positions[0] for role, positions in found.items()}
