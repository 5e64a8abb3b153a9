"""The two programs as cvxpylayers layers on diffcp, built once per shape.

Each function returns a layer's primal and dual solutions. JAX can differentiate the primal one, by diffcp's
implicit derivative, but cannot compile or map it.
"""

import contextlib
import functools
import io
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import diffcp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from jax import Array
from jax.lax import stop_gradient

from dpjax.solvers.admm import Iterate
from dpjax.solvers.programs import NO_LIMIT, Balls, Effort
from dpjax.support.arrays import traced

# Every solver is named. The options below are theirs, and another solver would ignore them without a word.
_SOLVER = "DIFFCP"
# Without a stated lookback, diffcp repeats a solve that runs out of iterations.
_SCS = {"solve_method": "SCS", "acceleration_lookback": 10}
_CLARABEL = {"solve_method": "Clarabel", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_DERIVATIVE = {"mode": "lsmr"}  # diffcp's default, LSQR, stops percents short on an SDP of 30 rows
_FIRST = 200  # iterations of a back end's first try
# Above so many rows SCS gets fewer iterations, so that a solve takes minutes and not an hour.
_COLD_ROWS, _WARM_ROWS = 500, 100


class GaveUp(Exception):
    """The layer's solver found no solution."""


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
    return CvxpyLayer(problem, parameters=[objective, *grams], variables=[matrix, *duals], solver=_SOLVER)


@functools.cache
def failure_layer(rows: int, edges: int) -> CvxpyLayer:
    weights, failing, radii = cp.Variable(rows), cp.Parameter(rows), cp.Parameter(edges)
    roots = [cp.Parameter((rows, rows)) for _ in range(edges)]
    rises, falls = cp.Parameter(rows - 1), cp.Parameter(rows - 1)
    steps = [cp.diff(weights) <= rises, -cp.diff(weights) <= falls]
    balls = [cp.norm(root @ weights) <= radii[index] for index, root in enumerate(roots)]
    problem = cp.Problem(cp.Maximize(failing @ weights), [cp.sum(weights) == 1, weights >= 0, *steps, *balls])
    duals = [constraint.dual_variables[0] for constraint in (*steps, *balls)]
    parameters = [failing, radii, rises, falls, *roots]
    return CvxpyLayer(problem, parameters=parameters, variables=[weights, *duals], solver=_SOLVER)


def _run(layer: CvxpyLayer, parameters: list[Array], **options: Any) -> tuple[Array, ...]:
    """The certificate reports any inaccuracy, so the solver's own words on it are dropped."""
    if not all(jnp.all(jnp.isfinite(each)) for each in parameters):
        raise GaveUp
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            found = layer(*parameters, solver_args=options | (_DERIVATIVE if traced(parameters) else {}))
        except diffcp.SolverError as error:
            # SCS takes Ctrl-C for itself, and diffcp gives its status only in this text.
            raise (KeyboardInterrupt if "interrupted" in str(error) else GaveUp) from None
    if not jnp.all(jnp.isfinite(found[0])):
        raise GaveUp
    return found


def scaled_program(objective: Array, balls: Balls) -> tuple[Array, Array, Array]:
    """The objective's unit, the objective in that unit, and the G_i with radius 1."""
    unit = jnp.maximum(jnp.max(stop_gradient(objective)), 1e-300)
    return unit, objective / unit, jnp.asarray(balls.grams) / balls.squares[:, None, None]


def guess_from_duals(outputs: Sequence[Array], unit: Array, balls: Balls) -> Iterate:
    """From the scaled program's A and its multipliers of A ≥ 0, of the total and of each ball."""
    matrix, signs, total, *prices = outputs
    scaled = unit * jnp.stack(prices).ravel()
    duals = jnp.concatenate([unit * total.reshape(1) + jnp.sum(scaled), scaled / balls.squares])
    return Iterate(
        matrix, matrix, jnp.zeros_like(matrix), unit * jnp.maximum(signs + signs.T, 0) / 2, duals, jnp.ones(2)
    )


def _in_cone_form(guess: Iterate, unit: Array, balls: Balls) -> tuple[np.ndarray, ...]:
    """SCS's x, y and s for `propagation_layer`, whose constraints CVXPY orders: total, signs, balls, semidefinite."""
    matrix, _, slack, signs, prices, _ = map(np.asarray, guess)
    upper, squares = np.triu_indices(balls.rows), np.asarray(balls.squares)
    packing = np.where(upper[0] == upper[1], 1.0, np.sqrt(2.0))
    scaled, room = np.maximum(prices[1:], 0.0) * squares, 1 - np.tensordot(balls.grams, matrix, 2) / squares
    duals = np.concatenate([prices[:1] - scaled.sum(), signs.ravel(), scaled, packing * slack[upper]]) / float(unit)
    return matrix[upper], duals, np.concatenate([[0.0], matrix.ravel(), room, packing * matrix[upper]])


def _most_iterations(balls: Balls, effort: Effort, rows: int = _COLD_ROWS) -> int:
    """SCS needs many more than the JAX back end. Above so many rows, their time stays about the same."""
    return max(int(15 * effort.budget * min(1.0, rows / balls.rows) ** 3), 1)


def iteration_limits(balls: Balls, effort: Effort) -> list[int]:
    """At least two, rising, for tries that start from a guess."""
    most = max(3 * _FIRST, _most_iterations(balls, effort, _WARM_ROWS))
    return [*itertools.takewhile(lambda each: 2 * each < most, (_FIRST * 3**k for k in itertools.count())), most]


def optimal_matrix(
    objective: Array, balls: Balls, effort: Effort, iterations: int | None = None, start: Iterate | None = None
) -> tuple[Array, Iterate]:
    """The SDP's A, and the whole solution."""
    unit, scaled, grams = scaled_program(objective, balls)
    # SCS measures residuals and not the gap.
    iterations = iterations or _most_iterations(balls, effort)
    options: dict[str, Any] = {**_SCS, "eps": effort.tolerance / 1000, "max_iters": iterations}
    if start is not None:
        options["warm_starts"] = [_in_cone_form(start, unit, balls)]
    found = _run(propagation_layer(balls.rows, len(grams)), [each.ravel() for each in (scaled, *grams)], **options)
    return found[0], stop_gradient(guess_from_duals(found, unit, balls))


def _root(gram: Array) -> Array:
    values, vectors = jnp.linalg.eigh(gram)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0.0))).T


def _in_cones(failing: Array, radii: Array, balls: Balls, steps: Array | None) -> tuple[Array, tuple[Array, Array]]:
    """`radii` are in units of the balls' own."""
    limits = jnp.full((2, balls.rows - 1), NO_LIMIT) if steps is None else steps
    roots = [_root(gram / square) for gram, square in zip(jnp.asarray(balls.grams), balls.squares, strict=True)]
    layer = failure_layer(balls.rows, len(roots))
    weights, rises, falls, *prices = _run(layer, [failing, radii, *limits, *roots], **_CLARABEL)
    # At the boundary ‖Rα‖ = 1, the multiplier of the norm is twice that of its square.
    return weights, (jnp.stack(prices).ravel() / (2 * balls.squares), jnp.stack([rises, falls]))


@jax.custom_vjp
def optimal_weights(failing: Array, balls: Balls, steps: Array | None) -> tuple[Array, tuple[Array, Array]]:
    """The failure program's α, and the multipliers of its balls and of its steps."""
    return _in_cones(failing, jnp.ones_like(balls.squares), balls, steps)


def _weights_forward(failing: Array, balls: Balls, steps: Array | None) -> tuple[Any, Any]:
    weights, pull_back, duals = jax.vjp(
        lambda f, r, s: _in_cones(f, r, balls, s), failing, jnp.ones_like(balls.squares), steps, has_aux=True
    )
    return (weights, duals), (pull_back, weights, duals[0], balls.squares)


def _weights_back(kept: Any, by_outputs: Any) -> tuple[Array, Balls, Array | None]:
    """The root of a singular G has no derivative. But a change δG moves α as does a change of −2λ δG α in
    `failing`, together with one of −αᵀδGα in B²."""
    pull_back, weights, multipliers, squares = kept
    by_failing, by_radii, by_steps = pull_back(by_outputs[0])
    by_squares, turn = by_radii / (2 * squares), jnp.outer(by_failing, weights)
    by_grams = -multipliers[:, None, None] * (turn + turn.T) - by_squares[:, None, None] * jnp.outer(weights, weights)
    return by_failing, Balls(by_grams, by_squares), by_steps


optimal_weights.defvjp(_weights_forward, _weights_back)
