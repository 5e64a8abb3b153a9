"""Upper bounds that hold for any dual guess. Every number that dpjax reports passes through here.

Each function first moves its certificate into the dual cone, so that even a corrupt one gives a
true bound, and adds a margin for rounding.
"""

import jax.numpy as jnp
from jax import Array

from dpjax.kernels.mmd import LowRank
from dpjax.solvers.programs import Balls, on_simplex
from dpjax.support.compilation import compiled

# Margins for rounding, per unit of the largest term. The low-rank form sums squares over its whole rank.
_ROUNDING = 16 * 2.0**-52
_LOW_RANK_ROUNDING = 1024 * 2.0**-52


def _nonnegative(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.maximum(values, 0.0), 0.0)


def _or_trivial(bound: Array, trivial: Array) -> Array:
    return jnp.where(jnp.isfinite(bound), jnp.minimum(bound, trivial), trivial)


@compiled
def propagation_bound(objective: Array, balls: Balls, certificate: dict[str, Array]) -> Array:
    """B² ≤ Σ λ_i B_i² + max_jk (G + S − Σ λ_i G_i)_jk + max(0, −λ_min(S)), for λ ≥ 0 and symmetric S.

    A feasible A has non-negative entries that sum to 1. So ⟨M, A⟩ is at most the largest entry of any M. And its trace
    is at most 1, so −⟨S, A⟩ is at most the last term.
    """
    multipliers = _nonnegative(certificate["multipliers"])
    slack = (certificate["slack"] + certificate["slack"].T) / 2
    entries = objective + slack - jnp.tensordot(multipliers, jnp.asarray(balls.grams), 1)
    spectrum = jnp.linalg.eigvalsh(slack)
    size = jnp.max(jnp.abs(objective)) + multipliers @ balls.magnitudes() + jnp.max(jnp.abs(spectrum))
    bound = multipliers @ balls.squares + jnp.max(entries) + jnp.maximum(-spectrum[0], 0.0)
    return _or_trivial(bound + _ROUNDING * size, jnp.max(objective))


def step_forces(prices: Array) -> Array:
    """Dᵀν for the step limits D α ≤ steps: [2, V − 1] -> [V]."""
    net = prices[0] - prices[1]
    return jnp.pad(net, (1, 0)) - jnp.pad(net, (0, 1))


@compiled
def failure_bound(failing: Array, balls: Balls, steps: Array | None, certificate: dict[str, Array]) -> Array:
    """F ≤ Σ λ_i (B_i² + aᵀG_i a) + νᵀsteps + max_v (failing − 2 Σ λ_i G_i a − Dᵀν)_v, for λ, ν ≥ 0.

    By convexity αᵀG_iα ≥ 2 aᵀG_iα − aᵀG_i a. What is then left is linear in α, and so largest at a single row.
    The point a lies on the simplex. A value below 0 proves that the program is infeasible.
    """
    multipliers = _nonnegative(certificate["multipliers"])
    # A computed G is semidefinite only up to rounding, which a long point would magnify without limit.
    # Between two points of the simplex, the margin on each B² covers it.
    point = on_simplex(certificate["point"])
    pulls = balls.times(point)
    offset = multipliers @ (balls.squares + pulls @ point)
    rows = failing - 2 * multipliers @ pulls
    size = 1 + (multipliers @ balls.magnitudes()) * (1 + jnp.sum(jnp.abs(point))) ** 2
    if steps is not None:
        prices = _nonnegative(certificate["prices"])
        offset, rows = offset + jnp.sum(prices * steps), rows - step_forces(prices)
        size += jnp.sum(prices)
    return _or_trivial(offset + jnp.max(rows) + _ROUNDING * size, jnp.max(failing))


def low_rank_rows(objective: LowRank, balls: Balls, certificate: dict[str, Array]) -> tuple[Array, Array]:
    """Per bench row, a value whose α-mean bounds αᵀGα on the balls; and the size of its terms.

    With outputs ψ, inputs φ scaled by √λ, any M and CCᵀ = I + MMᵀ, the form
    s(ψ, φ) = ‖Cψ − Mφ‖² − ‖ψ‖² + ‖φ‖² is semidefinite. So ‖ψ‖² − ‖φ‖² is the convex ‖Cψ − Mφ‖²,
    which Jensen's inequality bounds row by row, less the convex s, which its tangent at any point bounds.
    """
    assert isinstance(balls.grams, LowRank)
    multipliers = _nonnegative(certificate["multipliers"])
    outputs, mixing = objective.factor, certificate["mixing"]
    # The prices go onto the certificate's side of each product, which is the smaller.
    inputs = jnp.concatenate(list(balls.grams.factor), axis=1)
    prices = jnp.repeat(jnp.sqrt(multipliers + 1e-300), balls.grams.factor.shape[2])
    root = jnp.linalg.cholesky(jnp.eye(len(mixing)) + mixing @ mixing.T)
    mixed = outputs @ root.T - inputs @ (mixing * prices).T
    at_output, at_input = certificate["at_output"], certificate["at_input"]
    at_mixed = root @ at_output - mixing @ at_input
    tangent = 2 * (outputs @ at_output - inputs @ (at_input * prices)) - at_output @ at_output + at_input @ at_input
    rows = jnp.sum((mixed - at_mixed) ** 2, axis=1) + tangent + objective.residual + multipliers @ balls.squares
    reach = 1 + multipliers @ balls.magnitudes() + at_output @ at_output + at_input @ at_input
    return rows, reach * (1 + jnp.sum(mixing**2))


@compiled
def low_rank_bound(objective: LowRank, balls: Balls, certificate: dict[str, Array]) -> Array:
    """An upper bound on the SDP of Lemma 1 that costs time linear in the bench rows.

    Each G is a factor and a semidefinite remainder. Dropping an incoming one's remainder only allows more weights.
    That of the objective is bounded by its diagonal.
    """
    rows, size = low_rank_rows(objective, balls, certificate)
    trivial = jnp.max(jnp.sum(objective.factor**2, axis=1) + objective.residual)
    size *= jnp.maximum(trivial / 2, 1.0)  # under a kernel of at most 1, no entry of G exceeds 2
    return _or_trivial(jnp.max(rows) + _LOW_RANK_ROUNDING * size, trivial)
