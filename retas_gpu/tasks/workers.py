"""Independent tasks, here or on an executor."""

import os
import signal
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

from retas_gpu.tasks.progress import Progress

T = TypeVar("T")


def map_in_order(
    task: Callable[[int], T],
    items: Iterable[int],
    executor: Executor | None,
    progress: bool,
    what: str = "fits",
) -> list[T]:
    """Run here, or on any executor. Stopping early cancels what has not started."""
    items = list(items)
    futures = [executor.submit(task, item) for item in items] if executor else []
    results = []
    try:
        with Progress(progress, len(items)) as display:
            for done, item in enumerate(items):
                display.update(f"{done:,} of {len(items):,} {what}", done)
                results.append(futures[done].result() if futures else task(item))
    finally:
        for future in futures[len(results) :]:
            future.cancel()
    return results


def process_pool(workers: int) -> ProcessPoolExecutor:
    """Fresh processes, which share out the cores. A forked one could not use a GPU."""
    threads = max(1, (os.cpu_count() or 1) // workers)
    return ProcessPoolExecutor(workers, get_context("spawn"), _start_worker, (threads,))


def _start_worker(threads: int) -> None:
    import numba

    numba.set_num_threads(min(threads, numba.get_num_threads()))
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
