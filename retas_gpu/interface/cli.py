"""The `retas` command. A subcommand's module, and so NumPy, is imported only when it is called."""

import io
import sys
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from retas_gpu.errors import RetasError, RetasWarning
from retas_gpu.interface.terminal import leaving_on_interrupt, say, tell
from retas_gpu.version import __version__

BAD_INPUT = 2
COMMANDS = {
    "demo": ("fitting", "Compare the three renewal laws on a simulated catalog."),
    "fetch": ("catalogs", "Download a catalog."),
    "mc": ("catalogs", "Estimate the completeness magnitude and b."),
    "fit": ("fitting", "Fit RETAS to a catalog."),
    "show": ("assessing", "Print the report of a saved fit."),
    "check": ("assessing", "Test a fit's residuals."),
    "score": ("assessing", "Score later events."),
    "bootstrap": ("assessing", "Simulate from a fit and refit."),
    "posterior": ("assessing", "Draw a fit's parameters from their posterior."),
    "decluster": ("saved_fit", "Write each event's chance of being a main-shock."),
    "simulate": ("saved_fit", "Simulate catalogs from a fit."),
    "aftershocks": ("aftershocks", "Forecast the sequence of one earthquake."),
    "forecast": ("forecasting", "Forecast the days after a fit's window."),
    "backtest": ("forecasting", "Test forecasts after the large events of later years."),
    "rolling": ("rolling", "Forecast one window after another."),
    "floatcsep": ("rolling", "Answer floatCSEP's call for a forecast."),
    "doctor": ("doctor", "Check and time every back end."),
}
"""Each is the function of that name in a module of `commands/`."""
_STYLE: dict[str, Any] = {
    "add_completion": False,
    "context_settings": {"help_option_names": ["-h", "--help"]},
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
}


class _OnDemand(TyperGroup):
    """It lists placeholders, and swaps in the real command that was asked for."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if (name := args[0]) in COMMANDS:
            with leaving_on_interrupt():
                from retas_gpu.interface.commands.selecting import with_option_groups

                module = import_module(f"retas_gpu.interface.commands.{COMMANDS[name][0]}")
            (own := typer.Typer(**_STYLE)).command()(with_option_groups(getattr(module, name)))
            self.commands[name] = typer.main.get_command(own)
        return super().resolve_command(ctx, args)


app = typer.Typer(cls=_OnDemand, no_args_is_help=True, **_STYLE)
for _name, (_, _summary) in COMMANDS.items():
    app.command(_name, help=_summary)(lambda: None)


def _print_version(asked: bool) -> None:
    if asked:
        say(f"retas {__version__}")
        raise typer.Exit


@app.callback()
def retas(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit, check, simulate, decluster and forecast earthquake catalogs with renewal ETAS."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RetasWarning)
            warnings.showwarning = _show_warning
            app(arguments, prog_name="retas")
    except RetasError as error:
        tell(f"error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        tell("error: The computer ran out of memory: use fewer events, days or catalogs.")
        sys.exit(BAD_INPUT)
