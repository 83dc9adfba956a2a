"""Outputs appear whole or not at all, and never replace an input."""

import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from retas_gpu.errors import InputError

FileName = str | os.PathLike[str]


def check_outputs(outputs: Iterable[FileName | None], inputs: Iterable[FileName | None]) -> None:
    """Find what would stop a write before any long work starts."""
    sources = [Path(name).expanduser() for name in inputs if name]
    seen = set()
    for name in (name for name in outputs if name):
        target = _target(name, sources)
        if target in seen:
            raise InputError(f"Two outputs are both {name}: give each its own name.")
        seen.add(target)
        with explained(name):
            _scratch_beside(target).unlink()


@contextmanager
def atomic_write(name: FileName, inputs: Iterable[FileName] = ()) -> Iterator[IO[bytes]]:
    target = _target(name, [Path(source) for source in inputs])
    with explained(name):
        scratch = _scratch_beside(target)
        try:
            with scratch.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                scratch.chmod(stat.S_IMODE(target.stat().st_mode))
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _target(name: FileName, inputs: list[Path]) -> Path:
    with explained(name):
        target = Path(name).expanduser().resolve()
        if not target.exists():
            return target
        if not target.is_file():
            raise InputError(f"Cannot write {name}: it is a folder or a device, so name a file.")
        if any(source.exists() and target.samefile(source) for source in inputs):
            raise InputError(f"Cannot write {name}: it is an input file, so choose another name.")
        if not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {name}: it is read-only, so choose another name.")
    return target


def _scratch_beside(target: Path) -> Path:
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    scratch.touch(exist_ok=False)
    return scratch


@contextmanager
def explained(name: FileName) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot write {name} ({error.strerror}): choose a folder that exists, "
            "is writable and has room."
        ) from None
