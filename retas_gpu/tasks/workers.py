"""Independent tasks, here or on an executor."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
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
