"""Compiling kernels once, and running them on threads."""

import hashlib
import logging
import os
import re
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

# Kernels allocate nothing, so they can do without reference counts in their loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_log = logging.getLogger("retas_gpu")
_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (retas_gpu[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels. numba would compile it anew for every constant that it is passed."""
    helper: Any = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    template = helper.get_call_template
    helper.get_call_template = lambda kinds, named: template([*map(unliteral, kinds)], named)
    return helper


def kernel(function: Callable[..., Any]) -> Any:
    """numba caches beside the source, or in the user's cache folder if that is read-only.

    It watches only the kernel's own file, so the name that it caches under covers the rest.
    """
    function.__qualname__ += f"_{source_digest(function.__module__)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        _say("No folder can hold compiled kernels: set NUMBA_CACHE_DIR to compile only once.")
        return numba.njit(**_OPTIONS)(function)


@cache
def source_digest(module: str) -> str:
    """A hash of a module, and of all that it imports from the package, directly or not."""
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            sources[name], imported = _source_and_imports(name)
            pending += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:12]


@cache
def _source_and_imports(module: str) -> tuple[bytes, list[str]]:
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    imported = []
    for parent, names in _IMPORT.findall(source.decode()):
        imported += [parent, *(f"{parent}.{name}" for name in re.findall(r"\b[a-z_]+\b", names))]
    return source, imported


@cache
def _say(message: str) -> None:
    _log.warning(message)


class _CompileNotice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("retas_gpu"):
            _say("Compiling CPU kernels. This happens once, and takes some seconds.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def thread_count() -> int:
    """Follows NUMBA_NUM_THREADS and numba.set_num_threads."""
    return int(numba.get_num_threads())


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="retas")


def run_all(task: Callable[[Any], Any], items: Iterable[Any], shared: bool = True) -> None:
    """Threads take the next item as they finish. Unlike numba's own parallel loops, this balances
    uneven work, lets Ctrl-C through, and is safe under forks and other threads. Work that
    is not `shared` stays on this thread."""
    pending = list(items)[::-1]
    helpers = min(thread_count(), len(pending)) - 1 if shared and len(pending) > 1 else 0

    def drain() -> None:
        while True:
            try:
                item = pending.pop()
            except IndexError:
                return
            task(item)

    futures = [_pool(thread_count() - 1, os.getpid()).submit(drain) for _ in range(helpers)]
    try:
        drain()
    finally:
        pending.clear()
        for future in futures:
            if not future.cancel():
                future.result()


def per_thread(make: Callable[[], Any]) -> Callable[[], Any]:
    """Gives each thread a value of its own, made when it first asks."""
    own = threading.local()

    def value() -> Any:
        if not hasattr(own, "value"):
            own.value = make()
        return own.value

    return value


def run_ranges(task: Callable[[int, int], Any], count: int, size: int, shared: bool = True) -> None:
    """Cover 0..count with ranges of `size`, last first: later events cost more."""
    starts = reversed(range(0, count, size))
    run_all(lambda start: task(start, min(start + size, count)), starts, shared)
