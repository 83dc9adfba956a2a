"""QuakeML, streamed one event at a time, with entities refused."""

from collections.abc import Iterator
from typing import IO
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from retas_gpu.catalog.readers import foreign
from retas_gpu.catalog.readers.table import Row, Table
from retas_gpu.errors import InputError, warn

HEADER = (
    "time (UTC)",
    "lon",
    "lat",
    "depth (m)",
    "mag",
    "magtype",
    "type",
    "id",
    "agency",
    "place",
)


def read_table(source: str, stream: IO[bytes] | IO[str]) -> Table:
    return Table(source, HEADER, _events(source, stream), "event", own_header=False)


def _events(source: str, stream: IO[bytes] | IO[str]) -> Iterator[Row]:
    open_elements: list[Element] = []
    count = 0
    undecided: list[int] = []
    try:
        for action, element in iterparse(stream, events=("start", "end")):
            if action == "start":
                element.tag = element.tag.rpartition("}")[2]
                if not open_elements and element.tag.lower() != "quakeml":
                    raise foreign.markup_refusal(source, element.tag)
                open_elements.append(element)
                continue
            open_elements.pop()
            if len(open_elements) == 2:
                if element.tag == "event":
                    count += 1
                    yield count, _fields(element, count, undecided)
                open_elements[-1].remove(element)
    except DefusedXmlException:
        raise InputError(
            f"{source} declares XML entities, which QuakeML does not need: remove its DOCTYPE."
        ) from None
    except (ParseError, LookupError, UnicodeError) as error:
        raise InputError(f"{source} is not well-formed XML ({error}): download it again.") from None
    if undecided:
        warn(
            f"{source}: {len(set(undecided)):,} event(s), from event {undecided[0]} on, have "
            "several origins or magnitudes and prefer none; the first was used."
        )


def _fields(event: Element, number: int, undecided: list[int]) -> list[str]:
    def preferred(kind: str) -> Element:
        options = event.findall(kind)
        wanted = _text(event, f"preferred{kind.title()}ID")
        for option in options:
            if option.get("publicID", "").strip() == wanted:
                return option
        if len(options) > 1:
            undecided.append(number)
        return options[0] if options else Element(kind)

    origin, magnitude = preferred("origin"), preferred("magnitude")
    return [
        *(_text(origin, f"{name}/value") for name in ("time", "longitude", "latitude", "depth")),
        _text(magnitude, "mag/value"),
        _text(magnitude, "type"),
        _text(event, "type"),
        event.get("publicID", ""),
        _text(origin, "creationInfo/agencyID"),
        _text(event, "description/text"),
    ]


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
