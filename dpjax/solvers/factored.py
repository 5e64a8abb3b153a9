"""A quick estimate of the propagation SDP, from A = RᵀR with a thin R (Burer and Monteiro).

The optimum is of low rank. So an augmented Lagrangian over R needs no eigenvalues, and an evaluation costs
V² and not V³. Row 0 of R is α, and the other rows sum to 0. The value proves nothing: it guides a search,
and tells a certifying solver when to stop. Its multipliers often make a good certificate too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from dpjax.solvers.lbfgs import minimise
from dpjax.solvers.programs import Balls, Effort, Solution, envelope_gradients, on_simplex
from dpjax.support.compilation import compiled
from dpjax.support.randomness import seeded

_RANK = 6
_EVALUATIONS = 16  # per round, after which the multipliers and the preconditioner are renewed
_MEMORY = 6
_MOST_ROUNDS = 24
# Penalties, relative to the size of the multipliers. That on the signs grows with each round.
_ON_BALLS, _ON_SIGNS, _GROWTH = 1.5, 0.5, 1.1
_IDLE = 0.15  # the share of its curvature that the preconditioner grants a constraint which does not bind
_SPREAD = 0.5  # of the other rows at the start, in radii


class _State(NamedTuple):
    factor: Array  # R, [rank, V]
    prices: Array  # the λ_i, times the widths of their balls
    signs: Array  # N, the multiplier of A ≥ 0
    unit: Array  # the size of the multipliers
    value: Array
    error: Array  # of the value, as far as it shows
    rounds: Array


def _inverse_on_simplex(metric: Array) -> Array:
    """The inverse of the metric among moves that sum to 0."""
    identity = jnp.eye(len(metric))
    inverse = cho_solve((jnp.linalg.cholesky(metric + 1e-13 * jnp.trace(metric) * identity), True), identity)
    sums = jnp.sum(inverse, axis=0)
    return inverse - jnp.outer(sums, sums) / jnp.sum(sums)


def _start(objective: Array, centred: Array, centre: Array) -> _State:
    rows, edges = len(centre), len(centred)
    metric = jnp.sum(centred, axis=0) + jnp.diag(1 / (centre + 1 / rows))
    inverse, pull = _inverse_on_simplex(metric), objective @ centre
    # What the objective's slope and curvature can gain within one radius.
    unit = jnp.sqrt(jnp.abs(pull @ inverse @ pull)) + jnp.abs(jnp.vdot(inverse, objective)) / 3 + 1e-30
    others = (seeded(0).normal(size=(_RANK - 1, rows)) / jnp.sqrt(centre + 1 / rows)) @ inverse
    others *= _SPREAD / jnp.sqrt(jnp.vdot(others, others @ metric) + 1e-30)
    factor, far = jnp.concatenate([centre[None], others]), jnp.full((), jnp.inf)
    return _State(factor, jnp.full(edges, unit / edges), jnp.zeros_like(metric), unit, far, far, jnp.zeros((), int))


def _round(objective: Array, excesses: Array, centred: Array, state: _State) -> _State:
    """`excesses` holds each (G_i − B_i²) over its width."""
    shape = state.factor.shape
    # An entry of A is judged against the product of its rows' weights, so that light rows count as much as heavy.
    weights = on_simplex(jnp.maximum(state.factor[0], 0.0) + 1 / shape[1])
    stretch = (_ON_SIGNS * _GROWTH**state.rounds * state.unit) ** 0.25 / jnp.sqrt(weights)
    penalty, before = _ON_BALLS * state.unit, state.signs / jnp.outer(stretch, stretch)

    def multipliers(factor: Array) -> tuple[Array, Array, Array]:
        pulls = jnp.stack([factor @ each for each in excesses])
        prices = jnp.maximum(state.prices + penalty * (pulls.reshape(len(pulls), -1) @ factor.ravel()), 0.0)
        return pulls, prices, jnp.maximum(before - sum(row[:, None] * row for row in factor * stretch), 0.0)

    def loss(flat: Array) -> tuple[Array, Array]:
        factor = flat.reshape(shape)
        (pulls, prices, signs), gain = multipliers(factor), factor @ objective
        value = prices @ prices / (2 * penalty) + jnp.vdot(signs, signs) / 2 - jnp.vdot(factor, gain)
        return value, 2 * (jnp.tensordot(prices, pulls, 1) - gain - (factor * stretch) @ signs * stretch).ravel()

    _, prices, signs = multipliers(state.factor)
    stiffness = ((signs > 0) + _IDLE) @ jnp.sum((state.factor * stretch) ** 2, axis=0) * stretch**2
    metric = 2 * jnp.tensordot(prices + _IDLE * state.unit, centred, 1) + jnp.diag(4 * stiffness)
    inverse = _inverse_on_simplex(metric)
    flat = minimise(
        loss, state.factor.ravel(), _EVALUATIONS, _MEMORY, lambda slope: (slope.reshape(shape) @ inverse).ravel()
    )

    factor = flat.reshape(shape)
    _, prices, signs = multipliers(factor)
    owed = (prices @ prices - state.prices @ state.prices) / penalty + jnp.vdot(signs, signs) - jnp.vdot(before, before)
    value, signs = jnp.vdot(factor, factor @ objective) - owed / 2, signs * jnp.outer(stretch, stretch)
    unit = jnp.sqrt(state.unit * (jnp.sum(prices) + weights @ signs @ weights + 1e-3 * state.unit))
    error = jnp.maximum(jnp.abs(value - state.value), jnp.abs(owed) / 4)
    return _State(factor, prices, signs, unit, value, error, state.rounds + 1)


@compiled
def estimate_propagation(objective: Array, balls: Balls, centre: Array, effort: Effort) -> Solution:
    """Its `certificate` holds the multipliers of the balls and of the signs, and has not been checked."""
    centred, widths = balls.centred(centre)
    excesses = (jnp.asarray(balls.grams) - balls.squares[:, None, None]) / widths[:, None, None]

    def unfinished(state: _State) -> Array:
        rounds = jnp.minimum(effort.budget, _MOST_ROUNDS)
        return (state.rounds < rounds) & (state.error >= effort.tolerance * jnp.abs(state.value))

    first = _start(objective, centred, centre)
    last = lax.while_loop(unfinished, lambda state: _round(objective, excesses, centred, state), first)
    sound = jnp.isfinite(last.value)
    value = jnp.clip(jnp.where(sound, last.value, jnp.inf), centre @ objective @ centre, jnp.max(objective))
    factor, prices, signs = (jnp.where(sound, new, old) for new, old in zip(last[:3], first[:3], strict=True))
    certificate = {"multipliers": prices / widths, "signs": signs}
    gradients = envelope_gradients(factor.T @ factor, certificate["multipliers"])
    primal = jnp.maximum(jnp.where(sound, value - last.error, 0.0), centre @ objective @ centre)
    return Solution(value, primal, on_simplex(factor[0]), certificate, gradients)
