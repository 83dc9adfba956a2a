"""A file as a stream of bytes or lines: unpacked, decoded, and held to the size limits."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

from retas_gpu.catalog import limits
from retas_gpu.errors import InputError, MissingFileError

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


def require_size(file: Path, unpacked: int, packed: int) -> None:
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
    def __init__(self, file: Path, packed: IO[bytes]) -> None:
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
        require_size(self._file, self._gzip.tell(), self._packed.tell())
        return count


@contextmanager
def open_bytes(file: Path) -> Iterator[IO[bytes]]:
    size = file.stat().st_size
    require_size(file, size, size)
    with file.open("rb") as stream:
        if stream.peek(2)[:2] == b"\x1f\x8b":
            yield io.BufferedReader(_Unpacker(file, stream), 2**20)
        else:
            yield stream


def marked_encoding(head: bytes) -> str | None:
    """The wide encoding that a byte-order mark, or every second byte being zero, reveals."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 and not head[1 - offset :: 2].count(0):
            return encoding
    return None


def text_lines(file: Path, stream: IO[bytes], encoding: str, errors: str) -> Iterator[str]:
    text = io.TextIOWrapper(stream, encoding, errors)
    while line := text.readline(limits.MAX_LINE_BYTES):
        if len(line) == limits.MAX_LINE_BYTES:
            raise InputError(f"{file} has a line over the limit of 1 MiB, so it is not a catalog.")
        # Joined files carry a byte-order mark in the middle, and DOS ends one with Ctrl-Z.
        yield line.lstrip("\ufeff\x1a")
