"""The estimate of any `MagnitudeLaw`. The magnitudes' likelihood is a factor of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from retas_gpu.arrays import Host
from retas_gpu.catalog.catalog import Catalog
from retas_gpu.errors import InputError, warn
from retas_gpu.model.magnitude_law import MagnitudeLaw
from retas_gpu.tasks.fitting.priors import within_support
from retas_gpu.tasks.sampler import sample

_STEP, _IMPOSSIBLE, _SCAN, _ROUNDS = 1e-3, 1e30, 41, 3
# A bound that is less than this below the maximum is within its 95% interval.
_AS_GOOD = 1.92


class Magnitudes:
    """The log-likelihood of a catalog's magnitudes, with any priors, on the search's scale."""

    def __init__(
        self,
        law: MagnitudeLaw,
        catalog: Catalog,
        fixed: Mapping[str, float],
        priors: Mapping[str, Any],
    ) -> None:
        self._law, self._priors = law.updated(dict(fixed)), priors
        self._free = [
            within_support(p, priors[p.name]) if p.name in priors else p
            for p in law.PARAMETERS
            if p.name not in fixed
        ]
        self._bounds = [(p.to_search(p.lower), p.to_search(p.upper)) for p in self._free]
        own = [p.to_search(min(max(law.params[p.name], p.lower), p.upper)) for p in self._free]
        self._start = np.array(own)
        m = np.maximum(catalog.m[catalog.scored] - catalog.mc, 0.0)
        pairs = np.array([m, np.maximum(m - catalog.above_completeness, 0.0)])
        self._events, self._counts = np.unique(pairs.round(9), axis=1, return_counts=True)

    def estimate(self) -> MagnitudeLaw:
        """A corner's likelihood is flat far from the data, so each climb follows a scan."""
        at = self._start
        for _ in range(_ROUNDS * bool(self._free)):
            for k, bounds in enumerate(self._bounds):
                tried = np.tile(at, (_SCAN + 1, 1))
                low, high = np.clip(bounds, at[k] - 20, at[k] + 20)
                tried[1:, k] = np.linspace(low, high, _SCAN)
                at = min(tried, key=self._depth)
            options = {"xatol": 1e-7, "fatol": 1e-9}
            at = minimize(
                self._depth, at, method="Nelder-Mead", bounds=self._bounds, options=options
            ).x
        if self._depth(at) >= _IMPOSSIBLE:
            raise InputError(
                f"Some magnitude of the catalog is impossible under {self._law.NAME}: check its "
                "log_survival, its bounds and any fixed values."
            )
        return self._at(at)

    def covariance(self) -> pd.DataFrame:
        """At the law's own values, of the parameters that are on no bound and on no plateau."""
        at, steps = self._start, _STEP * np.eye(len(self._free))
        kept = [
            k
            for k, (low, high) in enumerate(self._bounds)
            if low + 2 * _STEP < at[k] < high - 2 * _STEP and self._bend(steps[k], steps[k]) > 1e-3
        ]
        hessian = np.array([[self._bend(steps[j], steps[k]) for j in kept] for k in kept])
        if not kept or np.linalg.eigvalsh(hessian).min() <= 0:
            return pd.DataFrame()
        free = [self._free[k] for k in kept]
        slopes, names = [p.slope(self._law.params[p.name]) for p in free], [p.name for p in free]
        return pd.DataFrame(np.linalg.inv(hessian) * np.outer(slopes, slopes), names, names)

    def draws(self, n: int, seed: int, max_steps: int) -> dict[str, Any]:
        """From the posterior, with the priors that `posterior` describes."""

        def log_density(positions: Host) -> Host:
            allowed = ((positions >= low) & (positions <= high)).all(axis=1)
            logs = np.full(len(positions), -np.inf)
            logs[allowed] = [at @ stretched - self._depth(at) for at in positions[allowed]]
            return logs

        if not (free := self._free):
            return self._law.params
        low, high = np.transpose(self._bounds)
        stretched = np.array([p.name in self._priors and p.floor is not None for p in free])
        bends = [max(self._bend(step, step), 1.0) for step in _STEP * np.eye(len(free))]
        start = self._start, np.diag(1 / (bends + (4 / (high - low)) ** 2))
        chains = sample(log_density, *start, n, seed, max(12, 3 * len(free)), max_steps)
        if not chains.converged:
            warn(f"The chains of {self._law.NAME}'s parameters have {chains}: raise max_steps.")
        pairs = zip(free, chains.draws.T, strict=True)
        return self._law.params | {p.name: list(map(p.from_search, own)) for p, own in pairs}

    def warnings(self) -> list[str]:
        """Of parameters whose bound is as good as the estimate."""
        best, found = self._depth(self._start), []
        for k, p in enumerate(self._free):
            for side, position in zip(("lower", "upper"), self._bounds[k], strict=True):
                moved = np.where(np.arange(len(self._free)) == k, position, self._start)
                if np.isfinite(position) and self._depth(moved) < best + _AS_GOOD:
                    found.append(
                        f"The magnitudes fit as well with {p.name} on its {side} bound, "
                        f"{getattr(p, side):g}, so they do not determine it: hold it with fixed, "
                        "or give it a prior."
                    )
        return found

    def _at(self, position: Host) -> MagnitudeLaw:
        pairs = zip(self._free, position.tolist(), strict=True)
        return self._law.updated({p.name: p.from_search(value) for p, value in pairs})

    def _depth(self, position: Host) -> float:
        law = self._at(position)
        with np.errstate(all="ignore"):
            height = float(self._counts @ law._log_likelihoods(*self._events))
        height += sum(self._priors[k].logpdf(v) for k, v in law.params.items() if k in self._priors)
        return -height if np.isfinite(height) else _IMPOSSIBLE

    def _bend(self, first: Host, second: Host) -> float:
        signs = ((a, b) for a in (1, -1) for b in (1, -1))
        corners = (a * b * self._depth(self._start + a * first + b * second) for a, b in signs)
        return sum(corners) / (4 * _STEP**2)
