"""Weighted runs in the order of their margins. A run's *rank* is the share of the field whose margin is no larger.

All of it works on NumPy's arrays and under a trace.
"""

from typing import NamedTuple

import numpy as np

from dpjax.support.arrays import Array, namespace, without_gradient

WINDOW = 0.8  # to either side of a rate, in its logit: the ranks over which a quantile is averaged
_NEARLY = 1e-13


def logit(share: Array) -> Array:
    xp = namespace(share)
    share = xp.clip(share, _NEARLY, 1 - _NEARLY)
    return xp.log(share / (1 - share))


def smooth_step(across: Array) -> Array:
    """From 0 at −1 to 1 at 1."""
    across = namespace(across).clip(across, -1, 1)
    return 0.5 + across * (0.75 - 0.25 * across * across)


class Ranked(NamedTuple):
    """Each array is [..., runs], in rising order of the margins."""

    margins: Array
    ranks: Array
    order: Array

    @classmethod
    def of(cls, margins: Array, weights: Array) -> "Ranked":
        xp = namespace(margins, weights)
        order = xp.argsort(without_gradient(margins), axis=-1, stable=True)
        ranks = xp.cumsum(xp.take(weights, order), axis=-1)
        return cls(xp.take_along_axis(margins, order, axis=-1), ranks / ranks[..., -1:], order)

    def at(self, rate: Array | float) -> Array:
        """The least margin whose rank is no lower."""
        xp = namespace(self, rate)
        return xp.where(self.ranks >= xp.minimum(rate, 1.0), self.margins, np.inf).min(axis=-1)

    def around(self, rate: Array | float) -> Array:
        """The quantile, as a mean over the window around it. Many runs then share its gradient."""
        xp = namespace(self, rate)
        below = smooth_step((logit(self.ranks) - logit(rate)) / WINDOW)
        return xp.sum(xp.diff(below, prepend=xp.zeros_like(below[..., :1])) * self.margins, axis=-1)

    def by_run(self) -> Array:
        """The ranks, in the runs' own order."""
        xp = namespace(self)
        return xp.take_along_axis(self.ranks, xp.argsort(self.order, axis=-1), axis=-1)


def sampled_by_rank(
    ranks: Array, weights: Array, uniform: Array, rate: Array | float, count: int
) -> tuple[Array, Array]:
    """So many runs, and how many each stands for. Each factor on the rank, from the rate upward, gets equally many.

    So the sample serves any system and any design near this one. It is priority sampling, in which a run fades in as
    its priority rises. A sum over the sample is then unbiased, and moves with the design without a jump.
    """
    xp = namespace(ranks, rate)
    # The runs of padding stand for none.
    nearness = xp.pad(weights / xp.maximum(ranks, rate), (0, max(count + 1 - len(ranks), 0)))
    priority = nearness / xp.pad(uniform, (0, len(nearness) - len(ranks)), constant_values=1.0)
    order = xp.argsort(-priority, stable=True)
    chosen, threshold = order[:count], priority[order[count]]
    tiny = np.finfo(float).tiny ** 0.5
    faded, odds = 1 - threshold / (priority[chosen] + tiny), (threshold + tiny) / (nearness[chosen] + tiny)
    mean = xp.where(odds > 1, 1 / (2 * odds), 1 - odds / 2)  # of `faded`, over a run's uniform number
    return xp.minimum(chosen, len(ranks) - 1), xp.where(nearness[chosen] > 0, xp.maximum(faded, 0.0) / mean, 0.0)
