"""Certificates for programs with so many weights that an eigendecomposition at each step takes minutes.

Smooth kernels leave every matrix within a small span, where ADMM can then run. With a narrow kernel on an incoming
edge, the low-rank certificate is sought with only the objective cut. Either way the whole SDP's certificate results.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from dpjax.kernels.mmd import RANK, LowRank
from dpjax.solvers.admm import solve_propagation
from dpjax.solvers.certificates import propagation_bound
from dpjax.solvers.low_rank import find_certificate
from dpjax.solvers.programs import Balls, Effort, Solution, envelope_gradients
from dpjax.support.compilation import branch, compiled

_OUTPUT_RANK = 32  # an output is mostly one signal, and the cost grows with this rank
_NEGLIGIBLE = 1e-3  # an eigenvalue that is this share of its ball's B²


@compiled
def _factors(objective: Array, balls: Balls) -> tuple[LowRank, Array, Array, Array]:
    """The objective's factor, the balls' whole ones, the span of their leading columns, and whether that holds all."""
    values, vectors = jax.vmap(jnp.linalg.eigh)(jnp.concatenate([objective[None], jnp.asarray(balls.grams)]))
    factors = vectors * jnp.sqrt(jnp.maximum(values, 0.0))[:, None, :]
    outputs = factors[0, :, -_OUTPUT_RANK:]
    residual = jnp.maximum(jnp.diag(objective) - jnp.sum(outputs**2, axis=1), 0.0)
    leading = [jnp.ones((balls.rows, 1)), vectors[0, :, -_OUTPUT_RANK:], *vectors[1:, :, -RANK:]]
    span = jnp.linalg.qr(jnp.concatenate(leading, axis=1))[0]
    return LowRank(outputs, residual), factors[1:], span, jnp.all(values[1:, -RANK] < _NEGLIGIBLE * balls.squares)


@compiled
def _by_low_rank(
    objective: Array, balls: Balls, effort: Effort, estimate: Solution, outputs: LowRank, inputs: Array
) -> Solution:
    factored = Balls(LowRank(inputs, jnp.zeros(inputs.shape[:2])), balls.squares)
    found, _ = find_certificate(outputs, factored, effort.budget, estimate.primal / (1 - effort.tolerance))
    multipliers, mixing = found["multipliers"], found["mixing"]
    priced = jnp.concatenate(list(inputs * jnp.sqrt(multipliers)[:, None, None]), axis=1)
    leaving, arriving = outputs.factor - found["at_output"], priced - found["at_input"]
    mixed = leaving @ jnp.linalg.cholesky(jnp.eye(len(mixing)) + mixing @ mixing.T).T - arriving @ mixing.T
    # The semidefinite form of `low_rank_rows`, between each two rows.
    certificate = {"multipliers": multipliers, "slack": mixed @ mixed.T - leaving @ leaving.T + arriving @ arriving.T}
    value, gradients = (
        propagation_bound(objective, balls, certificate),
        envelope_gradients(estimate.gradients[0], multipliers),
    )
    return Solution(value, value - jnp.abs(value - estimate.primal), estimate.weights, certificate, gradients)


@compiled
def _refine(objective: Array, balls: Balls, centre: Array, effort: Effort, first: Solution) -> Solution:
    second = solve_propagation(objective, balls, centre, effort, first, None)
    return lax.cond(second.value < first.value, lambda: second, lambda: first)


def solve_large(objective: Array, balls: Balls, centre: Array, effort: Effort, estimate: Solution) -> Solution:
    """Where the quick way leaves a gap, ADMM goes on from it in the whole space."""
    outputs, inputs, span, smooth = _factors(objective, balls)
    quick = branch(
        smooth,
        lambda: solve_propagation(objective, balls, centre, effort, estimate, span),
        lambda: _by_low_rank(objective, balls, effort, estimate, outputs, inputs),
    )
    return branch(
        quick.gap <= effort.tolerance, lambda: quick, lambda: _refine(objective, balls, centre, effort, quick)
    )
