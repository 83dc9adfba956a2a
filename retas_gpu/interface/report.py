"""A fit as plain text and as JSON values."""

import math
import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from retas_gpu.catalog.magnitude_estimates import BValue
from retas_gpu.errors import InputError
from retas_gpu.interface.terminal import printable
from retas_gpu.model.gap_laws import NO_MAIN_SHOCKS
from retas_gpu.model.kernels import NO_PLACES
from retas_gpu.model.magnitudes import b_positive
from retas_gpu.model.omori import Omori
from retas_gpu.model.varying_rate import FLOOR, LAG, ROUGHNESS
from retas_gpu.tasks.episodes import episodes
from retas_gpu.tasks.fitting.priors import prior_text
from retas_gpu.tasks.fitting.result import Fit


def describe_fit(fit: Fit, context: bool = True) -> str:
    """With `context`, the selection and the warnings are included."""
    model = fit.model
    family = "ETAS" if model.renewal.memoryless else "RETAS"
    kernels = dict.fromkeys(term.kernel.NAME for term in model.terms if term.kernel != NO_PLACES)
    space = f"{' and '.join(kernels)} kernel, {fit.background.replace('none', 'no')} background"
    title = f"{family}, {fit.renewal} renewal, {space if model.has_places else 'time only'}"
    lines = [title if fit.converged else f"NOT CONVERGED: {title}"]
    if context:
        lines.append(repr(fit.catalog))
    lines += [
        f"  loglik {fit.loglik:.3f}, AIC {fit.aic:.3f}, {len(fit.cov)} free parameters, "
        f"{fit.n_events:,} events",
        f"  converged: {'yes' if fit.converged else 'NO'}; "
        f"on a bound: {', '.join(fit.on_bound) or 'none'}; "
        f"covariance: {'usable' if fit.covariance_ok else 'NOT USABLE'}",
        f"  back end: {fit.backend}; {fit.evaluations} evaluations in {fit.seconds:.1f} s",
        *_prior_lines(fit),
        "",
        *_parameter_table(fit),
        "",
        *_derived_lines(fit),
        *_ingredient_lines(fit),
    ]
    if context:
        lines += [textwrap.fill(f"warning: {w}", 100, subsequent_indent="  ") for w in fit.warnings]
    return printable("\n".join(lines))


def _prior_lines(fit: Fit) -> list[str]:
    if not fit.priors:
        return []
    laws = ", ".join(f"{name} ~ {prior_text(law)}" for name, law in fit.priors.items())
    tested = "; the ratio test is between its own maxima" * (fit.max_loglik is not None)
    return [
        f"  the estimates are a posterior mode, under the priors {laws}",
        f"  loglik and AIC are of the likelihood alone, at that mode{tested}",
    ]


def _parameter_table(fit: Fit) -> list[str]:
    length = fit.catalog.projection.units if fit.catalog.projection else "map units"
    units = {
        p.name: p.unit.replace("length", length).replace("²", "^2") for p in fit.model.parameters
    }
    units |= {ROUGHNESS: "per root day", LAG: "days", FLOOR: "of the driver's mean"}
    width = max(8, *map(len, fit.params))
    lines = [f"  {'':{width}}{'estimate':>12}{'std. error':>12}   95% interval"]
    for name, (low, high) in fit.intervals.items():
        error = fit.stderr[name]
        if error > 0:
            uncertainty = f"{error:>12.3g}   {low:.4g} to {high:.4g}"
        else:
            reason = "fixed" if error == 0 else "on a bound" if name in fit.on_bound else "none"
            uncertainty = f"{'generic' if name in fit.generic else reason:>12}"
        line = f"  {name:{width}}{fit.params[name]:>12.5g}{uncertainty:40}{units.get(name, '')}"
        lines.append(line.rstrip())
    return lines


def _derived_lines(fit: Fit) -> list[str]:
    derived = fit.derived
    ratio, days = derived["branching_ratio"], derived["branching_days"]
    if math.isinf(ratio):
        branching = f"infinite without an m_max, as {fit.model.steepest_growth} is at least b ln 10"
    else:
        slow = "p <= 1" if fit.model.fused else "it has no limit over all time"
        span, over_span = fit.catalog.end - fit.catalog.start, derived["branching_ratio_over_span"]
        branching = f"{over_span:.3g} over the catalog's {span:,.5g} days"
        branching += " (supercritical)" * (over_span >= 1)
        branching += " where activity is 1" * bool(fit.model.activity)
        branching += f", and {ratio:.3g} over all time" if math.isinf(days) else f", as {slow}"
    gaps = f"mean {derived['gap_mean']:.4g} days, standard deviation {derived['gap_std']:.4g} days"
    lines = [
        "  no main-shocks"
        if NO_MAIN_SHOCKS / 2 < fit.model.renewal.mean < math.inf
        else f"  main-shock gap: {gaps}",
        f"  branching ratio: {branching}",
    ]
    if "lr_statistic" in derived:
        p_value = derived["lr_p_value"]
        lines.append(
            f"  likelihood-ratio test of shape = 1: statistic {derived['lr_statistic']:.2f}, "
            + (f"p-value {p_value:.2g}" if p_value > 1e-300 else "p-value below 1e-300")
        )
    if check := fit.shape_check:
        lines.append(
            f"  the same with the {check.kernel} and the {check.background} background: "
            f"shape about {check.shape:.2f}, p-value {max(check.p_value, 1e-300):.2g}"
        )
    if type(fit.model.decay) is Omori and "A" in fit.params and fit.intervals["p"][0] <= 1:
        lines.append("  p's interval reaches 1, so A and the branching ratio have no upper limit")
    if fit.sampled_hessian:
        lines.append("  the Hessian is from sampled parents and passed an exact check")
    if fit.background == "declustered":
        lines.append("  AIC and standard errors treat the declustered background as given")
    return lines


def _ingredient_lines(fit: Fit) -> list[str]:
    lines = [f"  {line}" for line in fit.model.report(fit.catalog)]
    if positive := _b_positive(fit):
        lines.append(f"  b-positive: {positive.b:.3f}, standard error {positive.stderr:.2g}")
    if fit.sum_error:
        lines.append(
            f"  fast sums: a check against exact ones found an error of {fit.sum_error:.1g} per "
            f"event in loglik (tolerance {fit.tolerance:g})"
        )
    return lines + [f"  {note}" for note in fit.notes]


def _b_positive(fit: Fit) -> BValue | None:
    try:
        return b_positive(fit.catalog)
    except InputError:
        return None


def plain_values(value: Any) -> Any:
    """What `json` can write. It has no NaN or infinity, so those become null."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {name: plain_values(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain_values(item) for item in value]
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_summary(fit: Fit) -> dict[str, Any]:
    names = (
        *("renewal", "n_events", "params", "stderr", "loglik", "aic", "converged", "warnings"),
        *("intervals", "derived", "on_bound", "covariance_ok", "background", "backend"),
        *("preset", "generic", "notes", "n_below_completeness", "tolerance", "sum_error"),
    )
    parts = {name: getattr(fit.model, name) for name in ("ruptures", "incompleteness", "orphans")}
    summary = {name: getattr(fit, name) for name in names}
    summary["mc"], summary["selection"] = fit.catalog.mc, fit.catalog.notes
    summary["background_rate"] = fit.model.rate and fit.background_rate
    summary["episodes"] = fit.model.activity and episodes(fit.model, fit.catalog)
    summary["priors"] = {name: prior_text(law) for name, law in fit.priors.items()}
    summary["b_positive"] = (positive := _b_positive(fit)) and positive._asdict()
    summary["shape_check"] = (check := fit.shape_check) and asdict(check) | {
        "p_value": check.p_value
    }
    return dict(
        plain_values(summary | {name: part and asdict(part) for name, part in parts.items()})
    )
