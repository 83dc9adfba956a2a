"""A fitted model, and what follows from it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError
from retas_gpu.likelihood.plan import Plan
from retas_gpu.model.magnitudes import estimate_b
from retas_gpu.model.model import Model
from retas_gpu.model.part import Parameter
from retas_gpu.model.varying_rate import ROUGHNESS, SCATTER
from retas_gpu.tasks.fitting.diagnostics import ShapeCheck
from retas_gpu.tasks.fitting.magnitudes import Magnitudes
from retas_gpu.tasks.fitting.priors import UnsavedPrior, b_value

_Z_95 = 1.959963984540054
_RATE_STEPS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` and `load` return. Print it for the report; nothing here starts another fit.

    `converged`, `on_bound` and `covariance_ok` are three separate verdicts: read all three.

    Attributes
    ----------
    model : Model
        With the estimates.
    catalog : Catalog
        The events, scoring those that the model takes as recorded.
    loglik : float
        Of times and places at the estimates, without the magnitudes' term or any prior.
    cov : pandas.DataFrame
        Of the free parameters. Rows of those on a bound are NaN, as is all of it if unusable.
    converged : bool
        Whether every estimate is within 0.01 standard errors of the maximum.
    covariance_ok : bool
        Whether the Hessian gave standard errors.
    sampled_hessian : bool
        True only of fits in format 1 whose Hessian came from sampled parents.
    on_bound : tuple of str
        The parameters that ended on a bound.
    fixed : dict
        The values that were held.
    background : str
        Its kind.
    null_loglik : float or None
        The maximum with shape = 1 and the same background.
    warnings : list of str
        Reasons not to take the fit at its word.
    backend : str
        Where it was computed.
    evaluations : int
        Of the likelihood, in all stages.
    seconds : float
        How long all stages took.
    preset : str or None
        The preset that was asked for.
    generic : tuple of str
        Those of `fixed` that the data could not determine.
    notes : tuple of str
        How settings were chosen.
    tolerance, sum_error : float
        The error in the log-likelihood per event that was allowed, and that a check of the sums
        found; 0 if they took every pair.
    shape_check : ShapeCheck or None
        Where the fit rejects shape = 1, that test under a better model: its `shape` and `p_value`.
    priors : dict
        The laws under which the estimates are a posterior mode.
    max_loglik : float or None
        With priors, the likelihood's own maximum, which the test of shape = 1 uses.
    plan : Plan or None
        Prints the methods that were chosen. A saved fit does not keep it.
    """

    model: Model
    catalog: Catalog
    loglik: float
    cov: pd.DataFrame
    converged: bool
    covariance_ok: bool
    sampled_hessian: bool
    on_bound: tuple[str, ...]
    fixed: dict[str, float]
    background: str
    null_loglik: float | None
    warnings: list[str]
    backend: str
    evaluations: int
    seconds: float
    preset: str | None = None
    generic: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    tolerance: float = 0.0
    sum_error: float = 0.0
    shape_check: ShapeCheck | None = None
    priors: dict[str, Any] = field(default_factory=dict)
    max_loglik: float | None = None
    plan: Plan | None = None

    @property
    def renewal(self) -> str:
        """The name of the renewal law."""
        return self.model.renewal.NAME

    @property
    def n_events(self) -> int:
        """How many events were scored."""
        return len(self.catalog)

    @property
    def n_below_completeness(self) -> int:
        """The events that were not scored, as they are below mc(t)."""
        return self.catalog.n_below_completeness

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik` and the number of free parameters, of which a varying
        rate counts as its effective number."""
        freedom = self.model.rate.freedom if self.model.rate else 0
        return 2 * (len(self.cov) + freedom) - 2 * self.loglik

    @property
    def params(self) -> dict[str, float]:
        """The ground parameters, those of the magnitudes such as b, A where it is finite, and those
        of a varying rate."""
        model, productivity = self.model, {"A": self._A} if math.isfinite(self._A) else {}
        of_rate = model.rate.params if model.rate else {}
        return model.params | model.require_magnitudes().params | productivity | of_rate

    @cached_property
    def _magnitude_cov(self) -> pd.DataFrame:
        """Of a law that is not fused. A prior that could not be saved is left out."""
        priors = {k: law for k, law in self.priors.items() if not isinstance(law, UnsavedPrior)}
        law = self.model.require_magnitudes()
        return Magnitudes(law, self.catalog, self.fixed, priors).covariance()

    @cached_property
    def _A(self) -> float:
        return self.model.decay.A if self.model.decay else math.inf

    @cached_property
    def stderr(self) -> dict[str, float]:
        """0 for a fixed parameter, and NaN where the Hessian gives none."""
        errors = dict.fromkeys(self.params, 0.0)
        errors |= dict(zip(self.cov.index, np.sqrt(np.diag(self.cov)).tolist(), strict=True))
        law: Any = self.model.require_magnitudes()
        if not law.FUSED:
            cov, free = self._magnitude_cov, law.params.keys() - self.fixed.keys()
            errors |= {k: math.sqrt(cov.loc[k, k]) if k in cov else math.nan for k in free}
        elif "b" not in self.fixed and not isinstance(self.priors.get("b"), UnsavedPrior):
            errors["b"] = b_value(self.catalog, self.priors.get("b")).stderr
        for name in law.params.keys() & self.priors.keys():
            if isinstance(prior := self.priors[name], UnsavedPrior):
                errors[name] = prior.stderr
        if law.FUSED and law.b_large:
            errors["b_large"] = estimate_b(self.catalog, law.m_large)[1]
        if self.model.decay and "A" in errors:
            slopes = self.model.decay.log_A_slopes()
            free = [name for name in slopes if name in self.cov.index]
            vector = np.array([slopes[name] for name in free])
            variance = float(vector @ self.cov.loc[free, free].to_numpy() @ vector)
            errors["A"] = self.params["A"] * math.sqrt(variance)
        return errors | (self.model.rate.stderr if self.model.rate else {})

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals, symmetric on the search's scale so that positive values stay positive."""
        scales = {
            p.name: p for p in (*self.model.parameters, *self.model.require_magnitudes().PARAMETERS)
        }
        intervals = {}
        for name, value in self.params.items():
            scale = scales.get(name, Parameter(name, 1e-300, math.inf))
            if name in (ROUGHNESS, SCATTER) and not value:
                intervals[name] = 0.0, _Z_95 * self.stderr[name]
                continue
            middle = scale.to_search(value)
            half = float(np.minimum(_Z_95 * self.stderr[name] / scale.slope(value), 300))
            intervals[name] = scale.from_search(middle - half), scale.from_search(middle + half)
        return intervals

    @property
    def derived(self) -> dict[str, float]:
        """The main-shock gap's mean and standard deviation, the branching ratio and the days that
        it covers, and the likelihood-ratio test of shape = 1."""
        law, catalog = self.model.renewal, self.catalog
        days = (
            math.inf if all(term.ends for term in self.model.terms) else catalog.end - catalog.start
        )
        derived = {
            "gap_mean": law.mean,
            "gap_std": law.std,
            "branching_ratio": self.model.branching_ratio(days),
            "branching_days": days,
            "branching_ratio_over_span": self.model.branching_ratio(catalog.end - catalog.start),
        }
        if self.null_loglik is not None:
            best = self.loglik if self.max_loglik is None else self.max_loglik
            statistic = max(2 * (best - self.null_loglik), 0.0)
            derived |= {
                "lr_statistic": statistic,
                "lr_p_value": float(special.chdtrc(1, statistic)),
            }
        return derived

    @property
    def background_rate(self) -> pd.DataFrame:
        """Main-shocks a day through the window, with a 95% band: `t` (and `time`) at the middle of
        each step, `rate`, `low` and `high`. It is flat unless the fit let it vary."""
        catalog, law, rate = self.catalog, self.model.renewal, self.model.rate
        if rate and not rate.is_flat:
            edges, factors = rate.steps(catalog.end)
            t, errors = (edges[1:] + edges[:-1]) / 2, np.repeat(rate.errors, rate.cells_per_bin)
        else:
            t, factors = np.array([catalog.start, catalog.end]), np.ones(2)
            slopes = pd.Series(law.rate_slopes()) / [
                p.slope(law.params[p.name]) for p in law.PARAMETERS
            ]
            slopes = slopes[slopes.index.isin(self.cov.index)]
            errors = np.sqrt(slopes @ self.cov.loc[slopes.index, slopes.index] @ slopes)
        if self.model._rate_parts:
            edges = np.linspace(catalog.start, catalog.end, _RATE_STEPS + 1)
            own = (edges[1:] + edges[:-1]) / 2
            factors, errors = (np.interp(own, t, a + 0 * t) for a in (factors, errors))
            t, factors = own, factors * self.model._rate_factors(catalog).at(own)
            errors = np.hypot(errors * bool(rate), self._rate_errors(t, not rate))
        rates, wider = factors / law.mean, np.exp(_Z_95 * errors)
        dated = {} if catalog.origin is None else {"time": catalog.dates(t)}
        return pd.DataFrame(
            dated | {"t": t, "rate": rates, "low": rates / wider, "high": rates * wider}
        )

    def _rate_errors(self, t: Host, with_level: bool) -> Host:
        """Of the log of the `BackgroundRate` parts, and perhaps of the renewal law's level too."""
        law, slopes = self.model.renewal, {}
        for p, slope in zip(law.PARAMETERS * with_level, law.rate_slopes().values(), strict=False):
            slopes[p.name] = slope / p.slope(law.params[p.name])
        with np.errstate(all="ignore"):
            for part in self.model._rate_parts:
                slopes |= {p.name: part.difference(p, "log_factor", np, t) for p in part.PARAMETERS}
        names = [name for name in slopes if name in self.cov.index and name not in self.on_bound]
        rows = np.nan_to_num([slopes[name] + 0 * t for name in names]).reshape(len(names), len(t))
        return np.asarray(
            np.sqrt((self.cov.loc[names, names].to_numpy() @ rows * rows).sum(axis=0))
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write one self-contained file that `load` reads.

        Parameters
        ----------
        path : str or path-like
            By custom it ends in .retas.
        """
        from retas_gpu.interface.saved import save

        save(self, path)

    def plot(self, path: str | PathLike[str] | None = None, *, backend: Any = "auto") -> Any:
        """Epicentres, main-shock rate, cumulative counts and gap law, as a Matplotlib figure.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .pdf or .svg file to write.
        backend : str
            As for `fit`.
        """
        from retas_gpu.interface.plots.fit import plot_fit

        return plot_fit(self, path, backend)

    def __repr__(self) -> str:
        from retas_gpu.interface.report import describe_fit

        return describe_fit(self)


def compare(fits: Iterable[Fit]) -> pd.DataFrame:
    """Rank fits of the same events by AIC.

    Parameters
    ----------
    fits : iterable of Fit
        Those that did not converge come last.

    Returns
    -------
    pandas.DataFrame
        A row per fit, the best first.

    Examples
    --------
    >>> weibull = rg.fit(catalog, "weibull", background="uniform", shape_check=False)
    >>> sorted(rg.compare([fit, weibull])["n_params"])
    [7, 8]
    """
    fits = list(fits)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare needs a list of fits.")
    if not all(_same_data(fit, fits[0]) for fit in fits):
        raise InputError(
            "AIC compares only fits of the same events, window and units, "
            "all with or all without a spatial kernel, and with the same short-term "
            "incompleteness, which decides the events that are scored."
        )
    table = pd.DataFrame(
        {
            "renewal": fit.renewal,
            "spatial": fit.model.terms[0].kernel.NAME,
            "background": fit.background,
            "n_params": len(fit.cov),
            "loglik": fit.loglik,
            "aic": fit.aic,
            "converged": fit.converged,
        }
        for fit in fits
    ).sort_values(["converged", "aic"], ascending=[False, True], kind="stable")
    own = pd.Series([", ".join(p.NAME for p in fit.model.parts if not p.FUSED) for fit in fits])
    table = table.assign(own_parts=own) if own.any() else table
    table.insert(6, "delta_aic", table["aic"] - table["aic"].iloc[0])
    return table.reset_index(drop=True)


def _same_data(a: Fit, b: Fit) -> bool:
    def data(fit: Fit) -> list[Any]:
        catalog = fit.catalog
        places = [c[catalog.scored] for c in catalog.places] if fit.model.has_places else []
        return [
            catalog.G or 0.0,
            catalog.long_term_mc(catalog.t[catalog.scored]) - catalog.mc,
            catalog.end - catalog.start,
            np.array(catalog.outages) - catalog.start,
            catalog.t[catalog.scored] - catalog.start,
            *places,
        ]

    return len(data(a)) == len(data(b)) and all(
        np.shape(u) == np.shape(v) and np.allclose(u, v, rtol=0, atol=1e-6)
        for u, v in zip(data(a), data(b), strict=True)
    )
