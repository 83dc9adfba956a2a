"""What a running fit shows, counts, and could be resumed from."""

import math
import time

from retas_gpu.tasks.fitting.coordinates import Point
from retas_gpu.tasks.progress import Progress


class Monitor:
    def __init__(self, display: Progress, latest_is_best: bool) -> None:
        """Heights cannot be compared while the background is refitted, so the latest counts."""
        self._display, self._latest_is_best = display, latest_is_best
        self.stage = ""
        self.restart()

    def restart(self) -> None:
        self._started, self._height = time.perf_counter(), -math.inf
        self.evaluations, self.best, self._settled = 0, dict[str, float](), False

    def settle(self, point: Point) -> None:
        """The estimates are found. Whatever follows fits other models."""
        self.best, self._settled = point.model.params, True

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def observe(self, point: Point, rough: bool) -> None:
        self.evaluations += 1
        higher = self._latest_is_best or point.height > self._height
        if point.finite and higher and not self._settled:
            self._height, self.best = point.height, point.model.params
        about = "about " if rough else ""
        self._display.update(
            f"{self.stage}: evaluation {self.evaluations}, loglik {about}{point.loglik:.3f}"
        )
