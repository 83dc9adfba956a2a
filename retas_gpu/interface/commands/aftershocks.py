"""`retas aftershocks`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from retas_gpu.interface import aftershocks as forecasting
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.forecasting import Outputs
from retas_gpu.interface.commands.selecting import Reading
from retas_gpu.interface.download.services import HOSTS, is_service


def aftershocks(
    source: Annotated[
        list[str],
        Argument(
            metavar="FILE... | SERVICE",
            help=f"Catalog files; or {', '.join(HOSTS)}, or an FDSN event service's URL.",
        ),
    ],
    event: Annotated[
        str | None, Option(help="An id or a time. Default: the largest of the last 30 days.")
    ] = None,
    now: Annotated[
        str | None, Option(help="Forecast from this date. Default: the file's end, or the present.")
    ] = None,
    mc: Annotated[float | None, Option(help="The smallest magnitude. Default: chosen.")] = None,
    delta_m: Annotated[float | None, Option(help="The width of the magnitude bins.")] = None,
    radius: Annotated[
        float | None, Option(help="Of the circle, in km. Default: by the magnitude.")
    ] = None,
    days: options.Days = 7.0,
    n: Annotated[int | None, Option(help="How many continuations. Default: up to 10,000.")] = None,
    seed: options.Seed = None,
    parts: options.Parts = None,
    prior: Annotated[Path | None, Option(help="A saved fit of the region, to start from.")] = None,
    G: Annotated[
        float | None, Option("--G", help="Of short-term incompleteness. Default: chosen.")
    ] = None,
    m_max: Annotated[
        float | None, Option(help="Default: the mainshock's plus 1, from 7.5 to 9.5.")
    ] = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
    *,
    outputs: Outputs,
    reading: Reading,
) -> None:
    """Forecast the sequence of one earthquake, from a file or from its id at a service."""
    events: Any = source[0]
    if is_service(events) and len(source) == 2 and event is None:
        event = source.pop()
    outputs.check([*source, prior, *(parts or [])])
    fit = options.open_fit(prior, parts) if prior else None
    if len(source) > 1 or not is_service(events):
        events = reading.events(list(map(Path, source)))
    result = forecasting.aftershocks(
        *(events, event, now, mc, delta_m, radius, days, n, seed),
        prior=fit,
        G=G,
        m_max=m_max,
        backend=backend,
        device=device,
    )
    outputs.write(result, as_json)
