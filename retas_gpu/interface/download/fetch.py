"""`fetch_catalog`: a window is halved until the service gives all of each part.

Paging by offset would lose events when the catalog changes between two pages.
"""

import hashlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from retas_gpu.catalog import limits
from retas_gpu.catalog.clock import microseconds_of, to_microseconds
from retas_gpu.catalog.matching import pairs
from retas_gpu.catalog.readers.joining import in_time_order
from retas_gpu.catalog.readers.read import read_catalog
from retas_gpu.catalog.readers.skipped import NoEventsError
from retas_gpu.catalog.region import Region
from retas_gpu.catalog.rounding import MAGNITUDE_TOLERANCE
from retas_gpu.catalog.versions import MARK, bare_ids_of
from retas_gpu.errors import InputError, require_number, silenced, warn
from retas_gpu.interface.download import client
from retas_gpu.interface.download.client import (
    DownloadError,
    RefusedError,
    TooManyEventsError,
    TooMuchError,
    TooSlowError,
    TryAgainError,
)
from retas_gpu.interface.download.services import Box, Service, boxes
from retas_gpu.interface.files import FileName, atomic_write, check_outputs
from retas_gpu.interface.tables import write_csv
from retas_gpu.tasks.progress import Progress

MOST_QUERIES = 10_000
# Some services cut an answer short at a round number of events, and do not say so.
_ROUND = 50
_MOST_HALVINGS = 12
# Some services leave out events of just the least magnitude, so they are asked for a little less.
_BELOW_LEAST = 0.001
_MICROSECONDS = 10**6
_FOLDER_NAME_LENGTH = 100
# The USGS answers 409 for an event that it has deleted.
_NO_SUCH_EVENT = (400, 404, 409)


def fetch_catalog(
    service: str,
    *,
    start: Any,
    end: Any = None,
    region: Region | None = None,
    min_magnitude: float | None = None,
    out: FileName | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Download events from an FDSN service.

    Parameters
    ----------
    service : str
        A name like "usgs", or the service's address.
    start, end : date-like
        Events with start <= time < end are fetched; `end` is by default now.
    region : Region, optional
        The box around it is fetched; by default the world.
    min_magnitude : float, optional
        The least magnitude.
    out : str or path-like, optional
        A CSV file to write them to. The same call then resumes after an interruption.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    pandas.DataFrame
        As from `read_catalog`.
    """
    source, areas = Service.named(service), boxes(region)
    least = None if min_magnitude is None else require_number("min_magnitude", min_magnitude)
    first = to_microseconds("start", start)
    last = time.time_ns() // 1000 if end is None else to_microseconds("end", end)
    if first >= last:
        raise InputError(f"start ({start}) must be before end ({end or 'now'}).")
    check_outputs([out], [])
    with _parts_folder(out, repr((source, areas, least, first, end and last))) as folder:
        last = _first_end(folder, last)
        window = first // _MICROSECONDS, -(-last // _MICROSECONDS)
        with Progress(progress, len(areas) * (window[1] - window[0])) as display:
            asked = None if least is None else least - _BELOW_LEAST
            download = _Download(source, asked, folder, display)
            frames = [frame for area in areas for frame in download.parts(area, *window)]
        events = _merged(frames, first, last, least)
        if download.untyped:
            warn("The service gave no event types, so any blasts will pass as earthquakes.")
        if out and len(events):
            write_csv(events, out)
    if not len(events):
        raise NoEventsError(
            "The service has no events for this query: widen the region or the window, or lower "
            "min_magnitude."
        )
    return events


def fetch_event(service: str, event_id: str) -> pd.DataFrame:
    """One row, which has a time, a place and a magnitude."""
    url, answer = Service.named(service).event_query(event_id), "no event"
    with tempfile.TemporaryDirectory() as folder, silenced():
        try:
            attempt = partial(_events_at, url, Path(folder) / "event")
            events = client.with_retries(url, attempt, lambda _: None) if event_id else None
        except TooMuchError as failure:
            raise DownloadError(f"The service {failure}: try again later.") from None
        except RefusedError as refusal:
            if refusal.status not in _NO_SUCH_EVENT:
                raise
            events, answer = None, f"status {refusal.status}"
    if events is None or len(events) != 1:
        answer = answer if events is None else f"{len(events):,} events"
        raise InputError(
            f"The service does not know an event with the id {event_id!r} (it answered with "
            f"{answer}): check the id, and that it is this service's."
        )
    if events.reindex(columns=["time", "longitude", "latitude", "magnitude"]).isna().any(axis=None):
        raise InputError(f"The service has no time, place or magnitude for {event_id} yet: wait.")
    return events


@contextmanager
def _parts_folder(out: FileName | None, query: str) -> Iterator[Path]:
    """Beside `out` it outlives a failure, and so does not have to be downloaded again."""
    if out is None:
        with tempfile.TemporaryDirectory() as name:
            yield Path(name)
        return
    target = Path(out).expanduser().resolve()
    folder = target.with_name(f".{target.name[:_FOLDER_NAME_LENGTH]}.{_digest(query)}.parts")
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    except DownloadError as error:
        if any(folder.glob("*.events")):
            raise DownloadError(
                f"{error} What has arrived is in {folder}, and the same command resumes from there."
            ) from None
        shutil.rmtree(folder)
        raise
    shutil.rmtree(folder)


def _first_end(folder: Path, last: int) -> int:
    """An end of "now" stays that of the first attempt, so that its parts still fit."""
    if not (note := folder / "end").exists():
        with atomic_write(note) as stream:
            stream.write(str(last).encode())
    return int(note.read_text())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class _Download:
    def __init__(
        self, service: Service, least: float | None, folder: Path, display: Progress
    ) -> None:
        self._service, self._least, self._folder, self._display = service, least, folder, display
        self._queries = self._events = self._seconds = self._failures = self.untyped = 0

    def parts(self, box: Box | None, first: int, last: int) -> Iterator[pd.DataFrame]:
        url = self._service.query(box, first, last, self._least)
        path = self._folder / f"{_digest(url)}.events"
        if (halved := path.with_suffix(".halved")).exists():
            events, whole = None, False
        else:
            events, whole = self._answer(url, path, last - first > 1)
        if not whole:
            halved.touch()
            middle = (first + last) // 2
            yield from self.parts(box, first, middle)
            yield from self.parts(box, middle, last)
            return
        self._seconds += last - first
        if events is not None:
            self._events += len(events)
            if self._events > limits.MAX_EVENTS:
                raise InputError(f"The limit is {limits.MAX_EVENTS:,} events: raise min_magnitude.")
            yield self._typed(events, url)
        self._show(f"{self._events:,} events, up to {pd.Timestamp(last, unit='s').date()}")

    def _answer(self, url: str, path: Path, divisible: bool) -> tuple[pd.DataFrame | None, bool]:
        """The events, and whether they are all that the window has."""
        if (queries := self._queries + 1) > MOST_QUERIES:
            raise DownloadError(
                f"The download takes over {MOST_QUERIES:,} queries: ask for less at a time."
            )
        self._queries = queries
        try:
            events = client.with_retries(url, partial(self._try, url, path, divisible), self._show)
        except (TooManyEventsError, TooMuchError) as refusal:
            if divisible:
                return None, False
            raise DownloadError(
                f"Even for one second, the service {refusal}: narrow the region."
            ) from None
        cut = events is not None and len(events) % _ROUND == 0
        if cut and not divisible:
            warn(
                f"The service gave {len(events):,} events for one second, and may have left some "
                "out."
            )
        return events, not (cut and divisible)

    def _try(self, url: str, path: Path, divisible: bool) -> pd.DataFrame | None:
        """A service that is too slow however short the window is down, and is only asked again."""
        try:
            # Text without types is not warned of yet, as they are asked for next.
            with silenced() if self._service.parameters["format"] == "text" else nullcontext():
                events = _events_at(url, path)
        except TooMuchError as failure:
            self._failures += 1
            if divisible and self._failures <= _MOST_HALVINGS:
                raise
            if isinstance(failure, TooSlowError):
                raise TryAgainError(str(failure)) from None
            raise DownloadError(f"However short the window, the service {failure}.") from None
        self._failures = 0
        return events

    def _typed(self, events: pd.DataFrame, url: str) -> pd.DataFrame:
        """With the types from another format, where this one lacks or blurs them: the USGS's text
        has none, and GeoNet's QuakeML calls duplicates and distant earthquakes "other event"."""
        types = events.get("event_type", pd.Series("", events.index))
        wanted, other = types == "other event", "text"
        if self._service.parameters["format"] == "text":
            wanted, other = wanted | ("event_type" not in events), "xml"
        if not wanted.any():
            return events
        url = self._service.in_format(url, other)
        path = self._folder / f"{_digest(url)}.events"
        try:
            with silenced():
                second = client.with_retries(url, partial(_events_at, url, path), self._show)
        except (DownloadError, TooMuchError):
            second = None
        if second is None or "event_type" not in second:
            self.untyped += int(wanted.sum()) * ("event_type" not in events)
            return events
        own, theirs = pairs(*(rows.assign(event_id=bare_ids_of(rows)) for rows in (events, second)))
        found = pd.Series(second["event_type"].to_numpy()[theirs], events.index[own])
        return events.assign(event_type=types.mask(wanted, found).fillna(types))

    def _show(self, text: str) -> None:
        self._display.update(text, self._seconds)


def _events_at(url: str, path: Path) -> pd.DataFrame | None:
    if not path.exists():
        client.download(url, path)
    try:
        return None if _is_blank(path) else read_catalog(path)
    except NoEventsError:
        return None
    except InputError as error:
        path.unlink()
        reason = str(error).replace(str(path), "it").partition(": ")[0]
        raise TryAgainError(f"sent an answer that is not a catalog ({reason})") from None


def _is_blank(path: Path) -> bool:
    """Empty, or nothing but FDSN text's header and footer."""
    with path.open("rb") as stream:
        return all(not line.strip() or line.startswith(b"#") for line in stream)


def _merged(frames: list[pd.DataFrame], first: int, last: int, least: float | None) -> pd.DataFrame:
    """Parts overlap at their edges. Of an event that was revised meanwhile, the later stays."""
    if not frames:
        return pd.DataFrame()
    events = pd.concat(frames, ignore_index=True)
    ids = events["event_id"].fillna("") if "event_id" in events else pd.Series("", events.index)
    repeated = ids.duplicated(keep="last").where(ids != "", events.duplicated(keep="last"))
    stamps = microseconds_of(events["time"])
    inside = events["time"].isna() | ((stamps >= first) & (stamps < last))
    if least is not None:
        inside &= ~(least - events["magnitude"]).between(MAGNITUDE_TOLERANCE, 2 * _BELOW_LEAST)
    events = in_time_order(events[inside & ~repeated].drop(columns=MARK, errors="ignore"))
    events.attrs = {"sources": []}
    return events
