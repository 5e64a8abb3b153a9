"""MMD terms against a weighted reference. Every function is traceable."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpjax.kernels.blocks import Block, Sample, in_blocks, kernel_mean, row_means
from dpjax.kernels.families import Kernel

RANK = 128  # of the low-rank bound, whose certificate grows as its square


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
        return ((weights @ gram.factor) ** 2).sum()
    return weights @ gram @ weights


class Reference(NamedTuple):
    """A weighted simulation under one kernel: the point from which an edge's MMDs are measured."""

    kernel: Kernel
    log_scale: Array
    sample: Sample
    own_mean: Array  # c

    @classmethod
    def of(cls, kernel: Kernel, log_scale: Array, sample: Sample) -> "Reference":
        return cls(kernel, log_scale, sample, kernel_mean(kernel, log_scale, sample, None))

    def squared_mmd(self, other: Sample) -> Array:
        """The biased estimate of MMD²(other, reference)."""
        own = kernel_mean(self.kernel, self.log_scale, other, None)
        cross = kernel_mean(self.kernel, self.log_scale, other, self.sample)
        return jnp.maximum(own - 2 * cross + self.own_mean, 0.0)

    def gram(self, points: Array, pool: Pool | None = None) -> Array:
        """G with MMD²(p_α, reference) = αᵀGα, for one weight per row, or per group of a pool."""
        scaled = points * jnp.exp(-self.log_scale)
        means = row_means(self.kernel, self.log_scale, points, self.sample)
        if pool is None:
            matrix = self.kernel._matrix(scaled, scaled)
        else:
            matrix, means = _pooled_matrix(self.kernel, scaled, pool), pool.mean(means[:, None])[:, 0]
        return matrix - (means[:, None] + means[None, :]) + self.own_mean

    def low_rank_gram(self, points: Array, pool: Pool | None = None) -> LowRank:
        """The Nyström part of G on greedily chosen rows, and a bound on what it leaves out."""
        scaled = points * jnp.exp(-self.log_scale)
        means = row_means(self.kernel, self.log_scale, points, self.sample)
        own = jax.vmap(self.kernel.evaluate)(scaled, scaled)
        diagonal = own - 2 * means + self.own_mean
        # Far above the rounding of the Cholesky factor, so that the remainder stays semidefinite.
        jitter = 1e-9 * lax.stop_gradient(jnp.max(own))
        pivots = _pivots(*lax.stop_gradient((self.kernel, scaled, means, self.own_mean, diagonal)), jitter)
        columns = self.kernel._matrix(scaled, scaled[pivots]) - means[:, None] - means[pivots] + self.own_mean
        root = jnp.linalg.cholesky(columns[pivots] + jitter * jnp.eye(len(pivots)))
        factor = jax.scipy.linalg.solve_triangular(root, columns.T, lower=True).T
        residual = jnp.maximum(diagonal - jnp.sum(factor**2, axis=1), 0.0) + jitter
        if pool is None:
            return LowRank(factor, residual)
        return LowRank(pool.mean(factor), pool.mean(residual[:, None])[:, 0])


def _pooled_matrix(kernel: Kernel, scaled: Array, pool: Pool) -> Array:
    """The mean kernel value between each two groups, a block of rows at a time."""
    blocks = in_blocks(Sample(scaled, pool.shares), jnp.zeros(()))
    groups = jnp.pad(pool.groups, (0, blocks.weights.size - len(scaled))).reshape(blocks.weights.shape)

    @jax.checkpoint
    def add(total: Array, each: tuple[Block, Array]) -> tuple[Array, None]:
        block, own = each
        by_group = pool.mean(kernel._matrix(scaled, block.columns.T))  # [groups, rows of the block]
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
