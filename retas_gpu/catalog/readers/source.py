"""A file as a stream of bytes or lines: unpacked, decoded, and held to the size limits."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

from retas_gpu.catalog import limits
from retas_gpu.errors import InputError, MissingFileError

_SEPARATORS = ",;\t|"
_ALIKE = bytes.maketrans(b"123456789\r", b"000000000\n")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"Expected a file name, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        if not file.exists():
            raise MissingFileError(f"File not found: {file}. Check its name and folder.")
        if not file.is_file():
            raise InputError(f"{file} is a folder or a stream: give a file.")
        file.open("rb").close()
    except MissingFileError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    return file


def require_size(file: object, unpacked: int, packed: int) -> None:
    if unpacked > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{file} holds more than the limit of {limits.MAX_FILE_BYTES / 2**30:g} GiB: "
            "split it, or drop unused columns."
        )
    if unpacked > max(limits.RATIO_APPLIES_FROM_BYTES, limits.MAX_COMPRESSION_RATIO * packed):
        raise InputError(
            f"{file} unpacks to more than the limit of {limits.MAX_COMPRESSION_RATIO} times its "
            "size, which no catalog does: unpack it yourself if you trust it."
        )


class _Unpacker(io.RawIOBase):
    def __init__(self, file: "Source", packed: IO[bytes]) -> None:
        self._file, self._packed = file, packed
        self._gzip = gzip.GzipFile(fileobj=packed)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._gzip.readinto(buffer)
        except (OSError, EOFError, zlib.error):
            raise InputError(
                f"{self._file} is a damaged or incomplete gzip file: download it again."
            ) from None
        require_size(self._file, self._gzip.tell(), min(self._packed.tell(), self._file.size))
        return count


@dataclass(frozen=True)
class Source:
    """A file, or a member of an archive. `size` is what it takes on the disk."""

    name: str
    size: int
    packed: Callable[[], AbstractContextManager[Any]]

    @classmethod
    def of_file(cls, file: Path) -> "Source":
        size = file.stat().st_size
        require_size(file, size, size)
        return cls(str(file), size, lambda: file.open("rb"))

    @contextmanager
    def open(self, seekable: bool = False) -> Iterator[IO[bytes]]:
        with self.packed() as stream:
            if stream.peek(2)[:2] == b"\x1f\x8b":
                unpacked = io.BufferedReader(_Unpacker(self, stream), 2**20)
                yield io.BytesIO(unpacked.read()) if seekable else unpacked
            else:
                yield stream

    def __str__(self) -> str:
        return self.name


def marked_encoding(head: bytes) -> str | None:
    """The wide encoding that a byte-order mark, or every second byte being zero, reveals."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 and not head[1 - offset :: 2].count(0):
            return encoding
    return None


def text_lines(source: str, text: io.TextIOBase) -> Iterator[str]:
    # A file may be spaced out with blank lines, or end in a spreadsheet's empty rows.
    spare = limits.MAX_SHEET_ROWS
    while line := text.readline(limits.MAX_LINE_BYTES):
        if len(line) > limits.MAX_COLUMNS:
            _require_narrow(source, line)
        spare += 3 if len(line) > 3 and not line.isspace() else -1
        if spare < 0:
            raise too_many_empty_rows(source)
        # Joined files carry a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
        yield line.lstrip("\ufeff\x1a")


def plain_blanks(text: str) -> str:
    """Without old line ends, or the no-break spaces of a web page."""
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def lines_with_digits(source: Source) -> int:
    """But for comments. The count stops soon after the limit of events."""
    count, others = 0, bytes(set(range(256)) - set(b"0123456789#\r\n"))
    with source.open() as stream:
        before = b"\n"
        while count <= limits.MAX_EVENTS and (piece := stream.read(2**24)):
            # With all else taken out, such a line is a line end that a digit follows.
            text = before + piece.translate(_ALIKE, others)
            count, before = count + text.count(b"\n0"), text[-1:]
    return count


def too_many_empty_rows(source: object) -> InputError:
    return InputError(
        f"{source} has over the limit of {limits.MAX_SHEET_ROWS:,} empty rows, or a row number "
        "past it: delete what lies below the events."
    )


def too_wide(source: object) -> InputError:
    return InputError(
        f"{source} has a row over the limit of {limits.MAX_COLUMNS:,} columns: save it with one "
        "event in a row, and without unused columns."
    )


def _require_narrow(source: str, line: str) -> None:
    if len(line) == limits.MAX_LINE_BYTES:
        raise InputError(f"{source} has a line over the limit of 1 MiB, so it is not a catalog.")
    filled = line.rstrip(_SEPARATORS + " \n")
    if (
        max(map(filled.count, _SEPARATORS)) >= limits.MAX_COLUMNS
        or max(map(line.count, _SEPARATORS)) >= limits.MAX_SHEET_COLUMNS
        or len(filled.split(None, limits.MAX_SHEET_COLUMNS)) > limits.MAX_SHEET_COLUMNS
    ):
        raise too_wide(source)
