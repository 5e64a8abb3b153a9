"""A preconditioned ADMM for the propagation SDP of Lemma 1.

The feasible set is thin wherever the input kernels see and wide where they do not, which stalls a
plain first-order method. So the iteration runs on X with A = T X Tᵀ, where T whitens the balls
around their centre. A congruence keeps the semidefinite cone, and in T's eigenbasis the linear
system stays diagonal. The whitened problem is well scaled, so it iterates in float32. Certificates
are built and checked in float64.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpjax.solvers.certificates import propagation_bound
from dpjax.solvers.programs import Balls, Effort, Solution, envelope_gradients, on_simplex, relative_gap, symmetric
from dpjax.solvers.whitening import Whitening
from dpjax.support.compilation import compiled

_PERIOD = 15  # iterations between certificates
_PATIENCE = 8  # periods
_RELAXATION = 1.7
_RIDGE = 10.0  # the metric in directions that no input kernel sees
_BALANCE = (0.15, 0.2)  # penalty per ratio of dual to primal norm: semidefinite, entrywise
_UNSETTLED = 0.05  # an estimate with a larger gap is no start. Wrong multipliers take long to forget
_ROW_PENALTY = 10.0  # of the few linear constraints, relative to the semidefinite penalty


class Iterate(NamedTuple):
    """A primal-dual guess in the program's own coordinates."""

    matrix: Array  # A, semidefinite
    entries: Array  # its entrywise non-negative copy
    slack: Array  # S, the multiplier of A ⪰ 0
    signs: Array  # N, the multiplier of A ≥ 0
    prices: Array  # t, then the λ_i, for G − Σ λ_i (G_i − B_i²) + S + N = t
    penalties: Array  # [2]


def cold_start(centre: Array, edges: int) -> Iterate:
    matrix = jnp.outer(centre, centre)
    zero = jnp.zeros_like(matrix)
    return Iterate(matrix, matrix, zero, zero, jnp.zeros(edges + 1), jnp.array([0.3, 1.0]))


class _Geometry(NamedTuple):
    rows: Array  # [1 + edges, V, V]: 11ᵀ, then G_i − B_i² 11ᵀ
    basis: Array  # eigenvectors of the metric
    spectrum: Array  # its eigenvalues, without a ridge
    widths: Array  # [edges], what each centred ball is divided by in the metric
    reach: Array  # bounds ⟨metric + I, A⟩ on the feasible set


def _geometry(balls: Balls, centre: Array) -> _Geometry:
    grams = jnp.asarray(balls.grams)
    (centred, widths), pulls = balls.centred(centre), grams @ centre
    spectrum, basis = jnp.linalg.eigh(1 + jnp.sum(centred, axis=0))
    reach = 2 + jnp.sum((balls.squares + pulls @ centre - 2 * jnp.min(pulls, axis=1)) / widths)
    rows = jnp.concatenate([jnp.ones_like(grams[:1]), grams - balls.squares[:, None, None]])
    return _Geometry(rows, basis, jnp.maximum(spectrum, 0.0), widths, reach)


def _positive_part(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


def _repair(objective: Array, geometry: _Geometry, guess: Iterate) -> tuple[Array, dict[str, Array]]:
    """The better of two ways to make the guess dual feasible, and the bound that it should give."""
    level, multipliers = guess.prices[0], jnp.maximum(guess.prices[1:], 0.0)
    excess = objective + guess.signs - level - jnp.tensordot(multipliers, geometry.rows[1:], 1)
    # Either drop what is positive in the excess, and pay its largest entry ...
    dropped = _positive_part(excess)
    # ... or cover it with a multiple of the metric, and pay in the multipliers.
    root = jnp.sqrt(geometry.spectrum + 1)
    whiten = geometry.basis / root
    cover = jnp.maximum(jnp.linalg.eigvalsh(whiten.T @ excess @ whiten)[-1], 0.0)
    drop = jnp.max(dropped) < cover * geometry.reach
    added = jnp.where(drop, dropped, cover * (geometry.basis * root**2) @ geometry.basis.T)
    certificate = {"multipliers": multipliers + jnp.where(drop, 0.0, cover / geometry.widths), "slack": added - excess}
    return level + jnp.minimum(jnp.max(dropped), cover * geometry.reach), certificate


def _primal(objective: Array, geometry: _Geometry, guess: Iterate) -> Array:
    """⟨G, A⟩, less what A gains by breaking constraints. At twice the guess's prices, since those lag behind."""
    products = jnp.tensordot(geometry.rows, guess.matrix, 2)
    gains = jnp.maximum(guess.prices[1:], 0.0) @ jnp.maximum(products[1:], 0.0)
    gains += jnp.sum(guess.signs * jnp.maximum(-guess.matrix, 0.0))
    return (jnp.sum(objective * guess.matrix) - 2 * gains) / products[0]


def _solution(objective: Array, balls: Balls, guess: Iterate, certificate: dict[str, Array], primal: Array) -> Solution:
    matrix = jnp.nan_to_num(guess.matrix / jnp.sum(guess.matrix), posinf=0.0, neginf=0.0)
    gradients = envelope_gradients(matrix, certificate["multipliers"])
    value = propagation_bound(objective, balls, certificate)
    return Solution(value, jnp.nan_to_num(primal), on_simplex(jnp.sum(matrix, axis=1)), certificate, gradients)


@compiled
def certify(objective: Array, balls: Balls, centre: Array, guess: Iterate) -> Solution:
    """The solution that follows from another solver's guess."""
    geometry = _geometry(balls, centre)
    _, certificate = _repair(objective, geometry, guess)
    return _solution(objective, balls, guess, certificate, _primal(objective, geometry, guess))


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda array: array.astype(jnp.float32), tree)


class _Whitened(NamedTuple):
    """The program in the coordinates of the iteration, for the variable ridge · A."""

    change: Whitening
    scale: Array  # of the objective
    norms: Array  # of the rows
    objective: Array
    rows: Array  # [1 + edges, V²]


def _whiten(objective: Array, geometry: _Geometry, span: Array | None) -> _Whitened:
    basis, spectrum = geometry.basis, geometry.spectrum
    if span is not None:
        seen = span.T @ basis
        spectrum, turn = jnp.linalg.eigh((seen * spectrum) @ seen.T)
        basis, spectrum = span @ turn, jnp.maximum(spectrum, 0.0)
    change = Whitening(basis, 1 + spectrum / _RIDGE)
    gain = change.inward(objective)
    rows = jax.vmap(change.inward)(geometry.rows).reshape(len(geometry.rows), -1)
    scale, norms = jnp.linalg.norm(gain) + 1e-100, jnp.linalg.norm(rows, axis=1) + 1e-100
    return _Whitened(change, scale, norms, _single(gain / scale), _single(rows / norms[:, None]))


def _as_it_is(
    objective: Array, geometry: _Geometry, problem: _Whitened, guess: Iterate
) -> tuple[Array, dict[str, Array]]:
    """The bound from the guess's own slack, once that is rid of float32's rounding."""
    multipliers = jnp.maximum(guess.prices[1:], 0.0)
    slack = problem.change.outward(_positive_part(problem.change.inward(guess.slack)), -1)
    bound = jnp.max(objective + slack - jnp.tensordot(multipliers, geometry.rows[1:], 1))
    return bound, {"multipliers": multipliers, "slack": slack}


def _splitting_state(problem: _Whitened, guess: Iterate) -> tuple[Array, Array, Array]:
    """Douglas-Rachford variables: each is its primal part less its dual part over the penalty."""
    semidefinite, entrywise = guess.penalties
    primal = _RIDGE * problem.change.inward(guess.matrix, -1)
    rows = jnp.minimum(problem.rows @ primal.ravel(), 0.0) * (guess.prices <= 0)
    rows = rows.at[0].set(_RIDGE / problem.norms[0])
    return (
        primal - problem.change.inward(guess.slack) / (problem.scale * semidefinite),
        _RIDGE * guess.entries - guess.signs / (problem.scale * entrywise),
        rows + guess.prices * problem.norms / (problem.scale * _ROW_PENALTY * semidefinite),
    )


def _iterate(problem: _Whitened, guess: Iterate) -> Iterate:
    """One period of iterations, then new penalties that balance primal against dual."""
    semidefinite, entrywise = _single(guess.penalties)
    size, rows, change = len(problem.objective), problem.rows, _single(problem.change)
    total = _single(_RIDGE / problem.norms[0])
    inverse = change.inverse(semidefinite, entrywise).ravel()
    solved = rows * inverse
    small = jnp.eye(len(rows), dtype=jnp.float32) / (_ROW_PENALTY * semidefinite) + solved @ rows.T
    correction = jnp.linalg.inv(small) @ solved

    def step(_: Array, carried: tuple) -> tuple:
        state = carried[0]
        projected = (_positive_part(state[0]), jnp.maximum(state[1], 0), jnp.minimum(state[2], 0).at[0].set(total))
        mirrored = [2 * p - s for p, s in zip(projected, state, strict=True)]
        pull = problem.objective + semidefinite * mirrored[0] + entrywise * change.inward(mirrored[1])
        flat = inverse * pull.ravel()
        flat -= (rows @ flat - mirrored[2]) @ correction
        # An antisymmetric part is never projected away, and would grow.
        matrix = symmetric(flat.reshape(size, size))
        images = (matrix, change.completed(matrix, mirrored[1]), rows @ flat)
        moved = tuple(s + _RELAXATION * (i - p) for s, i, p in zip(state, images, projected, strict=True))
        return moved, state, projected

    start = _single(_splitting_state(problem, guess))
    _, state, primal = lax.fori_loop(0, _PERIOD + 1, step, (start, start, start))
    slack, signs = semidefinite * (primal[0] - state[0]), entrywise * (primal[1] - state[1])
    prices = _ROW_PENALTY * semidefinite * (state[2] - primal[2])
    ratios = jnp.stack([jnp.linalg.norm(d) / jnp.linalg.norm(p) for d, p in zip((slack, signs), primal, strict=False)])
    wanted = jnp.nan_to_num(jnp.array(_BALANCE) * ratios / guess.penalties, nan=1.0)
    penalties = jnp.clip(guess.penalties * jnp.sqrt(jnp.clip(wanted, 0.1, 10.0)), 1e-4, 1e4)
    matrix, entries, slack, signs = (symmetric(each.astype(jnp.float64)) for each in (*primal[:2], slack, signs))
    return Iterate(
        problem.change.completed(matrix, entries) / _RIDGE,
        entries / _RIDGE,
        problem.scale * problem.change.outward(slack, -1),
        problem.scale * signs,
        prices * problem.scale / problem.norms,
        penalties.at[1].max(0.1 * penalties[0]),
    )


class _Progress(NamedTuple):
    iterations: Array
    idle: Array  # periods since the bound last fell
    guess: Iterate
    least: Array
    certificate: dict[str, Array]
    primal: Array


def _start_from(estimate: Solution, objective: Array, geometry: _Geometry, cold: Iterate) -> Iterate:
    matrix, certificate = estimate.gradients[0], estimate.certificate
    multipliers = certificate["multipliers"]
    excess = objective - jnp.tensordot(multipliers, geometry.rows[1:], 1)
    signs = certificate["signs"] if "signs" in certificate else estimate.value - excess - certificate["slack"]
    excess += signs
    level = jnp.vdot(excess, matrix)
    prices = jnp.concatenate([level[None], multipliers])
    warm = Iterate(matrix, jnp.maximum(matrix, 0.0), _positive_part(level - excess), signs, prices, cold.penalties)
    return jax.tree.map(partial(jnp.where, estimate.gap < _UNSETTLED), warm, cold)


@compiled
def warm_start(objective: Array, balls: Balls, centre: Array, estimate: Solution) -> Iterate:
    """The guess that follows from an estimate, for another solver to start from."""
    return _start_from(estimate, objective, _geometry(balls, centre), cold_start(centre, len(balls.squares)))


@compiled
def solve_propagation(
    objective: Array, balls: Balls, centre: Array, effort: Effort, estimate: Solution, span: Array | None
) -> Solution:
    """Starts from another solver's estimate, and ends once its bound is close to that or to its own.

    With a `span` [V, k], orthonormal, A need be semidefinite only within it. That relaxes the program, hardly at all
    if the span holds every G, and an iteration then takes eigenvalues of k rows and not of V.
    """
    geometry, cold = _geometry(balls, centre), cold_start(centre, len(balls.squares))
    problem, start = _whiten(objective, geometry, span), _start_from(estimate, objective, geometry, cold)

    def period(state: _Progress) -> _Progress:
        # An accelerator would otherwise multiply float32 matrices with a 10-bit mantissa.
        with jax.default_matmul_precision("highest"):
            guess = _iterate(problem, state.guess)
        bound, certificate = (
            _repair(objective, geometry, guess) if span is None else _as_it_is(objective, geometry, problem, guess)
        )
        better = bound < state.least
        certificate = jax.tree.map(lambda new, old: jnp.where(better, new, old), certificate, state.certificate)
        least = jnp.where(better, bound, state.least)
        # An estimate above a proved bound is wrong by at least that much, so it counts as far below.
        estimates = jnp.stack([_primal(objective, geometry, guess), estimate.primal])
        primal = least - jnp.nanmin(jnp.abs(least - estimates))
        idle = jnp.where(least < state.least * (1 - 0.01 * effort.tolerance), 0, state.idle + 1)
        return _Progress(state.iterations + _PERIOD, idle, guess, least, certificate, primal)

    def unfinished(state: _Progress) -> Array:
        gap = relative_gap(state.least, state.primal)
        # Float32 can leave a small gap that more iterations do not close.
        stalled = (state.idle >= _PATIENCE) & ((gap < 2 * effort.tolerance) | (span is not None))
        return (state.iterations < effort.budget) & (gap > effort.tolerance) & ~stalled

    trivial = {"multipliers": jnp.zeros_like(balls.squares), "slack": jnp.zeros_like(objective)}
    zero = jnp.zeros((), int)
    first = _Progress(zero, zero, start, jnp.max(objective), trivial, centre @ objective @ centre)
    last = lax.while_loop(unfinished, period, first)
    usable = jnp.all(jnp.isfinite(last.guess.matrix)) & (jnp.sum(last.guess.matrix) > 0)
    guess = jax.tree.map(partial(jnp.where, usable), last.guess, cold)
    return _solution(objective, balls, guess, last.certificate, last.primal)
