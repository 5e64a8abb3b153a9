"""The back end written in JAX alone."""

from typing import Any

from jax import Array

from dpjax.mmd import Gram, LowRank
from dpjax.solvers.admm import cold_start, solve_propagation
from dpjax.solvers.interior import find_centre, solve_failure
from dpjax.solvers.programs import Balls, Centre, Effort, Solution


class JaxBackend:
    def centre(self, name: str, balls: Balls) -> Centre:
        return find_centre(balls)

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort, warm: Any) -> Solution:
        if isinstance(objective, LowRank):
            from dpjax.solvers.low_rank import solve_low_rank  # optax takes a moment to import

            return solve_low_rank(objective, balls, centre, effort)
        start = cold_start(centre, len(balls.squares)) if warm is None else warm
        return solve_propagation(objective, balls, centre, effort, start)

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        return solve_failure(failing, balls, steps)
