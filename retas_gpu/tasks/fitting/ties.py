"""Tied times that chance does not explain must not decide a fit.

A catalog spreads ties within its clock's resolution. Where that is far below every real gap, a few
such gaps outweigh hundreds of others, and pull the shape or c towards 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from retas_gpu.catalog.catalog import Catalog
from retas_gpu.catalog.rounding import SECONDS_PER_DAY, spread_ties
from retas_gpu.tasks.fitting.result import Fit

# Ties are set as far apart as this share of the real gaps is, if that is so many times further.
_SHORT_GAPS, _FURTHER = 0.05, 30.0


def steadied(catalog: Catalog, fits_of: Callable[[Catalog], list[Fit]], most: int) -> list[Fit]:
    """The fits, or if ties move any by a standard error, those with the ties further apart.
    Among over `most` events, a few gaps have no such weight."""
    fits = fits_of(catalog)
    if not catalog.ties or len(catalog.t) > most or not (found := _parted(catalog)):
        return fits
    others, days = fits_of(found[0]), found[1]
    moves = [move for pair in zip(fits, others, strict=True) if (move := _largest_move(*pair))]
    if not moves:
        return fits
    message = (
        f"Tied times decided the fit: with them spread over the clock's resolution, {moves[0]}. "
        f"These values are with the tied events up to {days * SECONDS_PER_DAY:.3g} s apart, like "
        "the catalog's other close pairs: remove them if they are duplicates, or mend their times."
    )
    return [replace(fit, warnings=[message, *fit.warnings]) for fit in others]


def _parted(catalog: Catalog) -> tuple[Catalog, float] | None:
    """And how many days apart its ties are at most."""
    follows, gaps = catalog.tied_to_previous[1:], np.diff(catalog.t)
    if follows.all() or not follows.any():
        return None
    short = float(np.quantile(gaps[~follows], _SHORT_GAPS))
    if short < _FURTHER * gaps[follows].max():
        return None
    first = np.maximum.accumulate(np.arange(len(catalog.t)) * ~catalog.tied_to_previous)
    t = spread_ties(catalog.t[first], short, (catalog.start, catalog.end))[0]
    t.flags.writeable = False
    return replace(catalog, t=t), short


def _largest_move(tied: Fit, parted: Fit) -> str | None:
    """On the search's scale, and in the smaller of the two standard errors."""
    moves = {}
    for p in (p for p in parted.model.parameters if p.name in parted.cov.index):
        errors = [fit.stderr[p.name] / p.slope(fit.params[p.name]) for fit in (tied, parted)]
        if usable := [error for error in errors if error > 0]:
            step = p.to_search(tied.params[p.name]) - p.to_search(parted.params[p.name])
            moves[p.name] = abs(step) / min(usable)
    if not moves or moves[name := max(moves, key=lambda name: moves[name])] <= 1:
        return None
    return f"{name} was {tied.params[name]:.3g}, not {parted.params[name]:.3g}"
