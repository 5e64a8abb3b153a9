"""The reference back end: each program is a cvxpylayers layer on diffcp, built once per shape.

A layer returns its primal and dual solutions. The duals give the certificate, and both together
give the gradient by the envelope theorem, which is more exact than diffcp's implicit derivative.
"""

import contextlib
import functools
import io
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import diffcp
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from jax import Array

from dpjax.kernels.mmd import Gram
from dpjax.solvers.admm import Iterate, certify, cold_start
from dpjax.solvers.interior import failure_solution, find_centre, solve_failure
from dpjax.solvers.programs import NO_LIMIT, Balls, Centre, Effort, Solution


@functools.cache
def propagation_layer(rows: int, edges: int) -> CvxpyLayer:
    matrix = cp.Variable((rows, rows), symmetric=True)
    # Flat parameters. An entrywise product with a matrix parameter makes CVXPY index rows⁴ entries.
    objective, grams = cp.Parameter(rows**2), [cp.Parameter(rows**2) for _ in range(edges)]
    entries = cp.vec(matrix, order="C")
    total, signs = cp.sum(matrix) == 1, matrix >= 0
    balls = [gram @ entries <= 1 for gram in grams]
    problem = cp.Problem(cp.Maximize(objective @ entries), [total, signs, matrix >> 0, *balls])
    duals = [constraint.dual_variables[0] for constraint in (signs, total, *balls)]
    return CvxpyLayer(problem, parameters=[objective, *grams], variables=[matrix, *duals])


@functools.cache
def failure_layer(rows: int, edges: int) -> CvxpyLayer:
    weights, failing = cp.Variable(rows), cp.Parameter(rows)
    roots = [cp.Parameter((rows, rows)) for _ in range(edges)]
    rises, falls = cp.Parameter(rows - 1), cp.Parameter(rows - 1)
    steps = [cp.diff(weights) <= rises, -cp.diff(weights) <= falls]
    balls = [cp.norm(root @ weights) <= 1 for root in roots]
    problem = cp.Problem(cp.Maximize(failing @ weights), [cp.sum(weights) == 1, weights >= 0, *steps, *balls])
    duals = [constraint.dual_variables[0] for constraint in (*steps, *balls)]
    return CvxpyLayer(problem, parameters=[failing, rises, falls, *roots], variables=[weights, *duals])


def _run(layer: CvxpyLayer, parameters: list[Array], **options: Any) -> tuple[Array, ...] | None:
    """The layer's outputs, or None where its solver gave up. The certificate reports any inaccuracy."""
    if not all(np.all(np.isfinite(each)) for each in parameters):
        return None
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            return layer(*parameters, solver_args=options)
        except diffcp.SolverError as error:
            if "interrupted" in str(error):  # SCS takes Ctrl-C for itself
                raise KeyboardInterrupt from None
            return None


def _root(gram: Array) -> Array:
    values, vectors = jnp.linalg.eigh(gram)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0.0))).T


def scaled_program(objective: Array, balls: Balls) -> tuple[Array, Array, Array]:
    """The objective's unit, the objective in that unit, and the G_i with radius 1."""
    unit = jnp.maximum(jnp.max(objective), 1e-300)
    return unit, objective / unit, jnp.asarray(balls.grams) / balls.squares[:, None, None]


def guess_from_duals(outputs: Sequence[Array], unit: Array, balls: Balls) -> Iterate:
    """From the scaled program's A and its multipliers of A ≥ 0, of the total and of each ball."""
    matrix, signs, total, *prices = outputs
    scaled = unit * jnp.stack(prices).ravel()
    duals = jnp.concatenate([unit * total.reshape(1) + jnp.sum(scaled), scaled / balls.squares])
    return Iterate(
        matrix, matrix, jnp.zeros_like(matrix), unit * jnp.maximum(signs + signs.T, 0) / 2, duals, jnp.ones(2)
    )


class CvxpylayersBackend:
    def centre(self, name: str, balls: Balls) -> Centre:
        return find_centre(balls)

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort) -> Solution:
        objective, edges = jnp.asarray(objective), len(balls.squares)
        unit, scaled, grams = scaled_program(objective, balls)
        # SCS measures residuals and not the gap, and needs many more iterations.
        options = {"eps": effort.tolerance / 1000, "max_iters": max(1, 15 * effort.budget)}
        found = _run(propagation_layer(balls.rows, edges), [each.ravel() for each in (scaled, *grams)], **options)
        guess = cold_start(centre, edges) if found is None else guess_from_duals(found, unit, balls)
        return certify(objective, balls, centre, guess)

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        rows, edges = balls.rows, len(balls.squares)
        limits = jnp.full((2, rows - 1), NO_LIMIT) if steps is None else steps
        roots = [_root(gram / square) for gram, square in zip(jnp.asarray(balls.grams), balls.squares, strict=True)]
        found = None
        if rows > 1:
            layer = failure_layer(rows, edges)
            tolerances = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
            found = _run(layer, [failing, *limits, *roots], solve_method="Clarabel", **tolerances)
        if found is None or not np.all(np.isfinite(found[0])):
            # diffcp keeps no certificate of infeasibility, so the interior-point method supplies one.
            return solve_failure(failing, balls, steps)
        weights, rises, falls, *prices = found
        # At the boundary ‖Rα‖ = 1, the multiplier of the norm is twice that of its square.
        multipliers = jnp.stack(prices).ravel() / (2 * balls.squares)
        return failure_solution(failing, balls, steps, weights, multipliers, jnp.stack([rises, falls]))
