"""Figures and ranges in words."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

LEVEL = " = "  # between a categorical signal and one of its levels, in the name of that level's column
_NAMED_ROWS = 12
_ROUNDING = 9  # digits, beyond which numbers differ by rounding alone


def percent_up(fraction: float) -> str:
    """Rounded upward, so that the printed figure is a bound too. It keeps three significant digits."""
    decimals = _decimals(fraction, 2, 3)
    return f"{math.ceil(round(100 * fraction * 10**decimals, 9)) / 10**decimals:.{decimals}f}%"


def percent_down(fraction: float) -> str:
    """The same for a lower limit."""
    decimals = _decimals(fraction, 2, 2)
    return f"{math.floor(round(100 * fraction * 10**decimals, 9)) / 10**decimals:.{decimals}f}%"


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


def to_resolution(value: float, resolution: float, direction: Callable[[float], int] = round) -> float:
    """With the last digit that is no coarser. `direction` may also be `math.floor` or `math.ceil`."""
    decimals = -math.floor(round(math.log10(resolution), _ROUNDING))
    return round(direction(round(value * 10.0**decimals, _ROUNDING)) / 10.0**decimals, decimals) + 0.0


def _range(name: str, low: float, high: float) -> str:
    if LEVEL in name and {low, high} <= {0, 1}:
        return name if high else name.replace(LEVEL, " other than ")
    if high - low <= 10.0**-_ROUNDING * abs(high):
        return f"{name} near {low:.7g}"
    # Outward, to a tenth of its width or finer.
    low, high = (
        to_resolution(end, (high - low) / 10, outward) for end, outward in ((low, math.floor), (high, math.ceil))
    )
    return f"{name} from {low:.15g} to {high:.15g}"


def region(ranges: Mapping[str, Sequence[float]]) -> str:
    # Of a categorical signal, only the levels that occur are named.
    named = {name: ends for name, ends in ranges.items() if LEVEL not in name or any(ends)}
    parts = [_range(name, *ends) for name, ends in (named or ranges).items()]
    return parts[0] if len(parts) == 1 else "combinations of " + " with ".join(parts)
