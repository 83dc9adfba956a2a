"""One query, with bounded retries and waits."""

import datetime
import email.utils
import gzip
import http.client
import re
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib import error, request
from urllib.parse import urlsplit

from retas_gpu.errors import RetasError
from retas_gpu.interface.files import atomic_write
from retas_gpu.version import __version__

ATTEMPTS, LONGEST_WAIT_SECONDS = 5, 120.0
SILENCE_SECONDS, ANSWER_SECONDS = 120.0, 1800.0
LARGEST_ANSWER_BYTES = 2**30
_BUSY, _TIMED_OUT = (408, 429, 500, 502, 503), (504, 524)
_BROKEN = (OSError, EOFError, zlib.error, http.client.HTTPException)
_OVER_A_LIMIT = re.compile(
    r"exceed|too (many|much|large)|more than|(search|result|event) limit", re.IGNORECASE
)


class DownloadError(RetasError, OSError):
    """A service did not give the catalog."""


class TooManyEventsError(DownloadError):
    """The service wants a shorter window."""


class RefusedError(DownloadError):
    """The service will not answer this query, however often it is asked."""

    status = 0


class TooMuchError(Exception):
    """An answer is too large or takes too long, where a shorter window may do."""


class TooSlowError(TooMuchError):
    """Nothing came in time."""


class TryAgainError(Exception):
    def __init__(self, reason: str, wait: float | None = None) -> None:
        super().__init__(reason)
        self.wait = wait


def with_retries(url: str, attempt: Callable[[], Any], waiting: Callable[[str], None]) -> Any:
    host = urlsplit(url).hostname
    for number in range(1, ATTEMPTS + 1):
        try:
            return attempt()
        except TryAgainError as failure:
            reason, wait = (
                str(failure),
                2.0 ** (number - 2) if failure.wait is None else failure.wait,
            )
        if wait > LONGEST_WAIT_SECONDS:
            raise DownloadError(
                f"{host} {reason}, and asks for a wait of {wait:,.0f} s: try again then."
            )
        if number < ATTEMPTS:
            waiting(f"{host} {reason}; trying again in {wait:.0f} s")
            time.sleep(wait)
    raise DownloadError(
        f"{host} {reason}, in the last of {ATTEMPTS} attempts: check the address and the "
        "connection, or try again later."
    )


def download(url: str, path: Path) -> None:
    """The file appears only if the answer came whole. It is empty if there are no events."""
    headers = {"User-Agent": f"retas_gpu/{__version__}", "Accept-Encoding": "gzip"}
    try:
        answer = _opener().open(request.Request(url, headers=headers), timeout=SILENCE_SECONDS)
    except error.HTTPError as refusal:
        with refusal:
            raise _meaning(url, refusal) from None
    except TimeoutError:
        # It has the query. A failure to connect comes as a URLError.
        raise TooSlowError(f"gave no answer in {SILENCE_SECONDS:g} s") from None
    except (OSError, ValueError, http.client.HTTPException) as failure:
        raise TryAgainError(
            f"could not be reached ({getattr(failure, 'reason', failure)})"
        ) from None
    deadline, last = time.monotonic() + ANSWER_SECONDS, b"\n"
    with answer, atomic_write(path) as stream:
        body = gzip.GzipFile(fileobj=answer) if _is_packed(answer) else answer
        while piece := _next_piece(body):
            stream.write(piece)
            last = piece[-1:]
            if stream.tell() + (answer.length or 0) > LARGEST_ANSWER_BYTES:
                raise TooMuchError(f"sent over {LARGEST_ANSWER_BYTES / 2**30:g} GiB")
            if time.monotonic() > deadline:
                raise TooMuchError(f"took over {ANSWER_SECONDS / 60:g} minutes to answer")
        measured = answer.length is not None or answer.chunked or body is not answer
        if answer.length or not (measured or last in b"\n>}"):
            raise TryAgainError("broke off its answer")


def _is_packed(answer: Any) -> bool:
    return "gzip" in answer.headers.get("Content-Encoding", "").lower()


def _next_piece(body: Any) -> bytes:
    try:
        return bytes(body.read1(2**16))
    except TimeoutError:
        raise TooSlowError(f"fell silent for {SILENCE_SECONDS:g} s") from None
    except _BROKEN:
        raise TryAgainError("broke off its answer") from None


def _opener() -> request.OpenerDirector:
    """For http and https alone, after a redirect too."""
    opener = request.OpenerDirector()
    for handler in (
        request.ProxyHandler, request.HTTPHandler, request.HTTPSHandler, request.UnknownHandler,
        request.HTTPDefaultErrorHandler, request.HTTPRedirectHandler, request.HTTPErrorProcessor,
    ):  # fmt: skip
        opener.add_handler(handler())
    return opener


def _meaning(url: str, refusal: error.HTTPError) -> Exception:
    try:
        body: Any = gzip.GzipFile(fileobj=refusal) if _is_packed(refusal) else refusal
        text = " ".join(re.sub(r"<[^>]*>", " ", body.read(4096).decode(errors="replace")).split())
    except _BROKEN:
        text = ""
    said = f"answered {refusal.code}" + (f" ({text[:200]})" if text else "")
    if refusal.code == 413 or (refusal.code == 400 and _OVER_A_LIMIT.search(text)):
        return TooManyEventsError(said)
    if refusal.code in _TIMED_OUT:
        return TooSlowError(said)
    if refusal.code in _BUSY:
        return TryAgainError(said, _seconds_until(refusal.headers.get("Retry-After", "")))
    fix = "check the options" if refusal.code == 400 else "check that this is an FDSN event service"
    refused = RefusedError(f"{url} {said}: {fix}.")
    refused.status = refusal.code
    return refused


def _seconds_until(retry_after: str) -> float | None:
    if re.fullmatch(r"\s*[0-9]{1,12}(\.[0-9]*)?\s*", retry_after):
        return float(retry_after)
    try:
        moment = email.utils.parsedate_to_datetime(retry_after)
    except ValueError:
        return None
    return max(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() - time.time(), 0.0)
