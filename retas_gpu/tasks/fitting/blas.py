"""LAPACK rounds differently with each number of BLAS threads, and Dask workers have fewer than
the caller. One thread makes a fit the same everywhere, and leaves the cores to the kernels."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
# The limit is the whole process's, so the first fit in sets it and the last one out lifts it.
_holders: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()
