"""The reference back end: each program is a cvxpylayers layer.

A layer's duals give the certificate. With its primal solution they also give the gradient, by the envelope theorem,
unless diffcp's implicit derivative is asked for. The SDP is not whitened as in `admm`, since that would make every
constraint A ≥ 0 dense.
"""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from dpjax.kernels.mmd import Gram
from dpjax.solvers.admm import certify, cold_start, warm_start
from dpjax.solvers.cones import GaveUp, iteration_limits, optimal_matrix, optimal_weights
from dpjax.solvers.factored import estimate_propagation
from dpjax.solvers.interior import failure_solution, solve_failure
from dpjax.solvers.jax_backend import FINER, JaxBackend
from dpjax.solvers.programs import Balls, Effort, Solution, relative_gap


def _until_certified(objective: Array, balls: Balls, centre: Array, effort: Effort) -> Solution:
    """The certificate is tight long before SCS's own test is met. Each try starts from the optimum's estimate."""
    estimate = estimate_propagation(objective, balls, centre, effort._replace(tolerance=FINER * effort.tolerance))
    start, tries = warm_start(objective, balls, centre, estimate), list[Solution]()
    for iterations in iteration_limits(balls, effort):
        try:
            guess = optimal_matrix(objective, balls, effort, iterations, start)[1]
        except GaveUp:  # too few iterations may leave SCS without any answer
            guess = cold_start(centre, len(balls.squares))
        tries.append(found := certify(objective, balls, centre, guess))
        # SCS's own estimate of the optimum can be far too high at first, so it must also have stopped moving.
        settled = len(tries) > 1 and found.gap <= effort.tolerance and found.value < jnp.max(objective)
        settled = settled and relative_gap(tries[-2].value, found.value) <= effort.tolerance
        if settled or relative_gap(found.value, estimate.primal) <= effort.tolerance:
            break
    return min(tries, key=lambda each: float(each.value))


class CvxpylayersBackend(JaxBackend):
    def __init__(self, implicit: bool = False) -> None:
        self.implicit = implicit

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort) -> Solution:
        objective = jnp.asarray(objective)
        try:
            if not self.implicit and effort.for_gradients:
                return certify(objective, balls, centre, optimal_matrix(objective, balls, effort)[1])
            if not self.implicit:
                return _until_certified(objective, balls, centre, effort)
            matrix, back, guess = jax.vjp(partial(optimal_matrix, effort=effort), objective, balls, has_aux=True)
        except GaveUp:
            return certify(objective, balls, centre, cold_start(centre, len(balls.squares)))
        by_objective, by_balls = back(objective)
        gradients = matrix + by_objective, by_balls.grams
        return certify(objective, balls, centre, guess)._replace(gradients=gradients, by_squares=by_balls.squares)

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        with contextlib.suppress(GaveUp):
            if balls.rows > 1:
                return self._fail(failing, balls, steps)
        # diffcp keeps no certificate of infeasibility, so the interior-point method supplies one.
        return solve_failure(failing, balls, steps)

    def _fail(self, failing: Array, balls: Balls, steps: Array | None) -> Solution:
        if not self.implicit:
            weights, duals = optimal_weights(failing, balls, steps)
            return failure_solution(failing, balls, steps, weights, *duals)
        weights, back, duals = jax.vjp(lambda each: optimal_weights(failing, each, steps), balls, has_aux=True)
        (by_balls,) = back(failing)
        found = failure_solution(failing, balls, steps, weights, *duals)
        return found._replace(gradients=(None, by_balls.grams), by_squares=by_balls.squares)
