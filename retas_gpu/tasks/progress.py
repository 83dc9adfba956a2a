"""Progress on standard error, once a task has proved to be slow."""

import sys
import time
from contextlib import suppress
from typing import Any

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LOG_LINES = 20.0


class Progress:
    """A bar on a terminal, and an occasional line in a log."""

    def __init__(self, enabled: bool, total: int | None = None) -> None:
        self.enabled, self._total = enabled, total
        self._started = self._logged = time.monotonic()
        self._bar: Any = None

    def update(self, text: str, done: int = 0) -> None:
        now = time.monotonic()
        if not self.enabled or now - self._started < _QUIET_SECONDS:
            return
        if sys.stderr.isatty():
            self._bar = self._bar or self._new_bar()
            self._bar.update(self._bar.task_ids[0], description=text, completed=done)
        elif now - self._logged >= _SECONDS_BETWEEN_LOG_LINES:
            self._logged = now
            with suppress(BrokenPipeError):
                print(f"{now - self._started:.0f} s: {text}", file=sys.stderr, flush=True)

    def _new_bar(self) -> Any:
        from rich import console, progress

        bar = progress.Progress(
            progress.BarColumn(bar_width=16),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task("", total=self._total)
        bar.start()
        return bar

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
