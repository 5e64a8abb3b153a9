"""The two convex programs as differentiable functions of their matrices, on cvxpylayers.

They solve in float64 and answer in the caller's precision. `jax.grad` and `jax.vjp` work, and `jit` and `vmap` do not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax import limits
from dpjax.errors import InputError, NoBoundError, choice, finite_number
from dpjax.kernels.functions import real_array
from dpjax.solvers.admm import certify
from dpjax.solvers.backends import DERIVATIVES
from dpjax.solvers.cones import GaveUp, optimal_matrix, optimal_weights
from dpjax.solvers.interior import failure_solution, find_centre, solve_failure
from dpjax.solvers.programs import Balls, Effort, symmetric
from dpjax.support.arrays import traced
from dpjax.support.compilation import rounded_up

__all__ = ["WorstCase", "failure", "propagation"]

_INDEFINITE = 1e-4  # of a matrix's trace. Float32 rounds an MMD matrix by less
_ROUNDING = 1e-6  # the same, per row, for a matrix near 0
_BUDGET = 3000


class WorstCase(NamedTuple):
    """What a program finds.

    Attributes:
        value: An upper bound on its maximum, proved from the solver's duals.
        weights: The α that attain it, [rows]. Their derivative is always diffcp's implicit one.
    """

    value: Array
    weights: Array


class _Found(NamedTuple):
    value: Array
    gradients: Any  # by the envelope theorem


# (centre, gain, balls, steps) -> the solver's own value and weights, which diffcp differentiates, and what is proved.
_Solve = Callable[[Array, Array, Balls, Any], tuple[WorstCase, _Found]]


def _require_eager(tree: Any) -> None:
    if traced(tree):
        raise InputError(
            "a cvxpylayers layer cannot run under jit or vmap, or be differentiated twice. Use grad alone."
        )


def _array(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = 1.0 * real_array(values, name)
    if array.shape != shape and (1, *array.shape) != shape:
        raise InputError(f"{name!r} has shape {array.shape}. Give {shape}, to fit the other arguments.")
    return array.reshape(shape)


def _balls(grams: Any, squares: Any, most: int) -> Balls:
    grams = real_array(grams, "grams")
    if grams.ndim not in (2, 3) or not grams.size or not 2 <= grams.shape[-1] <= most:
        raise InputError(
            f"'grams' has shape {grams.shape}. Give [rows, rows] or [edges, rows, rows], of 2 to {most} rows."
        )
    edges, rows = len(grams) if grams.ndim == 3 else 1, grams.shape[-1]
    return Balls(symmetric(_array(grams, "grams", (edges, rows, rows))), _array(squares, "squares", (edges,)))


def _deficit(matrices: Array, name: str) -> Array:
    """How far rounding has left each from semidefinite."""
    spectrum = jnp.linalg.eigvalsh(matrices)
    if jnp.any(-spectrum[..., 0] > _INDEFINITE * jnp.sum(spectrum, axis=-1) + _ROUNDING * matrices.shape[-1]):
        raise InputError(f"{name!r} is not positive semidefinite. Give a matrix such as dpjax.mmd_matrix returns.")
    return jnp.maximum(-spectrum[..., 0], 0.0)


def _feasible(balls: Balls) -> tuple[Balls, Array]:
    """Convex balls with an interior, which hold all weights that the given ones do. And their centre."""
    if not jnp.all(balls.squares > 0):
        raise InputError(f"'squares' is {balls.squares.tolist()}. Give squared radii above 0.")
    deficit = _deficit(jnp.asarray(balls.grams), "grams")
    balls = Balls(jnp.asarray(balls.grams) + deficit[:, None, None] * jnp.eye(balls.rows), balls.squares + deficit)
    if (centre := find_centre(balls)).infeasible:
        raise NoBoundError("no weights lie within all of the radii. Raise 'squares'.")
    return balls._replace(squares=centre.squares), centre.weights


def _layer(solve: _Solve, check: Callable[[Array, Any], Any], derivative: str, *arguments: Any) -> WorstCase:
    """JAX pulls back after a function has returned, when float64 may be off again. So both passes are ours."""
    implicit = choice(derivative, DERIVATIVES, "derivative") == "implicit"
    kind, kinds = jnp.result_type(*jax.tree.leaves(arguments)), jax.tree.map(lambda each: each.dtype, arguments)

    def doubled(tree: Any) -> Any:
        _require_eager(tree)
        return jax.tree.map(lambda each: jnp.asarray(each, jnp.float64), tree)

    def forward(*arguments: Any) -> tuple[WorstCase, Any]:
        with jax.enable_x64(True):
            gain, balls, steps = doubled(arguments)
            if not all(np.all(np.isfinite(each)) for each in jax.tree.leaves(arguments)):
                raise InputError("an argument holds NaN or infinity. Give finite numbers.")
            check(gain, steps)
            balls, centre = _feasible(balls)
            try:
                own, pull_back, found = jax.vjp(functools.partial(solve, centre), gain, balls, steps, has_aux=True)
            except GaveUp:
                raise NoBoundError(
                    "the solver found no weights within the limits. Raise 'squares' or 'steps'."
                ) from None
            return WorstCase(rounded_up(found.value, kind), own.weights.astype(kind)), (pull_back, found.gradients)

    def back(kept: Any, by: WorstCase) -> Any:
        with jax.enable_x64(True):
            (pull_back, gradients), by = kept, doubled(by)
            total = jax.tree.map(lambda gradient: (not implicit) * by.value * gradient, gradients)
            by = by._replace(value=implicit * by.value)
            # diffcp takes a small derivative for none.
            if size := max(jnp.abs(by.value), jnp.max(jnp.abs(by.weights))):
                total = jax.tree.map(lambda a, b: a + size * b, total, pull_back(jax.tree.map(lambda e: e / size, by)))
            return jax.tree.map(lambda each, own: each.astype(own), total, kinds)

    layer = jax.custom_vjp(lambda *arguments: forward(*arguments)[0])
    layer.defvjp(forward, back)
    return layer(*arguments)


def propagation(
    objective: Any, grams: Any, squares: Any, *, derivative: str = "envelope", tolerance: float = 1e-4
) -> WorstCase:
    """Bound max αᵀ·objective·α over weights α ≥ 0 that sum to 1, with αᵀ·grams[i]·α ≤ squares[i].

    This is the paper's SDP, over a matrix A in place of ααᵀ. The weights are the row sums of A.

    Args:
        objective: [rows, rows], as `dpjax.mmd_matrix` gives for the outgoing edge.
        grams, squares: [edges, rows, rows] and [edges], for the incoming edges. One edge needs no first axis.
        derivative: Of the value. "envelope" reads it off the solution, and "implicit" asks diffcp.
        tolerance: The relative gap to aim for.

    Raises:
        NoBoundError: No weights meet the constraints.
    """
    balls = _balls(grams, squares, limits.CVXPYLAYERS_ROWS)
    if not 0 < finite_number(tolerance, "tolerance") < 1:
        raise InputError(f"the tolerance is {tolerance!r}. Give a number between 0 and 1.")

    def solve(centre: Array, objective: Array, balls: Balls, _: None) -> tuple[WorstCase, _Found]:
        matrix, guess = optimal_matrix(objective, balls, Effort(float(tolerance), _BUDGET))
        fixed, within = jax.lax.stop_gradient((objective, balls))
        found = certify(fixed, within, centre, guess)
        gradients = found.gradients[0], Balls(found.gradients[1], found.square_gradients), None
        return WorstCase(jnp.vdot(objective, matrix), jnp.sum(matrix, axis=1)), _Found(found.value, gradients)

    objective = symmetric(_array(objective, "objective", (balls.rows, balls.rows)))
    return _layer(solve, lambda each, _: _deficit(each, "objective"), derivative, objective, balls, None)


def failure(failing: Any, grams: Any, squares: Any, *, steps: Any = None, derivative: str = "envelope") -> WorstCase:
    """Bound max failingᵀα over the same weights. Other arguments as for `propagation`.

    Args:
        failing: [rows], how far each point fails, from 0 to 1.
        steps: [2, rows − 1]. Limits on α[v+1] − α[v] in its first row, and on α[v] − α[v+1] in its second.
    """
    balls = _balls(grams, squares, limits.GRID_POINTS)

    def check(failing: Array, steps: Array | None) -> None:
        if not jnp.all((failing >= 0) & (failing <= 1)):
            raise InputError("'failing' is not a share everywhere. Give numbers from 0 to 1.")
        if steps is not None and jnp.any(steps < 0):
            raise InputError("'steps' holds a negative limit. Give 0 for a monotone shape, and 1 for no limit.")

    def solve(_: Array, failing: Array, balls: Balls, steps: Array | None) -> tuple[WorstCase, _Found]:
        # Clarabel answers even where no weights meet the steps.
        if steps is not None and solve_failure(*jax.lax.stop_gradient((failing, balls, steps))).value < 0:
            raise GaveUp
        weights, duals = optimal_weights(failing, balls, steps)
        found = failure_solution(*jax.lax.stop_gradient((failing, balls, steps, weights, *duals)))
        gradients = found.weights, Balls(found.gradients[1], found.square_gradients), found.certificate.get("prices")
        return WorstCase(failing @ weights, weights), _Found(found.value, gradients)

    steps = None if steps is None else _array(steps, "steps", (2, balls.rows - 1))
    return _layer(solve, check, derivative, _array(failing, "failing", (balls.rows,)), balls, steps)
