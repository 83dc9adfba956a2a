"""The parameters of each simulated catalog: a model's own, or draws of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import BranchingLaw
from retas_gpu.backends.portable.branching import mean_children
from retas_gpu.errors import InputError, warn
from retas_gpu.model.gap_laws import FusedRenewal
from retas_gpu.model.model import Model
from retas_gpu.model.omori import Omori
from retas_gpu.model.parent import Parent
from retas_gpu.model.part import Parameter
from retas_gpu.model.profile import Profile
from retas_gpu.model.renewal import floored
from retas_gpu.tasks.fitting.priors import within_support
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.verdict import VAGUE

EXPLOSIVE_DESCENDANTS = 100
SHARED_DRAWS = 100
"""A user's formulas take one value of each parameter at a time, so catalogs share this many."""
_STEPS, _MAGNITUDE_CELLS, _WIDEST_SPAN, _COVARIATE_ROWS = 32, 200, 30.0, 256
_DRAWS_PURPOSE = 1
_NO_AFTERSHOCKS = Omori(0.0, 0.0, 1.0, 2.0)


@dataclass(frozen=True)
class Parameters:
    """`values` has an array for each parameter and b-value: of one item, or of one for each
    catalog from `first` on. Where a part is not fused, catalogs take turns over `draws`."""

    model: Model
    values: dict[str, Host]
    draws: tuple[Model, ...] = ()
    first: int = 0

    @classmethod
    def of(cls, model: Model) -> "Parameters":
        values = model.params | model.require_magnitudes().params
        arrays = {name: np.array([value]) for name, value in values.items()}
        return cls(model, arrays, () if _all_fused(model) else (model,))

    @classmethod
    def drawn(cls, fit: Fit, model: Model, n: int, seed: int) -> "Parameters":
        """Normal on the search's scale, with the fit's covariance, and kept within its bounds."""
        values = {name: np.repeat(value, n) for name, value in cls.of(model).values.items()}
        law, rng = model.require_magnitudes(), np.random.default_rng([seed, _DRAWS_PURPOSE])
        scales = {parameter.name: parameter for parameter in (*law.PARAMETERS, *model.parameters)}
        names, factor = _covariance_factor(fit)
        first = 2 if law.FUSED else len(law.PARAMETERS)
        normal = rng.standard_normal((n, len(names) + first))
        normal = normal if _all_fused(model) else normal[np.arange(n) % SHARED_DRAWS]
        moves = {
            k: (normal[:, first:] * row).sum(axis=1) for k, row in zip(names, factor, strict=True)
        }
        if law.FUSED:
            errors = {name: fit.stderr[name] / law.params[name] for name in law.params}
            moves |= {k: steps * errors[k] for k, steps in zip(errors, normal.T, strict=False)}
            scales |= {name: Parameter(name, 1e-300, math.inf) for name in errors}
        elif len(cov := fit._magnitude_cov):
            slopes = np.array([scales[name].slope(law.params[name]) for name in cov.index])
            root = np.linalg.cholesky(cov.to_numpy() / np.outer(slopes, slopes))
            moves |= zip(cov.index, root @ normal.T[: len(root)], strict=True)
        for name, steps in moves.items():
            drawn = values[name] + (scale := scales[name]).size * steps
            if scale.floor is not None:
                drawn = scale.floor + (values[name] - scale.floor) * np.exp(steps)
            values[name] = _allowed(drawn, scale, fit)
        return cls._with_draws(model, values)

    @classmethod
    def given(cls, table: Any, model: Model, n: int) -> "Parameters":
        """The rows of a frame, in turn. What it has no column for keeps the model's value."""
        values = {name: np.repeat(value, n) for name, value in cls.of(model).values.items()}
        if not (isinstance(table, pd.DataFrame) and table.size):
            raise InputError("parameters must be a frame with a row for each draw, as posterior's.")
        scales = {p.name: p for p in (*model.require_magnitudes().PARAMETERS, *model.parameters)}
        rows = np.arange(n) % (n if _all_fused(model) else SHARED_DRAWS) % len(table)
        for name, column in table.items():
            if name not in values:
                raise InputError(
                    f"parameters has a column {name}, which is none of this model's "
                    f"({', '.join(values)}): give the draws of this very fit."
                )
            drawn = pd.to_numeric(column, errors="coerce").to_numpy(float)
            scale = scales.get(name, Parameter(name, 1e-3, 1e3))
            slack = 1e-9 * np.abs(drawn)
            usable = (drawn + slack >= scale.lower) & (drawn - slack <= scale.upper)
            if not (usable := usable | (drawn == values[name][0])).all():
                raise InputError(
                    f"Draw {usable.argmin() + 1:,} of parameters has {name} = "
                    f"{column.iloc[usable.argmin()]}: it must be a number from {scale.lower:g} to "
                    f"{scale.upper:g}."
                )
            values[name] = drawn[rows]
        return cls._with_draws(model, values)

    @classmethod
    def _with_draws(cls, model: Model, values: dict[str, Host]) -> "Parameters":
        rows = range(0 if _all_fused(model) else min(len(cls(model, values)), SHARED_DRAWS))
        draws = (
            _with_values(model, {name: float(a[k]) for name, a in values.items()}) for k in rows
        )
        return cls(model, values, tuple(draws))

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def __getitem__(self, catalogs: range) -> "Parameters":
        rows = slice(None) if len(self) == 1 else slice(catalogs.start, catalogs.stop)
        values = {name: a[rows] for name, a in self.values.items()}
        return replace(self, values=values, first=catalogs.start)

    def rows(self, catalog: Host) -> Host:
        """Where these catalogs are in `values`."""
        return (catalog - self.first) % len(self)

    def at(self, catalog: Host) -> "Parameters":
        """With an item for each of these consecutive catalogs."""
        values = {name: a[self.rows(catalog)] for name, a in self.values.items()}
        return replace(self, values=values, first=int(catalog[0]))

    def factors(self, catalog: Host, parent: Parent) -> Host | float:
        """What multiplies the aftershocks of these events in every term."""
        if not (term := self.model.terms[0]).productivity:
            return 1.0
        if not all(part.FUSED for part in term.productivity):
            return np.exp(self._of_parents(_log_weights, catalog, parent))
        rows, centred = self.rows(catalog), term.covariates.log_factor_gradient(np, parent)
        return np.asarray(np.exp(sum(self.values[name][rows] * z for name, z in centred.items())))

    def _of_parents(
        self, formula: Callable[..., Any], catalog: Host, parent: Parent, *arrays: Host
    ) -> Host:
        def some(model: Model, rows: Host, *own: Host) -> Any:
            return formula(model, parent[rows], *own)

        return self.by_draw(some, catalog, np.arange(len(parent.m)), *arrays)

    def main_rates(self) -> Host:
        """One over the mean gap, with its log taken as linear on the search's scale."""
        law, logs = self.model.renewal, np.zeros(len(self))
        for p, slope in zip(law.PARAMETERS, law.rate_slopes().values(), strict=True):
            steps = np.vectorize(p.to_search)(self.values[p.name]) - p.to_search(law.params[p.name])
            logs += np.nan_to_num(slope) * steps
        return np.asarray(np.exp(logs) / law.mean)

    def by_draw(self, formula: Callable[..., Any], catalog: Host, *arrays: Host) -> Host:
        """`formula(model, *arrays)`, with each item under the model of its catalog."""
        catalog, *columns = np.broadcast_arrays(catalog, *arrays)
        if not catalog.size:
            return np.empty(catalog.shape)
        draw = catalog.ravel() % len(self.draws)
        order = np.argsort(draw, kind="stable")
        flat, parts = [a.ravel() for a in columns], []
        for own in np.split(order, np.flatnonzero(np.diff(draw[order])) + 1):
            with np.errstate(all="ignore"):
                parts.append(np.asarray(formula(self.draws[draw[own[0]]], *(a[own] for a in flat))))
        found = np.concatenate(parts, axis=-1)[..., np.argsort(order)]
        return found.reshape(*found.shape[:-1], *catalog.shape)

    def log_survival(self, catalog: Host, gap: Host) -> Host:
        if not (law := self.model.renewal).FUSED:
            return self.by_draw(lambda m, gap: floored(m.renewal.log_survival, gap), catalog, gap)
        rows = self.rows(catalog)
        return law.stacked({name: self.values[name][rows] for name in law.params}).log_survival(gap)

    def means(self, number: int, days: float, catalog: Host, t: Host, parent: Parent) -> Host:
        """The mean number of children in the window by that term: `mean_children`, with
        `factors`."""

        def integral(model: Model, own: Parent, since: Host, length: Host) -> Any:
            return model.terms[number].integral(np, since, length, own)

        if (term := self.model.terms[number]).fused:
            laws = self.laws(days, term).T[:, self.rows(catalog)]
            means = mean_children(np, BranchingLaw(*laws), t, parent.m)
        else:
            since = np.maximum(-t, 0.0)
            means = self._of_parents(integral, catalog, parent, since, days - (t + since))
        return np.asarray(np.maximum(means, 0.0) * self.factors(catalog, parent))

    def highest_means(self, number: int, days: float, t: Host, parent: Parent) -> Host:
        """A bound on `means` in any catalog. Only that of built-in parts is finite."""
        term = self.model.terms[number]
        if not (term.fused and all(part.FUSED for part in term.productivity)):
            return np.full(len(t), np.inf)
        m, centred = parent.m, term.covariates.centred(parent)
        law = BranchingLaw(*self.laws(days, term).T)
        # The mean falls with c and the taper, and is convex in p and in delta.
        rise, delta = np.meshgrid(*([a.min(), a.max()] for a in (law.rise, law.delta)))
        worst = {"K": law.K.max(), "c": law.c.min(), "decay": law.decay.min(), "end": days}
        corners = law._replace(**worst, delta=delta.reshape(-1, 1), rise=rise.reshape(-1, 1))
        slopes = (self.values[name] for name in term.covariates.params)
        logs = (np.maximum(a.min() * z, a.max() * z) for a, z in zip(slopes, centred, strict=True))
        return np.asarray(mean_children(np, corners, t, m).max(axis=0) * np.exp(sum(logs)))

    def laws(self, days: float, term: Any = None) -> Host:
        """A `BranchingLaw` in each row, with placeholders for whatever is not a fused part's."""
        law = self.model.renewal
        gaps = (
            law.stacked(self.values).sampler
            if isinstance(law, FusedRenewal) and law.FUSED
            else (1, 0, 1)
        )
        omori = term.stacked_rate(self.values) if term else _NO_AFTERSHOCKS
        profile = term.kernel.stacked(self.values).profile if term else Profile()
        columns = (
            *(days, *gaps),
            *(omori.K, omori.delta, omori.c, omori.rise),
            *(profile.kind, profile.ax, profile.ay, profile.q, profile.gamma),
            *(*self._magnitude_columns(), omori.decay),
        )
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    def explosive(self, days: float) -> Host:
        """Which are supercritical over these days, and so much that an event at their start has
        over `EXPLOSIVE_DESCENDANTS` descendants on average."""
        rows = np.arange(len(self.draws) or len(self))
        activity = self.model.activity and self.model.activity.stacked(self.values)
        peaks = activity.lasting_peak[rows, None] if activity else np.ones((len(rows), 1))
        found = (peaks * self._children(rows, np.array([days])))[:, 0] >= 1
        # Children by lag, rounded to whole steps; then the renewal equation of the family's size.
        children = self._children(rows[found], days * (np.arange(_STEPS + 1) + 0.5) / _STEPS)
        children *= peaks[found]
        family = np.empty(children.shape)
        with np.errstate(all="ignore"):
            for k in range(_STEPS + 1):
                later = (children[:, k:0:-1] * family[:, :k]).sum(axis=1)
                family[:, k] = (1 + later) / np.maximum(1 - children[:, 0], 0.0)
        found[found] = ~(family[:, -1] <= 1 + EXPLOSIVE_DESCENDANTS)
        return np.resize(found, len(self))

    def _children(self, rows: Host, lags: Host) -> Host:
        """An event's mean number of children up to the first lag, and from each to the next."""
        if self.draws:
            so_far = [[self.draws[k].branching_ratio(lag) for lag in lags.tolist()] for k in rows]
            with np.errstate(invalid="ignore"):
                return np.diff(np.reshape(so_far, (len(rows), len(lags))), prepend=0.0)
        own = replace(self, values={name: a[rows] for name, a in self.values.items()})
        law = BranchingLaw(*own.laws(0.0, self.model.terms[0]).T[:, :, None])
        law = law._replace(K=own._mean_productivity()[:, None], end=np.diff(lags, prepend=0.0))
        with np.errstate(all="ignore"):
            return np.asarray(mean_children(np, law, law.end - lags, np.zeros(1)))

    def _magnitude_columns(self) -> tuple[Any, ...]:
        """For a law that is not fused, kernels draw standard exponential variates."""
        law: Any = self.model.require_magnitudes()
        if not law.FUSED:
            return np.ones(len(self)), 1.0, 0.0, 0.0, 1.0
        rate, large_rate = self._magnitude_rates()
        mass = -np.expm1(-rate * law.knee - large_rate * (law.span - law.knee))
        return rate, mass, law.delta_m or 0.0, law.knee, rate / large_rate

    def _magnitude_rates(self) -> tuple[Host, Host]:
        b = self.values["b"]
        return b * math.log(10), self.values.get("b_large", b) * math.log(10)

    def _mean_productivity(self) -> Host:
        """As `Model.mean_productivity`, on a grid of magnitudes and some rows of covariates."""
        magnitudes, terms = cast(Any, self.model.magnitudes), cast(Any, self.model.terms)
        span = min(magnitudes.span, _WIDEST_SPAN)
        step = magnitudes.delta_m or span / _MAGNITUDE_CELLS
        slopes, rates = self._magnitude_rates(), [term.stacked_rate(self.values) for term in terms]
        total, mass = np.zeros(len(self)), np.zeros(len(self))
        for m in np.arange(0 if magnitudes.delta_m else step / 2, span - step / 4, step):
            mass += (chance := magnitudes.chances(m, *slopes))
            for term, rate in zip(terms, rates, strict=True):
                if term.triggers(m + magnitudes.mc):
                    total += chance * rate.K * np.exp(np.minimum(rate.delta * m, 600))
        sample = terms[0].covariates.centred_sample
        sample = sample[:, :: sample.shape[1] // _COVARIATE_ROWS + 1]
        logs = terms[0].covariates.stacked_slopes(self.values) @ sample
        return np.asarray(total / mass * np.exp(logs).mean(axis=1))


def _allowed(drawn: Host, parameter: Parameter, fit: Fit) -> Host:
    if parameter.name in fit.priors:
        parameter = within_support(parameter, fit.priors[parameter.name])
    return np.asarray(np.clip(drawn, parameter.lower, parameter.upper))


def _with_values(model: Model, values: dict[str, float]) -> Model:
    return replace(model.updated(values), magnitudes=model.require_magnitudes().updated(values))


def _all_fused(model: Model) -> bool:
    return model.fused and model.require_magnitudes().FUSED


def _log_weights(model: Model, parent: Parent) -> Host:
    return np.asarray(model.terms[0].log_weights(parent)[0])


def _covariance_factor(fit: Fit) -> tuple[list[str], Host]:
    """The parameters to draw, and a root of their covariance on the search's scale."""
    if not fit.covariance_ok:
        warn("The fit has no usable covariance, so only b varies in the forecast.")
        return [], np.empty((0, 0))
    scales = {parameter.name: parameter for parameter in fit.model.parameters}
    names = np.array([name for name in fit.cov.index if name not in fit.on_bound], dtype=object)
    slopes = np.array([scales[name].slope(fit.params[name]) for name in names])
    precision = np.linalg.inv(fit.cov.loc[names, names].to_numpy() / np.outer(slopes, slopes))
    held = []
    # The normal approximation fails where the likelihood is nearly flat.
    while len(names) and (variances := np.diag(np.linalg.inv(precision))).max() > VAGUE**2:
        kept = np.arange(len(names)) != variances.argmax()
        held += names[~kept].tolist()
        names, precision = names[kept], precision[np.ix_(kept, kept)]
    if held:
        warn(
            f"The data barely determine {', '.join(held)}, which the forecast holds at the "
            "estimate, so its ranges are too narrow: fit more events."
        )
    return names.tolist(), np.linalg.cholesky(np.linalg.inv(precision))
