"""The cheaper propagation bound for large benches: L-BFGS on the low-rank certificate."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from dpjax.kernels.mmd import LowRank, quadratic
from dpjax.solvers.certificates import low_rank_bound, low_rank_rows
from dpjax.solvers.programs import Balls, Effort, Solution, on_simplex
from dpjax.support.compilation import compiled

# Temperatures of the smoothed maximum over rows, as shares of the bound so far.
_TEMPERATURES = (0.3, 0.1, 0.03, 0.01, 0.003)


def _whitening(factor: Array, floor: Array | float) -> Array:
    """W such that the columns of factor·W have unit mean square, or less where they were below the floor."""
    values, vectors = jnp.linalg.eigh(factor.T @ factor / len(factor))
    return vectors / jnp.sqrt(jnp.maximum(values, 0.0) + floor)


@compiled
def solve_low_rank(objective: LowRank, balls: Balls, centre: Array, effort: Effort) -> Solution:
    assert isinstance(balls.grams, LowRank)
    unit = jnp.maximum(jnp.max(jnp.sum(objective.factor**2, axis=1) + objective.residual), 1e-300)
    first_multipliers = 0.1 * unit / balls.squares / len(balls.squares)
    inputs = jnp.concatenate(list(balls.grams.factor * jnp.sqrt(first_multipliers)[:, None, None]), axis=1)
    whiten = _whitening(inputs / jnp.sqrt(unit), 1.0)
    outputs = objective.factor.shape[1]

    def certificate(free: dict[str, Array]) -> dict[str, Array]:
        return {
            "multipliers": first_multipliers * jnp.exp(free["multipliers"]),
            "mixing": free["mixing"] @ whiten.T,
            "at_output": free["at_output"] * jnp.sqrt(unit),
            "at_input": whiten @ free["at_input"] * jnp.sqrt(unit),
        }

    def smoothed(free: dict[str, Array], temperature: Array) -> Array:
        rows, _ = low_rank_rows(objective, balls, certificate(free))
        return temperature * jax.nn.logsumexp(rows / temperature) / unit

    optimiser = optax.chain(
        optax.scale_by_lbfgs(memory_size=15),
        optax.scale(-1.0),
        optax.scale_by_backtracking_linesearch(25, decrease_factor=0.4, increase_factor=2.0, store_grad=True),
    )

    def cool(carried: tuple, share: Array) -> tuple[tuple, None]:
        free, least = carried
        temperature = share * least

        def loss(free: dict[str, Array]) -> Array:
            return smoothed(free, temperature)

        def step(_: Array, inner: tuple) -> tuple:
            free, state = inner
            value, slope = optax.value_and_grad_from_state(loss)(free, state=state)
            change, state = optimiser.update(slope, state, free, value=value, grad=slope, value_fn=loss)
            return optax.apply_updates(free, change), state

        moved = lax.fori_loop(0, effort.budget // len(_TEMPERATURES), step, (free, optimiser.init(free)))[0]
        keep = loss(moved) < loss(free)
        free = jax.tree.map(lambda new, old: jnp.where(keep, new, old), moved, free)
        return (free, low_rank_bound(objective, balls, certificate(free))), None

    start = {
        "multipliers": jnp.zeros_like(balls.squares),
        "mixing": jnp.zeros((outputs, inputs.shape[1])),
        "at_output": jnp.zeros(outputs),
        "at_input": jnp.zeros(inputs.shape[1]),
    }
    (free, value), _ = lax.scan(cool, (start, unit), jnp.array(_TEMPERATURES))
    found = certificate(free)
    weights = on_simplex(jax.nn.softmax(low_rank_rows(objective, balls, found)[0] / (_TEMPERATURES[-1] * value)))
    slopes = jax.grad(lambda g, h: weights @ low_rank_rows(g, Balls(h, balls.squares), found)[0], (0, 1))
    primal = jnp.maximum(quadratic(objective, centre), quadratic(objective, _inside(balls, centre, weights)))
    return Solution(value, primal, weights, found, slopes(objective, balls.grams))


def _inside(balls: Balls, centre: Array, weights: Array) -> Array:
    """The weights, moved toward the centre until convexity puts them inside every ball."""
    at_centre, there = balls.times(centre) @ centre, balls.times(weights) @ weights
    shares = jnp.where(there > balls.squares, (balls.squares - at_centre) / (there - at_centre), 1.0)
    return centre + jnp.clip(jnp.min(shares), 0.0, 1.0) * (weights - centre)
