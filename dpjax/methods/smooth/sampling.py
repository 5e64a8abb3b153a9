"""Choosing the runs that go through every system: those that are near another result.

It is priority sampling (Duffield, Lund and Thorup, 2007), in which a small change of a probability changes little.
"""

from typing import NamedTuple

import jax
import numpy as np

from dpjax.simulator.types import Runs

EXAGGERATION = 4.0  # the factor on the departures of the systems that show how near a run is
_NEAR = 3.0  # deviations over the systems, beyond which a run's probability of being sampled falls
_FAR = 0.05  # a run is sampled with at most its nearness over this. So where few runs are near, few are sampled
_HEAVIER = 4.0  # times the usual weight of a contested run, up to which a weight adds to that probability
_NEAREST = 0.05  # of the runs, whose scatter stands for that of all


def nearness(margins: np.ndarray, covered: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From 0 to about 1, for both kinds of margin [2, screened systems, runs]. A heavy run gets more.

    Its constants only steer the sampling. The estimate is unbiased whatever they are.
    """
    central = margins[:, 0]
    scatter = np.abs(margins - central[:, None]).max(axis=1) / EXAGGERATION
    # A run's exaggerated system may have come out tame. Those of all runs that are nearest to the limit have not.
    nearest = np.abs(central[0]) <= np.quantile(np.abs(central[0]), _NEAREST)
    scatter[0] = np.sqrt(scatter[0] ** 2 + np.median(scatter[0, nearest]) ** 2 / 4)
    with np.errstate(all="ignore"):
        near = covered * np.nan_to_num(1 / (1 + np.square(np.square(central / scatter / _NEAR)))).max(axis=0)
    contested = weights[covered & np.any(central <= scatter, axis=0)]
    usual = np.sum(contested**2) / np.sum(contested) if len(contested) else np.median(weights)
    # Any run may be sampled, so one that is misjudged here still counts.
    return covered * (near + np.mean(near) / 4) * np.minimum(weights / usual, _HEAVIER)


class Sampled(NamedTuple):
    """Runs, with what the central system made of them. Each array has the runs along its first axis."""

    inputs: dict[str, np.ndarray]
    noise: np.ndarray
    offsets: np.ndarray
    reaching: dict[str, tuple[np.ndarray, ...]]  # by component, its observable inputs
    margins: np.ndarray  # [runs, 2]
    weights: np.ndarray
    nearness: np.ndarray
    priority: np.ndarray

    @property
    def runs(self) -> Runs:
        return Runs(self.inputs, self.noise[None], self.offsets)

    def take(self, chosen: np.ndarray) -> "Sampled":
        return jax.tree.map(lambda values: values[chosen], self)

    def first(self, count: int) -> "Sampled":
        """Those with the highest priorities, in that order."""
        rows = np.arange(len(self.priority))
        if count < len(rows):
            rows = np.sort(np.argpartition(-self.priority, count)[:count])
        return self.take(rows[np.argsort(-self.priority[rows], kind="stable")])

    def added_to(self, earlier: "Sampled | None", count: int) -> "Sampled":
        """The `first` of both."""
        own = self.first(count)
        return own if earlier is None else jax.tree.map(lambda *both: np.concatenate(both), earlier, own).first(count)

    def drawn(self, count: int) -> tuple["Sampled", np.ndarray]:
        """At most so many, and the number of runs that each stands for."""
        first = self.first(count + 1)
        threshold = first.priority[count:].max(initial=_FAR)  # the highest priority that is left out
        sample = first.take(first.priority > threshold)
        return sample, np.maximum(threshold / sample.nearness, 1.0)
