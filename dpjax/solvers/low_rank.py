"""The cheaper propagation bound for large benches: L-BFGS on the low-rank certificate."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from dpjax.kernels.mmd import LowRank, quadratic
from dpjax.solvers.certificates import low_rank_bound, low_rank_rows
from dpjax.solvers.lbfgs import minimise
from dpjax.solvers.programs import Balls, Effort, Solution, on_simplex
from dpjax.support.compilation import compiled

_MEMORY = 15
# Temperatures of the smoothed maximum over rows, as shares of the bound so far.
_TEMPERATURES = (0.3, 0.1, 0.03, 0.01, 0.003)


def _whitening(factor: Array, floor: Array | float) -> Array:
    """W such that the columns of factor·W have unit mean square, or less where they were below the floor."""
    values, vectors = jnp.linalg.eigh(factor.T @ factor / len(factor))
    return vectors / jnp.sqrt(jnp.maximum(values, 0.0) + floor)


def find_certificate(
    objective: LowRank, balls: Balls, budget: int, enough: Array | float
) -> tuple[dict[str, Array], Array]:
    """A certificate and its bound. The search ends early at a bound that is low `enough`."""
    assert isinstance(balls.grams, LowRank)
    unit = jnp.maximum(jnp.max(jnp.sum(objective.factor**2, axis=1) + objective.residual), 1e-300)
    first_multipliers = 0.1 * unit / balls.squares / len(balls.squares)
    inputs = jnp.concatenate(list(balls.grams.factor * jnp.sqrt(first_multipliers)[:, None, None]), axis=1)
    whiten = _whitening(inputs / jnp.sqrt(unit), 1.0)
    outputs = objective.factor.shape[1]

    start, unravel = ravel_pytree(
        {
            "multipliers": jnp.zeros_like(balls.squares),
            "mixing": jnp.zeros((outputs, inputs.shape[1])),
            "at_output": jnp.zeros(outputs),
            "at_input": jnp.zeros(inputs.shape[1]),
        }
    )

    def certificate(flat: Array) -> dict[str, Array]:
        free = unravel(flat)
        return {
            "multipliers": first_multipliers * jnp.exp(free["multipliers"]),
            "mixing": free["mixing"] @ whiten.T,
            "at_output": free["at_output"] * jnp.sqrt(unit),
            "at_input": whiten @ free["at_input"] * jnp.sqrt(unit),
        }

    def cool(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stage, flat, least = state
        temperature = jnp.array(_TEMPERATURES)[stage] * least

        def smoothed(flat: Array) -> Array:
            rows, _ = low_rank_rows(objective, balls, certificate(flat))
            return temperature * jax.nn.logsumexp(rows / temperature) / unit

        flat = minimise(jax.value_and_grad(smoothed), flat, budget // 4, _MEMORY)
        return stage + 1, flat, low_rank_bound(objective, balls, certificate(flat))

    first = jnp.zeros((), int), start, unit
    _, flat, value = lax.while_loop(lambda state: (state[0] < len(_TEMPERATURES)) & (state[2] > enough), cool, first)
    return certificate(flat), value


@compiled
def solve_low_rank(objective: LowRank, balls: Balls, centre: Array, effort: Effort) -> Solution:
    found, value = find_certificate(objective, balls, effort.budget, 0.0)
    weights = on_simplex(jax.nn.softmax(low_rank_rows(objective, balls, found)[0] / (_TEMPERATURES[-1] * value)))
    gradients = jax.grad(lambda g, h: weights @ low_rank_rows(g, Balls(h, balls.squares), found)[0], (0, 1))
    primal = jnp.maximum(quadratic(objective, centre), quadratic(objective, _inside(balls, centre, weights)))
    return Solution(value, primal, weights, found, gradients(objective, balls.grams))


def _inside(balls: Balls, centre: Array, weights: Array) -> Array:
    """The weights, moved toward the centre until convexity puts them inside every ball."""
    at_centre, there = balls.times(centre) @ centre, balls.times(weights) @ weights
    shares = jnp.where(there > balls.squares, (balls.squares - at_centre) / (there - at_centre), 1.0)
    return centre + jnp.clip(jnp.min(shares), 0.0, 1.0) * (weights - centre)
