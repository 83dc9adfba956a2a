"""`retas fit` and `retas demo`."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import RetasWarning, require_choice
from retas_gpu.interface import demo as synthetic
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.selecting import Files, Reading, Selecting
from retas_gpu.interface.report import describe_fit, json_summary
from retas_gpu.interface.tables import write_csv
from retas_gpu.interface.terminal import say, tell
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.model.gap_laws import RENEWALS
from retas_gpu.model.kernels import SPATIALS
from retas_gpu.tasks.fitting import backgrounds
from retas_gpu.tasks.fitting.fit import FitInterrupted, fit_each
from retas_gpu.tasks.fitting.priors import prior_from_text
from retas_gpu.tasks.fitting.request import GAMMA, Options, Request
from retas_gpu.tasks.fitting.result import Fit, compare

Values = list[str] | None
PAPERS_LAWS = ["exponential", "weibull", "gamma"]


def fit(
    files: Files,
    selecting: Selecting,
    *,
    renewal: Annotated[
        str | None,
        Option(
            help="gamma (the default), exponential, weibull or bpt; several, with commas; "
            "or all, for the first three."
        ),
    ] = None,
    spatial: Annotated[
        str | None, Option(help="gaussian (the default), power-law, or none for time only.")
    ] = None,
    background: Annotated[
        str | None,
        Option(
            help="kde (the default), uniform, declustered, none, or a saved fit of earlier years."
        ),
    ] = None,
    min_bandwidth: Annotated[
        float | None, Option(help="Of the declustered background. Default: 5.56 km at most.")
    ] = None,
    preset: Annotated[
        str | None,
        Option(
            help="forecast: the power law, declustered, and the next three options. "
            "forecast-varying: with a varying rate too."
        ),
    ] = None,
    ruptures: Annotated[
        bool | None, Option(help="Give large events aftershocks along their ruptures.")
    ] = None,
    incompleteness: Annotated[
        bool | None, Option(help="Allow for small events missed after large ones.")
    ] = None,
    sequence_productivity: Annotated[
        bool | None, Option(help="Let forecasts learn each sequence's own productivity.")
    ] = None,
    taper: Annotated[bool | None, Option(help="Multiply the Omori law by exp(-lag / tau).")] = None,
    background_rate: Annotated[
        str | None, Option(help="varying lets the rate of main-shocks drift. Default: steady.")
    ] = None,
    driver: options.Driver = None,
    activity: Annotated[
        bool | None, Option(help="Let aftershocks follow their recent surplus or deficit.")
    ] = None,
    blind_time: Annotated[
        bool, Option(help="Allow for events missed seconds after any other.")
    ] = False,
    productivity: Annotated[
        Values, Option(metavar="COLUMN,...", help="What it also depends on, such as depth.")
    ] = None,
    magnitudes: Annotated[
        str | None, Option(help="gutenberg-richter (the default) or tapered.")
    ] = None,
    parts: options.Parts = None,
    fixed: Annotated[Values, Option(metavar="NAME=VALUE,...", help="Parameters to hold.")] = None,
    initial: Annotated[Values, Option(metavar="NAME=VALUE,...", help="Starting values.")] = None,
    priors: Annotated[
        Values,
        Option(metavar="NAME=LAW,...", help="Laws of scipy.stats, such as 'p=norm(1.1,0.1)'."),
    ] = None,
    shape_check: Annotated[
        bool, Option(help="Repeat a test that rejects shape = 1 under a better model.")
    ] = True,
    precision: Annotated[str, Option(help="auto, float64 or mixed.")] = "auto",
    tolerance: options.Tolerance = DEFAULT_TOLERANCE,
    backend: options.BackendName = "auto",
    device: options.Device = None,
    reading: Reading,
    out: Annotated[Path | None, Option(help="Save the fit (the best, of several) here.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Fit RETAS to a catalog. Exits with 1 if a fit did not converge."""
    laws = [GAMMA] if renewal is None else PAPERS_LAWS if renewal == "all" else renewal.split(",")
    for law in laws:
        require_choice("renewal", str(law), [*RENEWALS, "all"])
    require_choice("spatial", (spatial or "none").lower(), [*SPATIALS, "none"])
    held, guesses = options.parse_pairs("fixed", fixed), options.parse_pairs("initial", initial)
    beliefs = {
        k: prior_from_text(text) for k, text in options.parse_pairs("priors", priors).items()
    }
    earlier = (
        background
        if background and background not in backgrounds.NAMES and Path(background).is_file()
        else None
    )
    options.check_paths([out], plot, [*files, *selecting.inputs, earlier, driver, *(parts or [])])
    density = (
        options.open_fit(Path(earlier), parts) if earlier else background or Options.background
    )
    catalog, rows = selecting.catalog(reading, files)
    kernel = Options.spatial if spatial is None else spatial.lower()
    chosen = Options(
        None if kernel == "none" else kernel,
        density,
        min_bandwidth=min_bandwidth,
        fixed=held,
        initial=guesses,
        preset=preset,
        ruptures=ruptures,
        incompleteness=incompleteness,
        sequence_productivity=sequence_productivity,
        taper=taper,
        priors=beliefs,
        background_rate=background_rate,
        driver=driver,
        activity=activity,
        blind_time=blind_time,
        productivity=[name.strip() for text in productivity or () for name in text.split(",")],
        magnitudes=magnitudes,
        shape_check=shape_check,
        precision=precision,
        tolerance=tolerance,
    )
    request = Request.checked(catalog, list(dict.fromkeys(laws)), chosen)
    inform = options.informer(as_json)
    inform(f"Read {rows:,} rows: {request.catalog}")
    fits = _fitted(request, backend, device)
    _print_fits(fits, as_json)
    if out:
        fits[0].save(out)
        inform(f"\nSaved the {fits[0].renewal} fit to {out}")
    if plot:
        fits[0].plot(plot, backend=backend)
    raise Exit(0 if all(result.converged for result in fits) else 1)


def demo(
    seed: int = 1,
    out: Annotated[Path | None, Option(help="Write the synthetic catalog to this CSV.")] = None,
    plot: options.Plot = None,
    backend: options.BackendName = "auto",
    as_json: options.Json = False,
) -> None:
    """Simulate a catalog, and compare the three renewal laws on it."""
    options.check_paths([out], plot, [])
    model = synthetic.MODEL
    events = synthetic.synthetic_events(seed, backend)
    # The doubts that a real file raises, such as an event listed twice, cannot hold here.
    with warnings.catch_warnings(action="ignore", category=RetasWarning):
        catalog = Catalog.from_frame(
            events,
            region=synthetic.REGION,
            start=synthetic.START,
            end=synthetic.END,
            mc=synthetic.MC,
            units="degrees",
        )
    inform = options.informer(as_json)
    inform("This catalog is synthetic: simulated from Stindl and Chen's gamma fit for New Zealand,")
    inform("  " + ", ".join(f"{name} {value:.4g}" for name, value in model.params.items()))
    inform(catalog)
    request = Request.checked(catalog, PAPERS_LAWS, Options("gaussian", model.background))
    fits = _fitted(request, backend, None)
    _print_fits(fits, as_json)
    if out:
        write_csv(events, out)
        inform(f"\nWrote the synthetic catalog to {out}")
    if plot:
        fits[0].plot(plot, backend=backend)
    raise Exit(0 if all(result.converged for result in fits) else 1)


def _fitted(request: Request, backend: str, device: int | None) -> list[Fit]:
    """Best first."""
    try:
        fits = fit_each(request, backend, device, progress=True)
    except FitInterrupted as stop:
        values = ",".join(f"{name}={value}" for name, value in stop.best.items())
        tell(f"Interrupted. Resume with --initial {values}" if values else "Interrupted.")
        raise Exit(130) from None
    for result in fits:
        for message in result.warnings:
            if message not in request.catalog.warnings:
                tell(f"warning ({result.renewal}): {message}")
    return sorted(fits, key=lambda result: (not result.converged, result.aic))


def _print_fits(fits: list[Fit], as_json: bool) -> None:
    if as_json:
        options.print_json([json_summary(result) for result in fits])
        return
    for result in fits:
        say(f"\n{describe_fit(result, context=False)}")
    if len(fits) > 1:
        table = compare(fits).drop(columns=["spatial", "background"])
        say(f"\nRanked by AIC:\n{table.to_string(index=False, float_format='%.2f')}")
