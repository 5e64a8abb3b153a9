"""A primal-dual interior-point method for the convex programs over the weights α.

One iteration serves two programs: the failure program, and the search for the centre, which
minimises t subject to αᵀG_iα ≤ t B_i².
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from dpjax.kernels.mmd import LowRank
from dpjax.solvers.certificates import failure_bound, step_forces
from dpjax.solvers.programs import Balls, Centre, Solution, ball_gradients, on_simplex
from dpjax.support.compilation import compiled

_ITERATIONS = 80
# Widening every ball by this share gives a program with one feasible point an interior.
_ROOM = 1e-6


class _Cone(NamedTuple):
    """One vector per family of inequalities: their slacks, or their multipliers."""

    rows: Array  # [V]
    balls: Array  # [edges]
    steps: Array  # [2, V − 1], or empty


class _Point(NamedTuple):
    slack: _Cone  # slack.rows is α
    dual: _Cone
    total: Array  # the multiplier of Σα = 1
    level: Array  # t


def _differences(weights: Array) -> Array:
    rises = weights[1:] - weights[:-1]
    return jnp.stack([rises, -rises])


def _factorise(balls: Balls, curvature: Array, barrier: _Cone) -> Callable[[Array], Array]:
    """A solver for (Σ curvature_i G_i + the barrier's Hessian) x = r, with r of shape [V, columns]."""
    diagonal = barrier.rows + 1e-13 * (curvature @ balls.magnitudes())
    if isinstance(balls.grams, LowRank):
        factor = jnp.concatenate(list(balls.grams.factor * jnp.sqrt(curvature)[:, None, None]), axis=1)
        scaled = factor / diagonal[:, None]
        inner = jnp.linalg.cholesky(jnp.eye(factor.shape[1]) + factor.T @ scaled)

        def woodbury(r: Array) -> Array:
            return r / diagonal[:, None] - scaled @ cho_solve((inner, True), scaled.T @ r)

        def refined(r: Array) -> Array:
            x = woodbury(r)
            return x + woodbury(r - diagonal[:, None] * x - factor @ (factor.T @ x))

        return refined
    matrix = jnp.tensordot(curvature, balls.grams, 1)
    if barrier.steps.size:
        links = barrier.steps[0] + barrier.steps[1]
        diagonal = diagonal + (jnp.pad(links, (1, 0)) + jnp.pad(links, (0, 1))) * (1 + 1e-14)
        matrix = matrix - jnp.diag(links, 1) - jnp.diag(links, -1)
    root = jnp.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)
    return lambda r: cho_solve((root, True), r)


def _complementarity(point: _Point) -> Array:
    return sum((jnp.sum(s * z) for s, z in zip(point.slack, point.dual, strict=True)), jnp.zeros(()))


def _advance(point: _Point, direction: _Point, share: float) -> _Point:
    """Move along the direction: a full step, or this share of the way to the boundary."""
    pairs = zip((*point.slack, *point.dual), (*direction.slack, *direction.dual), strict=True)
    fastest = jnp.max(jnp.concatenate([(-change / value).ravel() for value, change in pairs]))
    length = share / jnp.maximum(fastest, share)
    return jax.tree.map(lambda value, change: value + length * change, point, direction)


def _iterate(point: _Point, gain: Array, balls: Balls, steps: Array | None, centring: bool) -> _Point:
    """One step of Mehrotra's predictor-corrector method."""
    slack, dual = point.slack, point.dual
    weights, edges = slack.rows, len(balls.squares)
    normals = 2 * balls.times(weights) / balls.squares[:, None]
    ball_error = normals @ weights / 2 + slack.balls - point.level
    step_error = slack.steps if steps is None else _differences(weights) + slack.steps - steps
    barrier = _Cone(*(z / s for s, z in zip(slack, dual, strict=True)))
    solve = _factorise(balls, 2 * dual.balls / balls.squares, barrier)

    # The multipliers of the balls and of Σα = 1, and t, form a small system after eliminating α.
    border = jnp.concatenate([normals, jnp.ones_like(normals[:1])]).T
    solved = solve(border)
    small = jnp.pad(border.T @ solved + jnp.diag(jnp.pad(1 / barrier.balls, (0, 1))), (0, 1))
    small = small.at[:edges, -1].set(1.0).at[-1, :edges].set(1.0) if centring else small.at[-1, -1].set(1.0)
    small_factors = jax.scipy.linalg.lu_factor(small)

    def direction(target: _Cone, bend: Array) -> _Point:
        force = gain - dual.balls @ normals - point.total + target.rows / weights
        if steps is not None:
            force -= step_forces(target.steps / slack.steps + barrier.steps * step_error)
        free = solve(force[:, None])[:, 0]
        wanted = jnp.append(ball_error + bend + target.balls / dual.balls - slack.balls, jnp.sum(weights) - 1)
        last = 1 - jnp.sum(dual.balls) if centring else 0.0
        unknowns = jax.scipy.linalg.lu_solve(small_factors, jnp.append(border.T @ free + wanted, last))
        move = free - solved @ unknowns[:-1]
        ball_move = target.balls / dual.balls - slack.balls - unknowns[:edges] / barrier.balls
        moves = _Cone(move, ball_move, step_error if steps is None else -step_error - _differences(move))
        duals = _Cone(*(t / s - z - b * m for t, s, z, b, m in zip(target, slack, dual, barrier, moves, strict=True)))
        return _Point(moves, duals, unknowns[edges], unknowns[-1])

    gap = _complementarity(point)

    def refine(stage: Array, before: _Point) -> _Point:
        """The predictor at stage 0, then its corrector. A loop, so that `direction` compiles once."""
        progress = _complementarity(_advance(point, before, 1.0)) / gap
        mean = stage * jnp.clip(progress**2, 1e-3, 1.0) * gap / sum(each.size for each in slack)
        # Second-order terms of a step that is cut short would overshoot.
        trust = jnp.clip(1 - progress, 0.0, 1.0) ** 2
        target = _Cone(*(mean - trust * s * z for s, z in zip(before.slack, before.dual, strict=True)))
        return direction(target, trust * (balls.times(before.slack.rows) @ before.slack.rows) / balls.squares)

    return _advance(point, lax.fori_loop(0, 2, refine, jax.tree.map(jnp.zeros_like, point)), 0.99)


def _run(gain: Array, balls: Balls, steps: Array | None, centring: bool, judge: Callable[[_Point], Array]) -> _Point:
    """Iterate until `judge` finds an error below 1, and return the point with the least."""
    rows, edges = balls.rows, len(balls.squares)
    weights = jnp.full(rows, 1 / rows)
    start = balls.times(weights) @ weights / balls.squares
    level = 2 * jnp.max(start) + 1 if centring else jnp.ones(())
    step_slack = jnp.zeros(0) if steps is None else steps + 1 / rows
    slack = _Cone(weights, level - start if centring else jnp.maximum(start, 1.0), step_slack)
    mean = (level if centring else 1.0) / rows
    dual = _Cone(mean / weights, jnp.full(edges, 1 / edges) if centring else 1 / slack.balls, mean / step_slack)
    first = _Point(slack, dual, jnp.zeros(()), level)

    def step(state: tuple) -> tuple:
        count, point, best, least = state
        point = _iterate(point, gain, balls, steps, centring)
        error = judge(point)
        better = error < least
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), point, best)
        broken = ~jnp.isfinite(_complementarity(point))
        return jnp.where(broken, _ITERATIONS, count + 1), point, best, jnp.where(better, error, least)

    state = (jnp.zeros((), int), first, first, jnp.full((), jnp.inf))
    return lax.while_loop(lambda state: (state[0] < _ITERATIONS) & (state[3] > 1), step, state)[2]


@compiled
def find_centre(balls: Balls) -> Centre:
    def bracket(point: _Point) -> tuple[Array, Array]:
        """αᵀG_iα / B_i² here, and a lower bound on the largest of these at any weights."""
        weights = on_simplex(point.slack.rows)
        pulls = balls.times(weights) / balls.squares[:, None]
        shares = on_simplex(point.dual.balls)
        return pulls @ weights, 2 * jnp.min(shares @ pulls) - shares @ pulls @ weights

    def judge(point: _Point) -> Array:
        excess, least = bracket(point)
        # The closer the balls come to having no interior, the more exactly the centre must be known.
        return (jnp.max(excess) - jnp.maximum(least, 0.0)) / (0.01 * jnp.abs(1 - jnp.max(excess)) + 0.1 * _ROOM)

    point = _run(jnp.zeros(balls.rows), balls, None, True, judge)
    excess, least = bracket(point)
    squares = balls.squares * jnp.maximum(1.0, excess * (1 + _ROOM))
    return Centre(on_simplex(point.slack.rows), squares, least > 1 + _ROOM, excess)


def failure_solution(
    failing: Array, balls: Balls, steps: Array | None, weights: Array, multipliers: Array, prices: Array
) -> Solution:
    """Certify any primal and dual guess for the failure program."""
    weights = on_simplex(weights)
    certificate = {"multipliers": multipliers, "point": weights}
    # What the weights gain by breaking a constraint is taken back at its price.
    primal = failing @ weights - multipliers @ jnp.maximum(balls.times(weights) @ weights - balls.squares, 0.0)
    if steps is not None:
        certificate["prices"] = prices
        primal -= jnp.sum(prices * jnp.maximum(_differences(weights) - steps, 0.0))
    value = failure_bound(failing, balls, steps, certificate)
    # The trivial bound does not move with the radii.
    certificate["multipliers"] = jnp.where(value < jnp.max(failing), multipliers, 0.0)
    return Solution(
        value, primal, weights, certificate, (None, ball_gradients(balls, certificate["multipliers"], weights))
    )


@compiled
def solve_failure(failing: Array, balls: Balls, steps: Array | None) -> Solution:
    def solution(point: _Point) -> Solution:
        multipliers = point.dual.balls / balls.squares
        return failure_solution(failing, balls, steps, point.slack.rows, multipliers, point.dual.steps)

    def judge(point: _Point) -> Array:
        found = solution(point)
        error = jnp.abs(found.value - found.primal) + _complementarity(point)
        return jnp.where(found.value < 0, 0.0, error / (1e-8 + 1e-6 * found.value))

    return solution(_run(failing, balls, steps, False, judge))
