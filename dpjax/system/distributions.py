"""One stated input's distribution: SciPy's older and newer kinds alike, and those of data sheets."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import bdtr, bdtrc, gammaln, ndtr

from dpjax.errors import InputError, choice, finite_number

FURTHEST = 7.5  # normal score. Beyond it lies 3e-14, and many of SciPy's quantiles lose their digits
_GRID = np.linspace(-FURTHEST, FURTHEST, 4_097)
_STRAIGHT = 2e-3  # of a cell's rise, by which its middle may lie off the line
_PROBED = np.linspace(-4.5, 4.5, 37)  # the normal scores at which a sample is compared with its distribution
_IMPLAUSIBLE = 1e-10  # a chance so small that no sound sample is ever doubted
_SHAPES = (0.02, 1e4)  # of a Weibull distribution
BY_MOMENTS = ("norm", "lognorm", "gumbel_r", "gumbel_l", "weibull_min")


def distribution(type: str, *, mean: float, std: float) -> Any:
    """A frozen SciPy distribution with this mean and standard deviation, as a data sheet gives them.

    Args:
        type: "norm", "lognorm", "gumbel_r" (of largest values), "gumbel_l" or "weibull_min". The second and the last
            start at 0.
    """
    from scipy import optimize, stats

    family = getattr(stats, choice(type, BY_MOMENTS, "distribution with a 'mean' and a 'std':"))
    mean, std = finite_number(mean, "'mean'"), finite_number(std, "'std'")
    if std <= 0:
        raise InputError(f"'std' is {std:g}. Give a standard deviation above 0.")
    if not family.shapes:
        return family(mean - std * family.mean() / family.std(), std / family.std())
    if mean <= 0:
        raise InputError(f"'mean' is {mean:g}, and {type} has positive values only. Give a mean above 0.")
    wanted = 2 * np.log(np.hypot(1, std / mean))  # of the mean square over the squared mean
    if type == "lognorm":
        return family(np.sqrt(wanted), scale=mean * np.exp(-wanted / 2))
    try:
        shape = optimize.brentq(
            lambda each: gammaln(1 + 2 / each) - 2 * gammaln(1 + 1 / each) - wanted, *_SHAPES, xtol=2e-12
        )
    except ValueError:
        raise InputError(f"no Weibull distribution has a 'std' of {std / mean:g} times its mean. Check both.") from None
    return family(shape, scale=mean * np.exp(-gammaln(1 + 1 / shape)))


def is_distribution(given: Any) -> bool:
    return hasattr(given, "rvs") or hasattr(given, "icdf")


def draw(given: Any, rows: int, rng: np.random.Generator) -> np.ndarray:
    return given.rvs(size=rows, random_state=rng) if hasattr(given, "rvs") else given.sample(rows, rng=rng)


def is_sample_of(given: Any, values: np.ndarray) -> bool:
    """Whether the distribution puts as much at or below some of these values as they do, but for chance."""
    ordered = np.sort(values)
    probes = np.unique(ordered[np.minimum(ndtr(_PROBED) * len(ordered), len(ordered) - 1).astype(int)])
    below, up_to = (np.searchsorted(ordered, probes, side) for side in ("left", "right"))
    # A drawn value is rounded. And each probe is among the values, though it is no evidence.
    hair = 1e-12 * np.abs(probes) + 1e-300
    back = 1 if np.array_equal(ordered, np.round(ordered)) else hair  # SciPy may interpolate between counts
    with np.errstate(all="ignore"):
        least, most = (np.clip(given.cdf(probes + shift), 0, 1) for shift in (-back, hair))
    too_few = bdtr(below + 1, len(ordered), least) < _IMPLAUSIBLE
    too_many = (up_to > 1) & (bdtrc(np.maximum(up_to - 2, 0), len(ordered), most) < _IMPLAUSIBLE)
    return not np.any(too_few | too_many)


def has_quantiles(given: Any) -> bool:
    """Not so a distribution of vectors, or one that can only be drawn."""
    return hasattr(given, "isf") or hasattr(given, "iccdf") and np.ndim(given.median()) == 0


def _exactly(given: Any, scores: np.ndarray) -> np.ndarray:
    """Each side is read from its own tail, where no digits are lost."""
    lower, upper = (given.ppf, given.isf) if hasattr(given, "isf") else (given.icdf, given.iccdf)
    found, chances = np.empty(len(scores)), ndtr(-np.abs(scores))
    for side, read in ((scores <= 0, lower), (scores > 0, upper)):
        if side.any():
            found[side] = read(chances[side])
    return found


def quantiles(given: Any) -> Callable[[np.ndarray], np.ndarray]:
    """From normal scores to values. SciPy solves for some of them one by one, so they come from a table.

    Where that has a jump or a bend, as between whole numbers, they are computed after all.
    """
    with np.errstate(all="ignore"):
        table = _exactly(given, _GRID)
    known = np.isfinite(table)
    table = np.interp(_GRID, _GRID[known], table[known])
    rises = np.diff(table[::2])
    bent = np.abs(table[1::2] - table[:-1:2] - rises / 2) > _STRAIGHT * np.abs(rises)
    bent |= (rises != 0) & np.array_equal(table, np.round(table))

    def at(scores: np.ndarray) -> np.ndarray:
        position = (np.clip(scores, -FURTHEST, FURTHEST) + FURTHEST) / (_GRID[1] - _GRID[0])
        cell = np.minimum(position.astype(int), len(_GRID) - 2)
        found, again = table[cell] + (position - cell) * (table[cell + 1] - table[cell]), bent[cell // 2]
        with np.errstate(all="ignore"):
            exact = _exactly(given, np.clip(scores[again], -FURTHEST, FURTHEST))
        found[again] = np.where(np.isfinite(exact), exact, found[again])
        return found

    return at
