"""The back end written in JAX alone."""

from typing import Any

from jax import Array

from dpjax.kernels.mmd import Gram, LowRank
from dpjax.solvers.admm import cold_start, solve_propagation
from dpjax.solvers.interior import find_centre, solve_failure
from dpjax.solvers.programs import Balls, Centre, Effort, Solution

_MISLED = 0.5  # a relative gap


class JaxBackend:
    def centre(self, name: str, balls: Balls) -> Centre:
        return find_centre(balls)

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort, warm: Any) -> Solution:
        if isinstance(objective, LowRank):
            from dpjax.solvers.low_rank import solve_low_rank  # optax takes a moment to import

            return solve_low_rank(objective, balls, centre, effort)
        found = None if warm is None else solve_propagation(objective, balls, centre, effort, warm)
        # Only eager callers pass a warm start. One that misleads the iteration is far worse than none.
        if found is not None and found.gap <= _MISLED:
            return found
        cold = solve_propagation(objective, balls, centre, effort, cold_start(centre, len(balls.squares)))
        return found if found is not None and found.value < cold.value else cold

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        return solve_failure(failing, balls, steps)
