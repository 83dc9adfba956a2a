"""Options that several commands take, and how commands speak."""

import json
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from retas_gpu.catalog.readers.extras import imported
from retas_gpu.errors import InputError, require_count
from retas_gpu.interface.files import check_outputs
from retas_gpu.interface.part_files import classes_in
from retas_gpu.interface.report import plain_values
from retas_gpu.interface.saved import load
from retas_gpu.interface.terminal import say, tell
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.workers import process_pool

_CONNECT_SECONDS = 10

Parts = Annotated[
    list[Path] | None,
    Option(help="A Python file with the classes of the fit's own parts. It is run as an import."),
]
BackendName = Annotated[str, Option("--backend", help="auto, cupy, numba or numpy.")]
Device = Annotated[int | None, Option(help="The number of the GPU to use.")]
Seed = Annotated[int | None, Option(help="Makes the result repeatable.")]
Plot = Annotated[Path | None, Option(help="Draw a figure to this .png, .pdf or .svg file.")]
Days = Annotated[float, Option(help="The length of each simulated window.")]
Json = Annotated[bool, Option("--json", help="Print JSON and nothing else.")]
Tolerance = Annotated[
    float, Option(help="The error allowed in the log-likelihood per event; 0 sums every pair.")
]
MMax = Annotated[float | None, Option(help="Default: the largest event's plus 1.")]
MaxEvents = Annotated[int | None, Option(help="Per continuation. Default: 20 million.")]
Driver = Annotated[
    Path | None, Option(help="A file of dates or days, and what drives main-shocks from each on.")
]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to work on.")]
Workers = Annotated[int, Option(help="How many processes to spread the work over.")]


def informer(as_json: bool) -> Callable[[object], None]:
    """Standard output holds JSON alone, if that was asked for."""
    return tell if as_json else say


def print_json(values: Any) -> None:
    say(json.dumps(plain_values(values), indent=2))


def report(as_json: bool, text: object, values: Any) -> None:
    print_json(values) if as_json else say(text)


@dataclass(frozen=True)
class SavedFit:
    path: Annotated[Path, Argument(metavar="FIT", help="A file saved by retas fit --out.")]
    parts: Parts = None

    @property
    def inputs(self) -> list[Path]:
        return [self.path, *(self.parts or [])]

    def open(self) -> Fit:
        return open_fit(self.path, self.parts)


def open_fit(path: Path, parts: list[Path] | None) -> Fit:
    fit = load(path, [kind for file in parts or [] for kind in classes_in(file)])
    if not fit.converged:
        tell(f"warning: the fit in {path} did not converge, so do not rely on what follows.")
    return fit


@contextmanager
def executor_of(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler:
        if workers != 1:
            raise InputError("Give --workers or --scheduler, not both.")
        with _dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif require_count("workers", workers, most=1024) == 1:
        yield None
    else:
        with process_pool(workers) as pool:
            yield pool


def _dask_client(address: str) -> Any:
    distributed = imported("distributed", "dask", "--scheduler works through Dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}): check the address, which is like "
            "tcp://host:8786."
        ) from None
    if not client.nthreads():
        tell(f"The scheduler at {address} has no workers yet: waiting for some.")
    return client


def check_paths(outputs: list[Path | None], plot: Path | None, inputs: list[Any]) -> None:
    if plot:
        from retas_gpu.interface.plots.canvas import figure_format

        figure_format(plot)
    check_outputs([*outputs, plot], inputs)


def parse_pairs(option: str, given: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE items, from repeated options or separated by commas."""
    pairs = {}
    for item in (item for text in given or [] for item in re.split(r",(?=[^,=]+=)", text)):
        name, equals, value = item.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise InputError(f"--{option} needs NAME=VALUE pairs, not '{item}'.")
        pairs[name.strip()] = value.strip()
    return pairs
