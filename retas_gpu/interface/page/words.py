"""Chances, counts and spans of time in plain words."""

_ROUND_CHANCES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_SPANS = {1.0: "day", 7.0: "week", 30.0: "month", 365.0: "year"}


def span(days: float) -> str:
    """As in "the next week"."""
    return _SPANS.get(days, f"{days:g} days" if days > 1 else f"{24 * days:.3g} hours")


def percent(chance: float, n: int) -> str:
    """With no more digits than `n` continuations bear."""
    if chance > 0.99:
        return "over 99%"
    if chance < (least := _least_chance(n)):
        return f"under {100 * least:g}%"
    return f"{100 * chance:.0f}%" if chance >= 0.0095 else f"{100 * chance:.1g}%"


def odds(chance: float, n: int) -> str:
    if chance > 0.99:
        return "almost certain"
    if chance < (least := _least_chance(n)):
        return f"less than 1 in {1 / least:,.0f}"
    if chance > 0.95:
        return "very likely"
    if chance > 0.36:
        return f"about {round(10 * chance)} in 10"
    return f"about 1 in {_rounded(1 / chance, 1)}"


def count(number: float) -> str:
    return _rounded(number, 2) if number >= 100 else f"{number:.0f}"


def count_range(low: float, high: float) -> str:
    return f"{count(low)} to {count(high)}" if high > low else count(low)


def _least_chance(n: int) -> float:
    """The least round chance that a few continuations stand behind."""
    return next((share for share in _ROUND_CHANCES if share * n >= 3), 0.5)


def _rounded(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):,.0f}"
