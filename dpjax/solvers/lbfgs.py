"""L-BFGS with a preconditioner, for losses that need not be convex.

optax's has no preconditioner, keeps pairs of negative curvature, and takes seconds to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_SUFFICIENT = 1e-4  # the share of the promised fall that accepts a step


class _State(NamedTuple):
    point: Array
    value: Array
    slope: Array
    direction: Array
    length: Array
    moves: Array  # [memory, size], the newest first
    changes: Array  # of the slope, over each move
    scale: Array  # of the preconditioner


def _direction(slope: Array, moves: Array, changes: Array, precondition: Callable[[Array], Array]) -> Array:
    """The two-loop recursion. Each pair has been scaled to a product of 1, or is 0."""

    def back(left: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        share = pair[0] @ left
        return left - share * pair[1], share

    def forth(found: Array, each: tuple[Array, Array, Array]) -> tuple[Array, None]:
        move, change, share = each
        return found + (share - change @ found) * move, None

    left, shares = lax.scan(back, slope, (moves, changes))
    return -lax.scan(forth, precondition(left), (moves, changes, shares), reverse=True)[0]


def minimise(
    loss: Callable[[Array], tuple[Array, Array]],
    start: Array,
    evaluations: Array | int,
    memory: int,
    precondition: Callable[[Array], Array] = lambda slope: slope,
) -> Array:
    """The lowest point that so many evaluations find. `loss` maps a vector to its value and gradient."""

    def accept(state: _State, point: Array, value: Array, slope: Array) -> _State:
        move, change = point - state.point, slope - state.slope
        product = move @ change
        curved = product > 0
        root = jnp.where(curved, lax.rsqrt(product), 0.0)
        moves = jnp.where(curved, jnp.concatenate([root * move[None], state.moves[:-1]]), state.moves)
        changes = jnp.where(curved, jnp.concatenate([root * change[None], state.changes[:-1]]), state.changes)
        scale = jnp.where(curved, product / (change @ precondition(change)), state.scale)
        direction = _direction(slope, moves, changes, lambda each: scale * precondition(each))
        return _State(point, value, slope, direction, jnp.ones(()), moves, changes, scale)

    def shorten(state: _State, point: Array, value: Array, slope: Array) -> _State:
        promised = -state.length * (state.slope @ state.direction)
        share = jnp.nan_to_num(promised / (2 * (value - state.value + promised)))
        return state._replace(length=state.length * jnp.clip(share, 0.1, 0.5))

    def step(_: Array, state: _State) -> _State:
        point = state.point + state.length * state.direction
        value, slope = loss(point)
        enough = value <= state.value + _SUFFICIENT * state.length * (state.slope @ state.direction)
        return lax.cond(enough, accept, shorten, state, point, value, slope)

    # The first evaluation is a step of length 0, so that the loss compiles once.
    zero, pairs = jnp.zeros_like(start), jnp.zeros((memory, len(start)))
    first = _State(start, jnp.full((), jnp.inf), zero, zero, jnp.ones(()), pairs, pairs, jnp.ones(()))
    return lax.fori_loop(0, evaluations, step, first).point
