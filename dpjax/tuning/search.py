"""What every optimiser shares: the objective, the box, the start, the budget and the record."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dpjax.methods.interface import Accuracy, Method
from dpjax.methods.space import Space
from dpjax.support.interrupts import Interrupt
from dpjax.tuning.checkpoint import Evaluation

PROGRESS = 2e-3  # the relative fall of F_max that counts as one
OVERSHOOT = 1.1  # times F_max. A move that ends higher has gone too far
# A bound this close to its floor has nothing left to give.
_AT_FLOOR = 1e-4


class Finished(Exception):
    """Ends a search from inside an evaluation. Its argument is the reason."""


class Search:
    """Evaluates F_max cheaply. A value is an estimate, and only the point that is chosen in the end gets certified.

    Args:
        budget: The most evaluations.
        replay: From a checkpoint.
        after: Called after each new evaluation.
    """

    def __init__(
        self,
        method: Method,
        budget: int,
        after: Callable[["Search"], None] = lambda _: None,
        replay: list[Evaluation] | None = None,
    ) -> None:
        self.method, self.space, self.budget, self.after = method, Space(method), budget, after
        self.evaluations: list[Evaluation] = []
        self.replay = replay or []
        self._memo: Any = None
        self._interrupt = Interrupt()
        self._began = time.perf_counter() - (self.replay[-1].seconds if self.replay else 0.0)

    @property
    def best(self) -> Evaluation:
        return min(self.evaluations, key=lambda each: each.value)

    def evaluate(self, point: Any, with_gradient: bool = True) -> Evaluation:
        point, index = self.space.clip(point), len(self.evaluations)
        if self._interrupt.was_asked:
            raise Finished("interrupted")
        if index < len(self.replay) and not np.allclose(self.replay[index].point, point, rtol=0, atol=1e-9):
            # Another version of the optimiser took another path. What it found still counts.
            self.evaluations, self.replay = self.replay, []
        if len(self.evaluations) >= self.budget:
            raise Finished("budget")
        if index < len(self.replay):
            self.evaluations.append(self.replay[index])
        else:
            self.evaluations.append(self._solve(point, with_gradient))
            self.after(self)
        if index + 1 >= len(self.replay) and self.evaluations[-1].value <= self.method.floor * (1 + _AT_FLOOR):
            raise Finished("converged")
        return self.evaluations[-1]

    def _solve(self, point: np.ndarray, with_gradient: bool) -> Evaluation:
        found = self.method.evaluate(self.space.log_scales(point), Accuracy.SEARCH, with_gradient, self._memo)
        self._memo = found.memo
        value, gradient = np.inf, np.zeros_like(point)
        if found.infeasible:
            # Longer lengthscales on the edges at fault lead back to feasible weights.
            at_fault = [index for index, name in enumerate(self.method.tunable) if found.blocked[name]]
            gradient = -1.0 * np.isin(self.space.edges, at_fault)
        else:
            value = float(found.f_max)
            if with_gradient:
                gradient = self.space.gradient(point, found.gradients)
        return Evaluation(point, value, gradient, time.perf_counter() - self._began)

    def run(self, strategy: "Strategy", start: np.ndarray, rng: np.random.Generator) -> str:
        """Why the search stopped."""
        reason = "converged"
        try:
            with self._interrupt.deferred():
                if len(start):
                    strategy(self, start, rng)
            # An earlier version may have gone on for longer.
            self.evaluations += self.replay[len(self.evaluations) : self.budget]
        except Finished as finished:
            reason = str(finished)
        except KeyboardInterrupt:
            reason = "interrupted"
        return "interrupted" if self._interrupt.was_asked else reason


Strategy = Callable[[Search, np.ndarray, np.random.Generator], None]


def random_search(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
    if not search.evaluations:
        search.evaluate(start, with_gradient=False)
    while True:
        search.evaluate(rng.uniform(search.space.lowest, search.space.highest), with_gradient=False)


def loss_of(value: float) -> float:
    """What the optimisers minimise: log F_max, with an infeasible point as bad as the trivial bound."""
    return float(np.log(np.clip(value, 1e-12, 1.0)))
