"""The parameters of each simulated catalog: a model's own, or draws from a fit's uncertainty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.backends.contracts import BranchingLaw
from retas_gpu.backends.portable.branching import mean_children
from retas_gpu.errors import warn
from retas_gpu.model.model import Model
from retas_gpu.model.profile import FLAT
from retas_gpu.tasks.fitting.result import Fit
from retas_gpu.tasks.fitting.verdict import VAGUE

EXPLOSIVE_DESCENDANTS = 100
_STEPS, _MAGNITUDE_CELLS, _WIDEST_SPAN = 32, 200, 30.0
_DRAWS_PURPOSE = 1


@dataclass(frozen=True)
class Parameters:
    """`values` has an array for each parameter and b-value, of one item or of one a catalog."""

    model: Model
    values: dict[str, Host]

    @classmethod
    def of(cls, model: Model) -> "Parameters":
        law = model.require_magnitudes()
        values = model.params | {"b": law.b} | ({"b_large": law.b_large} if law.b_large else {})
        return cls(model, {name: np.array([value]) for name, value in values.items()})

    @classmethod
    def drawn(cls, fit: Fit, model: Model, n: int, seed: int) -> "Parameters":
        """Normal on the search's scale, with the fit's covariance, and kept within its bounds."""
        values = {name: np.repeat(value, n) for name, value in cls.of(model).values.items()}
        names, factor = _covariance_factor(fit)
        normal = np.random.default_rng([seed, _DRAWS_PURPOSE]).standard_normal((n, len(names) + 2))
        scales = {parameter.name: parameter for parameter in model.parameters}
        for name, row in zip(names, factor, strict=True):
            scale, steps = scales[name], (normal[:, 2:] * row).sum(axis=1)
            drawn = values[name] + steps
            if scale.floor is not None:
                drawn = scale.floor + (values[name] - scale.floor) * np.exp(steps)
            values[name] = np.clip(drawn, scale.lower, scale.upper)
        for name, steps in zip(("b", "b_large"), normal.T, strict=False):
            if name in values:
                values[name] = values[name] * np.exp(steps * fit.stderr[name] / values[name])
        return cls(model, values)

    def __len__(self) -> int:
        return len(self.values["b"])

    def __getitem__(self, rows: range | Host) -> "Parameters":
        if len(self) == 1:
            return self
        index = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        return replace(self, values={name: a[index] for name, a in self.values.items()})

    def ordinary_laws(self, days: float) -> Host:
        """A `BranchingLaw` in each row."""
        model, magnitudes = self.model, self.model.require_magnitudes()
        omori, profile = (
            model.triggering.stacked(self.values),
            model.kernel.stacked(self.values).profile,
        )
        (rate, large_rate), knee = self._magnitude_rates(), magnitudes.knee
        mass = -np.expm1(-rate * knee - large_rate * (magnitudes.span - knee))
        columns = (
            *(days, *model.renewal.stacked(self.values).sampler),
            *(omori.K, omori.delta, omori.c, omori.rise),
            *(profile.kind, profile.ax, profile.ay, profile.q, profile.gamma),
            *(rate, mass, magnitudes.delta_m or 0.0, knee, rate / large_rate, omori.decay),
        )
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    def rupture_laws(self, days: float) -> Host:
        """For Z = 1. A rupture's children get their places later."""
        assert self.model.ruptures is not None
        law = BranchingLaw(*self.ordinary_laws(days).T)
        law = law._replace(K=self.values["K_r"], delta=self.model.ruptures.beta, kind=FLAT)
        return np.column_stack(np.broadcast_arrays(*law)).astype(float)

    def explosive(self, days: float) -> Host:
        """Which are supercritical over these days, and so much that an event at their start has
        over `EXPLOSIVE_DESCENDANTS` descendants on average."""
        law = BranchingLaw(*self.ordinary_laws(days).T)
        per_unit = law._replace(K=self._mean_productivity())
        found = mean_children(np, per_unit, np.zeros(1), np.zeros(1)) >= 1
        doubtful = BranchingLaw(*(np.asarray(field)[found, None] for field in per_unit))
        # Children by lag, rounded to whole steps; then the renewal equation of the family's size.
        ends = doubtful._replace(end=days * (np.arange(_STEPS + 1) + 0.5) / _STEPS)
        with np.errstate(all="ignore"):
            children = np.diff(mean_children(np, ends, np.zeros(1), np.zeros(1)), prepend=0.0)
            children *= np.exp(-doubtful.decay * days * np.arange(_STEPS + 1) / _STEPS)
            family = np.empty(children.shape)
            for k in range(_STEPS + 1):
                later = (children[:, k:0:-1] * family[:, :k]).sum(axis=1)
                family[:, k] = (1 + later) / np.maximum(1 - children[:, 0], 0.0)
        found[found] = ~(family[:, -1] <= 1 + EXPLOSIVE_DESCENDANTS)
        return np.asarray(found)

    def _magnitude_rates(self) -> tuple[Host, Host]:
        b = self.values["b"]
        return b * math.log(10), self.values.get("b_large", b) * math.log(10)

    def _mean_productivity(self) -> Host:
        """As `Model.mean_productivity`, on a grid of magnitudes."""
        magnitudes, ruptures = self.model.require_magnitudes(), self.model.ruptures
        span = min(magnitudes.span, _WIDEST_SPAN)
        step = magnitudes.delta_m or span / _MAGNITUDE_CELLS
        (rate, large_rate), knee = self._magnitude_rates(), magnitudes.knee
        total, mass = np.zeros(len(self)), np.zeros(len(self))
        for m in np.arange(0 if magnitudes.delta_m else step / 2, span - step / 4, step):
            density = rate if m < knee else large_rate
            chance = density * np.exp(-rate * min(m, knee) - large_rate * max(m - knee, 0))
            total += chance * self.values["K"] * np.exp(np.minimum(self.values["delta"] * m, 600))
            if ruptures and ruptures.includes(np.array(m + magnitudes.mc)):
                total += chance * self.values["K_r"] * math.exp(min(ruptures.beta * m, 600))
            mass += chance
        return total / mass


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
