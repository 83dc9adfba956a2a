"""Global CMT's ndk, ISF and Nordic bulletins, through ObsPy."""

import io
import re
import warnings
from collections.abc import Iterator

from retas_gpu.catalog import limits
from retas_gpu.catalog.readers import objects
from retas_gpu.catalog.readers.extras import imported
from retas_gpu.catalog.readers.table import Table
from retas_gpu.errors import InputError, warn

_MARKS = {
    "NDK": re.compile(r"\A\s*(.*\n){2}CENTROID:"),
    "IMS10BULLETIN": re.compile(
        r"^DATA_TYPE (BULLETIN|EVENT) (IMS|ISF)", re.MULTILINE | re.IGNORECASE
    ),
    "NORDIC": re.compile(
        r"\A( *\r?\n)* \d{4} [ \d]\d[ \d]\d.[ \d]\d[ \d]\d [ \d.]{4}.[LRD].{57}[1 ]\r?\n"
    ),
}
_NAMES = {"NDK": "an ndk file", "IMS10BULLETIN": "an ISF bulletin", "NORDIC": "a Nordic file"}
_LOST_EVENT = re.compile(r"Could not parse event|Skipped last", re.IGNORECASE)


def kind_of(head: str) -> str | None:
    return next((kind for kind, mark in _MARKS.items() if mark.search(head)), None)


def read_table(source: str, kind: str, lines: Iterator[str], skip_bad_rows: bool) -> Table:
    obspy = imported("obspy", "bulletins", f"{source} is {_NAMES[kind]}")
    content = io.BytesIO()
    for line in lines:
        if line.strip() or kind != "NDK":
            content.write(line.encode("latin-1" if kind == "NORDIC" else "ascii", "replace"))
        if content.tell() > limits.MAX_WHOLE_FILE_BYTES:
            raise InputError(
                f"{source} is a bulletin over the limit of {limits.MAX_WHOLE_FILE_BYTES // 2**20} "
                "MiB: split it."
            )
    text = content.getvalue()
    if kind == "IMS10BULLETIN":
        # ObsPy knows the ISC's bulletin under one of its names, and needs it on the first line.
        text = (
            b"DATA_TYPE BULLETIN IMS1.0:short\n"
            + re.split(rb"(?im)^DATA_TYPE.*\n", text, maxsplit=1)[1]
        )
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            catalog = obspy.read_events(io.BytesIO(text), format=kind)
    except Exception as error:
        # Its parsers raise whatever a bad line happens to cause.
        raise InputError(
            f"{source} is {_NAMES[kind]} that ObsPy cannot read ({str(error)[:120]}): mend it, or "
            "download it again."
        ) from None
    for lost in (
        str(w.message).splitlines()[0] for w in said if _LOST_EVENT.search(str(w.message))
    ):
        if not skip_bad_rows:
            raise InputError(f"{source}: {lost} Mend it, or give --skip-bad-rows.")
        warn(f"{source}: {lost}")
    return objects.obspy_table(source, catalog)
