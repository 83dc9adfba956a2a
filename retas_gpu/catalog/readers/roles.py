"""Which column to read for what, from the headers and from what the first rows hold."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from retas_gpu.catalog.readers import headers, stamps, times
from retas_gpu.catalog.readers.cells import MISSING, NUMBER, Cells, is_comment
from retas_gpu.catalog.readers.headers import CLOCK_ROLES
from retas_gpu.errors import InputError, warn

SAMPLE_ROWS = 200
Claims = dict[str, list[int]]
_ONLY_LABELS = {"event_id", "magnitude_type", "agency", "place", *headers.VERSION_ROLES}
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d?([.,]\d*)?)?\s*([ap]m|z|utc)?", re.IGNORECASE)
_HHMMSS = re.compile(r"\d{6}(\.\d*)?")
_HHMMSSCC = re.compile(r"\d{7,8}")
_MAGNITUDE_TYPE = re.compile(r"m([wlbsdchjn]\w{0,3}|e|)(\(\w+\))?|unk?", re.IGNORECASE)


def is_magnitude_type(values: Sequence[str]) -> bool:
    return bool(values) and all(map(_MAGNITUDE_TYPE.fullmatch, values))


class Columns:
    """A header and its first rows."""

    def __init__(
        self,
        source: str,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        mapping: Mapping[str, str],
    ) -> None:
        self._source, self._header = source, header
        self._rows = [
            row
            for row in rows
            if len(row) >= len(header) - 1
            and row
            and not is_comment(row[0])
            and any(cell.strip()[:1].isdigit() for cell in row)
        ]
        self._listed = ", ".join(name.strip()[:30] for name in header[:25] if name.strip())
        self._chosen = headers.mapped(header, mapping)
        for role in mapping.keys() - self._chosen.keys():
            raise InputError(
                f"{source} has no column '{mapping[role]}' for the {role} (it has {self._listed}): "
                "correct --columns, where positions count from 1."
            )
        taken = {position for positions in self._chosen.values() for position in positions}
        unnamed = ["" if i in taken else name for i, name in enumerate(header)]
        self._found = headers.candidates(unnamed) | self._chosen

    def roles(self, counted: bool) -> dict[str, int]:
        """The position of every column that will be read. `counted`: times are plain numbers."""
        of_time = self.time_roles(counted)
        found = {
            role: claims
            for role, claims in self._found.items()
            if role not in (*stamps.ROLES, "elapsed")
        }
        located = found.keys() & {"longitude", "latitude"}
        self._require(found, ["magnitude", *["longitude", "latitude"] * bool(located)])
        if "event_type" not in self._chosen:
            types = found.pop("event_type", [])
            for position in types:
                role = (
                    "magnitude_type" if is_magnitude_type(self._values(position)) else "event_type"
                )
                found.setdefault(role, []).append(position)
        for axis in ("longitude", "latitude"):
            degrees = [
                value for position in found.get(axis, []) for value in self._values(position)
            ]
            if not degrees or any(re.search(r"[.,]\d*[1-9]", value) for value in degrees):
                found.pop(f"{axis}_minutes", None)
                found.pop(f"{axis}_seconds", None)
            sides = [value for p in found.get(f"{axis}_side", []) for value in self._values(p)]
            if not located or not all(side.upper() in "NSEW" for side in sides):
                found.pop(f"{axis}_side", None)
        if "depth" not in found and (depth := self.likely_depth()) is not None:
            found["depth"] = [depth]
        return of_time | self._single(found)

    def likely_depth(self) -> int | None:
        """The one column of numbers whose unusual name speaks of depth."""
        claims = [p for p in self.unread_numbers() if headers.may_be_depth(self._header[p])]
        return claims[0] if len(claims) == 1 else None

    def unread_numbers(self) -> list[int]:
        return [
            p
            for p in self._unread()
            if all(NUMBER.fullmatch(value.lower().removesuffix("km")) for value in self._values(p))
        ]

    def _unread(self) -> list[int]:
        used = {position for claims in self._found.values() for position in claims}
        return [p for p in range(len(self._header)) if p not in used and self._values(p)]

    def _mostly(self, position: int, test: Callable[[str], object]) -> bool:
        values = self._values(position)
        return 2 * sum(bool(test(value)) for value in values) > len(values)

    def _names(self, positions: list[int]) -> str:
        return ", ".join(self._header[p].strip()[:30] or f"number {p + 1}" for p in positions)

    def time_roles(self, counted: bool = False) -> dict[str, int]:
        found = {role: claims for role, claims in self._found.items() if role in stamps.ROLES}
        # Words like datum and data also mean other things.
        dates = [
            p
            for p in found.get("date", [])
            if any(v[0].isdigit() or times.is_time(v) for v in self._values(p))
        ]
        if not dates and "date" not in self._chosen and found.keys() & {"time", "year"}:
            found.pop("date", None)
        wanted = (
            counted
            or "elapsed" in self._chosen
            or not found.keys() & {"time", "date", "year", "decimal_year"}
        )
        if wanted and "elapsed" in self._found and "time" not in self._chosen:
            found = {"time": self._found["elapsed"]}
        for role in found.keys() & {"time", "date"}:
            found[role] = [
                p for p in found[role] if "utc" in headers.unit_of(self._header[p])
            ] or found[role]
        if not {"year", "month", "day"} <= found.keys() or "date" in found:
            parts = "date" in found and "time" not in found and "hour" in found
            unused = CLOCK_ROLES[: 3 if parts else None]
        else:
            unused = CLOCK_ROLES[3:] if "time" in found else ()
        if not found.keys() & {"time", "date", "decimal_year"} and unused and "year" in found:
            found["time"] = found["year"]  # on its own, it can only be a decimal year
        found = {role: claims for role, claims in found.items() if role not in unused}
        if found.keys() & {"time", "date", "year"} and "decimal_year" not in self._chosen:
            found.pop("decimal_year", None)
        elif "decimal_year" in found:
            return self._single({"decimal_year": found["decimal_year"]})
        else:
            raise InputError(
                f"{self._source} has no time column (it has {self._listed}): name it with "
                "--columns time=HEADER."
            )
        if found.keys() & {"hour", "second"}:
            self._require(found, ["hour", "minute"])
        if len(found.get("time", [])) > 1 and self._agree(found):
            found["time"] = found["time"][:1]
        roles = self._single(found)
        main = roles.get("time", roles.get("date"))
        if main is None:
            return self._with_clock(roles)
        if "time" in roles and len(roles) > 1 and self._is_count(main, longer_than=8):
            return self._beside_dates(roles, counted)
        if counted or self._is_count(main):
            return {stamps.COUNT: main}
        if "time" in roles and len(roles) == 1 and self._mostly(main, _CLOCK.fullmatch):
            return self._with_date(main)
        return self._with_clock(roles)

    def _values(self, position: int) -> list[str]:
        cells = (row[position].strip() for row in self._rows if position < len(row))
        return [cell for cell in cells if cell.lower() not in MISSING]

    def _is_count(self, position: int, longer_than: int = 0) -> bool:
        """Whether it holds numbers. Those `longer_than` some digits may be dates like 20160201."""
        values = self._values(position)
        if not values or not all(map(NUMBER.fullmatch, values)):
            return False
        return not self._mostly(position, lambda v: len(v) > longer_than and times.is_time(v))

    def _beside_dates(self, roles: dict[str, int], counted: bool) -> dict[str, int]:
        """Numbers beside dates are clock times, unless they run on from day to day."""
        position, dates = roles["time"], {k: p for k, p in roles.items() if k != "time"}
        values, name = self._values(position), self._names([position])
        numbers = np.array([float(value.replace(",", ".")) for value in values])
        runs_on = (np.diff(numbers) >= 0).all() or (np.diff(numbers) <= 0).all()
        if counted and runs_on:
            return {stamps.COUNT: position}
        if not counted and numbers.min() >= 0:
            if (packed := name.lower().replace("hrmn", "hhmm")) in stamps.PACKED_CLOCKS:
                return dates | {packed: position}
            if any(map(_HHMMSS.fullmatch, values)) and numbers.max() < 240001:
                return roles
            if any(map(_HHMMSSCC.fullmatch, values)) and numbers.max() < 24e6:
                return dates | {"hhmmsscc": position}
        days = {tuple(row[p] for p in dates.values() if p < len(row)) for row in self._rows}
        if numbers.max() > 24e6 or (runs_on and len(days) > 2):
            return {stamps.COUNT: position}
        raise InputError(
            f"{self._source}: column {name} holds numbers beside the dates, and they are not "
            "plainly clock times. "
            + "Leave out --time-unit, as they start again each day. " * counted
            + "Write them as hh:mm:ss, or head them hhmm if they are hours and minutes."
        )

    def _with_date(self, clock: int) -> dict[str, int]:
        """Where the time column has only clock times, the dates may be under an unknown name."""
        dates = [p for p in self._unread() if self._mostly(p, times.is_time)]
        if len(dates) != 1:
            raise InputError(
                f"{self._source} has clock times in column {self._names([clock])}, but no column "
                f"that plainly holds their dates (it has {self._listed}): name it with --columns "
                "date=HEADER, or year=, month= and day=."
            )
        warn(f"{self._source}: column {self._names(dates)} was read as the date.")
        return {"date": dates[0], "time": clock}

    def _readings(self, roles: Mapping[str, int]) -> np.ndarray | None:
        rows = [row for row in self._rows if len(row) > max(roles.values())]
        faults: dict[int, str] = {}
        cells = {
            role: Cells("", "", [row[p] for row in rows], np.arange(len(rows)), faults=faults)
            for role, p in roles.items()
        }
        found = stamps.read_chunk(cells, Counter())
        return None if 2 * len(faults) >= len(rows) else found

    def _agree(self, found: Claims) -> bool:
        """Whether the several time columns give the same times, to the second."""
        rest = {role: claims[0] for role, claims in found.items()}
        first, *others = (self._readings(rest | {"time": position}) for position in found["time"])
        return first is not None and all(
            other is not None
            and any(
                (np.abs(first[order] / 1e6 - other[order] / 1e6) <= 1).all()
                for order in ("month_first", "day_first")
            )
            for other in others
        )

    def _with_clock(self, roles: dict[str, int]) -> dict[str, int]:
        """Where the columns give only dates, the clock may be under a name that is not known."""
        readings = self._readings(roles)
        if (
            readings is None
            or not times.all_at_midnight(readings)
            or "hour" in roles
            or ("time" in roles and len(roles) > 1)
        ):
            return roles
        unread = self._unread()
        clocks = [p for p in unread if self._mostly(p, _CLOCK.fullmatch)]
        names = self._names(clocks or unread[:12])
        if len(clocks) > 1:
            raise InputError(
                f"{self._source} has dates, and several columns that could be their clock times "
                f"({names}): choose one with --columns date=HEADER,time=HEADER."
            )
        if clocks:
            warn(
                f"{self._source}: column {names} was read as the clock time, in UTC unless "
                "--timezone is given."
            )
            return {"date" if role == "time" else role: p for role, p in roles.items()} | {
                "time": clocks[0]
            }
        if any(self._values(p)[0][0].isdigit() for p in unread):
            warn(
                f"{self._source} gives no clock times, so events are at midnight. If they are in "
                f"another column ({names}), name it with --columns time=HEADER, or hour=, minute= "
                "and second=."
            )
        return roles

    def _require(self, found: Claims, roles: list[str]) -> None:
        for role in (role for role in roles if role not in found):
            raise InputError(
                f"{self._source} has no {role} column (it has {self._listed}): "
                f"name it with --columns {role}=HEADER."
            )

    def _single(self, found: Claims) -> dict[str, int]:
        for role, positions in found.items():
            if len(positions) > 1 and role not in _ONLY_LABELS:
                names = [self._header[position].strip() for position in positions]
                choice = names[0] if len(set(names)) > 1 else positions[0] + 1
                raise InputError(
                    f"{self._source} has several {role} columns ({', '.join(names)}): choose one "
                    f"with --columns {role}={choice} (columns= in Python)."
                )
        return {role: positions[0] for role, positions in found.items()}
