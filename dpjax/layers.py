"""The two convex programs as differentiable functions of their matrices. They work under `jit`, `grad` and `vmap`.

dpjax's own solvers find and prove each value in float64, and answer in the caller's precision. The implicit derivative
is that of a cvxpylayers layer on diffcp, which works under `grad` alone.

Bad numbers, and constraints that no weights meet, raise an error. Under `jit` or `vmap` they give the trivial bound.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from dpjax import limits
from dpjax.errors import InputError, NoBoundError, choice, finite_number
from dpjax.kernels.functions import real_array
from dpjax.solvers.backends import DERIVATIVES
from dpjax.solvers.interior import find_centre, solve_failure
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.solvers.programs import Balls, Effort, symmetric
from dpjax.support.arrays import traced
from dpjax.support.compilation import rounded_up
from dpjax.support.precision import sealed

__all__ = ["WorstCase", "failure", "propagation"]

_INDEFINITE = 1e-4  # of a matrix's trace. Float32 rounds an MMD matrix by less
_ROUNDING = 1e-6  # the same, per row, for a matrix near 0
_BUDGET = 3000  # iterations of a solver, as for a result
# What can be wrong with the numbers. The first that applies is raised.
_FAULTS = {
    "finite": (InputError, "an argument holds NaN or infinity. Give finite numbers."),
    "failing": (InputError, "'failing' is not a share everywhere. Give numbers from 0 to 1."),
    "steps": (InputError, "'steps' holds a negative limit. Give 0 for a monotone shape, and 1 for no limit."),
    "objective": (InputError, "'objective' is not positive semidefinite. Give a matrix as dpjax.mmd_matrix returns."),
    "squares": (InputError, "'squares' is not above 0 everywhere. Give squared radii above 0."),
    "grams": (InputError, "'grams' is not positive semidefinite. Give matrices as dpjax.mmd_matrix returns."),
    "radii": (NoBoundError, "no weights lie within all of the radii. Raise 'squares'."),
    "shape": (NoBoundError, "the solver found no weights within the limits. Raise 'squares' or 'steps'."),
}


class WorstCase(NamedTuple):
    """What a program finds.

    Attributes:
        value: An upper bound on its maximum, proved from the solver's duals.
        weights: The α that attain it, [rows]. Their derivative is always diffcp's implicit one.
    """

    value: Array
    weights: Array


class _Program(NamedTuple):
    gain: Array  # the objective's matrix, or how far each point fails
    balls: Balls
    steps: Array | None

    @property
    def is_sdp(self) -> bool:
        return self.gain.ndim == 2


class _Solved(NamedTuple):
    worst: WorstCase
    gradients: _Program  # of the value, by the envelope theorem
    faults: dict[str, Array]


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


def _deficit(matrices: Array) -> tuple[Array, Array]:
    """How far each is from semidefinite, and whether any is further than rounding explains."""
    spectrum = jnp.linalg.eigvalsh(matrices)
    rounding = _INDEFINITE * jnp.sum(spectrum, axis=-1) + _ROUNDING * matrices.shape[-1]
    return jnp.maximum(-spectrum[..., 0], 0.0), jnp.any(-spectrum[..., 0] > rounding)


def _prepared(given: _Program) -> tuple[_Program, Array, dict[str, Array]]:
    """In float64, with convex balls that have an interior and hold all that the given ones do. And their centre."""
    is_finite = jnp.stack([jnp.all(jnp.isfinite(each)) for each in jax.tree.leaves(given)]).all()
    gain, balls, steps = jax.tree.map(lambda each: jnp.where(is_finite, each.astype(jnp.float64), 1.0), given)
    faults = {"finite": ~is_finite, "squares": jnp.any(balls.squares <= 0)}
    if given.is_sdp:
        faults["objective"] = _deficit(gain)[1]
    else:
        faults["failing"] = jnp.any((gain < 0) | (gain > 1))
    if steps is not None:
        faults["steps"] = jnp.any(steps < 0)
    deficit, faults["grams"] = _deficit(balls.grams)
    balls = Balls(balls.grams + deficit[:, None, None] * jnp.eye(balls.rows), balls.squares + deficit)
    centre = find_centre(balls)
    faults["radii"] = centre.infeasible
    return _Program(gain, balls._replace(squares=centre.squares), steps), centre.weights, faults


@sealed
def _solved(tolerance: Array, given: _Program) -> _Solved:
    (gain, balls, steps), centre, faults = _prepared(given)
    if given.is_sdp:
        found = JaxBackend().propagate("", gain, balls, centre, Effort(tolerance, _BUDGET))  # type: ignore[arg-type]
    else:
        found = solve_failure(gain, balls, steps)
        faults["shape"] = found.value < 0
    by_gain, by_steps = found.gradients[0] if given.is_sdp else found.weights, found.certificate.get("prices")
    gradients = _Program(by_gain, Balls(found.gradients[1], found.square_gradients), by_steps)

    is_sound, kind = ~jnp.stack(list(faults.values())).any(), jnp.result_type(*jax.tree.leaves(given))
    value = jnp.where(is_sound, found.value, np.inf if given.is_sdp else 1.0)
    worst = WorstCase(rounded_up(value, kind), jnp.where(is_sound, found.weights, np.nan).astype(kind))
    gradients = jax.tree.map(lambda each, own: jnp.where(is_sound, each, 0.0).astype(own.dtype), gradients, given)
    return _Solved(worst, gradients, faults)


def _by_diffcp(given: _Program, tolerance: float, by: WorstCase) -> _Program:
    """The implicit derivative, pulled back."""
    from dpjax.solvers.cones import GaveUp, optimal_matrix, optimal_weights  # CVXPY is slow to load

    def solve(program: _Program) -> WorstCase:
        if program.is_sdp:
            matrix = optimal_matrix(program.gain, program.balls, Effort(tolerance, _BUDGET))[0]
            return WorstCase(jnp.vdot(program.gain, matrix), jnp.sum(matrix, axis=1))
        weights = optimal_weights(*program)[0]
        return WorstCase(program.gain @ weights, weights)

    if traced((given, by)):
        raise InputError(
            "the implicit derivative, which the weights always take, cannot run under jit or vmap, or be "
            "differentiated again. Use grad alone, or hold the weights with jax.lax.stop_gradient."
        )
    with jax.enable_x64(True):
        # diffcp takes a small derivative for none.
        size = max(float(jnp.max(jnp.abs(each))) for each in by) or 1.0
        try:
            pull_back = jax.vjp(solve, _prepared(given)[0])[1]
        except GaveUp:
            raise NoBoundError("diffcp found no solution to differentiate. Raise 'squares' or 'steps'.") from None
        (pulled,) = pull_back(jax.tree.map(lambda each: jnp.asarray(each, jnp.float64) / size, by))
        return jax.tree.map(lambda each, own: (size * each).astype(own.dtype), pulled, given)


def _checked(given: _Program, tolerance: float) -> _Solved:
    solved = _solved(np.float64(tolerance), given)
    if traced(solved):
        return solved
    for name, (error, message) in _FAULTS.items():
        if solved.faults.get(name, False):
            raise error(message)
    return solved


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _layer(given: _Program, tolerance: float, derivative: str) -> WorstCase:
    return _checked(given, tolerance).worst


def _forward(given: _Program, tolerance: float, derivative: str) -> tuple[WorstCase, Any]:
    solved = _checked(given := custom_vjp_primal_tree_values(given), tolerance)
    return solved.worst, (given, solved.gradients)


def _back(tolerance: float, derivative: str, kept: Any, by: WorstCase) -> tuple[_Program]:
    (given, gradients), by_weights = kept, not isinstance(by.weights, SymbolicZero)
    by = WorstCase._make(jnp.zeros(each.shape, each.dtype) if isinstance(each, SymbolicZero) else each for each in by)
    if derivative == "implicit":
        return (_by_diffcp(given, tolerance, by),)
    total = jax.tree.map(lambda gradient: (by.value * gradient).astype(gradient.dtype), gradients)
    if by_weights:
        total = jax.tree.map(jnp.add, total, _by_diffcp(given, tolerance, by._replace(value=0 * by.value)))
    return (total,)


_layer.defvjp(_forward, _back, symbolic_zeros=True)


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

    objective = symmetric(_array(objective, "objective", (balls.rows, balls.rows)))
    return _layer(_Program(objective, balls, None), float(tolerance), choice(derivative, DERIVATIVES, "derivative"))


def failure(failing: Any, grams: Any, squares: Any, *, steps: Any = None, derivative: str = "envelope") -> WorstCase:
    """Bound max failingᵀα over the same weights. Other arguments as for `propagation`.

    Args:
        failing: [rows], how far each point fails, from 0 to 1.
        steps: [2, rows − 1]. Limits on α[v+1] − α[v] in its first row, and on α[v] − α[v+1] in its second.
    """
    balls = _balls(grams, squares, limits.GRID_POINTS)
    steps = None if steps is None else _array(steps, "steps", (2, balls.rows - 1))
    program = _Program(_array(failing, "failing", (balls.rows,)), balls, steps)
    return _layer(program, 0.0, choice(derivative, DERIVATIVES, "derivative"))
