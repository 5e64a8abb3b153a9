"""The two programs, their solutions, and what a back end must offer."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from dpjax.kernels.mmd import Gram, LowRank
from dpjax.support.arrays import namespace

# A step limit this large never binds, since weights lie in [0, 1].
NO_LIMIT = 2.0
# A propagated B² is known only to the solver's gap, which differs between processors. So weights that miss it by less
# than this share are not infeasible: it is widened to hold them.
LEEWAY = 5e-3
LARGE_ROWS = 400  # weights in a program, above which an eigendecomposition is too slow to repeat often


class Balls(NamedTuple):
    """Weights α on the simplex with αᵀG_iα ≤ B_i² for every incoming edge i."""

    grams: Gram  # [edges, V, V], or stacked low-rank factors
    squares: Array  # [edges], the B_i²

    @property
    def rows(self) -> int:
        return (self.grams.factor if isinstance(self.grams, LowRank) else self.grams).shape[1]

    def times(self, weights: Array) -> Array:
        """G_i α for every i: [edges, V]."""
        if isinstance(self.grams, LowRank):
            return jnp.einsum("ivr,ir->iv", self.grams.factor, weights @ self.grams.factor)
        return self.grams @ weights

    def magnitudes(self) -> Array:
        """The largest entry of each G_i, which sets the size of its rounding errors."""
        if isinstance(self.grams, LowRank):
            return jnp.max(jnp.sum(self.grams.factor**2, axis=2), axis=1)
        return jnp.max(jnp.abs(self.grams), axis=(1, 2))

    def centred(self, centre: Array) -> tuple[Array, Array]:
        """Each G_i around the centre, divided by the room that its ball has there; and that room [edges]."""
        grams = jnp.asarray(self.grams)
        pulls = grams @ centre
        depth = pulls @ centre
        widths = jnp.maximum(self.squares - depth, 1e-7 * self.squares)
        around = grams - (pulls[:, :, None] + pulls[:, None, :]) + depth[:, None, None]
        return around / widths[:, None, None], widths


class Centre(NamedTuple):
    """The weights deepest inside all balls, and the balls widened until those weights fit."""

    weights: Array  # [V]
    squares: Array  # [edges]
    infeasible: Array  # proved: no weights lie in all of the original balls
    excess: Array  # [edges], αᵀG_iα / B_i² at the centre


class Effort(NamedTuple):
    """Stop at this relative gap, or after this many first-order iterations."""

    tolerance: float
    budget: int
    proved: bool = True  # or else a back end may answer with an estimate
    for_gradients: bool = False  # which converge later than values, so a tight certificate does not stop SCS


class Solution(NamedTuple):
    """A solve, which is certified unless an estimate was asked for.

    `value` then follows from `certificate` alone, whatever else the solver did. The certificate holds
    "multipliers", the λ_i, which are also the derivatives of the value by the B_i².
    """

    value: Array
    primal: Array  # the solver's estimate of the optimum from below
    weights: Array  # [V], the worst case
    certificate: dict[str, Array]
    gradients: tuple[Any, Any]  # derivatives of the value by the objective's G and by the balls' G_i
    by_squares: Array | None = None  # by the B_i², where those are not taken from the multipliers

    @property
    def square_gradients(self) -> Array:
        return self.certificate["multipliers"] if self.by_squares is None else self.by_squares

    @property
    def gap(self) -> Array:
        return relative_gap(self.value, self.primal)


def relative_gap(value: Array, primal: Array) -> Array:
    # Below the floor, a difference is rounding and not a want of iterations.
    larger = namespace(value, primal).maximum
    return larger(value - primal, 0.0) / larger(value, 1e-6)


def symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def on_simplex(weights: Array) -> Array:
    # The upper end keeps the sum finite.
    positive = jnp.clip(jnp.nan_to_num(weights), 0.0, 1e300) + 1e-300
    return positive / jnp.sum(positive)


def envelope_gradients(matrix: Array, multipliers: Array) -> tuple[Array, Array]:
    """The derivatives of the SDP's value by G and by the G_i, given its optimal A."""
    return matrix, -multipliers[:, None, None] * matrix


def ball_gradients(balls: Balls, multipliers: Array, weights: Array) -> Gram:
    """The derivative of −Σ λ_i αᵀG_iα by the G_i."""
    if isinstance(balls.grams, LowRank):
        factor = jnp.einsum("i,v,ir->ivr", -2 * multipliers, weights, weights @ balls.grams.factor)
        return LowRank(factor, jnp.zeros_like(balls.grams.residual))
    return -multipliers[:, None, None] * jnp.outer(weights, weights)


class Backend(Protocol):
    """`name` tells one program of a study from the others."""

    def centre(self, name: str, balls: Balls) -> Centre:
        """Find feasible weights, or prove that there are none."""

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort) -> Solution:
        """Bound max αᵀGα over the balls (Lemma 1)."""

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        """Bound max failingᵀα over the balls.

        `steps` [2, V − 1] limits α_{v+1} − α_v in its first row and α_v − α_{v+1} in its second.
        """
