"""A zip archive that holds one catalog."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from retas_gpu.catalog.readers import foreign
from retas_gpu.catalog.readers.source import Source, require_size
from retas_gpu.errors import InputError

_BESIDES = re.compile(
    r"(^|/)(__macosx/|\.|(readme|licen[cs]e|copying|citation)[^/]*$)|\.pdf$|/$", re.IGNORECASE
)
DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError)


def only_catalog(source: Source) -> Source | None:
    """None for a workbook, and for an archive so damaged that it might be one."""
    try:
        with source.open(seekable=True) as stream:
            members = zipfile.ZipFile(stream).infolist()
    except InputError:
        raise
    except (*DAMAGE, ValueError):
        return None
    if any(member.filename.startswith("xl/") for member in members):
        return None
    found = [member for member in members if not _BESIDES.search(member.filename)]
    if len(found) != 1 or found[0].filename.lower().endswith((".kml", ".npy")):
        foreign.refuse_members(source, (member.filename for member in found))
        listed = ", ".join(member.filename[:40] for member in found[:8]) or "none"
        raise InputError(
            f"{source} holds {len(found)} files that could be catalogs ({listed}): unzip it, and "
            "give those that you want."
        )
    require_size(source, found[0].file_size, source.size)

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        try:
            with (
                source.open(seekable=True) as stream,
                zipfile.ZipFile(stream).open(found[0]) as member,
            ):
                yield member
        except InputError:
            raise
        except DAMAGE:
            raise InputError(
                f"{source} is a damaged or encrypted zip archive: download it again, or unzip it."
            ) from None

    return Source(f"{source}, {found[0].filename[:80]}", source.size, opened)
