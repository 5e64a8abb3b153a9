"""The back end written in JAX alone."""

from jax import Array

from dpjax.kernels.mmd import Gram, LowRank
from dpjax.solvers.admm import solve_propagation
from dpjax.solvers.factored import estimate_propagation
from dpjax.solvers.interior import find_centre, solve_failure
from dpjax.solvers.large import solve_large
from dpjax.solvers.low_rank import solve_low_rank
from dpjax.solvers.programs import LARGE_ROWS, Balls, Centre, Effort, Solution

FINER = 0.1  # the tolerance of the estimate, as a share of that of the bound


class JaxBackend:
    def centre(self, name: str, balls: Balls) -> Centre:
        return find_centre(balls)

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort) -> Solution:
        if isinstance(objective, LowRank):
            return solve_low_rank(objective, balls, centre, effort)
        program = objective, balls, centre
        estimate = estimate_propagation(*program, effort._replace(tolerance=FINER * effort.tolerance))
        if not effort.proved:
            return estimate
        if balls.rows > LARGE_ROWS:
            return solve_large(*program, effort, estimate)
        return solve_propagation(*program, effort, estimate, None)

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        return solve_failure(failing, balls, steps)
