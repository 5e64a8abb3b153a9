"""MMD terms against a weighted anchor, reduced in blocks so that memory is linear in the rows.

Every function is traceable and expects float64 to be enabled by its caller.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpjax.kernels.families import Kernel, Radial, is_built_in, squared_distances

BLOCK = 256  # rows; a block of kernel values then fits a processor's cache
RANK = 128  # of the low-rank bound, whose certificate grows as its square


class Sample(NamedTuple):
    points: Any  # [rows, dimensions]
    weights: Any  # [rows], summing to 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pool:
    """Rows in groups. A program weights the groups, and each row gets a fixed share of its group's weight."""

    groups: Any  # [rows], from 0 to count − 1
    shares: Any  # [rows], summing to 1 in each group
    count: int = dataclasses.field(metadata={"static": True})

    def mean(self, rows: Array) -> Array:
        """[rows, k] -> [count, k]."""
        return jax.ops.segment_sum(rows * self.shares[:, None], self.groups, self.count)

    def spread(self, weights: Any) -> np.ndarray:
        """Weights of the groups -> weights of the rows."""
        return np.asarray(weights)[self.groups] * self.shares


class LowRank(NamedTuple):
    """G = factor factorᵀ + E, where E is positive semidefinite with diagonal at most `residual`."""

    factor: Array  # [V, rank]
    residual: Array  # [V]


Gram = Array | LowRank


def quadratic(gram: Gram, weights: Array) -> Array:
    """αᵀGα. For a low-rank G, the part that its factor holds."""
    if isinstance(gram, LowRank):
        return jnp.sum((weights @ gram.factor) ** 2)
    return weights @ gram @ weights


def _blocks(sample: Sample) -> Sample:
    """Equal blocks [count, size, ...], padded with rows of weight 0."""
    rows = len(sample.weights)
    count = -(-rows // BLOCK)
    size = -(-rows // count)
    padding = count * size - rows
    points = jnp.pad(sample.points, ((0, padding), (0, 0)), mode="edge")
    return Sample(points.reshape(count, size, -1), jnp.pad(sample.weights, (0, padding)).reshape(count, size))


def _block_mean(kernel: Kernel, a: Sample, b: Sample) -> Array:
    return a.weights @ (kernel._matrix(a.points, b.points) @ b.weights)


def _block_mean_and_slope(kernel: Kernel, a: Sample, b: Sample) -> tuple[Array, Array]:
    """For points that are already scaled, with the derivative by the log-lengthscales."""
    x, y = a.points, b.points
    if not (isinstance(kernel, Radial) and is_built_in(kernel)):
        value, (by_x, by_y) = jax.value_and_grad(lambda x, y: a.weights @ kernel._matrix(x, y) @ b.weights, (0, 1))(
            x, y
        )
        return value, -jnp.sum(by_x * x, axis=0) - jnp.sum(by_y * y, axis=0)
    # Σ k'(r²)·(x − y)² by one matrix product, which for the RBF kernel gives the value too.
    squared = squared_distances(x, y)
    matrix = kernel._profile(squared)
    decay = kernel._decay(squared, matrix)
    moments = jnp.concatenate([jnp.ones_like(y[:, :1]), y, y**2], axis=1) * b.weights[:, None]
    zeroth, first, second = jnp.split(decay @ moments, [1, 1 + y.shape[1]], axis=1)
    value = a.weights @ (zeroth[:, 0] if decay is matrix else matrix @ b.weights)
    # The terms cancel where x is large, and what rounding leaves of them is no slope.
    slopes = x**2 * zeroth - 2 * x * first + second
    return value, a.weights @ jnp.where(slopes > 1e-14 * second, slopes, 0.0)


def _sum_over_blocks(term: partial, log_scale: Array, a: Sample, b: Sample | None) -> Array:
    """Σ term(block of a, block of b), on scaled points. With b = None, a against itself, using symmetry."""
    left, right = (_blocks(Sample(each.points * jnp.exp(-log_scale), each.weights)) for each in (a, b or a))

    def block(sample: Sample, index: Array | int) -> Sample:
        return Sample(sample.points[index], sample.weights[index])

    def row(i: Array, total: Array) -> Array:
        # The next block rides in the carry. Sliced in place, it would keep XLA from vectorising the kernel.
        def add(j: Array, carried: tuple) -> tuple:
            total, other = carried
            times = 1.0 if b is not None else jnp.where(i == j, 1.0, 2.0)
            return jax.tree.map(lambda t, v: t + times * v, total, term(own, other)), block(right, j + 1)

        own, first = block(left, i), i if b is None else 0
        return lax.fori_loop(first, len(right.weights), add, (total, block(right, first)))[0]

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, block(left, 0), block(right, 0)))
    return lax.fori_loop(0, len(left.weights), row, zero)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def kernel_mean(kernel: Kernel, log_scale: Array, a: Sample, b: Sample | None) -> Array:
    """The mean of k(a, b), or of k(a, a) where b is None. Differentiable in `log_scale` only."""
    return _sum_over_blocks(partial(_block_mean, kernel), log_scale, a, b)


@kernel_mean.defjvp
def _kernel_mean_jvp(kernel: Kernel, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The gradient is summed in the same pass as the value, so no block is ever stored.
    value, slope = _sum_over_blocks(partial(_block_mean_and_slope, kernel), *primals)
    return value, slope @ tangents[0]


class Anchor(NamedTuple):
    """A weighted simulation under one kernel: the point from which an edge's MMDs are measured."""

    kernel: Kernel
    log_scale: Array
    sample: Sample
    own_mean: Array  # c

    @classmethod
    def of(cls, kernel: Kernel, log_scale: Array, sample: Sample) -> "Anchor":
        return cls(kernel, log_scale, sample, kernel_mean(kernel, log_scale, sample, None))

    def squared_mmd(self, other: Sample) -> Array:
        """The biased estimate of MMD²(other, anchor)."""
        own = kernel_mean(self.kernel, self.log_scale, other, None)
        cross = kernel_mean(self.kernel, self.log_scale, other, self.sample)
        return jnp.maximum(own - 2 * cross + self.own_mean, 0.0)

    def _row_means(self, scaled: Array) -> Array:
        @jax.checkpoint
        def add(total: Array, block: Sample) -> tuple[Array, None]:
            matrix = self.kernel._matrix(scaled, block.points * jnp.exp(-self.log_scale))
            return total + matrix @ block.weights, None

        return lax.scan(add, jnp.zeros(len(scaled)), _blocks(self.sample))[0]

    def gram(self, points: Array, pool: Pool | None = None) -> Array:
        """G with MMD²(p_α, anchor) = αᵀGα, for one weight per row, or per group of a pool."""
        scaled = points * jnp.exp(-self.log_scale)
        means = self._row_means(scaled)
        if pool is None:
            matrix = self.kernel._matrix(scaled, scaled)
        else:
            matrix, means = _pooled_matrix(self.kernel, scaled, pool), pool.mean(means[:, None])[:, 0]
        return matrix - (means[:, None] + means[None, :]) + self.own_mean

    def low_rank_gram(self, points: Array, pool: Pool | None = None) -> LowRank:
        """The Nyström part of G on greedily chosen rows, and a bound on what it leaves out."""
        scaled = points * jnp.exp(-self.log_scale)
        means = self._row_means(scaled)
        own = jax.vmap(self.kernel.evaluate)(scaled, scaled)
        diagonal = own - 2 * means + self.own_mean
        # Far above the rounding of the Cholesky factor, so that the remainder stays semidefinite.
        jitter = 1e-9 * lax.stop_gradient(jnp.max(own))
        pivots = _pivots(self.kernel, *lax.stop_gradient((scaled, means, self.own_mean, diagonal)), jitter)
        columns = self.kernel._matrix(scaled, scaled[pivots]) - means[:, None] - means[pivots] + self.own_mean
        root = jnp.linalg.cholesky(columns[pivots] + jitter * jnp.eye(len(pivots)))
        factor = jax.scipy.linalg.solve_triangular(root, columns.T, lower=True).T
        residual = jnp.maximum(diagonal - jnp.sum(factor**2, axis=1), 0.0) + jitter
        if pool is None:
            return LowRank(factor, residual)
        return LowRank(pool.mean(factor), pool.mean(residual[:, None])[:, 0])


def _pooled_matrix(kernel: Kernel, scaled: Array, pool: Pool) -> Array:
    """The mean kernel value between each two groups, a block of rows at a time."""
    blocks = _blocks(Sample(scaled, pool.shares))
    groups = jnp.pad(pool.groups, (0, blocks.weights.size - len(scaled))).reshape(blocks.weights.shape)

    @jax.checkpoint
    def add(total: Array, each: tuple[Sample, Array]) -> tuple[Array, None]:
        block, own = each
        by_group = pool.mean(kernel._matrix(scaled, block.points))  # [groups, rows of the block]
        return total + Pool(own, block.weights, pool.count).mean(by_group.T), None

    total = lax.scan(add, jnp.zeros((pool.count, pool.count)), (blocks, groups))[0]
    return (total + total.T) / 2


def _pivots(kernel: Kernel, scaled: Array, means: Array, own_mean: Array, diagonal: Array, jitter: Array) -> Array:
    """The rows that a pivoted Cholesky factorisation of G would take."""
    rows = len(scaled)
    rank = min(RANK, rows)

    def take(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, left, pivots = state
        # Not argmax, which cannot be lowered for float64 where the caller runs in float32.
        row = jnp.min(jnp.where(left == jnp.max(left), jnp.arange(rows), rows - 1))
        column = kernel._matrix(scaled, scaled[row][None])[:, 0] - means - means[row] + own_mean
        column = (column - factor[:, row] @ factor) / jnp.sqrt(jnp.maximum(left[row], 0.0) + jitter)
        return factor.at[k].set(column), (left - column**2).at[row].set(-np.inf), pivots.at[k].set(row)

    return lax.fori_loop(0, rank, take, (jnp.zeros((rank, rows)), diagonal, jnp.zeros(rank, int)))[2]
