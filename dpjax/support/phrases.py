"""Figures and ranges in words."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

LEVEL = " = "  # between a categorical signal and one of its levels, in the name of that level's column
_NAMED_ROWS = 12


def percent_up(fraction: float) -> str:
    """Rounded upward, so that the printed figure is a bound too. It keeps three significant digits."""
    decimals = _decimals(fraction, 2, 3)
    return f"{math.ceil(round(100 * fraction * 10**decimals, 9)) / 10**decimals:.{decimals}f}%"


def as_given(fraction: float) -> str:
    """A percentage with the digits that it has, and no exponent."""
    return f"{np.format_float_positional(100 * fraction, 6, fractional=False, trim='-')}%"


def share(fraction: float, decimals: int = 1) -> str:
    """A percentage with at least these decimals, and two significant digits."""
    return f"{fraction:.{_decimals(fraction, decimals, 2)}%}"


def _decimals(fraction: float, least: int, digits: int) -> int:
    return least if fraction < 1e-12 else max(least, digits - 1 - math.floor(math.log10(100 * fraction)))


def rows(numbers: Sequence[int]) -> str:
    named = ", ".join(map(str, numbers[:_NAMED_ROWS])) + ", ..." * (len(numbers) > _NAMED_ROWS)
    return f"data row{'s' * (len(numbers) > 1)} {named}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def values(named: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in named.items())


def _range(name: str, low: float, high: float) -> str:
    if LEVEL in name and {low, high} <= {0, 1}:
        return name if high else name.replace(LEVEL, " other than ")
    return f"{name} near {low:.5g}" if f"{low:.5g}" == f"{high:.5g}" else f"{name} from {low:.5g} to {high:.5g}"


def region(ranges: Mapping[str, Sequence[float]]) -> str:
    # Of a categorical signal, only the levels that occur are named.
    named = {name: ends for name, ends in ranges.items() if LEVEL not in name or any(ends)}
    parts = [_range(name, *ends) for name, ends in (named or ranges).items()]
    return parts[0] if len(parts) == 1 else "combinations of " + " with ".join(parts)
