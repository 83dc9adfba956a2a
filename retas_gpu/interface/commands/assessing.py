"""The commands that say how far to trust a saved fit."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from retas_gpu.errors import InputError, warn
from retas_gpu.interface.commands import options
from retas_gpu.interface.commands.selecting import Reading
from retas_gpu.interface.report import json_summary
from retas_gpu.interface.tables import write_csv
from retas_gpu.likelihood.plan import DEFAULT_TOLERANCE
from retas_gpu.tasks import bootstrap as bootstrapping
from retas_gpu.tasks import posterior as sampling
from retas_gpu.tasks import score as scoring
from retas_gpu.tasks import shape_test as shape_testing
from retas_gpu.tasks.residuals.residuals import residuals


def show(
    saved: options.SavedFit,
    plot: options.Plot = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
) -> None:
    """Print the report of a saved fit."""
    options.check_paths([], plot, saved.inputs)
    fit = saved.open()
    options.report(as_json, fit, json_summary(fit))
    if plot:
        fit.plot(plot, backend=backend)


def check(
    saved: options.SavedFit,
    plot: options.Plot = None,
    lags: Annotated[int | None, Option(help="Lags of the Ljung-Box test. Default: 10.")] = None,
    seed: Annotated[int, Option(help="For V and W where they are randomised ranks.")] = 0,
    as_json: options.Json = False,
    tolerance: options.Tolerance = DEFAULT_TOLERANCE,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Test whether a fit's residuals are uniform and independent."""
    options.check_paths([], plot, saved.inputs)
    fit = saved.open()
    result = residuals(
        fit.model,
        fit.catalog,
        lags=lags,
        seed=seed,
        tolerance=tolerance,
        backend=backend,
        device=device,
    )
    summary = {
        "n_events": len(result.U),
        "lags": result.lags,
        "tests": result.tests.to_dict("index"),
    }
    options.report(as_json, result, summary | {"method": result.method, "backend": result.backend})
    if plot:
        result.plot(plot)


def score(
    saved: options.SavedFit,
    reading: Reading,
    catalog: Annotated[
        list[Path] | None, Option(help="Later events; may be repeated. Default: the fit's own.")
    ] = None,
    start: Annotated[str | None, Option(help="Default: the end of the fit's window.")] = None,
    end: Annotated[str | None, Option(help="Default: the last event.")] = None,
    driver: options.Driver = None,
    out: Annotated[Path | None, Option(help="Write each event's scores to this CSV.")] = None,
    as_json: options.Json = False,
    tolerance: options.Tolerance = DEFAULT_TOLERANCE,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Score later events, in time and in space. Higher is better."""
    options.check_paths([out], None, [*saved.inputs, driver, *(catalog or [])])
    fit = saved.open()
    scored, held_out = fit.catalog, False
    if (start or end) and not catalog:
        raise InputError("--start and --end need --catalog, as the fit knows only its own window.")
    if catalog:
        fit_end = scored.dates(np.array([scored.end]))[0]
        scored = scored.reselect(reading.updates(catalog, scored), start=start or fit_end, end=end)
        held_out = scored.start >= fit.catalog.end - 1e-9
    if not held_out:
        warn("The fit has seen some of these events, which flatters it: score later ones.")
    result = scoring.score(
        fit.model, scored, driver=driver, tolerance=tolerance, backend=backend, device=device
    )
    spatial = "" if result.spatial is None else f", spatial {result.spatial:.4f}"
    names = "temporal", "spatial", "n_below_completeness", "backend"
    options.report(
        as_json,
        f"{fit.model.observed(scored)}\n\nLog-likelihood per event: temporal "
        f"{result.temporal:.4f}{spatial}",
        {name: getattr(result, name) for name in names}
        | {"n_events": len(result.events), "held_out": held_out},
    )
    if out:
        write_csv(scored.rows.loc[result.events.index].assign(**result.events), out)


def bootstrap(
    saved: options.SavedFit,
    n: Annotated[int, Option(help="How many replicates.")] = 200,
    seed: options.Seed = None,
    shape_test: Annotated[
        bool, Option("--shape-test", help="Test shape = 1, in place of giving intervals.")
    ] = False,
    refit_background: Annotated[
        bool, Option(help="Estimate the background anew each time.")
    ] = False,
    m_max: options.MMax = None,
    max_events: Annotated[
        int | None, Option(help="Per replicate. Default: 50 catalogs' worth.")
    ] = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    out: Annotated[Path | None, Option(help="Write a row for each replicate to this CSV.")] = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Simulate from a fit and refit, for intervals or for the test of shape = 1."""
    options.check_paths([out], None, saved.inputs)
    fit = saved.open()
    with options.executor_of(workers, scheduler) as executor:
        if shape_test:
            test = shape_testing.shape_test(
                fit, n, seed, executor, m_max=m_max, backend=backend, device=device
            )
            names = "statistic", "p_value", "failed", "seed"
            options.report(as_json, test, {"n": n} | {name: getattr(test, name) for name in names})
            table = pd.DataFrame({"statistic": test.statistics})
        else:
            table = bootstrapping.bootstrap(
                fit,
                n,
                seed,
                executor,
                refit_background=refit_background,
                m_max=m_max,
                max_events=max_events,
                backend=backend,
                device=device,
            )
            _report_spread(fit.params, table, as_json)
    if out:
        write_csv(table, out)


def posterior(
    saved: options.SavedFit,
    n: Annotated[int, Option(help="How many draws.")] = 2000,
    seed: options.Seed = None,
    max_steps: Annotated[int, Option(help="Stop the chains after this many.")] = sampling.MAX_STEPS,
    out: Annotated[Path | None, Option(help="Write a row for each draw to this CSV.")] = None,
    as_json: options.Json = False,
    backend: options.BackendName = "auto",
    device: options.Device = None,
) -> None:
    """Draw a fit's parameters from their posterior, for intervals or for retas forecast."""
    options.check_paths([out], None, saved.inputs)
    fit = saved.open()
    draws = sampling.posterior(fit, n, seed, max_steps=max_steps, backend=backend, device=device)
    chains, free = draws.attrs, [name for name in draws if name not in fit.fixed]
    spread = _spread({name: fit.params[name] for name in free}, draws)
    spread = spread.assign(
        median=draws.median(),
        **{k: pd.Series(chains[k], dtype=float) for k in ("effective", "r_hat")},
    )
    verdict = "converged" if chains["converged"] else "DID NOT CONVERGE"
    options.report(
        as_json,
        f"{n:,} draws; the chains {verdict}; seed {chains['seed']}. The 95% intervals are "
        f"percentiles.\n{spread.to_string(float_format='%.4g', na_rep='-')}",
        {"n": n, **chains, "params": spread.to_dict("index")},
    )
    if out:
        write_csv(draws, out)


def _spread(estimates: dict[str, float], table: pd.DataFrame) -> pd.DataFrame:
    values = table[list(estimates)].astype(float)
    return pd.DataFrame(
        {
            "estimate": estimates,
            "stderr": values.std(),
            "low": values.quantile(0.025),
            "high": values.quantile(0.975),
        }
    )


def _report_spread(estimates: dict[str, float], table: pd.DataFrame, as_json: bool) -> None:
    spread = _spread(estimates, table)
    title = (
        f"{len(table):,} replicates, of which {table.attrs['failed']:,} failed; seed "
        f"{table.attrs['seed']}. The 95% intervals are percentiles."
    )
    options.report(
        as_json,
        f"{title}\n{spread.to_string(float_format='%.4g')}",
        {"n": len(table), **table.attrs, "params": spread.to_dict("index")},
    )
