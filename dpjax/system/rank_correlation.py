"""From a stated rank correlation to that of the normal scores, and back from the draws.

It is Spearman's: equal values share their mean rank.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from dpjax.errors import InputError

Quantiles = Callable[[np.ndarray], np.ndarray]  # from normal scores to values

_EDGES = np.linspace(-5, 5, 2_001)  # of the cells of scores
_SCORES, _CHANCES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(ndtr(np.r_[-np.inf, _EDGES[1:-1], np.inf]))
_TIED = 1e-3  # the chance in neighbouring cells with one value, up to which a signal counts as continuous
_ACCURACY = 0.01  # of a rank correlation


def _ranks(quantiles: Quantiles) -> tuple[np.ndarray, bool]:
    """Each cell's rank, with a mean of 0 and a deviation of 1. And whether ranks are tied."""
    _, value_of, cells = np.unique(quantiles(_SCORES), return_inverse=True, return_counts=True)
    chances = np.bincount(value_of, _CHANCES)
    ranks = (np.cumsum(chances) - chances / 2 - 0.5)[value_of]
    return ranks / max(np.sqrt(_CHANCES @ ranks**2), 1e-9), bool(np.sum(chances[cells > 1]) > _TIED)


def of_scores(pair: Mapping[str, Quantiles], rank: float) -> float:
    """The correlation of two signals' scores that gives them this rank correlation."""
    from scipy.optimize import brentq

    (first, first_is_tied), (second, second_is_tied) = map(_ranks, pair.values())
    if not rank or not (first_is_tied or second_is_tied):
        return float(2 * np.sin(np.pi * rank / 6))
    first, second = sorted((first, second), key=lambda ranks: len(np.unique(ranks)), reverse=True)
    steps = np.flatnonzero(np.diff(second))

    def rank_at(correlation: float) -> float:
        """Given the first's score, the second passes each of its steps with a normal chance."""
        spread = max(np.sqrt(1 - correlation**2), 1e-9)
        passed = ndtr((correlation * _SCORES[:, None] - _EDGES[steps + 1]) / spread)
        return float((_CHANCES * first) @ passed @ np.diff(second)[steps])

    side = float(np.sign(rank))
    if abs(rank) > abs(most := rank_at(side)) + _ACCURACY:
        raise InputError(
            f"correlations: {' and '.join(map(repr, pair))} have so many equal values that their rank correlation "
            f"cannot pass {most:.2f}, and {rank:g} is stated. Give a weaker one."
        )
    return side if abs(rank) >= abs(most) else float(brentq(lambda each: rank_at(each) - rank, 0, side, xtol=1e-9))


def check_drawn(table: Mapping[str, Any], correlations: Iterable[tuple[str, str, float]]) -> None:
    from scipy.stats import rankdata

    for first, second, rank in correlations:
        ranks = np.stack([rankdata(np.ravel(table[name]), method="average") for name in (first, second)])
        # Only the rows that differ from the commonest value say much of a signal.
        telling = min(len(each) - np.unique(each, return_counts=True)[1].max() for each in ranks)
        if telling and abs((drawn := np.corrcoef(ranks)[0, 1]) - rank) > _ACCURACY + 6 / np.sqrt(telling):
            raise InputError(
                f"correlations: {first!r} and {second!r} are drawn with a rank correlation of {drawn:.2f}, where "
                f"{rank:g} is stated. Give a table of draws in place of their distributions."
            )
