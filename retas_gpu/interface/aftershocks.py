"""`aftershocks`: from a file or a service, and one event, to a forecast."""

from os import PathLike
from typing import Any

from retas_gpu.arrays import Seed
from retas_gpu.catalog.readers.read import read_catalog
from retas_gpu.errors import require_count, require_number
from retas_gpu.interface.download.around import fetch_around
from retas_gpu.interface.download.services import is_service
from retas_gpu.tasks.aftershocks.forecasting import forecast_sequence
from retas_gpu.tasks.aftershocks.sequence import select_sequence
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.simulation.cascade import checked_seed
from retas_gpu.tasks.simulation.forecast_result import Forecast
from retas_gpu.tasks.simulation.simulate import MOST_CATALOGS


def aftershocks(
    events: Any,
    event: Any = None,
    now: Any = None,
    mc: float | None = None,
    delta_m: float | None = None,
    radius: float | None = None,
    days: float = 7.0,
    n: int | None = None,
    seed: Seed = None,
    *,
    prior: Fit | None = None,
    G: float | None = None,
    m_max: float | None = None,
    backend: Any = "auto",
    device: Any = None,
    progress: bool = True,
) -> Forecast:
    """Forecast the sequence of one earthquake, anywhere and from its first minute.

    It starts from the world's earlier sequences, and learns from this one as events come in.
    Print the result to see what was chosen.

    Parameters
    ----------
    events : pandas.DataFrame, path or str
        A catalog, as from `read_catalog`, or its file. Or an FDSN service, as for `fetch_catalog`,
        from which all else is downloaded.
    event : str or date-like, optional
        An id or a time; for a service, an id. By default the largest event of the last 30 days.
    now : date-like, optional
        When the forecast starts; no later event is used. By default just after a catalog's last
        event, or for a service, the present.
    mc : float, optional
        The least magnitude, from which the catalog must be complete in quiet times.
    delta_m : float, optional
        Magnitudes are rounded to this grid; 0 leaves them. By default 0.1 if they look so rounded.
    radius : float, optional
        Events within this many km of the epicentre are forecast, at any depth. By default 1.5
        rupture lengths and 50 km.
    days : float
        How far ahead.
    n : int, optional
        How many continuations: by default 10,000, and down to 1,000 for a large sequence.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    prior : Fit, optional
        A fit of the region, whose values take the place of the world's.
    G : float, optional
        As in `ShortTermIncompleteness`. By default it is estimated, or else 4.5.
    m_max : float, optional
        The largest magnitude: by default a unit above the mainshock, but from 7.5 to 9.5.
    backend : str
        As for `fit`.
    device : int, optional
        As for `fit`.
    progress : bool
        As for `fit`.

    Returns
    -------
    Forecast
        Its `parameters` are the posterior's draws, and its `choices` say what was assumed.

    Examples
    --------
    >>> largest = quakes.loc[quakes["magnitude"].idxmax(), "time"]
    >>> week = rg.aftershocks(quakes, largest, now=largest + np.timedelta64(1, "h"), seed=1)
    >>> 0.1 < week.probability(5.0) <= 1
    True
    """
    days, seed = require_number("days", days, 0), checked_seed(seed)
    n = None if n is None else require_count("n", n, most=MOST_CATALOGS)
    m_max = None if m_max is None else require_number("m_max", m_max)
    fetched = {}
    if is_service(events):
        given = event, now
        events, event, now = fetch_around(events, event, now, mc, radius, progress)
        fetched["download"] = f"{len(events):,} events, around the one with the id {given[0]}"
        if given[1] is None:
            fetched["now"] = f"{now:%Y-%m-%d %H:%M:%S} UTC, the present"
    elif isinstance(events, str | PathLike | list):
        events = read_catalog(events)
    sequence = select_sequence(events, event, now, mc, delta_m, radius, G)
    sequence.choices.update(fetched)
    engine = {"backend": backend, "device": device, "progress": progress}
    return forecast_sequence(sequence, prior, days, n, seed, m_max, **engine)
