"""Draws from a density by emcee's ensemble of walkers, and whether they can be trusted.

Most steps propose from a t law like the draws so far, which mixes in a few steps where the density
has one smooth peak. The others, of differential evolution, follow ridges and tails. The t law is
frozen before any draw is kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from retas_gpu.arrays import Host
from retas_gpu.errors import InputError
from retas_gpu.tasks.progress import Progress

LogDensity = Callable[[Host], Host]
"""Of each row; minus infinity where there is none."""
WANTED_EFFECTIVE, LARGEST_R_HAT = 1000, 1.1
_ROUND_STEPS, _MOST_WARM_UP_ROUNDS = 25, 20
_STEPS_PER_AUTOCORRELATION = 20
_FREEDOM, _INDEPENDENT_SHARE = 5, 0.7
_SAMPLER_PURPOSE = 4


@dataclass(frozen=True)
class Chains:
    """`effective` and `r_hat` have an item for each column of `draws`."""

    draws: Host
    effective: Host
    r_hat: Host
    acceptance: float
    walkers: int
    steps: int

    @property
    def converged(self) -> bool:
        return _has_mixed(self.effective, self.r_hat, self.walkers, len(self.draws))

    def summary(self, names: list[str]) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "effective": dict(zip(names, self.effective.tolist(), strict=True)),
            "r_hat": dict(zip(names, self.r_hat.tolist(), strict=True)),
            "acceptance": self.acceptance,
            "walkers": self.walkers,
            "steps": self.steps,
        }

    def __str__(self) -> str:
        return (
            f"{'converged' if self.converged else 'NOT CONVERGED'} after {self.steps:,} steps of "
            f"{self.walkers} walkers: at least {self.effective.min():,.0f} effective draws, R-hat "
            f"at most {self.r_hat.max():.3f}"
        )


def sample(
    log_density: LogDensity,
    centre: Host,
    covariance: Host,
    n: int,
    seed: int,
    walkers: int,
    max_steps: int,
    progress: bool = False,
) -> Chains:
    """`centre` and `covariance` only say where the walkers start. They go on until their draws are
    worth `n` independent ones, or `WANTED_EFFECTIVE`."""
    import emcee

    rng = np.random.default_rng([seed, _SAMPLER_PURPOSE])
    proposal = _Proposal(centre, covariance)
    moves = [
        (emcee.moves.MHMove(proposal), _INDEPENDENT_SHARE),
        (emcee.moves.DEMove(), 1 - _INDEPENDENT_SHARE),
    ]
    ensemble = emcee.EnsembleSampler(walkers, len(centre), log_density, moves=moves, vectorize=True)
    ensemble.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    positions, height = _scattered(log_density, centre, covariance, walkers, rng), -math.inf

    def advance(start: Any, steps: int, stage: str) -> Any:
        for _ in ensemble.sample(start, iterations=steps, skip_initial_state_check=True):
            display.update(f"{stage}, step {ensemble.iteration:,}")
        return ensemble.get_last_sample()

    with Progress(progress) as display, np.errstate(invalid="ignore"):
        for number in range(_MOST_WARM_UP_ROUNDS):
            state = advance(positions, _ROUND_STEPS, "warming up")
            positions, stranded = _regrouped(state.coords, state.log_prob, rng)
            recent = ensemble.get_chain(discard=ensemble.iteration // 2)[:, ~stranded]
            proposal.follow(recent.reshape(-1, len(centre)))
            earlier, height = height, float(np.median(state.log_prob))
            if number and not stranded.any() and height < earlier + 1:
                break
        ensemble.reset()
        least = math.ceil(n / walkers)
        state, steps = positions, max(least, 2 * _ROUND_STEPS)
        while steps:
            state = advance(state, steps, "sampling")
            chain = ensemble.get_chain()
            times = emcee.autocorr.integrated_time(chain, tol=0)
            effective = walkers * len(chain) / np.maximum(times, 1.0)
            r_hat = _split_r_hat(chain)
            room = 0 if _has_mixed(effective, r_hat, walkers, n) else max_steps - len(chain)
            steps = max(min(len(chain) // 3, room), 0)
    kept = chain[np.linspace(len(chain) - 1, 0, least, endpoint=False).round().astype(int)]
    draws = rng.permutation(kept.reshape(-1, len(centre)))[:n]
    acceptance = float(ensemble.acceptance_fraction.mean())
    return Chains(draws, np.nan_to_num(effective), r_hat, acceptance, walkers, len(chain))


def _has_mixed(effective: Host, r_hat: Host, walkers: int, n: int) -> bool:
    """A chain must also be long enough for its autocorrelation to be known."""
    wanted = max(min(n, WANTED_EFFECTIVE), _STEPS_PER_AUTOCORRELATION * walkers)
    return bool(effective.min() >= wanted and r_hat.max() <= LARGEST_R_HAT)


class _Proposal:
    """A multivariate t law, as `emcee.moves.MHMove` calls it."""

    def __init__(self, centre: Host, covariance: Host) -> None:
        self._centre, self._root = centre, np.linalg.cholesky(covariance)

    def follow(self, draws: Host) -> None:
        # A trace of the last law keeps this one from collapsing.
        covariance = np.cov(draws.T) + 1e-3 * self._root @ self._root.T
        self._centre, self._root = draws.mean(axis=0), np.linalg.cholesky(covariance)

    def __call__(self, positions: Host, random: Any) -> tuple[Host, Host]:
        widths = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (len(positions), 1)))
        proposed = self._centre + widths * random.standard_normal(positions.shape) @ self._root.T
        return proposed, self._log_density(positions) - self._log_density(proposed)

    def _log_density(self, positions: Host) -> Host:
        squares = (np.linalg.solve(self._root, (positions - self._centre).T) ** 2).sum(axis=0)
        return np.asarray(-(_FREEDOM + len(self._centre)) / 2 * np.log1p(squares / _FREEDOM))


def _scattered(
    log_density: LogDensity, centre: Host, covariance: Host, count: int, rng: np.random.Generator
) -> Host:
    found = np.empty((0, len(centre)))
    for width in np.geomspace(1.0, 0.01, 200):
        tried = rng.multivariate_normal(centre, width**2 * covariance, count, method="cholesky")
        found = np.concatenate([found, tried[np.isfinite(log_density(tried))]])
        if len(found) >= count:
            return found[:count]
    raise InputError(
        "The posterior has no density near the estimates: fix the parameters that are on a bound, "
        "or give them priors."
    )


def _regrouped(positions: Host, heights: Host, rng: np.random.Generator) -> tuple[Host, Host]:
    """Walkers that are far below the others, and would take long to climb, join one of them."""
    stranded = heights < np.median(heights) - 10 - positions.shape[1]
    positions = positions.copy()
    positions[stranded] = rng.choice(positions[~stranded], stranded.sum())
    return positions, stranded


def _split_r_hat(chain: Host) -> Host:
    """Of Gelman and Rubin, with each half of each walker's path as a chain."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[half : 2 * half]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0) + 1e-300
    return np.asarray(np.sqrt(1 - 1 / half + halves.mean(axis=0).var(axis=0, ddof=1) / within))
