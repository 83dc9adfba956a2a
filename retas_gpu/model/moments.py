"""The sums from which all derivatives are made."""

from retas_gpu.arrays import Array, Host

MOMENTS = ("one", "m", "inverse_lag", "log_lag", "s0", "s1", "s0_m", "gap")
"""What back ends sum, times the triggering term: m is the parent's magnitude above mc, the lag
includes c and the gap does not, and s0 and s1 are the statistics of `Profile.terms`."""

_FACTORS = MOMENTS[1:]
PRODUCTS = tuple(
    (name, _FACTORS[(k + ahead) % len(_FACTORS)])
    for k, name in enumerate(_FACTORS)
    for ahead in range(4)
)
"""Second derivatives also need the sums of every product of two. Those follow the `MOMENTS`."""
SECOND_MOMENTS = (*(("one", name) for name in MOMENTS), *PRODUCTS)
SecondDerivative = dict[tuple[str, str], float]
"""A second derivative, as a combination of `SECOND_MOMENTS`."""


def second_row(derivative: SecondDerivative) -> list[float]:
    """The order of a product's factors does not matter."""
    return [sum(derivative.get(pair, 0.0) for pair in {(a, b), (b, a)}) for a, b in SECOND_MOMENTS]


def combined(
    coefficients: dict[str, dict[str, float]], moments: dict[str, Array]
) -> dict[str, Array]:
    """Each derivative, from the values of the `MOMENTS` that it has coefficients for."""
    return {
        name: sum(weight * moments[moment] for moment, weight in row.items())
        for name, row in coefficients.items()
    }


def needs_products(coefficients: Host) -> bool:
    return bool(coefficients.shape[1] > len(MOMENTS))
