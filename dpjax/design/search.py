"""A search for a design: what all optimisers share. It evaluates points, counts them, and keeps the best."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from dpjax.design.guarantee import Aim, Guarantee
from dpjax.design.space import Box, Space
from dpjax.errors import InputError
from dpjax.results.records import Step
from dpjax.support.arrays import Array
from dpjax.support.interrupts import Interrupt
from dpjax.tuning.search import Finished

Cost = Callable[[Mapping[str, Any]], Any]

_MOVED = 0.2  # of a coordinate, from which the runs are chosen anew
_RARER = 5.0  # the same, as a factor on the rate
NEAR = 0.02  # of a coordinate: a point that is no further from meeting the aim counts as meeting it, at a price
HIGHEST_RATE = 0.3  # at which the lowest F_max is sought


class Trial(NamedTuple):
    """A point, with the guaranteed margin and the cost there. Both gradients are by its coordinates."""

    point: np.ndarray
    margin: float
    gradient: np.ndarray  # 0 unless it was asked for
    cost: float
    cost_gradient: np.ndarray
    lost: float  # the share of the runs
    margins: np.ndarray  # of each run, in each system

    def shortfall(self, box: Box) -> float:
        """The distance to where the margin would be 0, if it is below."""
        return max(-self.margin, 0.0) / (np.linalg.norm(box.free(self.point, self.gradient)) + 1e-300)

    def multiplier(self, box: Box) -> float:
        """Lagrange's: the cost of a unit of margin, along the coordinates that are at neither end."""
        free = self.gradient * ((self.point > box.low) & (self.point < box.high))
        return float(self.cost_gradient @ free / (free @ free + 1e-300))


class Search:
    """For the least cost at which the aim is met or, without a cost, for the lowest F_max.

    Attributes:
        best: The best trial since the last `restart`.
        left: The evaluations that it may still make.
    """

    def __init__(self, guarantee: Guarantee, space: Space, cost: Cost | None, after: Callable[[Step], None]) -> None:
        self.guarantee, self.space, self.cost, self._after = guarantee, space, cost, after
        self.interrupt, self._began = Interrupt(), time.perf_counter()
        self._followed: tuple[Array, float] = np.inf, np.inf  # the point and the rate
        self.left: float = np.inf
        self.restart(Aim(HIGHEST_RATE), space.span, by_cost=False)

    def restart(self, aim: Aim, box: Box, by_cost: bool) -> None:
        self.aim, self.box, self.by_cost = aim, box, by_cost
        self.best: Trial | None = None

    def cost_at(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if (cost := self.cost) is None:
            return 0.0, np.zeros(len(point))
        values = jax.tree.map(np.float64, self.space.named(self.space.numbers(point)))
        try:
            value, gradient = jax.value_and_grad(lambda named: 1.0 * jax.numpy.reshape(cost(named), ()))(values)
        except (TypeError, KeyError) as error:
            raise InputError(
                f"the cost cannot be differentiated ({type(error).__name__}: {str(error).splitlines()[0]}). "
                "Write it in JAX, as a function from the dict of the parameters to one number."
            ) from error
        if not np.isfinite(value):
            raise InputError(f"the cost is {value} at {self.space.values(point)}. Make it finite within the ranges.")
        return float(value), self._by_coordinates(point, gradient)

    def _by_coordinates(self, point: np.ndarray, gradient: Mapping[str, Any]) -> np.ndarray:
        by_values = np.nan_to_num([float(gradient[name]) for name in self.space.names], posinf=0.0, neginf=0.0)
        return by_values * self.space.derivative(point)

    def follow(self, point: np.ndarray, moved: float | None = _MOVED) -> bool:
        """Choose the runs anew if the point has moved so far, or for None always. It says whether it did."""
        last, rate = self._followed
        is_far = moved is None or np.abs(point - last).max() > moved or not 1 / _RARER < self.aim.rate / rate < _RARER
        if is_far:
            self.guarantee.follow(self.space.values(point), self.aim.rate)
            self._followed = point, self.aim.rate
        return bool(is_far)

    def trial_at(self, point: np.ndarray, with_gradient: bool = True) -> Trial:
        """Which counts as no evaluation."""
        values, gradient = self.space.named(self.space.numbers(point)), np.zeros(len(point))
        if with_gradient:
            margin, margins, by_name = self.guarantee.margin_and_gradient(values, self.aim)
            gradient = self._by_coordinates(point, by_name)
        else:
            margin, margins = self.guarantee.margin(values, self.aim)
        return Trial(point, margin, gradient, *self.cost_at(point), self.guarantee.lost(margins, self.aim), margins)

    def merit(self, trial: Trial) -> tuple[float, float]:
        """Lower is better. The second number breaks a tie."""
        if not self.by_cost:
            return self.guarantee.f_max(trial.lost), -trial.margin
        if (shortfall := trial.shortfall(self.box)) > NEAR:
            return np.inf, -trial.margin
        return trial.cost + 1.2 * shortfall * float(np.linalg.norm(trial.cost_gradient)), -trial.margin

    def evaluate(self, point: np.ndarray, with_gradient: bool = True, is_best: bool = False) -> Trial:
        """With `is_best` it replaces the best trial, which was judged on other runs."""
        if self.interrupt.was_asked:
            raise KeyboardInterrupt
        if self.left < 1:
            raise Finished("budget")
        self.left -= 1
        self.follow(point)
        trial = self.trial_at(point, with_gradient)
        if is_best or self.best is None or self.merit(trial) < self.merit(self.best):
            self.best = trial
        if with_gradient and not self.by_cost:  # at the rate of the best design, the margin rises as F_max falls
            self.aim = self.aim._replace(rate=float(np.clip(self.best.lost, self.guarantee.least_rate, HIGHEST_RATE)))
        cost, seconds = None if self.cost is None else trial.cost, time.perf_counter() - self._began
        self._after(Step(self.guarantee.f_max(trial.lost), seconds, {}, 0, self.space.values(point), cost))
        return trial
