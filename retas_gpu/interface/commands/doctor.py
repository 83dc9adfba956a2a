"""`retas doctor`."""

from typing import Annotated

from typer import Exit, Option

from retas_gpu.interface.commands import options
from retas_gpu.interface.doctor import run_doctor


def doctor(
    device: options.Device = None,
    benchmark: Annotated[
        bool, Option("--benchmark", help="Check every kernel, and time a large fit.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Print versions, and check and time every available back end."""
    findings = run_doctor(options.informer(as_json), device, benchmark)
    if as_json:
        options.print_json(findings)
    raise Exit(0 if findings["healthy"] else 1)
