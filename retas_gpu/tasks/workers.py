"""Independent tasks, here or on an executor."""

import math
import os
import pickle
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import closing
from functools import cache
from multiprocessing import get_context
from typing import Any, TypeVar

from retas_gpu.backends.cuda import device
from retas_gpu.errors import BackendError
from retas_gpu.tasks.progress import Progress

T = TypeVar("T")
_SERVE = "from retas_gpu.tasks.workers import serve; serve()"


def map_in_order(
    task: Callable[[Any], T],
    items: Iterable[Any],
    executor: Executor | None,
    progress: bool,
    what: str = "fits",
) -> list[T]:
    items, results = list(items), []
    with (
        Progress(progress, len(items)) as display,
        closing(in_order(task, items, executor)) as done,
    ):
        for number in range(len(items)):
            display.update(f"{number:,} of {len(items):,} {what}", number)
            results.append(next(done))
    return results


def in_order(
    task: Callable[[Any], T],
    items: Iterable[Any],
    executor: Executor | None,
    ahead: float = math.inf,
) -> Generator[T, None, None]:
    """Run here, or on any executor, which is at most `ahead` items before their user. Stopping
    early cancels what has not started."""
    if executor is None:
        yield from map(task, items)
        return
    sent, futures = _scattered(task, executor), deque[Future[T]]()
    try:
        for item in items:
            futures.append(executor.submit(_on_a_worker, sent, item))
            if len(futures) > ahead:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        for future in futures:
            future.cancel()


def worker_count(executor: Any) -> int:
    """Of a pool or a Dask cluster; of any other executor, a guess."""
    if client := getattr(executor, "_client", None):
        return max(sum(client.nthreads().values()), 1)
    return int(getattr(executor, "_max_workers", usable_cores()))


def _scattered(task: Any, executor: Any) -> Any:
    """Dask would send the task, and its catalog, with every item. It resolves a handle instead."""
    if type(executor).__module__.partition(".")[0] != "distributed":
        return task
    client = getattr(executor, "_client", executor)
    client.wait_for_workers(1)
    return client.scatter([task], broadcast=True, hash=False)[0]


def _on_a_worker(task: Callable[[int], T], item: int) -> T:
    """Items take turns over the cards. A fork that has lost them hands over to a new process."""
    if not device.is_lost_to_fork():
        with device.taking_turns(item):
            return task(item)
    helper: Any = _fresh_process(os.getpid())
    try:
        pickle.dump((task, item), helper.stdin)
        helper.stdin.flush()
        result: T
        result, error = pickle.load(helper.stdout)
    except (EOFError, BrokenPipeError):
        raise BackendError(
            "A worker's process for the GPU ended early: its message is above."
        ) from None
    if error:
        raise error
    return result


@cache
def _fresh_process(owner: int) -> "subprocess.Popen[bytes]":
    """Unlike a spawned one, it does not run the user's script again. It ends with its owner."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-c", _SERVE], stdin=pipe, stdout=pipe, env=environment
    )


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        task, item = pickle.load(sys.stdin.buffer)
        try:
            pickle.dump((_on_a_worker(task, item), None), answers)
        except Exception as error:
            pickle.dump((None, error), answers)
        answers.flush()


def usable_cores() -> int:
    """Those that this process may run on, which a batch system often limits."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def process_pool(workers: int) -> ProcessPoolExecutor:
    """Fresh processes, which share out the cores."""
    threads = max(1, usable_cores() // workers)
    return ProcessPoolExecutor(workers, get_context("spawn"), _start_worker, (threads,))


def _start_worker(threads: int) -> None:
    import numba
    from scipy import linalg  # noqa: F401  # loads its BLAS, so that the limit holds for it too
    from threadpoolctl import threadpool_limits

    threadpool_limits(threads, "blas")
    numba.set_num_threads(min(threads, numba.get_num_threads()))
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
