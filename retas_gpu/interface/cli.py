"""The `retas` command."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from retas_gpu.errors import RetasError, RetasWarning
from retas_gpu.interface.commands import (
    aftershocks,
    assessing,
    catalogs,
    fitting,
    forecasting,
    options,
    rolling,
    saved_fit,
)
from retas_gpu.interface.commands.selecting import with_option_groups
from retas_gpu.interface.doctor import run_doctor
from retas_gpu.version import __version__

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        options.say(f"retas {__version__}")
        raise typer.Exit


@app.callback()
def retas(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit, check, simulate, decluster and forecast earthquake catalogs with renewal ETAS."""


def doctor(
    device: options.Device = None,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Check every kernel, and time a large fit.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Print versions, and check and time every available back end."""
    findings = run_doctor(options.informer(as_json), device, benchmark)
    if as_json:
        options.print_json(findings)
    raise typer.Exit(0 if findings["healthy"] else 1)


for command in (
    *(fitting.demo, catalogs.fetch, catalogs.mc, fitting.fit, assessing.show, assessing.check),
    *(assessing.score, assessing.bootstrap, assessing.posterior, saved_fit.decluster),
    *(saved_fit.simulate, aftershocks.aftershocks, forecasting.forecast, forecasting.backtest),
    *(rolling.rolling, rolling.floatcsep, doctor),
):
    app.command()(with_option_groups(command))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    options.tell(f"warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RetasWarning)
            warnings.showwarning = _show_warning
            app(arguments, prog_name="retas")
    except RetasError as error:
        options.tell(f"error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        options.tell("error: The computer ran out of memory: use fewer events, days or catalogs.")
        sys.exit(BAD_INPUT)
