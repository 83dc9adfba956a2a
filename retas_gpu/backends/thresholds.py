"""The sizes, in events, at which one method overtakes another. `Plan` applies them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # Up to this, one pass over a catalog costs less in NumPy than loading the kernels does.
    tiny: int = 600
    # Up to these sizes a fit can afford scattered starts without places, and several starts.
    few: int = 2000
    small: int = 5000
    # Beyond this, groups, float32 terms and a GPU pay for their set-up and their checks.
    large: int = 20_000
    # Beyond this, residuals have power to spare, and take the fewest draws.
    very_large: int = 60_000
    # A search is quicker through groups from these sizes on.
    grouped_search: int = 2500
    grouped_gaussian_search: int = 30_000
    # And with a formula of one's own, through a sample of the parents.
    sampled_search: int = 4000
    # One Gaussian sum skips most pairs, and up to this size costs less than groups and their check.
    exact_gaussian: int = 200_000
    # A fit starts from a pilot that scores one event in several, if that leaves this many.
    pilot: int = 4000
    # Beyond `small`, a forecast learns each productivity from so many last events. More scored
    # worse on validation years, as a sequence's productivity drifts.
    recent: int = 500


USUAL = Thresholds()
